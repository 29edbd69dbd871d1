//! What is kept of each kind of object.

use k8s_openapi::api::core::v1::{Container, ContainerStatus, Node, NodeStatus, Pod, PodSpec, PodStatus};
use kube::{Resource, ResourceExt};

use crate::kubernetes::{
    inject::{AUTHORITY_VARIABLE, CONTAINER, OPERATOR_VARIABLE},
    pods::{self, DISRUPTION, SCHEDULED},
};

pub fn managers<K: Resource>(object: &mut K) {
    object.meta_mut().managed_fields = None;
}

pub fn annotations<K: Resource>(object: &mut K) {
    managers(object);
    object.meta_mut().annotations = None;
}

pub fn node(node: &mut Node) {
    annotations(node);
    let mut conditions = node.status.take().and_then(|status| status.conditions).unwrap_or_default();
    conditions.retain(|condition| condition.type_ == "Ready" && condition.status != "True");
    (node.spec, node.status) = (None, Some(NodeStatus { conditions: Some(conditions), ..NodeStatus::default() }));
}

fn sidecar(Container { name, command, image, resources, mut env, .. }: Container) -> Container {
    env.get_or_insert_default().retain(|it| [AUTHORITY_VARIABLE, OPERATOR_VARIABLE].contains(&it.name.as_str()));
    Container { name, command, image, resources, env, ..Container::default() }
}

fn pod_status(status: PodStatus) -> PodStatus {
    let PodStatus { phase, pod_ip, mut conditions, init_container_statuses, container_statuses, .. } = status;
    conditions.get_or_insert_default().retain(|condition| {
        condition.type_ == DISRUPTION || (condition.type_ == SCHEDULED && condition.status == "False")
    });
    let own = init_container_statuses.into_iter().chain(container_statuses).flatten().find(|it| it.name == CONTAINER);
    let own = own.map(|ContainerStatus { name, state, resources, .. }| {
        vec![ContainerStatus { name, state, resources, ..Default::default() }]
    });
    PodStatus { phase, pod_ip, conditions, container_statuses: own, ..PodStatus::default() }
}

/// The sidecar becomes its only container.
pub fn pod(pod: &mut Pod) {
    managers(pod);
    let containers = Vec::from_iter(pods::sidecar(pod).cloned().map(sidecar));
    let PodSpec { node_name, termination_grace_period_seconds, .. } = pod.spec.take().unwrap_or_default();
    pod.spec = Some(PodSpec { node_name, containers, termination_grace_period_seconds, ..PodSpec::default() });
    pod.status = pod.status.take().map(pod_status);
    pod.annotations_mut().retain(|name, _| name.starts_with(larder_crds::GROUP));
}
