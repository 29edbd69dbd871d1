//! The operator's view of the API server. Pods and Secrets are watched by label, and only what is needed is kept.

mod store;
mod trim;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};

use k8s_openapi::{
    NamespaceResourceScope,
    api::{
        apps::v1::Deployment,
        core::v1::{Node, Pod, Secret},
        discovery::v1::{Endpoint, EndpointSlice},
    },
};
use kube::{Api, Client, ResourceExt};
use larder_crds::{CLUSTER_LABEL, CREDENTIALS_LABEL, CacheCluster, CacheRegion, NamedCache, TierPolicy};
use tokio::sync::Notify;

use self::store::{Scope, Store, Watched, Watcher};
use super::{Options, dedicated::DEDICATED_LABEL, inject::Size};
use crate::resolve::Resources;

#[derive(Clone)]
pub struct Watches {
    clusters: Store<CacheCluster>,
    caches: Store<NamedCache>,
    regions: Store<CacheRegion>,
    policies: Store<TierPolicy>,
    secrets: Store<Secret>,
    pub pods: Store<Pod>,
    pub deployments: Store<Deployment>,
    pub nodes: Store<Node>,
    /// Those of the operator's own Service.
    endpoints: Store<EndpointSlice>,
    pub changed: Arc<Notify>,
    watcher: Arc<Watcher>,
    store_hosts: Vec<String>,
}

/// What one namespace has.
#[derive(Default)]
pub struct Namespace {
    pub resources: Resources,
    /// By cluster.
    pub pods: BTreeMap<String, Vec<Arc<Pod>>>,
}

fn within<K: Watched<Scope = NamespaceResourceScope>>(client: &Client, namespaces: &[String]) -> Vec<(Scope, Api<K>)> {
    if namespaces.is_empty() {
        return vec![(Scope::Everything, Api::all(client.clone()))];
    }
    namespaces.iter().map(|name| (Scope::Namespace(name.clone()), Api::namespaced(client.clone(), name))).collect()
}

impl Watches {
    /// Returns once all that may be listed has been.
    pub async fn start(client: &Client, options: &Options) -> Self {
        let (mut watcher, namespaces) = (Watcher::new(), &options.watch_namespaces);
        let own = vec![(Scope::Nothing, Api::namespaced(client.clone(), &options.namespace))];
        let watches = Self {
            // Its managers tell whether the operator made it.
            clusters: watcher.start(within(client, namespaces), "", |_| ()),
            caches: watcher.start(within(client, namespaces), "", trim::managers),
            regions: watcher.start(within(client, namespaces), "", trim::managers),
            policies: watcher.start(within(client, namespaces), "", trim::managers),
            secrets: watcher.start(within(client, namespaces), CREDENTIALS_LABEL, trim::annotations),
            pods: watcher.start(within(client, namespaces), CLUSTER_LABEL, trim::pod),
            deployments: watcher.start(within(client, namespaces), DEDICATED_LABEL, trim::managers),
            nodes: watcher.start(vec![(Scope::Everything, Api::all(client.clone()))], "", trim::node),
            endpoints: watcher.start(own, &format!("kubernetes.io/service-name={}", options.name), trim::annotations),
            changed: watcher.changed.clone(),
            watcher: Arc::new(watcher),
            store_hosts: options.allowed_store_hosts.clone(),
        };
        while !watches.are_current() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        watches
    }

    /// For when the watches may have gone deaf.
    pub fn list_again(&self) {
        self.watcher.round.send_modify(|round| *round += 1);
    }

    /// Whether everything has been listed since [`Watches::list_again`].
    pub fn are_current(&self) -> bool {
        let round = *self.watcher.round.borrow();
        self.watcher.progress.iter().all(|progress| progress.has_finished(round))
    }

    /// The listed namespaces that cannot be seen whole. There, a pod that seemed to be missing would count as ended.
    pub fn unserved(&self) -> BTreeSet<String> {
        let unusable = self.watcher.progress.iter().filter(|progress| !progress.is_usable());
        unusable
            .filter_map(|it| if let Scope::Namespace(name) = &it.scope { Some(name.clone()) } else { None })
            .collect()
    }

