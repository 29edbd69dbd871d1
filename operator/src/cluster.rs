//! Runs one cluster's coordinator: proposes a map, stores it, and only then lets the members have it.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use async_trait::async_trait;
use bytes::Bytes;
use larder_coordinator::{Coordinator, Health};
use larder_placement::{CacheId, ClusterMap, Epoch, Member, MemberId, Report, StoreReport, Time, change, stored};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::{sleep, timeout},
};

use crate::resolve::Resolved;

const TICK: Duration = Duration::from_millis(100);
const STORE_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(500);
/// How often a summary is made: while the map changes, and while it does not.
const SUMMARY: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(1));

/// All that a coordinator needs of the world. Kubernetes is one implementation, and a folder another.
#[async_trait]
pub trait Backend: Send + Sync + 'static {
    /// The resources and pods, kept current.
    fn inputs(&self) -> watch::Receiver<Arc<Resolved>>;

    /// The stored map, if there is one.
    async fn load(&self) -> anyhow::Result<Option<Vec<u8>>>;

    /// Replaces the map that was last loaded or stored. Fails if anyone else has written since.
    async fn store(&self, map: &[u8]) -> anyhow::Result<()>;

    /// Whether no other coordinator can have taken over yet.
    fn is_leader(&self) -> bool;

    fn publish(&self, summary: Arc<Summary>);
}

/// How the cluster is doing.
#[derive(Debug, Default, PartialEq)]
pub struct Summary {
    pub map: Arc<ClusterMap>,
    pub health: BTreeMap<CacheId, Health>,
    pub reports: BTreeMap<MemberId, Report>,
    /// The inputs that the map was made from, and that call for no further change right now.
    pub settled_for: Option<Arc<Resolved>>,
}

impl Summary {
    /// What each live member, by name, says of the cache's tiers.
    pub fn store_reports(&self, cache: CacheId) -> Vec<(String, StoreReport)> {
        let of = |member: &Member| {
            let report = self.reports.get(&member.id)?.stores.iter().find(|report| report.cache == cache)?;
            Some((member.name.clone(), report.clone()))
        };
        self.map.members.iter().filter(|member| member.is_live()).filter_map(of).collect()
    }
}

/// A stored map, as members are sent it.
#[derive(Clone, Default)]
pub struct Published {
    pub epoch: Epoch,
    pub whole: Bytes,
    /// Its difference from the map of that epoch.
    pub change: Option<(Epoch, Bytes)>,
}

pub struct Cluster {
    /// `CLUSTER.NAMESPACE`.
    pub name: String,
    backend: Arc<dyn Backend>,
    started: Instant,
    /// `None` until the stored map is loaded.
    coordinator: Mutex<Option<Coordinator>>,
    /// For each member: which of its streams counts.
    streams: Mutex<(u64, HashMap<MemberId, u64>)>,
    /// Empty until there is a map. Closed when the coordinator stops.
    map: watch::Receiver<Published>,
    wake: Notify,
}

/// A member's open stream. Dropping it tells the coordinator.
pub struct Connection {
    cluster: Arc<Cluster>,
    member: MemberId,
    number: u64,
}

impl Cluster {
    /// The cluster, and the task that coordinates it for as long as it is polled.
    pub fn new(name: String, backend: Arc<dyn Backend>) -> (Arc<Self>, impl Future<Output = ()>) {
        let (maps, map) = watch::channel(Published::default());
        let (coordinator, streams, wake) = Default::default();
        let cluster = Arc::new(Self { name, backend, started: Instant::now(), coordinator, streams, map, wake });
        (cluster.clone(), cluster.run(maps))
    }

    fn now(&self) -> Time {
        Time::default() + self.started.elapsed()
    }

    fn with<T>(&self, call: impl FnOnce(&mut Coordinator) -> T) -> Option<T> {
        self.coordinator.lock().as_mut().map(call)
    }

    pub fn maps(&self) -> watch::Receiver<Published> {
        self.map.clone()
    }

    pub fn inputs(&self) -> watch::Receiver<Arc<Resolved>> {
        self.backend.inputs()
    }

    /// `None` while the stored map is not loaded.
    pub fn connect(self: &Arc<Self>, member: MemberId, uid: String, address: String) -> Option<Connection> {
        let (count, current) = &mut *self.streams.lock();
        self.with(|coordinator| coordinator.handle_hello(member, uid, address, self.now()))?;
        *count += 1;
        current.insert(member, *count);
        self.wake.notify_one();
        Some(Connection { cluster: self.clone(), member, number: *count })
    }

    async fn load(&self) -> Option<(ClusterMap, Bytes)> {
        loop {
            let load = async {
                let bytes = timeout(STORE_TIMEOUT, self.backend.load()).await??;
                anyhow::Ok(bytes.map(|bytes| stored::decode(&bytes).map(|map| (map, bytes.into()))).transpose()?)
            };
            match load.await {
                Ok(stored) => return stored,
                // Starting from nothing instead would empty every cache.
                Err(error) => tracing::error!(cluster = self.name, "cannot load the partition map: {error:#}"),
            }
            sleep(4 * RETRY).await;
        }
    }

