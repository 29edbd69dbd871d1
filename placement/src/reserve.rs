//! The room that the operator adds to a cluster by itself.

use serde::{Deserialize, Serialize};

/// Kept in the map, so that it outlasts the operator's leader.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Reserve {
    /// How many dedicated members should run, besides those that the `CacheCluster` asks for.
    pub automatic: u32,
    /// The sum of the members' memory limits when the cluster last had all its room. Automatic members make up for
    /// what is missing from this, and so never grow a cache.
    pub full_memory: u64,
}
