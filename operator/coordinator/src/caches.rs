//! Brings the map's caches and regions in line with the resources.

use std::collections::BTreeSet;

use larder_placement::{Cache, ClusterMap, Partition, PartitionId, Region};

use crate::{CacheSpec, Inputs, sessions::Sessions};

pub(crate) fn update(map: &mut ClusterMap, inputs: &Inputs, sessions: &Sessions) {
    let mut before = std::mem::take(&mut map.caches);
    for spec in &inputs.caches {
        let Some(mut cache) = before.extract_if(.., |cache| cache.id == spec.id).next() else {
            map.caches.push(new(spec));
            continue;
        };
        let was = (cache.settings.clone(), cache.regions.clone(), cache.fenced.clone());
        cache.settings = spec.settings.clone();
        update_regions(&mut cache, spec, sessions);
        // Equal epochs then prove that two members route keys alike and replicate alike.
        if (&cache.settings, &cache.regions, &cache.fenced) != (&was.0, &was.1, &was.2) {
            cache.partitions.iter_mut().for_each(|partition| partition.epoch = map.epoch);
        }
        map.caches.push(cache);
    }
    map.caches.sort_by(|a, b| a.name.cmp(&b.name));
}

pub(crate) fn new(spec: &CacheSpec) -> Cache {
    let mut cache = Cache {
        id: spec.id,
        name: spec.name.clone(),
        settings: spec.settings.clone(),
        partitions: vec![Partition::default(); spec.partitions],
        ..Cache::default()
    };
    cache.regions = regions(&cache, spec);
    cache
}

/// A co-located region that comes or goes changes where its keys live. Its prefix is fenced first, and the change
/// is made only when no primary has such a key left, so neither a stale value nor a dirty one stays behind.
fn update_regions(cache: &mut Cache, spec: &CacheSpec, sessions: &Sessions) {
    let wanted = regions(cache, spec);
    let homed = |regions: &[Region]| -> BTreeSet<String> {
        regions.iter().filter(|region| region.home.is_some()).map(|region| region.prefix.clone()).collect()
    };
    let (present, next) = (homed(&cache.regions), homed(&wanted));
    let unfenced: Vec<_> =
        present.symmetric_difference(&next).filter(|prefix| !cache.fenced.contains(prefix)).collect();
    let is_purged = |partition: &Partition| {
        partition.in_sync.is_empty()
            || sessions.of_primary(partition).is_some_and(|s| s.report.purged.contains(&cache.id))
    };
    if !unfenced.is_empty() {
        cache.fenced.extend(unfenced.into_iter().cloned());
    } else if present == next || cache.partitions.iter().all(is_purged) {
        (cache.regions, cache.fenced) = (wanted, Vec::new());
    }
}

/// A region keeps its home. A new one gets a partition that is no other region's home, while there is one.
fn regions(cache: &Cache, spec: &CacheSpec) -> Vec<Region> {
    let mut taken: BTreeSet<PartitionId> = cache.regions.iter().filter_map(|region| region.home).collect();
    let count = cache.partitions.len();
    let mut home = |prefix: &str| {
        cache.regions.iter().find(|region| region.prefix == prefix).and_then(|region| region.home).unwrap_or_else(
            || {
                let first = cache.hash(prefix.as_bytes()) as usize % count;
                let mut candidates = (0..count).map(|step| PartitionId(((first + step) % count) as u16));
                candidates.find(|&partition| taken.insert(partition)).unwrap_or(PartitionId(first as u16))
            },
        )
    };
    let region = |region: &crate::RegionSpec| Region {
        name: region.name.clone(),
        prefix: region.prefix.clone(),
        ttl: region.ttl,
        home: region.colocate.then(|| home(&region.prefix)),
        domain: region.domain.clone(),
    };
    spec.regions.iter().map(region).collect()
}
