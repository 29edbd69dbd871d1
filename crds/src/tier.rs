use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Quantity, Span, TierPolicyStatus};

/// The tiers below memory, and when items go to them.
#[derive(Clone, Debug, PartialEq, CustomResource, JsonSchema, Serialize, Deserialize)]
#[kube(
    group = "larder.dev",
    version = "v1alpha1",
    kind = "TierPolicy",
    plural = "tierpolicies",
    namespaced,
    category = "larder",
    status = "TierPolicyStatus",
    doc = "The disk and stores that caches offload to, load their misses from and commit their changes to.",
    printcolumn = r#"{"name": "Ready", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Ready\")].status"}"#,
    printcolumn = r#"{"name": "Backlog", "type": "integer", "jsonPath": ".status.backlog"}"#,
    printcolumn = r#"{"name": "Phase", "type": "string", "jsonPath": ".status.phase"}"#,
    printcolumn = r#"{"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}"#
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "duration(self.maxDelay) >= duration('1ms') && duration(self.maxDelay) <= duration('1h')",
     "fieldPath": ".maxDelay", "message": "must be from 1ms to 1h"},
    {"rule": "!has(self.write) || self.write == 'OnOffload' || self.tiers.exists(tier, !has(tier.disk))",
     "fieldPath": ".write", "message": "needs a store; a disk is written only on offload"},
    {"rule": "self.mode == 'Cache' || self.tiers.filter(tier, !has(tier.disk)).size() <= 1",
     "fieldPath": ".mode", "message": "Hierarchical takes one store, since a store never fills and nothing would move on"},
    {"rule": "!self.tiers.exists(tier, has(tier.postgres) && has(tier.postgres.mapping)) || \
        (self.mode == 'Cache' && self.tiers.filter(tier, !has(tier.disk)).size() == 1)",
     "fieldPath": ".tiers", "message": "a mapped table must be the only store, in mode Cache"},
]))]
pub struct TierPolicySpec {
    /// `Cache`: each store keeps everything, and memory a copy of some of it. `Hierarchical`: an item that is read
    /// back leaves the store, but only with `write: OnOffload` and `Sync` replication, where that breaks no promise.
    #[serde(default)]
    pub mode: TierMode,
    /// `Through` acknowledges a write when the store has it. `Behind` does so when every copy has it, and commits it
    /// within `maxDelay`. `OnOffload` commits an item only when it leaves memory. With `Never` the store is only
    /// read, and changes last while they are cached. The default is `Behind`, and `Never` for a mapped table.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub write: Option<Write>,
    /// The longest that a change waits to be committed while the store is healthy.
    #[serde(default = "default_max_delay")]
    pub max_delay: Span,
    /// How the time between a member's commits follows the store's latency.
    #[serde(default)]
    pub interval: Interval,
    /// Which items leave memory, and when.
    #[serde(default)]
    pub offload: Offload,
    /// The nearest first. Where each lies cannot be changed.
    #[schemars(length(min = 1, max = 4), extend("x-kubernetes-validations" = [
        {"rule": "self.filter(tier, has(tier.disk)).size() == (has(self[0].disk) ? 1 : 0)",
         "message": "only the first tier can be a disk"},
        {"rule": "self.size() == oldSelf.size() && [0, 1, 2, 3].all(i, i >= self.size() || \
            (has(self[i].disk) && has(oldSelf[i].disk)) || \
            (has(self[i].objectStore) && has(oldSelf[i].objectStore) && \
                self[i].objectStore.url == oldSelf[i].objectStore.url) || \
            (has(self[i].postgres) && has(oldSelf[i].postgres) && \
                self[i].postgres.table == oldSelf[i].postgres.table && \
                (has(self[i].postgres.schema) ? self[i].postgres.schema : '') == \
                    (has(oldSelf[i].postgres.schema) ? oldSelf[i].postgres.schema : '') && \
                (has(self[i].postgres.mapping) ? has(oldSelf[i].postgres.mapping) && \
                    self[i].postgres.mapping == oldSelf[i].postgres.mapping : !has(oldSelf[i].postgres.mapping))))",
         "message": "cannot be changed: what is cached would not match the new store"},
    ]))]
    pub tiers: Vec<Tier>,
}

fn default_max_delay() -> Span {
    Span("2s".into())
}

