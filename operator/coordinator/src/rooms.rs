//! Tells the planner's fitting what room the members have, and notices when the plans are worth making anew.

use std::time::Duration;

use larder_placement::{
    ClusterMap, MemberId, MemberState, Time,
    planner::fit::{self, Outcome, Outlook, Space, Subject},
};

use crate::{
    members::{Prospect, Prospects},
    sessions::Sessions,
    sizes::Sizes,
};

/// A StatefulSet makes a pod only when the one that it replaces has gone.
const SUCCESSOR: Duration = Duration::from_secs(5);
/// Plans that did not fit are made anew no more often than this, and only when some member's share of its budget has
/// changed by this much.
const RETRY: Duration = Duration::from_secs(2);
const CHANGE: f64 = 0.02;

/// The state of the members' room at one time.
#[derive(Default)]
struct Snapshot {
    at: Time,
    outlook: Outlook,
    fullness: Vec<f64>,
}

#[derive(Default)]
pub(crate) struct Rooms {
    /// When a draining member last held data.
    drained_at: Option<Time>,
    outlook: Outlook,
    outcome: Outcome,
    /// When the plans first had to be changed to fit, if they have been since they were last made anew.
    first_misfit: Option<Snapshot>,
}

impl Rooms {
    /// `awaits_members` says that pods or dedicated members are about to join.
    pub fn look_ahead(
        &mut self,
        map: &ClusterMap,
        prospects: &Prospects,
        sessions: &Sessions,
        sizes: &Sizes,
        awaits_members: bool,
        now: Time,
    ) {
        if draining(map).any(|id| sessions.of(id).is_some_and(|session| session.report.bytes > 0)) {
            self.drained_at = Some(now);
        }
        let staying = prospects.iter().filter(|(_, prospect)| **prospect != Prospect::Held);
        let memory: u64 = staying.map(|(&id, _)| sizes.member(id).memory).sum();
        self.outlook = Outlook {
            expects_room: awaits_members
                || prospects.values().any(|prospect| *prospect != Prospect::Stays)
                || self.drained_at.is_some_and(|at| now.since(at) < SUCCESSOR),
            lost_room: sizes.budget_of(map.reserve.full_memory.saturating_sub(memory)) as u64,
        };
    }

    pub fn fit(&mut self, map: &ClusterMap, caches: Vec<Subject>, prospects: &Prospects, sizes: &Sizes, now: Time) {
        let space = |(&member, &prospect): (&MemberId, &Prospect)| Space {
            member,
            budget: sizes.member(member).budget,
            is_leaving: prospect == Prospect::Held,
        };
        let spaces: Vec<Space> = prospects.iter().map(space).collect();
        let handing_over: Vec<MemberId> = draining(map).filter(|id| !prospects.contains_key(id)).collect();
        self.outcome = fit::fit(caches, &spaces, &handing_over, self.outlook);
        if self.outcome.has_changed && self.first_misfit.is_none() {
            self.first_misfit =
                Some(Snapshot { at: now, outlook: self.outlook, fullness: self.outcome.fullness.clone() });
        }
    }

    /// Whether moves for spread or balance that did not fit might fit now. `is_at_rest` says that nothing is moving.
    pub fn poll_retry(&mut self, is_at_rest: impl FnOnce() -> bool, now: Time) -> bool {
        let fullness = &self.outcome.fullness;
        let is_due = |misfit: &mut Snapshot| {
            let has_changed = misfit.outlook.expects_room != self.outlook.expects_room
                || misfit.fullness.len() != fullness.len()
                || misfit.fullness.iter().zip(fullness).any(|(then, now)| (then - now).abs() > CHANGE);
            now.since(misfit.at) >= RETRY && has_changed && is_at_rest()
        };
        self.first_misfit.take_if(is_due).is_some()
    }

    pub fn stranded(&self) -> usize {
        self.outcome.stranded
    }
}

fn draining(map: &ClusterMap) -> impl Iterator<Item = MemberId> {
    map.members.iter().filter(|member| member.state == MemberState::Draining).map(|member| member.id)
}