    async fn run(self: Arc<Self>, maps: watch::Sender<Published>) {
        let mut inputs = self.backend.inputs();
        let (map, bytes) = self.load().await.unwrap_or_default();
        let mut resolved = inputs.borrow_and_update().clone();
        maps.send_replace(Published { epoch: map.epoch, whole: bytes, change: None });
        *self.coordinator.lock() = Some(Coordinator::new(map, resolved.inputs.clone(), self.now()));
        let (mut summarized, mut changed) = (Instant::now(), true);
        loop {
            let began = Instant::now();
            if !Arc::ptr_eq(&resolved, &inputs.borrow()) {
                resolved = inputs.borrow_and_update().clone();
                self.with(|coordinator| coordinator.handle_inputs(resolved.inputs.clone()));
                changed = true;
            }
            let unix_millis = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
            let proposal = self.with(|coordinator| coordinator.propose(self.now(), unix_millis)).flatten();
            let (busy, calm) = (began.elapsed(), proposal.is_none());
            if let Some(map) = proposal.filter(|_| self.backend.is_leader()) {
                self.store(map, &maps).await;
                changed = true;
            }
            if summarized.elapsed() >= if changed { SUMMARY.0 } else { SUMMARY.1 } {
                self.summarize(calm.then(|| resolved.clone()));
                let lagging =
                    self.with(|c| c.reports().any(|(id, report)| report.epoch < c.map().epoch && c.map().is_live(id)));
                (summarized, changed) = (Instant::now(), !calm || lagging == Some(true));
            }
            // However many reports come, most of the time is left for receiving them.
            sleep(2 * busy).await;
            tokio::select! {
                () = self.wake.notified() => {}
                Ok(()) = inputs.changed() => {}
                () = sleep(TICK) => {}
            }
        }
    }

    async fn store(&self, map: ClusterMap, maps: &watch::Sender<Published>) {
        let bytes = stored::encode(&map);
        let stored =
            match timeout(STORE_TIMEOUT, self.backend.store(&bytes)).await.unwrap_or_else(|late| Err(late.into())) {
                Ok(()) => Some((map, bytes.into())),
                Err(error) => {
                    tracing::warn!(cluster = self.name, "cannot store the partition map: {error:#}");
                    sleep(RETRY).await;
                    // The write may have been made all the same.
                    self.load().await
                }
            };
        let Some((map, bytes)) = stored else { return };
        self.with(|coordinator| {
            if map.epoch > coordinator.map().epoch {
                log_changes(&self.name, &map, coordinator.map());
                let change =
                    change::encode(coordinator.map(), &map).map(|change| (coordinator.map().epoch, change.into()));
                maps.send_replace(Published { epoch: map.epoch, whole: bytes, change });
                coordinator.handle_stored(Arc::new(map));
            }
        });
    }

    fn summarize(&self, settled_for: Option<Arc<Resolved>>) {
        let summary = self.with(|coordinator| Summary {
            map: coordinator.map().clone(),
            health: coordinator.map().caches.iter().map(|cache| (cache.id, coordinator.health(cache))).collect(),
            reports: coordinator.reports().map(|(id, report)| (id, report.clone())).collect(),
            settled_for,
        });
        summary.into_iter().for_each(|summary| self.backend.publish(Arc::new(summary)));
    }
}

fn log_changes(cluster: &str, map: &ClusterMap, before: &ClusterMap) {
    for member in
        map.members.iter().filter(|member| before.member(member.id).is_none_or(|old| old.state != member.state))
    {
        tracing::info!(cluster, member = member.name, state = ?member.state, "a member's state changed");
    }
    for cache in &map.caches {
        let partitions = before.cache(cache.id).map_or(0, |before| cache.restarted_since(before));
        if partitions > 0 {
            tracing::warn!(cluster, cache = cache.name, partitions, "partitions lost every copy");
        }
    }
}

impl Connection {
    /// Returns whether the member has standing, and whether it is dismissed.
    pub fn report(&self, report: Report) -> (bool, bool) {
        let (cluster, leaving) = (&self.cluster, report.leaving);
        if cluster.streams.lock().1.get(&self.member) != Some(&self.number) {
            return (false, false);
        }
        cluster.wake.notify_one();
        let answer = cluster.with(|coordinator| {
            let live = coordinator.handle_report(self.member, report, cluster.now());
            (live, leaving && coordinator.dismisses(self.member))
        });
        answer.filter(|_| cluster.backend.is_leader()).unwrap_or_default()
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let current = &mut self.cluster.streams.lock().1;
        if current.get(&self.member) == Some(&self.number) {
            current.remove(&self.member);
            self.cluster.with(|coordinator| coordinator.handle_disconnect(self.member));
            self.cluster.wake.notify_one();
        }
    }
}
