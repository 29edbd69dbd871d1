//! Commits one cache's dirty items, at the pace that the store's latency allows.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use larder_proto::control;
use larder_replication::Backlog;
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
    let driver = &link.driver;
    let Ok(room) = link.opened.as_ref().map(|it| it.store.batch_bytes().min(driver.memory.max_batch())) else { return };
    let mut waiting = Waiting::new(link.clone(), Duration::from_millis(config.max_delay_millis));
    // A large value goes by itself, since the time that it takes says nothing of the store's load.
    let (mut retrying, mut large) = (FuturesUnordered::new(), FuturesUnordered::new());
    let (origin, mut in_flight) = (Instant::now(), FuturesUnordered::new());
    let mut interval = Interval::new(tuning(&config), Duration::ZERO);
    // Where no one waits, changes gather for half of the delay, and the other half is left for the commit.
    let half_delay = Duration::from_millis(config.max_delay_millis / 2);
    // When the last commit began, and after a failure how long it is until the next.
    let (mut last, mut retry) = (None::<Instant>, None::<Duration>);
    loop {
        let Backlog { items, ready_bytes, since, is_awaited, .. } =
            driver.turn(|state| state.member.backlog(link.cache));
        let age = Duration::from_millis(since.map_or(u64::MAX, |since| clock::unix_millis().saturating_sub(since)));
        let after = |gap: Duration| last.map_or(Duration::ZERO, |last| gap.saturating_sub(last.elapsed()));
        let gathering = half_delay.saturating_sub(age);
        let wait = match retry {
            Some(retry) => after(retry),
            // Nothing more could join a full batch. One large value is no batch, and is worth gathering changes to.
            None if ready_bytes >= room && (items > 1 || is_awaited) => Duration::ZERO,
            None if is_awaited && in_flight.is_empty() && after(interval.get()) < TICK => Duration::ZERO,
            None if is_awaited || driver.is_leaving() => after(interval.get()),
            None => gathering.max(after(interval.get().min(half_delay))),
        };
        let has_slot = in_flight.len() < if retry.is_some() { 1 } else { IN_FLIGHT };
        let mut is_idle = ready_bytes == 0;
        if !is_idle && has_slot && wait.is_zero() {
            let share = driver.memory.commits.try_take(ready_bytes.min(room));
            let take = |_| driver.turn(|state| state.member.take_commits(link.cache, room));
            let (stamp, mut commits) = share.as_ref().map(take).unwrap_or_default();
            if let Some(commit) = commits.pop_if(|commit| large.is_empty() && is_large(commit)) {
                let stamp = driver.turn(|state| state.member.next_stamp());
                large.push(send(first_attempt(Batch { link: link.clone(), commits: vec![commit] }, stamp), None));
                last = Some(Instant::now());
            }
            if !commits.is_empty() {
                in_flight.push(send(first_attempt(Batch { link: link.clone(), commits }, stamp), share));
                last = Some(Instant::now());
                continue;
            }
            is_idle = true;
        }
        if retrying.is_empty()
            && waiting.next_due().is_some_and(|due| due <= Instant::now())
            && let Some(share) = driver.memory.commits.try_take(room / 4)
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
                // The time that it takes to single a change out says nothing of the store's load.
                if verdicts.as_ref().is_some_and(|verdicts| verdicts.iter().all(Verdict::is_stored)) {
                    interval.handle_latency(latency, origin.elapsed());
                }
                retry = verdicts.is_none().then(|| retry.map_or(*RETRY.start(), |retry| (2 * retry).min(*RETRY.end())));
                last = retry.map(|_| Instant::now()).or(last);
                link.health.lock().interval = interval.get();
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
            () = link.due.notified(), if is_idle => {}
            () = sleep(pause.min(until_retry)) => {}
        }
    }
}
