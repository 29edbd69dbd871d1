//! Connects each cache to its tiers: a task that commits, one that tends the store, and one for each load.

mod commit;
pub mod disk;
mod open;

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures::future::BoxFuture;
use larder_placement::{CacheId, StoreReport};
use larder_proto::control;
use larder_replication::{Content, Kind, LoadTicket, Member, Tags};
use larder_stores::{Store, StoreError, Stored};
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::{clock, driver::Driver};

/// Shorter than an operation's deadline, so that the caller hears the cause.
const READ_TIMEOUT: Duration = Duration::from_secs(8);
const TIDY_TIMEOUT: Duration = Duration::from_secs(300);
/// The pause between rounds of tending a store: with more to do, while it fails, and otherwise.
const TEND: [Duration; 3] = [Duration::from_millis(500), Duration::from_secs(2), Duration::from_secs(10)];

#[derive(Default)]
pub struct Stores(Mutex<HashMap<CacheId, Connected>>);

struct Connected {
    config: control::Store,
    link: Arc<Link>,
    /// They end when this is dropped.
    _tasks: JoinSet<()>,
}

/// One cache's store, and how it is doing.
struct Link {
    cache: CacheId,
    name: String,
    store: Result<Arc<dyn Store>, String>,
    /// There is something new to commit.
    due: Notify,
    health: Mutex<Health>,
}

#[derive(Clone, Default)]
struct Health {
    outcome: Option<Result<(), String>>,
    rejected: u64,
    rejection: String,
    interval: Duration,
}

impl Link {
    /// Makes one call to the store, and notes how it went.
    async fn call<'a, T>(
        &'a self,
        limit: Duration,
        call: impl FnOnce(&'a dyn Store) -> BoxFuture<'a, Result<T, StoreError>>,
    ) -> Result<T, String> {
        let result = match &self.store {
            Ok(store) => {
                timeout(limit, call(&**store)).await.unwrap_or(Err(StoreError::TimedOut)).map_err(|e| e.to_string())
            }
            Err(why) => Err(why.clone()),
        };
        let outcome = result.as_ref().map(drop).map_err(String::clone);
        match (self.health.lock().outcome.replace(outcome), &result) {
            (None | Some(Ok(())), Err(error)) => tracing::warn!(cache = self.name, error, "the store failed"),
            (Some(Err(_)), Ok(_)) => tracing::info!(cache = self.name, "the store answers again"),
            _ => {}
        }
        result
    }

    /// The primary of the first partition tidies for everyone. The others only look until the store answers.
    async fn tend(self: Arc<Self>, driver: Arc<Driver>) {
        loop {
            let map = driver.map();
            let cache = map.cache(self.cache).filter(|cache| cache.settings.writes_store());
            let is_steward = |cache: &larder_placement::Cache| cache.partitions[0].primary() == Some(driver.id());
            let is_well = self.health.lock().outcome == Some(Ok(()));
            let round = if is_well && cache.is_some_and(is_steward) {
                self.call(TIDY_TIMEOUT, |store| store.tidy(clock::unix_millis())).await
            } else if !is_well || map.cache(self.cache).is_some_and(is_steward) {
                self.call(READ_TIMEOUT, |store| store.check()).await.map(|()| !is_well)
            } else {
                Ok(false)
            };
            sleep(TEND[round.map_or(1, |more| if more { 0 } else { 2 })]).await;
        }
    }
}

fn content(Stored { head, value }: Stored, limit: usize) -> Result<Content, String> {
    if value.len() > limit {
        return Err(format!("the stored value has {} bytes, and this member's memory allows {limit}", value.len()));
    }
    let kind = Kind::named(&head.kind).ok_or("the stored item is of a kind that this release does not know")?;
    let tags = Tags::new(&head.tags).map_err(|failure| failure.to_string())?;
    Ok(Content { kind, value, tags, expires_at: head.expires_at, created_at: head.created_at })
}

