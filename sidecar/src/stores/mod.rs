//! Connects each cache to its tiers: a task that commits, one that tends the store, one that warms up, and one for each load.

mod batch;
mod chills;
mod claim;
mod commit;
mod databases;
pub mod disk;
mod follow;
mod hot_lists;
mod items;
mod link;
mod loads;
mod note;
mod open;
mod refusals;
mod relay;
pub mod scripts;
mod waiting;
mod warm;

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use larder_placement::{CacheId, StoreReport};
use larder_proto::control;
use larder_replication::{LoadTicket, Member};
use larder_stores::Wanted;
use parking_lot::Mutex;
use tokio::{sync::Notify, task::JoinSet, time::timeout};

use self::{
    claim::Claimant,
    link::{Link, READ_TIMEOUT, Use},
};
pub use self::{items::kind, note::Note};
use crate::{clock, driver::Driver};

#[derive(Default)]
pub struct Stores {
    connected: Mutex<HashMap<CacheId, Connected>>,
    /// By the name of a cache: what the last two caches of that name have called their owner.
    owners: Mutex<HashMap<String, Vec<String>>>,
    has_changed: Notify,
    databases: databases::Databases,
    followers: follow::Followers,
    relays: relay::Relays,
    chills: chills::Chills,
    loads: loads::Loads,
    pub refusals: refusals::Refusals,
}

struct Connected {
    config: control::Store,
    link: Arc<Link>,
    /// They end when this is dropped.
    _tasks: JoinSet<()>,
}

impl Connected {
    fn new(driver: &Arc<Driver>, config: control::Store, old: Option<Self>) -> Self {
        let is_alike = |old: &&Self| (&old.config.tiers, old.config.writes) == (&config.tiers, config.writes);
        let kept = old.as_ref().filter(is_alike).and_then(|old| old.link.opened.clone().ok());
        let opened = kept.map_or_else(|| open::open(&config, driver), Ok);
        let link = Link::new(
            driver.clone(),
            CacheId(config.cache),
            config.name.clone(),
            opened,
            Claimant::new(config.owner.clone(), driver.stores.note_owner(&config)),
            old.as_ref().map(|old| &*old.link),
        );
        let (link, mut tasks) = (Arc::new(link), JoinSet::new());
        tasks.spawn(link.clone().tend(config.writes));
        tasks.spawn(commit::run(link.clone(), config.clone()));
        tasks.spawn(warm::run(link.clone(), config.warm_up));
        tasks.spawn(scripts::run(link.clone()));
        tasks.spawn(hot_lists::run(link.clone()));
        Self { config, link, _tasks: tasks }
    }
}

impl Stores {
    pub fn configure(&self, driver: &Arc<Driver>, configs: Vec<control::Store>) {
        let mut connected = self.connected.lock();
        let mut before = std::mem::take(&mut *connected);
        for config in configs {
            let cache = CacheId(config.cache);
            let new = match before.remove(&cache) {
                // A Secret that is gone for a moment must not cut a working store off.
                Some(old) if old.config == config || (!config.unusable.is_empty() && old.link.opened.is_ok()) => old,
                old => Connected::new(driver, config, old),
            };
            connected.insert(cache, new);
        }
        let mut tables = Vec::new();
        for (&cache, Connected { config, .. }) in &*connected {
            tables.extend(config.tiers.iter().filter_map(open::postgres).map(|table| (cache, table.clone())));
        }
        let caches = Vec::from_iter(connected.keys().copied());
        drop(connected);
        self.has_changed.notify_waiters();
        self.chills.keep_only(&caches);
        self.databases.set_budgets(&Vec::from_iter(tables.iter().map(|(_, table)| table)));
        tables.retain(|(_, table)| table.follow);
        tables.sort_by_key(|(cache, _)| *cache);
        let were_followed = self.followers.configure(driver, &tables);
        driver.turn(|state| {
            for cache in caches.into_iter().chain(were_followed.iter().copied()) {
                let follows = tables.iter().any(|(followed, _)| *followed == cache);
                if !(follows && were_followed.contains(&cache)) {
                    state.member.set_following(cache, follows, None);
                }
            }
        });
    }

