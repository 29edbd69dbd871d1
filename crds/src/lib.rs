//! Larder's four resources. Their doc comments are what `kubectl explain` shows.
//!
//! The API server checks them by the schema and its CEL rules. [`Validate`] makes the same checks for resources that
//! are read from files.
#![forbid(unsafe_code)]

mod cache;
mod cluster;
mod policy;
mod reference;
mod region;
mod status;
mod template;
mod tier;
mod units;
mod validate;

pub use cache::{
    DEFAULT_COPIES, Eviction, Mode, NamedCache, NamedCacheSpec, NearCache, Placement, ReadFrom, Replication, Strategy,
};
pub use cluster::{CacheCluster, CacheClusterSpec, Dedicated, Level, NodeRule, Topology};
use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::CustomResourceExt;
pub use policy::{
    Class, ClassWrite, Interval, Offload, Rule, RuleAction, TierMode, TierPolicy, TierPolicySpec, WarmUp, WarmUpWhen,
    Write, may_replace_tiers,
};
pub use reference::reference;
pub use region::{CacheRegion, CacheRegionSpec};
pub use status::{Busy, CacheClusterStatus, CacheRegionStatus, Common, NamedCacheStatus, Spanning, TierPolicyStatus};
pub use template::{PodMetadata, PodSettings, PodTemplate, Toleration};
pub use tier::{Disk, Http, Mapping, MoveDown, ObjectStore, Packing, Postgres, SecretRef, Tier};
pub use units::{Quantity, Span};
pub use validate::{Invalid, Validate};

pub const GROUP: &str = "larder.dev";
/// On a pod: the cluster that it joins.
pub const CLUSTER_LABEL: &str = "larder.dev/cluster";
/// On a Secret: lets a `TierPolicy` read it.
pub const CREDENTIALS_LABEL: &str = "larder.dev/credentials";
/// On a pod: `storage` or `client`.
pub const ROLE_ANNOTATION: &str = "larder.dev/role";
/// On a pod: its sidecar's memory, in place of the cluster's.
pub const MEMORY_ANNOTATION: &str = "larder.dev/memory";
/// On a pod: its sidecar's CPU request and limit.
pub const CPU_ANNOTATION: &str = "larder.dev/cpu";
/// On a pod: how much its sidecar logs.
pub const LOG_LEVEL_ANNOTATION: &str = "larder.dev/log-level";
/// On a CacheCluster: deleted caches that are to go without storing their changes.
pub const DISCARD_ANNOTATION: &str = "larder.dev/discard";
/// On a pod, set by the operator.
pub const SCALE_UNIT_ANNOTATION: &str = "larder.dev/scale-unit";

fn definitions() -> [CustomResourceDefinition; 4] {
    [CacheCluster::crd(), NamedCache::crd(), CacheRegion::crd(), TierPolicy::crd()]
}

/// Each CustomResourceDefinition's file name and YAML.
pub fn manifests() -> Vec<(String, String)> {
    let definitions = definitions();
    let yaml = |crd| serde_saphyr::to_string(crd).expect("a definition is plain data");
    // Kubernetes has no unsigned formats, and warns of each.
    let file = |crd| {
        format!(
            "# Generated from the Rust types by `make crds`.\n{}",
            yaml(crd).replace("format: uint32", "format: int32")
        )
    };
    definitions.iter().map(|crd| (format!("{}.yaml", crd.spec.names.plural), file(crd))).collect()
}
