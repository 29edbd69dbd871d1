//! What validation cannot see: resources that are each valid, but do not follow from what the members hold. That is
//! known only from the map, as when a TierPolicy is deleted and made again with another table.

use std::collections::BTreeMap;

use larder_coordinator::{CacheSpec, Inputs};
use larder_crds::may_replace_tiers;
use larder_placement::{Cache, ClusterMap, Protocol, StoreWrites};
use larder_proto::control::Store;

use super::{Problem, Resolved, problem};

/// What the resources ask for and is not done, with the reasons.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Holdups {
    /// By the cache's name.
    pub caches: BTreeMap<String, Problem>,
    pub topology: Option<Problem>,
}

impl Resolved {
    /// Takes back whatever would lose data or safety, if applied to `map`.
    pub fn continue_from(&mut self, map: &ClusterMap) -> Holdups {
        let mut holdups = Holdups { topology: keep_topology(&mut self.inputs, map), ..Holdups::default() };
        for mut spec in std::mem::take(&mut self.inputs.caches) {
            let store = self.stores.iter_mut().find(|store| store.cache == spec.id.0);
            match map.caches.iter().find(|cache| cache.name == spec.name) {
                Some(old) if old.id != spec.id && (old.settings.store.is_some() || !old.hosted.all.is_empty()) => {
                    holdups.caches.insert(spec.name.clone(), await_predecessor(&spec, store, old));
                    self.stores.retain(|store| store.cache != spec.id.0);
                    continue;
                }
                Some(old) if old.id == spec.id && must_await_store(&spec, store.as_deref(), old, map) => {
                    if map.protocol < Protocol::V3 {
                        let message = "The store is added once no sidecar of 0.1.0 is left. Finish the rollout.";
                        holdups.caches.insert(spec.name.clone(), problem("SidecarTooOld", message.into()));
                    }
                    spec.settings = old.settings.clone();
                    self.stores.retain(|store| store.cache != spec.id.0);
                }
                Some(old) if old.id == spec.id => {
                    if let Some(refusal) = keep_tiers(&mut spec, store, old) {
                        holdups.caches.insert(spec.name.clone(), refusal);
                    }
                }
                _ => {}
            }
            self.inputs.caches.push(spec);
        }
        self.err_on_the_safe_side();
        holdups
    }
}

/// A cache that is serving without a store goes on so until its first store can be used. Its status says what is missing.
fn must_await_store(spec: &CacheSpec, store: Option<&Store>, old: &Cache, map: &ClusterMap) -> bool {
    let is_first = old.settings.store.is_none() && spec.settings.store.is_some();
    is_first && (map.protocol < Protocol::V3 || store.is_none_or(|store| !store.unusable.is_empty()))
}

/// A store keeps items under the cache's name, so the last changes of a deleted cache could overwrite those of a new
/// one. Meanwhile the new one lends its store to the old, whose own Secret may be wrong or gone.
fn await_predecessor(spec: &CacheSpec, store: Option<&mut Store>, old: &Cache) -> Problem {
    if let Some(store) = store.filter(|_| may_replace_tiers(&old.settings.tiers, &spec.settings.tiers)) {
        store.cache = old.id.0;
    }
    problem("AwaitingDeletion", "Waiting for the deleted cache of this name to hand over its data.".into())
}

/// A cache whose policy is missing, or names other tiers than those which hold its items, keeps the tiers that it has.
/// Returns the reason in the second case.
fn keep_tiers(spec: &mut CacheSpec, store: Option<&mut Store>, old: &Cache) -> Option<Problem> {
    let (new, old) = (&mut spec.settings, &old.settings);
    if old.tiers.is_empty() || may_replace_tiers(&old.tiers, &new.tiers) {
        return None;
    }
    let refusal = (!new.tiers.is_empty()).then(|| {
        let message = format!(
            "The TierPolicy has been replaced by one with other tiers. The cache's items are in: {}. Apply a policy \
             with those tiers again, or delete the NamedCache too.",
            old.tiers.join("; ")
        );
        problem("TierPolicyChanged", message)
    });
    if let (Some(store), Some(refusal)) = (store, &refusal) {
        let name = spec.name.clone();
        *store = Store { cache: spec.id.0, name, unusable: refusal.message.clone(), ..Store::default() };
    }
    // Members that join now cannot reach the store, so changes are refused. A disk needs nothing from the policy.
    new.store = old.store.map(|_| StoreWrites::Unknown);
    new.hierarchical = false;
    new.external = old.external;
    new.tiers.clone_from(&old.tiers);
    new.columns.clone_from(&old.columns);
    new.classes.clone_from(&old.classes);
    new.offload.clone_from(&old.offload);
    refusal
}

/// A level that has been given a label which no node has would put all members in one unit, and so let copies come
/// together. The map's topology stays in force until the label is mended or some node has it.
fn keep_topology(inputs: &mut Inputs, map: &ClusterMap) -> Option<Problem> {
    let pods = || inputs.pods.values().filter_map(|pod| pod.labels.as_deref());
    let has_level = |labels: &[Option<String>], level: usize| labels.get(level).is_some_and(Option::is_some);
    pods().next()?;
    let (_, lost) = inputs.topology.0.iter().enumerate().find(|&(index, level)| {
        let Some(old) = map.topology.level(&level.name) else { return false };
        map.topology.0[old].node_label != level.node_label
            && map.members.iter().any(|member| has_level(&member.position.labels, old))
            && !pods().any(|labels| has_level(labels, index))
    })?;
    let message = format!(
        "The new topology is not applied. No member's node has the label {} of the level {}.",
        lost.node_label, lost.name
    );

    for pod in inputs.pods.values_mut() {
        let Some(labels) = &mut pod.labels else { continue };
        let neighbour = map.members.iter().find(|member| member.node == pod.node);
        let mut kept = Vec::new();
        for (index, level) in map.topology.0.iter().enumerate() {
            let value = match inputs.topology.0.iter().position(|new| new.node_label == level.node_label) {
                Some(same) => labels.get(same),
                None => neighbour.and_then(|member| member.position.labels.get(index)),
            };
            kept.push(value.cloned().flatten());
        }
        *labels = kept;
    }
    inputs.topology = map.topology.clone();
    Some(problem("LabelMissing", message))
}
