use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Span, TierPolicyStatus};

/// The store, and when changes reach it.
#[derive(Clone, Debug, PartialEq, CustomResource, JsonSchema, Serialize, Deserialize)]
#[kube(
    group = "larder.dev",
    version = "v1alpha1",
    kind = "TierPolicy",
    plural = "tierpolicies",
    namespaced,
    category = "larder",
    status = "TierPolicyStatus",
    doc = "A store that caches load their misses from and commit their changes to.",
    printcolumn = r#"{"name": "Write", "type": "string", "jsonPath": ".spec.write"}"#,
    printcolumn = r#"{"name": "Ready", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Ready\")].status"}"#,
    printcolumn = r#"{"name": "Phase", "type": "string", "jsonPath": ".status.phase"}"#,
    printcolumn = r#"{"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}"#
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "duration(self.maxDelay) >= duration('1ms') && duration(self.maxDelay) <= duration('1h')",
     "fieldPath": ".maxDelay", "message": "must be from 1ms to 1h"},
]))]
pub struct TierPolicySpec {
    /// `Cache`: the store holds everything, and memory a copy of some of it.
    #[serde(default)]
    pub mode: TierMode,
    /// `Through` acknowledges a write when the store has it. `Behind` does so when every copy has it, and commits it
    /// within `maxDelay`.
    #[serde(default)]
    pub write: Write,
    /// With `Behind`: the longest that a change waits while the store is healthy.
    #[serde(default = "default_max_delay")]
    pub max_delay: Span,
    /// The store. Immutable, except for the Secret that it names.
    #[schemars(length(min = 1, max = 1), extend("x-kubernetes-validations" = [{
        "rule": "self.all(new, oldSelf.all(old, \
            (has(new.postgres) && has(old.postgres) && new.postgres.table == old.postgres.table) || \
            (has(new.objectStore) && has(old.objectStore) && new.objectStore.url == old.objectStore.url)))",
        "message": "cannot be changed: what is cached would not match the new store",
    }]))]
    pub tiers: Vec<Tier>,
}

fn default_max_delay() -> Span {
    Span("2s".into())
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, JsonSchema, Serialize, Deserialize)]
pub enum TierMode {
    #[default]
    Cache,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, JsonSchema, Serialize, Deserialize)]
pub enum Write {
    Through,
    #[default]
    Behind,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "has(self.postgres) != has(self.objectStore)", "message": "give exactly one of postgres and objectStore"},
]))]
pub struct Tier {
    /// A table that Larder creates and owns.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub postgres: Option<Postgres>,
    /// One object for each item.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub object_store: Option<ObjectStore>,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Postgres {
    /// A Secret in this namespace with the label `larder.dev/credentials`. It has the key `url`, or the keys `host`,
    /// `port`, `dbname`, `username` and `password`, as CloudNativePG's app Secret does.
    pub secret_ref: SecretRef,
    /// The table's name, used exactly as written. Several caches may share one.
    #[schemars(length(min = 1, max = 63))]
    pub table: String,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
pub struct SecretRef {
    /// The Secret's name.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
pub struct ObjectStore {
    /// `file://PATH`, a directory. A relative path lies under the state folder of `larder dev`. Pods share no
    /// directory, so on Kubernetes such a policy is not Ready.
    #[schemars(length(max = 1024), extend("x-kubernetes-validations" = [
        {"rule": "self.matches('^file://.+')", "message": "must be file://PATH"},
    ]))]
    pub url: String,
}
