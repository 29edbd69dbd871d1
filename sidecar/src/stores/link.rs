//! One cache's store, and how it is doing.

use std::{sync::Arc, time::Duration};

use futures::{FutureExt, future::BoxFuture};
use larder_placement::{CacheId, StoreReport};
use larder_stores::{Store, StoreError};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep, timeout},
};

use super::open::Opened;
use crate::{clock, driver::Driver};

/// Shorter than an operation's deadline, so that the caller hears the cause.
pub const READ_TIMEOUT: Duration = Duration::from_secs(8);
const TIDY_TIMEOUT: Duration = Duration::from_secs(300);
/// The pause between rounds of tending a store: with more to do, while it fails, and otherwise.
const WHILE_BUSY: Duration = Duration::from_millis(500);
const WHILE_FAILING: Duration = Duration::from_secs(2);
const WHILE_WELL: Duration = Duration::from_secs(10);
/// How often one member verifies a store that seems well.
const VERIFY_EVERY: Duration = Duration::from_secs(30);
/// How often it looks for pieces of large values that are no longer needed.
const COLLECT_EVERY: Duration = Duration::from_secs(60);

pub struct Link {
    pub driver: Arc<Driver>,
    pub cache: CacheId,
    pub name: String,
    pub opened: Result<Opened, String>,
    /// There is something new to commit.
    pub due: Notify,
    pub health: Mutex<Health>,
    /// Of the conflicts that any member has lately resolved, when the oldest began.
    pub resolved: Mutex<Option<Instant>>,
    has_failed: Notify,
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
}

#[derive(Clone, Default)]
pub struct Health {
    /// By [`Use`].
    errors: [Option<String>; 5],
    is_set_up_wrong: bool,
    pub rejected: u64,
    pub rejection: String,
    pub waiting: u64,
    pub wait_reason: String,
    pub interval: Duration,
}

impl Health {
    fn failure(&self) -> Option<&String> {
        self.errors[..Use::Tidy as usize].iter().flatten().next()
    }
}

impl Link {
    /// It goes on counting the refusals of the link that it replaces.
    pub fn new(
        driver: Arc<Driver>,
        cache: CacheId,
        name: String,
        opened: Result<Opened, String>,
        before: Option<&Self>,
    ) -> Self {
        let Health { rejected, rejection, .. } = before.map(|link| link.health.lock().clone()).unwrap_or_default();
        let health = Mutex::new(Health { rejected, rejection, ..Health::default() });
        let (due, resolved, has_failed, is_tried) = Default::default();
        Self { driver, cache, name, opened, due, health, resolved, has_failed, is_tried }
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
            if let Some(cache) = self.driver.map().cache(self.cache).filter(|_| purpose != Use::Read) {
                opened.store.set_prefixes(&Vec::from_iter(cache.regions.iter().map(|region| region.prefix.clone())));
            }
            let mut seats = Vec::new();
            for database in &opened.databases {
                seats.push(database.enter(&self.driver).await);
            }
            call(&*opened.store).await
        };
        let result = timeout(limit, attempt).await.unwrap_or(Err(StoreError::TimedOut));
        self.note(purpose, result.as_ref().err());
        result
    }

    fn note(&self, purpose: Use, error: Option<&StoreError>) {
        let (cache, mut health) = (&self.name, self.health.lock());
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

    /// Returns once the store has been looked at, so that a write which follows a load meets what was found.
    pub async fn tried(&self) {
        _ = self.is_tried.subscribe().wait_for(|is_tried| *is_tried).await;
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
        match self.call(Use::Verify, READ_TIMEOUT, |store| store.verify(writes)).await {
            Ok(()) => self.driver.turn(|state| state.member.set_unwritable(self.cache, None)),
            Err(StoreError::SetUp(why)) => self.driver.turn(|state| state.member.set_unwritable(self.cache, Some(why))),
            Err(_) => {}
        }
        if !self.is_tried.send_replace(true) {
            self.driver.report_due.notify_one();
        }
    }

    /// Returns whether there is more to do at once.
    async fn collect_pieces(&self) -> bool {
        let Some(pieces) = self.opened.as_ref().ok().and_then(|opened| opened.pieces.as_ref()) else { return false };
        let stamp = self.driver.turn(|state| state.member.next_stamp());
        self.call(Use::Tidy, TIDY_TIMEOUT, |_| pieces.collect(stamp, clock::unix_millis()).boxed())
            .await
            .unwrap_or(false)
    }

    /// The primary of the first partition tidies for everyone. The others only look until the store is well.
    pub async fn tend(self: Arc<Self>, writes: bool) {
        let (mut verified_at, mut warning) = (None::<Instant>, None);
        let mut collected_at = Instant::now();
        self.driver.in_map().await;
        loop {
            let is_steward = self
                .driver
                .map()
                .cache(self.cache)
                .is_some_and(|cache| cache.partitions[0].primary() == Some(self.driver.id()));
            let is_due = verified_at.is_none_or(|at| (is_steward || warning.is_some()) && at.elapsed() >= VERIFY_EVERY);
            if is_due || self.is_failing() {
                self.verify(writes).await;
                verified_at = Some(Instant::now());
            }
            let mut has_more = false;
            if is_steward && writes && !self.is_failing() {
                has_more =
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
