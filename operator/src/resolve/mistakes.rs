//! A reference that leads nowhere gets the safest meaning that it could have had, until it is mended. Status names it.

use larder_placement::{Eviction, Strategy};

use super::Resolved;

impl Resolved {
    pub(super) fn err_on_the_safe_side(&mut self) {
        for cache in &mut self.inputs.caches {
            let placement = &mut cache.settings.placement;
            if placement.min_separation.as_ref().is_some_and(|level| self.inputs.topology.level(level).is_none()) {
                placement.strategy = Strategy::Farthest;
            }
            for spec in &mut cache.regions {
                let problem = self.region_problems.get(&spec.region.name);
                let is_orphan = problem.is_some_and(|it| ["ParentMissing", "ParentLoop"].contains(&it.reason));
                // The parent that was meant may protect its items.
                if is_orphan && spec.region.eviction.is_none() {
                    spec.region.eviction = Some(Eviction::None);
                }
            }
        }
    }
}
