//! Brings a cache's regions in line with the resources, and chooses their partitions.

use std::collections::BTreeSet;

use larder_placement::{Cache, ClusterMap, Group, PartitionId, Protocol, Region, Spread};

use crate::{CacheSpec, RegionSpec, moves};

/// A region that has a domain and is not co-located lies in one of this many parts of the partitions.
const SPREADS: usize = 16;

/// The regions' settings apply at once. Keys that belong in other partitions stay where they are until they are moved.
pub(crate) fn update(cache: &mut Cache, spec: &CacheSpec, map: &ClusterMap) {
    let wanted = placed(cache, spec);
    if wanted == cache.regions {
        return;
    }
    let holds_nothing = cache.partitions.iter().all(|partition| partition.in_sync.is_empty());
    if holds_nothing && cache.moves.places.is_empty() {
        cache.regions = wanted;
        return;
    }
    let before = cache.regions.clone();
    moves::set_regions(cache, wanted);
    // Older sidecars route by the regions alone.
    if map.protocol < Protocol::V3 && moves::is_needed(cache) {
        cache.regions = before;
    }
}

/// The spec's regions with their partitions. Those that the cache has keep theirs.
pub(crate) fn placed(cache: &Cache, spec: &CacheSpec) -> Vec<Region> {
    let mut taken = BTreeSet::from_iter(cache.regions.iter().flat_map(Region::partitions));
    let with_home = |spec: &RegionSpec| Region {
        home: spec.colocate.then(|| home(cache, &spec.region.prefix, &mut taken)),
        ..spec.region.clone()
    };
    let mut own = Cache { regions: spec.regions.iter().map(with_home).collect(), ..Cache::default() };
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

/// A new region gets a partition that is not `taken`, while there is one.
fn home(cache: &Cache, prefix: &str, taken: &mut BTreeSet<usize>) -> PartitionId {
    if let Some(kept) = cache.regions.iter().find(|region| region.prefix == prefix).and_then(|region| region.home) {
        return kept;
    }
    let count = cache.partitions.len();
    let first = cache.hash(prefix.as_bytes()) as usize % count;
    let free = (0..count).map(|step| (first + step) % count).find(|&number| taken.insert(number));
    PartitionId(free.unwrap_or(first) as u16)
}

/// A new region gets the part of which the `others` take least.
fn spread(cache: &Cache, others: &[Region], prefix: &str) -> Option<Spread> {
    let all = cache.partitions.len();
    let count = all.div_ceil(SPREADS);
    let taken = |first: &usize| {
        let theirs = cache.regions.iter().chain(others).flat_map(Region::partitions);
        theirs.filter(|number| (*first..first + count).contains(number)).count()
    };
    let new = || (0..=all - count).step_by(count).min_by_key(taken);
    let kept = cache.regions.iter().find(|region| region.prefix == prefix).and_then(|region| region.spread);
    kept.or_else(|| Some(Spread { first: new()? as u16, count: count as u16 }))
}
