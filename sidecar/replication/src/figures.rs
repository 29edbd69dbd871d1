//! What a member says of itself, to the coordinator and in metrics.

use larder_placement::{CacheId, Eviction, Report};

use crate::Member;

/// Sums over the copies of one cache.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub copies: usize,
    pub primaries: usize,
    pub items: usize,
    /// Items that have a TTL.
    pub expiring: usize,
    pub bytes: usize,
    /// Those of items that cannot be evicted: dirty ones, and those with `eviction: None`.
    pub lasting_bytes: usize,
    /// The values that stubs stand for, and the part of the disk that they take.
    pub offloaded_bytes: usize,
    pub disk_bytes: usize,
    /// As primary: changes that the store does not have.
    pub dirty: usize,
    /// As primary: requests that wait for the store or the disk to be read.
    pub load_waiters: usize,
    /// As primary of an `Async` cache: acknowledged writes that a secondary does not have.
    pub lag: u64,
}

impl Member {
    /// How many requests have come to its copies.
    pub fn served(&self) -> u64 {
        self.served
    }

    /// How many items it has evicted as primary.
    pub fn evicted(&self) -> u64 {
        self.cx.evicted
    }

    /// The bytes that all its copies take.
    pub fn used(&self) -> usize {
        self.copies.values().map(|copy| copy.log.contents.memory()).sum::<usize>() + self.near.bytes()
    }

    /// The bytes of its near caches, and how many reads they have answered.
    pub fn near_cache(&self) -> (usize, u64) {
        (self.near.bytes(), self.near.hits)
    }

    pub fn budget(&self) -> usize {
        self.cx.config.budget
    }

    pub fn holds_copies(&self) -> bool {
        !self.copies.is_empty()
    }

    /// Whether it has the operator's word, or a majority's, that it may serve.
    pub fn has_standing(&self) -> bool {
        self.cx.has_standing()
    }
    /// All of a report that the state machine knows.
    pub fn report(&self) -> Report {
        let (map, peers) = (&self.cx.map, &self.cx.peers);
        let unsettled =
            self.copies.iter().filter(|(_, copy)| copy.primary().is_some_and(|primary| !primary.is_settled()));
        let mut report = Report {
            epoch: map.epoch,
            unsettled: unsettled.map(|(&shard, _)| shard).collect(),
            purged: self.upkeep.purged(map),
            silent: peers.silent(map, self.cx.now.time),
            refused: peers.refused(),
            heard: peers.heard(map, self.cx.now.time),
            ..Report::default()
        };
        let mut lasting = 0;
        for totals in map.caches.iter().map(|cache| self.totals(cache.id)) {
            lasting += totals.lasting_bytes;
            report.dirty += totals.dirty as u64;
            report.bytes += totals.bytes as u64;
        }
        // A cache that evicts is always full, and no worse a place for a copy because of that.
        report.load.memory = lasting as f64 / self.cx.config.budget as f64;
        report.load.latency = peers.median_round_trip();
        report
    }

    pub fn totals(&self, cache: CacheId) -> Totals {
        let mut totals = Totals::default();
        let Some(found) = self.cx.map.cache(cache) else { return totals };
        let mut leaving = 0;
        let stored = found.settings.store.is_some();
        let lasts: Vec<bool> = found.groups().map(|group| found.eviction(group) == Eviction::None).collect();
        for (_, copy) in self.copies.iter().filter(|(shard, _)| shard.cache == cache) {
            totals.copies += 1;
            for (usage, &lasts) in copy.log.contents.usage.iter().zip(&lasts) {
                totals.lasting_bytes += usage.dirty + if lasts { usage.clean } else { 0 };
            }
            totals.offloaded_bytes += copy.log.contents.tiers.offloaded;
            totals.disk_bytes += copy.log.contents.tiers.on_disk;
            leaving += copy.log.contents.tiers.resident;
            totals.expiring += copy.log.contents.expiring;
            totals.items += copy.log.contents.items.table.len();
            totals.bytes += copy.log.contents.memory();
            if let Some(primary) = copy.primary() {
                totals.primaries += 1;
                totals.load_waiters += primary.load_waiters();
                totals.dirty += if stored { copy.log.contents.tracker.dirty() } else { 0 };
                totals.lag += primary.lag(&copy.log);
            }
        }
        totals.lasting_bytes = totals.lasting_bytes.min(totals.bytes - leaving);
        totals
    }
}
