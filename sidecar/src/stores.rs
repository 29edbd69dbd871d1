//! Connects each cache to its store: a task that commits, and one for each load.

use std::{collections::HashMap, path::Path, sync::Arc, time::Duration};

use larder_placement::{CacheId, MemberState, StoreWrites};
use larder_proto::control::{self, store::Kind};
use larder_replication::{Commit, Content, Kind as ItemKind, LoadTicket, MAX_VALUE, Tags};
use larder_tiering::{Backlog, Change, Objects, Pace, Postgres, Stamp, Store, StoreError, Stored, commit_forever};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, Semaphore},
    task::AbortHandle,
    time::{Instant, sleep, timeout},
};

use crate::driver::Driver;

const BATCH_BYTES: usize = 1 << 20;
/// Shorter than an operation's deadline, so that the caller hears the cause.
const LOAD_TIMEOUT: Duration = Duration::from_secs(8);
const LOADS_AT_ONCE: usize = 4;
/// How often the committer looks for what no wake-up announces: a drain, a fence, standing regained.
const LOOK_AGAIN: Duration = Duration::from_millis(250);

pub struct Stores {
    connected: Mutex<HashMap<CacheId, Connected>>,
    loading: Arc<Semaphore>,
}

impl Default for Stores {
    fn default() -> Self {
        Self { connected: Mutex::default(), loading: Arc::new(Semaphore::new(LOADS_AT_ONCE)) }
    }
}

struct Connected {
    config: control::Store,
    store: Result<Arc<dyn Store>, String>,
    due: Arc<Notify>,
    committer: Option<AbortHandle>,
}

impl Drop for Connected {
    fn drop(&mut self) {
        self.committer.iter().for_each(AbortHandle::abort);
    }
}

fn open(config: &control::Store) -> Result<Arc<dyn Store>, StoreError> {
    match &config.kind {
        Some(Kind::Postgres(postgres)) => {
            Ok(Arc::new(Postgres::new(&postgres.connection, &postgres.table, &config.name)?))
        }
        Some(Kind::Directory(path)) => Ok(Arc::new(Objects::in_directory(Path::new(path), &config.name)?)),
        Some(Kind::Unusable(why)) => Err(StoreError::Configure(why.clone())),
        None => Err(StoreError::Configure("this sidecar is too old for the cache's store; restart the pod".into())),
    }
}

fn content(Stored { value, is_hash, tags, expires_at, created_at }: Stored) -> Result<Content, String> {
    let tags = Tags::new(&tags).map_err(|failure| failure.to_string())?;
    Ok(Content { kind: if is_hash { ItemKind::Hash } else { ItemKind::String }, value, tags, expires_at, created_at })
}

fn stored(content: &Content) -> Stored {
    let Content { kind, expires_at, created_at, .. } = *content;
    Stored {
        value: content.value.clone(),
        is_hash: kind == ItemKind::Hash,
        tags: content.tags.to_vec(),
        expires_at,
        created_at,
    }
}

impl Stores {
    pub fn configure(&self, driver: &Arc<Driver>, configs: Vec<control::Store>) {
        let mut connected = self.connected.lock();
        let mut before = std::mem::take(&mut *connected);
        for config in configs {
            let cache = CacheId(config.cache);
            // A Secret that is gone for a moment must not cut a working store off.
            let unusable = matches!(config.kind, Some(Kind::Unusable(_)));
            let kept = before.remove(&cache).filter(|old| old.config == config || (unusable && old.store.is_ok()));
            connected.insert(cache, kept.unwrap_or_else(|| connect(driver, config)));
        }
    }

    pub fn wake(&self) {
        self.connected.lock().values().for_each(|connected| connected.due.notify_one());
    }

    pub fn load(&self, driver: &Arc<Driver>, ticket: LoadTicket) {
        let store = self.connected.lock().get(&ticket.shard.cache).map(|connected| connected.store.clone());
        let (driver, loading) = (driver.clone(), self.loading.clone());
        tokio::spawn(async move {
            let load = async {
                let store = store.unwrap_or_else(|| Err("the operator has not named it yet".into()))?;
                let _turn = loading.acquire().await;
                match store.load(&ticket.key).await.map_err(|error| error.to_string())? {
                    Some(item) if item.value.len() > MAX_VALUE => {
                        Err(format!("the stored value has {} bytes, and the limit is {MAX_VALUE}", item.value.len()))
                    }
                    item => item.map(content).transpose(),
                }
            };
            let result = timeout(LOAD_TIMEOUT, load).await.unwrap_or_else(|_| Err(StoreError::TimedOut.to_string()));
            driver.metrics.count_store("load", result.is_ok(), 1);
            driver.turn(|state| state.member.handle_loaded(&ticket, result));
        });
    }
}

