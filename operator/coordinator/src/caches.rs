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
    let next = Cache { regions: wanted, ..Cache::default() };
    let home = |cache: &Cache, prefix: &str| cache.region(prefix.as_bytes()).and_then(|region| region.home);
    let prefixes = cache.regions.iter().chain(&next.regions).map(|region| &region.prefix);
    let moving: BTreeSet<&String> = prefixes.filter(|prefix| home(cache, prefix) != home(&next, prefix)).collect();
    let unfenced: Vec<String> =
        moving.iter().copied().filter(|prefix| !cache.fenced.contains(prefix)).cloned().collect();
    let is_purged = |partition: &Partition| {
        partition.in_sync.is_empty()
            || sessions.of_primary(partition).is_some_and(|s| s.report.purged.contains(&cache.id))
    };
    if !unfenced.is_empty() {
        cache.fenced.extend(unfenced);
    } else if moving.is_empty() || cache.partitions.iter().all(is_purged) {
        (cache.regions, cache.fenced) = (next.regions, Vec::new());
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
    let own = |spec: &crate::RegionSpec| Region {
        home: spec.colocate.then(|| home(&spec.region.prefix)),
        ..spec.region.clone()
    };
    let own = Cache { regions: spec.regions.iter().map(own).collect(), ..Cache::default() };
    // One partition holds the whole of a co-located region, so the outermost decides.
    let inherited = |(group, region): (_, &Region)| Region {
        home: own.lineage(group).filter_map(|outer| outer.home).last(),
        ..region.clone()
    };
    own.groups().skip(1).zip(&own.regions).map(inherited).collect()
}
