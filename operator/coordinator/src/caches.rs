//! Brings the map's caches and regions in line with the resources.

use std::collections::BTreeSet;

use larder_placement::{Cache, ClusterMap, Group, Partition, PartitionId, Region, Spread};

use crate::{CacheSpec, Inputs, sessions::Sessions};

/// A region that has a domain and is not co-located lies in one of this many parts of the partitions.
const SPREADS: usize = 16;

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

/// A region with partitions of its own that comes or goes changes where its keys live. Its prefix is fenced first, and the change
/// is made only when no primary has such a key left, so neither a stale value nor a dirty one stays behind.
fn update_regions(cache: &mut Cache, spec: &CacheSpec, sessions: &Sessions) {
    let wanted = regions(cache, spec);
    let next = Cache { regions: wanted, ..Cache::default() };
    let home = |cache: &Cache, prefix: &str| cache.region(prefix.as_bytes()).map_or(0..0, Region::partitions);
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

/// A region keeps its home. A new one gets a partition that is no other region's, while there is one.
fn regions(cache: &Cache, spec: &CacheSpec) -> Vec<Region> {
    let mut taken: BTreeSet<PartitionId> =
        cache.regions.iter().flat_map(Region::partitions).map(|number| PartitionId(number as u16)).collect();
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
    let mut own = Cache { regions: spec.regions.iter().map(own).collect(), ..Cache::default() };
    for index in 0..own.regions.len() {
        let has_home = own.lineage(Group(index + 1)).any(|outer| outer.home.is_some());
        if !has_home && !own.regions[index].domain.is_empty() {
            own.regions[index].spread = spread(cache, &own.regions, &own.regions[index].prefix);
        }
    }
    // One partition holds the whole of a co-located region, so the outermost decides.
    let inherited = |(group, region): (_, &Region)| Region {
        home: own.lineage(group).filter_map(|outer| outer.home).last(),
        spread: own.lineage(group).find_map(|outer| outer.spread),
        ..region.clone()
    };
    own.groups().skip(1).zip(&own.regions).map(inherited).collect()
}

/// A region keeps its partitions. A new one gets the part of which the `others` take least.
fn spread(cache: &Cache, others: &[Region], prefix: &str) -> Option<Spread> {
    let (all, count) = (cache.partitions.len(), cache.partitions.len().div_ceil(SPREADS));
    let taken = |first: &usize| {
        let theirs = cache.regions.iter().chain(others).flat_map(Region::partitions);
        theirs.filter(|number| (*first..first + count).contains(number)).count()
    };
    let new = || (0..=all - count).step_by(count).min_by_key(taken);
    let kept = cache.regions.iter().find(|region| region.prefix == prefix).and_then(|region| region.spread);
    kept.or_else(|| Some(Spread { first: new()? as u16, count: count as u16 }))
}