    fn link(&self, cache: CacheId) -> Result<Arc<Link>, String> {
        let link = self.connected.lock().get(&cache).map(|it| it.link.clone());
        link.ok_or_else(|| "the operator has not named it yet".into())
    }

    /// A map that adds a store may come a moment before the store's description.
    async fn wait_for_link(&self, cache: CacheId) -> Result<Arc<Link>, String> {
        let changed = self.has_changed.notified();
        if self.link(cache).is_err() {
            _ = timeout(READ_TIMEOUT / 4, changed).await;
        }
        self.link(cache)
    }

    /// Returns the names that the cache's owner has had here.
    fn note_owner(&self, config: &control::Store) -> Vec<String> {
        let mut owners = self.owners.lock();
        let known = owners.entry(config.name.clone()).or_default();
        if !config.owner.is_empty() && !known.contains(&config.owner) {
            known.insert(0, config.owner.clone());
            known.truncate(2);
        }
        known.clone()
    }

    /// Whether the first check of every store that Larder owns is over.
    pub fn have_started(&self) -> bool {
        self.links().iter().all(|link| !link.owns_store() || link.has_started.load(Relaxed))
    }

    /// For the last members of a cluster, once they have stored everything.
    pub async fn release_claims(&self) {
        let links = self.links();
        let owned = links.iter().filter(|link| link.owns_store());
        futures::future::join_all(owned.map(|link| link.release_claim())).await;
    }

    fn links(&self) -> Vec<Arc<Link>> {
        self.connected.lock().values().map(|connected| connected.link.clone()).collect()
    }

    pub fn wake(&self) {
        self.connected.lock().values().for_each(|connected| connected.link.due.notify_one());
    }

    pub fn load(&self, driver: &Arc<Driver>, ticket: LoadTicket) {
        self.loads.submit(driver, ticket);
    }

    pub async fn list(
        &self,
        cache: CacheId,
        wanted: &Wanted,
        from: u64,
        count: usize,
    ) -> Result<larder_stores::Page, String> {
        self.link(cache)?
            .call(Use::Read, READ_TIMEOUT, |store| store.find(wanted, from, count))
            .await
            .map_err(|error| error.to_string())
    }

    /// The memory that stores keep, and that their commits and rewrites take at a busy time.
    pub fn memory(&self, batch_limit: usize) -> usize {
        let connected = self.connected.lock();
        let stores = || connected.values().filter_map(|it| Some(&it.link.opened.as_ref().ok()?.store));
        let batch = stores().map(|store| store.batch_bytes().min(batch_limit)).max().unwrap_or(0);
        let pieces = connected.values().filter_map(|it| it.link.opened.as_ref().ok()?.pieces.as_ref());
        4 * batch
            + pieces.map(|pieces| pieces.memory()).sum::<usize>()
            + stores().map(|store| store.memory()).sum::<usize>()
    }

    /// For each cache with tiers: its report, and the time between its commits.
    pub fn reports(&self, member: &Member, disk: &disk::Disk) -> Vec<(StoreReport, Duration)> {
        let tiered = member.map().caches.iter().filter(|cache| cache.settings.offload.is_some());
        let report = |cache: &larder_placement::Cache| {
            let backlog = member.backlog(cache.id);
            let (report, interval) = self.link(cache.id).map(|link| link.report(backlog.items)).unwrap_or_default();
            let size = cache.settings.offload.as_ref().and_then(|it| it.disk).filter(|_| member.holds_copies());
            let outcome = match (size.map(|_| disk.outcome()), report.outcome) {
                (Some(Ok(())), store) if cache.settings.store.is_some() => store,
                (disk, store) => disk.or(store),
            };
            let oldest = backlog.since.map_or(0, |since| clock::unix_millis().saturating_sub(since));
            let (warming, warmed) = self.chills.progress(cache.id);
            let report = StoreReport {
                warming,
                warmed,
                cache: cache.id,
                outcome,
                backlog: backlog.items as u64,
                unsaved: member.awaiting_store(cache.id) as u64,
                oldest: Duration::from_millis(oldest),
                deafness: self.followers.deafness(cache.id).unwrap_or_default(),
                ..report
            };
            (report, interval)
        };
        tiered.map(report).collect()
    }
}
