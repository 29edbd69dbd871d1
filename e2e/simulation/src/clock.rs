//! The clock of one process.

use larder_partition::Now;
use larder_placement::Time;

pub const UNIX_START: u64 = 1_800_000_000_000;

#[derive(Clone, Copy)]
pub struct Clock {
    offset: u64,
    /// Its microseconds in a true millisecond.
    rate: u64,
}

impl Clock {
    /// Any two such clocks run at rates less than a tenth apart, which is what the protocol assumes.
    pub fn drifting(rng: &mut fastrand::Rng) -> Self {
        Self { offset: rng.u64(1..1 << 40), rate: rng.u64(955..=1045) }
    }

    pub fn read(self, millis: u64) -> Now {
        Now { time: Time(self.offset + millis * self.rate), unix_millis: UNIX_START + millis }
    }
}
