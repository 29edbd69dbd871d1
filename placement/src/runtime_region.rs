//! Regions that clients make. The map knows none of them: each is a prefix that is a hash tag, and one item beside its
//! keys, the marker, which says that it exists. Stored keys carry both forms, so those cannot change.

use crate::{Cache, PartitionId};

/// No resource has this name, so no CacheRegion has this prefix.
const MARKER: &[u8] = b"\x01/region\x01";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RuntimeRegion<'a>(&'a str);

impl<'a> RuntimeRegion<'a> {
    pub const FORM: &'static str =
        "a region's name has from 1 to 200 printable ASCII characters, and no brace or space";
    /// Every marker has it, so that an index lists them.
    pub const TAG: &'static str = "larder.dev/region";

    pub fn named(name: &'a [u8]) -> Option<Self> {
        let is_plain = name.iter().all(|byte| byte.is_ascii_graphic() && !b"{}".contains(byte));
        str::from_utf8(name).ok().filter(|_| is_plain && (1..=200).contains(&name.len())).map(Self)
    }

    /// The one that the key is in, if that exists.
    pub fn of_key(key: &'a [u8]) -> Option<Self> {
        let rest = key.strip_prefix(b"{")?;
        let (name, after) = rest.split_at(rest.iter().position(|&byte| byte == b'}')?);
        Self::named(name).filter(|_| after.starts_with(b"}:"))
    }

    pub fn of_marker(key: &'a [u8]) -> Option<Self> {
        Self::of_key(key.strip_prefix(MARKER)?)
    }

    #[inline]
    pub fn is_marker(key: &[u8]) -> bool {
        key.starts_with(MARKER)
    }

    pub fn name(self) -> &'a str {
        self.0
    }

    pub fn prefix(self) -> String {
        format!("{{{}}}:", self.0)
    }

    pub fn marker(self) -> Vec<u8> {
        [MARKER, self.prefix().as_bytes()].concat()
    }

    pub fn partition(self, cache: &Cache) -> PartitionId {
        cache.route(&self.marker()).partition
    }

    /// Whether some of its keys may start with `other`.
    pub fn overlaps(self, other: &str) -> bool {
        let prefix = self.prefix();
        other.starts_with(&prefix) || prefix.starts_with(other)
    }

    /// The CacheRegion that has its name, or has taken its keys to another partition than the marker's. One whose keys
    /// are yet to finish a move is given by its prefix.
    pub fn rival(self, cache: &Cache) -> Option<&str> {
        if let Some(namesake) = cache.regions.iter().find(|region| region.name == self.0) {
            return Some(&namesake.name);
        }
        if cache.moves.places.is_empty() {
            return self.claimant(cache);
        }
        let places = cache.moves.places.iter().map(|place| (&place.prefix, &place.partitions));
        let begun = cache.moves.current.iter().filter(|current| current.moved > 0 || current.slice.is_some());
        let mut all = places.chain(begun.map(|current| (&current.prefix, &current.to)));
        let found = all.find(|(prefix, partitions)| partitions.len() < cache.partitions.len() && self.overlaps(prefix));
        found.map(|(prefix, _)| prefix.as_str())
    }

    /// The CacheRegion that has its keys, or is waiting to take them.
    pub fn claimant(self, cache: &Cache) -> Option<&str> {
        let found = cache.regions.iter().find(|region| region.is_placed() && self.overlaps(&region.prefix));
        found.map(|region| region.name.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Partition;

    #[test]
    fn its_keys_lie_with_its_marker_whatever_they_hold() {
        let cache = Cache { partitions: vec![Partition::default(); 1024], ..Cache::default() };
        let region = RuntimeRegion::named(b"tenant:7").unwrap();
        assert_eq!(region.marker(), b"\x01/region\x01{tenant:7}:");
        assert_eq!(RuntimeRegion::of_marker(&region.marker()), Some(region));
        for key in ["{tenant:7}:", "{tenant:7}:cart", "{tenant:7}:{other}"].map(str::as_bytes) {
            assert_eq!(RuntimeRegion::of_key(key), Some(region));
            assert_eq!(cache.route(key).partition, region.partition(&cache));
        }
        assert_eq!(["{a}b", "x{a}:", "{}:", "{a b}:"].map(|key| RuntimeRegion::of_key(key.as_bytes())), [None; 4]);
    }
}
