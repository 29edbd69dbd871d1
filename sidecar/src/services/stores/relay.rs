//! Calls to the pod's own application. While that is not there, as before it has started, after it has ended and in a
//! dedicated member, another member's takes them. Every call is safe to make twice.

use std::{collections::HashMap, sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use larder_placement::{CacheId, MemberId};
use larder_stores::{
    StoreError,
    http::{Answer, Direct, Endpoint, Route},
};
use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, oneshot},
    time::{Instant, timeout},
};

use crate::{
    core::Core,
    services::notes::{StoreNote, Unanswered},
};

/// How many members one call asks at most, and how many calls a member makes for others at a time.
const MOST_ASKED: usize = 32;
const MOST_SERVED: usize = 64;
/// How often it is checked that the member which was asked is still there.
const LOOK_AGAIN: Duration = Duration::from_millis(50);

type Outcome = Result<Answer, Unanswered>;

pub struct Relays {
    /// How many calls have been sent, and who waits for each.
    asked: Mutex<(u64, HashMap<u64, oneshot::Sender<Outcome>>)>,
    serving: Semaphore,
}

impl Default for Relays {
    fn default() -> Self {
        Self { asked: Mutex::default(), serving: Semaphore::new(MOST_SERVED) }
    }
}

impl Relays {
    /// Makes a call for another member, to this pod's `application` if it has one.
    pub async fn serve(&self, application: Option<Arc<Direct>>, route: Route, body: Bytes) -> Outcome {
        let _turn = self.serving.try_acquire().map_err(|_| Unanswered::Away)?;
        match application.ok_or(Unanswered::Away)?.post(route, body).await {
            result if is_away(&result) => Err(Unanswered::Away),
            Err(StoreError::TimedOut) => Err(Unanswered::TimedOut),
            result => result.map_err(|error| Unanswered::Failed(error.to_string())),
        }
    }

    pub fn handle_result(&self, id: u64, result: Outcome) {
        self.asked.lock().1.remove(&id).map(|asker| asker.send(result));
    }
}

/// Forgets the call, also when its maker gives up.
struct Asking<'a>(&'a Relays, u64);

impl Drop for Asking<'_> {
    fn drop(&mut self) {
        self.0.asked.lock().1.remove(&self.1);
    }
}

/// A proxy in the pod, or an application that is starting or ending, answers with one of these.
fn is_away(result: &Result<Answer, StoreError>) -> bool {
    matches!(result, Ok(Answer { status: 502 | 503, .. }) | Err(StoreError::Application(_)))
}

pub struct Relayed {
    core: Arc<Core>,
    relays: Arc<Relays>,
    cache: CacheId,
    direct: Arc<Direct>,
    /// The member that last took a call.
    helper: Mutex<Option<MemberId>>,
}

impl Relayed {
    pub fn new(core: Arc<Core>, relays: Arc<Relays>, cache: CacheId, direct: Arc<Direct>) -> Self {
        Self { core, relays, cache, direct, helper: Mutex::default() }
    }

    async fn ask(&self, member: MemberId, route: Route, body: Bytes) -> Outcome {
        let relays = &self.relays;
        let (sender, mut result) = oneshot::channel();
        let asking = {
            let (count, askers) = &mut *relays.asked.lock();
            *count += 1;
            askers.insert(*count, sender);
            Asking(relays, *count)
        };
        StoreNote::Relay { id: asking.1, cache: self.cache, route, body }.send(&self.core, member);
        let deadline = Instant::now() + route.timeout() + 10 * LOOK_AGAIN;
        while Instant::now() < deadline {
            match timeout(LOOK_AGAIN, &mut result).await {
                Ok(result) => return result.unwrap_or(Err(Unanswered::Away)),
                Err(_) if !self.core.map().is_live(member) => return Err(Unanswered::Away),
                Err(_) => {}
            }
        }
        Err(Unanswered::TimedOut)
    }
}

#[async_trait]
impl Endpoint for Relayed {
    async fn post(&self, route: Route, body: Bytes) -> Result<Answer, StoreError> {
        let own = self.direct.post(route, body.clone()).await;
        if !is_away(&own) {
            return own;
        }
        let map = self.core.map();
        let helper = *self.helper.lock();
        let others = map.members.iter().filter(|it| it.is_live() && it.id != self.core.id());
        let mut others = Vec::from_iter(others.map(|member| member.id));
        fastrand::shuffle(&mut others);
        others.sort_by_key(|&member| Some(member) != helper);
        for member in others.into_iter().take(MOST_ASKED) {
            let result = self.ask(member, route, body.clone()).await;
            self.helper.lock().take_if(|helper| *helper == member);
            match result {
                Ok(answer) => {
                    *self.helper.lock() = Some(member);
                    return Ok(answer);
                }
                Err(Unanswered::Away) => {}
                Err(Unanswered::TimedOut) => return Err(StoreError::TimedOut),
                Err(Unanswered::Failed(why)) => return Err(StoreError::Rejected(why)),
            }
        }
        own
    }
}