impl TierPolicySpec {
    pub fn mapping(&self) -> Option<&Mapping> {
        self.tiers.iter().find_map(|tier| tier.postgres.as_ref()?.mapping.as_ref())
    }

    pub fn disk(&self) -> Option<&Disk> {
        self.tiers.first()?.disk.as_ref()
    }

    pub fn stores(&self) -> impl Iterator<Item = &Tier> {
        self.tiers.iter().filter(|tier| tier.disk.is_none())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, JsonSchema, Serialize, Deserialize)]
pub enum TierMode {
    #[default]
    Cache,
    Hierarchical,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, JsonSchema, Serialize, Deserialize)]
pub enum Write {
    Through,
    Behind,
    OnOffload,
    Never,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "duration(self.floor) >= duration('1ms') && duration(self.floor) <= duration(self.ceiling) && \
        duration(self.ceiling) <= duration('5s')",
     "message": "floor and ceiling must be from 1ms to 5s, in that order"},
]))]
pub struct Interval {
    /// The shortest interval.
    pub floor: Span,
    /// The longest. Make the two equal for a fixed interval.
    pub ceiling: Span,
    /// Latency above this many times the best makes the interval grow.
    #[schemars(range(min = 1, max = 10))]
    pub tolerance: f64,
    /// The share by which it then grows at the floor. Nearer the ceiling it grows less.
    #[schemars(range(min = 0, max = 10))]
    pub back_off: f64,
    /// What it is multiplied by while latency holds.
    #[schemars(range(min = 0, max = 1))]
    pub speed_up: f64,
}

impl Default for Interval {
    fn default() -> Self {
        Self { floor: Span("1ms".into()), ceiling: Span("2s".into()), tolerance: 1.3, back_off: 0.4, speed_up: 0.8 }
    }
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "duration(self.halfLife) >= duration('1s')", "fieldPath": ".halfLife", "message": "must be at least 1s"},
]))]
pub struct Offload {
    /// The percentage of each member's budget that is kept in use.
    #[schemars(range(min = 5, max = 95))]
    pub target_usage: u32,
    /// After this long, an access counts half.
    pub half_life: Span,
    /// How much an item's size counts in whether it stays, against how recently and often it is used.
    #[schemars(range(min = 0, max = 1))]
    pub size_weight: f64,
    /// The first that matches an item decides for it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    pub rules: Vec<Rule>,
}

impl Default for Offload {
    fn default() -> Self {
        Self { target_usage: 70, half_life: Span("1h".into()), size_weight: 0.25, rules: Vec::new() }
    }
}

/// It matches the items that have all it names.
#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Rule {
    /// A tag, with those beneath it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 255))]
    pub tag: Option<String>,
    /// A CacheRegion's name, with those nested in it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub region: Option<String>,
    /// The start of the key.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 256))]
    pub key_prefix: Option<String>,
    /// `Pin` never offloads the item, though a full member may evict it. `Archive` offloads it at once.
    pub action: RuleAction,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, JsonSchema, Serialize, Deserialize)]
