//! This member's subscribers: to channels, and to caches' events.

mod inbox;
mod keyspace;
mod tracking;

use std::{
    collections::HashMap,
    sync::{Arc, atomic::AtomicUsize},
    time::Duration,
};

use bytes::Bytes;
pub use inbox::{Inbox, Notice};
pub use keyspace::Classes;
use larder_placement::{Cache, CacheId, ClusterMap, Keyspace, RuntimeRegion, client_key};
use larder_replication::{Event, Failure, Filter};
use larder_resp::glob;
use parking_lot::Mutex;
use tracking::Tracking;
pub use tracking::{Tracker, set_tracker};

use crate::driver::Driver;

/// What a subscription takes besides its name.
const SUBSCRIPTION: usize = 256;

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Topic {
    Channel(Bytes),
    Pattern(Bytes),
    Shard(Bytes),
}

/// The three kinds of [`Topic`], each with names of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Realm {
    Channels,
    Patterns,
    Shards,
}

impl Topic {
    pub fn name(&self) -> &Bytes {
        let (Self::Channel(name) | Self::Pattern(name) | Self::Shard(name)) = self;
        name
    }

    pub fn realm(&self) -> Realm {
        match self {
            Self::Channel(_) => Realm::Channels,
            Self::Pattern(_) => Realm::Patterns,
            Self::Shard(_) => Realm::Shards,
        }
    }

    /// Whether keyspace events could be for it.
    fn may_be_keyspace(&self) -> bool {
        match self {
            Self::Channel(name) => keyspace::is_keyspace(name),
            Self::Pattern(pattern) => keyspace::may_match(pattern),
            Self::Shard(_) => false,
        }
    }
}

/// Some of a cache's events.
#[derive(Clone)]
pub struct Watch {
    pub cache: CacheId,
    pub filter: Filter,
    pub key: Option<Bytes>,
}

impl Watch {
    pub fn takes(&self, cache: &Cache, key: &Bytes) -> bool {
        self.key.as_ref().is_none_or(|own| own == key) && self.filter.takes_key(cache, key)
    }
}

#[derive(Default)]
struct Subscribers {
    /// By realm.
    topics: [HashMap<Bytes, Vec<Arc<Inbox>>>; 3],
    watches: Vec<(Watch, Arc<Inbox>)>,
    /// The subscriptions that may be to keyspace events.
    keyspace: Vec<(Bytes, Arc<Inbox>)>,
    classes: Classes,
    /// They have been set. Until then, a pattern gets events only if it asks for them by name.
    are_classes_set: bool,
    bytes: usize,
}

pub struct Hub {
    subscribers: Mutex<Subscribers>,
    tracking: Mutex<Tracking>,
    waiting: Arc<AtomicUsize>,
    /// For all that waits in inboxes, again for the subscriptions themselves, and twice for tracked keys.
    limit: usize,
}

impl Subscribers {
    fn gets_events(&self, name: &[u8]) -> bool {
        keyspace::is_keyspace(name) || (self.are_classes_set && self.classes.any())
    }