impl Stores {
    pub fn configure(&self, driver: &Arc<Driver>, configs: Vec<control::Store>) {
        let mut connected = self.0.lock();
        let mut before = std::mem::take(&mut *connected);
        for config in configs {
            let cache = CacheId(config.cache);
            let new = match before.remove(&cache) {
                // A Secret that is gone for a moment must not cut a working store off.
                Some(old) if old.config == config || (!config.unusable.is_empty() && old.link.store.is_ok()) => old,
                old => {
                    let kept = old.as_ref().filter(|old| old.config.tiers == config.tiers && old.link.store.is_ok());
                    let store = kept.map_or_else(|| open::open(&config, &driver.memory), |old| old.link.store.clone());
                    let health = old.map(|old| Health { outcome: None, ..old.link.health.lock().clone() });
                    let (name, health) = (config.name.clone(), Mutex::new(health.unwrap_or_default()));
                    let (link, mut tasks) =
                        (Arc::new(Link { cache, name, store, due: Notify::new(), health }), JoinSet::new());
                    tasks.spawn(link.clone().tend(driver.clone()));
                    tasks.spawn(commit::run(link.clone(), driver.clone(), config.clone()));
                    Connected { config, link, _tasks: tasks }
                }
            };
            connected.insert(cache, new);
        }
    }

    fn link(&self, cache: CacheId) -> Result<Arc<Link>, String> {
        self.0.lock().get(&cache).map(|it| it.link.clone()).ok_or_else(|| "the operator has not named it yet".into())
    }

    pub fn wake(&self) {
        self.0.lock().values().for_each(|connected| connected.link.due.notify_one());
    }

    pub fn load(&self, driver: &Arc<Driver>, ticket: LoadTicket) {
        let (link, driver) = (self.link(ticket.shard.cache), driver.clone());
        tokio::spawn(async move {
            let load = async {
                let _room = driver.memory.room_for_load().await;
                let found = link?.call(READ_TIMEOUT, |store| store.load(&ticket.key, ticket.epoch.0)).await?;
                found.iter().for_each(|item| driver.memory.note_size(item.value.len()));
                found.map(|item| content(item, driver.memory.max_value())).transpose()
            };
            let limit = READ_TIMEOUT + Duration::from_millis(500);
            let result = timeout(limit, load).await.unwrap_or_else(|_| Err(StoreError::TimedOut.to_string()));
            driver.metrics.count_store("load", if result.is_ok() { "ok" } else { "error" }, 1);
            driver.turn(|state| state.member.handle_loaded(&ticket, result));
        });
    }

    pub async fn list(&self, cache: CacheId, from: u64, count: usize) -> Result<larder_stores::Page, String> {
        self.link(cache)?.call(READ_TIMEOUT, |store| store.list(from, count)).await
    }

    /// The memory that stores keep, and that their commits and rewrites take at a busy time.
    pub fn memory(&self, batch_limit: usize) -> usize {
        let connected = self.0.lock();
        let stores = || connected.values().filter_map(|it| it.link.store.as_ref().ok());
        let batch = stores().map(|store| store.batch_bytes().min(batch_limit)).max().unwrap_or(0);
        4 * batch + stores().map(|store| store.memory()).sum::<usize>()
    }

    /// For each cache with tiers: its report, and the time between its commits.
    pub fn reports(&self, member: &Member, disk: &disk::Disk) -> Vec<(StoreReport, Duration)> {
        let tiered = member.map().caches.iter().filter(|cache| cache.settings.offload.is_some());
        let report = |cache: &larder_placement::Cache| {
            let health = self.link(cache.id).map(|link| link.health.lock().clone()).unwrap_or_default();
            let size = cache.settings.offload.as_ref().and_then(|it| it.disk).filter(|_| member.holds_copies());
            let outcome = match (size.map(|_| disk.outcome()), health.outcome) {
                (Some(Ok(())), store) if cache.settings.store.is_some() => store,
                (disk, store) => disk.or(store),
            };
            let backlog = member.backlog(cache.id);
            let oldest = backlog.since.map_or(0, |since| clock::unix_millis().saturating_sub(since));
            let report = StoreReport {
                cache: cache.id,
                outcome,
                backlog: backlog.items as u64,
                oldest: Duration::from_millis(oldest),
                rejected: health.rejected,
                rejection: health.rejection,
            };
            (report, health.interval)
        };
        tiered.map(report).collect()
    }
}
