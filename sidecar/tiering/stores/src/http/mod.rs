//! An application as a store. `docs/applications.md` has the contract.

mod direct;
mod wire;

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
pub use direct::Direct;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use self::wire::{Items, Keys, Outcome, Results, Text};
use crate::{
    Change, Found, Page, Recent, Stamp, Store, StoreError, Stored, Verdict,
    blame::{Attempts, Blame, Fault, Terms},
    store::summarise,
};

const VERSION: u32 = 1;
/// What a value is taken for, where only its key is known.
const USUAL_VALUE: usize = 8 << 10;
/// A 413 for a smaller change by itself is more likely to come from a proxy that is set up wrongly.
const PLAUSIBLY_TOO_LARGE: usize = 64 << 10;

/// A route crosses peer links, where a variant is known by its position: add new ones at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Route {
    Load,
    Commit,
    Recent,
}

impl Route {
    fn name(self) -> &'static str {
        match self {
            Self::Load => "load",
            Self::Commit => "commit",
            Self::Recent => "recent",
        }
    }

    pub fn timeout(self) -> Duration {
        Duration::from_secs(if self == Self::Commit { 20 } else { 5 })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Answer {
    pub status: u16,
    /// Empty unless the status is 200.
    pub body: Bytes,
}

/// A way to the application.
#[async_trait]
pub trait Endpoint: Send + Sync {
    async fn post(&self, route: Route, body: Bytes) -> Result<Answer, StoreError>;
}

pub struct Application {
    endpoint: Arc<dyn Endpoint>,
    cache: String,
    blame: Blame,
}

/// No error quotes the answer, or a policy could read any page of the pod through its status.
fn read<T: DeserializeOwned>(route: Route, answer: &Answer) -> Result<T, StoreError> {
    let name = route.name();
    let status = answer.status;
    match status {
        200 => serde_json::from_slice(&answer.body).map_err(|error| {
            let line = error.line();
            let column = error.column();
            broken(route, &format!("what the contract does not have, at line {line} and column {column}"))
        }),
        300..=399 => Err(StoreError::SetUp(format!("the application redirects /{name}, which is not followed"))),
        401 | 403 => {
            Err(StoreError::SetUp(format!("the application answers /{name} with {status}; check the Secret's token")))
        }
        404 | 405 => Err(StoreError::SetUp(format!("the application answers /{name} with {status}; check the url"))),
        _ => Err(broken(route, &status.to_string())),
    }
}

fn broken(route: Route, with: &str) -> StoreError {
    StoreError::Application(format!("answers /{} with {with}", route.name()))
}

fn verdict(outcome: Outcome, stamp: Stamp, foreign: &[u64]) -> Result<Verdict, StoreError> {
    let short = |reason: String| reason.chars().take(300).collect();
    Ok(match outcome {
        Outcome::Stored => Verdict::Stored,
        Outcome::Refused { reason } => Verdict::Rejected(short(reason)),
        Outcome::Later { reason } => Verdict::Delayed(short(reason)),
        Outcome::Superseded { stamp: later } => match wire::read_stamp(&later).filter(|later| *later > stamp) {
            None => return Err(broken(Route::Commit, "a superseding stamp that is not a later one")),
            Some(later) if foreign.contains(&later.epoch) => {
                Verdict::Rejected("a cache in another cluster has written the key with a later stamp".into())
            }
            Some(later) => Verdict::Superseded(vec![later.epoch]),
        },
    })
}

impl Application {
    pub fn new(endpoint: Arc<dyn Endpoint>, cache: &str) -> Self {
        Self { endpoint, cache: cache.into(), blame: Blame::default() }
    }

    async fn post(&self, route: Route, mut request: Value) -> Result<Answer, StoreError> {
        (request["version"], request["cache"]) = (VERSION.into(), self.cache.as_str().into());
        let body = request.to_string();
        drop(request);
        self.endpoint.post(route, body.into()).await
    }

    async fn items(&self, keys: Vec<&[u8]>) -> Result<Vec<Option<Stored>>, StoreError> {
        let request = json!({"keys": Vec::from_iter(keys.iter().map(|key| Text::of(key)))});
        let Items { items } = read(Route::Load, &self.post(Route::Load, request).await?)?;
        if items.len() != keys.len() {
            return Err(broken(Route::Load, &format!("{} items for {} keys", items.len(), keys.len())));
        }
        let read = |item: Option<wire::Item>| item.map_or(Ok(None), wire::Item::into_stored);
        items.into_iter().map(read).collect::<Result<_, _>>().map_err(|why| broken(Route::Load, why))
    }

    /// `None` if the application finds the request too large.
    async fn send(
        &self,
        stamp: Stamp,
        changes: &[&Change],
        foreign: &[u64],
    ) -> Result<Option<Vec<Verdict>>, StoreError> {
        let change = |it: &&Change| json!({"key": Text::of(&it.key), "item": it.item.as_ref().map(wire::Item::of)});
        let request = json!({"stamp": wire::stamp(stamp), "changes": Vec::from_iter(changes.iter().map(change))});
        let Results { results } = match self.post(Route::Commit, request).await? {
            Answer { status: 204, .. } => return Ok(Some(vec![Verdict::Stored; changes.len()])),
            Answer { status: 413, .. } => return Ok(None),
            answer => read(Route::Commit, &answer)?,
        };
        if results.len() != changes.len() {
            return Err(broken(Route::Commit, &format!("{} results for {} changes", results.len(), changes.len())));
        }
        results.into_iter().map(|outcome| verdict(outcome, stamp, foreign)).collect::<Result<_, _>>().map(Some)
    }
}

#[async_trait]
impl Attempts for Application {
    async fn attempt(&self, terms: Terms<'_>, changes: &[&Change]) -> Result<Vec<Verdict>, Fault> {
        match self.send(terms.stamp, changes, terms.foreign).await {
            Ok(Some(verdicts)) => Ok(verdicts),
            Ok(None) => {
                Err(Fault::Change(None, Verdict::Rejected("the application finds the change too large".into())))
            }
            Err(StoreError::TimedOut) => Err(Fault::Store(StoreError::TimedOut)),
            // A handler that fails on one key may answer with any status, or hang up. Such a change is never given up.
            Err(error) => Err(Fault::Change(None, Verdict::Suspect(error.to_string()))),
        }
    }

    async fn verify_writes(&self) -> Result<(), StoreError> {
        self.send(Stamp::default(), &[], &[]).await?.map(drop).ok_or_else(|| broken(Route::Commit, "413"))
    }

    /// An empty commit reaches no database, so it shows only that smaller requests get through.
    async fn trial_write(&self, _: Terms<'_>, suspect: &Change) -> bool {
        suspect.item.as_ref().is_some_and(|item| item.value.len() > PLAUSIBLY_TOO_LARGE)
            && self.verify_writes().await.is_ok()
    }
}

#[async_trait]
impl Store for Application {
    async fn check(&self) -> Result<(), StoreError> {
        self.items(Vec::new()).await.map(drop)
    }

    async fn verify(&self, writes: bool) -> Result<(), StoreError> {
        self.check().await?;
        if writes { self.verify_writes().await } else { Ok(()) }
    }

    async fn load(&self, key: &[u8], _: u64) -> Result<Option<Stored>, StoreError> {
        Ok(self.items(vec![key]).await?.pop().flatten())
    }

    /// The limit on an answer bounds the bytes.
    async fn fetch_many(&self, keys: &[Bytes], _: u64, _: usize) -> Result<Vec<Option<Found>>, StoreError> {
        let items = self.load_all(keys, 0).await?;
        Ok(items.into_iter().map(|item| Some(item.map_or(Found::Nothing, Found::Item))).collect())
    }

    async fn load_all(&self, keys: &[Bytes], _: u64) -> Result<Vec<Option<Stored>>, StoreError> {
        self.items(keys.iter().map(|key| &**key).collect()).await
    }

    async fn recent(&self, from: Option<&[u8]>, count: usize) -> Result<Recent, StoreError> {
        let request = json!({"cursor": from.map(String::from_utf8_lossy), "limit": count});
        let Keys { keys, cursor } = match self.post(Route::Recent, request).await? {
            Answer { status: 404 | 405 | 501, .. } => return Ok(Recent::default()),
            answer => read(Route::Recent, &answer)?,
        };
        let keys = keys.into_iter().map(|key| key.into_bytes().map(|key| (key, USUAL_VALUE)));
        let keys = keys.collect::<Result<_, _>>().map_err(|why| broken(Route::Recent, why))?;
        Ok(Recent { keys, next: cursor.map(Bytes::from) })
    }

    async fn commit(&self, stamp: Stamp, changes: &[Change]) -> Result<(), StoreError> {
        summarise(self.settle(stamp, changes, &[]).await?)
    }

    async fn settle(&self, stamp: Stamp, changes: &[Change], foreign: &[u64]) -> Result<Vec<Verdict>, StoreError> {
        self.blame.settle(self, stamp, changes, foreign).await
    }

    async fn list(&self, _: u64, _: usize) -> Result<Page, StoreError> {
        Err(StoreError::Configure("an application is not listed".into()))
    }

    async fn tidy(&self, _: u64) -> Result<bool, StoreError> {
        Ok(false)
    }
}
