//! Connects each cache to its tiers: a task that commits, one that tends the store, one that warms up, and one for each load.

mod batch;
mod claim;
mod cold_partitions;
mod commit;
mod databases;
mod follow;
mod hot_lists;
mod items;
mod link;
mod link_table;
mod loading;
mod loads;
mod open;
mod refusals;
mod relay;
mod scripts;
mod waiting;
mod warm;

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use larder_member::Member;
use larder_placement::{CacheId, MemberId, StoreReport};
use larder_proto::control;
use larder_redis::script::registry::Entry;
use larder_stores::Wanted;
use parking_lot::Mutex;
use tokio::task::JoinSet;

pub use self::items::kind;
use self::{
    claim::Claimant,
    cold_partitions::ColdPartitions,
    databases::Databases,
    follow::Followers,
    link::{Link, READ_TIMEOUT, Use},
    link_table::LinkTable,
    refusals::Refusals,
    relay::Relays,
};
use super::{disk::Disk, notes::StoreNote};
use crate::{clock, core::Core};

pub struct Stores {
    core: Arc<Core>,
    disk: Arc<Disk>,
    connected: Mutex<HashMap<CacheId, Connected>>,
    links: Arc<LinkTable>,
    /// By the name of a cache: what the last two caches of that name have called their owner.
    owners: Mutex<HashMap<String, Vec<String>>>,
    databases: Databases,
    followers: Followers,
    relays: Arc<Relays>,
    cold_partitions: Arc<ColdPartitions>,
    pub refusals: Refusals,
}

struct Connected {
    config: control::Store,
    link: Arc<Link>,
    /// The tasks end when this is dropped.
    _tasks: JoinSet<()>,
}

impl Stores {
    pub fn new(core: Arc<Core>, disk: Disk) -> Self {
        Self {
            core,
            disk: Arc::new(disk),
            connected: Mutex::default(),
            links: Arc::default(),
            owners: Mutex::default(),
            databases: Databases::default(),
            followers: Followers::default(),
            relays: Arc::default(),
            cold_partitions: Arc::default(),
            refusals: Refusals::default(),
        }
    }

    /// Does what the member asks of the tiers, for as long as the process runs.
    pub async fn run(self: Arc<Self>) {
        tokio::spawn(loads::run(self.core.clone(), self.links.clone()));
        tokio::spawn(self.disk.clone().run(self.core.clone()));
        loop {
            self.core.outputs.commits_due.notified().await;
            for link in self.links.all() {
                link.due.notify_one();
            }
        }
    }

    fn connect(&self, config: control::Store, old: Option<Connected>) -> Connected {
        let is_alike = |old: &&Connected| (&old.config.tiers, old.config.writes) == (&config.tiers, config.writes);
        let kept = old.as_ref().filter(is_alike).and_then(|old| old.link.opened.clone().ok());
        let opened = kept.map_or_else(|| open::open(&config, &self.core, &self.databases, &self.relays), Ok);
        let link = Link::new(
            self.core.clone(),
            self.cold_partitions.clone(),
            CacheId(config.cache),
            config.name.clone(),
            opened,
            Claimant::new(config.owner.clone(), self.note_owner(&config)),
            old.as_ref().map(|old| &*old.link),
        );
        let link = Arc::new(link);
        let mut tasks = JoinSet::new();
        tasks.spawn(link.clone().tend(config.writes));
        tasks.spawn(commit::run(link.clone(), config.clone()));
        tasks.spawn(warm::run(link.clone(), config.warm_up));
        tasks.spawn(scripts::run(link.clone()));
        tasks.spawn(hot_lists::run(link.clone()));
        Connected { config, link, _tasks: tasks }
    }

