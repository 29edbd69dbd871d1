//! A member's dealings with its peers: who it is, what it knows of them, and the way out.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use larder_partition::{Now, Scope};
use larder_placement::{Cache, CacheId, ClusterMap, Epoch, MemberId, Partition, Shard, Time};

use super::{large_values::LargeValues, output::Output, peers::Peers};
use crate::message::{Body, Level, Message, News, Outcome, RequestId};

pub struct Network {
    pub me: MemberId,
    pub now: Now,
    pub map: Arc<ClusterMap>,
    pub peers: Peers,
    pub large_values: LargeValues,
    pub out: VecDeque<Output>,
    /// Messages from this member to itself, which take the same way as any other.
    pub loopback: Vec<Message>,
    /// No request of this member below this is unanswered.
    pub floor: RequestId,
    /// Something has happened that the coordinator waits for.
    pub report_due: bool,
    /// The caches whose events the member's owner wants.
    pub listened: Vec<CacheId>,
    /// When each primary was last asked how far its logs of a cache have come.
    pub asked: BTreeMap<(MemberId, CacheId), Time>,
}

impl Network {
    pub fn new(me: MemberId, now: Now) -> Self {
        let (map, peers, large_values, out, loopback, floor, listened, asked) = Default::default();
        Self { me, now, map, peers, large_values, out, loopback, floor, report_due: false, listened, asked }
    }

    pub fn send(&mut self, to: MemberId, message: Message) {
        if to == self.me {
            self.loopback.push(message);
        } else if let Some(message) = self.large_values.hold(to, message, self.now.time) {
            self.out.push_back(Output::Send(to, message));
        } else {
            self.send_chunks(to);
        }
    }

    /// Sends as much of the large values that wait for the peer as it is ready for.
    pub fn send_chunks(&mut self, to: MemberId) {
        self.large_values.send_chunks(to, |message| self.out.push_back(Output::Send(to, message)));
    }

    /// Lets peers send more of their large values.
    pub fn answer_loads(&mut self) {
        self.large_values.answer(|to, message| self.out.push_back(Output::Send(to, message)));
    }

    /// With nothing to evict, a member goes beyond its budget only where a partition's writes wait for it.
    pub fn answer_one_load(&mut self, level: Level) {
        let is_voter = |shard| self.map.partition(shard).is_some_and(|(_, partition)| partition.has_voter(self.me));
        self.large_values.answer_one(
            |shard| level == Level::Wait || is_voter(shard),
            |to, message| self.out.push_back(Output::Send(to, message)),
        );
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
        let ready = peer == self.me || self.peers.epoch_for_use(peer) >= epoch;
        if !ready {
            self.ping(peer, false);
        }
        ready
    }

    /// Whether this member may serve at all.
    pub fn has_standing(&self) -> bool {
        self.now.time < self.peers.standing()
    }

    /// How far behind a copy of the cache may be for this member to read it. What is read after word of a change must
    /// not be older than that, so a member that listens to the cache's changes reads none that lags.
    pub fn max_staleness(&self, cache: &Cache) -> Option<Duration> {
        cache.settings.max_staleness.filter(|_| !self.listened.contains(&cache.id))
    }

    /// `Some` while no other voter of `partition` can go on without this member, with the time from which that
    /// should be asked again. Asks for the leases that are missing or half used.
    pub fn leased(&mut self, partition: &Partition) -> Option<Time> {
        let me = self.me;
        let now = self.now.time;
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
