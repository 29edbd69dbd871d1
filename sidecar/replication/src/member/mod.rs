//! One member: its router and all its copies, driven from outside. Each call goes to the part whose affair it is.

mod counts;
mod peers;
mod tiers;
mod warming;

use std::sync::Arc;

use bytes::Bytes;
use larder_partition::{Command, DiskJob, Now, Operation, Scope, Terms, WaitId, transactions::AttemptId};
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
        output::Output,
        post::Post,
    },
    routing::{
        listen::{self, Listening},
        near::Near,
        router::Router,
        view::{Put, View},
        waits::Waits,
    },
    stores,
    transactions::recovery::Recovery,
    upkeep::Upkeep,
};

/// Give it the time with [`Member::set_time`], then any number of inputs, then [`Member::poll`] until that gives
/// `None`. The more inputs go into one such turn, the more is batched. The time must be read after they arrived.
pub struct Member {
    post: Post,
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
            post: Post::new(me, now),
            router: Router::new(&config),
            listening: Listening::default(),
            near: Near::new(config.budget, config.limits()),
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
        self.post.now = Now { time: now.time.max(self.post.now.time), ..now };
    }

    pub fn map(&self) -> &Arc<ClusterMap> {
        &self.post.map
    }

    /// Exactly one [`Output::Reply`] follows, by the deadline at the latest.
    pub fn submit(&mut self, cache: CacheId, operation: Operation) -> RequestId {
        self.submit_on(cache, operation, Terms::NONE)
    }

    /// There is room for this many bytes of the reply now. With `None` it is no longer wanted.
    pub fn grant(&mut self, id: RequestId, room: Option<u32>) {
        self.router.grant(&self.post, id, room);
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
        self.waits.end(&mut self.post, id);
    }

    pub fn poll_woken(&mut self) -> Option<(WaitId, Bytes)> {
        self.waits.woken.pop_front()
    }

    /// As [`Member::submit`], but [`Reply::TooLong`] may come first. Answer that with [`Member::grant`].
    pub fn submit_on(&mut self, cache: CacheId, operation: Operation, terms: Terms) -> RequestId {
        let post = &mut self.post;
        let Some(found) = post.map.cache(cache) else { return self.router.submit(post, cache, operation, terms) };
        if let Some(near) = found.settings.near_cache
            && let Some(cache) = post.map.clone().cache(cache)
        {
            let ways = (&mut self.router, &mut self.listening);
            return self.near.submit(post, ways, cache, near.max_staleness, (operation, terms));
        }
        let is_alone = post.map.has_sole_copies(found) && !operation.command.is_read();
        let Some(reply) = is_alone.then(|| self.write_alone(cache, &operation, terms)).flatten() else {
            return self.router.submit(&mut self.post, cache, operation, terms);
        };
        let id = self.router.next_id();
        self.post.out.push_back(Output::Reply(id, reply));
        id
    }

    /// Applies the first so many at once, and returns how many. The rest are for [`Member::submit`].
    pub fn put_now<'a>(&mut self, puts: impl Iterator<Item = Put<'a>> + Clone) -> usize {
        let is_done = |put: &Put| {
            let (key, value) = (Bytes::copy_from_slice(put.place.key), Bytes::copy_from_slice(put.value));
            let operation = Operation { key, command: Command::put(value, put.expiry) };
            // One that has failed has changed nothing, and fails again on the other way.
            self.write_alone(put.place.cache(), &operation, Terms::NONE) == Some(Reply::Flag(true))
        };
        puts.take_while(is_done).count()
    }

    fn write_alone(&mut self, cache: CacheId, operation: &Operation, terms: Terms) -> Option<Reply> {
        let map = self.post.map.clone();
        let shard = Shard { cache, partition: operation.partition(map.cache(cache)?)? };
        let scope = Scope::of(&map, shard).filter(|_| !self.router.has_pending(shard))?;
        self.copies.write_alone(&mut self.post, scope, operation, terms)
    }

    /// Brings the router's queues for operations that are about to be submitted into the processor's cache.
    pub fn preload_routes<'a>(&self, operations: impl Iterator<Item = (CacheId, &'a Operation)>) {
        let shard = |(cache, operation): (CacheId, &Operation)| {
            Some(Shard { cache, partition: operation.partition(self.post.map.cache(cache)?)? })
        };
        self.router.preload(&SmallVec::<[Shard; TOGETHER]>::from_iter(operations.take(4 * TOGETHER).filter_map(shard)));
    }

    /// [`Output::Events`] follow for these caches, and no others.
    pub fn listen_to(&mut self, caches: Vec<CacheId>) {
        if std::mem::replace(&mut self.post.listened, caches) != self.post.listened {
            let map = self.post.map.clone();
            self.copies.shut_lagging(&map);
            self.listening.update_lines(&mut self.post, &map);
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
        listen::ask_to_vouch(&mut self.post, cache);
    }

    /// Every change that was acknowledged before this time has been heard of, or a gap in its place.
    pub fn heard_until(&self, cache: CacheId) -> Option<Time> {
        self.listening.lines.get(&cache)?.iter().map(|line| line.complete_at).min()
    }

    pub fn handle_map(&mut self, map: Arc<ClusterMap>) {
        let post = &mut self.post;
        if map.epoch <= post.map.epoch {
            return;
        }
        let before = std::mem::replace(&mut post.map, map.clone());
        self.copies.shared.room.protocol = map.protocol;
        self.copies.handle_map(post, &before);
        post.asked.clear();
        post.peers.forget(&map, post.now.time);
        post.peers.count_majority(post.me, &map, post.now.time);
        self.upkeep.handle_map(&map, &before, post.me, post.now.time);
        self.router.handle_map(post);
        self.waits.handle_map(&map);
        self.near.handle_map(&map, &before);
        self.mover.handle_map(&map, post.me);
        post.freight.tidy(&map, post.now.time);
        self.listening.update_lines(post, &before);
        Vec::from_iter(post.peers.known()).into_iter().for_each(|peer| post.ping(peer, false));
        post.report_due = true;
        if self.mover.is_moving() {
            // The next report says how much room there is.
            self.assess();
        }
        self.retry_stalled();
    }

    /// The operator has answered the report that was made at `sent`, and counts this member as live.
    pub fn handle_standing(&mut self, sent: Time) {
        self.post.peers.handle_operator(sent.min(self.post.now.time));
        self.retry_stalled();
    }

    pub fn set_budget(&mut self, budget: usize) {
        self.near.budget = budget;
        if std::mem::replace(&mut self.copies.shared.config.budget, budget) != budget {
            self.assess();
        }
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
        self.copies.contents().for_each(|contents| contents.items.call_in_loans(self.post.now.time, Seq(0)));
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
        let is_round = self.upkeep.tick(&mut self.post, &mut self.copies);
        self.debts_due = self.copies.shared.pressures.has_debts();
        let offloads = self.post.map.caches.iter().any(|cache| cache.settings.offload.is_some());
        let has_changed = self.copies.grown + self.copies.dropped + self.copies.shared.room.log_bytes > 0;
        let is_due = has_changed || offloads || self.memory.is_near || self.upkeep.is_thorough(self.post.now.time);
        let has_moved = self.mover.work(&mut self.post, &mut self.router, &mut self.copies);
        if has_moved || self.memory.is_tight || self.offloader.is_busy || (is_round && is_due) {
            self.assess();
            self.offloader.offload(&mut self.post, &mut self.copies, true);
        }
        if is_round {
            self.router.expire(&mut self.post);
            self.upkeep.round(&mut self.post, &mut self.copies, offloads || self.memory.is_near);
            self.recovery.round(&mut self.post, &mut self.router, &mut self.copies);
            stores::call_stranded(&self.post, &mut self.copies);
            self.near.tend(&mut self.post, &mut self.listening);
            let stuck = self.post.freight.tidy(&self.post.map, self.post.now.time);
            stuck.into_iter().for_each(|peer| self.handle_link_reset(peer));
        }
        self.retry_stalled();
    }

    pub fn poll(&mut self) -> Option<Output> {
        loop {
            while self.post.out.is_empty() && self.step() {}
            return match self.post.out.pop_front() {
                Some(Output::Reply(id, reply)) if !matches!(reply, Reply::TooLong(_)) => {
                    let Some(reply) = self.recovery.pass(&mut self.post, &mut self.router, id, reply) else { continue };
                    let Some(reply) = self.mover.pass(&mut self.post, id, reply) else { continue };
                    let reply = self.near.pass(&self.post, &mut self.listening, id, reply);
                    Some(Output::Reply(id, reply))
                }
                None => self.copies.shared.room.disk.jobs.pop_front().map(|job| match job {
                    DiskJob::Write(ticket, value) => Output::WriteDisk(ticket, value),
                    DiskJob::Read(ticket) => Output::ReadDisk(ticket),
                }),
                output => output,
            };
        }
    }

    /// Returns whether there was anything to do.
    fn step(&mut self) -> bool {
        self.waits.flush(&mut self.post);
        self.router.flush(&mut self.post);
        while !self.post.loopback.is_empty() {
            let mut messages = std::mem::take(&mut self.post.loopback);
            self.handle_messages(self.post.me, &mut messages);
            if self.post.loopback.is_empty() {
                self.post.loopback = messages;
            }
        }
        if std::mem::take(&mut self.debts_due) {
            memory::pay_debts(&mut self.post, &mut self.copies);
        }
        if std::mem::take(&mut self.offloader.is_due) {
            self.offloader.offload(&mut self.post, &mut self.copies, false);
        }
        if !self.copies.touched.is_empty() {
            self.copies.advance(&mut self.post);
            return true;
        }
        // Only now has every event that was applied been sent.
        if std::mem::take(&mut self.listening.is_due) {
            self.listening.tend_lines(&mut self.post, &self.copies);
        }
        self.copies.grown += std::mem::take(&mut self.near.grown) + std::mem::take(&mut self.post.freight.grown);
        if self.copies.grown > self.memory.stride.min(self.copies.shared.config.log_limit) {
            self.assess();
        }
        if !self.memory.is_overdrawn {
            self.post.answer_loads();
        } else if let Some(level) = self.memory.starved {
            self.post.answer_one_load(level);
        }
        self.router.flush(&mut self.post);
        self.copies.send_chunks(&mut self.post) || !self.post.loopback.is_empty() || self.offloader.is_due
    }

    fn assess(&mut self) {
        self.memory.assess(&mut self.post, &mut self.copies, &mut self.offloader, self.near.bytes());
    }

    fn retry_stalled(&mut self) {
        self.copies.retry_stalled();
        self.router.retry_stalled();
        self.waits.retry_stalled();
        self.listening.is_due |= self.listening.is_stalled();
    }

    /// A new view, if the last one is out of date.
    pub fn poll_view(&mut self) -> Option<View> {
        let (map, copies) = (&self.post.map, &self.copies.all);
        let table = |shard: Shard| Some(copies.get(&shard)?.ledger.log.contents.items.clone());
        let tables = |cache: &Cache| Vec::from_iter(cache.shards().map(|(shard, _)| table(shard)));
        std::mem::take(&mut self.copies.shared.view_due)
            .then(|| View { map: map.clone(), tables: map.caches.iter().map(tables).collect() })
    }

    /// Whether the coordinator should have a report now, without waiting for the next regular one.
    pub fn poll_report_due(&mut self) -> bool {
        std::mem::take(&mut self.post.report_due)
    }

    /// Whether [`Member::take_commits`] has something new.
    pub fn poll_commits_due(&mut self) -> bool {
        std::mem::take(&mut self.copies.shared.room.commits_due)
    }
}
