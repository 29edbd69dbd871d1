//! Cursors: places in a cache that mean the same at every member.

use crate::Cache;

/// A position within a partition has this many bits, which leaves the rest of a 64-bit cursor to the partition.
pub const POSITION_BITS: u32 = 50;

impl Cache {
    /// A cursor's partition, and its position there.
    pub fn split_cursor(&self, cursor: u64) -> Option<(usize, u64)> {
        Some(((cursor >> POSITION_BITS) as usize, cursor & ((1 << POSITION_BITS) - 1)))
            .filter(|parts| parts.0 < self.partitions.len())
    }

    /// With the cache's id, so that it cannot be taken for another's. The cursor 0 is empty.
    pub fn seal_cursor(&self, cursor: u64) -> Vec<u8> {
        if cursor == 0 { Vec::new() } else { [self.id.0, cursor].map(u64::to_be_bytes).concat() }
    }

    pub fn open_cursor(&self, sealed: &[u8]) -> Option<u64> {
        let cursor = sealed.last_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes));
        (self.seal_cursor(cursor) == sealed).then_some(cursor)
    }
}
