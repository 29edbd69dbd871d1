//! From Kubernetes pods to the coordinator's.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use k8s_openapi::{
    api::core::v1::{Container, ContainerStatus, Node, Pod},
    apimachinery::pkg::api::resource,
    jiff::Timestamp,
};
use kube::ResourceExt;
use larder_crds::{CPU_ANNOTATION, MEMORY_ANNOTATION, Quantity, ROLE_ANNOTATION};
use larder_placement::Role;

use super::{
    dedicated::DEDICATED_LABEL,
    inject::{CONTAINER, PROGRAM, Size, millis},
    workloads::{Revision, revision},
};
use crate::resolve::Resolved;

/// A pod that has not joined by this age is stuck, and no handover waits for it.
const YOUNG: Duration = Duration::from_secs(60);
/// The condition of a pod that is about to be evicted or preempted.
pub const DISRUPTION: &str = "DisruptionTarget";
/// The condition that is false while no node will take a pod.
pub const SCHEDULED: &str = "PodScheduled";

pub fn sidecar(pod: &Pod) -> Option<&Container> {
    let spec = pod.spec.as_ref()?;
    let is_ours = |container: &&Container| {
        container.name == CONTAINER && container.command.iter().flatten().any(|it| it == PROGRAM)
    };
    spec.init_containers.iter().flatten().chain(&spec.containers).find(is_ours)
}

pub fn admin_port(pod: &Pod) -> Option<i32> {
    sidecar(pod)?
        .ports
        .iter()
        .flatten()
        .find(|port| port.name.as_deref() == Some("larder-admin"))
        .map(|port| port.container_port)
}

fn quantity(of: &Option<BTreeMap<String, resource::Quantity>>, name: &str) -> Option<u64> {
    Quantity(of.as_ref()?.get(name)?.0.clone()).parse()
}

/// What a new pod's sidecar would have that this one's has not.
pub fn outdated(pod: &Pod, image: &str, size: &Size) -> Option<&'static str> {
    let sidecar = sidecar(pod).filter(|_| pod.metadata.deletion_timestamp.is_none() && !has_finished(pod))?;
    let (resources, memory) =
        (sidecar.resources.as_ref()?, pod.annotations().get(MEMORY_ANNOTATION).unwrap_or(&size.memory));
    let cores = resources.limits.as_ref().and_then(|limits| millis(&limits.get("cpu")?.0)).map(|it| it.div_ceil(1000));
    let differences = [
        // Another webhook may have pointed the image at a mirror.
        ("image", sidecar.image.as_ref().and_then(|it| it.rsplit('/').next()) != image.rsplit('/').next()),
        ("memory", quantity(&resources.limits, "memory") != Quantity(memory.clone()).parse()),
        ("cpu", !pod.annotations().contains_key(CPU_ANNOTATION) && cores.is_some_and(|it| it != u64::from(size.cpu))),
        ("disk", quantity(&resources.requests, "ephemeral-storage").unwrap_or(0) < size.disk),
    ];
    differences.into_iter().find(|it| it.1).map(|it| it.0)
}

/// Whether the pod is about to be stopped, though it may have no deletion mark.
fn is_disrupted(pod: &Pod, node: Option<&Node>) -> bool {
    let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
    // A kubelet that shuts down tells of a pod's disruption only when the pod has ended, but of its node's at once.
    let mut troubles = node.and_then(|node| node.status.as_ref()?.conditions.as_ref()).into_iter().flatten();
    conditions.any(|condition| condition.type_ == DISRUPTION && condition.status == "True")
        || troubles.any(|trouble| trouble.message.as_ref().is_some_and(|text| text.contains("node is shutting down")))
}

pub fn has_finished(pod: &Pod) -> bool {
    matches!(pod.status.as_ref().and_then(|status| status.phase.as_deref()), Some("Succeeded" | "Failed"))
}

pub fn grace(pod: &Pod) -> Duration {
    let seconds = pod
        .metadata
        .deletion_grace_period_seconds
        .or(pod.spec.as_ref().and_then(|spec| spec.termination_grace_period_seconds));
    Duration::from_secs(seconds.unwrap_or(30).max(0) as u64)
}

