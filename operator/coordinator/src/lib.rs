//! Decides who is a member, who is primary and what moves next.
//!
//! It does no I/O and has no clock. Its owner feeds it inputs and reports, asks [`Coordinator::propose`] for the
//! next map, stores that, and only then calls [`Coordinator::handle_stored`] and tells the members.
#![forbid(unsafe_code)]

mod caches;
mod health;
mod inputs;
mod liveness;
mod members;
mod relief;
mod sessions;
mod steps;
mod targets;

use std::sync::Arc;

pub use health::Health;
pub use inputs::{CacheSpec, Inputs, Pod, RegionSpec};
use larder_placement::{Cache, ClusterMap, MemberId, MemberState, Report, Time};
pub use targets::plan_offline;

use crate::{liveness::Liveness, members::Drains, relief::Balancer, sessions::Sessions, targets::Targets};

pub struct Coordinator {
    /// The last map that is known to be stored.
    map: Arc<ClusterMap>,
    inputs: Inputs,
    sessions: Sessions,
    liveness: Liveness,
    drains: Drains,
    balancer: Balancer,
    targets: Targets,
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
        }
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
        let gone = self.liveness.surely_stopped(&self.map, &self.sessions, now);
        self.liveness.judge(&mut next, &self.inputs, &self.sessions, now);
        members::admit(&mut next, &self.inputs, &self.sessions, now);
        let prospects = self.drains.update(&next, &self.map, &self.inputs, now);
        members::position(&mut next, &self.inputs, &prospects);
        let loads = self.sessions.loads(&next);
        self.balancer.update(&mut next, &loads, now);
        caches::update(&mut next, &self.inputs, &self.sessions);
        self.targets.update(&next, &self.inputs, &prospects, &loads);
        steps::advance(&mut next, &self.targets, &self.sessions, &gone);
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
            && !members::awaits_pods(&self.map, &self.inputs)
            && live.all(|member| {
                member.state == MemberState::Draining
                    && self.sessions.of(member.id).is_some_and(|s| s.report.dirty == 0)
            })
    }

    pub fn health(&self, cache: &Cache) -> Health {
        Health::of(&self.map, cache, self.targets.plan(cache.id))
    }

    /// The last report of each member that is connected.
    pub fn reports(&self) -> impl Iterator<Item = (MemberId, &Report)> {
        self.sessions.connected().map(|(id, session)| (id, &session.report))
    }
}
