//! The task behind a [`Cluster`]. While this replica leads, it proposes a map, stores it, and only then lets the
//! members have it. Otherwise it counts the members that want another leader.

use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use bytes::Bytes;
use larder_coordinator::{Audience, is_too_old};
use larder_placement::{ClusterMap, Time, change, stored};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use super::{Cluster, Published, Summary};
use crate::{
    clock,
    resolve::{Problem, Resolved, problem},
};

const TICK: Duration = Duration::from_millis(100);
const STORE_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(500);
/// How often a summary is made: while the map changes, and while it does not.
const SUMMARY: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(1));
/// A standby counts members by a map no older than twice this.
const RELOAD: Duration = Duration::from_millis(500);

pub struct Rounds {
    cluster: Arc<Cluster>,
    maps: watch::Sender<Published>,
    leading: watch::Sender<bool>,
    failure: Option<Problem>,
}

impl Rounds {
    pub fn new(cluster: Arc<Cluster>, maps: watch::Sender<Published>, leading: watch::Sender<bool>) -> Self {
        Self { cluster, maps, leading, failure: None }
    }

    pub async fn run(mut self) {
        let cluster = self.cluster.clone();
        loop {
            let term = tokio::select! {
                biased;
                term = until(&cluster, |term| term) => term,
                never = self.stand_by() => never,
            };
            *cluster.audience.lock() = Audience::default();
            // A write that is given up here may still be made. The next term begins by loading the map.
            tokio::select! {
                biased;
                () = until(&cluster, |now| (now != Some(term)).then_some(())) => {}
                never = self.lead() => never,
            }
            self.leading.send_replace(false);
            self.maps.send_replace(Published::default());
        }
    }

    async fn stand_by(&self) -> ! {
        let (cluster, mut loaded_at) = (&*self.cluster, None::<Instant>);
        loop {
            let is_alarmed = cluster.coordinator.lock().is_alarmed(clock::now());
            if is_alarmed && loaded_at.is_none_or(|at| at.elapsed() >= RELOAD) {
                let asked = Instant::now();
                match timeout(2 * RELOAD, self.read()).await {
                    Ok(Ok((map, _))) if !self.must_leave_alone(&map) => {
                        cluster.coordinator.lock().handle_stored(Arc::new(map));
                        loaded_at = Some(asked);
                    }
                    _ => sleep(RETRY).await,
                }
            }
            let audience = cluster.coordinator.lock().stand_by(clock::now());
            *cluster.audience.lock() = if loaded_at.is_some_and(|at| at.elapsed() < 2 * RELOAD) {
                audience
            } else {
                // None of them is known to want another leader.
                let pods = cluster.inputs().borrow().inputs.pods.len();
                Audience { members: pods, heard: cluster.coordinator.lock().reports().count(), leaderless: 0 }
            };
            sleep(TICK).await;
        }
    }

    async fn lead(&mut self) -> ! {
        let (cluster, (map, whole)) = (self.cluster.clone(), self.load().await);
        self.failure = None;
        self.maps.send_replace(Published { epoch: map.epoch, whole, change: None });
        cluster.coordinator.lock().take_over(map, clock::now());
        self.leading.send_replace(true);
        let (mut inputs, mut resolved) = (cluster.inputs(), Arc::<Resolved>::default());
        let (mut loaded_at, mut summarized, mut changed) = (Instant::now(), Instant::now(), true);
        loop {
            if loaded_at.elapsed() >= RELOAD && cluster.coordinator.lock().is_behind() {
                let (map, whole) = self.load().await;
                self.adopt(map, whole);
                (loaded_at, changed) = (Instant::now(), true);
            }
            let began = Instant::now();
            if !Arc::ptr_eq(&resolved, &inputs.borrow()) {
                resolved = inputs.borrow_and_update().clone();
                cluster.coordinator.lock().handle_inputs(resolved.inputs.clone());
                changed = true;
            }
            let proposal = self.propose();
            let (busy, calm) = (began.elapsed(), proposal.is_none());
            match proposal {
                Some(map) if cluster.backend.is_leader() => {
                    self.store(map).await;
                    changed = true;
                }
                _ => self.failure = None,
            }
            if summarized.elapsed() >= if changed { SUMMARY.0 } else { SUMMARY.1 } {
                self.summarize(calm.then(|| resolved.clone()));
                let coordinator = cluster.coordinator.lock();
                let map = coordinator.map();
                let is_lagging = coordinator.reports().any(|(id, report)| report.epoch < map.epoch && map.is_live(id));
                (summarized, changed) = (Instant::now(), !calm || is_lagging);
            }
            // However many reports come, most of the time is left for receiving them.
            sleep(2 * busy).await;
            tokio::select! {
                () = cluster.wake.notified() => {}
                Ok(()) = inputs.changed() => {}
                () = sleep(TICK) => {}
            }
        }
    }

