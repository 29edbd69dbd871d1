//! What all of a member's copies share.

use std::sync::Arc;

use larder_engine::{ItemRef, Ranker};
use larder_placement::{Cache, CacheId, Protocol};
use larder_values::Seq;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::{
    Contents, Items, Limits, Log,
    disk::Disk,
    held::{eviction::is_lasting, trust::Trust},
};

/// How many partitions' worth of log all of a member's logs may hold together.
const LOGS: usize = 8;

pub struct SharedBudget {
    pub limits: Limits,
    /// The bytes that all items may take.
    pub items: usize,
    /// What a single change may add, beyond what the member has now. It is counted afresh at times.
    pub spare: usize,
    pub ranker: Ranker,
    pub disk: Disk,
    /// For each cache in the map.
    pub trust: FxHashMap<CacheId, Arc<Trust>>,
    /// For each cache whose store could take no change, why.
    pub unwritable: FxHashMap<CacheId, String>,
    /// The caches whose store is failing.
    pub failing: FxHashSet<CacheId>,
    /// The peer protocol that every member speaks, from the current map.
    pub protocol: Protocol,
    pub evicted: u64,
    /// For each cache in the map: the evicted lists, streams and items without a TTL that no store had.
    pub evicted_lasting: FxHashMap<CacheId, u64>,
    pub expired: u64,
    /// The bytes in all logs. They are counted afresh at times, and only added to in between.
    pub log_bytes: usize,
    /// There is something new for a store.
    pub commits_due: bool,
}

impl SharedBudget {
    pub fn new(limits: Limits) -> Self {
        let (ranker, disk, trust, unwritable) = Default::default();
        Self {
            limits,
            items: usize::MAX,
            spare: usize::MAX,
            ranker,
            disk,
            trust,
            unwritable,
            failing: FxHashSet::default(),
            protocol: Protocol::default(),
            evicted: 0,
            evicted_lasting: FxHashMap::default(),
            expired: 0,
            log_bytes: 0,
            commits_due: false,
        }
    }

    /// The log of an empty copy, which goes on from `start`.
    pub fn new_log(&self, cache: &Cache, start: Seq) -> Log {
        let trust = self.trust.get(&cache.id).cloned().unwrap_or_default();
        let items = Items::new(cache, self.ranker.clock.clone(), trust, self.limits);
        Log::starting_at(start, Contents::new(cache, items, self.limits, self.disk.space.clone()))
    }

    pub fn count_eviction(&mut self, cache: &Cache, item: ItemRef) {
        self.evicted += 1;
        if is_lasting(cache, item) {
            *self.evicted_lasting.entry(cache.id).or_default() += 1;
        }
    }

    pub fn is_full(&self, log: &Log) -> bool {
        log.bytes > self.limits.log || (log.bytes > 0 && self.are_all_full())
    }

    pub fn are_all_full(&self) -> bool {
        self.log_bytes > LOGS * self.limits.log
    }
}
