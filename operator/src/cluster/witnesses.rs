//! Which map each member acts on. Members are the second record of the map: when the stored one has been deleted or
//! replaced by an older one, the leader takes the newest that they have.

use std::{collections::HashMap, sync::Arc, time::Instant};

use larder_placement::{ClusterMap, Epoch, MemberId, Protocol};

use crate::resolve::{Problem, Resolved, problem};

/// How many members are asked for their map at a time.
const ASKED_AT_ONCE: usize = 3;
/// How many silent pods a status names.
const NAMED: usize = 5;

/// A connected member, by its last report.
pub struct Witness {
    pub pod_uid: String,
    /// Zero until the member has had a map.
    pub epoch: Epoch,
    pub protocol: Protocol,
    pub heard_at: Instant,
}

#[derive(Default)]
pub struct Witnesses {
    members: HashMap<MemberId, Witness>,
    /// The newest map that has been offered since the last recovery.
    candidate: Arc<ClusterMap>,
    /// The highest epoch that has been reported since the last recovery. It outlasts the member's connection.
    reported: Epoch,
}

/// What stands between the leader and a map that it can go on from.
#[derive(Debug, PartialEq)]
pub enum Recovery {
    /// No pod has a newer map. For a new cluster, this is the default one.
    Done(Arc<ClusterMap>),
    /// The pods with these names have yet to say which map they have.
    AwaitPods(Vec<String>),
    /// These members have the newest map, and should be asked for it.
    Ask(Vec<MemberId>),
    /// Only sidecars of 0.1.0 have the newest map, and those cannot send it.
    OutOfReach,
}

impl Recovery {
    pub fn problem(&self) -> Option<Problem> {
        let advice = match self {
            Self::Done(_) => return None,
            Self::Ask(_) => "The members that have the newest one are being asked for it.".into(),
            Self::AwaitPods(pods) => format!(
                "It is made again when every pod has said which one it has. {} have not, among them {}. If a pod is \
                 gone for good, as with its node, delete it with --force.",
                pods.len(),
                pods[..pods.len().min(NAMED)].join(", ")
            ),
            Self::OutOfReach => "Only sidecars of 0.1.0 have the newest one, and they cannot send it. Restore the \
                                 ConfigMap as it last was, or copy the data out and delete all of the pods."
                .into(),
        };
        let message =
            format!("The partition map is missing or out of date. {advice} Until then no member joins or fails over.");
        Some(problem("MapMissing", message))
    }
}

impl Witnesses {
    pub fn note(&mut self, member: MemberId, witness: Witness) {
        self.reported = self.reported.max(witness.epoch);
        self.members.insert(member, witness);
    }

    pub fn forget(&mut self, member: MemberId) {
        self.members.remove(&member);
    }

    pub fn offer(&mut self, map: Arc<ClusterMap>) {
        if map.epoch > self.candidate.epoch {
            self.candidate = map;
        }
    }

    /// The epoch of the newest map that is known to have existed.
    pub fn newest(&self) -> Epoch {
        self.reported.max(self.candidate.epoch)
    }

    /// Whether the stored map would by now have been found out, if it came from an old backup. Any member that it
    /// lists would have a newer one, so one such member is enough, and a failover waits for no other. A member that
    /// it does not list may have been sent this very map.
    pub fn can_vouch(&self, stored: &ClusterMap, resolved: &Resolved) -> bool {
        let has_map = |id| self.members.get(id).is_some_and(|witness| witness.epoch > Epoch::default());
        stored.members.iter().any(|member| has_map(&member.id)) || self.silent(resolved, None).is_empty()
    }

    /// Only reports from after `began` count, since an earlier leader may have sent a map after the others.
    pub fn recover(&mut self, resolved: &Resolved, began: Instant) -> Recovery {
        let silent = self.silent(resolved, Some(began));
        if !silent.is_empty() {
            return Recovery::AwaitPods(silent);
        }
        // Every running pod has now reported. A higher epoch in `reported` is from a pod that is gone, with its map.
        let available = self.members.values().map(|witness| witness.epoch).fold(self.candidate.epoch, Epoch::max);
        if self.candidate.epoch == available {
            self.reported = available;
            return Recovery::Done(std::mem::take(&mut self.candidate));
        }
        let able = self.members.iter().filter(|(_, it)| it.epoch == available && it.protocol >= Protocol::V3);
        let asked: Vec<MemberId> = able.map(|(&member, _)| member).take(ASKED_AT_ONCE).collect();
        if asked.is_empty() { Recovery::OutOfReach } else { Recovery::Ask(asked) }
    }

