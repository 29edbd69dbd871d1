//! From one namespace's resources to what a cluster's coordinator and members need to know.

mod continuity;
mod hosts;
mod idle;
mod mistakes;
mod regions;
mod tiers;

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
    sync::Arc,
    time::Duration,
};

use k8s_openapi::api::core::v1::Secret;
use kube::{Resource, ResourceExt};
use larder_coordinator::{CacheSpec, Dedicated, Inputs, Pod};
use larder_crds::{self as crds, CacheCluster, CacheClusterSpec, CacheRegion, NamedCache, Span, TierPolicy};
use larder_placement::{
    CacheId, CacheSettings, Eviction, Level, NearCache, Placement, ReadFrom, Replication, Strategy, Topology,
};
use larder_proto::control::Store;

pub use self::{continuity::Holdups, idle::surprises};

#[derive(Clone, Default)]
pub struct Resources {
    pub clusters: Vec<Arc<CacheCluster>>,
    pub caches: Vec<Arc<NamedCache>>,
    pub regions: Vec<Arc<CacheRegion>>,
    pub policies: Vec<Arc<TierPolicy>>,
    pub secrets: Vec<Arc<Secret>>,
    /// Those beyond loopback that an `http` tier may name: `HOST`, `HOST:PORT` or `*.DOMAIN`.
    pub store_hosts: Vec<String>,
}

/// Why a resource is not Ready.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub reason: &'static str,
    pub message: String,
}

pub(crate) fn problem(reason: &'static str, message: String) -> Problem {
    Problem { reason, message }
}

/// One cluster, without its pods.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Resolved {
    pub spec: CacheClusterSpec,
    pub inputs: Inputs,
    pub stores: Vec<Store>,
    /// By the cache's name, and by the region's.
    pub cache_problems: BTreeMap<String, Problem>,
    pub region_problems: BTreeMap<String, Problem>,
    /// By the cache's name: what its settings do that few would expect.
    pub surprises: BTreeMap<String, Vec<String>>,
    /// What the cluster's [`crds::DISCARD_ANNOTATION`] lists.
    pub discarded: Vec<String>,
    /// The UIDs of the pods whose sidecar is not running, and which so have no map and no data.
    pub stopped_pods: BTreeSet<String>,
}

/// Where two resources ask for the same thing at once, the older gets it. Those from files have no age and keep their order.
fn oldest_first<'a, K: Resource>(resources: impl Iterator<Item = &'a Arc<K>>) -> Vec<&'a Arc<K>> {
    let mut resources: Vec<_> = resources.collect();
    resources.sort_by_key(|resource| resource.creation_timestamp().map(|created| (created.0, resource.name_any())));
    resources
}

fn span(span: Option<&Span>) -> Option<Duration> {
    span.and_then(Span::parse)
}

/// A resource from a file has no UID.
pub fn cache_id(cache: &NamedCache) -> CacheId {
    CacheId::of(&cache.uid().unwrap_or_else(|| cache.name_any()))
}

impl Resources {
    pub fn cluster_spec(&self, cluster: &str) -> CacheClusterSpec {
        self.clusters
            .iter()
            .find(|found| found.name_any() == cluster)
            .map(|found| found.spec.clone())
            .unwrap_or_default()
    }

    fn discarded(&self, cluster: &str) -> Vec<String> {
        let found = self.clusters.iter().find(|found| found.name_any() == cluster);
        let list = found.and_then(|found| found.annotations().get(crds::DISCARD_ANNOTATION));
        list.iter().flat_map(|list| list.split(',')).map(|entry| entry.trim().to_owned()).collect()
    }

