//! One member: its router and all its copies, driven from outside.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
};

use larder_engine::pin;
use larder_placement::{Cache, CacheId, ClusterMap, MemberId, Shard, Time};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::{
    Config, Now, Operation, Output, RequestId, View,
    context::Context,
    copy::{Copy, Scope},
    listen::Listening,
    near::Near,
    offload::Offloader,
    peers::Peers,
    preload::TOGETHER,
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
    /// `touched` has some of the latter, which no input has brought into the processor's cache.
    has_retried: bool,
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
            trust: FxHashMap::default(),
            unwritable: FxHashMap::default(),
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
            has_retried: false,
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
        // A cache's store may be known before the cache is.
        self.cx.trust.retain(|&id, _| map.cache(id).is_some() || before.cache(id).is_none());
        for cache in &map.caches {
            self.cx.trust.entry(cache.id).or_default();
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
        let are_cold = std::mem::take(&mut self.has_retried);
        for (index, &shard) in touched.iter().enumerate() {
            guard.renew();
            if are_cold && index % TOGETHER == 0 {
                self.preload_copies(touched[index..].iter().take(TOGETHER).copied());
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
        self.has_retried |= !self.stalled.is_empty();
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

    pub fn set_budget(&mut self, budget: usize) {
        if std::mem::replace(&mut self.cx.config.budget, budget) != budget {
            self.assess();
        }
    }
}
