use std::time::{Duration, SystemTime};

use larder_partition::Now;
use larder_placement::Time;
use rustix::time::{ClockId, clock_gettime};

/// A lease must run out while the machine is suspended too. Linux's plain monotonic clock stops then.
#[cfg(target_os = "linux")]
const MONOTONIC: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const MONOTONIC: ClockId = ClockId::Monotonic;

fn read(clock: ClockId) -> Duration {
    clock_gettime(clock).try_into().unwrap_or_default()
}

pub fn time() -> Time {
    Time::default() + read(MONOTONIC)
}

pub fn unix_millis() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

pub fn now() -> Now {
    Now { time: time(), unix_millis: unix_millis() }
}

/// The processor time that this process has used.
pub fn cpu() -> Duration {
    read(ClockId::ProcessCPUTime)
}
