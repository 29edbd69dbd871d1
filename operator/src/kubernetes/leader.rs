//! What the leading replica does: runs a coordinator for each cluster, and feeds it what the watches see.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use k8s_openapi::jiff::Timestamp;
use kube::{Api, Client, ResourceExt, api::DeleteParams};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    task::AbortHandle,
    time::{sleep, timeout},
};

use super::{
    Options,
    backend::{ConfigMapBackend, map_name},
    inject::Injector,
    lease::Lease,
    pods,
    report::Reporter,
    watches::{Namespace, Watches},
};
use crate::cluster::{Cluster, Summary};

/// Pods grow older without an event.
const REFRESH: Duration = Duration::from_secs(5);
/// Status is written no more often than this, and ever less often while writes fail.
const REPORT_GAP: Duration = Duration::from_millis(250);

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

pub struct Leader {
    client: Client,
    watches: Watches,
    pub lease: Arc<Lease>,
    injector: Arc<Injector>,
    pod: String,
    running: Mutex<BTreeMap<Key, Running>>,
    published: Arc<Notify>,
}

/// Stops every coordinator when leading ends, however it ends.
struct Term<'a>(&'a Leader);

impl Drop for Term<'_> {
    fn drop(&mut self) {
        self.0.running.lock().clear();
    }
}

impl Leader {
    pub fn new(
        client: Client,
        watches: Watches,
        lease: Arc<Lease>,
        injector: Arc<Injector>,
        options: &Options,
    ) -> Self {
        Self {
            client,
            watches,
            lease,
            injector,
            pod: options.pod.clone(),
            running: Mutex::default(),
            published: Arc::default(),
        }
    }

    pub fn cluster(&self, key: &Key) -> Option<Arc<Cluster>> {
        self.running.lock().get(key).map(|running| running.cluster.clone())
    }

    pub fn summaries(&self) -> Vec<(Key, Arc<Summary>)> {
        self.running
            .lock()
            .iter()
            .filter_map(|(key, running)| Some((key.clone(), running.backend.summary.lock().clone()?)))
            .collect()
    }

    /// Writing status is apart from feeding coordinators, so that a slow API server delays no failover.
    pub async fn run(&self) {
        let _term = Term(self);
        let feed = async {
            loop {
                let began = std::time::Instant::now();
                self.feed();
                // However many pods change, most of the time is left for the rest.
                sleep(Duration::from_millis(2) + 4 * began.elapsed()).await;
                _ = timeout(REFRESH, self.watches.changed.notified()).await;
            }
        };
        let report = async {
            let (mut reporter, mut gap) = (
                Reporter::new(self.client.clone(), self.watches.clone(), self.injector.clone(), self.pod.clone()),
                REPORT_GAP,
            );
            loop {
                let backends =
                    self.running.lock().iter().map(|(key, running)| (key.clone(), running.backend.clone())).collect();
                gap = if reporter.report(&backends).await { REPORT_GAP } else { REFRESH.min(2 * gap) };
                sleep(gap).await;
                _ = timeout(REFRESH, self.published.notified()).await;
            }
        };
        tokio::join!(feed, report);
    }

    fn feed(&self) {
        let mut running = self.running.lock();
        let mut unwanted = std::mem::take(&mut *running);
        for (namespace, Namespace { resources, pods }) in self.watches.namespaces() {
            let named = resources.clusters.iter().map(|cluster| cluster.name_any());
            let used = resources.caches.iter().map(|cache| cache.spec.cluster.clone());
            let joined = pods
                .iter()
                .filter(|(_, pods)| pods.iter().any(|pod| pods::sidecar(pod).is_some()))
                .map(|(name, _)| name.clone());
            for name in named.chain(used).chain(joined).collect::<BTreeSet<_>>() {
                let mut resolved = resources.resolve(&name, None);
                let labels = |node: &str| self.watches.nodes.get("", node).map(|node| node.labels().clone());
                resolved.inputs.pods =
                    pods::convert(pods.get(&name).map_or(&[], Vec::as_slice), &resolved, labels, Timestamp::now());
                let (key, resolved) = ((namespace.clone(), name), Arc::new(resolved));
                let cluster =
                    unwanted.remove(&key).unwrap_or_else(|| self.start(&key, watch::Sender::new(resolved.clone())));
                if *cluster.backend.inputs.borrow() != resolved {
                    cluster.backend.inputs.send_replace(resolved);
                }
                running.insert(key, cluster);
            }
        }
        // No resource and no pod is left of these.
        for ConfigMapBackend { maps, name, version, .. } in unwanted.values().map(|running| &*running.backend) {
            let (maps, name) = (maps.clone(), name.clone());
            let Some(version) = version.lock().clone() else { continue };
            let unchanged = DeleteParams::default()
                .preconditions(kube::api::Preconditions { resource_version: Some(version), uid: None });
            tokio::spawn(async move {
                maps.delete(&name, &unchanged).await.inspect_err(|error| tracing::debug!(%error, "a map was left"))
            });
        }
        self.published.notify_one();
    }

    fn start(&self, (namespace, name): &Key, inputs: watch::Sender<Arc<crate::resolve::Resolved>>) -> Running {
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
