//! What all of a member's copies share.

use std::sync::Arc;

use larder_engine::Ranker;
use larder_placement::{CacheId, Time};
use rustc_hash::FxHashMap;

use crate::{Log, MAX_PROGRAM_BYTES, disk::Disk, trust::Trust};

/// How many partitions' worth of log all of a member's logs may hold together.
const LOGS: usize = 8;

#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    pub time: Time,
    /// Used for expiry alone. No promise of safety rests on it.
    pub unix_millis: u64,
}

/// All in bytes.
#[derive(Clone, Copy)]
pub struct Limits {
    /// For what is written at once, and for what changes in place can make of it.
    pub value: usize,
    pub collection: usize,
    /// A value under this size gains too little from a stub.
    pub stub_from: usize,
    /// Writes wait while a partition's log holds more.
    pub log: usize,
    pub disk: u64,
}

impl Limits {
    /// For a reply that does not come in parts.
    pub fn reply(&self) -> usize {
        4 * self.value
    }

    /// For what a transaction or script reads in one partition, and for what it writes there.
    pub fn program(&self) -> usize {
        MAX_PROGRAM_BYTES.min(self.reply())
    }
}

pub struct Room {
    pub limits: Limits,
    /// Some holder may be of the first release, so changes go into the log as that would write them.
    pub is_classic: bool,
    /// What a single change may add, beyond what the member has now. It is counted afresh at times.
    pub spare: usize,
    pub ranker: Ranker,
    pub disk: Disk,
    /// For each cache in the map.
    pub trust: FxHashMap<CacheId, Arc<Trust>>,
    /// For each cache whose store could take no change, why.
    pub unwritable: FxHashMap<CacheId, String>,
    pub evicted: u64,
    pub expired: u64,
    /// The bytes in all logs. They are counted afresh at times, and only added to in between.
    pub log_bytes: usize,
    /// There is something new for a store.
    pub commits_due: bool,
}

impl Room {
    pub fn new(limits: Limits) -> Self {
        let (ranker, disk, trust, unwritable) = Default::default();
        Self {
            limits,
            is_classic: true,
            spare: usize::MAX,
            ranker,
            disk,
            trust,
            unwritable,
            evicted: 0,
            expired: 0,
            log_bytes: 0,
            commits_due: false,
        }
    }

    pub fn is_full(&self, log: &Log) -> bool {
        log.bytes > self.limits.log || (log.bytes > 0 && self.are_all_full())
    }

    pub fn are_all_full(&self) -> bool {
        self.log_bytes > LOGS * self.limits.log
    }
}
