//! A cluster's storage-only members: a Deployment and its disruption budget, both owned by the CacheCluster.

use std::sync::Arc;

use k8s_openapi::api::{apps::v1::Deployment, core::v1::Pod, policy::v1::PodDisruptionBudget};
use kube::{
    Api, Client, ResourceExt,
    api::{Patch, PatchParams},
};
use larder_crds::{CLUSTER_LABEL, CacheCluster, PodMetadata, PodTemplate};
use serde_json::{Value, json};

use super::{
    MANAGER,
    inject::{Injector, Refusal, Size},
    pods::SCHEDULED,
};

pub const DEDICATED_LABEL: &str = "larder.dev/dedicated";
/// On the Deployment: a digest of what was last applied.
const APPLIED: &str = "larder.dev/applied";

pub fn name(cluster: &str) -> String {
    format!("larder-{cluster}")
}

/// Gives a pod's spec the user's settings. Of the affinities, each kind is replaced on its own.
fn overlay(pod: &mut Value, settings: Value) {
    for (field, value) in settings.as_object().into_iter().flatten() {
        match value.as_object().filter(|_| field == "affinity") {
            Some(kinds) => kinds.iter().for_each(|(kind, rules)| pod[field][kind] = rules.clone()),
            None => pod[field] = value.clone(),
        }
    }
}

/// Why the Deployment cannot make its pods, as for a quota, or why no node takes one. `pods` are the cluster's.
pub fn failure(deployment: &Deployment, pods: &[Arc<Pod>]) -> Option<String> {
    let mut conditions = deployment.status.iter().flat_map(|status| status.conditions.iter().flatten());
    if let Some(refusal) = conditions.find(|it| it.type_ == "ReplicaFailure" && it.status == "True") {
        return refusal.message.clone();
    }
    let dedicated = pods.iter().filter(|pod| pod.labels().contains_key(DEDICATED_LABEL));
    let conditions = dedicated.filter_map(|pod| pod.status.as_ref()?.conditions.as_ref()).flatten();
    conditions.filter(|it| it.type_ == SCHEDULED && it.status == "False").filter_map(|it| it.message.clone()).min()
}

fn objects(cluster: &CacheCluster, replicas: u32, injector: &Injector, size: &Size) -> Result<[Value; 2], Refusal> {
    let (labels, selector) = (
        json!({CLUSTER_LABEL: cluster.name_any(), DEDICATED_LABEL: cluster.name_any()}),
        json!({"matchLabels": {DEDICATED_LABEL: cluster.name_any()}}),
    );
    let owner = json!({
        "apiVersion": "larder.dev/v1alpha1", "kind": "CacheCluster", "name": cluster.name_any(), "uid": cluster.uid(), "controller": true,
    });
    let metadata = json!({"name": name(&cluster.name_any()), "labels": labels, "ownerReferences": [owner]});
    // With DoNotSchedule, a lost zone would keep its pods from being replaced in the others.
    let spread = |level: &larder_crds::Level| {
        json!({
            "topologyKey": level.node_label, "maxSkew": 1, "whenUnsatisfiable": "ScheduleAnyway", "labelSelector": selector,
            "matchLabelKeys": ["pod-template-hash"],
        })
    };
    // The scheduler gives no score to a node that lacks one key, so levels such as region are left to anti-affinity.
    let levels = || cluster.spec.topology.levels.iter();
    let apart = |level: &larder_crds::Level| {
        let members = json!({"matchLabels": {CLUSTER_LABEL: cluster.name_any()}});
        json!({"weight": 100, "podAffinityTerm": {"topologyKey": level.node_label, "labelSelector": members}})
    };
    let mut pod = json!({
        "automountServiceAccountToken": false,
        "terminationGracePeriodSeconds": 120,
        "topologySpreadConstraints": Value::from_iter(levels().find(|level| level.node_label == "topology.kubernetes.io/zone").map(spread)),
        "affinity": {"podAntiAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": Value::from_iter(levels().map(apart))}},
    });
    let PodTemplate { metadata: marks, spec: settings } = cluster.spec.dedicated.template.clone().unwrap_or_default();
    let (mut template, PodMetadata { labels: mut all_labels, annotations }) = (json!({}), marks.unwrap_or_default());
    all_labels.extend([CLUSTER_LABEL, DEDICATED_LABEL].map(|label| (label.to_owned(), cluster.name_any())));
    template["metadata"]["labels"] = json!(all_labels);
    if !annotations.is_empty() {
        template["metadata"]["annotations"] = json!(annotations);
    }
    overlay(&mut pod, json!(settings));
    template["spec"] = pod;
    injector.fill(&mut template, size.clone())?;
    let spec = json!({
        "replicas": replicas,
        "selector": selector,
        "strategy": {"rollingUpdate": {"maxSurge": 1, "maxUnavailable": 0}},
        "template": template,
    });
    Ok([
        json!({"apiVersion": "apps/v1", "kind": "Deployment", "metadata": metadata, "spec": spec}),
        json!({
            "apiVersion": "policy/v1", "kind": "PodDisruptionBudget", "metadata": metadata,
            "spec": {"maxUnavailable": 1, "selector": selector, "unhealthyPodEvictionPolicy": "AlwaysAllow"},
        }),
    ])
}

/// Writes nothing while `found` is as it should be.
pub async fn apply(
    client: &Client,
    cluster: &CacheCluster,
    replicas: u32,
    injector: &Injector,
    size: &Size,
    found: Option<&Deployment>,
) -> kube::Result<()> {
    let [mut deployment, budget] =
        objects(cluster, replicas, injector, size).map_err(|it| kube::Error::Service(it.into()))?;
    let digest = format!("{:016x}", xxhash_rust::xxh3::xxh3_64(deployment.to_string().as_bytes()));
    let is_current = |found: &Deployment| {
        found.annotations().get(APPLIED) == Some(&digest)
            && found.spec.as_ref().and_then(|it| it.replicas) == Some(replicas as i32)
    };
    if found.map_or(replicas == 0, is_current) {
        return Ok(());
    }
    deployment["metadata"]["annotations"] = json!({APPLIED: digest});
    let (namespace, name, params) =
        (cluster.namespace().unwrap_or_default(), name(&cluster.name_any()), PatchParams::apply(MANAGER).force());
    Api::<PodDisruptionBudget>::namespaced(client.clone(), &namespace)
        .patch(&name, &params, &Patch::Apply(budget))
        .await?;
    Api::<Deployment>::namespaced(client.clone(), &namespace)
        .patch(&name, &params, &Patch::Apply(deployment))
        .await
        .map(drop)
}
