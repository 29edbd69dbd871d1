//! Commits one cache's dirty items, at the pace that the store's latency allows.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use larder_proto::control;
use larder_replication::{Backlog, Commit, Committed};
use larder_stores::{Change, Head, Stamp, Stored, commit_apart};
use larder_tiering::{Interval, Tuning};
use tokio::time::{Instant, sleep};

use super::Link;
use crate::{clock, driver::Driver};

const TIMEOUT: Duration = Duration::from_secs(30);
/// With one, the interval could not see a queue at the store. With more, a member could build a long one.
const IN_FLIGHT: usize = 2;
const RETRY: std::ops::RangeInclusive<Duration> = Duration::from_millis(50)..=Duration::from_secs(2);
/// Timers count in these, so that a shorter wait would come out longer than the whole interval.
const TICK: Duration = Duration::from_millis(1);
/// How often changes that are gathering are looked at, and how often an empty backlog is.
const LOOK_AGAIN: (Duration, Duration) = (Duration::from_millis(10), Duration::from_secs(1));

/// Commits that have been taken. Dropping it, as when the committer is replaced, leaves them to the next.
struct Batch {
    driver: Arc<Driver>,
    stamp: Stamp,
    commits: Vec<Commit>,
}

impl Drop for Batch {
    fn drop(&mut self) {
        if !self.commits.is_empty() {
            self.driver.turn(|state| {
                self.commits.iter().for_each(|commit| _ = state.member.handle_committed(commit, Committed::Failed));
            });
        }
    }
}

fn change(Commit { record, .. }: &Commit) -> Change {
    let item = record.content.as_ref().map(|content| {
        let (kind, tags) = (content.kind.name().into(), content.tags.to_vec());
        let head = Head { kind, tags, expires_at: content.expires_at, created_at: content.created_at };
        Stored { head, value: content.value.clone() }
    });
    Change { key: record.key.clone(), item, fields: record.dirty }
}

impl Batch {
    /// Returns how long the store took, unless it failed.
    async fn send(mut self, link: &Link) -> Option<Duration> {
        let (began, changes) = (Instant::now(), Vec::from_iter(self.commits.iter().map(change)));
        let result = link.call(TIMEOUT, |store| Box::pin(commit_apart(store, self.stamp, &changes))).await;
        let metrics = &self.driver.metrics;
        let rejected = result.inspect_err(|_| metrics.count_store("commit", "error", changes.len())).ok()?;
        metrics.count_commit(changes.len() - rejected.len());
        let (commits, latency) = (std::mem::take(&mut self.commits), began.elapsed());
        self.driver.turn(|state| {
            for (index, commit) in commits.iter().enumerate() {
                let reason = rejected.binary_search_by_key(&index, |it| it.0).ok().map(|at| &rejected[at].1);
                let outcome = reason.cloned().map_or(Committed::Stored, Committed::Rejected);
                let is_lost = state.member.handle_committed(commit, outcome);
                if is_lost && let Some(reason) = reason {
                    let key = &commit.record.key;
                    let key = key[..key.len().min(200)].escape_ascii().to_string();
                    tracing::error!(cache = link.name, key, reason, "the store refused a change, which is undone");
                    metrics.count_store("commit", "rejected", 1);
                    let mut health = link.health.lock();
                    (health.rejected, health.rejection) = (health.rejected + 1, reason.clone());
                }
            }
        });
        Some(latency)
    }
}

fn tuning(config: &control::Store) -> Tuning {
    config.interval.as_ref().map_or_else(Tuning::default, |interval| Tuning {
        floor: Duration::from_micros(interval.floor_micros),
        ceiling: Duration::from_micros(interval.ceiling_micros),
        tolerance: interval.tolerance,
        back_off: interval.back_off,
        speed_up: interval.speed_up,
    })
}

pub(super) async fn run(link: Arc<Link>, driver: Arc<Driver>, config: control::Store) {
    let Ok(room) = link.store.as_ref().map(|store| store.batch_bytes().min(driver.memory.max_batch())) else { return };
    let (origin, mut in_flight) = (Instant::now(), FuturesUnordered::new());
    let mut interval = Interval::new(tuning(&config), Duration::ZERO);
    // Where no one waits, changes gather for half of the delay, and the other half is left for the commit.
    let half_delay = Duration::from_millis(config.max_delay_millis / 2);
    // When the last commit began, and after a failure how long it is until the next.
    let (mut last, mut retry) = (None::<Instant>, None::<Duration>);
    loop {
        let Backlog { ready_bytes, since, is_awaited, .. } = driver.turn(|state| state.member.backlog(link.cache));
        let age = Duration::from_millis(since.map_or(u64::MAX, |since| clock::unix_millis().saturating_sub(since)));
        let after = |gap: Duration| last.map_or(Duration::ZERO, |last| gap.saturating_sub(last.elapsed()));
        let gathering = half_delay.saturating_sub(age);
        let wait = match retry {
            Some(retry) => after(retry),
            // Nothing more could join a full batch.
            None if ready_bytes >= room => Duration::ZERO,
            None if is_awaited && in_flight.is_empty() && after(interval.get()) < TICK => Duration::ZERO,
            None if is_awaited || driver.is_leaving() => after(interval.get()),
            None => gathering.max(after(interval.get().min(half_delay))),
        };
        let has_slot = in_flight.len() < if retry.is_some() { 1 } else { IN_FLIGHT };
        let mut is_idle = ready_bytes == 0;
        if !is_idle && has_slot && wait.is_zero() {
            let share = driver.memory.commits.try_take(ready_bytes.min(room));
            let take = |_| driver.turn(|state| state.member.take_commits(link.cache, room));
            let (stamp, commits) = share.as_ref().map(take).unwrap_or_default();
            if !commits.is_empty() {
                let (batch, link) = (Batch { driver: driver.clone(), stamp, commits }, &*link);
                in_flight.push(async move { (batch.send(link).await, share).0 });
                last = Some(Instant::now());
                continue;
            }
            is_idle = true;
        }
        let pause = match ready_bytes {
            0 => LOOK_AGAIN.1,
            _ if wait.is_zero() => LOOK_AGAIN.0,
            _ => wait.min(LOOK_AGAIN.0.max(wait / 64).min(25 * LOOK_AGAIN.0)),
        };
        tokio::select! {
            Some(latency) = in_flight.next() => {
                latency.into_iter().for_each(|latency| interval.handle_latency(latency, origin.elapsed()));
                retry = latency.is_none().then(|| retry.map_or(*RETRY.start(), |retry| (2 * retry).min(*RETRY.end())));
                last = retry.map(|_| Instant::now()).or(last);
                link.health.lock().interval = interval.get();
            }
            () = link.due.notified(), if is_idle => {}
            () = sleep(pause) => {}
        }
    }
}
