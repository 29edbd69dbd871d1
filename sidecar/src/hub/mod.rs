//! This member's subscribers: to channels, and to caches' events.

mod inbox;
mod keyspace;

use std::{
    collections::HashMap,
    sync::{Arc, atomic::AtomicUsize},
    time::Duration,
};

use bytes::Bytes;
pub use inbox::{Inbox, Notice};
pub use keyspace::Classes;
use larder_placement::{Cache, CacheId, ClusterMap};
use larder_replication::{Event, Failure, Filter};
use larder_resp::glob;
use parking_lot::Mutex;

use crate::driver::Driver;

/// What a subscription takes besides its name.
const SUBSCRIPTION: usize = 256;

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Topic {
    Channel(Bytes),
    Pattern(Bytes),
}

impl Topic {
    pub fn name(&self) -> &Bytes {
        let (Self::Channel(name) | Self::Pattern(name)) = self;
        name
    }
}

/// Some of a cache's events.
pub struct Watch {
    pub cache: CacheId,
    pub filter: Filter,
    pub key: Option<Bytes>,
}

#[derive(Default)]
struct Subscribers {
    /// Channels, and patterns.
    topics: [HashMap<Bytes, Vec<Arc<Inbox>>>; 2],
    watches: Vec<(Watch, Arc<Inbox>)>,
    /// The subscriptions that are to keyspace events.
    keyspace: Vec<(Bytes, Arc<Inbox>)>,
    classes: Classes,
    bytes: usize,
}

pub struct Hub {
    subscribers: Mutex<Subscribers>,
    waiting: Arc<AtomicUsize>,
    /// For all that waits in inboxes, and again for the subscriptions themselves.
    limit: usize,
}

impl Subscribers {
    fn publish(&self, channel: &Bytes, payload: &Bytes, is_for: impl Fn(&[u8]) -> bool) -> u64 {
        let patterns = self.topics[1].iter().filter(|(pattern, _)| is_for(pattern) && glob::matches(pattern, channel));
        let all = self.topics[0].get(channel).map(|inboxes| (None, inboxes)).into_iter();
        let mut count = 0;
        for (pattern, inboxes) in all.chain(patterns.map(|(pattern, inboxes)| (Some(pattern), inboxes))) {
            let notice =
                || Notice::Message { pattern: pattern.cloned(), channel: channel.clone(), payload: payload.clone() };
            inboxes.iter().for_each(|inbox| inbox.push(notice()));
            count += inboxes.len() as u64;
        }
        count
    }
}

impl Hub {
    pub fn new(limit: usize) -> Self {
        Self { subscribers: Mutex::default(), waiting: Arc::default(), limit }
    }

    /// Returns how many subscribers have been given it.
    pub fn publish(&self, channel: &Bytes, payload: &Bytes) -> u64 {
        self.subscribers.lock().publish(channel, payload, |_| true)
    }

    /// The channels or the patterns that `is_wanted` takes, each with its number of subscribers.
    pub fn count(&self, patterns: bool, is_wanted: impl Fn(&Bytes) -> bool) -> Vec<(Bytes, u64)> {
        let topics = &self.subscribers.lock().topics[usize::from(patterns)];
        topics.iter().filter(|(name, _)| is_wanted(name)).map(|(name, all)| (name.clone(), all.len() as u64)).collect()
    }

    pub fn classes(&self) -> Classes {
        self.subscribers.lock().classes.clone()
    }

    pub fn set_classes(&self, classes: Classes) {
        self.subscribers.lock().classes = classes;
    }

    /// The caches whose events someone wants.
    pub fn wanted(&self, map: &ClusterMap) -> Vec<CacheId> {
        let subscribers = self.subscribers.lock();
        let is_wanted = |cache: &&Cache| {
            subscribers.watches.iter().any(|(watch, _)| watch.cache == cache.id)
                || subscribers.keyspace.iter().any(|(name, _)| keyspace::may_cover(name, cache))
        };
        map.caches.iter().filter(is_wanted).map(|cache| cache.id).collect()
    }

