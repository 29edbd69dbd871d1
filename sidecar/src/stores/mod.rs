//! Connects each cache to its tiers: a task that commits, one that tends the store, one that warms up, and one for each load.

mod batch;
mod chills;
mod commit;
mod databases;
pub mod disk;
mod follow;
mod items;
mod link;
mod note;
mod open;
mod refusals;
mod relay;
mod waiting;
mod warm;

use std::{collections::HashMap, sync::Arc, time::Duration};

use larder_placement::{CacheId, StoreReport};
use larder_proto::control;
use larder_replication::{LoadTicket, Member};
use larder_stores::{Found, StoreError, Wanted};
use parking_lot::Mutex;
use tokio::{task::JoinSet, time::timeout};

use self::{
    items::Loaded,
    link::{Link, READ_TIMEOUT, Use},
};
pub use self::{items::kind, note::Note};
use crate::{clock, driver::Driver};

#[derive(Default)]
pub struct Stores {
    connected: Mutex<HashMap<CacheId, Connected>>,
    databases: databases::Databases,
    followers: follow::Followers,
    relays: relay::Relays,
    chills: chills::Chills,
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
            old.as_ref().map(|old| &*old.link),
        );
        let (link, mut tasks) = (Arc::new(link), JoinSet::new());
        tasks.spawn(link.clone().tend(config.writes));
        tasks.spawn(commit::run(link.clone(), config.clone()));
        tasks.spawn(warm::run(link.clone(), config.warm_up));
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

    pub fn wake(&self) {
        self.connected.lock().values().for_each(|connected| connected.link.due.notify_one());
    }

    pub fn load(&self, driver: &Arc<Driver>, ticket: LoadTicket) {
        let (link, driver) = (self.link(ticket.shard.cache), driver.clone());
        tokio::spawn(async move {
            let fetch = async {
                let (link, _room) = (link?, driver.memory.room_for_load().await);
                // A store that does not answer must leave the load time to say so itself.
                _ = timeout(READ_TIMEOUT / 4, link.tried()).await;
                let (key, epoch, is_prefetch) = (&ticket.key, ticket.epoch.0, ticket.is_prefetch());
                let found = link.call(Use::Read, READ_TIMEOUT, |store| {
                    if is_prefetch { store.fetch(key, epoch) } else { store.recall(key, epoch) }
                });
                let found = found.await;
                found.map(|found| (link.clone(), found)).map_err(|error| error.to_string())
            };
            let limit = READ_TIMEOUT + Duration::from_millis(500);
            let (result, fault) =
                match timeout(limit, fetch).await.unwrap_or_else(|_| Err(StoreError::TimedOut.to_string())) {
                    Ok((link, Found::Item(item))) => {
                        driver.memory.note_size(item.value.len());
                        (items::load(&link, &ticket, item).await.map(Some), None)
                    }
                    Ok((_, Found::Nothing)) => (Ok(None), None),
                    Ok((_, Found::BadKey(why))) => (Ok(None), Some(why)),
                    Err(why) => (Err(why), None),
                };
            driver.metrics.count_store("load", if result.is_ok() { "ok" } else { "error" }, 1);
            match (fault, result) {
                (Some(why), _) => driver.turn(|state| state.member.handle_bad_key(&ticket, &why)),
                (None, Ok(Some(Loaded { content, open: Some((value, reservation)) }))) => {
                    // The log is about to count it, and would not take it while it is counted here too.
                    drop(reservation);
                    driver.turn(|state| state.member.handle_loaded_open(&ticket, content, value));
                }
                (None, result) => {
                    driver.turn(|state| state.member.handle_loaded(&ticket, result.map(|it| it.map(|it| it.content))));
                }
            }
        });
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
                oldest: Duration::from_millis(oldest),
                deafness: self.followers.deafness(cache.id).unwrap_or_default(),
                ..report
            };
            (report, interval)
        };
        tiered.map(report).collect()
    }
}
