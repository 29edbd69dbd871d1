//! One cache's store, and how it is doing.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::{FutureExt, future::BoxFuture};
use larder_partition::{Command, Operation};
use larder_placement::{CacheId, StoreReport};
use larder_stores::{Store, StoreError};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep, timeout},
};

use super::{claim::Claimant, cold_partitions::ColdPartitions, open::Opened};
use crate::{clock, core::Core};

/// Shorter than an operation's deadline, so that the caller hears the cause.
pub const READ_TIMEOUT: Duration = Duration::from_secs(8);
const TIDY_TIMEOUT: Duration = Duration::from_secs(300);
const RELEASE_TIMEOUT: Duration = Duration::from_secs(1);
/// The pause between rounds of tending a store: with more to do, while it fails, and otherwise.
const WHILE_BUSY: Duration = Duration::from_millis(500);
const WHILE_FAILING: Duration = Duration::from_secs(2);
const WHILE_WELL: Duration = Duration::from_secs(10);
/// How often one member verifies a store that seems well.
const VERIFY_EVERY: Duration = Duration::from_secs(30);
/// How often it looks for pieces of large values that are no longer needed.
const COLLECT_EVERY: Duration = Duration::from_secs(60);

pub struct Link {
    pub core: Arc<Core>,
    pub cold_partitions: Arc<ColdPartitions>,
    pub cache: CacheId,
    pub name: String,
    pub opened: Result<Opened, String>,
    pub claimant: Claimant,
    /// There is something new to commit.
    pub due: Notify,
    pub health: Mutex<Health>,
    /// Of the conflicts that any member has lately resolved, when the oldest began.
    pub resolved: Mutex<Option<Instant>>,
    /// The store's scripts have been read, or that has been tried in vain.
    pub has_read_scripts: watch::Sender<bool>,
    /// The first check of the store and its claim is over, whatever the outcome. Readiness waits for this.
    pub has_started: AtomicBool,
    has_failed: Notify,
    /// The last value that was given to `Member::set_store_failing`.
    is_known_to_fail: AtomicBool,
    is_tried: watch::Sender<bool>,
}

/// Each has its own last error, so that loads that work do not hide commits that fail.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Use {
    Verify,
    Commit,
    Read,
    Tidy,
    Warm,
    Scripts,
    Heat,
}

#[derive(Clone, Default)]
pub struct Health {
    /// By [`Use`].
    errors: [Option<String>; 7],
    is_set_up_wrong: bool,
    pub rejected: u64,
    pub rejection: String,
    pub waiting: u64,
    pub wait_reason: String,
    /// Why a change fails, while nothing shows that the store takes any other.
    pub unexplained: Option<String>,
    pub interval: Duration,
}

impl Health {
    fn failure(&self) -> Option<&String> {
        self.errors[..Use::Tidy as usize].iter().flatten().next().or(self.unexplained.as_ref())
    }
}

impl Link {
    /// The link goes on counting the refusals of the link that it replaces.
    pub fn new(
        core: Arc<Core>,
        cold_partitions: Arc<ColdPartitions>,
        cache: CacheId,
        name: String,
        opened: Result<Opened, String>,
        claimant: Claimant,
        before: Option<&Self>,
    ) -> Self {
        let Health { rejected, rejection, .. } = before.map(|link| link.health.lock().clone()).unwrap_or_default();
        let health = Mutex::new(Health { rejected, rejection, ..Health::default() });
        let (due, resolved, has_read_scripts, has_started, has_failed, is_known_to_fail, is_tried) = Default::default();
        Self {
            core,
            cold_partitions,
            cache,
            name,
            opened,
            claimant,
            due,
            health,
            resolved,
            has_read_scripts,
            has_started,
            has_failed,
            is_known_to_fail,
            is_tried,
        }
    }

