//! One member: its router and all its copies, driven from outside. Each call goes to the part whose affair it is.

mod counts;
mod peers;
mod tiers;
mod warming;

use std::sync::Arc;

use bytes::Bytes;
use larder_partition::{Now, Operation, RequestOptions, WaitId, transactions::AttemptId};
use larder_placement::{Cache, CacheId, ClusterMap, MemberId, Shard, Time};
use larder_values::{Reply, Seq, Wanted};
use smallvec::SmallVec;

pub use self::warming::Warming;
use crate::{
    config::Config,
    memory::{self, Memory},
    message::RequestId,
    mover::Mover,
    offload::Offloader,
    protocol::{
        copies::{Copies, TOGETHER},
        network::Network,
        output::Output,
    },
    routing::{
        listen::{self, Listening},
        near::Near,
        router::Router,
        view::View,
        waits::Waits,
    },
    stores,
    transactions::recovery::Recovery,
    upkeep::Upkeep,
};

/// Give it the time with [`Member::set_time`], then any number of inputs, then [`Member::poll`] until that gives
/// `None`. The more inputs go into one such turn, the more is batched. The time must be read after they arrived.
pub struct Member {
    network: Network,
    router: Router,
    listening: Listening,
    near: Near,
    waits: Waits,
    recovery: Recovery,
    mover: Mover,
    copies: Copies,
    upkeep: Upkeep,
    memory: Memory,
    offloader: Offloader,
    /// Members have asked for items to be evicted.
    debts_due: bool,
    /// How many batches it has taken for stores.
    batches: u64,
}

/// The turn, and what comes from the owner's clients and the operator.
impl Member {
    pub fn new(me: MemberId, config: Config, now: Now) -> Self {
        Self {
            network: Network::new(me, now),
            router: Router::new(&config),
            listening: Listening::default(),
            near: Near::new(config.budget / memory::NEAR_CACHE_MOST, config.limits()),
            waits: Waits::default(),
            recovery: Recovery::default(),
            mover: Mover::default(),
            copies: Copies::new(config),
            upkeep: Upkeep::new(now.time),
            memory: Memory::default(),
            offloader: Offloader::default(),
            debts_due: false,
            batches: 0,
        }
    }

    pub fn set_time(&mut self, now: Now) {
        self.network.now = Now { time: now.time.max(self.network.now.time), ..now };
    }

    pub fn map(&self) -> &Arc<ClusterMap> {
        &self.network.map
    }

    /// Exactly one [`Output::Reply`] follows, by the deadline at the latest.
    pub fn submit(&mut self, cache: CacheId, operation: Operation) -> RequestId {
        self.submit_on(cache, operation, RequestOptions::NONE)
    }

    /// There is room for this many bytes of the reply now. With `None` it is no longer wanted.
    pub fn grant(&mut self, id: RequestId, room: Option<u32>) {
        self.router.grant(&self.network, id, room);
    }

    /// Every partition has made the attempt's writes, so its decision is no longer needed.
    pub fn forget(&mut self, decider: Shard, attempt: AttemptId) {
        self.recovery.forgettable.push((decider, attempt));
    }

    /// A client waits at the key, anew if it has been woken there. [`Member::poll_woken`] says when to try again.
    pub fn begin_wait(&mut self, id: WaitId, cache: CacheId, key: Bytes, wanted: Wanted) {
        self.waits.begin(id, cache, key, wanted);
    }

    pub fn end_wait(&mut self, id: WaitId) {
        self.waits.end(&mut self.network, id);
    }

    pub fn poll_woken(&mut self) -> Option<(WaitId, Bytes)> {
        self.waits.woken.pop_front()
    }

    /// As [`Member::submit`], but [`Reply::TooLong`] may come first. Answer that with [`Member::grant`].
    pub fn submit_on(&mut self, cache: CacheId, operation: Operation, options: RequestOptions) -> RequestId {
        let network = &mut self.network;
        let Some(found) = network.map.cache(cache) else {
            return self.router.submit(network, cache, operation, options);
        };
        if let Some(near) = found.settings.near_cache
            && let Some(cache) = network.map.clone().cache(cache)
        {
            let ways = (&mut self.router, &mut self.listening);
            return self.near.submit(network, ways, cache, near.max_staleness, (operation, options));
        }
        self.router.submit(network, cache, operation, options)
    }

