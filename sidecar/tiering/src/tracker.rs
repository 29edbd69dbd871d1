//! The tracking objects of one copy: one for each key with changes that the store does not have.
//!
//! Positions are those of the partition's log. Every copy tracks, so that whichever is promoted can commit.

use std::{collections::BTreeSet, ops::BitOr, sync::Arc};

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

/// What has changed of an item: one bit for each column of a mapped table, or all bits for the whole. The last bit
/// with only some of the others says that the row was deleted, and then made anew with those columns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fields(u64);

impl Fields {
    pub const NONE: Self = Self(0);
    pub const WHOLE: Self = Self(u64::MAX);

    /// A row that has been deleted and is made anew.
    pub const RENEWED: Self = Self(1 << 63);
    /// Nothing is due, but no store has the item as it is. A renewal always has some column too.
    pub const UNSAVED: Self = Self(1 << 63);
    /// A row's own TTL. In a mapping of 63 columns this is the last of them too, which is then written again.
    pub const DEADLINE: Self = Self(1 << 62);

    /// The first `count` columns, of at most 63.
    pub fn first(count: usize) -> Self {
        Self((1 << count) - 1)
    }

    pub fn is_renewal(self) -> bool {
        self.has(63) && self != Self::WHOLE && self.any()
    }

    /// `column` is below 63.
    pub fn one(column: usize) -> Self {
        Self(1 << column)
    }

    pub fn has(self, column: usize) -> bool {
        self.0 >> column & 1 != 0
    }

    pub fn any(self) -> bool {
        self != Self::NONE && self != Self::UNSAVED
    }

    /// What the store is owed, which is nothing of an item that is only unsaved.
    pub fn owed(self) -> Self {
        if self.any() { self } else { Self::NONE }
    }
}

impl BitOr for Fields {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

struct Tracking {
    /// The position of the oldest change that is not stored. A key keeps it, and so its place in the queue,
    /// however often it is written again.
    first: u64,
    fields: Fields,
    /// Since when it has been due, in Unix milliseconds. One that is not due waits to be offloaded or flushed.
    due_since: Option<u64>,
    /// A commit has been sent and not answered.
    outstanding: bool,
    size: u32,
}

#[derive(Default)]
pub struct Tracker {
    keys: FxHashMap<Arc<[u8]>, Tracking>,
    /// The keys that are due, by `first`.
    queue: BTreeSet<(u64, Arc<[u8]>)>,
    /// The keys and bytes that are due and not outstanding.
    ready: (usize, usize),
}

impl Tracker {
    /// What it takes for each key, besides the key.
    pub const BYTES_PER_KEY: usize = 160;

    pub fn dirty(&self) -> usize {
        self.keys.len()
    }

    pub fn due(&self) -> usize {
        self.queue.len()
    }

    /// How many keys could be sent now, and their bytes.
    pub fn ready(&self) -> (usize, usize) {
        self.ready
    }

    /// Since when the first key in the queue has been due.
    pub fn oldest(&self) -> Option<u64> {
        self.keys[&self.queue.first()?.1].due_since
    }

    /// Whether a change at or before `position` is due and not stored.
    pub fn owes(&self, position: u64) -> bool {
        self.queue.first().is_some_and(|&(first, _)| first <= position)
    }

    /// As [`Tracker::owes`], for one key.
    pub fn owes_key(&self, key: &[u8], position: u64) -> bool {
        self.keys.get(key).is_some_and(|tracking| tracking.due_since.is_some() && tracking.first <= position)
    }

    pub fn fields(&self, key: &[u8]) -> Fields {
        self.keys.get(key).map_or(Fields::NONE, |tracking| tracking.fields)
    }

    pub fn dirty_keys(&self) -> impl Iterator<Item = &[u8]> {
        self.keys.keys().map(|key| &**key)
    }

    /// Whether the key is in a commit that has not been answered.
    pub fn is_sent(&self, key: &[u8]) -> bool {
        self.keys.get(key).is_some_and(|tracking| tracking.outstanding)
    }

    pub fn is_due(&self, key: &[u8]) -> bool {
        self.keys.get(key).is_some_and(|tracking| tracking.due_since.is_some())
    }

