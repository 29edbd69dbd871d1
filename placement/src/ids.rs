//! Ids and units.

use std::{fmt, ops::Add, time::Duration};

use serde::{Deserialize, Serialize};

/// One run of one sidecar. A restarted sidecar is a new member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct MemberId(pub u64);

impl MemberId {
    pub fn of(pod_uid: &str, incarnation: u64) -> Self {
        Self(xxhash_rust::xxh3::xxh3_64_with_seed(pod_uid.as_bytes(), incarnation))
    }
}

impl fmt::Display for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// One life of a cache: deleting a cache and making another of the same name gives a new id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CacheId(pub u64);

impl CacheId {
    pub fn of(uid: &str) -> Self {
        Self(xxhash_rust::xxh3::xxh3_64(uid.as_bytes()))
    }
}

/// A partition's number within its cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PartitionId(pub u16);

impl PartitionId {
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// A partition of a given cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Shard {
    pub cache: CacheId,
    pub partition: PartitionId,
}

/// Orders maps. A partition's epoch is that of the map in which it last changed.
///
/// An epoch is never below the Unix time in milliseconds at which it was made, so a cluster that is deleted and
/// made again still outranks what the old one wrote to a store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Epoch(pub u64);

impl Epoch {
    #[must_use]
    pub fn next(self, unix_millis: u64) -> Self {
        Self(unix_millis.max(self.0 + 1))
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A reading of one process's monotonic clock, in microseconds. It means nothing to another process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Time(pub u64);

impl Time {
    /// Zero when `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(span.as_micros()).unwrap_or(u64::MAX)))
    }
}
