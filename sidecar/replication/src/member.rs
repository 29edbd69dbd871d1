//! One member: its router and all its copies, driven from outside.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
};

use larder_engine::pin;
use larder_placement::{Cache, CacheId, ClusterMap, Epoch, MemberId, MemberState, Shard, Time, stored};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::{
    Config, Message, Now, Operation, Output, RequestId, View,
    context::Context,
    copy::{Copy, Scope},
    listen::Listening,
    message::{Body, Outcome},
    near::Near,
    offload::Offloader,
    peers::Peers,
    prefetch::TOGETHER,
    pressure::Memory,
    router::Router,
    upkeep::Upkeep,
};

/// Give it the time with [`Member::set_time`], then any number of inputs, then [`Member::poll`] until that gives
/// `None`. The more inputs go into one such turn, the more is batched. The time must be read after they arrived.
pub struct Member {
    pub(crate) cx: Context,
    pub(crate) router: Router,
    pub(crate) copies: FxHashMap<Shard, Copy>,
    /// Copies that have had input, and those that wait for a heartbeat or for time to pass.
    pub(crate) touched: Vec<Shard>,
    pub(crate) stalled: FxHashSet<Shard>,
    pub(crate) upkeep: Upkeep,
    pub(crate) memory: Memory,
    pub(crate) offloader: Offloader,
    pub(crate) listening: Listening,
    pub(crate) near: Near,
    /// The partitions that it leads and that have something for a store, and how many batches it has taken.
    pub(crate) owing: BTreeSet<Shard>,
    pub(crate) batches: u64,

    pub(crate) served: u64,
}

pub(crate) fn scope(map: &ClusterMap, shard: Shard) -> Option<Scope<'_>> {
    map.partition(shard).map(|(cache, partition)| Scope { shard, cache, partition })
}

impl Member {
    pub fn new(me: MemberId, config: Config, now: Now) -> Self {
        let cx = Context {
            me,
            config,
            now,
            map: Arc::default(),

            peers: Peers::default(),
            out: VecDeque::new(),
            loopback: Vec::new(),
            floor: RequestId::default(),
            ranker: Default::default(),
            pressures: Default::default(),
            evicted: 0,
            disk: Default::default(),
            prefetching: 0,
            waiting_bytes: 0,
            log_bytes: 0,
            report_due: false,
            commits_due: false,
            view_due: false,
        };
        Self {
            cx,
            router: Router::default(),
            copies: FxHashMap::default(),
            touched: Vec::new(),
            stalled: FxHashSet::default(),
            upkeep: Upkeep::new(now.time),
            memory: Memory::default(),
            offloader: Offloader::default(),
            listening: Listening::default(),
            near: Near::default(),
            owing: BTreeSet::new(),
            batches: 0,

            served: 0,
        }
    }

    pub fn set_time(&mut self, now: Now) {
        self.cx.now = Now { time: now.time.max(self.cx.now.time), ..now };
    }

    pub fn map(&self) -> &Arc<ClusterMap> {
        &self.cx.map
    }

    /// Exactly one [`Output::Reply`] follows, by the deadline at the latest.
    pub fn submit(&mut self, cache: CacheId, operation: Operation) -> RequestId {
        let Some(found) = self.cx.map.cache(cache) else { return self.router.submit(&mut self.cx, cache, operation) };
        if let Some(near) = found.settings.near_cache
            && let Some(cache) = self.cx.map.clone().cache(cache)
        {
            return self.submit_near(cache, near.max_staleness, operation);
        }

        let is_alone = self.cx.map.has_sole_copies(found) && !operation.command.is_read();
        let Some(reply) = is_alone.then(|| self.write_alone(cache, &operation)).flatten() else {
            return self.router.submit(&mut self.cx, cache, operation);
        };
        let id = self.router.next_id();
        self.cx.out.push_back(Output::Reply(id, reply));
        id
    }

    pub fn handle_map(&mut self, map: Arc<ClusterMap>) {
        if map.epoch <= self.cx.map.epoch {
            return;
        }
        let before = std::mem::replace(&mut self.cx.map, map.clone());

        let me = self.cx.me;
        self.copies.retain(|&shard, copy| {
            map.partition(shard)
                .is_some_and(|(_, partition)| partition.has_holder(me) && partition.origin == copy.origin)
        });
        for cache in &map.caches {
            for (shard, partition) in cache.shards().filter(|(_, partition)| partition.has_holder(me)) {
                let before = before.partition(shard);
                if before.is_none_or(|(_, before)| before.epoch != partition.epoch) {
                    let copy = self.copies.entry(shard).or_insert_with(|| Copy::new(&self.cx, cache, partition.origin));
                    copy.enter_epoch(&mut self.cx, Scope { shard, cache, partition }, before);
                    self.touched.push(shard);
                }
            }
        }
        self.cx.peers.forget(&map, self.cx.now.time);
        self.cx.peers.count_majority(me, &map, self.cx.now.time);
        self.upkeep.handle_map(&map, &before, me);
        self.router.handle_map(&mut self.cx);
        self.update_lines(&before);
        self.owing.retain(|shard| self.copies.contains_key(shard));
        for peer in self.cx.peers.known().collect::<Vec<_>>() {
            self.cx.ping(peer, false);
        }
        self.retry_stalled();
        (self.cx.report_due, self.cx.view_due) = (true, true);
    }

