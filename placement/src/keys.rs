//! From a key to its region and partition. Every member must compute the same, in every release.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{Cache, PartitionId};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Region {
    pub name: String,
    pub prefix: String,
    pub ttl: Option<Duration>,
    /// The one partition that holds a co-located region.
    pub home: Option<PartitionId>,
    /// Level names and label values that the primary of `home` must match.
    pub domain: Vec<(String, String)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub partition: PartitionId,
    /// The hash of the whole key, by which a partition's table finds it.
    pub hash: u64,
}

impl Cache {
    pub fn hash(&self, key: &[u8]) -> u64 {
        xxh3_64_with_seed(key, self.id.0)
    }

    pub fn route(&self, key: &[u8]) -> Route {
        let hash = self.hash(key);
        let partition = self.colocated(key).and_then(|region| region.home).unwrap_or_else(|| {
            // The table indexes by the low bits, so the partition comes from the high ones.
            let high = hash_tag(key).map_or(hash, |tag| self.hash(tag)) >> 32;
            PartitionId(((high * self.partitions.len() as u64) >> 32) as u16)
        });
        Route { partition, hash }
    }

    /// The region with the longest prefix that `key` starts with.
    pub fn region(&self, key: &[u8]) -> Option<&Region> {
        self.innermost(key, Some)
    }

    /// The co-located region that decides the partition of `key`, if one does.
    pub fn colocated(&self, key: &[u8]) -> Option<&Region> {
        self.innermost(key, |region| region.home.map(|_| region))
    }

    /// The lifetime of a write that gives none.
    pub fn default_ttl(&self, key: &[u8]) -> Option<Duration> {
        self.innermost(key, |region| region.ttl).or(self.settings.ttl)
    }

    pub fn is_fenced(&self, key: &[u8]) -> bool {
        self.fenced.iter().any(|prefix| key.starts_with(prefix.as_bytes()))
    }

    fn innermost<'a, T>(&'a self, key: &[u8], setting: impl Fn(&'a Region) -> Option<T>) -> Option<T> {
        let matching = self.regions.iter().filter(|region| key.starts_with(region.prefix.as_bytes()));
        let set = matching.filter_map(|region| Some((region.prefix.len(), setting(region)?)));
        set.max_by_key(|(length, _)| *length).map(|(_, value)| value)
    }
}

/// As in Redis Cluster: what stands between the first `{` and the next `}`, unless that is nothing.
pub fn hash_tag(key: &[u8]) -> Option<&[u8]> {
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
    fn a_longer_prefix_inherits_what_it_does_not_set() {
        let minute = Some(Duration::from_secs(60));
        let cache = cache(vec![
            Region { prefix: "a:".into(), home: Some(PartitionId(9)), ..Region::default() },
            Region { prefix: "a:b:".into(), ttl: minute, ..Region::default() },
        ]);
        assert_eq!(cache.route(b"a:b:1").partition, PartitionId(9));
        assert_eq!(cache.default_ttl(b"a:b:1"), minute);
        assert_eq!(cache.default_ttl(b"a:1"), None);
    }
}
