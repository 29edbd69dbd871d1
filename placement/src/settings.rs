//! A cache's settings, as the map carries them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct CacheSettings {
    pub redis_database: Option<u32>,
    /// Every storage member holds every partition, whatever `copies` says.
    pub replicated: bool,
    pub copies: usize,
    pub replication: Replication,
    pub read_from: ReadFrom,
    pub ttl: Option<Duration>,
    pub eviction: Eviction,
    /// `None` for a cache without a store.
    pub store: Option<StoreWrites>,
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
            ttl: None,
            eviction: Eviction::Adaptive,
            store: None,
            placement: Placement::default(),
        }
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

/// Whether a reply waits for the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum StoreWrites {
    Through,
    Behind,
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
