//! The operator's view of the API server. Pods and Secrets are watched by label, and only what is needed is kept.

use std::{collections::BTreeMap, fmt::Debug, sync::Arc};

use futures::StreamExt;
use k8s_openapi::{
    NamespaceResourceScope,
    api::{
        apps::v1::Deployment,
        core::v1::{Container, Node, Pod, PodSpec, PodStatus, Secret},
    },
};
use kube::{
    Api, Client, Resource, ResourceExt,
    core::PartialObjectMeta,
    runtime::{
        WatchStreamExt,
        reflector::{self, ObjectRef},
        watcher,
    },
};
use larder_crds::{CLUSTER_LABEL, CREDENTIALS_LABEL, CacheCluster, CacheRegion, NamedCache, TierPolicy};
use serde::de::DeserializeOwned;
use tokio::sync::Notify;

use super::{dedicated::DEDICATED_LABEL, inject::Size};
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
    pub nodes: Store<PartialObjectMeta<Node>>,
    pub changed: Arc<Notify>,
}

/// What one namespace has.
#[derive(Default)]
pub struct Namespace {
    pub resources: Resources,
    /// By cluster.
    pub pods: BTreeMap<String, Vec<Arc<Pod>>>,
}

/// The objects of one kind, from one watch or from one for each listed namespace.
#[derive(Clone)]
pub struct Store<K: Resource<DynamicType = ()> + 'static>(Vec<reflector::Store<K>>);

impl<K: Resource<DynamicType = ()> + Clone> Store<K> {
    /// `namespace` is empty for a kind that has none.
    pub fn get(&self, namespace: &str, name: &str) -> Option<Arc<K>> {
        let key = if namespace.is_empty() { ObjectRef::new(name) } else { ObjectRef::new(name).within(namespace) };
        self.0.iter().find_map(|store| store.get(&key))
    }

    fn state(&self) -> Vec<Arc<K>> {
        self.0.iter().flat_map(reflector::Store::state).collect()
    }
}

async fn watch<K>(apis: Vec<Api<K>>, label: &str, changed: &Arc<Notify>, trim: fn(&mut K)) -> anyhow::Result<Store<K>>
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static,
{
    let mut stores = Vec::new();
    for api in apis {
        let ((store, writer), changed) = (reflector::store(), changed.clone());
        let events = watcher(api, watcher::Config::default().labels(label).page_size(100)).default_backoff().modify(
            move |object| {
                object.meta_mut().managed_fields = None;
                trim(object);
            },
        );
        tokio::spawn(events.reflect(writer).for_each(move |event| {
            match event {
                Ok(_) => changed.notify_one(),
                Err(error) => tracing::warn!(kind = %K::kind(&()), %error, "a watch failed and will be retried"),
            }
            std::future::ready(())
        }));
        store.wait_until_ready().await?;
        stores.push(store);
    }
    Ok(Store(stores))
}

fn within<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(
    client: &Client,
    namespaces: &[String],
) -> Vec<Api<K>> {
    if namespaces.is_empty() {
        return vec![Api::all(client.clone())];
    }
    namespaces.iter().map(|namespace| Api::namespaced(client.clone(), namespace)).collect()
}

fn trim_pod(pod: &mut Pod) {
    let keep = |Container { name, command, image, resources, .. }| Container {
        name,
        command,
        image,
        resources,
        ..Container::default()
    };
    let containers = Vec::from_iter(super::pods::sidecar(pod).cloned().map(keep));
    let PodSpec { node_name, termination_grace_period_seconds, .. } = pod.spec.take().unwrap_or_default();
    pod.spec = Some(PodSpec { node_name, containers, termination_grace_period_seconds, ..PodSpec::default() });
    pod.status =
        pod.status.take().map(|PodStatus { phase, pod_ip, .. }| PodStatus { phase, pod_ip, ..PodStatus::default() });
    pod.annotations_mut().retain(|name, _| name.starts_with(larder_crds::GROUP));
}

impl Watches {
    /// Returns once everything has been listed: a pod that seemed to be missing would count as ended.
    pub async fn start(client: &Client, namespaces: &[String]) -> anyhow::Result<Self> {
        let changed = Arc::new(Notify::new());
        Ok(Self {
            clusters: watch(within(client, namespaces), "", &changed, |_| ()).await?,
            caches: watch(within(client, namespaces), "", &changed, |_| ()).await?,
            regions: watch(within(client, namespaces), "", &changed, |_| ()).await?,
            policies: watch(within(client, namespaces), "", &changed, |_| ()).await?,
            secrets: watch(within(client, namespaces), CREDENTIALS_LABEL, &changed, |it: &mut Secret| {
                it.annotations_mut().clear()
            })
            .await?,
            pods: watch(within(client, namespaces), CLUSTER_LABEL, &changed, trim_pod).await?,
            deployments: watch(within(client, namespaces), DEDICATED_LABEL, &changed, |_| ()).await?,
            nodes: watch(vec![Api::all(client.clone())], "", &changed, |it: &mut PartialObjectMeta<Node>| {
                it.annotations_mut().clear()
            })
            .await?,
            changed,
        })
    }

    pub fn size(&self, namespace: &str, cluster: &str) -> Size {
        let disk = |cache: &Arc<NamedCache>| {
            self.policies.get(namespace, cache.spec.tier_policy.as_ref()?)?.spec.disk()?.size.parse()
        };
        let mut caches = self.caches.state();
        caches.retain(|cache| cache.metadata.namespace.as_deref() == Some(namespace) && cache.spec.cluster == cluster);
        let memory = self.clusters.get(namespace, cluster).map(|found| found.spec.clone()).unwrap_or_default().memory.0;
        Size { memory, disk: caches.iter().filter_map(disk).fold(0, u64::saturating_add) }
    }

    pub fn namespaces(&self) -> BTreeMap<String, Namespace> {
        fn sort<K: Resource<DynamicType = ()> + Clone>(
            all: &mut BTreeMap<String, Namespace>,
            store: &Store<K>,
            put: fn(&mut Namespace, Arc<K>),
        ) {
            store
                .state()
                .into_iter()
                .for_each(|object| put(all.entry(object.namespace().unwrap_or_default()).or_default(), object));
        }
        let mut all = BTreeMap::new();
        sort(&mut all, &self.clusters, |into, cluster| into.resources.clusters.push(cluster));
        sort(&mut all, &self.caches, |into, cache| into.resources.caches.push(cache));
        sort(&mut all, &self.regions, |into, region| into.resources.regions.push(region));
        sort(&mut all, &self.policies, |into, policy| into.resources.policies.push(policy));
        sort(&mut all, &self.secrets, |into, secret| into.resources.secrets.push(secret));
        sort(&mut all, &self.pods, |into, pod| {
            into.pods.entry(pod.labels().get(CLUSTER_LABEL).cloned().unwrap_or_default()).or_default().push(pod);
        });
        all
    }
}
