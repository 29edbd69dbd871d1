//! Commits one cache's dirty items, at the pace that the store's latency allows.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use larder_member::Backlog;
use larder_proto::control;
use larder_stores::{Stamp, Verdict};
use larder_tiering::{Interval, Tuning};
use tokio::time::{Instant, sleep};

use super::{
    batch::Batch,
    items::is_large,
    link::Link,
    waiting::{Past, Retry, Waiting},
};
use crate::{clock, memory::Share};

/// With one, the interval could not see a queue at the store. With more, a member could build a long one.
const IN_FLIGHT: usize = 2;
const RETRY: std::ops::RangeInclusive<Duration> = Duration::from_millis(50)..=Duration::from_secs(2);
/// Timers count in these, so that a shorter wait would come out longer than the whole interval.
const TICK: Duration = Duration::from_millis(1);
/// How often changes that are gathering are looked at, and how often an empty backlog is.
const LOOK_AGAIN: (Duration, Duration) = (Duration::from_millis(10), Duration::from_secs(1));

/// The longest that a commit is held back for writers who have just been answered.
const RETURN: Duration = Duration::from_millis(5);

/// The writers that have lately been waiting together. Most of a small commit's cost is fixed, so it pays to let those
/// who have just been answered come back. A lone writer is a whole crowd, and never waits for it.
#[derive(Default)]
struct Crowd {
    /// Both in the bytes of changes.
    usual: usize,
    in_flight: usize,
    patience: Duration,
}

impl Crowd {
    fn is_here(&mut self, ready: usize) -> bool {
        self.usual = self.usual.max(ready + self.in_flight);
        4 * ready >= 3 * self.usual
    }

    fn handle_answered(&mut self, bytes: usize, latency: Duration) {
        self.usual = self.usual - self.usual / 8;
        self.in_flight -= bytes;
        self.patience = latency.min(RETURN);
    }
}

/// A batch that the store has answered.
struct Sent {
    batch: Batch,
    pasts: Vec<Past>,
    verdicts: Option<Vec<Verdict>>,
    latency: Duration,
}

async fn send(Retry { batch, stamp, pasts, foreign }: Retry, _memory: Option<Share>) -> Sent {
    let began = Instant::now();
    let verdicts = batch.send(stamp, &foreign).await;
    Sent { batch, pasts, verdicts, latency: began.elapsed() }
}

/// Whether the store has been given up on before the end of the batch.
fn is_in_vain(verdicts: &[Verdict]) -> bool {
    let has_suspect = verdicts.iter().any(|verdict| matches!(verdict, Verdict::Suspect(_)));
    has_suspect && verdicts.contains(&Verdict::Untried) && !verdicts.iter().any(Verdict::is_stored)
}

