//! Decides who is a member, who is primary and what moves next.
//!
//! It does no I/O and has no clock. Its owner feeds it inputs and reports, asks [`Coordinator::propose`] for the
//! next map, stores that, and only then calls [`Coordinator::handle_stored`] and tells the members.
//!
//! A replica of the operator that does not lead feeds its coordinator too, but calls [`Coordinator::stand_by`] in
//! place of `propose`. So it knows who lives when it comes to [`Coordinator::take_over`].
#![forbid(unsafe_code)]

mod absences;
mod caches;
mod databases;
mod election;
mod health;
mod heat;
mod inputs;
mod liveness;
mod members;
mod moves;
mod protocols;
mod regions;
mod relief;
mod reserve;
mod rooms;
mod sessions;
mod sizes;
mod steps;
mod targets;
mod testimony;

use std::sync::Arc;

pub use election::{Audience, Election, LEASE_DURATION, Tenure};
pub use health::Health;
pub use inputs::{CacheSpec, Dedicated, Inputs, Pod, RegionSpec};
use larder_placement::{Cache, ClusterMap, MemberId, MemberState, Report, Time};
pub use protocols::{is_too_old, may_join};
pub use reserve::Capacity;
pub use targets::plan_offline;

use crate::{
    liveness::{Evidence, Liveness},
    members::Drains,
    relief::Balancer,
    reserve::Keeper,
    rooms::Rooms,
    sessions::{Session, Sessions},
    sizes::Sizes,
    steps::Findings,
    targets::Targets,
    testimony::Testimony,
};

pub struct Coordinator {
    /// The last map that is known to be stored.
    map: Arc<ClusterMap>,
    inputs: Inputs,
    sessions: Sessions,
    liveness: Liveness,
    drains: Drains,
    balancer: Balancer,
    targets: Targets,
    sizes: Sizes,
    rooms: Rooms,
    keeper: Keeper,
    /// `None` where there is no other replica.
    tenure: Option<Tenure>,
}

impl Coordinator {
    /// `map` is the stored one, or the default for a new cluster.
    pub fn new(map: ClusterMap, inputs: Inputs, now: Time) -> Self {
        Self {
            map: Arc::new(map),
            inputs,
            sessions: Sessions::new(now),
            liveness: Liveness::default(),
            drains: Drains::new(now),
            balancer: Balancer::default(),
            targets: Targets::default(),
            sizes: Sizes::default(),
            rooms: Rooms::default(),
            keeper: Keeper::default(),
            tenure: None,
        }
    }

    /// Begins to lead from the stored `map`. Of all that came before, only the open sessions are kept.
    pub fn take_over(&mut self, map: ClusterMap, now: Time) {
        let before = std::mem::replace(self, Self::new(map, self.inputs.clone(), now));
        self.sessions = before.sessions;
        self.sessions.tick(&self.map, now);
        self.sessions.restart(now);
    }

    /// Call it before each [`Coordinator::propose`] if another replica could take over.
    pub fn handle_tenure(&mut self, tenure: Tenure) {
        self.tenure = Some(tenure);
    }

    /// What the members say, counted by the last map that was passed to [`Coordinator::handle_stored`]. Those that
    /// the leader has called down have no say.
    pub fn stand_by(&mut self, now: Time) -> Audience {
        self.sessions.tick(&self.map, now);
        let live = || self.map.members.iter().filter(|member| member.is_live());
        let heard = || live().filter_map(|member| self.sessions.attending(member.id, now));
        let leaderless = heard().filter(|session| session.is_leaderless()).count();
        Audience { members: live().count(), heard: heard().count(), leaderless }
    }

    /// Whether a member has a newer map, which a leader that was being deposed has stored. Load it then.
    pub fn is_behind(&self) -> bool {
        self.reports().any(|(_, report)| report.epoch > self.map.epoch)
    }

    /// Whether any member says that it hears no leader.
    pub fn is_alarmed(&self, now: Time) -> bool {
        self.sessions.connected().any(|(id, _)| self.sessions.attending(id, now).is_some_and(Session::is_leaderless))
    }

    pub fn map(&self) -> &Arc<ClusterMap> {
        &self.map
    }

    pub fn handle_inputs(&mut self, inputs: Inputs) {
        self.inputs = inputs;
    }

    /// A sidecar of the pod with that UID has proved who it is and opened its stream.
    pub fn handle_hello(&mut self, id: MemberId, uid: String, address: String, now: Time) {
        self.sessions.open(id, uid, address, now);
    }