    /// Every change of an object goes through here, so that the queue and the sums never disagree with it.
    fn update(&mut self, key: &[u8], change: impl FnOnce(Option<Tracking>) -> Option<Tracking>) {
        let (shared, old) = self.keys.remove_entry(key).unzip();
        let place = |tracking: &Option<Tracking>| tracking.as_ref().and_then(|it| it.due_since.and(Some(it.first)));
        let ready = |tracking: &Option<Tracking>| match tracking {
            Some(Tracking { due_since: Some(_), outstanding: false, size, .. }) => (1, *size as usize),
            _ => (0, 0),
        };
        let was_at = place(&old);
        let was_ready = ready(&old);
        let new = change(old);
        let Some(shared) = shared.or_else(|| new.as_ref().map(|_| key.into())) else { return };
        if was_at != place(&new) {
            if let Some(first) = was_at {
                _ = self.queue.remove(&(first, shared.clone()));
            }
            self.queue.extend(place(&new).map(|first| (first, shared.clone())));
        }
        self.ready = (self.ready.0 + ready(&new).0 - was_ready.0, self.ready.1 + ready(&new).1 - was_ready.1);
        self.keys.extend(new.map(|new| (shared, new)));
    }

    /// The item now has `size` bytes, and `fields` are all that differ from the store. With `due`, the time, it
    /// is to be committed.
    pub fn handle_change(&mut self, key: &[u8], position: u64, fields: Fields, size: usize, due: Option<u64>) {
        self.update(key, |old| {
            let (first, since, outstanding) =
                old.map_or((position, None, false), |old| (old.first, old.due_since, old.outstanding));
            Some(Tracking { first, fields, due_since: since.or(due), outstanding, size: size as u32 })
        });
    }

    /// The store has the change at `position`, and there is a later one.
    pub fn handle_overtaken(&mut self, key: &[u8], position: u64, due: Option<u64>) {
        self.update(key, |old| old.map(|old| Tracking { first: old.first.max(position + 1), due_since: due, ..old }));
    }

    pub fn forget(&mut self, key: &[u8]) {
        self.update(key, |_| None);
    }

    /// Makes a dirty key due.
    pub fn call(&mut self, key: &[u8], now: u64) {
        self.update(key, |old| old.map(|old| Tracking { due_since: old.due_since.or(Some(now)), ..old }));
    }

    pub fn call_all(&mut self, now: u64) {
        if self.due() < self.dirty() {
            for key in &self.keys.keys().cloned().collect::<Vec<_>>() {
                self.call(key, now);
            }
        }
    }

    /// The keys that are due and not outstanding, the oldest first.
    pub fn sendable(&self) -> impl Iterator<Item = &[u8]> {
        self.queue.iter().filter(|(_, key)| !self.keys[key].outstanding).map(|(_, key)| &**key).take(self.ready.0)
    }

    /// Returns false, and changes nothing, if the key is clean or has a commit in flight already.
    pub fn handle_sent(&mut self, key: &[u8]) -> bool {
        let is_free = self.keys.get(key).is_some_and(|tracking| !tracking.outstanding);
        self.update(key, |old| old.map(|old| Tracking { outstanding: true, ..old }));
        is_free
    }

    pub fn handle_answered(&mut self, key: &[u8]) {
        self.update(key, |old| old.map(|old| Tracking { outstanding: false, ..old }));
    }

    /// For a copy that becomes primary: the answers to what it sent in an earlier term may never be applied.
    pub fn forget_sent(&mut self) {
        let sent = self.keys.iter().filter(|(_, tracking)| tracking.outstanding).map(|(key, _)| key.clone());
        for key in &Vec::from_iter(sent) {
            self.handle_answered(key);
        }
    }

    /// Gives back what a burst of writes made it grow to.
    pub fn shrink(&mut self) {
        if self.keys.capacity() > 4 * self.keys.len() {
            self.keys.shrink_to_fit();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changes_coalesce_keep_their_place_and_wait_for_the_commit_in_flight() {
        let mut tracker = Tracker::default();
        for (position, key) in (1..).zip([b"a", b"b", b"a"]) {
            tracker.handle_change(key, position, Fields::WHOLE, 10, Some(100 + position));
        }
        assert_eq!((tracker.sendable().collect::<Vec<_>>(), tracker.oldest()), (vec![&b"a"[..], b"b"], Some(101)));
        assert!(tracker.handle_sent(b"a") && !tracker.handle_sent(b"a"));
        tracker.handle_change(b"a", 4, Fields::WHOLE, 30, Some(104));
        assert_eq!((tracker.ready(), tracker.owes(1)), ((1, 10), true));
        tracker.handle_overtaken(b"a", 3, Some(105));
        tracker.handle_answered(b"a");
        assert_eq!((tracker.sendable().collect::<Vec<_>>(), tracker.owes(1)), (vec![&b"b"[..], b"a"], false));
    }

    #[test]
    fn a_change_that_is_not_due_waits_to_be_called() {
        let mut tracker = Tracker::default();
        tracker.handle_change(b"a", 1, Fields::WHOLE, 10, None);
        assert_eq!((tracker.dirty(), tracker.ready(), tracker.owes(1)), (1, (0, 0), false));
        tracker.call_all(7);
        assert_eq!((tracker.ready(), tracker.oldest()), ((1, 10), Some(7)));
    }
}
