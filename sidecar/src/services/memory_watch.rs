//! Follows the memory limit, tells the pools what items leave them, and gives freed memory back to the system.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, timeout};

use super::stores::Stores;
use crate::{
    core::Core,
    memory::{BLOCKED_CONNECTION, DANGER_PERCENT, LimitSource, resident},
};

/// How often the limit is read again.
const REREAD_LIMIT: Duration = Duration::from_millis(500);
/// The pause between rounds: near the limit, far from it, and while nothing changes.
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);
const USUAL_PAUSE: Duration = Duration::from_millis(100);
const IDLE_PAUSE: Duration = Duration::from_millis(500);
/// Above this share of the limit, freed memory goes back in every round.
const RELEASE_PERCENT: usize = 84;
/// Work can free several percent of the limit between two rounds. So above this share, freed memory goes back at once.
const RELEASE_AT_ONCE_PERCENT: usize = 86;
/// The same share while large work runs, and for a while after it.
const LARGE_WORK_RELEASE_PERCENT: usize = 70;
const LARGE_WORK_LINGERS: Duration = Duration::from_secs(1);
/// How much further the process may go while clients are giving memory back.
const GRACE_PERCENT: usize = 3;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Sample {
    item_bytes: usize,
    written_bytes: u64,
    resident: usize,
}

/// The part of the item budget that is kept back because items take more than they are charged, as when a change in
/// their sizes leaves the allocator's pages half empty.
///
/// The withheld part grows only as far as new data has come, so neither work nor time makes the member evict.
fn withheld_after(withheld: usize, budget: usize, danger: usize, before: Sample, now: Sample) -> usize {
    let Some(excess) = now.resident.checked_sub(danger) else {
        return withheld.saturating_sub((danger - now.resident) / 16);
    };
    let written = (now.written_bytes - before.written_bytes) as usize;
    if written == 0 {
        return withheld;
    }
    let kept = now.item_bytes.saturating_sub(excess.min(written));
    // Eviction begins 1/32 below the budget.
    budget.saturating_sub(kept + kept / 31).max(withheld).min(budget / 2)
}

pub async fn run(core: Arc<Core>, stores: Arc<Stores>, mut source: LimitSource) {
    let memory = &core.memory;
    let mut withheld = 0;
    let mut last = Sample::default();
    let mut limit_read_at = Instant::now();
    let mut large_work_until = Instant::now();
    loop {
        if limit_read_at.elapsed() >= REREAD_LIMIT {
            limit_read_at = Instant::now();
            if let Some(limit) = source.read().filter(|&limit| limit != memory.limit()) {
                tracing::info!(memory = limit, before = memory.limit(), "the memory limit has changed");
                memory.set_limit(limit);
                withheld = 0;
                core.turn(|state| state.member.resize_buffers(&memory.config()));
            }
        }
        let percent = memory.limit() / 100;

        let mut sample = Sample { resident: resident(), ..last };
        let work_bytes = core.turn(|state| {
            sample.item_bytes = state.member.used();
            sample.written_bytes = state.member.written_bytes();
            state.member.work_bytes() + state.wakers.count() * BLOCKED_CONNECTION
        });
        memory.update(sample.item_bytes + work_bytes + stores.memory(memory.max_batch()));

        let is_idle = sample == last;
        let may_have_freed = !is_idle && sample.item_bytes <= last.item_bytes;
        if may_have_freed || sample.resident > RELEASE_PERCENT * percent {
            larder_engine::memory::release();
            sample.resident = resident();
        }

        if memory.work.used() > percent {
            large_work_until = Instant::now() + LARGE_WORK_LINGERS;
        }
        let has_large_work = Instant::now() < large_work_until;
        let at_once_percent = if has_large_work { LARGE_WORK_RELEASE_PERCENT } else { RELEASE_AT_ONCE_PERCENT };
        larder_engine::memory::set_release_at_once(sample.resident > at_once_percent * percent);

        let was_whole = withheld == 0;
        // What work has overdrawn is being given back.
        let overdraft = memory.work.used().saturating_sub(memory.work.capacity()).min(GRACE_PERCENT * percent);
        withheld = withheld_after(withheld, memory.item_budget(), DANGER_PERCENT * percent + overdraft, last, sample);
        if was_whole && withheld > 0 {
            let Sample { resident, item_bytes, .. } = sample;
            let work_bytes = work_bytes + memory.work.used();
            tracing::warn!(resident, item_bytes, work_bytes, "the process is near its limit, so items get less room");
        }
        core.turn(|state| {
            state.member.set_budget(memory.item_budget() - withheld);
            if sample.resident > DANGER_PERCENT * percent {
                state.member.call_in_loans();
            }
        });
        last = sample;

        let pause = if is_idle {
            IDLE_PAUSE
        } else if sample.resident > 50 * percent {
            SHORTEST_PAUSE
        } else {
            USUAL_PAUSE
        };
        if timeout(pause, memory.work.refresh_wanted()).await.is_ok() {
            sleep(SHORTEST_PAUSE / 2).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BUDGET: usize = 3200;
    const DANGER: usize = 5000;
    const BEFORE: Sample = Sample { item_bytes: 2790, written_bytes: 0, resident: 4000 };

    #[test]
    fn nothing_is_withheld_without_new_data() {
        assert_eq!(withheld_after(0, BUDGET, DANGER, BEFORE, Sample { resident: 9000, ..BEFORE }), 0);
    }

    #[test]
    fn new_data_near_the_limit_costs_no_more_than_its_own_size_again() {
        let now = Sample { item_bytes: 2890, written_bytes: 100, resident: 9000 };
        let budget = BUDGET - withheld_after(0, BUDGET, DANGER, BEFORE, now);
        assert_eq!(budget - budget / 32, 2790);
    }

    #[test]
    fn the_budget_comes_back_once_the_danger_is_over() {
        assert_eq!(withheld_after(100, BUDGET, DANGER, BEFORE, Sample { resident: 3400, ..BEFORE }), 0);
    }
}
