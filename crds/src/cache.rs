use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{NamedCacheStatus, Quantity, Span};

pub const DEFAULT_COPIES: u32 = 2;

/// What the cache holds and how safely.
#[derive(Clone, Debug, PartialEq, CustomResource, JsonSchema, Serialize, Deserialize)]
#[kube(
    group = "larder.dev",
    version = "v1alpha1",
    kind = "NamedCache",
    namespaced,
    category = "larder",
    status = "NamedCacheStatus",
    doc = "A cache that lives in the pods of a cluster, and that each of them reaches on localhost.",
    printcolumn = r#"{"name": "Cluster", "type": "string", "jsonPath": ".spec.cluster"}"#,
    printcolumn = r#"{"name": "Database", "type": "integer", "jsonPath": ".status.redisDatabase"}"#,
    printcolumn = r#"{"name": "Ready", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Ready\")].status"}"#,
    printcolumn = r#"{"name": "Survives", "type": "string", "jsonPath": ".status.survives"}"#,
    printcolumn = r#"{"name": "Phase", "type": "string", "jsonPath": ".status.phase"}"#,
    printcolumn = r#"{"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}"#
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "!has(self.ttl) || duration(self.ttl) >= duration('1ms')", "fieldPath": ".ttl", "message": "must be at least 1ms"},
    {"rule": "!has(self.maxStaleness) || (duration(self.maxStaleness) >= duration('100ms') && duration(self.maxStaleness) <= duration('1h'))",
     "fieldPath": ".maxStaleness", "message": "must be from 100ms to 1h"},
    {"rule": "!has(self.maxStaleness) || (self.replication == 'Async' && self.readFrom == 'Nearest' && self.mode != 'Local' && !has(self.nearCache))",
     "fieldPath": ".maxStaleness", "message": "needs replication: Async and readFrom: Nearest, and no near cache"},
    {"rule": "!has(oldSelf.tierPolicy) || (has(self.tierPolicy) && self.tierPolicy == oldSelf.tierPolicy)", "fieldPath": ".tierPolicy",
     "message": "cannot be changed: what is cached would not match the new store"},
]))]
pub struct NamedCacheSpec {
    /// The value of the label `larder.dev/cluster` on the pods that hold and use this cache. Immutable.
    #[schemars(length(max = 63), extend("x-kubernetes-validations" = [
        {"rule": "self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')", "message": "must be at most 63 lower-case letters, digits and hyphens"},
        {"rule": "self == oldSelf", "message": "cannot be changed"},
    ]))]
    pub cluster: String,
    /// The number by which `SELECT` reaches this cache. Without one, a cache keeps the number that it has, and the
    /// cluster's oldest gets 0 if no other cache asks for that or has had it. A number is given only while no other
    /// cache has it, and its built-in database is empty.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(max = 65535))]
    pub redis_database: Option<u32>,
    /// `Partitioned` keeps `copies` copies of each key. `Replicated` keeps one on every member. With `Local`
    /// each pod keeps what it reads, in a near cache, and there is one copy besides to order the writes.
    #[serde(default)]
    pub mode: Mode,
    /// Into how many parts the keys are divided. Have several for each member. Immutable.
    #[serde(default = "default_partitions")]
    #[schemars(range(min = 1, max = 16384), extend("x-kubernetes-validations" = [
        {"rule": "self == oldSelf", "message": "cannot be changed"},
    ]))]
    pub partitions: u32,
    /// How many members hold each partition, the primary included. Only for `Partitioned`.
    #[serde(default = "default_copies")]
    #[schemars(range(min = 1, max = 16))]
    pub copies: u32,
    /// `Sync` acknowledges a write when every copy has it. `Async` does so at once, and a failover may lose the
    /// newest writes.
    #[serde(default)]
    pub replication: Replication,
    /// `Nearest` reads from the closest copy that is in sync, and `Primary` always from the primary. Both are
    /// linearizable. The secondaries of an `Async` cache lag, so they are read only with `maxStaleness`.
    #[serde(default)]
    pub read_from: ReadFrom,
    /// With `Async`: reads go to the nearest copy, and never miss a write that was acknowledged longer ago than this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_staleness: Option<Span>,
    /// The lifetime of a write that gives none. Without it, such items stay.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ttl: Option<Span>,
    /// Which items make room when a member is full. `Volatile` takes only items that have a TTL, or that the store has.
    /// `Adaptive`, `LRU` and `LFU` take any item, queues too; `Adaptive` blends recency and frequency, and resists scans.
    /// With `None`, or nothing left to take, a full member refuses writes.
    #[serde(default)]
    pub eviction: Eviction,
    /// Where copies go.
    #[serde(default)]
    pub placement: Placement,
    /// The name of the TierPolicy that gives this cache a store. It can be added, and what is in memory is then stored,
    /// but not changed or taken away.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub tier_policy: Option<String>,
    /// Each pod keeps what it has read from other members, until it is changed. A pod reads its own writes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub near_cache: Option<NearCache>,
}

