//! One cache's regions, and how they nest.

use std::sync::Arc;

use kube::ResourceExt;
use larder_coordinator::RegionSpec;
use larder_crds::{CacheRegion, Quantity};
use larder_placement::Region;

use super::{Resolved, eviction, problem, span};

/// Every key is compared with every prefix.
const MAX_REGIONS: usize = 256;

/// `resources` has the oldest first.
pub(super) fn resolve(resources: &[&Arc<CacheRegion>], out: &mut Resolved) -> Vec<RegionSpec> {
    let (mut regions, mut parents) = (Vec::<RegionSpec>::new(), Vec::new());
    let mut complain =
        |name: &str, reason, message| _ = out.region_problems.insert(name.into(), problem(reason, message));
    for resource in resources {
        let (name, spec) = (resource.name_any(), &resource.spec);
        // Stored keys carry this, so its form cannot change.
        let prefix = spec.key_prefix.clone().unwrap_or_else(|| format!("\u{1}{name}\u{1}"));
        if let Some(other) = regions.iter().find(|other| other.region.prefix == prefix) {
            complain(
                &name,
                "PrefixTaken",
                format!("The CacheRegion {} already has this keyPrefix.", other.region.name),
            );
            continue;
        }
        if regions.len() == MAX_REGIONS {
            complain(&name, "TooManyRegions", format!("Its cache already has {MAX_REGIONS} regions."));
            continue;
        }
        if let Some(level) = spec.domain.keys().find(|level| out.inputs.topology.level(level).is_none()) {
            complain(
                &name,
                "UnknownLevel",
                format!("The domain names the level {level:?}, which the cluster's topology does not have."),
            );
        }
        let region = Region {
            name,
            prefix,
            ttl: span(spec.ttl.as_ref()),
            eviction: spec.eviction.map(eviction),
            evicts_expiring: spec.eviction == Some(larder_crds::Eviction::Volatile),
            max_memory: spec.max_memory.as_ref().and_then(Quantity::parse),
            domain: spec.domain.clone().into_iter().collect(),
            ..Region::default()
        };
        regions.push(RegionSpec { region, colocate: spec.colocate });
        parents.push(spec.parent.as_deref());
    }
    for (index, named) in parents.into_iter().enumerate() {
        let (child, all) = (&regions[index].region, || regions.iter().map(|spec| &spec.region));
        let find = |name: &str| all().find(|region| region.name == name);
        let enclosing = all().filter(|outer| outer.prefix != child.prefix && child.prefix.starts_with(&outer.prefix));
        let parent = named.map_or_else(|| enclosing.max_by_key(|outer| outer.prefix.len()), find);
        let mut above = std::iter::successors(parent, |region| find(region.parent.as_ref()?));
        if let (Some(name), None) = (named, parent) {
            complain(&child.name, "ParentMissing", format!("Its cache has no CacheRegion called {name}."));
        } else if above.any(|outer| outer.name == child.name) {
            complain(&child.name, "ParentLoop", "It would be nested in itself.".into());
        } else {
            regions[index].region.parent = parent.map(|parent| parent.name.clone());
        }
    }
    regions
}
