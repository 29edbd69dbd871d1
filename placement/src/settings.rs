//! A cache's settings, as the map carries them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Protocol;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct CacheSettings {
    pub redis_database: Option<u32>,
    /// Every storage member holds every partition, whatever `copies` says.
    pub replicated: bool,
    pub copies: usize,
    pub replication: Replication,
    pub read_from: ReadFrom,
    /// The secondaries of an `Async` cache are read while they lag by less.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_staleness: Option<Duration>,
    pub ttl: Option<Duration>,
    pub eviction: Eviction,
    /// How long a row of a mapped table is cached if no `ttl` applies to it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub row_ttl: Option<Duration>,
    /// With [`Eviction::None`] this is the policy `Volatile`: items that have a TTL, or that the store has, may go.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub evicts_expiring: bool,
    /// `None` for a cache without a store.
    pub store: Option<StoreWrites>,
    /// Where the tiers lie, in words. A policy that names others is not applied to the cache.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tiers: Vec<String>,
    /// The columns of a mapped table, and otherwise none.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub columns: Vec<String>,
    /// The store is an application.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub external: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub classes: Vec<Class>,
    /// An item that is read back leaves the store.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub hierarchical: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offload: Option<Offload>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub near_cache: Option<NearCache>,
    pub placement: Placement,
}

impl Default for CacheSettings {
    fn default() -> Self {
        Self {
            redis_database: None,
            replicated: false,
            copies: 2,
            replication: Replication::Sync,
            read_from: ReadFrom::Nearest,
            max_staleness: None,
            ttl: None,
            row_ttl: None,
            eviction: Eviction::Adaptive,
            evicts_expiring: false,
            store: None,
            tiers: Vec::new(),
            columns: Vec::new(),
            external: false,
            classes: Vec::new(),
            hierarchical: false,
            offload: None,
            near_cache: None,
            placement: Placement::default(),
        }
    }
}

impl CacheSettings {
    /// Those of an `Async` cache lag, so they are read only under `max_staleness`.
    pub fn reads_from_secondaries(&self) -> bool {
        self.read_from == ReadFrom::Nearest && self.replication == Replication::Sync
    }

    pub fn writes_store(&self) -> bool {
        matches!(self.store, Some(StoreWrites::Through | StoreWrites::Behind | StoreWrites::OnOffload))
    }

    /// Whether items say that a client has given their TTL. One that is given while the store is only read must not
    /// delete a row after an edit.
    pub fn marks_own_ttl(&self, protocol: Protocol) -> bool {
        protocol >= Protocol::V3 && self.store != Some(StoreWrites::Never)
    }

    /// Whether a store has been added to those that `before` had. The map of 0.1.0 names none.
    pub fn has_more_stores_than(&self, before: &Self) -> bool {
        let count = |settings: &Self| {
            settings.tiers.iter().filter(|tier| !["disk", "moveDown"].contains(&tier.as_str())).count()
        };
        count(before) > 0 && count(self) > count(before)
    }

    /// Whether its items are written as the rows of a table.
    pub fn is_mapped(&self) -> bool {
        self.writes_store() && !self.columns.is_empty()
    }

    /// Whether the store holds the cache's items and nothing else, so that what leaves the cache leaves the store.
    pub fn owns_store(&self) -> bool {
        self.writes_store() && !self.has_foreign_store()
    }

    /// Whether the store is a user's table or application, where a TTL says only how long an item is cached.
    pub fn has_foreign_store(&self) -> bool {
        self.external || !self.columns.is_empty()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Replication {
    Sync,
    Async,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ReadFrom {
    Nearest,
    Primary,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Eviction {
    Adaptive,
    Lru,
    Lfu,
    None,
}

/// When changes go to the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum StoreWrites {
    Through,
    Behind,
    OnOffload,
    Never,
    /// The cache or its policy has been deleted. No change is accepted, and those that are owed are stored at once.
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Offload {
    /// A share of the member's budget.
    pub target_usage: f64,
    pub half_life: Duration,
    /// The share of an item's fair value that its size decides.
    pub size_weight: f64,
    /// The first that matches applies.
    pub rules: Vec<Rule>,
    /// The bytes that the cache may take of each member's disk.
    pub disk: Option<u64>,
}

impl Default for Offload {
    fn default() -> Self {
        Self {
            target_usage: 0.7,
            half_life: Duration::from_secs(3600),
            size_weight: 0.25,
            rules: Vec::new(),
            disk: None,
        }
    }
}

/// It matches the items that have all it names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Rule {
    pub tag: Option<String>,
    pub region: Option<String>,
    pub key_prefix: Option<String>,
    pub action: RuleAction,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RuleAction {
    Pin,
    Archive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Strategy {
    Farthest,
    Nearest,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Placement {
    pub strategy: Strategy,
    /// The name of a level.
    pub min_separation: Option<String>,
    pub max_load: Option<f64>,
    pub max_latency: Option<Duration>,
    pub max_failure_probability: Option<f64>,
    /// Whether load, latency and failure probability bear on a member's share.
    pub weights: bool,
    pub probes: usize,
}

impl Default for Placement {
    fn default() -> Self {
        Self {
            strategy: Strategy::Farthest,
            min_separation: None,
            max_load: None,
            max_latency: None,
            max_failure_probability: None,
            weights: true,
            probes: 8,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct NearCache {
    pub max_memory: u64,
    pub max_staleness: Duration,
}

/// It matches the items that have all it names. Those without a tag are looked at first, so that a key alone says
/// whether its store is left out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Class {
    pub tag: Option<String>,
    pub region: Option<String>,
    pub key_prefix: Option<String>,
    /// `Through` or `Never`.
    pub write: StoreWrites,
}
