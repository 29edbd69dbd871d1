//! What can go wrong with processes, links, the operator and the API server.

use crate::{
    World,
    network::{API, Host, REPLICAS},
    process::Packet,
};

impl World {
    /// The replica that holds the Lease.
    pub fn leader(&self) -> Host {
        self.control.api.holder.unwrap_or(REPLICAS[0])
    }

    /// From now on, errors and waits in this pod do not count. What its application sees is still checked.
    pub fn excuse(&mut self, host: Host) {
        self.clients.excused.extend(self.processes.get(&host).map(|process| process.id));
    }

    /// `host` is a pod or a replica of the operator.
    pub fn pause(&mut self, host: Host, millis: u64) {
        self.control.replicas.entry(host).and_modify(|replica| replica.paused_until = self.now + millis);
        self.processes.entry(host).and_modify(|process| process.paused_until = self.now + millis);
    }

    /// Drops all that passes between `hosts` and the other pods, the other replicas and the API server.
    pub fn isolate(&mut self, hosts: &[Host]) {
        let all = self.processes.keys().copied().chain(REPLICAS).chain([API]);
        self.wires.divide(hosts, &Vec::from_iter(all.filter(|host| !hosts.contains(host))));
    }

    /// Cuts a living member off as a firewall that rejects would, so that it seems to have died.
    pub fn wall_off(&mut self, host: Host) {
        self.isolate(&[host]);
        self.wires.rejecting.insert(host);
        self.break_streams(host);
    }

    pub fn break_streams(&mut self, host: Host) {
        if let Some(process) = self.processes.get_mut(&host) {
            self.control.break_streams(host, process);
        }
    }

    /// Kills the replica, which starts again after that long.
    pub fn stop_replica(&mut self, replica: Host, millis: u64) {
        self.control.stop(replica, self.now + millis, self.now);
    }

    pub fn stop_operator(&mut self, millis: u64) {
        REPLICAS.into_iter().for_each(|replica| self.stop_replica(replica, millis));
    }

    pub fn stop_api(&mut self, millis: u64) {
        self.control.api.away_until = self.now + millis;
    }

    /// The pod's token is refused until the kubelet replaces it, after that long.
    pub fn expire_token(&mut self, host: Host, millis: u64) {
        self.control.api.expired.insert(host, self.now + millis);
    }

    pub fn reset_link(&mut self, from: Host, to: Host) {
        let (Some(sender), Some(receiver)) = (self.processes.get(&from), self.processes.get(&to)) else { return };
        let (sender, receiver) = (sender.id, receiver.id);
        if from == to || self.processes[&from].paused_until > self.now {
            return;
        }
        let link = self.processes.get_mut(&to).expect("it was there").inbound.entry((from, sender)).or_default();
        link.break_after(self.rng.usize(..3));
        link.send(self.now + self.rng.u64(..50), Packet::Reopened);
        self.processes.entry(from).and_modify(|process| process.member.handle_link_reset(receiver));
    }
}