fn sidecar_status(pod: &Pod) -> Option<&ContainerStatus> {
    let status = pod.status.as_ref()?;
    let mut all = status.init_container_statuses.iter().chain(&status.container_statuses).flatten();
    all.find(|container| container.name == CONTAINER)
}

/// The UIDs of the pods whose sidecar is not running.
pub fn stopped(pods: &[Arc<Pod>]) -> BTreeSet<String> {
    let is_running = |pod: &Pod| sidecar_status(pod).and_then(|it| it.state.as_ref()?.running.as_ref()).is_some();
    pods.iter().filter(|pod| !is_running(pod)).filter_map(|pod| pod.uid()).collect()
}

/// The limit that the member keeps to. During a resize in place, that is the lower of the old and the new one: the
/// node may have no room for a higher limit, and applies a lower one only after the member has shrunk.
fn memory_limit(pod: &Pod) -> Option<u64> {
    let asked = sidecar(pod)?.resources.as_ref();
    let applied = sidecar_status(pod).and_then(|status| status.resources.as_ref());
    asked.into_iter().chain(applied).filter_map(|resources| quantity(&resources.limits, "memory")).min()
}

/// `find_node` gives a node that is known.
pub fn convert(
    pods: &[Arc<Pod>],
    resolved: &Resolved,
    find_node: impl Fn(&str) -> Option<Arc<Node>>,
    now: Timestamp,
) -> BTreeMap<String, larder_coordinator::Pod> {
    let created = |pod: &Pod| pod.creation_timestamp().map_or(now, |time| time.0);
    // The revision that a workload is making pods of is the one that it made a pod of last.
    let mut latest: HashMap<String, HashMap<&str, Timestamp>> = HashMap::new();
    for (pod, Revision { workload, name }) in pods.iter().filter_map(|pod| Some((pod, revision(pod)?))) {
        let made = latest.entry(workload).or_default().entry(name).or_insert(created(pod));
        *made = created(pod).max(*made);
    }
    let convert = |pod: &Arc<Pod>| {
        if sidecar(pod).is_none() || has_finished(pod) {
            return None;
        }
        let node = pod.spec.as_ref().and_then(|spec| spec.node_name.as_deref()).unwrap_or_default();
        let found = find_node(node);
        let mut out = resolved.pod(&pod.name_any(), node, found.as_deref().map(Node::labels));
        out.memory = memory_limit(pod).unwrap_or(out.memory);
        if pod.annotations().get(ROLE_ANNOTATION).is_some_and(|role| role == "client") {
            out.role = Role::Client;
        }
        out.leaving = pod.metadata.deletion_timestamp.as_ref().map(|_| grace(pod));
        out.leaving = out.leaving.or(is_disrupted(pod, found.as_deref()).then_some(Duration::ZERO));
        out.outgoing = revision(pod).is_some_and(|Revision { workload, name }| {
            latest[&workload].values().any(|&made| made > latest[&workload][name])
        });
        out.dedicated = pod.labels().contains_key(DEDICATED_LABEL);
        out.young = now.duration_since(created(pod)).unsigned_abs() < YOUNG;
        Some((pod.uid()?, out))
    };
    pods.iter().filter_map(convert).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_resize_counts_as_the_lower_limit() {
        for (asked, applied, expected) in [("2Gi", "256Mi", 256), ("2Gi", "2Gi", 2048), ("128Mi", "2Gi", 128)] {
            let container =
                json!({"name": CONTAINER, "command": [PROGRAM], "resources": {"limits": {"memory": asked}}});
            let status = json!({"name": CONTAINER, "resources": {"limits": {"memory": applied}}});
            let pod = json!({"spec": {"initContainers": [container]}, "status": {"initContainerStatuses": [status]}});
            assert_eq!(memory_limit(&serde_json::from_value(pod).unwrap()), Some(expected << 20));
        }
    }
}
