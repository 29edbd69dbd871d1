//! Counts a script's work as the processor time of its thread, so that a pod which is throttled does not fail it.

use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

/// The thread's clock costs a system call, so it is read only this often by the wall's. Most scripts end before that.
const STRIDE: Duration = Duration::from_millis(1);

/// What the scripts of one program may do together. They must all run on one thread.
#[derive(Clone, Copy, Debug)]
pub struct Work {
    pub limit: Duration,
    next_look: Option<Instant>,
    first_look: Option<Duration>,
}

impl Work {
    pub fn new(limit: Duration) -> Self {
        Self { limit, next_look: None, first_look: None }
    }

    pub(super) fn is_spent(&mut self) -> bool {
        let now = Instant::now();
        if now < *self.next_look.get_or_insert(now + STRIDE) {
            return false;
        }
        self.next_look = Some(now + STRIDE);
        let used = Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
        used.saturating_sub(*self.first_look.get_or_insert(used)) > self.limit
    }
}
