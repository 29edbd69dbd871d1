//! The task behind a [`Cluster`]. While this replica leads, it proposes a map, stores it, and only then lets the
//! members have it. A stored map that is deleted, or replaced by an older one, is made again.

use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use bytes::Bytes;
use larder_coordinator::{Audience, Coordinator};
use larder_placement::{ClusterMap, Epoch, Time, change, stored};
use larder_proto::control::Store;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use super::{Cluster, Published, STORE_TIMEOUT, Summary, TICK, feed::Feed, standby::stand_by, witnesses::Recovery};
use crate::{
    clock,
    resolve::{Problem, Resolved, problem},
};

const RETRY: Duration = Duration::from_millis(500);
/// How often a summary is made: while the map changes, and while it does not.
const SUMMARY: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(1));
/// How often the stored map is looked at: while a member has a newer one than the leader, and otherwise.
const CHECK_BEHIND: Duration = Duration::from_millis(500);
const CHECK: Duration = Duration::from_secs(3);
/// How long a new leader waits for a member to show that the stored map is not from an old backup.
const AWAIT_WITNESS: Duration = Duration::from_secs(10);

pub struct Rounds {
    cluster: Arc<Cluster>,
    maps: watch::Sender<Published>,
    leading: watch::Sender<bool>,
    feed: Feed,
    failure: Option<Problem>,
    /// The coordinator's map is not the stored one, which has been deleted or replaced by an older one.
    is_unstored: bool,
}

impl Rounds {
    pub fn new(
        cluster: Arc<Cluster>,
        maps: watch::Sender<Published>,
        stores: watch::Sender<Option<Vec<Store>>>,
        leading: watch::Sender<bool>,
    ) -> Self {
        Self { cluster, maps, leading, feed: Feed::new(stores), failure: None, is_unstored: false }
    }

