//! Which partition something is done in, and when.

use larder_placement::{Cache, ClusterMap, Partition, Shard, Time};

use crate::Operation;

#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    pub time: Time,
    /// Used for expiry alone. No promise of safety rests on it.
    pub unix_millis: u64,
}

/// A partition as the present map has it.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub shard: Shard,
    pub cache: &'a Cache,
    pub partition: &'a Partition,
}

impl<'a> Scope<'a> {
    pub fn of(map: &'a ClusterMap, shard: Shard) -> Option<Self> {
        map.partition(shard).map(|(cache, partition)| Self { shard, cache, partition })
    }

    /// As [`Cache::is_in_transit`].
    #[inline]
    pub fn is_in_transit(self, key: &[u8]) -> bool {
        self.cache.is_in_transit(self.shard.partition, key)
    }

    /// As [`Cache::is_stray`].
    #[inline]
    pub fn is_stray(self, key: &[u8]) -> bool {
        self.cache.is_stray(self.shard.partition, key)
    }

    pub fn owns(self, operation: &Operation) -> bool {
        operation.partition(self.cache) == Some(self.shard.partition)
    }
}
