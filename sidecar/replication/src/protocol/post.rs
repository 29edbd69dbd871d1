//! A member's dealings with its peers: who it is, what it knows of them, and the way out.

use std::{collections::VecDeque, sync::Arc};

use larder_partition::{Now, Scope};
use larder_placement::{ClusterMap, Epoch, MemberId, Partition, Shard, Time};

use super::{
    freight::Freight,
    message::{Body, Message, News, Outcome, RequestId},
    output::Output,
    peers::Peers,
};
use crate::v1;

pub struct Post {
    pub me: MemberId,
    pub now: Now,
    pub map: Arc<ClusterMap>,
    pub peers: Peers,
    pub freight: Freight,
    pub out: VecDeque<Output>,
    /// Messages from this member to itself, which take the same way as any other.
    pub loopback: Vec<Message>,
    /// No request of this member below this is unanswered.
    pub floor: RequestId,
    /// Something has happened that the coordinator waits for.
    pub report_due: bool,
}

impl Post {
    pub fn new(me: MemberId, now: Now) -> Self {
        let (map, peers, freight, out, loopback, floor) = Default::default();
        Self { me, now, map, peers, freight, out, loopback, floor, report_due: false }
    }

    pub fn send(&mut self, to: MemberId, message: Message) {
        if to == self.me {
            self.loopback.push(message);
        } else if self.is_old(to) {
            self.out.extend(v1::messages::translate(message).map(|message| Output::Send(to, message)));
        } else if let Some(message) = self.freight.hold(to, message, self.now.time) {
            self.out.push_back(Output::Send(to, message));
        } else {
            self.haul(to);
        }
    }

    /// Whether the peer speaks only the first protocol. An operator of the first release does not say.
    pub fn is_old(&self, peer: MemberId) -> bool {
        self.map.member(peer).is_none_or(|member| member.protocol.is_first()) && self.peers.protocol(peer).is_first()
    }

    /// Sends as much of the large values that wait for the peer as it is ready for.
    pub fn haul(&mut self, to: MemberId) {
        self.freight.haul(to, |message| self.out.push_back(Output::Send(to, message)));
    }

    /// Lets peers send more of their large values.
    pub fn answer_loads(&mut self) {
        self.freight.answer(|to, message| self.out.push_back(Output::Send(to, message)));
    }

    pub fn tell(&mut self, to: MemberId, shard: Shard, epoch: Epoch, body: Body) {
        self.send(to, Message::Partition { shard, epoch, body });
    }

    /// Tells a holder of the partition, in its present epoch.
    pub fn tell_about(&mut self, scope: Scope, to: MemberId, body: Body) {
        self.tell(to, scope.shard, scope.partition.epoch, body);
    }

    pub fn respond(&mut self, scope: Scope, to: MemberId, id: RequestId, outcome: Outcome) {
        self.send(to, Message::Response { shard: scope.shard, epoch: scope.partition.epoch, id, outcome });
    }

    pub fn news(&self) -> News {
        News { epoch: self.map.epoch, time: self.now.time, floor: self.floor }
    }

    /// Pings `peer`, unless it was asked the same a moment ago.
    pub fn ping(&mut self, peer: MemberId, for_lease: bool) {
        if let Some(lease) = self.peers.start_ping(peer, for_lease, &self.map, self.now.time) {
            self.send(peer, Message::Ping { sent: self.now.time, lease, news: self.news() });
        }
    }

    /// Whether `peer` is known to have the map of `epoch`. Until it does, it would ignore us, so it is pinged.
    pub fn reaches(&mut self, peer: MemberId, epoch: Epoch) -> bool {
        let ready = peer == self.me || self.peers.epoch(peer) >= epoch;
        if !ready {
            self.ping(peer, false);
        }
        ready
    }

    /// Whether this member may serve at all.
    pub fn has_standing(&self) -> bool {
        self.now.time < self.peers.standing()
    }

    /// `Some` while no other voter of `partition` can go on without this member, with the time from which that
    /// should be asked again. Asks for the leases that are missing or half used.
    pub fn leased(&mut self, partition: &Partition) -> Option<Time> {
        let (me, now) = (self.me, self.now.time);
        let mut fresh_until = self.has_standing().then(|| self.peers.standing());
        for voter in partition.voters().filter(|&voter| voter != me) {
            let lease = self.peers.lease(voter, partition.epoch..=self.map.epoch).filter(|lease| now < lease.until);
            if lease.is_none_or(|lease| now >= lease.renew_at) {
                self.ping(voter, true);
            }
            fresh_until = fresh_until.zip(lease).map(|(until, lease)| until.min(lease.renew_at));
        }
        fresh_until
    }
}
