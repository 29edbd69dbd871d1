//! The operator: a coordinator, the API server that stores its maps, and a stream from each member.

use std::{collections::BTreeMap, sync::Arc};

use larder_coordinator::{Coordinator, Inputs};
use larder_placement::{ClusterMap, MemberId, Report, Time};

use crate::{
    Sabotage,
    network::{Host, Link, OPERATOR, Wires},
    process::{Clock, Process},
};

enum Up {
    Hello,
    Report(Time, Report),
    Closed,
}

enum Down {
    Map(Arc<ClusterMap>),
    Standing(Time),
    Dismiss,
}

#[derive(Default)]
struct Stream {
    up: Link<Up>,
    down: Link<Down>,
    greeted: bool,
    next_report: u64,
}

struct Leader {
    coordinator: Coordinator,
    clock: Clock,
    /// A proposal, and when the API server takes it.
    storing: Option<(u64, ClusterMap)>,
    next_round: u64,
}

#[derive(Default)]
pub struct Control {
    leader: Option<Leader>,
    /// The leader wakes then, or the next takes over.
    pub away_until: u64,
    pub stored: Arc<ClusterMap>,
    streams: BTreeMap<(Host, MemberId), Stream>,
}

impl Control {
    pub fn coordinator(&self) -> Option<&Coordinator> {
        self.leader.as_ref().map(|leader| &leader.coordinator)
    }

    pub fn handle_inputs(&mut self, inputs: &Inputs) {
        if let Some(leader) = &mut self.leader {
            leader.coordinator.handle_inputs(inputs.clone());
            leader.next_round = 0;
        }
    }

    /// Ends the leader. Returns its last proposal, which the API server may have taken without anyone hearing of it.
    pub fn stop(&mut self, until: u64) -> Option<ClusterMap> {
        self.away_until = until;
        self.streams.clear();
        self.leader.take()?.storing.map(|(_, map)| map)
    }

    pub fn hang_up(&mut self, host: Host, id: MemberId, now: u64) {
        self.streams.entry((host, id)).and_modify(|stream| stream.up.send(now, Up::Closed));
    }

    pub fn break_stream(&mut self, host: Host, id: MemberId) {
        if let (Some(leader), Some(_)) = (&mut self.leader, self.streams.remove(&(host, id))) {
            leader.coordinator.handle_disconnect(id);
        }
    }

    /// The member's end of its stream.
    pub fn serve_member(
        &mut self,
        host: Host,
        process: &mut Process,
        wires: &Wires,
        now: u64,
        rng: &mut fastrand::Rng,
    ) {
        if self.leader.is_none() {
            return;
        }
        let stream = self.streams.entry((host, process.id)).or_insert_with(|| {
            let due = now + rng.u64(..300);
            let mut stream = Stream { next_report: due, ..Stream::default() };
            stream.up.send(due, Up::Hello);
            stream
        });
        while !wires.cut.contains(&(OPERATOR, host))
            && let Some(down) = stream.down.receive(now)
        {
            match down {
                Down::Map(map) => process.member.handle_map(map),
                Down::Standing(sent) => process.member.handle_standing(sent),
                Down::Dismiss => process.dismissed = true,
            }
        }
        if process.member.poll_report_due() {
            stream.next_report = stream.next_report.min(now + 2);
        }
        if now >= stream.next_report {
            stream.next_report = now + process.member.map().heartbeat().as_millis() as u64;
            let report = Report { leaving: process.leaving, ..process.member.report() };
            stream.up.send(now + wires.delay(host, OPERATOR, rng), Up::Report(process.clock.read(now).time, report));
        }
    }

    /// The operator's turn. Returns the map that was replaced, if one was.
    pub fn step(
        &mut self,
        inputs: &Inputs,
        wires: &Wires,
        sabotage: Option<Sabotage>,
        now: u64,
        rng: &mut fastrand::Rng,
    ) -> Option<Arc<ClusterMap>> {
        if now < self.away_until {
            return None;
        }
        let leader = self.leader.get_or_insert_with(|| {
            let clock = Clock::drifting(rng);
            let coordinator = Coordinator::new(ClusterMap::clone(&self.stored), inputs.clone(), clock.read(now).time);
            Leader { coordinator, clock, storing: None, next_round: now }
        });
        let (time, coordinator) = (leader.clock.read(now), &mut leader.coordinator);
        self.streams.retain(|&(host, id), stream| {
            while !stream.up.is_empty()
                && !wires.cut.contains(&(host, OPERATOR))
                && let Some(up) = stream.up.receive(now)
            {
                let due = now + wires.delay(OPERATOR, host, rng);
                leader.next_round = leader.next_round.min(now + 10);
                match up {
                    Up::Hello => {
                        coordinator.handle_hello(id, host.to_string(), String::new(), time.time);
                        stream.down.send(due, Down::Map(self.stored.clone()));
                        stream.greeted = true;
                    }
                    Up::Report(sent, report) => {
                        let leaving = report.leaving;
                        if coordinator.handle_report(id, report, time.time) {
                            stream.down.send(due, Down::Standing(sent));
                        }
                        if leaving && coordinator.dismisses(id) {
                            stream.down.send(due, Down::Dismiss);
                        }
                    }
                    Up::Closed => {
                        coordinator.handle_disconnect(id);
                        return false;
                    }
                }
            }
            true
        });
        if leader.storing.is_none() && now >= leader.next_round {
            leader.next_round = now + 100;
            leader.storing = coordinator.propose(time.time, time.unix_millis).map(|map| (now + rng.u64(..20), map));
        }
        let (_, mut map) = leader.storing.take_if(|(due, _)| *due <= now)?;
        sabotage.inspect(|sabotage| sabotage.rewrite(&mut map, &self.stored));
        let map = Arc::new(map);
        coordinator.handle_stored(map.clone());
        leader.next_round = now;
        for (&(host, _), stream) in self.streams.iter_mut().filter(|(_, stream)| stream.greeted) {
            stream.down.send(now + wires.delay(OPERATOR, host, rng), Down::Map(map.clone()));
        }
        Some(std::mem::replace(&mut self.stored, map))
    }
}
