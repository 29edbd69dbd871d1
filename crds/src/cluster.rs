use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{CacheClusterStatus, PodTemplate, Quantity, Span};

/// Settings for the pods that carry the label `larder.dev/cluster` with this name.
#[derive(Clone, Debug, PartialEq, CustomResource, JsonSchema, Serialize, Deserialize)]
#[kube(
    group = "larder.dev",
    version = "v1alpha1",
    kind = "CacheCluster",
    namespaced,
    category = "larder",
    status = "CacheClusterStatus",
    scale(
        spec_replicas_path = ".spec.dedicated.replicas",
        status_replicas_path = ".status.dedicatedReplicas",
        label_selector_path = ".status.dedicatedSelector"
    ),
    doc = "The pods that hold a set of caches. The operator makes one with default settings for a NamedCache that has none.",
    printcolumn = r#"{"name": "Ready", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Ready\")].status"}"#,
    printcolumn = r#"{"name": "Members", "type": "integer", "jsonPath": ".status.members"}"#,
    printcolumn = r#"{"name": "Needs", "type": "integer", "jsonPath": ".status.membersNeeded", "priority": 1}"#,
    printcolumn = r#"{"name": "Phase", "type": "string", "jsonPath": ".status.phase"}"#,
    printcolumn = r#"{"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}"#,
    validation = Rule::new("self.metadata.name.matches('^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$')")
        .message("the name must be at most 63 lower-case letters, digits and hyphens")
)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("default" = {}, "x-kubernetes-validations" = [
    {"rule": "!has(self.memory) || !isQuantity(self.memory) || !quantity(self.memory).isLessThan(quantity('64Mi'))",
     "fieldPath": ".memory", "message": "must be at least 64Mi"},
    {"rule": "!has(self.failureTimeout) || (duration(self.failureTimeout) >= duration('200ms') && duration(self.failureTimeout) <= duration('5m'))",
     "fieldPath": ".failureTimeout", "message": "must be from 200ms to 5m"},
]))]
pub struct CacheClusterSpec {
    /// The memory limit of each sidecar, from which its budget for data is derived. A change reaches new pods.
    pub memory: Quantity,
    /// The CPU limit of each sidecar in cores, and so its number of threads. A change reaches new pods.
    #[schemars(range(min = 1, max = 64))]
    pub cpu: u32,
    /// How long a member may be silent before its partitions fail over.
    pub failure_timeout: Span,
    /// How to tell which members may fail together.
    pub topology: Topology,
    /// Members that the operator runs, with no application beside them.
    pub dedicated: Dedicated,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Dedicated {
    /// How many always run, and add to the cluster's room. `kubectl scale` sets this.
    #[schemars(range(min = 0, max = 1000))]
    pub replicas: u32,
    /// How many more the operator may start while the application's pods cannot hold the data. They only replace room
    /// that has gone, or give an only pod's data its second copy. With 0 it starts none.
    #[schemars(range(min = 0, max = 1000))]
    pub max_automatic: u32,
    /// Settings for their pods, as in a Deployment. A change replaces the pods one by one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub template: Option<PodTemplate>,
}

impl Default for Dedicated {
    fn default() -> Self {
        Self { replicas: 0, max_automatic: 100, template: None }
    }
}

impl CacheClusterSpec {
    /// The memory limit of a dedicated member.
    pub fn dedicated_memory(&self) -> Quantity {
        let metadata = self.dedicated.template.as_ref().and_then(|template| template.metadata.as_ref());
        let asked = metadata.and_then(|metadata| metadata.annotations.get(crate::MEMORY_ANNOTATION));
        asked.map_or_else(|| self.memory.clone(), |memory| Quantity(memory.clone()))
    }
}

impl Default for CacheClusterSpec {
    fn default() -> Self {
        Self {
            memory: Quantity("256Mi".into()),
            cpu: 1,
            failure_timeout: Span("2s".into()),
            topology: Topology::default(),
            dedicated: Dedicated::default(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Topology {
    /// Outermost first. Nodes without a level's label share one unknown unit of it.
    #[schemars(length(max = 16), extend("x-kubernetes-validations" = [
        {"rule": "self.all(a, self.exists_one(b, b.name == a.name))", "message": "each level needs a name of its own"},
    ]))]
    pub levels: Vec<Level>,
    /// What is known of how likely nodes are to fail. The first rule that matches a node applies.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub node_rules: Vec<NodeRule>,
}

impl Default for Topology {
    fn default() -> Self {
        let levels = [
            ("region", "topology.kubernetes.io/region"),
            ("zone", "topology.kubernetes.io/zone"),
            ("host", "kubernetes.io/hostname"),
        ];
        let levels = levels.map(|(name, label)| Level { name: name.into(), node_label: label.into() }).to_vec();
        Self { levels, node_rules: Vec::new() }
    }
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Level {
    /// What status, `minSeparation` and `domain` call this level.
    #[schemars(length(min = 1, max = 63), extend("x-kubernetes-validations" = [
        {"rule": "self != 'member' && self != 'none'", "message": "member and none are reserved"},
    ]))]
    pub name: String,
    /// The node label whose value names a node's unit of this level.
    #[schemars(length(min = 1, max = 317))]
    pub node_label: String,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct NodeRule {
    /// The labels that a node must all have.
    pub match_labels: BTreeMap<String, String>,
    /// A member on such a node gets that much less of a share of copies, and none above a cache's
    /// `maxFailureProbability`.
    #[schemars(range(min = 0, max = 1))]
    pub failure_probability: f64,
}