    /// `folder` is where a relative `file://` URL lies. Without one, no directory can be a store.
    pub fn resolve(&self, cluster: &str, folder: Option<&Path>) -> Resolved {
        let spec = self.cluster_spec(cluster);
        let level = |level: &crds::Level| Level { name: level.name.clone(), node_label: level.node_label.clone() };
        let inputs = Inputs {
            topology: Topology(spec.topology.levels.iter().map(level).collect()),
            failure_timeout: spec.failure_timeout.parse().unwrap_or(Duration::from_secs(2)),
            dedicated: Dedicated {
                replicas: spec.dedicated.replicas,
                max_automatic: spec.dedicated.max_automatic,
                memory: spec.dedicated_memory().parse().unwrap_or_default(),
            },
            ..Inputs::default()
        };
        let mut out = Resolved { spec, inputs, discarded: self.discarded(cluster), ..Resolved::default() };
        let caches = oldest_first(self.caches.iter().filter(|cache| cache.spec.cluster == cluster));
        for cache in caches {
            let (name, mut settings) = (cache.name_any(), settings(&cache.spec));
            out.surprises.insert(name.clone(), surprises(&cache.spec));
            if let Some((store, trouble)) = self.store(cache, &mut settings, folder) {
                out.stores.push(store);
                out.cache_problems.extend(trouble.map(|trouble| (name.clone(), trouble)));
            }
            let regions = regions::resolve(
                &oldest_first(self.regions.iter().filter(|region| region.spec.cache == name)),
                &mut out,
            );
            out.inputs.caches.push(CacheSpec {
                id: cache_id(cache),
                name,
                partitions: cache.spec.partitions as usize,
                settings,
                is_deleted: false,
                regions,
            });
        }
        out
    }
}

fn eviction(eviction: crds::Eviction) -> Eviction {
    match eviction {
        crds::Eviction::Adaptive => Eviction::Adaptive,
        crds::Eviction::Lru => Eviction::Lru,
        crds::Eviction::Lfu => Eviction::Lfu,
        crds::Eviction::None | crds::Eviction::Volatile => Eviction::None,
    }
}

fn settings(spec: &crds::NamedCacheSpec) -> CacheSettings {
    let (placement, is_local) = (&spec.placement, spec.mode == crds::Mode::Local);
    CacheSettings {
        redis_database: spec.redis_database,
        replicated: spec.mode == crds::Mode::Replicated,
        copies: if is_local { 1 } else { spec.copies as usize },
        near_cache: spec.near_cache.clone().or_else(|| is_local.then(Default::default)).map(|near| NearCache {
            max_memory: near.max_memory.and_then(|most| most.parse()).unwrap_or(1 << 40),
            max_staleness: near.max_staleness.parse().unwrap_or_default(),
        }),
        replication: if spec.replication == crds::Replication::Sync { Replication::Sync } else { Replication::Async },
        read_from: if spec.read_from == crds::ReadFrom::Nearest { ReadFrom::Nearest } else { ReadFrom::Primary },
        max_staleness: span(spec.max_staleness.as_ref()),
        ttl: span(spec.ttl.as_ref()),
        eviction: eviction(spec.eviction),
        evicts_expiring: spec.eviction == crds::Eviction::Volatile,
        placement: Placement {
            strategy: if placement.strategy == crds::Strategy::Farthest {
                Strategy::Farthest
            } else {
                Strategy::Nearest
            },
            min_separation: placement.min_separation.clone(),
            max_load: placement.max_load,
            max_latency: span(placement.max_latency.as_ref()),
            max_failure_probability: placement.max_failure_probability,
            weights: placement.weights,
            probes: placement.probes as usize,
        },
        ..CacheSettings::default()
    }
}

impl Resolved {
    /// A storage pod with the cluster's memory, on a node that has those labels if it is known.
    pub fn pod(&self, name: &str, node: &str, labels: Option<&BTreeMap<String, String>>) -> Pod {
        let topology = &self.spec.topology;
        let label = |level: &crds::Level| labels?.get(&level.node_label).filter(|value| !value.is_empty()).cloned();
        let matches = |rule: &&crds::NodeRule| {
            rule.match_labels.iter().all(|(key, value)| labels.and_then(|l| l.get(key)) == Some(value))
        };
        Pod {
            name: name.into(),
            node: node.into(),
            labels: labels.map(|_| topology.levels.iter().map(label).collect()),
            failure_probability: topology.node_rules.iter().find(matches).map_or(0.0, |rule| rule.failure_probability),
            memory: self.spec.memory.parse().unwrap_or_default(),
            ..Pod::default()
        }
    }
}
