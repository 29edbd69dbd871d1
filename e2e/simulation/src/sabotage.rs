//! Breaks one rule of the protocol from outside, to show that the simulation would notice.

use std::time::Duration;

use larder_coordinator::{Coordinator, Tenure};
use larder_member::{Body, Message};
use larder_partition::{
    Change, Command, Operation,
    transactions::{Action, Intent, Mode, Then, Work},
};
use larder_placement::{ClusterMap, Report, Time};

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
    /// A partition where a transaction has only read lets go of its keys before that commits.
    NoReadLocks,
    /// The deciding partition commits its own writes, and keeps no record of that.
    ForgetDecision,
    /// The other copies are not told what a primary has prepared.
    UnreplicatedPrepare,
    /// Every partition is reported as empty, so copies are planned by their count alone.
    IgnoreSizes,
}

impl Sabotage {
    pub(crate) fn tamper(self, message: &mut Message) {
        match (self, message) {
            (Self::SkipLeaseWait, Message::Ping { lease, .. }) => *lease = Duration::ZERO,
            (Self::SkipLeaseWait, Message::Pong { lease, .. }) => *lease = Duration::from_millis(120),
            (Self::DropRequestIds, Message::Partition { body: Body::Request(request), .. }) => request.retry = false,
            (Self::UnreplicatedPrepare, Message::Partition { body: Body::Append { entries, .. }, .. }) => {
                let is_prepare =
                    |change: &Change| matches!(change, Change::Intent(it) if matches!(**it, Intent::Prepare(_)));
                entries
                    .iter_mut()
                    .filter(|entry| is_prepare(&entry.change))
                    .for_each(|entry| entry.change = Change::None);
            }
            _ => {}
        }
    }

    pub(crate) fn garble(self, operation: &mut Operation) {
        let Command::Step(step) = &mut operation.command else { return };
        let Action::Work(Work { then, locks, .. }) = &mut step.action else { return };
        let only_reads = !locks.is_empty() && locks.iter().all(|(_, mode)| *mode == Mode::Shared);
        match (self, &mut *then) {
            (Self::NoReadLocks, Then::Prepare { .. }) if only_reads => {
                *then = Then::Commit { epoch: None, writers: Vec::new() }
            }
            (Self::ForgetDecision, Then::Commit { writers, .. }) => writers.clear(),
            _ => {}
        }
    }

    pub(crate) fn slander(self, report: &mut Report, coordinator: &Coordinator) {
        if self == Self::IgnoreSizes
            && let Some(holdings) = &mut report.holdings
        {
            holdings.partitions.clear();
        }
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
