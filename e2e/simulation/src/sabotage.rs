//! Breaks one rule of the protocol from outside, to show that the simulation would notice.

use std::time::Duration;

use larder_coordinator::{Coordinator, Tenure};
use larder_placement::{ClusterMap, Report, Time};
use larder_replication::{Body, Message};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Sabotage {
    /// A failover promotes a copy that is still being filled.
    PromoteOutOfSync,
    /// Leases are held but not remembered by their grantor, who so has nothing to wait out.
    SkipLeaseWait,
    /// A retry looks like a new request.
    DropRequestIds,
    /// A member that the operator does not hear counts as unheard by its peers too.
    TrustSilence,
    /// A leader takes it that there has never been another.
    ForgetPredecessor,
}

impl Sabotage {
    pub(crate) fn tamper(self, message: &mut Message) {
        match (self, message) {
            (Self::SkipLeaseWait, Message::Ping { lease, .. }) => *lease = Duration::ZERO,
            (Self::SkipLeaseWait, Message::Pong { lease, .. }) => *lease = Duration::from_millis(120),
            (Self::DropRequestIds, Message::Partition { body: Body::Request(request), .. }) => request.retry = false,
            _ => {}
        }
    }

    pub(crate) fn slander(self, report: &mut Report, coordinator: &Coordinator) {
        if self == Self::TrustSilence {
            let members = coordinator.map().members.iter().map(|member| member.id);
            report.silent.extend(members.filter(|&id| coordinator.reports().all(|(other, _)| other != id)));
            report.heard.clear();
        }
    }

    pub(crate) fn stretch(self, tenure: Tenure) -> Tenure {
        if self == Self::ForgetPredecessor { Tenure { since: Time::default(), ..tenure } } else { tenure }
    }

    pub(crate) fn rewrite(self, next: &mut ClusterMap, before: &ClusterMap) {
        if self != Self::PromoteOutOfSync || before.caches.is_empty() {
            return;
        }
        for (partition, old) in next.caches[0].partitions.iter_mut().zip(&before.caches[0].partitions) {
            let failed_over = old.primary().is_some_and(|primary| !partition.has_holder(primary));
            if let Some(unfilled) = partition.filling.last().copied().filter(|_| failed_over) {
                partition.filling.pop();
                partition.filling.extend(partition.in_sync.drain(..));
                partition.in_sync.push(unfilled);
            }
        }
    }
}