    /// The names of the pods that may hold a map and have not reported.
    fn silent(&self, resolved: &Resolved, since: Option<Instant>) -> Vec<String> {
        let running = resolved.inputs.pods.iter().filter(|(uid, _)| !resolved.stopped_pods.contains(*uid));
        let mut pods: HashMap<&str, &str> = running.map(|(uid, pod)| (uid.as_str(), pod.name.as_str())).collect();
        for witness in self.members.values() {
            if since.is_none_or(|since| witness.heard_at >= since) {
                pods.remove(witness.pod_uid.as_str());
            }
        }
        let mut names: Vec<String> = pods.into_values().map(String::from).collect();
        names.sort();
        names
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use larder_coordinator::Pod;

    use super::*;

    /// Pods 1 and 2 run their sidecar, and pod 3 does not.
    fn pods() -> Resolved {
        let mut resolved = Resolved { stopped_pods: ["3".into()].into(), ..Resolved::default() };
        for number in 1..=3 {
            resolved.inputs.pods.insert(number.to_string(), Pod { name: format!("pod-{number}"), ..Pod::default() });
        }
        resolved
    }

    fn report(witnesses: &mut Witnesses, pod: u64, epoch: u64, protocol: Protocol, heard_at: Instant) {
        witnesses.note(MemberId(pod), Witness { pod_uid: pod.to_string(), epoch: Epoch(epoch), protocol, heard_at });
    }

    fn map(epoch: u64) -> Arc<ClusterMap> {
        Arc::new(ClusterMap { epoch: Epoch(epoch), ..ClusterMap::default() })
    }

    #[test]
    fn waits_for_every_running_pod_then_takes_the_newest() {
        let mut witnesses = Witnesses::default();
        let before = Instant::now();
        let began = before + Duration::from_secs(1);
        report(&mut witnesses, 1, 5, Protocol::V3, began);
        report(&mut witnesses, 2, 5, Protocol::V3, before);
        witnesses.offer(map(5));
        assert_eq!(witnesses.recover(&pods(), began), Recovery::AwaitPods(vec!["pod-2".into()]));

        report(&mut witnesses, 2, 6, Protocol::V3, began);
        assert_eq!(witnesses.recover(&pods(), began), Recovery::Ask(vec![MemberId(2)]));
        witnesses.offer(map(6));
        witnesses.offer(map(4));
        assert_eq!(witnesses.recover(&pods(), began), Recovery::Done(map(6)));
    }

    #[test]
    fn old_sidecars_need_a_map_from_elsewhere() {
        let mut witnesses = Witnesses::default();
        let began = Instant::now();
        report(&mut witnesses, 1, 5, Protocol::V2, began);
        report(&mut witnesses, 2, 0, Protocol::V3, began);
        assert_eq!(witnesses.recover(&pods(), began), Recovery::OutOfReach);
        witnesses.offer(map(5));
        assert_eq!(witnesses.recover(&pods(), began), Recovery::Done(map(5)));
    }

    #[test]
    fn a_newer_map_is_remembered_until_its_pod_is_gone() {
        let mut witnesses = Witnesses::default();
        let began = Instant::now();
        report(&mut witnesses, 1, 5, Protocol::V3, began);
        report(&mut witnesses, 2, 6, Protocol::V3, began);
        witnesses.forget(MemberId(2));
        assert_eq!(witnesses.newest(), Epoch(6));

        let mut pods = pods();
        pods.inputs.pods.remove("2");
        witnesses.offer(map(5));
        assert_eq!(witnesses.recover(&pods, began), Recovery::Done(map(5)));
        assert_eq!(witnesses.newest(), Epoch(5));
    }

    #[test]
    fn a_new_member_cannot_vouch() {
        let mut witnesses = Witnesses::default();
        let mut stored = ClusterMap::default();
        report(&mut witnesses, 1, 5, Protocol::V3, Instant::now());
        assert!(!witnesses.can_vouch(&stored, &pods()));
        stored.members.push(larder_placement::Member { id: MemberId(1), ..Default::default() });
        assert!(witnesses.can_vouch(&stored, &pods()));
    }
}
