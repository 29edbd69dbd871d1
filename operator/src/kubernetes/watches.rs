//! The operator's view of the API server. Pods and Secrets are watched by label, and only what is needed is kept.

use std::{collections::BTreeMap, fmt::Debug, sync::Arc};

use futures::StreamExt;
use k8s_openapi::api::core::v1::{Node, Pod, PodSpec, Secret};
use kube::{
    Api, Client, Resource, ResourceExt,
    core::PartialObjectMeta,
    runtime::{
        WatchStreamExt,
        reflector::{self, Store},
        watcher,
    },
};
use larder_crds::{CLUSTER_LABEL, CREDENTIALS_LABEL, CacheCluster, CacheRegion, NamedCache, TierPolicy};
use serde::de::DeserializeOwned;
use tokio::sync::Notify;

use super::inject::CONTAINER;
use crate::resolve::Resources;

#[derive(Clone)]
pub struct Watches {
    pub clusters: Store<CacheCluster>,
    caches: Store<NamedCache>,
    regions: Store<CacheRegion>,
    policies: Store<TierPolicy>,
    secrets: Store<Secret>,
    pub pods: Store<Pod>,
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

async fn watch<K>(client: &Client, label: &str, changed: &Arc<Notify>, trim: fn(&mut K)) -> anyhow::Result<Store<K>>
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static,
{
    let (store, writer) = reflector::store();
    let events = watcher(Api::<K>::all(client.clone()), watcher::Config::default().labels(label)).default_backoff();
    let events = events.modify(move |object| {
        object.managed_fields_mut().clear();
        trim(object);
    });
    let changed = changed.clone();
    tokio::spawn(events.reflect(writer).for_each(move |event| {
        match event {
            Ok(_) => changed.notify_one(),
            Err(error) => tracing::warn!(kind = %K::kind(&()), %error, "a watch failed and will be retried"),
        }
        std::future::ready(())
    }));
    store.wait_until_ready().await?;
    Ok(store)
}

fn trim_pod(pod: &mut Pod) {
    let PodSpec { node_name, init_containers, termination_grace_period_seconds, .. } =
        pod.spec.take().unwrap_or_default();
    let init_containers =
        init_containers.map(|all| all.into_iter().filter(|container| container.name == CONTAINER).collect());
    pod.spec = Some(PodSpec { node_name, init_containers, termination_grace_period_seconds, ..PodSpec::default() });
}

impl Watches {
    /// Returns once everything has been listed: a pod that seemed to be missing would count as ended.
    pub async fn start(client: &Client) -> anyhow::Result<Self> {
        let changed = Arc::new(Notify::new());
        Ok(Self {
            clusters: watch(client, "", &changed, |_| ()).await?,
            caches: watch(client, "", &changed, |_| ()).await?,
            regions: watch(client, "", &changed, |_| ()).await?,
            policies: watch(client, "", &changed, |_| ()).await?,
            secrets: watch(client, CREDENTIALS_LABEL, &changed, |secret: &mut Secret| secret.annotations_mut().clear())
                .await?,
            pods: watch(client, CLUSTER_LABEL, &changed, trim_pod).await?,
            nodes: watch(client, "", &changed, |node: &mut PartialObjectMeta<Node>| node.annotations_mut().clear())
                .await?,
            changed,
        })
    }

    /// The bytes of disk that a cluster's caches want in each member.
    pub fn disk(&self, namespace: &str, cluster: &str) -> u64 {
        let size = |cache: &NamedCache| {
            let policy =
                self.policies.get(&reflector::ObjectRef::new(cache.spec.tier_policy.as_ref()?).within(namespace))?;
            policy.spec.disk()?.size.parse()
        };
        let caches = self.caches.state_filter(|cache| {
            cache.metadata.namespace.as_deref() == Some(namespace) && cache.spec.cluster == cluster
        });
        caches.iter().filter_map(|cache| size(cache)).fold(0, u64::saturating_add)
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