fn first_attempt(batch: Batch, stamp: Stamp) -> Retry {
    Retry { batch, stamp, pasts: Vec::new(), foreign: Vec::new() }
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

pub(super) async fn run(link: Arc<Link>, config: control::Store) {
    let core = &link.core;
    let Ok(room) = link.opened.as_ref().map(|it| it.store.batch_bytes().min(core.memory.max_batch())) else { return };
    let max_delay = Duration::from_millis(config.max_delay_millis);
    let mut waiting = Waiting::new(link.clone(), max_delay);
    // A large value goes by itself, since the time that it takes says nothing of the store's load.
    let mut retrying = FuturesUnordered::new();
    let mut large = FuturesUnordered::new();
    let origin = Instant::now();
    let mut in_flight = FuturesUnordered::new();
    let tuning = tuning(&config);
    let mut interval = Interval::new(tuning, Duration::ZERO);
    let mut crowd = Crowd::default();
    // When the last commit began, and after a failure how long it is until the next.
    let mut last = None::<Instant>;
    let mut retry = None::<Duration>;
    loop {
        let Backlog { items, ready_bytes, since, is_awaited, is_urgent, makes_room } =
            core.turn(|state| state.member.backlog(link.cache));
        let age = Duration::from_millis(since.map_or(u64::MAX, |since| clock::unix_millis().saturating_sub(since)));
        let after = |gap: Duration| last.map_or(Duration::ZERO, |last| gap.saturating_sub(last.elapsed()));
        // One large value is no batch, and is worth gathering changes to.
        let is_full = ready_bytes >= room && (items > 1 || is_awaited);
        let is_urgent = is_urgent || core.is_leaving();
        let is_alone = in_flight.is_empty() && large.is_empty();
        let awaits_crowd = is_awaited && !is_urgent && !is_full && !crowd.is_here(ready_bytes);
        let wait = match retry {
            Some(retry) => after(retry),
            None if (is_urgent && (is_full || is_alone)) || (makes_room && is_full) => Duration::ZERO,
            None if awaits_crowd => after(interval.get().max(interval.spacing() + crowd.patience).min(tuning.ceiling)),
            None if is_awaited && in_flight.is_empty() && after(interval.get()) < TICK => Duration::ZERO,
            None if is_awaited || is_urgent => after(interval.get()),
            None if is_full => after(interval.spacing().min(max_delay)),
            None => interval.gathering(max_delay).saturating_sub(age).max(after(interval.spacing().min(max_delay))),
        };
        let has_slot = in_flight.len() < if retry.is_some() { 1 } else { IN_FLIGHT };
        let mut is_idle = ready_bytes == 0;
        if !is_idle && has_slot && wait.is_zero() {
            let share = core.memory.commits.try_take(ready_bytes.min(room));
            let take = |_| core.turn(|state| state.member.take_commits(link.cache, room));
            let (stamp, mut commits) = share.as_ref().map(take).unwrap_or_default();
            if let Some(commit) = commits.pop_if(|commit| large.is_empty() && is_large(commit)) {
                let stamp = core.turn(|state| state.member.next_stamp());
                large.push(send(first_attempt(Batch { link: link.clone(), commits: vec![commit] }, stamp), None));
                last = Some(Instant::now());
            }
            if !commits.is_empty() {
                let batch = Batch { link: link.clone(), commits };
                crowd.in_flight += batch.bytes();
                in_flight.push(send(first_attempt(batch, stamp), share));
                last = Some(Instant::now());
                continue;
            }
            is_idle = true;
        }
        if retrying.is_empty()
            && waiting.next_due().is_some_and(|due| due <= Instant::now())
            && let Some(share) = core.memory.commits.try_take(room / 4)
        {
            retrying.extend(waiting.take_due(room / 4).map(|retry| send(retry, Some(share))));
        }
        let next_retry = waiting.next_due().filter(|_| retrying.is_empty());
        let until_retry = next_retry.map_or(Duration::MAX, |due| due.duration_since(Instant::now()).max(2 * TICK));
        let pause = match ready_bytes {
            0 => LOOK_AGAIN.1,
            _ if wait.is_zero() => LOOK_AGAIN.0,
            _ => wait.min(LOOK_AGAIN.0.max(wait / 64).min(25 * LOOK_AGAIN.0)),
        };
        tokio::select! {
            Some(Sent { batch, pasts, verdicts, latency }) = in_flight.next() => {
                let bytes = batch.bytes();
                crowd.handle_answered(bytes, latency);
                // The time that it takes to single a change out says nothing of the store's load.
                if verdicts.as_ref().is_some_and(|verdicts| verdicts.iter().all(Verdict::is_stored)) {
                    interval.handle_commit(latency, bytes, origin.elapsed());
                }
                retry = verdicts.as_deref().is_none_or(is_in_vain).then(|| retry.map_or(*RETRY.start(), |retry| (2 * retry).min(*RETRY.end())));
                last = retry.map(|_| Instant::now()).or(last);
                link.health.lock().interval = if is_awaited { interval.get() } else { interval.spacing() };
                if let Some(verdicts) = verdicts {
                    waiting.handle_verdicts(batch, pasts, verdicts, is_awaited);
                }
            }
            Some(Sent { batch, pasts, verdicts, .. }) = retrying.next() => match verdicts {
                Some(verdicts) => waiting.handle_verdicts(batch, pasts, verdicts, is_awaited),
                None => waiting.take_stock(),
            },
            Some(Sent { batch, pasts, verdicts, .. }) = large.next() => match verdicts {
                Some(verdicts) => {
                    retry = None;
                    waiting.handle_verdicts(batch, pasts, verdicts, is_awaited);
                }
                None => (retry, last) = (Some(*RETRY.end()), Some(Instant::now())),
            },
            () = link.due.notified(), if is_idle || awaits_crowd => {}
            () = sleep(pause.min(until_retry)) => {}
        }
    }
}