    /// Returns whether the member may go on serving for [`larder_placement::STANDING`].
    pub fn handle_report(&mut self, id: MemberId, report: Report, now: Time) -> bool {
        self.sessions.report(id, report, now);
        self.map.is_live(id)
    }

    pub fn handle_disconnect(&mut self, id: MemberId) {
        self.sessions.close(id);
    }

    /// The next map, if anything should change. Call it several times a second, and after each input.
    pub fn propose(&mut self, now: Time, unix_millis: u64) -> Option<ClusterMap> {
        self.sessions.tick(&self.map, now);
        let mut next = ClusterMap::clone(&self.map);
        next.epoch = self.map.epoch.next(unix_millis);
        next.failure_timeout = self.inputs.failure_timeout;
        let testimony = Testimony::gather(&next, &self.sessions, now);
        let evidence = Evidence { inputs: &self.inputs, sessions: &self.sessions, testimony, tenure: self.tenure, now };
        let stopped = self.liveness.surely_stopped(&self.map, &evidence);
        self.liveness.judge(&mut next, &evidence);
        let findings = Findings { stopped, in_doubt: evidence.in_doubt(&next) };
        members::admit(&mut next, self.map.epoch, &self.inputs, &self.sessions, now);
        protocols::agree(&mut next, &self.sessions);
        self.sizes.update(&next, &self.inputs, &self.sessions);
        self.keeper.update(&mut next, &self.inputs, &self.sizes, now);
        let awaits_members = members::awaits_pods(&next, &self.inputs) || self.keeper.is_growing();
        let prospects = self.drains.update(&next, &self.map, &self.inputs, awaits_members, now);
        members::position(&mut next, &self.inputs, &prospects);
        let loads = self.sessions.loads(&next);
        self.balancer.update(&mut next, &loads, now);
        caches::update(&mut next, &self.inputs, &self.sessions);
        databases::assign(&mut next, &self.map, &self.inputs, &self.sessions);
        self.rooms.look_ahead(&next, &prospects, &self.sessions, &self.sizes, awaits_members, now);
        if self.rooms.poll_retry(|| self.targets.are_reached(&next), now) {
            self.targets.outdate();
        }
        self.targets.update(&next, &self.inputs, (&prospects, &loads), &self.sessions, now);
        self.targets.even_out(&next, &self.sessions, now);
        let sizes: Vec<_> = next.caches.iter().map(|cache| self.sizes.of(cache)).collect();
        self.rooms.fit(&next, self.targets.subjects(&next, &sizes), &prospects, &self.sizes, now);
        steps::advance(&mut next, &self.targets, &self.sessions, &findings);
        members::forget_ended(&mut next);
        let epoch = std::mem::replace(&mut next.epoch, self.map.epoch);
        (next != *self.map).then_some(ClusterMap { epoch, ..next })
    }

    pub fn handle_stored(&mut self, map: Arc<ClusterMap>) {
        self.map = map;
    }

    /// Whether a leaving member that still holds copies may end, because there is no one to hand them to and the
    /// stores have everything.
    pub fn dismisses(&self, id: MemberId) -> bool {
        let mut live = self.map.members.iter().filter(|member| member.stores() && member.is_live());
        self.map.member(id).is_some_and(|member| member.state != MemberState::Up)
            && self.sessions.of(id).is_some_and(|session| session.report.epoch <= self.map.epoch)
            && !members::awaits_pods(&self.map, &self.inputs)
            && !self.awaits_dedicated()
            && live.all(|member| {
                member.state == MemberState::Draining
                    && self.sessions.of(member.id).is_some_and(|s| s.report.dirty == 0)
            })
    }

    /// The reports are looked at too, since they may be newer than the last round.
    fn awaits_dedicated(&self) -> bool {
        let holdings = self.reports().filter_map(|(_, report)| report.holdings.as_ref());
        let has_unstored = holdings.flat_map(|holdings| &holdings.partitions).any(|(_, size)| size.unstored > 0);
        self.inputs.dedicated.max_automatic > 0 && (self.keeper.is_needed() || has_unstored)
    }

    pub fn capacity(&self) -> Capacity {
        reserve::capacity(&self.map, &self.sizes, self.rooms.stranded(), self.keeper.is_growing())
    }

    pub fn health(&self, cache: &Cache) -> Health {
        Health::of(&self.map, cache, self.targets.plan(cache.id))
    }

    /// The last report of each member that is connected.
    pub fn reports(&self) -> impl Iterator<Item = (MemberId, &Report)> {
        self.sessions.connected().map(|(id, session)| (id, &session.report))
    }
}
