//! The monotonic clock by which this process's election and coordinators go.

use std::{sync::LazyLock, time::Instant};

use larder_placement::Time;

pub fn now() -> Time {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    Time::default() + START.elapsed()
}
