//! Keys that change partition because a region has come, gone or been nested anew.
//!
//! The keys of one prefix move at a time, in slices of their hash order. A slice is fenced and copied to its new
//! partitions, then one map routes it there, and then the old partitions drop it. So every map gives each key one
//! partition, and a move may rest or turn back between any two slices.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{Cache, CacheId, Epoch, MemberId, PartitionId, Region};

/// How many positions the hash order has, for the purpose of slicing it.
pub const MOVE_POSITIONS: u64 = 1 << 32;

/// The default is for a cache whose keys have never moved.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Moves {
    /// Where the keys lie. While this is empty they lie where the regions say, and otherwise the regions only say
    /// where they are to go.
    pub places: Vec<Place>,
    pub current: Option<Move>,
    /// How many slices have changed partition, and the map in which the last one did.
    pub switches: u64,
    pub switched_in: Epoch,
}

/// The partitions of the keys that start with a prefix, and with no longer one that has a place.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Place {
    pub prefix: String,
    pub partitions: Range<usize>,
    pub hold: Option<Hold>,
}

/// Why a prefix's keys stay where they are for now.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Hold {
    pub reason: HoldReason,
    /// Whole sentences, for status.
    pub message: String,
    /// The first map in which the move is tried again.
    pub until: Epoch,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum HoldReason {
    NoRoom,
    RuntimeRegionInTheWay,
    TooSlow,
    /// Also stands for the reasons of later releases.
    #[default]
    #[serde(other)]
    Refused,
}

impl HoldReason {
    pub fn name(self) -> &'static str {
        match self {
            Self::NoRoom => "NoRoom",
            Self::RuntimeRegionInTheWay => "RuntimeRegionInTheWay",
            Self::TooSlow => "TooSlow",
            Self::Refused => "Refused",
        }
    }
}

/// The move of one place's keys.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Move {
    pub prefix: String,
    pub from: Range<usize>,
    pub to: Range<usize>,
    /// The keys at `moved` positions from `start` on, going round the end, lie in `to`.
    pub start: u64,
    pub moved: u64,
    /// The positions that are fenced and being copied. Without a slice, the primaries drop the keys that are not
    /// theirs and measure what is left to move.
    pub slice: Option<Range<u64>>,
    /// The map in which that step began.
    pub since: Epoch,
    /// The move takes back one that is no longer wanted.
    pub is_undoing: bool,
}

/// One member's part in the present step of a cache's move.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct MoveReport {
    pub cache: CacheId,
    pub progress: MoveProgress,
    /// The bytes of the prefix that the member could take in without losing anything.
    pub room: u64,
    /// The size of a slice that suits the member's memory.
    pub slice_bytes: u64,
    /// What the rest of the move means for each holder, as far as the member's primaries have the keys.
    pub flows: Vec<Flow>,
    /// The bytes that its primaries have yet to move, and the largest item among them.
    pub bytes: u64,
    pub largest: u64,
    /// A run-time region whose keys the move would part from its marker.
    pub runtime_region: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MoveProgress {
    #[default]
    Working,
    Done,
    /// A partition has refused some of the slice.
    Failed,
}

/// In bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flow {
    pub member: MemberId,
    pub arriving: u64,
    pub leaving: u64,
}

/// The position of a key with this hash. A table lists its keys in this order.
pub fn move_position(hash: u64) -> u64 {
    hash.reverse_bits() >> 32
}

impl Moves {
    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }

    /// The place with the longest prefix that `key` starts with.
    pub fn place(&self, key: &[u8]) -> Option<&Place> {
        let matching = self.places.iter().filter(|place| key.starts_with(place.prefix.as_bytes()));
        matching.max_by_key(|place| place.prefix.len())
    }

    /// The move under way, if it is that of the key's place.
    #[inline]
    pub fn of_key(&self, key: &[u8]) -> Option<&Move> {
        let current = self.current.as_ref().filter(|current| key.starts_with(current.prefix.as_bytes()))?;
        (self.place(key)?.prefix.len() == current.prefix.len()).then_some(current)
    }

    /// Whether a cache with `count` partitions can route by this.
    pub(crate) fn fits(&self, count: usize) -> bool {
        let exist = |partitions: &Range<usize>| !partitions.is_empty() && partitions.end <= count;
        let is_valid = |current: &Move| {
            exist(&current.from)
                && exist(&current.to)
                && current.start < MOVE_POSITIONS
                && current.moved <= MOVE_POSITIONS
                && current.slice.as_ref().is_none_or(|slice| !slice.is_empty() && slice.end <= MOVE_POSITIONS)
        };
        self.places.iter().all(|place| exist(&place.partitions)) && self.current.as_ref().is_none_or(is_valid)
    }
}

