//! What the coordinator is told of the world, in terms that Kubernetes and files can both supply.

use std::{collections::BTreeMap, time::Duration};

use larder_placement::{CacheId, CacheSettings, Region, Role, Topology};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Inputs {
    pub topology: Topology,
    pub failure_timeout: Duration,
    pub caches: Vec<CacheSpec>,
    /// By UID. A pod that has finished, or whose object is gone, is left out.
    pub pods: BTreeMap<String, Pod>,
    pub dedicated: Dedicated,
}

/// The members that have no application beside them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Dedicated {
    /// How many the user asks for.
    pub replicas: u32,
    /// How many more the coordinator may ask for.
    pub max_automatic: u32,
    /// The memory limit of each, in bytes.
    pub memory: u64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct CacheSpec {
    pub id: CacheId,
    pub name: String,
    pub partitions: usize,
    /// Its `redis_database` is the number that the resource asks for. The coordinator says which it has.
    pub settings: CacheSettings,
    /// The resource is gone, and the cache is kept only until its data is safe.
    pub is_deleted: bool,
    /// No two have the same prefix, and none is nested in itself.
    pub regions: Vec<RegionSpec>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct RegionSpec {
    /// All but its home or spread, which the coordinator chooses.
    pub region: Region,
    pub colocate: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Pod {
    pub name: String,
    pub node: String,
    /// The node's label for each level. `None` while the node is not known.
    pub labels: Option<Vec<Option<String>>>,
    pub failure_probability: f64,
    pub role: Role,
    /// The sidecar's memory limit in bytes.
    pub memory: u64,
    /// Its grace period, once it is marked for deletion. Zero if it is about to be stopped without that.
    pub leaving: Option<Duration>,
    /// Its workload has a newer revision.
    pub outgoing: bool,
    /// It was made so lately that its sidecar may be about to join.
    pub young: bool,
    /// The operator runs the pod, as one of the [`Dedicated`] members.
    pub dedicated: bool,
}