    pub async fn run(mut self) {
        let cluster = self.cluster.clone();
        loop {
            let term = tokio::select! {
                biased;
                term = until(&cluster, |term| term) => term,
                never = stand_by(&cluster) => never,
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
            self.feed.reset();
        }
    }

    async fn lead(&mut self) -> ! {
        loop {
            let (map, whole) = self.find_map().await;
            self.coordinate(map, whole).await;
        }
    }

    /// The stored map, unless there is none or a newer one is known.
    async fn find_map(&mut self) -> (ClusterMap, Bytes) {
        let cluster = self.cluster.clone();
        let remembered = cluster.coordinator.lock().map().clone();
        // Before loading: a member hears of a map only after it is stored.
        let newest = cluster.witnesses.lock().newest().max(remembered.epoch);
        let (map, whole) = self.load().await;
        self.is_unstored = map.epoch == Epoch::default() || map.epoch < newest;
        if !self.is_unstored {
            return (map, whole);
        }
        cluster.witnesses.lock().offer(remembered);
        cluster.witnesses.lock().offer(Arc::new(map));
        let map = self.recover().await;
        if map.epoch == Epoch::default() {
            self.is_unstored = false;
            return Default::default();
        }
        tracing::warn!(cluster = cluster.name, "the stored partition map was missing or old, and has been recovered");
        let whole = stored::encode(&map).into();
        (Arc::unwrap_or_clone(map), whole)
    }

    /// Waits for the newest map that any pod has. Meanwhile members are answered, but get no map and no standing.
    async fn recover(&mut self) -> Arc<ClusterMap> {
        let cluster = self.cluster.clone();
        self.maps.send_replace(Published::default());
        self.feed.reset();
        cluster.coordinator.lock().take_over(ClusterMap::default(), clock::now());
        self.leading.send_replace(true);
        let began = Instant::now();
        loop {
            let resolved = cluster.inputs().borrow().clone();
            let step = cluster.witnesses.lock().recover(&resolved, began);
            let failure = step.problem();
            match step {
                Recovery::Done(map) => {
                    cluster.asked_for_map.send_replace(Vec::new());
                    return map;
                }
                Recovery::Ask(members) => _ = cluster.asked_for_map.send_replace(members),
                Recovery::AwaitPods(_) | Recovery::OutOfReach => {}
            }
            // A new cluster's first pod may be a moment from its first report.
            if began.elapsed() >= 4 * RETRY {
                if let Some(failure) = failure.as_ref().filter(|_| failure != self.failure) {
                    tracing::warn!(cluster = cluster.name, "{}", failure.message);
                }
                self.failure = failure;
                self.summarize(None);
            }
            sleep(RETRY).await;
            // Someone may put the ConfigMap back.
            let (map, _) = self.load().await;
            cluster.witnesses.lock().offer(Arc::new(map));
        }
    }

    /// Returns when members turn out to have a newer map than both this replica's and the stored one.
    async fn coordinate(&mut self, map: ClusterMap, whole: Bytes) {
        let cluster = self.cluster.clone();
        let mut inputs = cluster.inputs();
        let mut is_vouched_for = map.epoch == Epoch::default();
        self.failure = None;
        cluster.coordinator.lock().take_over(map, clock::now());
        self.feed.reset();
        let resolved = inputs.borrow().clone();
        self.feed.update(&cluster.name, &resolved, &mut cluster.coordinator.lock());
        self.maps.send_replace(Published { epoch: cluster.coordinator.lock().map().epoch, whole, change: None });
        self.leading.send_replace(true);
        let took_over = Instant::now();
        let (mut checked_at, mut summarized, mut changed) = (took_over, took_over, true);
        loop {
            let is_behind = self.is_behind(&cluster.coordinator.lock());
            if checked_at.elapsed() >= if is_behind { CHECK_BEHIND } else { CHECK } {
                if (is_behind || self.may_have_changed().await) && !self.catch_up().await {
                    return;
                }
                checked_at = Instant::now();
                changed |= is_behind;
            }
            let began = Instant::now();
            let resolved = inputs.borrow_and_update().clone();
            changed |= self.feed.update(&cluster.name, &resolved, &mut cluster.coordinator.lock());
            if !is_vouched_for {
                let stored = cluster.coordinator.lock().map().clone();
                is_vouched_for =
                    took_over.elapsed() >= AWAIT_WITNESS || cluster.witnesses.lock().can_vouch(&stored, &resolved);
            }
            let proposal = if is_vouched_for { self.propose() } else { None };
            let (busy, calm) = (began.elapsed(), proposal.is_none());
            match proposal {
                Some(map) if cluster.backend.is_leader() => {
                    self.store(map).await;
                    changed = true;
                }
                _ => self.failure = None,
            }
            // A summary of a map from an old backup would have its number of dedicated members applied.
            let is_current = is_vouched_for && !self.is_behind(&cluster.coordinator.lock());
            if is_current && summarized.elapsed() >= if changed { SUMMARY.0 } else { SUMMARY.1 } {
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

    /// Whether any member has reported a newer map than the coordinator's. [`Coordinator::is_behind`] is not enough for
    /// a leader: it forgets a member that disconnects.
    fn is_behind(&self, coordinator: &Coordinator) -> bool {
        self.cluster.witnesses.lock().newest() > coordinator.map().epoch
    }

    async fn may_have_changed(&self) -> bool {
        matches!(timeout(STORE_TIMEOUT, self.cluster.backend.may_have_changed()).await, Ok(Ok(true)))
    }

    /// Loads the stored map again. Returns whether this replica then has the newest one.
    async fn catch_up(&mut self) -> bool {
        let newest = self.cluster.witnesses.lock().newest();
        let (map, whole) = self.load().await;
        self.adopt_loaded(map, whole);
        self.cluster.coordinator.lock().map().epoch >= newest
    }

    fn propose(&self) -> Option<ClusterMap> {
        let mut coordinator = self.cluster.coordinator.lock();
        // A map that followed from an old one would get the later epoch, and members would drop their copies for it.
        if self.is_behind(&coordinator) {
            return None;
        }
        if let Some(tenure) = self.cluster.backend.tenure() {
            coordinator.handle_tenure(tenure);
        }
        let unix_millis = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let next = coordinator.propose(clock::now(), unix_millis);
        next.or_else(|| self.is_unstored.then(|| ClusterMap::clone(coordinator.map())))
    }

    /// Tries for as long as it takes: starting from nothing instead would empty every cache.
    async fn load(&mut self) -> (ClusterMap, Bytes) {
        loop {
            match self.cluster.read_map().await {
                Ok((map, _)) if self.cluster.must_leave_alone(&map) => {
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
        match stored.unwrap_or_else(|late| Err(late.into())) {
            Ok(()) => {
                self.is_unstored = false;
                self.adopt(map, bytes.into());
            }
            Err(error) => {
                tracing::warn!(cluster = self.cluster.name, "cannot store the partition map: {error:#}");
                sleep(RETRY).await;
                // The write may have been made all the same.
                let (map, whole) = self.load().await;
                let is_stuck = map.epoch <= self.cluster.coordinator.lock().map().epoch;
                self.failure = is_stuck.then(|| not_kept("stored", &error));
                self.adopt_loaded(map, whole);
            }
        }
    }

    fn adopt_loaded(&mut self, map: ClusterMap, whole: Bytes) {
        let own = self.cluster.coordinator.lock().map().epoch;
        let was_unstored = std::mem::replace(&mut self.is_unstored, map.epoch < own);
        if self.is_unstored && !was_unstored {
            tracing::warn!(cluster = self.cluster.name, "the stored partition map is missing or old; storing it again");
        }
        if map.epoch > own {
            self.feed.reset();
            self.adopt(map, whole);
        }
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
            capacity: coordinator.capacity(),
            reports: coordinator.reports().map(|(id, report)| (id, report.clone())).collect(),
            settled_for,
            failure: self.failure.clone(),
            holdups: self.feed.holdups.clone(),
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
