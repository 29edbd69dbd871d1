//! Every replica keeps a coordinator for each cluster, and feeds it what the watches see.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use k8s_openapi::jiff::Timestamp;
use kube::{
    Api, Client, ResourceExt,
    api::{DeleteParams, Preconditions},
};
use larder_coordinator::Audience;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    task::AbortHandle,
    time::{sleep, timeout},
};

use super::{
    api::in_time,
    backend::{ConfigMapBackend, map_name},
    lease::{Candidate, Lease},
    pods,
    watches::{Namespace, Watches},
};
use crate::{
    cluster::{Cluster, Summary},
    resolve::Resolved,
};

/// Pods grow older without an event.
pub const REFRESH: Duration = Duration::from_secs(5);

/// A namespace and a cluster's name.
pub type Key = (String, String);

struct Running {
    cluster: Arc<Cluster>,
    backend: Arc<ConfigMapBackend>,
    task: AbortHandle,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub struct Clusters {
    client: Client,
    watches: Watches,
    pub lease: Arc<Lease>,
    running: Mutex<BTreeMap<Key, Running>>,
    /// There may be something new to report.
    pub published: Arc<Notify>,
}

impl Clusters {
    pub fn new(client: Client, watches: Watches, lease: Arc<Lease>) -> Self {
        Self { client, watches, lease, running: Mutex::default(), published: Arc::default() }
    }

    pub fn get(&self, key: &Key) -> Option<Arc<Cluster>> {
        self.running.lock().get(key).map(|running| running.cluster.clone())
    }

    /// Those of this replica's present term as leader.
    pub fn summaries(&self) -> BTreeMap<Key, Arc<Summary>> {
        let summary = |(key, running): (&Key, &Running)| Some((key.clone(), running.backend.summary.lock().clone()?));
        self.running.lock().iter().filter_map(summary).collect()
    }

    pub fn forget_summaries(&self) {
        self.running.lock().values().for_each(|running| *running.backend.summary.lock() = None);
    }

    /// Ends the members' streams too.
    pub fn stop(&self) {
        self.running.lock().clear();
    }

    pub async fn keep_fed(&self) -> ! {
        loop {
            let began = std::time::Instant::now();
            self.feed();
            // However many pods change, most of the time is left for the rest.
            sleep(Duration::from_millis(2) + 4 * began.elapsed()).await;
            _ = timeout(REFRESH, self.watches.changed.notified()).await;
        }
    }

    /// No resource and no pod is left of the cluster.
    fn delete_map(&self, backend: &ConfigMapBackend) {
        let Some(version) = backend.version.lock().clone().filter(|_| self.lease.is_held()) else { return };
        let (maps, name) = (backend.maps.clone(), backend.name.clone());
        let unchanged =
            DeleteParams::default().preconditions(Preconditions { resource_version: Some(version), uid: None });
        tokio::spawn(async move {
            in_time(maps.delete(&name, &unchanged)).await.inspect_err(|error| tracing::debug!(%error, "a map was left"))
        });
    }

    fn start(&self, (namespace, name): &Key, inputs: watch::Sender<Arc<Resolved>>) -> Running {
        let backend = Arc::new(ConfigMapBackend {
            maps: Api::namespaced(self.client.clone(), namespace),
            name: map_name(name),
            lease: self.lease.clone(),
            inputs,
            summary: Mutex::default(),
            published: self.published.clone(),
            version: Mutex::default(),
        });
        let (cluster, run) = Cluster::new(format!("{name}.{namespace}"), backend.clone());
        Running { cluster, backend, task: tokio::spawn(run).abort_handle() }
    }
}

impl Candidate for Clusters {
    fn audience(&self) -> Audience {
        self.running.lock().values().map(|running| running.cluster.audience()).sum()
    }

    fn feed(&self) {
        let mut running = self.running.lock();
        let mut unwanted = std::mem::take(&mut *running);
        let (namespaces, unserved) = self.watches.namespaces();
        for (namespace, Namespace { resources, pods }) in namespaces {
            let named = resources.clusters.iter().map(|cluster| cluster.name_any());
            let used = resources.caches.iter().map(|cache| cache.spec.cluster.clone());
            let joined = pods
                .iter()
                .filter(|(_, pods)| pods.iter().any(|pod| pods::sidecar(pod).is_some()))
                .map(|(name, _)| name.clone());
            for name in named.chain(used).chain(joined).collect::<BTreeSet<_>>() {
                let mut resolved = resources.resolve(&name, None);
                let (pods, node) =
                    (pods.get(&name).map_or(&[][..], Vec::as_slice), |name: &str| self.watches.nodes.get("", name));
                resolved.inputs.pods = pods::convert(pods, &resolved, node, Timestamp::now());
                resolved.stopped_pods = pods::stopped(pods);
                let (key, resolved) = ((namespace.clone(), name), Arc::new(resolved));
                let cluster =
                    unwanted.remove(&key).unwrap_or_else(|| self.start(&key, watch::Sender::new(resolved.clone())));
                if *cluster.backend.inputs.borrow() != resolved {
                    cluster.backend.inputs.send_replace(resolved);
                }
                running.insert(key, cluster);
            }
        }
        for (key, cluster) in unwanted {
            if !unserved.contains(&key.0) {
                self.delete_map(&cluster.backend);
            } else if cluster.cluster.has_connections() {
                // What cannot be seen has not been deleted.
                running.insert(key, cluster);
            }
        }
        self.published.notify_one();
    }
}