    fn of_keyspace<'a>(&'a self, cache: &'a Cache) -> impl Iterator<Item = &'a Arc<Inbox>> {
        self.keyspace
            .iter()
            .filter(|(name, _)| self.gets_events(name) && keyspace::may_cover(name, cache))
            .map(|it| &it.1)
    }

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
        Self { subscribers: Mutex::default(), tracking: Mutex::default(), waiting: Arc::default(), limit }
    }

    pub fn inbox(&self) -> Arc<Inbox> {
        Inbox::new(self.waiting.clone(), self.limit)
    }

    /// Returns how many subscribers have been given it.
    pub fn publish(&self, channel: &Bytes, payload: &Bytes) -> u64 {
        self.subscribers.lock().publish(channel, payload, |_| true)
    }

    pub fn publish_to_shard(&self, channel: &Bytes, payload: &Bytes) -> u64 {
        let subscribers = self.subscribers.lock();
        let inboxes = subscribers.topics[Realm::Shards as usize].get(channel).into_iter().flatten();
        inboxes.map(|inbox| inbox.push(Notice::OfShard { channel: channel.clone(), payload: payload.clone() })).count()
            as u64
    }

    /// The topics that `is_wanted` takes, each with its number of subscribers.
    pub fn count(&self, realm: Realm, is_wanted: impl Fn(&Bytes) -> bool) -> Vec<(Bytes, u64)> {
        let topics = &self.subscribers.lock().topics[realm as usize];
        topics.iter().filter(|(name, _)| is_wanted(name)).map(|(name, all)| (name.clone(), all.len() as u64)).collect()
    }

    pub fn classes(&self) -> Classes {
        self.subscribers.lock().classes.clone()
    }

    pub fn set_classes(&self, classes: Classes) {
        let mut subscribers = self.subscribers.lock();
        (subscribers.classes, subscribers.are_classes_set) = (classes, true);
    }

    /// The caches whose events someone wants.
    pub fn wanted(&self, map: &ClusterMap) -> Vec<CacheId> {
        let (is_tracked, subscribers) = (self.tracking.lock().is_wanted(), self.subscribers.lock());
        let is_wanted = |cache: &&Cache| {
            (is_tracked && cache.has_databases())
                || subscribers.watches.iter().any(|(watch, _)| watch.cache == cache.id)
                || subscribers.of_keyspace(cache).next().is_some()
        };
        map.caches.iter().filter(is_wanted).map(|cache| cache.id).collect()
    }

    /// `None` is a gap.
    pub fn handle_events(&self, cache: &Cache, mut events: Option<Vec<Event>>) {
        events.iter_mut().for_each(|events| events.retain(|event| !RuntimeRegion::is_marker(&event.key)));
        let mut tracking = self.tracking.lock();
        match &events {
            _ if !tracking.is_wanted() || !cache.has_databases() => {}
            Some(events) => {
                for event in events {
                    tracking.handle_change(&event.key.slice_ref(client_key(&event.key)));
                }
            }
            None => tracking.invalidate_all(),
        }
        drop(tracking);
        let subscribers = self.subscribers.lock();
        let watches = || subscribers.watches.iter().filter(|(watch, _)| watch.cache == cache.id);
        let Some(events) = events else {
            return watches()
                .map(|it| &it.1)
                .chain(subscribers.of_keyspace(cache))
                .for_each(|inbox| inbox.push(Notice::Gap));
        };
        for event in events {
            watches()
                .filter(|it| it.0.takes(cache, &event.key))
                .for_each(|(_, inbox)| inbox.push(Notice::Event(event.clone())));
            let (keyspace, key) = Keyspace::split(&event.key);
            if let Some(database) = cache.database_number(keyspace).filter(|_| !subscribers.keyspace.is_empty()) {
                let event = Event { key: event.key.slice_ref(key), ..event };
                for (channel, payload) in subscribers.classes.messages(database, &event) {
                    subscribers.publish(&channel, &payload, |pattern| subscribers.gets_events(pattern));
                }
            }
        }
    }
}

/// Returns once no later change can be missed without a gap.
pub async fn settle(driver: &Arc<Driver>) -> Result<(), Failure> {
    let is_ready = |state: &mut crate::driver::State| {
        let wanted = driver.hub.wanted(state.member.map());
        state.member.listen_to(wanted.clone());
        wanted.into_iter().all(|cache| state.member.is_listening(cache))
    };
    for pause in (1..140).map(Duration::from_millis) {
        if driver.turn(is_ready) {
            return Ok(());
        }
        tokio::time::sleep(pause).await;
    }
    Err(Failure::TimedOut)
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
        Self::with_inbox(driver, driver.hub.inbox())
    }

    pub fn with_inbox(driver: &Arc<Driver>, inbox: Arc<Inbox>) -> Self {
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

    pub async fn watch(&mut self, watch: Watch) -> Result<(), Failure> {
        self.change(SUBSCRIPTION as isize, |all| all.watches.push((watch, self.inbox.clone())))?;
        self.watches = true;
        settle(&self.driver).await
    }

    pub async fn subscribe(&mut self, topic: Topic) -> Result<(), Failure> {
        let (name, is_keyspace) = (topic.name(), topic.may_be_keyspace());
        if !self.topics.contains(&topic) {
            self.change((SUBSCRIPTION + name.len()) as isize, |all| {
                let topics = &mut all.topics[topic.realm() as usize];
                topics.entry(name.clone()).or_default().push(self.inbox.clone());
                all.keyspace.extend(is_keyspace.then(|| (name.clone(), self.inbox.clone())));
            })?;
            self.topics.push(topic.clone());
        }
        let settled = if is_keyspace { settle(&self.driver).await } else { Ok(()) };
        settled.inspect_err(|_| self.unsubscribe(&topic))
    }

    pub fn unsubscribe(&mut self, topic: &Topic) {
        let Some(at) = self.topics.iter().rposition(|other| other == topic) else { return };
        let (name, is_mine) = (topic.name(), |inbox: &Arc<Inbox>| Arc::ptr_eq(inbox, &self.inbox));
        _ = self.change(-((SUBSCRIPTION + name.len()) as isize), |all| {
            let topics = &mut all.topics[topic.realm() as usize];
            topics.entry(name.clone()).and_modify(|inboxes| inboxes.retain(|inbox| !is_mine(inbox)));
            if topics.get(name).is_some_and(Vec::is_empty) {
                topics.remove(name);
            }
            all.keyspace
                .extract_if(.., |(other, inbox)| topic.may_be_keyspace() && other == name && is_mine(inbox))
                .next();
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
