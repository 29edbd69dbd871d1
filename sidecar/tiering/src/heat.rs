//! How much an item is worth keeping in memory.

use std::time::Duration;

/// A half-life has this many steps. With fewer, one more use of a hot item would be rounded away.
const STEPS: f64 = 1024.0;

/// A time, counted in steps of a half-life. It wraps after two million half-lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Moment(u32);

impl Moment {
    pub fn at(millis: u64, half_life: Duration) -> Self {
        Self((millis.saturating_mul(STEPS as u64) / (half_life.as_millis() as u64).max(1)) as u32)
    }
}

/// An item's combined recency and frequency, kept as the moment at which it decays to 1. So one word holds both
/// the figure and its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Heat(pub u32);

impl Heat {
    /// The heat of an item with one access, made now.
    pub fn new(now: Moment) -> Self {
        Self(now.0)
    }

    pub fn crf(self, now: Moment) -> f64 {
        (f64::from(self.0.wrapping_sub(now.0) as i32) / STEPS).min(32.0).exp2()
    }

    /// The same moment in Unix milliseconds, which another cluster can read. It is the same whatever `now` is.
    pub fn to_millis(self, now: u64, half_life: Duration) -> u64 {
        let half_life = (half_life.as_millis() as u64).max(1);
        let steps = now * STEPS as u64 / half_life;
        let ahead = self.0.wrapping_sub(steps as u32) as i32;
        steps.saturating_add_signed(ahead.into()).saturating_mul(half_life).div_ceil(STEPS as u64)
    }

    #[must_use]
    pub fn accessed(self, now: Moment) -> Self {
        Self(now.0.wrapping_add(((self.crf(now) + 1.0).log2() * STEPS).round() as u32))
    }
}

/// From -3, offload now, to 3, keep. `size_weight` is the size's share of it, and the rest is the crf's.
pub fn fair_value(crf: f64, bytes: usize, size_weight: f64) -> f64 {
    let floor = (-3f64).exp();
    let by_use = (floor + (1.0 - floor) * (crf / 0.18).powf(0.4824)).ln();
    let by_size = 3.0 - 3.0 * (bytes.max(1) as f64 / 10_000.0).ln() / 40f64.ln();
    (1.0 - size_weight) * by_use.clamp(-3.0, 3.0) + size_weight * by_size.clamp(-3.0, 3.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_calibrations_pass_through_their_points() {
        for (crf, value) in [(100.0, 3.0), (0.18, 0.0), (1e-8, -3.0)] {
            assert!((fair_value(crf, 1, 0.0) - value).abs() < 0.05, "crf {crf}");
        }
        for (bytes, value) in [(10_000, 3.0), (400_000, 0.0), (4_500_000, -2.0)] {
            assert!((fair_value(1.0, bytes, 1.0) - value).abs() < 0.05, "{bytes} bytes");
        }
    }

    #[test]
    fn an_access_one_half_life_old_counts_half() {
        let at = |hours: u64| Moment::at(1_800_000_000_000 + hours * 3_600_000, Duration::from_secs(3600));
        let heat = Heat::new(at(0));
        assert_eq!((heat.crf(at(0)), heat.crf(at(1))), (1.0, 0.5));
        assert!((heat.accessed(at(1)).crf(at(2)) - 0.75).abs() < 0.001);
        assert!(((1..100).fold(heat, |heat, _| heat.accessed(at(0))).crf(at(0)) - 100.0).abs() < 1.0);
    }
}
