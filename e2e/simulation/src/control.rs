//! The operator's replicas, and the streams between them and the members.

use std::{collections::BTreeMap, sync::Arc};

use larder_coordinator::{Coordinator, Inputs};
use larder_member::Contact;
use larder_placement::{ClusterMap, MemberId, Report, Time};

use crate::{
    Sabotage,
    api::Api,
    clock::Clock,
    network::{Dial, Host, Link, REPLICAS, Wires},
    process::Process,
    replica::{Replica, Surroundings},
};

/// Each end gives up a stream that has been silent for this long.
const KEEP_ALIVE: u64 = 6000;

enum Up {
    Report(Time, Box<Report>),
    Closed,
}

enum Down {
    Map(Arc<ClusterMap>),
    Standing(Time),
    Noted,
    Dismiss,
    Closed,
}

/// A stream is there until both of its ends have closed it.
struct Stream {
    /// The member's pod.
    pod: Host,
    member: MemberId,
    replica: Host,
    up: Link<Up>,
    down: Link<Down>,
    member_open: bool,
    replica_open: bool,
    /// When each end last ran with the way to the other clear.
    member_seen: u64,
    replica_seen: u64,
}

/// Sorted by pod, member and replica. Every millisecond goes through them, which a tree would make slow.
#[derive(Default)]
struct Streams(Vec<Stream>);

impl Streams {
    fn find(&self, key: (Host, MemberId, Host)) -> Result<usize, usize> {
        self.0.binary_search_by_key(&key, |it| (it.pod, it.member, it.replica))
    }

    fn get(&self, key: (Host, MemberId, Host)) -> Option<&Stream> {
        self.find(key).ok().map(|index| &self.0[index])
    }

    fn remove(&mut self, key: (Host, MemberId, Host)) -> Option<Stream> {
        self.find(key).ok().map(|index| self.0.remove(index))
    }

    fn forget_closed(&mut self) {
        self.0.retain(|stream| stream.member_open || stream.replica_open);
    }

    fn put(&mut self, stream: Stream) {
        match self.find((stream.pod, stream.member, stream.replica)) {
            Ok(index) => self.0[index] = stream,
            Err(index) => self.0.insert(index, stream),
        }
    }

    fn of_member(&mut self, pod: Host, member: MemberId) -> impl Iterator<Item = &mut Stream> {
        let first = self.0.partition_point(|it| (it.pod, it.member) < (pod, member));
        self.0[first..].iter_mut().take_while(move |it| (it.pod, it.member) == (pod, member))
    }

    fn of_replica(&mut self, replica: Host) -> impl Iterator<Item = &mut Stream> {
        self.0.iter_mut().filter(move |it| it.replica == replica)
    }
}

#[derive(Default)]
pub struct Control {
    pub api: Api,
    pub replicas: BTreeMap<Host, Replica>,
    /// When each replica that has died starts again.
    back_at: BTreeMap<Host, u64>,
    streams: Streams,
}

impl Control {
    /// The leader's.
    pub fn coordinator(&self, now: u64) -> Option<&Coordinator> {
        let leader = self.replicas.get(&self.api.holder?).filter(|replica| replica.leads(now))?;
        Some(&leader.coordinator)
    }

    pub fn handle_inputs(&mut self) {
        self.replicas.values_mut().for_each(|replica| replica.is_behind = true);
    }

    pub fn stop(&mut self, replica: Host, until: u64, now: u64) {
        self.replicas.remove(&replica);
        self.back_at.insert(replica, until);
        for stream in self.streams.of_replica(replica) {
            stream.replica_open = false;
            stream.down.send(now, Down::Closed);
        }
    }

    /// The member has died, or its connections were reset.
    pub fn hang_up(&mut self, host: Host, id: MemberId, now: u64) {
        for stream in self.streams.of_member(host, id) {
            stream.member_open = false;
            stream.up.send(now, Up::Closed);
        }
    }

    /// Both ends notice at once, whatever the state of the wires.
    pub fn break_streams(&mut self, host: Host, process: &mut Process) {
        for replica in REPLICAS {
            if self.streams.remove((host, process.id, replica)).is_some() {
                process.contacts.handle_closed(&replica.to_string());
                self.replicas.entry(replica).and_modify(|replica| replica.coordinator.handle_disconnect(process.id));
            }
        }
    }

    pub fn has_stream(&self, host: Host, id: MemberId, replica: Host) -> bool {
        self.streams.get((host, id, replica)).is_some_and(|stream| stream.member_open && stream.replica_open)
    }

    /// The member's ends of its streams.
    pub fn serve_member(
        &mut self,
        host: Host,
        process: &mut Process,
        wires: &Wires,
        now: u64,
        rng: &mut fastrand::Rng,
    ) {
        self.dial(host, process, wires, now, rng);
        let (id, time) = (process.id, process.clock.read(now).time);
        for stream in self.streams.of_member(host, id).filter(|stream| stream.member_open) {
            let replica = stream.replica;
            if wires.joins(host, replica) {
                stream.member_seen = now;
            }
            stream.member_open = now < stream.replica_seen + KEEP_ALIVE;
            while !stream.down.is_empty()
                && !wires.cut.contains(&(replica, host))
                && let Some(down) = stream.down.receive(now)
            {
                match down {
                    Down::Map(map) => process.member.handle_map(map),
                    Down::Standing(sent) => {
                        process.member.handle_standing(sent);
                        process.contacts.handle_led(time);
                    }
                    Down::Noted => process.contacts.handle_led(time),
                    Down::Dismiss => process.dismissed = true,
                    Down::Closed => stream.member_open = false,
                }
            }
            if !stream.member_open {
                stream.up.send(now, Up::Closed);
                process.contacts.handle_closed(&replica.to_string());
            }
        }
        if process.member.poll_report_due() {
            process.next_report = process.next_report.min(now + 2);
        }
        if now >= process.next_report {
            process.next_report = now + process.member.map().heartbeat().as_millis() as u64;
            let report = process.report(time);
            for stream in self.streams.of_member(host, id).filter(|stream| stream.member_open) {
                stream.up.send(now + wires.delay(host, stream.replica, rng), Up::Report(time, report.clone().into()));
            }
        }
    }

