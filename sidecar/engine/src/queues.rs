//! The three cleanup queues of a table: *immediate*, *priority* and *to-be-sorted*. `Adaptive` keeps new items in a
//! fourth, in the order in which they came, until their probation is over.
//!
//! A read only marks its item, so an entry's rank is a lower bound. The truth is found when it comes to the head.

use std::{
    cmp::Ordering,
    collections::{BinaryHeap, VecDeque, binary_heap::PeekMut},
};

use crate::{Guard, ItemRef, Policy, Ranker, Table};

/// The most entries that one sweep sorts.
const BATCH: usize = 512;

/// A rank and a hash.
type Entry = (u64, u64);

/// A sorted batch, the lowest last. The priority queue is a heap of these, so merging one in costs next to nothing.
#[derive(PartialEq, Eq)]
struct Run(Vec<Entry>);

impl Ord for Run {
    fn cmp(&self, other: &Self) -> Ordering {
        other.0.last().cmp(&self.0.last())
    }
}

impl PartialOrd for Run {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

pub enum Step<'g> {
    /// Remove it.
    Expired(ItemRef<'g>),
    Evict(ItemRef<'g>),
    /// The head was gone, marked or pinned, and the queues have moved on.
    Again,
    Empty,
}

pub struct Queues {
    policy: Policy,
    /// Hashes of items that were seen to be expired.
    immediate: VecDeque<u64>,
    priority: BinaryHeap<Run>,
    to_be_sorted: Vec<Entry>,
    lowest_unsorted: u64,
    probation: VecDeque<Entry>,
    entries: usize,
}

impl Queues {
    /// What the queues and the memory of evicted items may take for each item.
    pub const BYTES_PER_ITEM: usize = 40;

    pub fn new(policy: Policy) -> Self {
        let (immediate, priority, to_be_sorted, probation) = Default::default();
        Self { policy, immediate, priority, to_be_sorted, lowest_unsorted: u64::MAX, probation, entries: 0 }
    }

    /// Counts the entries of removed items too, which stay until they come to the head.
    pub fn entries(&self) -> usize {
        self.entries + self.immediate.len() + self.probation.len()
    }

    /// Adds an item that is new. One that replaces another keeps that one's entry.
    pub fn push(&mut self, item: ItemRef, hash: u64, ranker: &Ranker) {
        if self.policy == Policy::Adaptive && ranker.needs_probation(item) {
            // Doubling would take more than an item is charged.
            if self.probation.len() == self.probation.capacity() {
                self.probation.reserve_exact(self.probation.len() / 4 + 4);
            }
            self.probation.push_back((ranker.rank(Policy::Lru, item), hash));
        } else {
            self.push_settled(item, hash, ranker);
        }
    }

    /// Adds an item that has been there for some time.
    pub fn push_settled(&mut self, item: ItemRef, hash: u64, ranker: &Ranker) {
        self.push_entry((ranker.rank(self.policy, item), hash));
    }

    pub fn push_expired(&mut self, hash: u64) {
        self.immediate.push_back(hash);
    }

    fn push_entry(&mut self, entry: Entry) {
        self.to_be_sorted.push(entry);
        self.lowest_unsorted = self.lowest_unsorted.min(entry.0);
        self.entries += 1;
        if self.to_be_sorted.len() >= BATCH {
            self.sweep();
        }
    }

    /// Sorts what is to be sorted, and merges it into the priority queue.
    pub fn sweep(&mut self) {
        if !self.to_be_sorted.is_empty() {
            let mut batch = std::mem::take(&mut self.to_be_sorted);
            batch.sort_unstable_by(|a, b| b.cmp(a));
            batch.shrink_to_fit();
            self.priority.push(Run(batch));
            self.lowest_unsorted = u64::MAX;
        }
    }

    /// Of all queues, that with the lowest goes first. An expired item has 0.
    pub fn head(&self, ranker: &Ranker) -> Option<u64> {
        if self.immediate.is_empty() { self.next(ranker).map(|(rank, _)| rank) } else { Some(0) }
    }

    /// The lowest rank, and whether that is of a settled item.
    fn next(&self, ranker: &Ranker) -> Option<(u64, bool)> {
        let settled = self.lowest_settled().map(|rank| (rank + ranker.head_start(), true));
        let start = |began: u64| if ranker.is_probation_over(began) { 0 } else { ranker.head_start() };
        settled.into_iter().chain(self.probation.front().map(|&(began, _)| (began + start(began), false))).min()
    }

    fn lowest_settled(&self) -> Option<u64> {
        let sorted = self.priority.peek().and_then(|run| run.0.last()).map_or(u64::MAX, |entry| entry.0);
        Some(sorted.min(self.lowest_unsorted)).filter(|&lowest| lowest != u64::MAX)
    }

    /// The next item of the immediate queue that is still there and still expired.
    pub fn next_expired<'g, const WIDTH: usize>(
        &mut self,
        table: &'g Table<WIDTH>,
        unix_millis: u64,
        guard: &'g Guard,
    ) -> Option<ItemRef<'g>> {
        std::iter::from_fn(|| self.immediate.pop_front())
            .find_map(|hash| table.with_hash(hash, guard).find(|item| item.is_expired(unix_millis)))
    }

    /// Deals with one entry. `is_pinned` says which items cannot be evicted now.
    pub fn step<'g, const WIDTH: usize>(
        &mut self,
        table: &'g Table<WIDTH>,
        ranker: &mut Ranker,
        unix_millis: u64,
        is_pinned: impl Fn(ItemRef<'g>) -> bool,
        guard: &'g Guard,
    ) -> Step<'g> {
        if !self.immediate.is_empty() {
            return self.next_expired(table, unix_millis, guard).map_or(Step::Again, Step::Expired);
        }
        let is_settled = self.next(ranker).is_none_or(|(_, is_settled)| is_settled);
        let entry = if is_settled { self.pop() } else { self.probation.pop_front() };
        let Some((queued, hash)) = entry else { return Step::Empty };
        if self.probation.len() * 2 + 8 < self.probation.capacity() {
            self.probation.shrink_to_fit();
        }
        let ranked = table.with_hash(hash, guard).map(|item| (ranker.rank(self.policy, item), item));
        let Some((rank, item)) = ranked.min_by_key(|(rank, _)| *rank) else { return Step::Again };
        let has_failed = !is_settled && ranker.needs_probation(item);
        if is_pinned(item) {
            let entry = (rank.max(queued + 1).max(ranker.latest()), hash);
            if has_failed { self.probation.push_back(entry) } else { self.push_entry(entry) }
        } else if item.is_expired(unix_millis) {
            return Step::Expired(item);
        } else if rank > queued || !(is_settled || has_failed) {
            self.push_entry((rank, hash));
        } else {
            if self.policy == Policy::Adaptive {
                ranker.remember(item, hash, is_settled);
            }
            return Step::Evict(item);
        }
        Step::Again
    }

    fn pop(&mut self) -> Option<Entry> {
        if self.lowest_settled() == Some(self.lowest_unsorted) {
            self.sweep();
        }
        let mut run = self.priority.peek_mut()?;
        let entry = run.0.pop();
        if run.0.is_empty() {
            PeekMut::pop(run);
        } else if run.0.len() * 4 < run.0.capacity() * 3 {
            run.0.shrink_to_fit();
        }
        self.entries -= 1;
        entry
    }
}