pub enum RuleAction {
    Pin,
    Archive,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "[has(self.disk), has(self.postgres), has(self.objectStore)].exists_one(given, given)",
     "message": "give exactly one of disk, postgres and objectStore"},
]))]
pub struct Tier {
    /// Each member's own volume: more room, and no durability.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disk: Option<Disk>,
    /// A table that Larder creates and owns, or with `mapping` one of yours.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub postgres: Option<Postgres>,
    /// Items packed into archives.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub object_store: Option<ObjectStore>,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "!isQuantity(self.size) || !quantity(self.size).isLessThan(quantity('1Mi'))",
     "fieldPath": ".size", "message": "must be at least 1Mi"},
]))]
pub struct Disk {
    /// What each cache may take in each member. A pod's volume is sized when the pod is made.
    pub size: Quantity,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "!has(self.follow) || !self.follow || has(self.mapping)", "fieldPath": ".follow", "message": "needs a mapping"},
]))]
pub struct Postgres {
    /// A Secret in this namespace with the label `larder.dev/credentials`. It has the key `url`, or the keys `host`,
    /// `port`, `dbname`, `username` and `password`, as CloudNativePG's app Secret does. With `ca.crt`, the server's
    /// certificate is verified.
    pub secret_ref: SecretRef,
    /// The table's name, used exactly as written. Several caches may share one that Larder owns.
    #[schemars(length(min = 1, max = 63))]
    pub table: String,
    /// The table's schema, if the search path should not decide.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 63))]
    pub schema: Option<String>,
    /// The table is yours, and each row reads as a hash.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mapping: Option<Mapping>,
    /// A row that another program changes shows within a second. The table needs the trigger that `larder trigger`
    /// prints. Behind a pooler in transaction mode, the Secret needs a `listenUrl` that goes past it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub follow: bool,
    /// The most connections that all members of a cluster together open with this Secret. Where policies share a
    /// Secret, the lowest counts. The default is 32.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 2, max = 10000))]
    pub max_connections: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "has(self.key) != has(self.keys)", "fieldPath": ".key", "message": "give exactly one of key and keys"},
    {"rule": "!(has(self.key) && self.key in self.columns) && !(has(self.keys) && self.keys.exists(key, key in self.columns))",
     "fieldPath": ".columns", "message": "must not have the key"},
    {"rule": "!has(self.keys) || self.keys.all(key, self.keys.exists_one(other, other == key))",
     "fieldPath": ".keys", "message": "has a name twice"},
]))]
pub struct Mapping {
    /// The column whose value, as text, is the item's key. It must be unique.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(min = 1, max = 63))]
    pub key: String,
    /// In place of `key`, the columns of a composite key. The item's key is their values with `:` between them, and
    /// with `\` before any `:` or `\` in a value.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = 16), inner(length(min = 1, max = 63)))]
    pub keys: Vec<String>,
    /// The columns that are the hash's fields. One that is NULL is left out.
    #[schemars(length(min = 1, max = 63), inner(length(min = 1, max = 63)), extend("x-kubernetes-list-type" = "set"))]
    pub columns: Vec<String>,
}

impl Mapping {
    pub fn key_columns(&self) -> &[String] {
        if self.keys.is_empty() { std::slice::from_ref(&self.key) } else { &self.keys }
    }
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
pub struct SecretRef {
    /// The Secret's name.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "!has(self.account) || (self.url.startsWith('az://') && !has(self.secretRef))",
     "fieldPath": ".account", "message": "is for az:// without a secretRef"},
]))]
pub struct ObjectStore {
    /// `s3://BUCKET/FOLDER`, `gs://BUCKET/FOLDER` or `az://CONTAINER/FOLDER`. `file://PATH` is a directory, for
    /// `larder dev`, under whose state folder a relative path lies.
    #[schemars(length(max = 1024), extend("x-kubernetes-validations" = [
        {"rule": "self.matches('^((s3|gs|az)://[^/]|file://.)')", "message": "must begin with s3://, gs://, az:// or file://"},
    ]))]
    pub url: String,
    /// The service's address, if it is not the cloud's own, as for MinIO.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1024), extend("x-kubernetes-validations" = [
        {"rule": "self.matches('^https?://[-a-zA-Z0-9.:/_\\\\[\\\\]]+$')", "message": "must be an http:// or https:// address"},
    ]))]
    pub endpoint: Option<String>,
    /// The region of an S3 bucket, if not us-east-1.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 63), pattern("^[-a-z0-9]+$"))]
    pub region: Option<String>,
    /// The Azure storage account, for `az://` without a Secret, as with workload identity.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(pattern("^[a-z0-9]{3,24}$"))]
    pub account: Option<String>,
    /// A Secret in this namespace with the label `larder.dev/credentials`. It has `AWS_ACCESS_KEY_ID` and
    /// `AWS_SECRET_ACCESS_KEY`; or `GOOGLE_SERVICE_ACCOUNT_KEY`; or `AZURE_STORAGE_ACCOUNT_NAME` and
    /// `AZURE_STORAGE_ACCOUNT_KEY`. Without one, the pod's own cloud identity is used.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_ref: Option<SecretRef>,
    /// How items are packed.
    #[serde(default)]
    pub packing: Packing,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(default)]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "!isQuantity(self.size) || (!quantity(self.size).isLessThan(quantity('64Ki')) && \
        !quantity(self.size).isGreaterThan(quantity('64Mi')))",
     "fieldPath": ".size", "message": "must be from 64Ki to 64Mi"},
]))]
pub struct Packing {
    /// The items in one archive, before compression. It is held to 1/64 of the member's memory.
    pub size: Quantity,
}

impl Default for Packing {
    fn default() -> Self {
        Self { size: Quantity("4Mi".into()) }
    }
}