    /// `None` is a gap.
    pub fn handle_events(&self, cache: &Cache, events: Option<Vec<Event>>) {
        let subscribers = self.subscribers.lock();
        let watches = || subscribers.watches.iter().filter(|(watch, _)| watch.cache == cache.id);
        let Some(events) = events else {
            let keyspace = subscribers.keyspace.iter().filter(|(name, _)| keyspace::may_cover(name, cache));
            return watches().map(|it| &it.1).chain(keyspace.map(|it| &it.1)).for_each(|inbox| inbox.push(Notice::Gap));
        };
        for event in events {
            let is_wanted = |watch: &Watch| {
                watch.key.as_ref().is_none_or(|key| *key == event.key) && watch.filter.takes_key(cache, &event.key)
            };
            watches().filter(|it| is_wanted(&it.0)).for_each(|(_, inbox)| inbox.push(Notice::Event(event.clone())));
            if let Some(database) = cache.settings.redis_database.filter(|_| !subscribers.keyspace.is_empty()) {
                for (channel, payload) in subscribers.classes.messages(database, &event) {
                    subscribers.publish(&channel, &payload, keyspace::is_keyspace);
                }
            }
        }
    }
}

/// One client's subscriptions, which end when this is dropped.
pub struct Subscriber {
    driver: Arc<Driver>,
    pub inbox: Arc<Inbox>,
    pub topics: Vec<Topic>,
    watches: bool,
}

impl Subscriber {
    pub fn new(driver: &Arc<Driver>) -> Self {
        let inbox = Inbox::new(driver.hub.waiting.clone(), driver.hub.limit);
        Self { driver: driver.clone(), inbox, topics: Vec::new(), watches: false }
    }

    fn change(&self, bytes: isize, change: impl FnOnce(&mut Subscribers)) -> Result<(), Failure> {
        let (hub, mut subscribers) = (&self.driver.hub, self.driver.hub.subscribers.lock());
        let too_many = || Failure::Program(format!("this member's subscriptions are limited to {} bytes", hub.limit));
        subscribers.bytes =
            subscribers.bytes.checked_add_signed(bytes).filter(|&all| all <= hub.limit).ok_or_else(too_many)?;
        let before = (subscribers.watches.len(), subscribers.keyspace.len());
        change(&mut subscribers);
        if before != (subscribers.watches.len(), subscribers.keyspace.len()) {
            drop(subscribers);
            self.driver.turn(|state| state.member.listen_to(hub.wanted(state.member.map())));
        }
        Ok(())
    }

    /// Returns once no later change can be missed without a gap.
    async fn settle(&self) -> Result<(), Failure> {
        let is_ready = |state: &mut crate::driver::State| {
            self.driver.hub.wanted(state.member.map()).into_iter().all(|cache| state.member.is_listening(cache))
        };
        for pause in (1..140).map(Duration::from_millis) {
            if self.driver.turn(is_ready) {
                return Ok(());
            }
            tokio::time::sleep(pause).await;
        }
        Err(Failure::TimedOut)
    }

    pub async fn watch(&mut self, watch: Watch) -> Result<(), Failure> {
        self.change(SUBSCRIPTION as isize, |all| all.watches.push((watch, self.inbox.clone())))?;
        self.watches = true;
        self.settle().await
    }

    pub async fn subscribe(&mut self, topic: Topic) -> Result<(), Failure> {
        let (name, is_keyspace) = (topic.name(), keyspace::is_keyspace(topic.name()));
        if !self.topics.contains(&topic) {
            self.change((SUBSCRIPTION + name.len()) as isize, |all| {
                let topics = &mut all.topics[usize::from(matches!(topic, Topic::Pattern(_)))];
                topics.entry(name.clone()).or_default().push(self.inbox.clone());
                all.keyspace.extend(is_keyspace.then(|| (name.clone(), self.inbox.clone())));
            })?;
            self.topics.push(topic.clone());
        }
        let settled = if is_keyspace { self.settle().await } else { Ok(()) };
        settled.inspect_err(|_| self.unsubscribe(&topic))
    }

    pub fn unsubscribe(&mut self, topic: &Topic) {
        let Some(at) = self.topics.iter().rposition(|other| other == topic) else { return };
        let (name, is_mine) = (topic.name(), |inbox: &Arc<Inbox>| Arc::ptr_eq(inbox, &self.inbox));
        _ = self.change(-((SUBSCRIPTION + name.len()) as isize), |all| {
            let topics = &mut all.topics[usize::from(matches!(topic, Topic::Pattern(_)))];
            topics.entry(name.clone()).and_modify(|inboxes| inboxes.retain(|inbox| !is_mine(inbox)));
            if topics.get(name).is_some_and(Vec::is_empty) {
                topics.remove(name);
            }
            all.keyspace.extract_if(.., |(other, inbox)| other == name && is_mine(inbox)).next();
        });
        self.topics.remove(at);
    }
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        while let Some(topic) = self.topics.last().cloned() {
            self.unsubscribe(&topic);
        }
        if self.watches {
            _ = self.change(-(SUBSCRIPTION as isize), |all| all.watches.retain(|it| !Arc::ptr_eq(&it.1, &self.inbox)));
        }
    }
}