    /// Makes one call to the store, and notes how it went.
    pub async fn call<'a, T>(
        &'a self,
        purpose: Use,
        limit: Duration,
        call: impl FnOnce(&'a dyn Store) -> BoxFuture<'a, Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let attempt = async {
            let opened = self.opened.as_ref().map_err(|why| StoreError::Configure(why.clone()))?;
            if let Some(cache) = self.core.map().cache(self.cache).filter(|_| purpose != Use::Read) {
                opened.store.set_prefixes(&Vec::from_iter(cache.regions.iter().map(|region| region.prefix.clone())));
            }
            let mut seats = Vec::new();
            for database in &opened.databases {
                seats.push(database.enter(&self.core).await);
            }
            if matches!(purpose, Use::Commit | Use::Tidy) {
                self.claimant.assert(&*opened.store).await?;
            }
            call(&*opened.store).await
        };
        let result = timeout(limit, attempt).await.unwrap_or(Err(StoreError::TimedOut));
        self.note(purpose, result.as_ref().err());
        self.tell_member();
        result
    }

    fn note(&self, purpose: Use, error: Option<&StoreError>) {
        let cache = &self.name;
        let mut health = self.health.lock();
        let was_failing = health.failure().is_some();
        let before = std::mem::replace(&mut health.errors[purpose as usize], error.map(ToString::to_string));
        if purpose == Use::Verify {
            health.is_set_up_wrong = matches!(error, Some(StoreError::SetUp(_)));
            health.errors[Use::Read as usize] = None;
        }
        match (&health.errors[purpose as usize], health.failure()) {
            (Some(error), _) if before.is_none() || (purpose == Use::Verify && before.as_ref() != Some(error)) => {
                tracing::warn!(cache, error, "the store failed");
                if purpose != Use::Verify {
                    self.has_failed.notify_one();
                }
            }
            (_, None) if was_failing => tracing::info!(cache, "the store answers again"),
            _ => {}
        }
    }

    fn tell_member(&self) {
        let is_failing = self.is_failing();
        if self.is_known_to_fail.swap(is_failing, Relaxed) != is_failing || !*self.is_tried.borrow() {
            self.core.turn(|state| state.member.set_store_failing(self.cache, self.is_known_to_fail.load(Relaxed)));
        }
    }

    /// Whether Larder owns and writes the store. Only such a store keeps scripts and is claimed.
    pub fn owns_store(&self) -> bool {
        self.scripts().is_some()
    }

    pub fn is_foreign(&self) -> bool {
        self.opened.as_ref().is_ok_and(|opened| opened.pieces.is_none())
    }

    pub async fn release_claim(&self) {
        _ = self.call(Use::Heat, RELEASE_TIMEOUT, |store| self.claimant.release(store).map(Ok).boxed()).await;
    }

    /// Returns once the store has been looked at, so that a write which follows a load meets what was found.
    pub async fn tried(&self) {
        _ = self.is_tried.subscribe().wait_for(|is_tried| *is_tried).await;
    }

    pub fn hot_lists(&self) -> Option<&dyn Store> {
        self.opened.as_ref().ok()?.hot_lists.as_deref()
    }

    pub fn scripts(&self) -> Option<&dyn Store> {
        self.opened.as_ref().ok()?.scripts.as_deref()
    }

    /// The primary of the first partition looks after the store for everyone.
    pub fn is_steward(&self) -> bool {
        self.core.map().cache(self.cache).is_some_and(|cache| cache.partitions[0].primary() == Some(self.core.id()))
    }

    pub fn is_failing(&self) -> bool {
        self.health.lock().failure().is_some()
    }

    pub fn note_resolved(&self, after: Duration) {
        let mut resolved = self.resolved.lock();
        *resolved = resolved.iter().copied().chain(Instant::now().checked_sub(after)).min();
    }

    fn warning(&self) -> Option<String> {
        self.opened.as_ref().ok()?.store.warning()
    }

