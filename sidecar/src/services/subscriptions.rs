//! Subscribing and tracking, for which the member must hear the changes that are made anywhere.

use std::{sync::Arc, time::Duration};

use larder_values::Failure;
use tokio::time::sleep;

use crate::{
    clock,
    core::Core,
    hub::{Inbox, Topic, Tracker, Watch},
};

/// How often the primaries are asked whether all has been heard, and how long they may leave that open.
const ASK_EVERY: Duration = Duration::from_millis(500);
const LONGEST_DOUBT: Duration = Duration::from_secs(2);

/// Tells the member which caches' events are wanted now.
pub fn update_listening(core: &Core) {
    core.turn(|state| state.member.listen_to(core.hub.wanted(state.member.map())));
}

/// Returns once no later change can be missed without a gap.
pub async fn wait_until_listening(core: &Core) -> Result<(), Failure> {
    for pause in (1..140).map(Duration::from_millis) {
        let is_listening = core.turn(|state| {
            let wanted = core.hub.wanted(state.member.map());
            state.member.listen_to(wanted.clone());
            wanted.into_iter().all(|cache| state.member.is_listening(cache))
        });
        if is_listening {
            return Ok(());
        }
        sleep(pause).await;
    }
    Err(Failure::TimedOut)
}

/// One client's subscriptions, which end when this is dropped.
pub struct Subscriber {
    core: Arc<Core>,
    pub inbox: Arc<Inbox>,
    topics: Vec<Topic>,
    has_watch: bool,
}

impl Subscriber {
    pub fn new(core: &Arc<Core>) -> Self {
        Self { core: core.clone(), inbox: core.hub.inbox(), topics: Vec::new(), has_watch: false }
    }

    pub fn topics(&self) -> &[Topic] {
        &self.topics
    }

    /// A subscriber has one watch at most.
    pub async fn watch(&mut self, watch: Watch) -> Result<(), Failure> {
        self.core.hub.add_watch(watch, &self.inbox)?;
        self.has_watch = true;
        wait_until_listening(&self.core).await
    }

    pub async fn subscribe(&mut self, topic: Topic) -> Result<(), Failure> {
        if !self.topics.contains(&topic) {
            self.core.hub.add_topic(&topic, &self.inbox)?;
            self.topics.push(topic.clone());
        }
        if topic.may_be_keyspace() {
            wait_until_listening(&self.core).await.inspect_err(|_| self.unsubscribe(&topic))?;
        }
        Ok(())
    }

    pub fn unsubscribe(&mut self, topic: &Topic) {
        let Some(index) = self.topics.iter().rposition(|other| other == topic) else { return };
        self.topics.remove(index);
        self.core.hub.remove_topic(topic, &self.inbox);
        if topic.may_be_keyspace() {
            update_listening(&self.core);
        }
    }

    pub fn unsubscribe_all(&mut self) {
        while let Some(topic) = self.topics.last().cloned() {
            self.unsubscribe(&topic);
        }
    }
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        self.unsubscribe_all();
        if self.has_watch {
            self.core.hub.remove_watch(&self.inbox);
            update_listening(&self.core);
        }
    }
}

/// Begins tracking for the client. [`wait_until_listening`] says when that holds.
pub fn start_tracking(core: &Arc<Core>, client: usize, tracker: Tracker) {
    let mut tracking = core.hub.tracking.lock();
    tracking.add_client(client, tracker);
    if !std::mem::replace(&mut tracking.is_watched, true) {
        tokio::spawn(check_hearing(core.clone()));
    }
}

/// For as long as any client tracks: tells all to drop everything while the member cannot be sure that it hears.
async fn check_hearing(core: Arc<Core>) {
    let mut sure_until = clock::time();
    loop {
        sleep(ASK_EVERY).await;
        let heard_until = core.turn(|state| {
            let caches = state.member.map().caches.iter().filter(|cache| cache.has_databases());
            let caches = Vec::from_iter(caches.map(|cache| cache.id));
            for &cache in &caches {
                state.member.ask_to_vouch(cache);
            }
            caches.iter().filter_map(|&cache| state.member.heard_until(cache)).min()
        });
        sure_until = sure_until.max(heard_until.unwrap_or_else(clock::time));
        let mut tracking = core.hub.tracking.lock();
        if !tracking.is_wanted() {
            tracking.reset();
            drop(tracking);
            return update_listening(&core);
        }
        if clock::time().since(sure_until) > LONGEST_DOUBT {
            tracking.invalidate_all();
        }
        tracking.forget_own_changes();
    }
}
