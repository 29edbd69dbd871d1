//! What can keep a whole cluster from working, and so shows on the CacheCluster and on each of its NamedCaches.

use larder_crds::{Common, NamedCacheStatus};
use larder_placement::MemberId;

use super::{Verdict, common};
use crate::{
    cluster::Summary,
    resolve::{Problem, problem},
};

pub struct Surroundings {
    pub map: Verdict,
    pub webhook: Verdict,
    pub network: Verdict,
}

impl Surroundings {
    /// These are causes where the other conditions are effects, so the first that fails sets the phase.
    pub fn add_to(&self, status: &mut Common) {
        let own = common([
            ("Mapped", "Stored", self.map.clone()),
            ("Injecting", "WebhookAnswers", self.webhook.clone()),
            ("Connected", "AllJoined", self.network.clone()),
        ]);
        if own.conditions.iter().any(|condition| condition.status == "False") {
            status.phase = own.phase;
        }
        status.conditions.extend(own.conditions);
    }
}

pub fn map_is_kept(summary: &Summary) -> Verdict {
    summary.failure.clone().map_or(Ok(()), Err)
}

/// For a cache whose present spec the map has not taken in.
pub fn of_unmapped_cache(problem: Problem) -> NamedCacheStatus {
    NamedCacheStatus { common: common([("Ready", "Serving", Err(problem))]), ..NamedCacheStatus::default() }
}

/// Two members that each tell the operator that the other is silent are both alive, with something between them.
pub fn peers_connect(summary: &Summary) -> Verdict {
    let misses =
        |one: &MemberId, other: &MemberId| summary.reports.get(one).is_some_and(|it| it.silent.contains(other));
    let mut pairs = summary.reports.iter().flat_map(|(id, report)| report.silent.iter().map(move |other| (id, other)));
    let apart = pairs.find_map(|(one, other)| {
        summary.map.member(*one).zip(summary.map.member(*other)).filter(|_| misses(other, one))
    });
    apart.map_or(Ok(()), |(one, other)| {
        let message = format!(
            "Members cannot reach each other. {} gets no answer from {} at {}; a NetworkPolicy, firewall or mesh must \
             let the cluster's pods reach that port of one another.",
            one.name, other.name, other.address
        );
        Err(problem("PeersUnreachable", message))
    })
}
