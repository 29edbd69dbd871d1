use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Common {
    /// The generation of the spec that this status speaks of.
    pub observed_generation: Option<i64>,
    /// How things stand, in a few words for people. Tools should read the conditions.
    pub phase: Option<String>,
    /// `Ready`, and others that say what falls short and why.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}

/// What the operator sees.
#[derive(Clone, Debug, Default, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CacheClusterStatus {
    #[serde(flatten)]
    pub common: Common,
    /// Members that are serving, clients included.
    pub members: Option<u32>,
    /// Members that are handing their copies over.
    pub draining: Option<u32>,
    /// Members that are out of reach.
    pub down: Option<u32>,
    /// How many members of the present size the data needs for all its copies, with headroom for writes.
    pub members_needed: Option<u32>,
    /// How many it needs for one copy. With fewer, data is lost.
    pub fewest_members: Option<u32>,
    /// How many dedicated members the operator has asked for by itself.
    pub automatic_replicas: Option<u32>,
    /// The pods of all dedicated members.
    pub dedicated_replicas: Option<u32>,
    /// The label selector for them.
    pub dedicated_selector: Option<String>,
}

/// What the operator sees.
#[derive(Clone, Debug, Default, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct NamedCacheStatus {
    #[serde(flatten)]
    pub common: Common,
    /// The number by which `SELECT` reaches the cache.
    pub redis_database: Option<u32>,
    /// The built-in Redis databases whose keys this cache holds besides its own.
    pub built_in_databases: Option<String>,
    /// The widest level of which one unit can be lost right now without losing data; or `member`, or `none`.
    pub survives: Option<String>,
    /// Copies of partitions that are in sync.
    pub copies_in_sync: Option<u32>,
    /// How many there should be.
    pub copies_wanted: Option<u32>,
    /// Copies that fit on no member.
    pub copies_pending: Option<u32>,
    /// Partitions that are not yet where they are planned to be.
    pub partitions_moving: Option<u32>,
    /// Copies on a member that none of their probes finds.
    pub exceptions: Option<u32>,
    /// The keys whose transactions and scripts have spanned partitions most in the last minute or two.
    pub spanning: Option<Vec<Spanning>>,
    /// The partitions and keys that have had far more than their share of requests in the last seconds.
    pub busiest: Option<Vec<Busy>>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Busy {
    /// The partition's number.
    pub partition: u32,
    /// Its requests in a second, rounded down to two digits.
    pub per_second: u32,
    /// Its busiest keys. A part of one that could be a token or an address is cut short.
    pub keys: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Spanning {
    /// The prefix that all keys of these transactions have, or else some of their own. A key without one has "".
    pub prefixes: Vec<String>,
    /// How many there are in a minute, rounded down to one digit.
    pub per_minute: u32,
    /// The CacheRegion that would keep them in one partition, if one could.
    pub advice: String,
}

/// What the operator sees.
#[derive(Clone, Debug, Default, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CacheRegionStatus {
    #[serde(flatten)]
    pub common: Common,
    /// The partition that holds a co-located region.
    pub partition: Option<u32>,
}

/// What the operator sees.
#[derive(Clone, Debug, Default, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct TierPolicyStatus {
    #[serde(flatten)]
    pub common: Common,
    /// Changes that are due and that the store does not have, over all the caches that use the policy.
    pub backlog: Option<i64>,
    /// How long the oldest of them has been due.
    pub oldest_dirty_seconds: Option<i64>,
    /// Changes that the store has refused to the members that are running.
    pub rejected: Option<i64>,
    /// Partitions that have started empty and are being filled from the store.
    pub partitions_warming: Option<i64>,
    /// Items that the members which are running have loaded for that.
    pub items_warmed: Option<i64>,
    /// Items that were in memory before the store was added, and are yet to be stored.
    pub items_unsaved: Option<i64>,
}
