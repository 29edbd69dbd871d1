//! Hands out the bytes of a member's disk. Where an item lies is kept in its stub, so the disk needs no index.

use std::collections::{BTreeMap, BTreeSet};

/// Extents begin at multiples of this, which keeps the free list from filling with slivers.
const GRAIN: u64 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub offset: u64,
    pub length: u32,
}

impl Extent {
    /// The bytes of the disk that it takes.
    pub fn size(self) -> u64 {
        u64::from(self.length).max(1).next_multiple_of(GRAIN)
    }
}

#[derive(Debug, Default)]
pub struct Space {
    /// Nothing at or beyond this is in use.
    end: u64,
    /// The holes before it: their sizes by offset, and the same by size.
    holes: BTreeMap<u64, u64>,
    by_size: BTreeSet<(u64, u64)>,
}

impl Space {
    /// The smallest hole that fits, or else room at the end, as long as that stays within `limit`.
    pub fn allocate(&mut self, length: u32, limit: u64) -> Option<Extent> {
        let size = Extent { offset: 0, length }.size();
        let Some(&(hole, offset)) = self.by_size.range((size, 0)..).next() else {
            let offset = Some(self.end).filter(|end| end + size <= limit)?;
            self.end += size;
            return Some(Extent { offset, length });
        };
        self.take_hole(offset);
        self.add_hole(offset + size, hole - size);
        Some(Extent { offset, length })
    }

    pub fn free(&mut self, extent: Extent) {
        let mut start = extent.offset;
        let mut end = extent.offset + extent.size();
        end += self.take_hole(end);
        if let Some((&before, &size)) = self.holes.range(..start).next_back()
            && before + size == start
        {
            start -= self.take_hole(before);
        }
        if end == self.end { self.end = start } else { self.add_hole(start, end - start) }
    }

    /// The memory that it takes.
    pub fn memory(&self) -> usize {
        64 * self.holes.len()
    }

    fn add_hole(&mut self, offset: u64, size: u64) {
        if size > 0 {
            self.holes.insert(offset, size);
            self.by_size.insert((size, offset));
        }
    }

    fn take_hole(&mut self, offset: u64) -> u64 {
        self.holes.remove(&offset).inspect(|&size| _ = self.by_size.remove(&(size, offset))).unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extents_never_overlap_or_pass_the_limit_and_all_room_comes_back() {
        let mut space = Space::default();
        let mut held = Vec::new();
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            match space.allocate(rng.u32(..3000), 50_000) {
                Some(extent) => held.push(extent),
                None => (0..3).for_each(|_| space.free(held.swap_remove(rng.usize(..held.len())))),
            }
            held.sort_by_key(|extent| extent.offset);
            let starts = held.iter().skip(1).map(|extent| extent.offset).chain([50_000]);
            assert!(held.iter().zip(starts).all(|(extent, next)| extent.offset + extent.size() <= next));
        }
        for extent in held {
            space.free(extent);
        }
        assert_eq!((space.end, space.memory()), (0, 0));
    }
}
