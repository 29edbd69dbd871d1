//! Sends this member's operations to the copies that can answer them, and again after each failover or move.

use std::{
    collections::{BTreeSet, VecDeque},
    time::Duration,
};

use larder_engine::preload_at;
use larder_partition::{Operation, RequestOptions};
use larder_placement::{Cache, CacheId, ClusterMap, Epoch, MemberId, Partition, Shard, Time};
use larder_values::{Failure, Reply};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::{
    config::Config,
    message::{Body, Outcome, Request, RequestId},
    protocol::{network::Network, output::Output},
};

/// A write that came too late is not sent again this close to its deadline.
const LAST_TRY: Duration = Duration::from_secs(1);

/// How long a write that was turned away rests.
const REST: Duration = Duration::from_millis(15);
/// How long a caller may take to find room for a reply.
const FINDING_ROOM: Duration = Duration::from_secs(60);

struct Pending {
    id: RequestId,
    cache: CacheId,
    operation: Operation,
    options: RequestOptions,
    /// The reply was too long, and the caller is finding room.
    is_parked: bool,
    deadline: Time,
    /// Where the present attempt went, and in which epoch.
    sent: Option<(MemberId, Epoch)>,
    /// A write that may have been applied stays with its partition until that has answered.
    tried: bool,
    ask_primary: bool,
    not_before: Time,
}

/// Every queue is in the order of ids, which keeps the writes to one key in order.
pub struct Router {
    deadline: Duration,
    max_value: usize,
    next: u64,
    queues: FxHashMap<Shard, VecDeque<Pending>>,
    /// Operations on keys that are changing partition, and those that must not overtake a displaced write.
    held: Vec<Pending>,
    /// Writes whose key has moved, and whose old partition is yet to say whether it has applied them. Each is listed
    /// under its new partition.
    displaced: BTreeSet<(Shard, RequestId)>,
    /// One of those may have been answered.
    is_displaced_stale: bool,
    /// Queues with something to send, and those that wait for a peer to learn the map.
    ready: Vec<Shard>,
    stalled: FxHashSet<Shard>,
}

impl Router {
    pub fn new(config: &Config) -> Self {
        Self {
            deadline: config.deadline,
            max_value: config.max_value,
            next: 0,
            queues: FxHashMap::default(),
            held: Vec::new(),
            displaced: BTreeSet::new(),
            is_displaced_stale: false,
            ready: Vec::new(),
            stalled: FxHashSet::default(),
        }
    }

    pub fn next_id(&mut self) -> RequestId {
        self.next += 1;
        RequestId(self.next - 1)
    }

    pub fn submit(
        &mut self,
        network: &mut Network,
        cache: CacheId,
        operation: Operation,
        options: RequestOptions,
    ) -> RequestId {
        let id = self.next_id();
        match operation.check_limits(self.max_value) {
            Ok(()) => {
                let deadline = network.now.time + self.deadline;
                self.route(
                    network,
                    Pending {
                        id,
                        cache,
                        ask_primary: operation.command.needs_primary() || options.in_region || options.asks_primary,
                        operation,
                        options,
                        is_parked: false,
                        deadline,
                        sent: None,
                        tried: false,
                        not_before: Time::default(),
                    },
                );
            }
            Err(failure) => fail(network, id, failure),
        }
        id
    }

    fn route(&mut self, network: &mut Network, mut pending: Pending) {
        pending.sent = None;
        pending.tried = false;
        let Some(cache) = network.map.cache(pending.cache) else {
            return fail(network, pending.id, Failure::CacheDeleted);
        };
        match pending.operation.partition(cache) {
            None => self.held.push(pending),
            Some(partition) if self.would_overtake(cache.shard(partition), &pending) => self.held.push(pending),
            Some(partition) if partition.index() < cache.partitions.len() => {
                self.enqueue(cache.shard(partition), pending)
            }
            Some(_) => fail(network, pending.id, Failure::BadCursor),
        }
    }

    #[inline]
    fn would_overtake(&self, shard: Shard, pending: &Pending) -> bool {
        !self.displaced.is_empty()
            && pending.operation.addressed().is_none()
            && self.displaced.range((shard, RequestId(0))..(shard, pending.id)).next().is_some()
    }

