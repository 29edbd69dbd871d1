//! From Kubernetes pods to the coordinator's.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

use k8s_openapi::{
    api::core::v1::{Container, Pod},
    jiff::Timestamp,
};
use kube::ResourceExt;
use larder_crds::{Quantity, ROLE_ANNOTATION};
use larder_placement::Role;

use super::inject::CONTAINER;
use crate::resolve::Resolved;

/// A pod that has not joined by this age is stuck, and no handover waits for it.
const YOUNG: Duration = Duration::from_secs(60);

pub fn sidecar(pod: &Pod) -> Option<&Container> {
    pod.spec.as_ref()?.init_containers.as_ref()?.iter().find(|container| container.name == CONTAINER)
}

pub fn grace(pod: &Pod) -> Duration {
    let seconds = pod
        .metadata
        .deletion_grace_period_seconds
        .or(pod.spec.as_ref().and_then(|spec| spec.termination_grace_period_seconds));
    Duration::from_secs(seconds.unwrap_or(30).max(0) as u64)
}

/// The workload that a pod belongs to, and which revision of it. A ReplicaSet is named for both.
fn revision(pod: &Pod) -> Option<(String, &str)> {
    let labels = pod.labels();
    let hash = labels.get("pod-template-hash").or(labels.get("controller-revision-hash"))?;
    let owner = pod.owner_references().iter().find(|owner| owner.controller == Some(true))?;
    Some((format!("{}/{}", owner.kind, owner.name.strip_suffix(hash.as_str()).unwrap_or(&owner.name)), hash))
}

/// `node_labels` gives the labels of a node that is known.
pub fn convert(
    pods: &[Arc<Pod>],
    resolved: &Resolved,
    node_labels: impl Fn(&str) -> Option<BTreeMap<String, String>>,
    now: Timestamp,
) -> BTreeMap<String, larder_coordinator::Pod> {
    let created = |pod: &Pod| pod.creation_timestamp().map_or(now, |time| time.0);
    // The revision that a workload is making pods of is the one that it made a pod of last.
    let mut latest: HashMap<String, HashMap<&str, Timestamp>> = HashMap::new();
    for (pod, (workload, hash)) in pods.iter().filter_map(|pod| Some((pod, revision(pod)?))) {
        let made = latest.entry(workload).or_default().entry(hash).or_insert(created(pod));
        *made = created(pod).max(*made);
    }
    let convert = |pod: &Arc<Pod>| {
        let phase = pod.status.as_ref().and_then(|status| status.phase.as_deref());
        let sidecar = sidecar(pod).filter(|_| !matches!(phase, Some("Succeeded" | "Failed")))?;
        let node = pod.spec.as_ref().and_then(|spec| spec.node_name.as_deref()).unwrap_or_default();
        let mut out = resolved.pod(&pod.name_any(), node, node_labels(node).as_ref());
        let limit = sidecar.resources.as_ref().and_then(|resources| resources.limits.as_ref()?.get("memory"));
        out.memory = limit.and_then(|limit| Quantity(limit.0.clone()).parse()).unwrap_or(out.memory);
        if pod.annotations().get(ROLE_ANNOTATION).is_some_and(|role| role == "client") {
            out.role = Role::Client;
        }
        out.leaving = pod.metadata.deletion_timestamp.as_ref().map(|_| grace(pod));
        out.outgoing = revision(pod)
            .is_some_and(|(workload, hash)| latest[&workload].values().any(|&made| made > latest[&workload][hash]));
        out.young = now.duration_since(created(pod)).unsigned_abs() < YOUNG;
        Some((pod.uid()?, out))
    };
    pods.iter().filter_map(convert).collect()
}
