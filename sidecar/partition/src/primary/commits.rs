//! The primary's side of commits: handing out dirty items, and what their outcomes come to.

use std::time::Duration;

use bytes::Bytes;
use larder_engine::{Cursor, ItemRef, pin};
use larder_placement::{Epoch, Shard, Time};
use larder_tiering::Fields;
use larder_values::{Seq, Value, Verb};
use rustc_hash::{FxHashMap, FxHashSet};

use super::rows::Rows;
use crate::{
    Change, Current, Entry, Record, Tier, Whole, WriteContext, awaits_store, holds_deadline, is_dirty, is_unstored,
};

/// A flush may begin a page of a scan, which lists the store. Nothing moves out of the store for this long.
const SCAN_LASTS: Duration = Duration::from_secs(30);
/// What a commit takes besides its key and value. That bounds the number of small ones in a batch.
pub const COMMIT_BYTES: usize = 256;
/// A refused change may have been mended by a later one. A key that is always written again is given up after this
/// many refusals in a row.
const MAX_STRIKES: u8 = 3;

/// A dirty item on its way to the store.
#[derive(Clone, Debug, PartialEq)]
pub struct Commit {
    pub shard: Shard,
    pub epoch: Epoch,
    pub record: Record,
    /// The value, unless the record has it flat.
    pub open: Option<Value>,
    /// The item lives on in memory, and only the store gives it up.
    pub is_move: bool,
}

impl Commit {
    /// Lets go of the value, for as long as it waits to be taken again.
    pub fn without_value(mut self) -> Self {
        self.record.content = None;
        self.open = None;
        self
    }
}

/// How a commit ended.
#[derive(Clone, Debug)]
pub enum Committed {
    Stored,
    /// The change is to be tried again.
    Failed,
    /// The store will never take it, for this reason.
    Rejected(String),
    /// The change is stored in a mapped table, whose row now reads as this hash. Without a row that is empty.
    Row(Bytes),
}

#[derive(Default)]
pub struct Commits {
    strikes: FxHashMap<Bytes, u8>,
    /// Dirty keys that leave memory or the disk once they are stored, with the bytes that this will free.
    offloading: FxHashMap<Bytes, usize>,
    /// Keys that have been read back and are to be removed from the store, and until when none is.
    moved_up: FxHashSet<Bytes>,
    scanned_until: Time,
    /// How far the walk for items that await the store has come.
    backfilled_to: Cursor,
}

impl Commits {
    /// Returns whether the entry has brought something new for the store.
    pub fn handle_applied(&mut self, entry: &Entry, now: Time) -> bool {
        match entry.change.dirty() {
            Some(dirty) if dirty.any() && entry.change.is_move() => {
                self.moved_up.extend((now >= self.scanned_until).then(|| entry.key.clone()));
                now >= self.scanned_until
            }
            Some(dirty) => dirty.any(),
            None => matches!(entry.change, Change::Stored(_) | Change::Rejected(_) | Change::Owed),
        }
    }

    /// Makes all that has been applied due.
    pub fn flush(&mut self, context: &mut WriteContext) {
        let contents = &mut context.log.contents;
        contents.tracker.call_all(context.now.unix_millis);
        contents.flushed_to = context.log.applied;
        self.hold_store(context.now.time);
        context.budget.commits_due |= contents.tracker.due() > 0;
    }

    /// Keeps what is in the store there, for a page of a scan.
    pub fn hold_store(&mut self, now: Time) {
        self.scanned_until = now + SCAN_LASTS;
        self.moved_up.clear();
    }

    /// Looks at up to `steps` more items, and has up to `allowance` of those that await the store made dirty.
    pub fn backfill(&mut self, context: &mut WriteContext, allowance: &mut usize, steps: &mut usize) {
        let items = context.log.contents.items.clone();
        let guard = pin();
        let rest = items.table.iter(self.backfilled_to, &guard).batch(|item| {
            if awaits_store(context.scope.cache, item) && !context.scope.is_in_transit(item.key()) {
                context.log_change(item.key(), Change::Owed, Verb::None);
                *allowance = allowance.saturating_sub(1);
            }
            *steps = steps.saturating_sub(1);
            *allowance > 0 && *steps > 0 && !context.is_full()
        });
        self.backfilled_to = rest.unwrap_or_default();
    }

    /// Has a dirty item committed, and then offloaded. `frees` is what that counts for.
    pub fn call(&mut self, context: &mut WriteContext, key: &[u8], frees: usize) {
        context.log.contents.tracker.call(key, context.now.unix_millis);
        self.offloading.insert(Bytes::copy_from_slice(key), frees);
        context.budget.commits_due = true;
    }

    /// The bytes that commits under way will free.
    pub fn offloading(&self) -> usize {
        self.offloading.values().sum()
    }

    pub fn is_offloading(&self) -> bool {
        !self.offloading.is_empty()
    }

    /// How many keys are to be removed from the store.
    pub fn moved_up(&self) -> usize {
        self.moved_up.len()
    }

