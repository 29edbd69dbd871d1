//! `CLIENT TRACKING`: which of this member's clients keep which keys in caches of their own.
//!
//! The member hears every change to the caches that Redis clients reach, wherever it was made. Whenever it may have
//! missed one, its clients are told to drop everything. As in Redis, a key is tracked by its name in all databases.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use larder_placement::client_key;
use larder_replication::Name;
use smallvec::SmallVec;

use super::{Hub, Inbox, Notice};
use crate::{clock, driver::Driver};

/// What a tracked key takes besides its bytes, and what each further client of it does.
const KEY_BYTES: usize = 128;
const CLIENT_BYTES: usize = 16;
const MAX_HELD: usize = 4096;
/// How often the primaries are asked whether all has been heard, and how long they may leave that open.
const ASK: Duration = Duration::from_millis(500);
const DEAF: Duration = Duration::from_secs(2);

pub struct Tracker {
    own: Arc<Inbox>,
    /// The client that is told in its place.
    redirect: Option<(usize, Weak<Inbox>)>,
    /// It is told of all keys that begin with one of these, whether or not it has read them.
    prefixes: Vec<Bytes>,
    /// The changes that have come while it writes, and whether it wants each. Which are its own is known only afterwards.
    held: Option<Vec<(Bytes, bool)>>,
    /// How many of the next changes to each key are its own.
    own_changes: HashMap<Bytes, usize>,
}

#[derive(Default)]
pub(super) struct Tracking {
    trackers: HashMap<usize, Tracker>,
    by_key: HashMap<Bytes, SmallVec<[usize; 2]>>,
    bytes: usize,
    is_watched: bool,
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
    pub fn is_wanted(&self) -> bool {
        !self.trackers.is_empty()
    }

    fn untrack(&mut self, key: &[u8]) -> SmallVec<[usize; 2]> {
        let clients = self.by_key.remove(key).unwrap_or_default();
        self.bytes -= if clients.is_empty() { 0 } else { KEY_BYTES + key.len() + CLIENT_BYTES * clients.len() };
        clients
    }

    pub fn handle_change(&mut self, key: &Bytes) {
        let readers = self.untrack(key);
        self.trackers.iter_mut().for_each(|(client, tracker)| tracker.hear(key, readers.contains(client)));
    }

    pub fn invalidate_all(&mut self) {
        for tracker in self.trackers.values_mut() {
            tracker.own_changes.clear();
            tracker.tell(None);
        }
        (self.by_key, self.bytes) = Default::default();
    }

    /// Has some keys dropped, for room.
    fn shed(&mut self) {
        for key in Vec::from_iter(self.by_key.keys().take(1 + self.by_key.len() / 16).cloned()) {
            let readers = self.untrack(&key);
            readers
                .iter()
                .filter_map(|client| self.trackers.get(client))
                .for_each(|it| it.tell(Some(vec![key.clone()])));
        }
    }
}

/// A client's invalidations wait for as long as this is kept.
pub struct Held<'a>(&'a Hub, usize);

impl Held<'_> {
    /// It has made one change to the key for each time that is named here, and is not to be told of those.
    pub fn release(self, changed: &[Name]) {
        if let Some(tracker) = self.0.tracking.lock().trackers.get_mut(&self.1) {
            for (_, key) in changed {
                *tracker.own_changes.entry(key.slice_ref(client_key(key))).or_default() += 1;
            }
        }
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        let mut tracking = self.0.tracking.lock();
        let Some(tracker) = tracking.trackers.get_mut(&self.1) else { return };
        let held = tracker.held.take().unwrap_or_default();
        if held.len() > MAX_HELD {
            tracker.own_changes.clear();
            return tracker.tell(None);
        }
        held.into_iter().for_each(|(key, is_wanted)| tracker.hear(&key, is_wanted));
    }
}

impl Hub {
    /// Call this before the keys are read. They are as the client knows them.
    pub fn track<'a>(&self, client: usize, keys: impl IntoIterator<Item = &'a [u8]>) {
        let mut tracking = self.tracking.lock();
        for key in keys {
            if tracking.bytes > 2 * self.limit {
                tracking.shed();
            }
            let is_new = !tracking.by_key.contains_key(key);
            if is_new {
                tracking.by_key.insert(Bytes::copy_from_slice(key), SmallVec::new());
            }
            let Some(clients) = tracking.by_key.get_mut(key) else { continue };
            if !clients.contains(&client) {
                clients.push(client);
                tracking.bytes += CLIENT_BYTES + if is_new { KEY_BYTES + key.len() } else { 0 };
            }
        }
    }

    pub fn hold_invalidations(&self, client: usize) -> Held<'_> {
        self.tracking.lock().trackers.entry(client).and_modify(|tracker| tracker.held = Some(Vec::new()));
        Held(self, client)
    }

    pub fn invalidate_all(&self) {
        self.tracking.lock().invalidate_all();
    }
}

/// Begins tracking for the client, or with `None` ends it. [`super::settle`] says when that holds.
pub fn set_tracker(driver: &Arc<Driver>, client: usize, tracker: Option<Tracker>) {
    let mut tracking = driver.hub.tracking.lock();
    tracking.trackers.remove(&client);
    tracking.trackers.extend(tracker.map(|tracker| (client, tracker)));
    if tracking.is_wanted() && !std::mem::replace(&mut tracking.is_watched, true) {
        tokio::spawn(watch(driver.clone()));
    }
}

/// For as long as any client tracks: tells all to drop everything while the member cannot be sure that it hears.
async fn watch(driver: Arc<Driver>) {
    let mut sure_until = clock::time();
    loop {
        tokio::time::sleep(ASK).await;
        let heard_until = driver.turn(|state| {
            let caches = state.member.map().caches.iter().filter(|cache| cache.has_databases());
            let caches = Vec::from_iter(caches.map(|cache| cache.id));
            caches.iter().for_each(|&cache| state.member.ask_to_vouch(cache));
            caches.iter().filter_map(|&cache| state.member.heard_until(cache)).min()
        });
        sure_until = sure_until.max(heard_until.unwrap_or_else(clock::time));
        let mut tracking = driver.hub.tracking.lock();
        if !tracking.is_wanted() {
            *tracking = Tracking::default();
            drop(tracking);
            return driver.turn(|state| state.member.listen_to(driver.hub.wanted(state.member.map())));
        }
        if clock::time().since(sure_until) > DEAF {
            tracking.invalidate_all();
        }
        // A change of its own that was never announced must not stand in for another's.
        tracking.trackers.values_mut().for_each(|tracker| tracker.own_changes = HashMap::new());
    }
}
