use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{CacheRegionStatus, Eviction, Quantity, Span};

/// Which keys belong to the region, and what is different for them.
#[derive(Clone, Debug, PartialEq, CustomResource, JsonSchema, Serialize, Deserialize)]
#[kube(
    group = "larder.dev",
    version = "v1alpha1",
    kind = "CacheRegion",
    namespaced,
    category = "larder",
    status = "CacheRegionStatus",
    doc = "A group of a cache's keys with settings of its own.",
    printcolumn = r#"{"name": "Cache", "type": "string", "jsonPath": ".spec.cache"}"#,
    printcolumn = r#"{"name": "Prefix", "type": "string", "jsonPath": ".spec.keyPrefix"}"#,
    printcolumn = r#"{"name": "Ready", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Ready\")].status"}"#,
    printcolumn = r#"{"name": "Phase", "type": "string", "jsonPath": ".status.phase"}"#,
    printcolumn = r#"{"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}"#
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "!has(self.ttl) || duration(self.ttl) >= duration('1ms')", "fieldPath": ".ttl", "message": "must be at least 1ms"},
    {"rule": "has(self.keyPrefix) ? has(oldSelf.keyPrefix) && self.keyPrefix == oldSelf.keyPrefix : !has(oldSelf.keyPrefix)",
     "fieldPath": ".keyPrefix", "message": "cannot be changed"},
    {"rule": "!has(self.maxMemory) || !isQuantity(self.maxMemory) || !quantity(self.maxMemory).isLessThan(quantity('64Ki'))",
     "fieldPath": ".maxMemory", "message": "must be at least 64Ki"},
]))]
pub struct CacheRegionSpec {
    /// The name of the NamedCache. Immutable.
    #[schemars(length(min = 1, max = 253), extend("x-kubernetes-validations" = [
        {"rule": "self == oldSelf", "message": "cannot be changed"},
    ]))]
    pub cache: String,
    /// Keys that start with this are in the region. Of several prefixes that match, the longest counts. Without one,
    /// the region is reached only by its name, through gRPC. Immutable.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 256))]
    pub key_prefix: Option<String>,
    /// The region of the same cache that this one is nested in, and inherits from. Without it, the region whose
    /// `keyPrefix` is the longest beginning of this one's, if there is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub parent: Option<String>,
    /// Keep the whole region in one partition, so keep it small. Keys that exist are moved there, and back when this is
    /// turned off or the region is deleted.
    #[serde(default)]
    pub colocate: bool,
    /// The lifetime of a write that gives none. Without it, that of the parent or the cache.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ttl: Option<Span>,
    /// Which of its items make room. Without it, as in the parent or the cache.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub eviction: Option<Eviction>,
    /// The most that it may take in any one member, with its secondary copies and the regions nested in it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_memory: Option<Quantity>,
    /// Pins its primaries to nodes with these labels, given by level: `{zone: eu-west-1a}`. Without `colocate`, it lies
    /// in a sixteenth of the partitions, which the members there share. Keys that exist are moved as with `colocate`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub domain: BTreeMap<String, String>,
}
