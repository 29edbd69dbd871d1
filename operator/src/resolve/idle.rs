//! Settings that are accepted, and do nothing or what few would expect.

use kube::ResourceExt;
use larder_crds::{DEFAULT_COPIES, Mode, NamedCacheSpec, Replication, Strategy, TierMode, TierPolicy, Write};

use super::Resources;

/// A sentence or two for each.
pub fn surprises(spec: &NamedCacheSpec) -> Vec<String> {
    let (placement, mut found) = (&spec.placement, Vec::new());
    let has_several = spec.mode == Mode::Partitioned && spec.copies > 1;
    if has_several && placement.strategy == Strategy::Nearest && placement.min_separation.is_none() {
        found.push(
            "placement.strategy: Nearest puts a partition's copies on one host. Set placement.minSeparation, or the \
             loss of that host loses them all."
                .into(),
        );
    }
    if !placement.weights {
        found.push("placement.weights: false also stops the balancer. Busy partitions stay where they are.".into());
    }
    // The API server fills the default in, so only another number shows that one was given.
    let kept = match spec.mode {
        Mode::Replicated => Some("Every member holds a copy."),
        Mode::Local if spec.copies > 1 => Some("There is one copy, besides what each pod has read."),
        _ => None,
    };
    if let Some(kept) = kept.filter(|_| spec.copies != DEFAULT_COPIES) {
        found.push(format!("copies: {} does nothing with mode: {:?}. {kept}", spec.copies, spec.mode));
    }
    found
}

impl Resources {
    /// A sentence or two for each. `policy` need not be among these resources.
    pub fn idle_settings(&self, policy: &TierPolicy) -> Vec<String> {
        let (spec, mut found) = (&policy.spec, Vec::new());
        let users = Vec::from_iter(self.caches.iter().filter(|cache| cache.spec.tier_policy == policy.metadata.name));
        if spec.mode == TierMode::Hierarchical {
            let lagging = users.iter().find(|cache| cache.spec.replication == Replication::Async);
            found.extend(match spec.writes() {
                None => {
                    Some("mode: Hierarchical does nothing without a store. Items leave a disk in either mode.".into())
                }
                Some(Write::OnOffload) => lagging.map(|cache| {
                    format!(
                        "mode: Hierarchical does nothing for the cache {}. It needs replication: Sync.",
                        cache.name_any()
                    )
                }),
                Some(_) => {
                    Some("mode: Hierarchical does nothing without write: OnOffload. The store keeps every item.".into())
                }
            });
        }
        // A cache may be applied after its policy, so until there is one any region will do.
        let exists = |name: &String| {
            let is_used = |cache: &String| users.is_empty() || users.iter().any(|user| user.name_any() == *cache);
            self.regions.iter().any(|region| region.name_any() == *name && is_used(&region.spec.cache))
        };
        let rules = spec.offload.rules.iter().map(|rule| &rule.region).enumerate().map(|it| ("offload.rules", it));
        let classes = spec.classes.iter().map(|class| &class.region).enumerate().map(|it| ("classes", it));
        for (field, (index, region)) in rules.chain(classes) {
            found.extend(region.as_ref().filter(|name| !exists(name)).map(|name| {
                format!("{field}[{index}] matches nothing. No cache of this policy has a CacheRegion {name:?} yet.")
            }));
        }
        if spec.stores().next().is_none() && spec.warm_up != Default::default() {
            found.push("warmUp does nothing without a store.".into());
        }
        found
    }
}