    pub fn configure(&self, configs: Vec<control::Store>) {
        let mut connected = self.connected.lock();
        let mut before = std::mem::take(&mut *connected);
        for config in configs {
            let cache = CacheId(config.cache);
            let new = match before.remove(&cache) {
                // A Secret that is gone for a moment must not cut a working store off.
                Some(old) if old.config == config || (!config.unusable.is_empty() && old.link.opened.is_ok()) => old,
                old => self.connect(config, old),
            };
            connected.insert(cache, new);
        }
        let mut tables = Vec::new();
        for (&cache, Connected { config, .. }) in &*connected {
            tables.extend(config.tiers.iter().filter_map(open::postgres).map(|table| (cache, table.clone())));
        }
        let caches = Vec::from_iter(connected.keys().copied());
        self.links.replace(connected.values().map(|connected| connected.link.clone()));
        drop(connected);
        self.cold_partitions.keep_only(&caches);
        self.databases.set_budgets(&Vec::from_iter(tables.iter().map(|(_, table)| table)));
        tables.retain(|(_, table)| table.follow);
        tables.sort_by_key(|(cache, _)| *cache);
        let were_followed = self.followers.configure(&self.core, &self.databases, &tables);
        self.core.turn(|state| {
            for cache in caches.into_iter().chain(were_followed.iter().copied()) {
                let follows = tables.iter().any(|(followed, _)| *followed == cache);
                if !(follows && were_followed.contains(&cache)) {
                    state.member.set_following(cache, follows, None);
                }
            }
        });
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
        self.links.all().iter().all(|link| !link.owns_store() || link.has_started.load(Relaxed))
    }

    /// For the last members of a cluster, once they have stored everything.
    pub async fn release_claims(&self) {
        let links = self.links.all();
        let owned = links.iter().filter(|link| link.owns_store());
        futures::future::join_all(owned.map(|link| link.release_claim())).await;
    }

    /// Returns once every store that keeps scripts has been read, or has failed.
    pub async fn wait_for_scripts(&self) {
        scripts::wait_until_read(&self.core, &self.links).await;
    }

    /// Stores an entry of the registry before its client is answered, unless the store is failing or slow.
    pub async fn store_entry(&self, entry: &Entry) {
        scripts::store_now(&self.links, entry).await;
    }

    pub async fn handle_note(self: Arc<Self>, from: MemberId, note: StoreNote) {
        let core = &self.core;
        match note {
            StoreNote::WantSeat { database, since } => {
                if let Some(shared) = self.databases.get(database) {
                    shared.give_way(core.id(), from, since).await;
                }
                StoreNote::SeatIsFree { database, since }.send(core, from);
            }
            StoreNote::SeatIsFree { database, since } => {
                if let Some(shared) = self.databases.get(database) {
                    shared.handle_free(since);
                }
            }
            StoreNote::Resolved { cache, after } => {
                if let Ok(link) = self.links.get(cache) {
                    link.note_resolved(after);
                }
            }
            StoreNote::Cold { cache, partitions, cold_in } => {
                self.cold_partitions.handle_note(cache, partitions, cold_in)
            }
            StoreNote::Relay { id, cache, route, body } => {
                let link = self.links.get(cache).ok();
                let application = link.and_then(|link| link.opened.as_ref().ok()?.application.clone());
                StoreNote::Relayed { id, result: self.relays.serve(application, route, body).await }.send(core, from);
            }
            StoreNote::Relayed { id, result } => self.relays.handle_result(id, result),
            StoreNote::WantAssurance { database, sent } => {
                if let Some(follower) = self.followers.get(database) {
                    StoreNote::Assurance { database, sent, caches: follower.assurances() }.send(core, from);
                }
            }
            StoreNote::Assurance { database, sent, caches } => {
                if let Some(follower) = self.followers.get(database) {
                    follower.handle_assurances(sent, &caches);
                }
            }
        }
    }

    pub async fn list(
        &self,
        cache: CacheId,
        wanted: &Wanted,
        from: u64,
        count: usize,
    ) -> Result<larder_stores::Page, String> {
        self.links
            .get(cache)?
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
    pub fn reports(&self, member: &Member) -> Vec<(StoreReport, Duration)> {
        let tiered = member.map().caches.iter().filter(|cache| cache.settings.offload.is_some());
        let report = |cache: &larder_placement::Cache| {
            let backlog = member.backlog(cache.id);
            let (report, interval) =
                self.links.get(cache.id).map(|link| link.report(backlog.items)).unwrap_or_default();
            let size = cache.settings.offload.as_ref().and_then(|it| it.disk).filter(|_| member.holds_copies());
            let outcome = match (size.map(|_| self.disk.outcome()), report.outcome) {
                (Some(Ok(())), store) if cache.settings.store.is_some() => store,
                (disk, store) => disk.or(store),
            };
            let oldest = backlog.since.map_or(0, |since| clock::unix_millis().saturating_sub(since));
            let (warming, warmed) = self.cold_partitions.progress(cache.id);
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