    /// `backlog` is how many changes are due.
    pub fn report(&self, backlog: usize) -> (StoreReport, Duration) {
        let mut health = self.health.lock();
        // What could not be committed has gone to another primary.
        health.errors[Use::Commit as usize].take_if(|_| backlog == 0);
        let untidy = health.errors[Use::Tidy as usize].as_ref().filter(|_| health.failure().is_none());
        let report = StoreReport {
            outcome: health.failure().cloned().map(Err).or(self.is_tried.borrow().then_some(Ok(()))),
            is_set_up_wrong: health.is_set_up_wrong,
            rejected: health.rejected,
            rejection: health.rejection.clone(),
            waiting: health.waiting,
            wait_reason: health.wait_reason.clone(),
            warning: self.warning().or(untidy.map(|why| format!("it cannot be tidied: {why}"))).unwrap_or_default(),
            ..StoreReport::default()
        };
        (report, health.interval)
    }

    /// Writes are refused while the set-up is known to be wrong. A store that is down changes nothing about that.
    async fn verify(&self, writes: bool) {
        let verify = async |store: &dyn Store| {
            store.verify(writes).await?;
            if writes { self.claimant.assert(store).await } else { Ok(()) }
        };
        match self.call(Use::Verify, READ_TIMEOUT, |store| verify(store).boxed()).await {
            Ok(()) => self.core.turn(|state| state.member.set_unwritable(self.cache, None)),
            Err(StoreError::SetUp(why)) => self.core.turn(|state| state.member.set_unwritable(self.cache, Some(why))),
            Err(_) => {}
        }
        if !self.is_tried.send_replace(true) {
            self.core.outputs.report_due.notify_one();
        }
    }

    /// Returns whether there is more to do at once.
    async fn collect_pieces(&self) -> bool {
        let Some(pieces) = self.opened.as_ref().ok().and_then(|opened| opened.pieces.as_ref()) else { return false };
        let stamp = self.core.turn(|state| state.member.next_stamp());
        self.call(Use::Tidy, TIDY_TIMEOUT, |_| pieces.collect(stamp, clock::unix_millis()).boxed())
            .await
            .unwrap_or(false)
    }

    /// Reading a row whose own TTL has passed deletes it, in order with its other changes.
    async fn reap(&self) -> bool {
        let keys = self.call(Use::Tidy, TIDY_TIMEOUT, |store| store.overdue(clock::unix_millis())).await;
        let read = |key| (self.cache, Operation { key, command: Command::Version });
        let reads = Vec::from_iter(keys.unwrap_or_default().into_iter().map(read));
        !reads.is_empty() && self.core.run_all(reads).await.is_ok()
    }

    /// The steward tidies. The others only look until the store is well.
    pub async fn tend(self: Arc<Self>, writes: bool) {
        let mut verified_at = None::<Instant>;
        let mut warning = None;
        let mut collected_at = Instant::now();
        self.core.in_map().await;
        let began = Instant::now();
        loop {
            let is_steward = self.is_steward();
            let is_due = verified_at.is_none_or(|at| (is_steward || warning.is_some()) && at.elapsed() >= VERIFY_EVERY);
            if is_due || self.is_failing() {
                self.verify(writes).await;
                verified_at = Some(Instant::now());
                if !self.claimant.is_undecided(began).await {
                    self.has_started.store(true, Relaxed);
                }
            }
            let mut has_more = false;
            if is_steward && writes && !self.is_failing() {
                has_more = self.is_foreign() && self.reap().await;
                has_more |=
                    self.call(Use::Tidy, TIDY_TIMEOUT, |store| store.tidy(clock::unix_millis())).await.unwrap_or(false);
                if collected_at.elapsed() >= COLLECT_EVERY && self.collect_pieces().await {
                    has_more = true;
                } else if collected_at.elapsed() >= COLLECT_EVERY {
                    collected_at = Instant::now();
                }
            } else if !is_steward {
                self.note(Use::Tidy, None);
            }
            let was_warned = std::mem::replace(&mut warning, self.warning()).is_some();
            if let Some(warning) = warning.as_ref().filter(|_| !was_warned) {
                tracing::warn!(cache = self.name, warning, "the store needs attention");
            }
            sleep(WHILE_BUSY).await;
            if !has_more {
                _ = timeout(
                    if self.is_failing() { WHILE_FAILING } else { WHILE_WELL } - WHILE_BUSY,
                    self.has_failed.notified(),
                )
                .await;
            }
        }
    }
}