    fn dial(&mut self, host: Host, process: &mut Process, wires: &Wires, now: u64, rng: &mut fastrand::Rng) {
        let time = process.clock.read(now).time;
        while let Some(contact) = process.contacts.poll_dial(time) {
            let replica = match &contact {
                // Kubernetes takes far longer than any of these faults to notice a dead endpoint.
                Contact::Service => REPLICAS[rng.usize(..REPLICAS.len())],
                Contact::Replica { address, .. } => address.parse().expect("the address is a host"),
            };
            process.dials.push(Dial::new(contact, replica, now, rng));
        }
        for dial in std::mem::take(&mut process.dials) {
            let replica = self.replicas.get(&dial.replica);
            let hangs = !wires.joins(host, dial.replica)
                || replica.is_some_and(|it| it.paused_until > now || !self.api.is_reachable(dial.replica, wires, now));
            if now < dial.due || (hangs && now < dial.deadline) {
                process.dials.push(dial);
                continue;
            }
            let name = dial.replica.to_string();
            let replica = replica.filter(|_| !hangs);
            let is_admitted = replica.is_some()
                && self.api.accepts_token(host, now)
                && process.contacts.open().all(|open| open != name);
            process.contacts.handle_dialled(&dial.contact, is_admitted.then_some(&name), time);
            if is_admitted {
                self.open(host, process, dial.replica, now);
            }
        }
    }

    fn open(&mut self, host: Host, process: &mut Process, at: Host, now: u64) {
        let Some(replica) = self.replicas.get_mut(&at) else { return };
        replica.coordinator.handle_hello(process.id, host.to_string(), String::new(), replica.clock.read(now).time);
        let mut stream = Stream {
            pod: host,
            member: process.id,
            replica: at,
            up: Link::default(),
            down: Link::default(),
            member_open: true,
            replica_open: true,
            member_seen: now,
            replica_seen: now,
        };
        if replica.leads(now) {
            stream.down.send(now, Down::Map(replica.coordinator.map().clone()));
        }
        process.contacts.handle_replicas(REPLICAS.map(|replica| (replica.to_string(), replica.to_string())));
        process.next_report = now;
        self.streams.put(stream);
    }

    /// The turn of the API server and the replicas. Returns the map that was replaced, and who wrote the new one.
    pub fn step(
        &mut self,
        inputs: &Inputs,
        wires: &Wires,
        sabotage: Option<Sabotage>,
        now: u64,
        rng: &mut fastrand::Rng,
    ) -> Option<(Arc<ClusterMap>, Host)> {
        for host in REPLICAS.into_iter().filter(|host| self.back_at.get(host).is_none_or(|&at| now >= at)) {
            let replica = self.replicas.entry(host).or_insert_with(|| Replica::new(host, Clock::drifting(rng), now));
            if replica.paused_until > now {
                continue;
            }
            let published = replica.step(inputs, &mut Surroundings { api: &mut self.api, wires, sabotage, now, rng });
            for stream in self.streams.of_replica(host).filter(|stream| stream.replica_open) {
                let (pod, id) = (stream.pod, stream.member);
                if wires.joins(pod, host) {
                    stream.replica_seen = now;
                }
                if let Some(map) = &published {
                    stream.down.send(now + wires.delay(host, pod, rng), Down::Map(map.clone()));
                }
                stream.replica_open = now < stream.member_seen + KEEP_ALIVE;
                while !stream.up.is_empty()
                    && !wires.cut.contains(&(pod, host))
                    && let Some(up) = stream.up.receive(now)
                {
                    let Up::Report(sent, mut report) = up else {
                        stream.replica_open = false;
                        break;
                    };
                    sabotage.inspect(|sabotage| sabotage.slander(&mut report, &replica.coordinator));
                    let due = now + wires.delay(host, pod, rng);
                    answer(replica, id, sent, *report, now).for_each(|down| stream.down.send(due, down));
                }
                if !stream.replica_open {
                    stream.down.send(now, Down::Closed);
                    replica.coordinator.handle_disconnect(id);
                }
            }
        }
        self.streams.forget_closed();
        self.api.step(wires, now, rng)
    }
}

fn answer(replica: &mut Replica, id: MemberId, sent: Time, report: Report, now: u64) -> impl Iterator<Item = Down> {
    let (leads, leaving) = (replica.leads(now), report.leaving);
    let is_live = replica.coordinator.handle_report(id, report, replica.clock.read(now).time);
    if leads {
        replica.next_round = replica.next_round.min(now + 10);
    }
    let is_dismissed = leads && leaving && replica.coordinator.dismisses(id);
    let word = leads.then_some(if is_live { Down::Standing(sent) } else { Down::Noted });
    word.into_iter().chain(is_dismissed.then_some(Down::Dismiss))
}