    fn propose(&self) -> Option<ClusterMap> {
        let mut coordinator = self.cluster.coordinator.lock();
        if let Some(tenure) = self.cluster.backend.tenure() {
            coordinator.handle_tenure(tenure);
        }
        coordinator.propose(clock::now(), SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64)
    }

    /// The default map if none is stored.
    async fn read(&self) -> anyhow::Result<(ClusterMap, Bytes)> {
        let Some(bytes) = timeout(STORE_TIMEOUT, self.cluster.backend.load()).await?? else {
            return Ok(Default::default());
        };
        Ok((stored::decode(&bytes)?, bytes.into()))
    }

    fn must_leave_alone(&self, map: &ClusterMap) -> bool {
        is_too_old(map, &self.cluster.inputs().borrow().inputs)
    }

    /// Tries for as long as it takes: starting from nothing instead would empty every cache.
    async fn load(&mut self) -> (ClusterMap, Bytes) {
        loop {
            match self.read().await {
                Ok((map, _)) if self.must_leave_alone(&map) => {
                    let message = "This cluster is too old for this operator. Its members speak peer protocol 1, so \
                                   it is left as it is: no member joins or fails over. Install Larder 0.1.0, restart \
                                   the pods, and then upgrade again.";
                    tracing::error!(cluster = self.cluster.name, "{message}");
                    self.failure = Some(problem("ProtocolTooOld", message.into()));
                    self.summarize(None);
                }
                Ok(stored) => return stored,
                Err(error) => {
                    tracing::error!(cluster = self.cluster.name, "cannot load the partition map: {error:#}");
                    self.failure = Some(not_kept("loaded", &error));
                    self.summarize(None);
                }
            }
            sleep(4 * RETRY).await;
        }
    }

    async fn store(&mut self, map: ClusterMap) {
        let bytes = stored::encode(&map);
        let stored = timeout(STORE_TIMEOUT, self.cluster.backend.store(&bytes)).await;
        self.failure = None;
        let (map, whole) = match stored.unwrap_or_else(|late| Err(late.into())) {
            Ok(()) => (map, bytes.into()),
            Err(error) => {
                tracing::warn!(cluster = self.cluster.name, "cannot store the partition map: {error:#}");
                sleep(RETRY).await;
                // The write may have been made all the same.
                let loaded = self.load().await;
                let is_stuck = loaded.0.epoch <= self.cluster.coordinator.lock().map().epoch;
                self.failure = is_stuck.then(|| not_kept("stored", &error));
                loaded
            }
        };
        self.adopt(map, whole);
    }

    /// Goes on from a stored map, if it is a newer one, and lets the members have it.
    fn adopt(&self, map: ClusterMap, whole: Bytes) {
        let mut coordinator = self.cluster.coordinator.lock();
        let before = coordinator.map();
        if map.epoch > before.epoch {
            log_changes(&self.cluster.name, &map, before);
            let change = change::encode(before, &map).map(|change| (before.epoch, change.into()));
            self.maps.send_replace(Published { epoch: map.epoch, whole, change });
            coordinator.handle_stored(Arc::new(map));
        }
    }

    fn summarize(&self, settled_for: Option<Arc<Resolved>>) {
        let coordinator = self.cluster.coordinator.lock();
        let summary = Summary {
            map: coordinator.map().clone(),
            health: coordinator.map().caches.iter().map(|cache| (cache.id, coordinator.health(cache))).collect(),
            reports: coordinator.reports().map(|(id, report)| (id, report.clone())).collect(),
            settled_for,
            failure: self.failure.clone(),
        };
        drop(coordinator);
        self.cluster.backend.publish(Arc::new(summary));
    }
}

fn not_kept(action: &str, error: &anyhow::Error) -> Problem {
    let message = format!(
        "The partition map cannot be {action}. {error}. \
         Until the operator can keep that ConfigMap, no member joins or fails over."
    );
    problem("MapNotStored", message)
}

/// Waits for `check` to make something of the term: when this replica began to lead, if it does.
async fn until<T>(cluster: &Cluster, check: impl Fn(Option<Time>) -> Option<T>) -> T {
    loop {
        let since = cluster.backend.tenure().map(|tenure| tenure.since).unwrap_or_default();
        match check(cluster.backend.is_leader().then_some(since)) {
            Some(found) => return found,
            None => sleep(TICK).await,
        }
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