    /// The operator has answered the report that was made at `sent`, and counts this member as live.
    pub fn handle_standing(&mut self, sent: Time) {
        self.cx.peers.handle_operator(sent.min(self.cx.now.time));
        self.retry_stalled();
    }

    /// As [`Member::handle_message`] for each in turn, but faster.
    pub fn handle_messages(&mut self, from: MemberId, messages: &mut Vec<Message>) {
        let (mut messages, mut guard, map) = (messages.drain(..), pin(), self.cx.map.clone());
        while messages.len() > 0 {
            self.prefetch_for(&messages.as_slice()[..messages.len().min(TOGETHER)]);
            for message in messages.by_ref().take(TOGETHER) {
                match message {
                    // Counting one more owner of the map would wait for every store to memory that is under way.
                    Message::Partition { shard, epoch, body } if Arc::ptr_eq(&map, &self.cx.map) => {
                        self.handle_body(&map, from, shard, epoch, body);
                    }
                    message => self.handle_message(from, message),
                }
                guard.renew();
            }
        }
    }

    pub fn handle_message(&mut self, from: MemberId, message: Message) {
        let (now, cx) = (self.cx.now.time, &mut self.cx);
        match message {
            Message::Ping { sent, lease, news } => {
                let learned = news.epoch > cx.peers.epoch(from);
                let lease = cx.peers.handle_ping(from, lease, news, &cx.map, now);
                cx.send(from, Message::Pong { sent, lease, vouches: cx.map.is_live(from), news: cx.news() });
                if learned {
                    self.retry_stalled();
                }
            }
            Message::Pong { sent, lease, vouches, news } => {
                // A member that stays behind its peers' map must not serve on their word.
                cx.peers.handle_pong(from, sent, lease, vouches && news.epoch <= cx.map.epoch, news, now);
                if !cx.has_standing() {
                    cx.peers.count_majority(cx.me, &cx.map, now);
                }
                self.retry_stalled();
            }
            Message::Pressure { limit, level, evict } if cx.map.member(from).is_some() => {
                cx.pressures.handle(from, limit, level, evict, now);
                self.upkeep.debts_due |= evict > 0;
                self.retry_stalled();
            }
            Message::Pressure { .. } => {}
            Message::Offload { cache, bytes } => self.offloader.handle_ask(from, cache, bytes, now),
            Message::Events { shard, epoch, events } => self.handle_events(from, shard, epoch, events),
            Message::Vouch { cache, sent } => self.listening.handle_question(from, cache, sent, now),
            Message::Vouched { cache, epoch, sent } if epoch == cx.map.epoch => {
                self.listening.handle_vouched(&cx.map, from, cache, sent.min(now))
            }
            Message::Vouched { .. } => {}
            Message::Aside(bytes) => cx.out.push_back(Output::Aside(from, bytes)),
            Message::WantMap => cx.send(from, Message::Map(stored::encode(&cx.map).into())),
            Message::Map(bytes) => {
                // A map that this release cannot read comes from the operator too, where the error is logged.
                if let Ok(map) = stored::decode(&bytes) {
                    self.handle_map(Arc::new(map));
                }
            }
            Message::Response { shard, epoch, id, outcome } => {
                self.router.handle_response(cx, shard, epoch, id, outcome)
            }
            Message::Partition { shard, epoch, body } => {
                self.handle_body(&self.cx.map.clone(), from, shard, epoch, body)
            }
        }
    }

    fn handle_body(&mut self, map: &ClusterMap, from: MemberId, shard: Shard, epoch: Epoch, body: Body) {
        let cx = &mut self.cx;
        let Some(scope) = scope(map, shard).filter(|scope| scope.partition.epoch == epoch) else {
            // The sender is behind, and learns so from the ping.
            return if from != cx.me {
                cx.ping(from, false)
            };
        };
        let Some(copy) = self.copies.get_mut(&shard) else { return };
        if let Body::Request(request) = &body {
            let known = map.member(from).is_some_and(|sender| sender.state != MemberState::Ended);
            if !known || request.id < cx.peers.floor(from) || request.operation.check_limits(crate::MAX_VALUE).is_err()
            {
                return;
            }
            self.served += 1;
            if let Some(reply) = copy.read_now(cx, scope, &request.operation) {
                return cx.respond(from, shard, epoch, request.id, Outcome::Reply(reply));
            }
        }
        copy.handle(cx, scope, from, body);
        // A follower has done all that it can, and only its memory is yet to be counted.
        if copy.is_waiting_or_leading() {
            self.touch(shard);
        } else {
            self.memory.take_from(copy);
        }
    }

