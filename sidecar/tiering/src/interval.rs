//! The time between a member's commits to one store. It follows measured latency alone, and slow members back off
//! less than fast ones, so members that share a store come to equal shares without talking to each other.

use std::time::Duration;

/// Starting at the ceiling would take most of a minute to reach a useful interval.
const START: Duration = Duration::from_millis(10);
/// The fewest commits in a measuring period.
const SAMPLES: u32 = 5;
/// Commits are at least this many times as far apart as they have lately been queueing at the store.
const QUEUEING: f64 = 2.0;
/// Up to this much comes from scheduling and from the size of batches.
const JITTER: Duration = Duration::from_millis(3);
/// The interval shrinks when it has stood for this many times the best latency.
const PATIENCE: u32 = 4;
/// Up to this size, a commit's bytes have no bearing on its latency.
const SMALL_COMMIT: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tuning {
    pub floor: Duration,
    pub ceiling: Duration,
    /// A period whose latency is more than this many times the best is slow.
    pub tolerance: f64,
    /// The share by which an interval at the floor grows after a slow period.
    pub back_off: f64,
    /// What the interval is multiplied by when all is well.
    pub speed_up: f64,
}

impl Default for Tuning {
    fn default() -> Self {
        let floor = Duration::from_millis(1);
        let ceiling = Duration::from_secs(2);
        Self { floor, ceiling, tolerance: 1.3, back_off: 0.4, speed_up: 0.8 }
    }
}

/// Times are spans since any fixed moment.
#[derive(Debug)]
pub struct Interval {
    tuning: Tuning,
    interval: Duration,
    best: Option<Duration>,
    changed_at: Duration,
    /// When the measuring period began, its latencies' sum and their number.
    period: (Duration, Duration, u32),
    /// The lowest latency ever, and a moving mean. What lies between is taken to be queueing.
    lowest: Duration,
    recent: Duration,
    /// For each doubling of size: the commit that was quickest for its bytes.
    quickest: [Option<(Duration, usize)>; 8],
    /// A moving mean of the latency as it was measured.
    usual: Duration,
}

impl Interval {
    pub fn new(tuning: Tuning, now: Duration) -> Self {
        let interval = START.min(tuning.ceiling).max(tuning.floor);
        let period = (now, Duration::ZERO, 0);
        let lowest = Duration::MAX;
        let recent = Duration::ZERO;
        let (quickest, usual) = Default::default();
        Self { tuning, interval, best: None, changed_at: now, period, lowest, recent, quickest, usual }
    }

    /// The time between commits that no one waits for. It leaves out what [`Interval::get`] takes for queueing: a member
    /// that has never found the store idle sees none, and would keep a larger share for good.
    pub fn spacing(&self) -> Duration {
        self.interval.max(self.usual).min(self.tuning.ceiling)
    }

    /// How long a change gathers where no one waits for it. That is half of `max_delay`, and more as the store slows, as
    /// far as that leaves the commit its time.
    pub fn gathering(&self, max_delay: Duration) -> Duration {
        (max_delay / 2 + 2 * self.spacing()).min(max_delay.saturating_sub(self.usual * 3 / 2)).max(max_delay / 2)
    }

    /// As [`Interval::handle_latency`], less the time that the commit's size accounts for.
    pub fn handle_commit(&mut self, latency: Duration, bytes: usize, now: Duration) {
        let bytes = bytes.max(SMALL_COMMIT);
        let scaled = |(latency, of): (Duration, usize)| latency.mul_f64(bytes as f64 / of as f64);
        let slot = &mut self.quickest[(bytes / SMALL_COMMIT).ilog2().min(7) as usize];
        *slot = slot.filter(|&known| scaled(known) <= latency).or(Some((latency, bytes)));
        let due = self.quickest.iter().flatten().map(|&known| scaled(known).max(known.0)).min().unwrap_or(latency);
        self.usual = (3 * self.usual + latency) / 4;
        self.handle_latency(self.lowest.min(latency) + latency.saturating_sub(due), now);
    }

    /// The periods see only latency that is rising. Writers that wait for their commits send no more, so their queue
    /// stops growing, however long it is.
    pub fn get(&self) -> Duration {
        let queueing = self.recent.saturating_sub(self.lowest).saturating_sub(JITTER);
        self.interval.max(queueing.mul_f64(QUEUEING)).min(self.tuning.ceiling)
    }

    pub fn handle_latency(&mut self, latency: Duration, now: Duration) {
        self.lowest = self.lowest.min(latency);
        self.recent = (3 * self.recent + latency) / 4;
        let (began, sum, count) = &mut self.period;
        *sum += latency;
        *count += 1;
        let mean = *sum / *count;
        if *count >= SAMPLES && now.saturating_sub(*began) >= mean / 2 {
            self.period = (now, Duration::ZERO, 0);
            self.handle_period(mean, now);
        }
    }

