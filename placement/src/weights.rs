//! From what is known of a member to the share of copies that it should get.
//!
//! Weights choose among the candidates that spread a partition equally well. They never buy a worse spread; only a
//! threshold takes a candidate out of the running.

use std::time::Duration;

use crate::Placement;

/// The load balancer's first steps each take away a quarter of a member's primaries.
pub const PRIMARY_STEPS: u8 = 4;
/// Its further steps each take away a fifth of the member's copies.
pub const MAX_RELIEF: u8 = PRIMARY_STEPS + 3;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Condition {
    /// The container's memory limit in bytes.
    pub memory: u64,
    /// From 0 to 1.
    pub load: f64,
    pub latency: Duration,
    pub failure_probability: f64,
    pub relief: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Open,
    /// Keeps its copies and takes no more.
    Closed,
    /// Holds a copy only if the partition would otherwise have none.
    Barred,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Weights {
    /// Its share of the copies. Only lasting facts count here, so that noise moves no data.
    pub keep: f64,
    /// Its share when it is offered a copy. Never above `keep`.
    pub accept: f64,
    /// Its share of the primaries.
    pub lead: f64,
    pub admission: Admission,
}

impl Weights {
    pub const EQUAL: Self = Self { keep: 1.0, accept: 1.0, lead: 1.0, admission: Admission::Open };

    /// `usual_latency` is the cluster's median.
    pub fn of(member: &Condition, placement: &Placement, usual_latency: Duration) -> Self {
        let admission = if placement.max_failure_probability.is_some_and(|max| member.failure_probability > max) {
            Admission::Barred
        } else if placement.max_load.is_some_and(|max| member.load > max)
            || placement.max_latency.is_some_and(|max| member.latency > max)
        {
            Admission::Closed
        } else {
            Admission::Open
        };
        let size = (member.memory as f64 / f64::from(256 << 20)).max(0.01);
        if !placement.weights {
            return Self { keep: size, accept: size, lead: size, admission };
        }
        let lasting = size * (1.0 - member.failure_probability).max(0.05);
        let keep = lasting * (1.0 - 0.2 * f64::from(member.relief.min(MAX_RELIEF).saturating_sub(PRIMARY_STEPS)));
        let lead = lasting * (1.0 - f64::from(member.relief) / f64::from(PRIMARY_STEPS)).max(0.01);
        let accept = keep * idleness(member.load) * nearness(member.latency, usual_latency);
        Self { keep, accept, lead, admission }
    }
}

/// Steps rather than a curve, so that a load that wavers is not a new input each time.
fn idleness(load: f64) -> f64 {
    match load {
        ..0.7 => 1.0,
        ..0.85 => 0.75,
        _ => 0.5,
    }
}

/// A few milliseconds are scheduling noise on a busy node, however fast the others are.
fn nearness(latency: Duration, usual: Duration) -> f64 {
    match latency.as_secs_f64() / usual.max(Duration::from_millis(10)).as_secs_f64() {
        ..2.0 => 1.0,
        ..4.0 => 0.75,
        _ => 0.5,
    }
}