    fn find_displaced(&mut self, map: &ClusterMap) {
        self.displaced.clear();
        for (&shard, queue) in &self.queues {
            let Some(cache) = map.cache(shard.cache).filter(|cache| cache.moves.switches > 0) else { continue };
            for write in queue.iter().filter(|pending| pending.tried && pending.operation.addressed().is_none()) {
                let new = cache.shard(cache.route(&write.operation.key).partition);
                if new != shard {
                    self.displaced.insert((new, write.id));
                }
            }
        }
    }

    fn route_again(&mut self, network: &mut Network, again: Vec<Pending>) {
        self.find_displaced(&network.map);
        for pending in again {
            self.route(network, pending);
        }
    }

    fn enqueue(&mut self, shard: Shard, pending: Pending) {
        let queue = self.queues.entry(shard).or_default();
        match queue.back() {
            Some(last) if last.id > pending.id => queue.insert(queue.partition_point(|it| it.id < pending.id), pending),
            _ => queue.push_back(pending),
        }
        if self.ready.last() != Some(&shard) {
            self.ready.push(shard);
        }
    }

    pub fn handle_response(
        &mut self,
        network: &mut Network,
        shard: Shard,
        epoch: Epoch,
        id: RequestId,
        outcome: Outcome,
    ) {
        let Some(queue) = self.queues.get_mut(&shard) else { return };
        let Ok(at) = queue.binary_search_by_key(&id, |pending| pending.id) else { return };
        let deadline = queue[at].deadline;
        self.is_displaced_stale = !self.displaced.is_empty();
        match outcome {
            // An earlier attempt has said so already.
            Outcome::Reply(Reply::TooLong(size)) if queue[at].is_parked || size <= queue[at].options.room.into() => {}
            Outcome::Reply(reply @ Reply::TooLong(_)) => {
                (queue[at].is_parked, queue[at].deadline) = (true, network.now.time + FINDING_ROOM);
                network.out.push_back(Output::Reply(id, reply));
            }
            Outcome::Reply(reply) => {
                queue.remove(at);
                if queue.is_empty() {
                    // Back to the start of its ring, which is more likely to be cached than the next place.
                    queue.clear();
                }
                network.out.push_back(Output::Reply(id, reply));
            }
            // The others speak of one attempt, and a later one may be under way.
            _ if queue[at].sent.is_none_or(|(_, sent_in)| sent_in != epoch) => {}
            Outcome::AskPrimary => {
                (queue[at].sent, queue[at].ask_primary) = (None, true);
                self.ready.push(shard);
            }
            // If it is in time by our clock, we had the peer's wrong.
            Outcome::Late(theirs) => {
                if let Some((peer, _)) = queue[at].sent.take_if(|_| network.now.time + LAST_TRY < deadline) {
                    network.peers.handle_clock(peer, theirs, network.now.time);
                    self.ready.push(shard);
                }
            }
            Outcome::Later => {
                for write in queue.range_mut(at..).filter(|pending| !pending.operation.command.is_read()) {
                    write.sent = None;
                }
                queue[at].not_before = network.now.time + REST;
                self.stalled.insert(shard);
            }
            Outcome::Moved => queue.remove(at).into_iter().for_each(|pending| self.route(network, pending)),
        }
    }

    /// Asks again for a reply that was too long, or with no `room` gives the request up.
    pub fn grant(&mut self, network: &Network, id: RequestId, room: Option<u32>) {
        let deadline = network.now.time + room.map_or(Duration::ZERO, |_| self.deadline);
        let queued = self.queues.iter_mut().find_map(|(&shard, queue)| {
            let at = queue.binary_search_by_key(&id, |pending| pending.id).ok()?;
            self.ready.push(shard);
            queue.get_mut(at)
        });
        if let Some(pending) = queued.or_else(|| self.held.iter_mut().find(|pending| pending.id == id)) {
            pending.is_parked = room.is_none();
            pending.sent = None;
            pending.deadline = deadline;
            pending.options.room = room.unwrap_or(0);
        }
    }

