//! The status of a region, and of the keys that change partition for one.

use larder_coordinator::RegionSpec;
use larder_crds::CacheRegionStatus;
use larder_placement::{Cache, ClusterMap, Place, Protocol, Region};

use super::{KEYS_MOVING, Verdict, common, unless};
use crate::{
    cluster::Summary,
    resolve::{Resolved, problem},
};

/// `cache` is `None` when the region's NamedCache does not exist.
pub fn of_region(name: &str, cache: Option<(&Cache, &Resolved, &Summary)>) -> CacheRegionStatus {
    let region = cache.and_then(|(cache, ..)| cache.regions.iter().find(|region| region.name == name));
    let ready = match cache {
        Some((cache, resolved, summary)) => is_applied(name, region, cache, resolved, summary),
        None => Err(problem("CacheMissing", "Its NamedCache does not exist.".into())),
    };
    let partition = region.and_then(|region| region.home).map(|home| home.0.into());
    CacheRegionStatus { common: common([("Ready", "Applied", ready)]), partition }
}

fn is_applied(name: &str, region: Option<&Region>, cache: &Cache, resolved: &Resolved, summary: &Summary) -> Verdict {
    if let Some(problem) = resolved.region_problems.get(name) {
        return Err(problem.clone());
    }
    let spec = specs(cache, resolved).iter().find(|spec| spec.region.name == name);
    let Some(region) = region.filter(|region| spec.is_some_and(|spec| is_as_specified(region, spec))) else {
        all_upgraded(&summary.map)?;
        return Err(problem(KEYS_MOVING, "It is being applied.".into()));
    };
    if !cache.moves.places.is_empty() {
        // A new region gets no place of its own until the move under way has ended.
        let around = cache.moves.place(region.prefix.as_bytes());
        let partitions = around.map_or(0..cache.partitions.len(), |place| place.partitions.clone());
        let inherited = Place { prefix: region.prefix.clone(), partitions, hold: None };
        is_in_place(cache, around.filter(|place| place.prefix == region.prefix).unwrap_or(&inherited), "Its keys")?;
    }
    let health = summary.health.get(&cache.id);
    unless(health.is_some_and(|health| health.unpinned.iter().any(|other| other == name)), "OutsideDomain", || {
        "A primary is outside its domain. No member there can take it yet, or another region pins it.".into()
    })
}

/// Whether all keys are where the resources ask. This also speaks for regions that have been deleted.
pub(super) fn keys_are_placed(map: &ClusterMap, cache: &Cache, resolved: &Resolved) -> Verdict {
    let specs = specs(cache, resolved);
    let is_specified = |region: &Region| specs.iter().any(|spec| is_as_specified(region, spec));
    if cache.regions.len() != specs.len() || !cache.regions.iter().all(is_specified) {
        all_upgraded(map)?;
    }
    keys_are_at_rest(cache)
}

/// As much of that as the map alone can tell.
pub fn keys_are_at_rest(cache: &Cache) -> Verdict {
    for place in &cache.moves.places {
        is_in_place(cache, place, &format!("The keys that start with {:?}", place.prefix))?;
    }
    Ok(())
}

fn specs<'a>(cache: &Cache, resolved: &'a Resolved) -> &'a [RegionSpec] {
    resolved.inputs.caches.iter().find(|spec| spec.id == cache.id).map_or(&[], |spec| &spec.regions)
}

fn is_as_specified(region: &Region, spec: &RegionSpec) -> bool {
    let has_home_as_asked = region.home.is_some() == spec.colocate || (!spec.colocate && region.parent.is_some());
    has_home_as_asked && Region { home: None, spread: None, ..region.clone() } == spec.region
}

fn all_upgraded(map: &ClusterMap) -> Verdict {
    unless(map.protocol < Protocol::V3, "SidecarTooOld", || {
        "A change of regions waits for the rollout. Sidecars of 0.1.0 cannot move keys to other partitions.".into()
    })
}

/// `keys` names the place's keys at the start of a sentence.
fn is_in_place(cache: &Cache, place: &Place, keys: &str) -> Verdict {
    if let Some(hold) = &place.hold {
        let message = format!("{keys} cannot move yet. {} They stay usable where they are.", hold.message);
        return Err(problem(hold.reason.name(), message));
    }
    if let Some(current) = cache.moves.current.as_ref().filter(|current| current.prefix == place.prefix) {
        // In tenths, so that status is written seldom.
        return Err(problem(KEYS_MOVING, format!("{keys} are moving, {}% done.", current.percent() / 10 * 10)));
    }
    unless(cache.is_misplaced(place), KEYS_MOVING, || format!("{keys} wait for another move to end."))
}
