//! Checks, from the true state of the world, that no partition is given up while a member that holds it is heard
//! by a peer, or may still serve.

use std::collections::BTreeMap;

use larder_placement::{ClusterMap, MemberId};

use crate::{
    World,
    network::{Host, REPLICAS},
    process::Process,
};

const SAMPLE: u64 = 50;
/// Time enough for a ping, its answer and a report to cross the slowest links.
const NOTICE: u64 = 3000;

#[derive(Default)]
pub struct Witnesses {
    /// Since when a member has been heard by a peer that a replica hears, by those three.
    since: BTreeMap<(MemberId, MemberId, Host), u64>,
    pub violation: Option<String>,
}

impl World {
    pub(crate) fn watch_witnesses(&mut self) {
        if !self.now.is_multiple_of(SAMPLE) {
            return;
        }
        let runs = |(_, process): &(&Host, &Process)| process.paused_until + SAMPLE <= self.now;
        let running = Vec::from_iter(self.processes.iter().filter(runs));
        let mut since = BTreeMap::new();
        for &(&host, holder) in &running {
            for &(&there, witness) in running.iter().filter(|(there, _)| **there != host) {
                let hears = self.map().is_live(witness.id) && self.wires.joins(host, there);
                let is_heard = |replica: &Host| {
                    self.control.has_stream(there, witness.id, *replica) && self.wires.joins(there, *replica)
                };
                for key in REPLICAS.into_iter().filter(|it| hears && is_heard(it)).map(|it| (holder.id, witness.id, it))
                {
                    since.insert(key, self.witnesses.since.get(&key).copied().unwrap_or(self.now));
                }
            }
        }
        self.witnesses.since = since;
    }

    /// `writer` has just replaced the map `before`.
    pub(crate) fn judge_restarts(&mut self, before: &ClusterMap, writer: Host) {
        let map = self.map().clone();
        let (Some(cache), Some(old)) = (map.caches.first(), before.caches.first()) else { return };
        let restarted = cache.partitions.iter().zip(&old.partitions).filter(|(now, was)| now.origin != was.origin);
        let given_up = Vec::from_iter(restarted.flat_map(|(_, was)| &was.in_sync));
        // A paused member has not looked at its clock.
        let serves = |(_, process): &(&Host, &Process)| {
            given_up.contains(&&process.id)
                && process.paused_until + SAMPLE <= self.now
                && process.member.has_standing()
        };
        if let Some((holder, _)) = self.processes.iter().find(serves) {
            let now = self.now;
            let violation =
                format!("Violation at {now} ms: a partition of pod {holder} was given up while it could serve");
            self.witnesses.violation.get_or_insert(violation);
        }
        let is_ignored = |((holder, _, replica), since): &(&(MemberId, MemberId, Host), &u64)| {
            // It may have been killed since the last sample.
            let runs = self.processes.values().any(|process| process.id == *holder);
            runs && given_up.contains(&holder) && *replica == writer && **since + NOTICE <= self.now
        };
        if let Some(((holder, witness, _), since)) = self.witnesses.since.iter().find(is_ignored) {
            let (holder, witness, now) = (self.hosts[holder], self.hosts[witness], self.now);
            self.witnesses.violation.get_or_insert(format!(
                "Violation at {now} ms: a partition of pod {holder} was given up, though pod {witness} had heard it since {since} ms"
            ));
        }
    }
}
