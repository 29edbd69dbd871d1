//! `CLIENT TRACKING`: which of this member's clients keep which keys in caches of their own.
//!
//! The member hears every change to the caches that Redis clients reach, wherever it was made. Whenever it may have
//! missed one, its clients are told to drop everything. As in Redis, a key is tracked by its name in all databases.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Weak},
};

use bytes::Bytes;
use smallvec::SmallVec;

use super::inbox::{Inbox, Notice};

/// What a tracked key takes besides its bytes, and what each further client of it does.
const KEY_BYTES: usize = 128;
const CLIENT_BYTES: usize = 16;
const MAX_HELD: usize = 4096;

pub struct Tracker {
    own: Arc<Inbox>,
    /// The client that is told in this one's place.
    redirect: Option<(usize, Weak<Inbox>)>,
    /// The client is told of all keys that begin with one of these, whether or not it has read them.
    prefixes: Vec<Bytes>,
    /// The changes that have come while it writes, and whether it wants each. Which are its own is known only afterwards.
    held: Option<Vec<(Bytes, bool)>>,
    /// How many of the next changes to each key are its own.
    own_changes: HashMap<Bytes, usize>,
}

pub struct Tracking {
    trackers: HashMap<usize, Tracker>,
    /// The clients that must hear of every change. The others hear only of the keys that they have read.
    hear_all: HashSet<usize>,
    by_key: HashMap<Bytes, SmallVec<[usize; 2]>>,
    bytes: usize,
    limit: usize,
    /// A task is checking that the member hears every change.
    pub is_watched: bool,
}

impl Tracker {
    pub fn new(own: Arc<Inbox>, redirect: Option<(usize, Weak<Inbox>)>, prefixes: Vec<Bytes>) -> Self {
        Self { own, redirect, prefixes, held: None, own_changes: HashMap::new() }
    }

    fn tell(&self, keys: Option<Vec<Bytes>>) {
        match self.redirect.as_ref().map(|(id, inbox)| (id, inbox.upgrade())) {
            None => self.own.push(Notice::Invalidate(keys)),
            Some((_, Some(inbox))) => inbox.push(Notice::Invalidate(keys)),
            Some((&id, None)) => self.own.push(Notice::BrokenRedirect(id)),
        }
    }

    fn must_hear_all(&self) -> bool {
        !self.prefixes.is_empty() || self.held.is_some() || !self.own_changes.is_empty()
    }

    fn is_own(&mut self, key: &[u8]) -> bool {
        let Some((key, count)) = self.own_changes.remove_entry(key) else { return false };
        self.own_changes.extend((count > 1).then_some((key, count - 1)));
        true
    }

    fn hear(&mut self, key: &Bytes, has_read: bool) {
        let is_wanted = has_read || self.prefixes.iter().any(|prefix| key.starts_with(prefix));
        if let Some(held) = &mut self.held {
            // One that it does not want may still be its own, and must be counted.
            held.extend((held.len() <= MAX_HELD).then(|| (key.clone(), is_wanted)));
        } else if !self.is_own(key) && is_wanted {
            self.tell(Some(vec![key.clone()]));
        }
    }
}

impl Tracking {
    /// The tracked keys may take `limit` bytes.
    pub(super) fn new(limit: usize) -> Self {
        Self {
            trackers: HashMap::new(),
            hear_all: HashSet::new(),
            by_key: HashMap::new(),
            bytes: 0,
            limit,
            is_watched: false,
        }
    }

    pub fn is_wanted(&self) -> bool {
        !self.trackers.is_empty()
    }

    /// Forgets everything, once no client tracks.
    pub fn reset(&mut self) {
        *self = Self::new(self.limit);
    }

    pub fn add_client(&mut self, client: usize, tracker: Tracker) {
        if tracker.must_hear_all() {
            self.hear_all.insert(client);
        }
        self.trackers.insert(client, tracker);
    }

    pub fn remove_client(&mut self, client: usize) {
        self.trackers.remove(&client);
        self.hear_all.remove(&client);
    }

    /// Call this before the keys are read. They are as the client knows them.
    pub fn track<'a>(&mut self, client: usize, keys: impl IntoIterator<Item = &'a [u8]>) {
        for key in keys {
            if self.bytes > self.limit {
                self.shed();
            }
            if !self.by_key.contains_key(key) {
                self.by_key.insert(Bytes::copy_from_slice(key), SmallVec::new());
                self.bytes += KEY_BYTES + key.len();
            }
            if let Some(clients) = self.by_key.get_mut(key).filter(|clients| !clients.contains(&client)) {
                clients.push(client);
                self.bytes += CLIENT_BYTES;
            }
        }
    }

    /// Returns the clients that had read the key.
    fn untrack(&mut self, key: &[u8]) -> SmallVec<[usize; 2]> {
        let Some(clients) = self.by_key.remove(key) else { return SmallVec::new() };
        self.bytes -= KEY_BYTES + key.len() + CLIENT_BYTES * clients.len();
        clients
    }

    pub(super) fn handle_change(&mut self, key: &Bytes) {
        let readers = self.untrack(key);
        let others = self.hear_all.iter().filter(|client| !readers.contains(client));
        let readers = readers.iter().map(|client| (client, true));
        for (client, has_read) in readers.chain(others.map(|client| (client, false))) {
            if let Some(tracker) = self.trackers.get_mut(client) {
                tracker.hear(key, has_read);
            }
        }
    }

    pub fn invalidate_all(&mut self) {
        for tracker in self.trackers.values_mut() {
            tracker.own_changes.clear();
            tracker.tell(None);
        }
        self.by_key = HashMap::new();
        self.bytes = 0;
    }

    /// Has some keys dropped, for room.
    fn shed(&mut self) {
        for key in Vec::from_iter(self.by_key.keys().take(1 + self.by_key.len() / 16).cloned()) {
            for client in self.untrack(&key) {
                if let Some(tracker) = self.trackers.get(&client) {
                    tracker.tell(Some(vec![key.clone()]));
                }
            }
        }
    }

    /// The client's invalidations wait until [`Tracking::release`].
    pub fn hold(&mut self, client: usize) {
        if let Some(tracker) = self.trackers.get_mut(&client) {
            tracker.held = Some(Vec::new());
            self.hear_all.insert(client);
        }
    }

    /// The client has made one change to a key for each time that `own_changes` names it, and is not to be told of those.
    pub fn release(&mut self, client: usize, own_changes: impl IntoIterator<Item = Bytes>) {
        let Some(tracker) = self.trackers.get_mut(&client) else { return };
        for key in own_changes {
            *tracker.own_changes.entry(key).or_default() += 1;
        }
        let held = tracker.held.take().unwrap_or_default();
        if held.len() > MAX_HELD {
            tracker.own_changes.clear();
            return tracker.tell(None);
        }
        for (key, is_wanted) in held {
            tracker.hear(&key, is_wanted);
        }
    }

    /// A client's own change that was never announced must not stand in for a later one by someone else.
    pub fn forget_own_changes(&mut self) {
        self.hear_all.retain(|client| {
            let Some(tracker) = self.trackers.get_mut(client) else { return false };
            tracker.own_changes = HashMap::new();
            tracker.must_hear_all()
        });
    }
}