    /// Messages to or from `peer` may have been lost. None from before this call may be delivered after it.
    pub fn handle_link_reset(&mut self, peer: MemberId) {
        let map = self.cx.map.clone();
        self.router.handle_link_reset(peer);
        self.listening.handle_link_reset(&map, peer);
        for (&shard, copy) in &mut self.copies {
            if let Some(scope) = scope(&map, shard).filter(|scope| scope.partition.has_holder(peer)) {
                copy.handle_link_reset(scope, peer);
                self.touched.push(shard);
            }
        }
        if map.member(peer).is_some() {
            self.cx.peers.handle_reset(peer);
            self.cx.ping(peer, false);
        }
    }

    /// Nothing at `peer`'s address answers as that member.
    pub fn handle_refusal(&mut self, peer: MemberId) {
        self.cx.report_due |= self.cx.peers.handle_refusal(peer);
    }

    pub fn poll(&mut self) -> Option<Output> {
        while self.cx.out.is_empty() && self.step() {}
        match self.cx.out.pop_front()? {
            Output::Reply(id, reply) => Some(Output::Reply(id, self.pass_near(id, reply))),
            output => Some(output),
        }
    }

    /// Returns whether there was anything to do.
    fn step(&mut self) -> bool {
        self.router.flush(&mut self.cx);
        while !self.cx.loopback.is_empty() {
            let mut messages = std::mem::take(&mut self.cx.loopback);
            self.handle_messages(self.cx.me, &mut messages);
            if self.cx.loopback.is_empty() {
                self.cx.loopback = messages;
            }
        }
        if std::mem::take(&mut self.upkeep.debts_due) {
            self.pay_debts();
        }
        if std::mem::take(&mut self.offloader.is_due) {
            self.offload(false);
        }
        if self.touched.is_empty() {
            // Only now has every event that was applied been sent.
            if std::mem::take(&mut self.listening.is_due) {
                self.tend_lines();
            }
            if self.memory.grown > self.memory.stride.min(self.cx.config.log_limit) {
                self.assess();
            }
            self.router.flush(&mut self.cx);
            return self.send_chunks() || !self.cx.loopback.is_empty() || self.offloader.is_due;
        }
        let map = self.cx.map.clone();
        let (mut touched, mut guard) = (std::mem::take(&mut self.touched), pin());
        for (index, &shard) in touched.iter().enumerate() {
            guard.renew();
            if index % TOGETHER == 0 {
                self.prefetch_copies(touched[index..].iter().take(TOGETHER).copied());
            }
            let (Some(scope), Some(copy)) = (scope(&map, shard), self.copies.get_mut(&shard)) else { continue };
            if copy.advance(&mut self.cx, scope) {
                self.stalled.insert(shard);
            }
            self.memory.take_from(copy);
            if copy.primary().is_some_and(|primary| primary.is_filling()) {
                self.upkeep.wants_chunks(scope, copy.log.contents.tracker.dirty() > 0);
            }
            if scope.cache.settings.store.is_some() {
                self.note_owing(shard);
            }
        }
        touched.clear();
        self.touched = touched;
        true
    }

    pub(crate) fn touch(&mut self, shard: Shard) {
        if self.touched.last() != Some(&shard) {
            self.touched.push(shard);
        }
    }

    pub(crate) fn retry_stalled(&mut self) {
        self.touched.extend(self.stalled.drain());
        self.router.retry_stalled();
        self.upkeep.chunks_due = true;
        self.listening.is_due |= self.listening.is_stalled();
    }

    /// A new view, if the last one is out of date.
    pub fn poll_view(&mut self) -> Option<View> {
        let (map, copies) = (&self.cx.map, &self.copies);
        let tables = |cache: &Cache| {
            Vec::from_iter(cache.shards().map(|(shard, _)| Some(copies.get(&shard)?.log.contents.items.clone())))
        };
        std::mem::take(&mut self.cx.view_due)
            .then(|| View { map: map.clone(), tables: map.caches.iter().map(tables).collect() })
    }

    /// Whether the coordinator should have a report now, without waiting for the next regular one.
    pub fn poll_report_due(&mut self) -> bool {
        std::mem::take(&mut self.cx.report_due)
    }

    /// Whether [`Member::take_commits`] has something new.
    pub fn poll_commits_due(&mut self) -> bool {
        std::mem::take(&mut self.cx.commits_due)
    }

    /// How many requests have come to its copies.
    pub fn served(&self) -> u64 {
        self.served
    }

    /// How many items it has evicted as primary.
    pub fn evicted(&self) -> u64 {
        self.cx.evicted
    }

    /// The bytes that all its copies take.
    pub fn used(&self) -> usize {
        self.copies.values().map(|copy| copy.log.contents.memory()).sum::<usize>() + self.near.bytes()
    }

    /// The bytes of its near caches, and how many reads they have answered.
    pub fn near_cache(&self) -> (usize, u64) {
        (self.near.bytes(), self.near.hits)
    }

    pub fn budget(&self) -> usize {
        self.cx.config.budget
    }

    pub fn set_budget(&mut self, budget: usize) {
        if std::mem::replace(&mut self.cx.config.budget, budget) != budget {
            self.assess();
        }
    }

    pub fn holds_copies(&self) -> bool {
        !self.copies.is_empty()
    }

    /// Whether it has the operator's word, or a majority's, that it may serve.
    pub fn has_standing(&self) -> bool {
        self.cx.has_standing()
    }
}