fn default_partitions() -> u32 {
    1024
}

fn default_copies() -> u32 {
    DEFAULT_COPIES
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, JsonSchema, Serialize, Deserialize)]
pub enum Mode {
    #[default]
    Partitioned,
    Replicated,
    Local,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "duration(self.maxStaleness) >= duration('1ms') && duration(self.maxStaleness) <= duration('24h')",
     "fieldPath": ".maxStaleness", "message": "must be from 1ms to 24h"},
    {"rule": "!has(self.maxMemory) || !isQuantity(self.maxMemory) || !quantity(self.maxMemory).isLessThan(quantity('64Ki'))",
     "fieldPath": ".maxMemory", "message": "must be at least 64Ki"},
]))]
pub struct NearCache {
    /// What it may take in each pod. A pod's near caches share a quarter of its budget at most, which is the default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_memory: Option<Quantity>,
    /// A read never misses a write that was acknowledged longer ago than this.
    pub max_staleness: Span,
}

impl Default for NearCache {
    fn default() -> Self {
        Self { max_memory: None, max_staleness: Span("1s".into()) }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, JsonSchema, Serialize, Deserialize)]
pub enum Replication {
    #[default]
    Sync,
    Async,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, JsonSchema, Serialize, Deserialize)]
pub enum ReadFrom {
    #[default]
    Nearest,
    Primary,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, JsonSchema, Serialize, Deserialize)]
pub enum Eviction {
    Adaptive,
    #[serde(rename = "LRU")]
    Lru,
    #[serde(rename = "LFU")]
    Lfu,
    None,
    #[default]
    Volatile,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, JsonSchema, Serialize, Deserialize)]
pub enum Strategy {
    #[default]
    Farthest,
    Nearest,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Placement {
    /// `Farthest` puts a partition's copies as far apart as the topology allows. `Nearest` puts them as close
    /// together as `minSeparation` allows, and without that on one host.
    pub strategy: Strategy,
    /// The level at which a partition's copies should all differ. Where that cannot be had, they go as far apart as
    /// they can, and the condition `Separated` says so.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 63))]
    pub min_separation: Option<String>,
    /// A member whose memory, CPU or request load is above this takes no more copies.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 1))]
    pub max_load: Option<f64>,
    /// A member whose median round trip to its peers is above this takes no more copies.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_latency: Option<Span>,
    /// A member whose node is likelier to fail than this, by the cluster's `nodeRules`, holds no copies.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 1))]
    pub max_failure_probability: Option<f64>,
    /// Whether load, latency and failure probability lower a member's share of copies and primaries. Without them, the
    /// balancer leaves the cache alone too.
    pub weights: bool,
    /// How many members of a domain a partition probes before a copy becomes an exception.
    #[schemars(range(min = 1, max = 32))]
    pub probes: u32,
}

impl Default for Placement {
    fn default() -> Self {
        Self {
            strategy: Strategy::default(),
            min_separation: None,
            max_load: None,
            max_latency: None,
            max_failure_probability: None,
            weights: true,
            probes: 8,
        }
    }
}
