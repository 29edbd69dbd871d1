//! From a key to its region and partition. Every member must compute the same, in every release.

use std::{ops::Range, time::Duration};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{BuiltIn, Cache, Eviction, PartitionId, Region};

/// A cache's keys fall into groups: 0 for those in no region, and then one for each region.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Group(pub usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub partition: PartitionId,
    /// The hash of the whole key, by which a partition's table finds it.
    pub hash: u64,
}

impl Cache {
    #[inline]
    pub fn hash(&self, key: &[u8]) -> u64 {
        self.hasher()(key)
    }

    #[inline]
    pub fn hasher(&self) -> impl Fn(&[u8]) -> u64 + use<> {
        let seed = self.id.0;
        move |key| xxh3_64_with_seed(key, seed)
    }

    #[inline]
    pub fn route(&self, key: &[u8]) -> Route {
        let hash = self.hash(key);
        Route { partition: self.choose(key, hash, &self.present_partitions(key, hash)), hash }
    }

    /// The key's partition if it were kept to these.
    pub fn partition_among(&self, key: &[u8], among: &Range<usize>) -> PartitionId {
        self.choose(key, self.hash(key), among)
    }

    #[inline]
    fn choose(&self, key: &[u8], hash: u64, among: &Range<usize>) -> PartitionId {
        // The table indexes by the low bits, so the partition comes from the high ones.
        let high = hash_tag(key).map_or(hash, |tag| self.hash(tag)) >> 32;
        PartitionId((among.start as u64 + ((high * among.len() as u64) >> 32)) as u16)
    }

    /// The region with the longest prefix that `key` starts with.
    pub fn region(&self, key: &[u8]) -> Option<&Region> {
        self.lineage(self.group(key)).next()
    }

    #[inline]
    pub fn group(&self, key: &[u8]) -> Group {
        let matching = (1..).zip(&self.regions).filter(|(_, region)| key.starts_with(region.prefix.as_bytes()));
        Group(matching.max_by_key(|(_, region)| region.prefix.len()).map_or(0, |(number, _)| number))
    }

    pub fn groups(&self) -> impl Iterator<Item = Group> + use<> {
        (0..=self.regions.len()).map(Group)
    }

    /// The group's region, then each that it is nested in.
    pub fn lineage(&self, group: Group) -> impl Iterator<Item = &Region> {
        let first = group.0.checked_sub(1).and_then(|index| self.regions.get(index));
        let parent = |region: &&Region| self.regions.iter().find(|other| Some(&other.name) == region.parent.as_ref());
        std::iter::successors(first, parent).take(self.regions.len())
    }

    pub fn is_within(&self, group: Group, region: &str) -> bool {
        self.lineage(group).any(|outer| outer.name == region)
    }

    /// The region of `key`, if that decides its partition.
    pub fn colocated(&self, key: &[u8]) -> Option<&Region> {
        self.region(key).filter(|region| region.home.is_some())
    }

    /// The lifetime of a write that gives none. A built-in database has none, whatever its host's is.
    pub fn default_ttl(&self, key: &[u8]) -> Option<Duration> {
        let ttl = self.lineage(self.group(key)).find_map(|region| region.ttl).or(self.settings.ttl);
        // Beside a table that is only read, what a client writes is no row.
        let ttl = ttl.or(self.settings.row_ttl.filter(|_| self.settings.is_mapped()));
        ttl.filter(|_| BuiltIn::of_key(key).is_none())
    }

    pub fn eviction(&self, group: Group) -> Eviction {
        self.lineage(group).find_map(|region| region.eviction).unwrap_or(self.settings.eviction)
    }

    /// Whether the group's policy is `Volatile`, which takes only items that have a TTL or that the store has.
    pub fn evicts_expiring(&self, group: Group) -> bool {
        let deciding = self.lineage(group).find(|region| region.eviction.is_some());
        deciding.map_or(self.settings.evicts_expiring, |region| region.evicts_expiring)
    }
}

/// As in Redis Cluster: what stands between the first `{` and the next `}`, unless that is nothing.
pub fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    // This search is much faster than the next, and most keys end here.
    key.contains(&b'{').then_some(())?;
    let rest = &key[key.iter().position(|&byte| byte == b'{')? + 1..];
    Some(&rest[..rest.iter().position(|&byte| byte == b'}')?]).filter(|tag| !tag.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Partition;

    fn cache(regions: Vec<Region>) -> Cache {
        Cache { regions, partitions: vec![Partition::default(); 1024], ..Cache::default() }
    }

    #[test]
    fn keys_with_one_hash_tag_share_a_partition() {
        let partition = |key: &str| cache(vec![]).route(key.as_bytes()).partition;
        assert_eq!(partition("{user}:a"), partition("b:{user}"));
        assert_ne!(partition("{}:a"), partition("{}:b"));
    }

    #[test]
    fn the_longest_prefix_decides_and_a_region_inherits_what_it_does_not_set() {
        let (minute, lru) = (Some(Duration::from_secs(60)), Some(Eviction::Lru));
        let cache = cache(vec![
            Region {
                name: "inner".into(),
                prefix: "a:b:".into(),
                parent: Some("outer".into()),
                ttl: minute,
                ..Region::default()
            },
            Region { name: "outer".into(), prefix: "a:".into(), eviction: lru, ..Region::default() },
        ]);
        assert_eq!([cache.default_ttl(b"a:b:1"), cache.default_ttl(b"a:1")], [minute, None]);
        assert_eq!([b"a:b:", b"b:a:"].map(|key| cache.eviction(cache.group(key))), [Eviction::Lru, Eviction::Adaptive]);
        assert!(cache.is_within(cache.group(b"a:b:1"), "outer") && !cache.is_within(cache.group(b"a:1"), "inner"));
    }
}
