//! The tiers below memory.

mod archives;
mod conformance;
mod mapped;
mod offload;
mod policies;
mod scenarios;

use larder_e2e::{
    dev::{Dev, cache},
    wait_until,
};
use rustix::process::Signal;

/// The cache `catalog`, with the TierPolicy `store`.
fn catalog(policy: &str) -> String {
    cache("catalog", "tierPolicy: store, partitions: 64") + policy
}

/// The sum of a metric over all members.
fn total(dev: &Dev, metric: &str) -> f64 {
    dev.members().iter().map(|member| member.metric(metric)).sum()
}

/// Kills every member at once, and starts new ones.
fn replace_all(dev: &Dev) {
    dev.members().iter().for_each(|member| member.signal(Signal::KILL));
    wait_until("the members to be gone", || dev.members().is_empty());
    dev.ask(&["dev", "scale", "2"]).unwrap();
}