    /// Adds dirty items to `batch`, the oldest first, until it has `room` bytes more.
    pub fn take(&mut self, context: &mut WriteContext, rows: &mut Rows, batch: &mut Vec<Commit>, room: &mut usize) {
        let scope = context.scope;
        let items = context.log.contents.items.clone();
        let guard = pin();
        let mut fits = |bytes: usize| std::mem::replace(room, room.saturating_sub(bytes + COMMIT_BYTES)) > 0;
        // Only the partition that a key is routed to stores it, or a stale value could get the later stamp.
        let keys = context.log.contents.tracker.sendable().filter(|key| !scope.is_stray(key));
        let found = keys.filter_map(|key| items.table.get(scope.cache.hash(key), key, &guard));
        let length = |item: ItemRef| item.key().len() + Current::of(item).map_or(0, Current::length);
        for item in Vec::from_iter(found.take_while(|&item| fits(length(item)))) {
            let contents = &mut context.log.contents;
            if !context.budget.disk.recall(scope.shard, contents, item) && contents.tracker.handle_sent(item.key()) {
                batch.push(hand_out(context, rows, item));
            }
        }
        let tracker = &mut context.log.contents.tracker;
        let shard = scope.shard;
        let epoch = scope.partition.epoch;
        for key in self.moved_up.extract_if(|key| fits(key.len())) {
            if !tracker.is_due(&key) && tracker.handle_sent(&key) {
                let record =
                    Record { key, content: None, version: Seq::default(), dirty: Fields::WHOLE, archived: None };
                batch.push(Commit { shard, epoch, record, open: None, is_move: true });
            }
        }
    }

    /// Whether the key of an unanswered commit is still dirty and in memory.
    pub fn is_at_hand(context: &WriteContext, commit: &Commit) -> bool {
        let guard = pin();
        let item = context.log.contents.get(context.scope.cache, &commit.record.key, &guard);
        item.is_some_and(|item| is_dirty(item) && Current::of(item).is_none_or(|it| it.tier == Tier::Memory))
    }

    /// The key of an unanswered commit as it is now.
    pub fn retake(context: &WriteContext, rows: &mut Rows, commit: &Commit) -> Option<Commit> {
        let guard = pin();
        let item = context.log.contents.get(context.scope.cache, &commit.record.key, &guard);
        item.filter(|_| !commit.is_move).map(|item| hand_out(context, rows, item))
    }

    /// The change that ends the commit, if any does.
    pub fn handle_outcome(&mut self, context: &WriteContext, commit: &Commit, outcome: Committed) -> Option<Change> {
        let Record { key, version, .. } = &commit.record;
        let guard = pin();
        let item = context.log.contents.get(context.scope.cache, key, &guard);
        let latest = item.filter(|item| item.meta().version == version.0 && !context.log.is_staged(key));
        let strikes = self.strikes.remove(key).unwrap_or(0) + 1;
        match outcome {
            Committed::Failed if commit.is_move && context.now.time >= self.scanned_until => {
                self.moved_up.insert(key.clone());
                None
            }
            _ if commit.is_move => None,
            Committed::Failed => None,
            Committed::Stored | Committed::Row(_) => {
                let leaves = self.offloading.remove(key).and(latest).filter(|_| !context.log.is_locked(key));
                let leaves = leaves.and_then(Current::of).filter(|&item| !is_unstored(context.scope.cache, key, item));
                Some(leaves.map_or(Change::Stored(*version), |item| offloaded(context, key, item)))
            }
            Committed::Rejected(reason) => {
                self.offloading.remove(key);
                let is_final = latest.is_some() || strikes >= MAX_STRIKES;
                self.strikes.extend((!is_final).then(|| (key.clone(), strikes)));
                is_final.then(|| Change::Rejected(reason.into()))
            }
        }
    }
}

fn hand_out(context: &WriteContext, rows: &mut Rows, item: ItemRef) -> Commit {
    let cache = context.scope.cache;
    let Whole { mut record, mut open } = Whole::of(item, context.log.contents.dirt(item));
    // The store may have what the key held before the item came into its class.
    if !cache.settings.has_foreign_store() && Current::of(item).is_some_and(|it| is_unstored(cache, item.key(), it)) {
        record.content = None;
        open = None;
    }
    if !cache.settings.columns.is_empty() {
        rows.handle_sent(&record.key);
    }
    Commit { shard: context.scope.shard, epoch: context.scope.partition.epoch, record, open, is_move: false }
}

/// The change that leaves an item to the store. A stub is worth keeping only for a value that is much larger.
pub fn offloaded(context: &WriteContext, key: &[u8], item: Current) -> Change {
    let is_small = item.length() < context.budget.limits.stub_from || matches!(item.tier, Tier::Store { .. });
    if (is_small || item.next_deadline().is_some()) && !holds_deadline(context.scope.cache, key, item) {
        Change::Drop
    } else {
        Change::Move(Box::new(Record::stub(key, item)))
    }
}
