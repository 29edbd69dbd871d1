//! Cursors: places in a cache that mean the same at every member.

use crate::Cache;

/// A position within a partition has this many bits, which leaves the rest of a 64-bit cursor to the partition.
pub const POSITION_BITS: u32 = 50;
/// So many of those bits, the lowest, are no part of the position. They say how often keys had changed partition when
/// the cursor was given out. The very lowest is left free, for a walk that shifts it out.
pub const STAMP_BITS: u32 = 13;
const STAMP: u64 = (1 << STAMP_BITS) - 1;

impl Cache {
    fn stamp(&self) -> u64 {
        (self.moves.switches << 1) & STAMP
    }

    pub fn cursor(&self, partition: usize, position: u64) -> u64 {
        (partition as u64) << POSITION_BITS | (position & !STAMP) | self.stamp()
    }

    /// A cursor's partition, and its position there. If keys have changed partition since it was given out, some may
    /// have gone behind it, so the walk begins again.
    pub fn split_cursor(&self, cursor: u64) -> Option<(usize, u64)> {
        let partition = (cursor >> POSITION_BITS) as usize;
        if partition >= self.partitions.len() {
            None
        } else if self.moves.switches > 0 && cursor & STAMP != self.stamp() {
            Some((0, 0))
        } else {
            Some((partition, cursor & ((1 << POSITION_BITS) - 1) & !STAMP))
        }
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