    /// The control address of each ready replica of the operator, by its name.
    pub fn replicas(&self) -> BTreeMap<String, String> {
        fn replica(slice: &EndpointSlice, endpoint: &Endpoint) -> Option<(String, String)> {
            let port = slice.ports.iter().flatten().find(|port| port.name.as_deref() == Some("control"))?.port?;
            let address = SocketAddr::new(endpoint.addresses.first()?.parse().ok()?, port.try_into().ok()?);
            let is_ready = endpoint.conditions.as_ref().and_then(|conditions| conditions.ready) != Some(false);
            Some((endpoint.target_ref.as_ref()?.name.clone()?, address.to_string())).filter(|_| is_ready)
        }
        let slices = self.endpoints.state();
        slices.iter().flat_map(|slice| slice.endpoints.iter().filter_map(|it| replica(slice, it))).collect()
    }

    /// The cluster's NamedCaches.
    pub fn caches(&self, namespace: &str, cluster: &str) -> Vec<Arc<NamedCache>> {
        let mut caches = self.caches.state();
        caches.retain(|cache| cache.metadata.namespace.as_deref() == Some(namespace) && cache.spec.cluster == cluster);
        caches
    }

    /// Whether the cluster has a NamedCache, and every TierPolicy that one names.
    pub fn has_resources(&self, namespace: &str, cluster: &str) -> bool {
        let caches = self.caches(namespace, cluster);
        let mut policies = caches.iter().filter_map(|cache| cache.spec.tier_policy.as_ref());
        !caches.is_empty() && policies.all(|name| self.policies.get(namespace, name).is_some())
    }

    /// What the namespace's policies are judged by.
    pub fn surroundings(&self, namespace: &str) -> Resources {
        fn of<K: Watched>(store: &Store<K>, namespace: &str) -> Vec<Arc<K>> {
            store.state().into_iter().filter(|it| it.meta().namespace.as_deref() == Some(namespace)).collect()
        }
        let (caches, regions) = (of(&self.caches, namespace), of(&self.regions, namespace));
        Resources { caches, regions, store_hosts: self.store_hosts.clone(), ..Resources::default() }
    }

    pub fn size(&self, namespace: &str, cluster: &str) -> Size {
        let disk = |cache: &Arc<NamedCache>| {
            self.policies.get(namespace, cache.spec.tier_policy.as_ref()?)?.spec.disk()?.size.parse()
        };
        let spec = self.clusters.get(namespace, cluster).map(|found| found.spec.clone()).unwrap_or_default();
        Size {
            memory: spec.memory.0,
            cpu: spec.cpu,
            disk: self.caches(namespace, cluster).iter().filter_map(disk).fold(0, u64::saturating_add),
        }
    }

    /// Those that are served, and the names of those that are [`Watches::unserved`].
    pub fn namespaces(&self) -> (BTreeMap<String, Namespace>, BTreeSet<String>) {
        fn sort<K: Watched>(all: &mut BTreeMap<String, Namespace>, store: &Store<K>, put: fn(&mut Namespace, Arc<K>)) {
            store
                .state()
                .into_iter()
                .for_each(|object| put(all.entry(object.namespace().unwrap_or_default()).or_default(), object));
        }
        // First, so that a namespace which is being listed just now is not taken for whole.
        let unserved = self.unserved();
        let mut all = BTreeMap::new();
        sort(&mut all, &self.clusters, |into, cluster| into.resources.clusters.push(cluster));
        sort(&mut all, &self.caches, |into, cache| into.resources.caches.push(cache));
        sort(&mut all, &self.regions, |into, region| into.resources.regions.push(region));
        sort(&mut all, &self.policies, |into, policy| into.resources.policies.push(policy));
        sort(&mut all, &self.secrets, |into, secret| into.resources.secrets.push(secret));
        sort(&mut all, &self.pods, |into, pod| {
            into.pods.entry(pod.labels().get(CLUSTER_LABEL).cloned().unwrap_or_default()).or_default().push(pod);
        });
        all.retain(|name, _| !unserved.contains(name));
        all.values_mut().for_each(|namespace| namespace.resources.store_hosts.clone_from(&self.store_hosts));
        (all, unserved)
    }
}
