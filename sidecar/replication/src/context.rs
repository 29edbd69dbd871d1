//! What the router and every copy share: the clock, the peers and the way out.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use bytes::Bytes;
use larder_engine::Ranker;
use larder_placement::{CacheId, ClusterMap, Epoch, MemberId, Partition, Shard, Time};
use rustc_hash::FxHashMap;

use crate::{
    DiskTicket, Event, LoadTicket, Message, Operation, Reply, RequestId,
    message::{Body, News, Outcome},
    offload::Disk,
    peers::Peers,
    pressure::Pressures,
    trust::Trust,
};

/// Runs transactions and scripts, whose form only a front end knows.
pub trait Interpreter: std::fmt::Debug + Send + Sync {
    /// `now` is in Unix milliseconds. After an error, the changes made through `keys` are undone.
    fn run(&self, program: &[u8], now: u64, keys: &mut dyn FnMut(Operation) -> Reply) -> Result<Bytes, String>;
}

#[derive(Clone, Debug)]
pub struct Config {
    /// How long an operation is retried before it fails.
    pub deadline: Duration,
    /// The bytes that items may take, with their tables, queues and indexes.
    pub budget: usize,

    /// Bytes a second that all snapshots from this member may take together.
    pub transfer_rate: usize,
    /// A snapshot's chunk ends with the item that takes it past this many bytes.
    pub chunk: usize,
    /// The bytes of snapshots that one peer may have unanswered. All peers together may have twice that.
    pub window: usize,
    /// With more bytes of other members' writes waiting here, further ones are turned away and sent again later.
    pub waiting_limit: usize,
    /// Writes wait while a partition's log holds more bytes than this.
    pub log_limit: usize,
    /// The largest value that this member's memory allows.
    pub max_value: usize,
    /// The bytes of disk that it has.
    pub disk: u64,
    /// A value under this size gains too little from a stub.
    pub stub_from: usize,
    /// The bytes of events that all copies together keep for listeners.
    pub history: usize,
    pub interpreter: Option<Arc<dyn Interpreter>>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            deadline: Duration::from_secs(10),
            budget: usize::MAX,

            transfer_rate: 200 << 20,
            chunk: 128 << 10,
            window: 2 << 20,
            waiting_limit: 4 << 20,
            log_limit: 2 << 20,
            max_value: crate::MAX_VALUE,
            disk: 0,
            stub_from: 128,
            history: 2 << 20,
            interpreter: None,
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    pub time: Time,
    /// Used for expiry alone. No promise of safety rests on it.
    pub unix_millis: u64,
}

#[derive(Debug)]
pub enum Output {
    /// Messages to one peer must arrive in order. When some may be lost, both ends get `handle_link_reset`.
    Send(MemberId, Message),
    Reply(RequestId, Reply),
    /// Read the key from the cache's store, then call `handle_loaded`.
    Load(LoadTicket),
    /// Call `handle_disk_written` and `handle_disk_read` when these are done.
    WriteDisk(DiskTicket, Bytes),
    ReadDisk(DiskTicket),
    /// Of a cache that is listened to. `None` is a gap: some may have been missed.
    Events(CacheId, Option<Vec<Event>>),
    /// What came in a [`Message::Aside`].
    Aside(MemberId, Bytes),
}

pub(crate) struct Context {
    pub me: MemberId,
    pub config: Config,
    pub now: Now,
    pub map: Arc<ClusterMap>,

    pub peers: Peers,
    pub out: VecDeque<Output>,
    /// Messages from this member to itself, which take the same way as any other.
    pub loopback: Vec<Message>,
    /// No request of this member below this is unanswered.
    pub floor: RequestId,
    pub ranker: Ranker,
    pub pressures: Pressures,
    pub evicted: u64,
    pub disk: Disk,
    /// For each cache in the map.
    pub trust: FxHashMap<CacheId, Arc<Trust>>,
    /// For each cache whose store could take no change, why.
    pub unwritable: FxHashMap<CacheId, String>,
    /// Loads under way that no one waits for.
    pub prefetching: usize,
    /// Bytes in all waiting writes and in all logs. They are counted afresh at times, and only added to in between.
    pub waiting_bytes: usize,
    pub log_bytes: usize,
    /// Something has happened that the coordinator waits for.
    pub report_due: bool,
    /// There is something new for a store.
    pub commits_due: bool,
    /// The set of tables has changed.
    pub view_due: bool,
}

impl Context {
    pub fn send(&mut self, to: MemberId, message: Message) {
        if to == self.me {
            self.loopback.push(message);
        } else {
            self.out.push_back(Output::Send(to, message));
        }
    }

    pub fn tell(&mut self, to: MemberId, shard: Shard, epoch: Epoch, body: Body) {
        self.send(to, Message::Partition { shard, epoch, body });
    }

    pub fn respond(&mut self, to: MemberId, shard: Shard, epoch: Epoch, id: RequestId, outcome: Outcome) {
        self.send(to, Message::Response { shard, epoch, id, outcome });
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
