//! The member table: who joins, who drains, and where each stands.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use larder_placement::{ClusterMap, Epoch, Member, MemberId, MemberState, Partition, Position, Role, Time};

use crate::{Inputs, protocols, sessions::Sessions};

/// The longest that a draining member's copies wait for pods that are starting, and never more than a third of
/// its grace period.
const HOLD: Duration = Duration::from_secs(10);
/// A Deployment may delete an old pod a moment before it makes the new one.
const HOLD_FOR_SUCCESSOR: Duration = Duration::from_millis(500);
/// A rollout in which no member has come or gone for this long is taken to be paused.
const STALLED_ROLLOUT: Duration = Duration::from_secs(300);

/// How the planner is to treat a live storage member. One that is handing over is not listed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Prospect {
    Stays,
    Outgoing,
    /// Draining, but keeping its copies until its successors have joined.
    Held,
}

pub(crate) type Prospects = BTreeMap<MemberId, Prospect>;

/// Adds the members that have said hello and reported, ends those that they replace, and marks those that are leaving.
/// `before` is the epoch of the stored map.
pub(crate) fn admit(map: &mut ClusterMap, before: Epoch, inputs: &Inputs, sessions: &Sessions, now: Time) {
    let mut latest: BTreeMap<&str, (u64, MemberId)> = BTreeMap::new();
    for (id, session) in sessions.connected() {
        let entry = latest.entry(&session.uid).or_insert((session.opened, id));
        *entry = (session.opened, id).max(*entry);
    }
    for member in map.members.iter_mut().filter(|member| member.state != MemberState::Ended) {
        let Some(&(_, rival)) = latest.get(member.uid.as_str()).filter(|(_, id)| *id != member.id) else { continue };
        // A replica that has just taken over may still have the stream of an earlier run, which cannot have seen a map
        // with this member.
        if sessions.of(rival).is_some_and(|session| session.report.epoch >= member.since) {
            member.state = MemberState::Ended;
        } else {
            latest.remove(member.uid.as_str());
        }
    }
    for (uid, (_, id)) in latest {
        let Err(at) = map.members.binary_search_by_key(&id, |member| member.id) else { continue };
        let pod = inputs.pods.get(uid).filter(|pod| pod.labels.is_some());
        if let Some(pod) = pod
            && let Some(session) = sessions.fresh(id, map, now)
            && session.has_reported
            && protocols::may_join(map, session.report.protocol)
        {
            let (name, node, address) = (pod.name.clone(), pod.node.clone(), session.address.clone());
            let joined = Member {
                id,
                name,
                uid: uid.into(),
                node,
                address,
                role: pod.role,
                dedicated: pod.dedicated,
                since: map.epoch,
                ..Member::default()
            };
            map.members.insert(at, joined);
        }
    }
    for member in map.members.iter_mut().filter(|member| member.is_live()) {
        let session = sessions.of(member.id);
        let told_to_stop = session.is_some_and(|session| session.report.leaving);
        if told_to_stop || inputs.pods.get(&member.uid).is_none_or(|pod| pod.leaving.is_some()) {
            member.state = MemberState::Draining;
        } else if session.is_some_and(|session| session.report.epoch >= before) {
            // An eviction can be called off.
            member.state = MemberState::Up;
        }
    }
}

/// Brings labels, scale-unit values and seats up to date.
pub(crate) fn position(map: &mut ClusterMap, inputs: &Inputs, prospects: &Prospects) {
    if map.topology != inputs.topology {
        map.topology = inputs.topology.clone();
        map.members.iter_mut().for_each(|member| member.position = Position::default());
    }
    for member in &mut map.members {
        let Some(pod) = inputs.pods.get(&member.uid) else { continue };
        member.memory = pod.memory;
        if let Some(labels) = pod.labels.as_ref().filter(|&labels| *labels != member.position.labels) {
            member.position = Position::new(labels.clone());
        }
    }
    // By name, so that ordinals do not depend on the ids that members happened to draw.
    let mut members: Vec<&mut Member> = map.members.iter_mut().collect();
    members.sort_by(|a, b| (&a.position.labels, &a.name).cmp(&(&b.position.labels, &b.name)));
    map.topology.assign(members.iter_mut().map(|member| &mut member.position));
    let storage = members.into_iter().filter(|member| member.stores());
    map.topology
        .seat(storage.map(|member| (&mut member.position, prospects.get(&member.id) == Some(&Prospect::Stays))));
}

pub(crate) fn forget_ended(map: &mut ClusterMap) {
    if map.members.iter().any(|member| member.state == MemberState::Ended) {
        let partitions = map.caches.iter().flat_map(|cache| &cache.partitions);
        let holders: BTreeSet<MemberId> = partitions.flat_map(Partition::holders).collect();
        map.members.retain(|member| member.state != MemberState::Ended || holders.contains(&member.id));
    }
}

/// Whether some pod is about to join as a storage member.
pub(crate) fn awaits_pods(map: &ClusterMap, inputs: &Inputs) -> bool {
    let joined: BTreeSet<&str> = map.members.iter().map(|member| member.uid.as_str()).collect();
    let mut young =
        inputs.pods.iter().filter(|(_, pod)| pod.young && pod.leaving.is_none() && pod.role == Role::Storage);
    young.any(|(uid, _)| !joined.contains(uid.as_str()))
}

/// Times handovers so that a rollout copies each partition once.
pub(crate) struct Drains {
    /// When each draining member began to, or `None` once its copies have been let go.
    holding: BTreeMap<MemberId, Option<Time>>,
    last_change: Time,
}

impl Drains {
    pub fn new(now: Time) -> Self {
        Self { holding: BTreeMap::new(), last_change: now }
    }

    /// `awaited` says that pods or dedicated members are about to join.
    pub fn update(
        &mut self,
        map: &ClusterMap,
        before: &ClusterMap,
        inputs: &Inputs,
        awaited: bool,
        now: Time,
    ) -> Prospects {
        if map.members.iter().any(|member| before.member(member.id).is_none_or(|old| old.state != member.state)) {
            self.last_change = now;
        }
        let rolling = now.since(self.last_change) < STALLED_ROLLOUT;
        self.holding.retain(|&id, _| map.member(id).is_some_and(|member| member.state != MemberState::Up));
        let mut prospects = Prospects::new();
        for member in map.members.iter().filter(|member| member.stores() && member.is_live()) {
            let pod = inputs.pods.get(&member.uid);
            let outgoing = pod.is_some_and(|pod| pod.outgoing);
            if member.state == MemberState::Up {
                prospects.insert(member.id, if outgoing && rolling { Prospect::Outgoing } else { Prospect::Stays });
                continue;
            }
            let longest = pod.and_then(|pod| pod.leaving).map_or(Duration::ZERO, |grace| HOLD.min(grace / 3));
            let holding = self.holding.entry(member.id).or_insert(Some(now));
            *holding = holding.filter(|&began| {
                now.since(began) < longest && (awaited || (outgoing && now.since(began) < HOLD_FOR_SUCCESSOR))
            });
            prospects.extend(holding.map(|_| (member.id, Prospect::Held)));
        }
        prospects
    }
}
