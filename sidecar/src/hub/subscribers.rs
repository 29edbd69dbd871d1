//! Who subscribes to what, and the way from a message or an event to their inboxes.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use larder_partition::{Event, Filter};
use larder_placement::{Cache, CacheId, ClusterMap, Keyspace, RuntimeRegion, client_key};
use larder_redis::glob;
use larder_values::Failure;
use parking_lot::Mutex;

use super::{
    inbox::{Inbox, Inboxes, Notice},
    keyspace::{self, Classes},
    tracking::Tracking,
};
use crate::memory::WorkMemory;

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
    pub fn may_be_keyspace(&self) -> bool {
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
    /// `CONFIG SET` has set the classes. Until then, a pattern gets events only if it asks for them by name.
    are_classes_set: bool,
    bytes: usize,
}

pub struct Hub {
    subscribers: Mutex<Subscribers>,
    pub tracking: Mutex<Tracking>,
    inboxes: Arc<Inboxes>,
    /// The bytes that the subscriptions themselves may take.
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

    fn of_realm(&self, realm: Realm) -> &HashMap<Bytes, Vec<Arc<Inbox>>> {
        &self.topics[realm as usize]
    }

    /// `is_for` says which patterns may have the message. Returns how many subscribers have been given it.
    fn publish(&self, all: &Inboxes, channel: &Bytes, payload: &Bytes, is_for: impl Fn(&[u8]) -> bool) -> u64 {
        let patterns = self.of_realm(Realm::Patterns).iter();
        let patterns = patterns.filter(|(pattern, _)| is_for(pattern) && glob::matches(pattern, channel));
        let by_name = self.of_realm(Realm::Channels).get(channel).map(|inboxes| (None, inboxes));
        let mut message = None;
        let mut count = 0;
        for (pattern, inboxes) in by_name.into_iter().chain(patterns.map(|(pattern, inboxes)| (Some(pattern), inboxes)))
        {
            let message = message.get_or_insert_with(|| all.message(channel, payload));
            for inbox in inboxes {
                inbox.push(Notice::Message { pattern: pattern.cloned(), message: message.clone() });
            }
            count += inboxes.len() as u64;
        }
        count
    }
}

impl Hub {
    /// `limit` is the bytes for subscriptions. Tracked keys may take twice that.
    pub fn new(limit: usize, memory: Arc<WorkMemory>) -> Self {
        let tracking = Mutex::new(Tracking::new(2 * limit));
        Self { subscribers: Mutex::default(), tracking, inboxes: Arc::new(Inboxes::new(memory)), limit }
    }

    pub fn inbox(&self) -> Arc<Inbox> {
        Inbox::new(self.inboxes.clone())
    }

    /// Returns how many subscribers have been given the message.
    pub fn publish(&self, channel: &Bytes, payload: &Bytes) -> u64 {
        self.subscribers.lock().publish(&self.inboxes, channel, payload, |_| true)
    }

    pub fn publish_to_shard(&self, channel: &Bytes, payload: &Bytes) -> u64 {
        let subscribers = self.subscribers.lock();
        let Some(inboxes) = subscribers.of_realm(Realm::Shards).get(channel) else { return 0 };
        let message = self.inboxes.message(channel, payload);
        for inbox in inboxes {
            inbox.push(Notice::OfShard(message.clone()));
        }
        inboxes.len() as u64
    }

    fn charge(&self, subscribers: &mut Subscribers, bytes: usize) -> Result<(), Failure> {
        if subscribers.bytes + bytes > self.limit {
            return Err(Failure::Program(format!("this member's subscriptions are limited to {} bytes", self.limit)));
        }
        subscribers.bytes += bytes;
        Ok(())
    }

    pub fn add_watch(&self, watch: Watch, inbox: &Arc<Inbox>) -> Result<(), Failure> {
        let mut subscribers = self.subscribers.lock();
        self.charge(&mut subscribers, SUBSCRIPTION)?;
        subscribers.watches.push((watch, inbox.clone()));
        Ok(())
    }

    pub fn remove_watch(&self, inbox: &Arc<Inbox>) {
        let mut subscribers = self.subscribers.lock();
        subscribers.bytes -= SUBSCRIPTION;
        subscribers.watches.retain(|(_, other)| !Arc::ptr_eq(other, inbox));
    }

    pub fn add_topic(&self, topic: &Topic, inbox: &Arc<Inbox>) -> Result<(), Failure> {
        let name = topic.name();
        let mut subscribers = self.subscribers.lock();
        self.charge(&mut subscribers, SUBSCRIPTION + name.len())?;
        subscribers.topics[topic.realm() as usize].entry(name.clone()).or_default().push(inbox.clone());
        if topic.may_be_keyspace() {
            subscribers.keyspace.push((name.clone(), inbox.clone()));
        }
        Ok(())
    }

    pub fn remove_topic(&self, topic: &Topic, inbox: &Arc<Inbox>) {
        let name = topic.name();
        let mut subscribers = self.subscribers.lock();
        subscribers.bytes -= SUBSCRIPTION + name.len();
        let topics = &mut subscribers.topics[topic.realm() as usize];
        if let Some(inboxes) = topics.get_mut(name) {
            inboxes.retain(|other| !Arc::ptr_eq(other, inbox));
            if inboxes.is_empty() {
                topics.remove(name);
            }
        }
        // A channel and a pattern may have the same name, and each has its own entry.
        let is_this = |(other_name, other): &(Bytes, Arc<Inbox>)| other_name == name && Arc::ptr_eq(other, inbox);
        if topic.may_be_keyspace()
            && let Some(index) = subscribers.keyspace.iter().position(is_this)
        {
            subscribers.keyspace.remove(index);
        }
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
        subscribers.classes = classes;
        subscribers.are_classes_set = true;
    }

    /// The caches whose events someone wants.
    pub fn wanted(&self, map: &ClusterMap) -> Vec<CacheId> {
        let is_tracked = self.tracking.lock().is_wanted();
        let subscribers = self.subscribers.lock();
        let is_wanted = |cache: &&Cache| {
            (is_tracked && cache.has_databases())
                || subscribers.watches.iter().any(|(watch, _)| watch.cache == cache.id)
                || subscribers.of_keyspace(cache).next().is_some()
        };
        map.caches.iter().filter(is_wanted).map(|cache| cache.id).collect()
    }

    /// `None` is a gap.
    pub fn handle_events(&self, cache: &Cache, mut events: Option<Vec<Event>>) {
        if let Some(events) = &mut events {
            events.retain(|event| !RuntimeRegion::is_marker(&event.key));
        }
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
            for (_, inbox) in watches().filter(|it| it.0.takes(cache, &event.key)) {
                inbox.push(Notice::Event(event.clone()));
            }
            let (keyspace, key) = Keyspace::split(&event.key);
            if let Some(database) = cache.database_number(keyspace).filter(|_| !subscribers.keyspace.is_empty()) {
                let event = Event { key: event.key.slice_ref(key), ..event };
                for (channel, payload) in subscribers.classes.messages(database, &event) {
                    subscribers.publish(&self.inboxes, &channel, &payload, |pattern| subscribers.gets_events(pattern));
                }
            }
        }
    }
}