    pub fn handle_map(&mut self, network: &mut Network) {
        let mut again = std::mem::take(&mut self.held);
        for (shard, queue) in std::mem::take(&mut self.queues) {
            let epoch = network.map.partition(shard).map(|(_, partition)| partition.epoch);
            for mut pending in queue {
                pending.sent = pending.sent.filter(|&(_, sent_in)| Some(sent_in) == epoch);
                if pending.sent.is_some() || (epoch.is_some() && pending.tried) {
                    self.enqueue(shard, pending);
                } else {
                    again.push(pending);
                }
            }
        }
        self.route_again(network, again);
    }

    pub fn handle_link_reset(&mut self, peer: MemberId) {
        for (&shard, queue) in &mut self.queues {
            for pending in queue.iter_mut() {
                pending.sent = pending.sent.filter(|&(to, _)| to != peer);
            }
            self.ready.push(shard);
        }
    }

    pub fn preload(&self, shards: &[Shard]) {
        for queue in shards.iter().filter_map(|shard| self.queues.get(shard)) {
            preload_at(queue.as_slices().0.as_ptr());
        }
    }

    pub fn is_stalled(&self) -> bool {
        !self.stalled.is_empty()
    }

    pub fn retry_stalled(&mut self) {
        self.ready.extend(self.stalled.drain());
    }

    /// Fails what is past its deadline, and moves the floor up.
    pub fn expire(&mut self, network: &mut Network) {
        let mut floor = RequestId(self.next);
        let mut keep = |pending: &Pending| {
            let in_time = network.now.time < pending.deadline;
            if in_time {
                floor = floor.min(pending.id);
            } else {
                fail(network, pending.id, Failure::TimedOut);
            }
            in_time
        };
        self.held.retain(&mut keep);
        self.queues.retain(|_, queue| {
            queue.retain(&mut keep);
            !queue.is_empty()
        });
        network.floor = floor;
        self.is_displaced_stale = !self.displaced.is_empty();
    }

    pub fn flush(&mut self, network: &mut Network) {
        if std::mem::take(&mut self.is_displaced_stale) {
            let held = std::mem::take(&mut self.held);
            self.route_again(network, held);
        }
        if self.ready.is_empty() {
            return;
        }
        let map = network.map.clone();
        // A copy ignores a member that its map does not have yet.
        let joined = map.member(network.me).map_or(map.epoch, |me| me.since);
        for shard in self.ready.drain(..) {
            let (Some(queue), Some((cache, partition))) = (self.queues.get_mut(&shard), map.partition(shard)) else {
                continue;
            };
            let Some(floor) = queue.front().map(|pending| pending.id) else { continue };
            let mut resting = false;
            for pending in queue.iter_mut().filter(|pending| pending.sent.is_none() && !pending.is_parked) {
                let is_read = pending.operation.command.is_read();
                let copy = if is_read && !pending.ask_primary {
                    nearest(network, cache, partition)
                } else {
                    partition.primary()
                };
                let Some(copy) = copy else { break };
                resting |= network.now.time < pending.not_before;
                if (resting && !is_read) || !network.reaches(copy, partition.epoch.max(joined)) {
                    self.stalled.insert(shard);
                    continue;
                }
                let request = Request {
                    id: pending.id,
                    floor,
                    retry: pending.tried,
                    expires: network.peers.on_clock_of(copy, pending.deadline),
                    operation: pending.operation.clone(),
                };
                let body = if pending.options == RequestOptions::NONE {
                    Body::Request(request)
                } else {
                    Body::RequestOn(request, pending.options)
                };
                network.tell(copy, shard, partition.epoch, body);
                pending.sent = Some((copy, partition.epoch));
                pending.tried = !is_read;
            }
        }
    }
}

fn fail(network: &mut Network, id: RequestId, failure: Failure) {
    network.out.push_back(Output::Reply(id, Reply::Failed(failure)));
}

fn nearest(network: &Network, cache: &Cache, partition: &Partition) -> Option<MemberId> {
    match cache.settings.reads_from_secondaries() || network.max_staleness(cache).is_some() {
        true => network.map.nearest(network.me, &partition.in_sync),
        false => partition.primary(),
    }
}
