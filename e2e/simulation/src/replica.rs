//! One replica of the operator: the real election and coordinator, and their calls to the API server.

use std::sync::Arc;

use larder_coordinator::{Audience, Coordinator, Election, Inputs};
use larder_placement::{ClusterMap, Time};

use crate::{
    Sabotage,
    api::{Api, Request, Response, Ticket},
    clock::Clock,
    network::{API, Host, Wires},
};

const LEASE_TIMEOUT: u64 = 2000;
const MAP_TIMEOUT: u64 = 5000;

/// A request that has not been answered.
#[derive(Clone, Copy)]
struct Call {
    ticket: Ticket,
    sent: u64,
}

/// What a replica's turn needs of the world.
pub struct Surroundings<'a> {
    pub api: &'a mut Api,
    pub wires: &'a Wires,
    pub sabotage: Option<Sabotage>,
    pub now: u64,
    pub rng: &'a mut fastrand::Rng,
}

pub struct Replica {
    host: Host,
    pub clock: Clock,
    pub paused_until: u64,
    pub coordinator: Coordinator,
    /// The inputs have changed since its watches last reached the API server.
    pub is_behind: bool,
    pub next_round: u64,
    election: Election,
    /// The start of the tenure for which it has loaded the map.
    term: Option<Time>,
    /// The start of the tenure in which it last asked for the map.
    asked_in: Option<Time>,
    /// When it last asked for a map that it then got. A failed write makes it ask again.
    loaded_at: Option<u64>,
    audience: Audience,
    lease_call: Option<Call>,
    map_call: Option<Call>,
}

impl Replica {
    pub fn new(host: Host, clock: Clock, now: u64) -> Self {
        Self {
            host,
            clock,
            paused_until: 0,
            coordinator: Coordinator::new(ClusterMap::default(), Inputs::default(), clock.read(now).time),
            is_behind: true,
            next_round: now,
            election: Election::new(host.to_string()),
            term: None,
            asked_in: None,
            loaded_at: None,
            audience: Audience::default(),
            lease_call: None,
            map_call: None,
        }
    }

    fn tenure_since(&self, now: u64) -> Option<Time> {
        self.election.tenure(self.clock.read(now).time).map(|tenure| tenure.since)
    }

    pub fn leads(&self, now: u64) -> bool {
        self.term.is_some() && self.term == self.tenure_since(now)
    }

    /// Returns a map for the members.
    pub fn step(&mut self, inputs: &Inputs, world: &mut Surroundings) -> Option<Arc<ClusterMap>> {
        if self.is_behind && world.api.is_reachable(self.host, world.wires, world.now) {
            self.coordinator.handle_inputs(inputs.clone());
            (self.is_behind, self.next_round) = (false, world.now);
        }
        self.compete(world);
        let published = self.map_call.and_then(|call| self.await_map(call, world));
        if self.map_call.is_none() && world.now >= self.next_round {
            self.next_round = world.now + 100;
            self.map_call = self.round(world).map(|request| self.call(request, world));
        }
        published
    }

    fn call(&self, request: Request, world: &mut Surroundings) -> Call {
        let due = world.now + world.wires.delay(self.host, API, world.rng) + world.rng.u64(..10);
        Call { ticket: world.api.send(self.host, request, due), sent: world.now }
    }

    fn compete(&mut self, world: &mut Surroundings) {
        let time = self.clock.read(world.now).time;
        let Some(call) = self.lease_call else {
            if self.election.poll_read(self.audience, time) {
                self.lease_call = Some(self.call(Request::ReadLease, world));
            }
            return;
        };
        let response = world.api.receive(call.ticket, world.now);
        self.lease_call.take_if(|_| response.is_some() || world.now > call.sent + LEASE_TIMEOUT);
        match response {
            Some(Response::Lease { holder, version }) => {
                let name = holder.map(|holder| holder.to_string());
                if self.election.handle_read(name.as_deref(), &version.to_string(), self.audience, time) {
                    self.lease_call = Some(self.call(Request::WriteLease(version), world));
                }
            }
            Some(Response::LeaseWritten) => self.election.handle_written(self.clock.read(call.sent).time, time),
            _ => {}
        }
    }

    fn await_map(&mut self, call: Call, world: &mut Surroundings) -> Option<Arc<ClusterMap>> {
        let (now, response) = (world.now, world.api.receive(call.ticket, world.now));
        self.map_call.take_if(|_| response.is_some() || now > call.sent + MAP_TIMEOUT)?;
        match response {
            Some(Response::Map(map)) if self.asked_in.is_some() && self.asked_in != self.term => {
                self.coordinator.take_over(ClusterMap::clone(&map), self.clock.read(now).time);
                self.term = self.asked_in;
            }
            Some(Response::Map(map) | Response::MapWritten(map)) => self.coordinator.handle_stored(map),
            _ => {
                (self.loaded_at, self.next_round) = (None, now + 500);
                return None;
            }
        }
        (self.loaded_at, self.next_round) = (Some(call.sent), now);
        self.leads(now).then(|| self.coordinator.map().clone())
    }

    fn round(&mut self, world: &mut Surroundings) -> Option<Request> {
        let (now, time) = (world.now, self.clock.read(world.now));
        let Some(tenure) = self.election.tenure(time.time) else {
            let (audience, is_current) =
                (self.coordinator.stand_by(time.time), self.loaded_at >= now.checked_sub(1000));
            self.audience = if is_current { audience } else { Audience::default() };
            self.asked_in = None;
            let is_due = self.coordinator.is_alarmed(time.time) && self.loaded_at.is_none_or(|at| now >= at + 500);
            return is_due.then_some(Request::ReadMap);
        };
        self.audience = Audience::default();
        let is_stale = self.loaded_at.is_none_or(|at| now >= at + 500 && self.coordinator.is_behind());
        if !self.leads(now) || is_stale {
            self.asked_in = Some(tenure.since);
            return Some(Request::ReadMap);
        }
        self.coordinator.handle_tenure(world.sabotage.map_or(tenure, |sabotage| sabotage.stretch(tenure)));
        let mut map = self.coordinator.propose(time.time, time.unix_millis)?;
        world.sabotage.inspect(|sabotage| sabotage.rewrite(&mut map, self.coordinator.map()));
        Some(Request::WriteMap(self.coordinator.map().epoch, Arc::new(map)))
    }
}