impl Move {
    pub fn has_moved(&self, hash: u64) -> bool {
        move_position(hash).wrapping_sub(self.start) % MOVE_POSITIONS < self.moved
    }

    pub fn involves(&self, partition: PartitionId) -> bool {
        self.from.contains(&partition.index()) || self.to.contains(&partition.index())
    }

    pub fn percent(&self) -> u64 {
        self.moved * 100 / MOVE_POSITIONS
    }
}

impl Cache {
    /// The partitions that the regions assign to `key`.
    #[inline]
    pub fn wanted_partitions(&self, key: &[u8]) -> Range<usize> {
        let placed = self.region(key).map(Region::partitions).filter(|partitions| !partitions.is_empty());
        placed.unwrap_or(0..self.partitions.len())
    }

    pub fn is_misplaced(&self, place: &Place) -> bool {
        place.partitions != self.wanted_partitions(place.prefix.as_bytes())
    }

    /// The partitions among which `key` lies now. `hash` is that of the whole key.
    #[inline]
    pub(crate) fn present_partitions(&self, key: &[u8], hash: u64) -> Range<usize> {
        if self.moves.places.is_empty() {
            return self.wanted_partitions(key);
        }
        match self.moves.of_key(key) {
            Some(current) if current.has_moved(hash) => current.to.clone(),
            Some(current) => current.from.clone(),
            None => self.moves.place(key).map_or(0..self.partitions.len(), |place| place.partitions.clone()),
        }
    }

    /// Whether the key is in the slice that is being copied. Operations on it wait.
    #[inline]
    pub fn is_fenced(&self, key: &[u8]) -> bool {
        let slice = self.moves.of_key(key).and_then(|current| current.slice.as_ref());
        slice.is_some_and(|slice| slice.contains(&move_position(self.hash(key))))
    }

    /// Whether a key that the partition's table has is another partition's: one that is arriving, or has left.
    #[inline]
    pub fn is_stray(&self, partition: PartitionId, key: &[u8]) -> bool {
        self.moves.of_key(key).is_some() && self.route(key).partition != partition
    }

    /// Whether the partition must leave the key's item as it is, because another partition has a copy of it.
    #[inline]
    pub fn is_in_transit(&self, partition: PartitionId, key: &[u8]) -> bool {
        self.is_fenced(key) || self.is_stray(partition, key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Partition;

    fn cache(current: Move) -> Cache {
        let place = |prefix: &str, partitions| Place { prefix: prefix.into(), partitions, hold: None };
        let places = vec![place("a:", 0..1), place("a:inner:", 3..4)];
        let moves = Moves { places, current: Some(current), ..Moves::default() };
        Cache { moves, partitions: vec![Partition::default(); 4], ..Cache::default() }
    }

    #[test]
    fn only_moved_keys_change_partition() {
        let quarter = MOVE_POSITIONS / 4;
        let cache = cache(Move {
            prefix: "a:".into(),
            from: 0..1,
            to: 1..2,
            start: 3 * quarter,
            moved: 2 * quarter,
            slice: Some(quarter..2 * quarter),
            ..Move::default()
        });
        for number in 0..100 {
            let key = format!("a:{number}").into_bytes();
            let expected = [(1, false), (0, true), (0, false), (1, false)];
            let expected = expected[(move_position(cache.hash(&key)) / quarter) as usize];
            assert_eq!((cache.route(&key).partition.0, cache.is_fenced(&key)), expected);

            let nested = format!("a:inner:{number}").into_bytes();
            assert_eq!((cache.route(&nested).partition.0, cache.is_fenced(&nested)), (3, false));
        }
    }

    #[test]
    fn a_move_beyond_the_partitions_is_invalid() {
        let moves = cache(Move { prefix: "a:".into(), from: 0..1, to: 4..5, ..Move::default() }).moves;
        assert!(moves.fits(5));
        assert!(!moves.fits(4));
    }
}