fn connect(driver: &Arc<Driver>, config: control::Store) -> Connected {
    let due = Arc::new(Notify::new());
    let store = open(&config).map_err(|error| error.to_string());
    store.as_ref().inspect_err(|error| tracing::error!(cache = config.name, "the store cannot be used: {error}")).ok();
    let committer = store.clone().ok().map(|store| {
        let backlog = Dirty {
            driver: driver.clone(),
            config: config.clone(),
            due: due.clone(),
            taken: Vec::new(),
            failing: false,
        };
        let commit = async move {
            if let Err(error) = store.prepare().await {
                tracing::warn!(cache = backlog.config.name, "the store is not ready: {error}");
            }
            commit_forever(&*store, backlog).await;
        };
        tokio::spawn(commit).abort_handle()
    });
    Connected { config, store, due, committer }
}

/// The dirty items of one cache's primaries.
struct Dirty {
    driver: Arc<Driver>,
    config: control::Store,
    due: Arc<Notify>,
    taken: Vec<Commit>,
    failing: bool,
}

impl Dirty {
    fn cache(&self) -> CacheId {
        CacheId(self.config.cache)
    }

    /// Whether someone is waiting for the store: a writer, a handover, a region that is moving, or eviction.
    fn is_urgent(&self) -> bool {
        let map = self.driver.view().map.clone();
        let waited_for = |cache: &larder_placement::Cache| {
            cache.settings.store == Some(StoreWrites::Through) || !cache.fenced.is_empty()
        };
        self.driver.is_leaving()
            || self.driver.turn(|state| state.member.report().load.memory) > 0.25
            || map.member(self.driver.id()).is_some_and(|me| me.state == MemberState::Draining)
            || map.cache(self.cache()).is_some_and(waited_for)
    }

    fn give_back(&mut self, stored: bool) {
        let taken = std::mem::take(&mut self.taken);
        self.driver.turn(|state| taken.into_iter().for_each(|commit| state.member.handle_committed(commit, stored)));
    }
}

#[tonic::async_trait]
impl Backlog for Dirty {
    async fn wait(&mut self) -> Pace {
        while timeout(LOOK_AGAIN, self.due.notified()).await.is_err() {
            if self.driver.turn(|state| state.member.totals(self.cache()).dirty) > 0 {
                break;
            }
        }
        if self.is_urgent() { Pace::AtOnce } else { Pace::Within(Duration::from_millis(self.config.max_delay_millis)) }
    }

    async fn linger(&mut self, span: Duration) {
        let began = Instant::now();
        while began.elapsed() < span && !self.is_urgent() {
            sleep(LOOK_AGAIN.min(span.saturating_sub(began.elapsed()))).await;
        }
    }

    fn take(&mut self) -> Vec<Change> {
        let cache = self.cache();
        self.taken = self.driver.turn(|state| state.member.take_commits(cache, BATCH_BYTES));
        let change = |Commit { epoch, record, .. }: &Commit| Change {
            key: record.key.clone(),
            item: record.content.as_ref().map(stored),
            stamp: Stamp { epoch: epoch.0, version: record.version.0 },
        };
        self.taken.iter().map(change).collect()
    }

    fn settle(&mut self, result: Result<(), &StoreError>) {
        match (result, std::mem::replace(&mut self.failing, result.is_err())) {
            (Err(error), false) => {
                tracing::warn!(cache = self.config.name, "a commit failed and will be retried: {error}")
            }
            (Ok(()), true) => tracing::info!(cache = self.config.name, "commits succeed again"),
            _ => {}
        }
        self.driver.metrics.count_store("commit", result.is_ok(), self.taken.len());
        self.give_back(result.is_ok());
    }
}

/// A committer that is replaced in mid-commit leaves its batch to the next.
impl Drop for Dirty {
    fn drop(&mut self) {
        self.give_back(false);
    }
}