    fn handle_period(&mut self, mean: Duration, now: Duration) {
        let Tuning { floor, ceiling, tolerance, back_off, speed_up } = self.tuning;
        let best = self.best.unwrap_or(mean);
        let is_slow = mean > best.mul_f64(tolerance);
        self.best = Some(if is_slow { mean } else { mean.min(best) });
        let factor = if is_slow && ceiling > floor {
            1.0 + back_off * (ceiling - self.interval).div_duration_f64(ceiling - floor)
        } else if now.saturating_sub(self.changed_at) >= PATIENCE * best {
            speed_up
        } else {
            return;
        };
        self.interval = self.interval.mul_f64(factor).min(ceiling).max(floor);
        self.changed_at = now;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    const MILLI: Duration = Duration::from_millis(1);

    /// The interval in milliseconds after a period with that mean latency, when the best was 40 ms.
    fn after(interval: u32, mean: u32, now: u32) -> f64 {
        let fresh = Interval::new(Tuning::default(), Duration::ZERO);
        let mut controller = Interval { interval: interval * MILLI, best: Some(40 * MILLI), ..fresh };
        for _ in 0..SAMPLES {
            controller.handle_latency(mean * MILLI, now * MILLI);
        }
        (controller.get().as_secs_f64() * 1e5).round() / 100.0
    }

    #[test]
    fn a_slow_member_backs_off_less_than_a_fast_one_and_a_happy_one_speeds_up() {
        assert_eq!((after(10, 80, 100), after(500, 80, 100).round()), (13.98, 650.0));
        assert_eq!((after(10, 40, 160), after(10, 40, 159)), (8.0, 10.0));
    }

    #[test]
    fn a_queue_that_has_stopped_growing_still_holds_commits_back() {
        let mut controller = Interval::new(Tuning::default(), Duration::ZERO);
        for turn in 0..1000 {
            controller.handle_latency(if turn < 5 { 10 } else { 60 } * MILLI, turn * 60 * MILLI);
        }
        assert_eq!((controller.interval, controller.get().as_millis()), (MILLI, 93));
    }

    #[test]
    fn large_commits_are_no_sign_of_a_slow_store_until_they_take_longer_than_they_did() {
        let mut controller = Interval::new(Tuning::default(), Duration::ZERO);
        let mut run = |phase: u32, millis: u32, bytes: usize| {
            for at in 100 * phase..100 * (phase + 1) {
                controller.handle_commit(millis * MILLI, bytes, at * 500 * MILLI);
            }
            [controller.get(), controller.spacing(), controller.gathering(2000 * MILLI)]
                .map(|it| (it + MILLI / 2).as_millis())
        };
        assert_eq!([run(0, 8, 1000), run(1, 100, 1 << 20)], [[1, 8, 1016], [1, 100, 1200]]);
        assert_eq!(run(2, 250, 1 << 20), [294, 250, 1500]);
        assert_eq!(run(3, 400, 1 << 20)[2], 1400, "the commit has to fit in too");
    }

    #[test]
    fn two_members_settle_near_their_share_of_a_serial_store() {
        let mut members = [0, 1].map(|_| (Interval::new(Tuning::default(), Duration::ZERO), Duration::ZERO));
        let mut queue = VecDeque::<(Duration, usize, Duration)>::new();
        let mut free_at = Duration::ZERO;
        let mut commits = [[0; 2]; 2];
        for millis in 0..300_000 {
            let now = millis * MILLI;
            let phase = usize::from(millis >= 150_000);
            while let Some((_, member, sent)) = queue.pop_front_if(|(done, ..)| *done <= now) {
                members[member].0.handle_latency(now - sent, now);
            }
            // Each member has a request every 2 ms.
            for (member, (interval, last)) in members.iter_mut().enumerate().filter(|_| millis % 2 == 0) {
                if now - *last >= interval.get() {
                    *last = now;
                    free_at = free_at.max(now) + [10, 20][phase] * MILLI;
                    queue.push_back((free_at, member, now));
                    commits[phase][member] += u32::from(millis % 150_000 >= 50_000);
                }
            }
        }
        for (commits, wanted) in commits.into_iter().zip([20.0, 40.0]) {
            let means = commits.map(|commits| 100_000.0 / f64::from(commits));
            assert!(means.iter().all(|mean| (0.7..1.4).contains(&(mean / wanted))), "{means:?} for {wanted}");
        }
    }
}