    /// Brings the router's queues for operations that are about to be submitted into the processor's cache.
    pub fn preload_routes<'a>(&self, operations: impl Iterator<Item = (CacheId, &'a Operation)>) {
        let shard = |(cache, operation): (CacheId, &Operation)| {
            Some(Shard { cache, partition: operation.partition(self.network.map.cache(cache)?)? })
        };
        self.router.preload(&SmallVec::<[Shard; TOGETHER]>::from_iter(operations.take(4 * TOGETHER).filter_map(shard)));
    }

    /// [`Output::Events`] follow for these caches, and no others.
    pub fn listen_to(&mut self, caches: Vec<CacheId>) {
        if std::mem::replace(&mut self.network.listened, caches) != self.network.listened {
            let map = self.network.map.clone();
            self.copies.shut_lagging(&map);
            self.listening.update_lines(&mut self.network, &map);
        }
    }

    /// Whether every change from now on will be heard of, or a gap in its place.
    pub fn is_listening(&self, cache: CacheId) -> bool {
        self.listening.is_listening(cache)
    }

    /// For each of the cache's partitions: the position up to which its events, or a gap, have been given out.
    pub fn heard(&self, cache: CacheId) -> Option<Vec<Seq>> {
        self.listening.lines.get(&cache)?.iter().map(|line| line.heard).collect()
    }

    /// Asks the cache's primaries to vouch that they have sent every event, which moves [`Member::heard_until`] on.
    pub fn ask_to_vouch(&mut self, cache: CacheId) {
        listen::ask_to_vouch(&mut self.network, cache);
    }

    /// Every change that was acknowledged before this time has been heard of, or a gap in its place.
    pub fn heard_until(&self, cache: CacheId) -> Option<Time> {
        self.listening.lines.get(&cache)?.iter().map(|line| line.complete_at).min()
    }

    pub fn handle_map(&mut self, map: Arc<ClusterMap>) {
        let network = &mut self.network;
        if map.epoch <= network.map.epoch {
            return;
        }
        let before = std::mem::replace(&mut network.map, map.clone());
        self.copies.shared.budget.protocol = map.protocol;
        self.copies.handle_map(network, &before);
        network.asked.clear();
        network.peers.forget(&map, network.now.time);
        network.peers.count_majority(network.me, &map, network.now.time);
        self.upkeep.handle_map(&map, &before, network.me, network.now.time);
        self.router.handle_map(network);
        self.waits.handle_map(&map);
        self.near.handle_map(&map, &before);
        self.mover.handle_map(&map, network.me);
        network.large_values.tidy(&map, network.now.time);
        self.listening.update_lines(network, &before);
        for peer in Vec::from_iter(network.peers.known()) {
            network.ping(peer, false);
        }
        network.report_due = true;
        if self.mover.is_moving() {
            // The next report says how much room there is.
            self.assess();
        }
        self.retry_stalled();
    }

    /// The operator has answered the report that was made at `sent`, and counts this member as live.
    pub fn handle_standing(&mut self, sent: Time) {
        self.network.peers.handle_operator(sent.min(self.network.now.time));
        self.retry_stalled();
    }

    pub fn set_budget(&mut self, budget: usize) {
        if std::mem::replace(&mut self.copies.shared.config.budget, budget) != budget {
            self.assess();
        }
    }

    /// A value that is being read from a store has grown or shrunk from `before` to `bytes`. Such values count as items,
    /// so that eviction makes room for them. Returns whether there is room now.
    pub fn resize_loading(&mut self, before: usize, bytes: usize) -> bool {
        self.memory.loading_bytes = self.memory.loading_bytes - before + bytes;
        self.assess();
        !self.memory.is_overdrawn
    }

    /// Takes from `config` the sizes of the buffers that grow with the member's memory.
    pub fn resize_buffers(&mut self, config: &Config) {
        let own = &mut self.copies.shared.config;
        own.history = config.history;
        own.backlog = config.backlog;
        own.waiting_limit = config.waiting_limit;
    }

    /// Lets go of the values that long replies are being read from. Those that have changed since cannot be finished.
    pub fn call_in_loans(&mut self) {
        for contents in self.copies.contents() {
            contents.items.call_in_loans(self.network.now.time, Seq(0));
        }
    }

    /// When [`Member::handle_tick`] is next due. Any input may bring that forward.
    pub fn next_tick(&self) -> Time {
        self.upkeep.next_tick(
            self.copies.is_busy()
                || self.router.is_stalled()
                || self.waits.is_stalled()
                || self.listening.is_stalled()
                || self.mover.is_busy()
                || self.memory.is_tight
                || self.offloader.is_busy,
        )
    }

    pub fn handle_tick(&mut self) {
        let is_round = self.upkeep.tick(&mut self.network, &mut self.copies);
        self.debts_due = self.copies.shared.pressures.has_debts();
        let offloads = self.network.map.caches.iter().any(|cache| cache.settings.offload.is_some());
        let has_changed = self.copies.grown + self.copies.dropped + self.copies.shared.budget.log_bytes > 0;
        let is_due = has_changed || offloads || self.memory.is_near || self.upkeep.is_thorough(self.network.now.time);
        let has_moved = self.mover.work(&mut self.network, &mut self.router, &mut self.copies);
        if has_moved || self.memory.is_tight || self.offloader.is_busy || (is_round && is_due) {
            self.assess();
            self.offloader.offload(&mut self.network, &mut self.copies, true);
        }
        if is_round {
            self.router.expire(&mut self.network);
            self.upkeep.round(&mut self.network, &mut self.copies, offloads || self.memory.is_near);
            self.recovery.round(&mut self.network, &mut self.router, &mut self.copies);
            stores::call_stranded(&self.network, &mut self.copies);
            self.near.tend(&mut self.network, &mut self.listening);
            let stuck = self.network.large_values.tidy(&self.network.map, self.network.now.time);
            for peer in stuck {
                self.handle_link_reset(peer);
            }
        }
        self.retry_stalled();
    }

    pub fn poll(&mut self) -> Option<Output> {
        loop {
            while self.network.out.is_empty() && self.step() {}
            return match self.network.out.pop_front() {
                Some(Output::Reply(id, reply)) if !matches!(reply, Reply::TooLong(_)) => {
                    let Some(reply) = self.recovery.pass(&mut self.network, &mut self.router, id, reply) else {
                        continue;
                    };
                    let Some(reply) = self.mover.pass(&mut self.network, id, reply) else { continue };
                    let reply = self.near.pass(&self.network, &mut self.listening, id, reply);
                    Some(Output::Reply(id, reply))
                }
                None => self.copies.shared.budget.disk.jobs.pop_front().map(Output::Disk),
                output => output,
            };
        }
    }

    /// Returns whether there was anything to do.
    fn step(&mut self) -> bool {
        self.waits.flush(&mut self.network);
        self.router.flush(&mut self.network);
        while !self.network.loopback.is_empty() {
            let mut messages = std::mem::take(&mut self.network.loopback);
            self.handle_messages(self.network.me, &mut messages);
            if self.network.loopback.is_empty() {
                self.network.loopback = messages;
            }
        }
        if std::mem::take(&mut self.debts_due) {
            memory::pay_debts(&mut self.network, &mut self.copies);
        }
        if std::mem::take(&mut self.offloader.is_due) {
            self.offloader.offload(&mut self.network, &mut self.copies, false);
        }
        if !self.copies.touched.is_empty() {
            self.copies.advance(&mut self.network);
            return true;
        }
        // Only now has every event that was applied been sent.
        if std::mem::take(&mut self.listening.is_due) {
            self.listening.tend_lines(&mut self.network, &self.copies);
        }
        self.copies.grown += std::mem::take(&mut self.network.large_values.grown);
        if self.copies.grown > self.memory.stride.min(self.copies.shared.config.log_limit) {
            self.assess();
        }
        if !self.memory.is_overdrawn {
            self.network.answer_loads();
        } else if let Some(level) = self.memory.starved {
            self.network.answer_one_load(level);
        }
        self.router.flush(&mut self.network);
        self.copies.send_chunks(&mut self.network) || !self.network.loopback.is_empty() || self.offloader.is_due
    }

    fn assess(&mut self) {
        self.memory.assess(&mut self.network, &mut self.copies, &mut self.offloader);
        self.near.room = self.memory.near_cache_room;
    }

    fn retry_stalled(&mut self) {
        self.copies.retry_stalled();
        self.router.retry_stalled();
        self.waits.retry_stalled();
        self.listening.is_due |= self.listening.is_stalled();
    }

    /// A new view, if the last one is out of date.
    pub fn poll_view(&mut self) -> Option<View> {
        let map = &self.network.map;
        let copies = &self.copies.all;
        let table = |shard: Shard| Some(copies.get(&shard)?.ledger.log.contents.items.clone());
        let tables = |cache: &Cache| Vec::from_iter(cache.shards().map(|(shard, _)| table(shard)));
        std::mem::take(&mut self.copies.shared.view_due)
            .then(|| View { map: map.clone(), tables: map.caches.iter().map(tables).collect() })
    }

    /// Whether the coordinator should have a report now, without waiting for the next regular one.
    pub fn poll_report_due(&mut self) -> bool {
        std::mem::take(&mut self.network.report_due)
    }

    /// Whether [`Member::take_commits`] has something new.
    pub fn poll_commits_due(&mut self) -> bool {
        std::mem::take(&mut self.copies.shared.budget.commits_due)
    }
}
