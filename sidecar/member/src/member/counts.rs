//! The member's figures, for metrics and reports.

use larder_partition::{Census, Contents};
use larder_placement::{CacheId, Report};

use super::Member;
use crate::{
    figures::{self, Totals},
    protocol::copy::Copy,
};

impl Member {
    /// How many requests have come to its copies.
    pub fn served(&self) -> u64 {
        self.copies.served
    }

    /// How many copies it has been given whole, and how many it has had back by the log that it had missed.
    pub fn copies_received(&self) -> [u64; 2] {
        [self.copies.shared.filled, self.copies.shared.resumed]
    }

    /// How many items it has evicted as primary.
    pub fn evicted(&self) -> u64 {
        self.copies.shared.budget.evicted
    }

    /// How many of the cache's were lists, streams or items without a TTL, and in no store.
    pub fn evicted_lasting(&self, cache: CacheId) -> u64 {
        self.copies.shared.budget.evicted_lasting.get(&cache).copied().unwrap_or(0)
    }

    /// How many items it has found expired as primary.
    pub fn expired(&self) -> u64 {
        self.copies.shared.budget.expired
    }

    /// The bytes that all its copies take.
    pub fn used(&self) -> usize {
        self.copies.contents().map(Contents::memory).sum::<usize>() + self.network.large_values.written_bytes()
    }

    /// The bytes that it takes besides: logs, locks, waiting requests, recent events and near caches.
    pub fn work_bytes(&self) -> usize {
        let copies = self.copies.all.values().map(Copy::work_bytes).sum::<usize>();
        copies + self.copies.shared.waiting_bytes + self.near.bytes() + self.memory.loading_bytes
    }

    /// How many bytes have been written to its copies since it began.
    pub fn written_bytes(&self) -> u64 {
        self.memory.written_bytes + self.copies.grown as u64
    }

    /// The bytes of its near caches, and how many reads they have answered.
    pub fn near_cache(&self) -> (usize, u64) {
        (self.near.bytes(), self.near.hits)
    }

    pub fn budget(&self) -> usize {
        self.copies.shared.config.budget
    }

    pub fn holds_copies(&self) -> bool {
        !self.copies.all.is_empty()
    }

    /// Whether it has the operator's word, or a majority's, that it may serve.
    pub fn has_standing(&self) -> bool {
        self.network.has_standing()
    }

    /// All of a report that the state machine knows.
    pub fn report(&self) -> Report {
        let moves = self.mover.reports(&self.network.map, &self.memory, &self.copies);
        Report { moves, ..figures::report(&self.network, &self.copies) }
    }

    /// The items of the cache's built-in databases, in the partitions that this member leads.
    pub fn led_built_in(&self, cache: CacheId) -> Census {
        let mut census = Census::default();
        for (_, copy) in self.copies.of_cache(cache).filter(|(_, copy)| copy.primary().is_some()) {
            census.add(&copy.ledger.log.contents.built_in);
        }
        census
    }

    pub fn totals(&self, cache: CacheId) -> Totals {
        self.network.map.cache(cache).map(|cache| Totals::of(&self.copies, cache)).unwrap_or_default()
    }
}
