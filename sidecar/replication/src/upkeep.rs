//! What a member does as time passes: heartbeats, deadlines, snapshots, expiry and tidying.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use larder_engine::Cursor;
use larder_placement::{CacheId, ClusterMap, MemberId, Shard, Time};

use crate::{
    Body, Member, Message, RequestId,
    copy::{Allowance, Copy, Scope},
    member::scope,
};

const BUSY_TICK: Duration = Duration::from_millis(5);
const IDLE_TICK: Duration = Duration::from_millis(100);
const TIDY: Duration = Duration::from_secs(2);
/// How long the operator has to deliver a map before a peer that has it is asked.
const ASK_FOR_MAP: Duration = Duration::from_millis(50);
/// How many items one round looks at for expiry, and how many tables it searches for fenced keys.
const EXPIRY_ROUND: usize = 5_000;
const PURGE_ROUND: usize = 64;
/// An origin that the map does not have is either gone or newer than the map. After this long, it is gone.
const STRANGER: Duration = Duration::from_secs(120);

pub(crate) struct Upkeep {
    last_tick: Time,
    next_round: Time,
    next_tidy: Time,
    ask_for_map: Option<Time>,
    /// The members that this one watches.
    neighbours: BTreeSet<MemberId>,
    strangers: BTreeMap<MemberId, Time>,
    was_silent: Vec<MemberId>,
    /// Partitions with a snapshot to send. Those with dirty items sort first, then sole copies.
    filling: BTreeSet<(bool, bool, Shard)>,
    pub chunks_due: bool,
    pub debts_due: bool,
    allowance: Allowance,
    /// Partitions that this member leads and that may hold fenced keys.
    unpurged: BTreeSet<Shard>,
    /// Partitions yet to be looked at in this pass of expiry, and the place in the last of them.
    expiring: (Vec<Shard>, Cursor),
    turn: usize,
}

impl Upkeep {
    pub fn new(now: Time) -> Self {
        Self {
            last_tick: now,
            next_round: now,
            next_tidy: now,
            ask_for_map: None,
            neighbours: BTreeSet::new(),
            strangers: BTreeMap::new(),
            was_silent: Vec::new(),
            filling: BTreeSet::new(),
            chunks_due: false,
            debts_due: false,
            allowance: Allowance::default(),
            unpurged: BTreeSet::new(),
            expiring: Default::default(),
            turn: 0,
        }
    }

    pub fn handle_map(&mut self, map: &ClusterMap, before: &ClusterMap, me: MemberId) {
        self.neighbours.clear();
        // The next in a ring, so that a member is watched even if it shares no partition.
        let storage = || map.members.iter().filter(|member| member.stores() && member.is_live()).map(|it| it.id);
        self.neighbours.extend(storage().find(|&id| id > me).or(storage().next()));
        self.unpurged.retain(|&shard| map.partition(shard).is_some_and(|(_, now)| now.primary() == Some(me)));
        for cache in &map.caches {
            // Whether a partition without a live copy starts over depends on who still hears its holders.
            let stranded = cache.partitions.iter().filter(|it| it.primary().is_some_and(|id| !map.is_live(id)));
            self.neighbours.extend(stranded.flat_map(|partition| &partition.in_sync));
            for (shard, partition) in cache.shards().filter(|(_, partition)| partition.has_holder(me)) {
                self.neighbours.extend(partition.holders());
                let changed = before.partition(shard).is_none_or(|(_, before)| before.epoch != partition.epoch);
                if changed && !cache.fenced.is_empty() && partition.primary() == Some(me) {
                    self.unpurged.insert(shard);
                }
            }
        }
        self.ask_for_map = None;
    }

    pub fn wants_chunks(&mut self, scope: Scope, dirty: bool) {
        if !(0..4).any(|rank| self.filling.contains(&(rank & 2 != 0, rank & 1 != 0, scope.shard))) {
            self.filling.insert((!dirty, scope.partition.in_sync.len() > 1, scope.shard));
        }
        self.chunks_due = true;
    }

    pub fn purged(&self, map: &ClusterMap) -> Vec<CacheId> {
        let fenced = map.caches.iter().filter(|cache| !cache.fenced.is_empty()).map(|cache| cache.id);
        fenced.filter(|&cache| self.unpurged.iter().all(|shard| shard.cache != cache)).collect()
    }

    pub fn next_turn(&mut self) -> usize {
        self.turn = self.turn.wrapping_add(389);
        self.turn
    }
}

impl Member {
    /// When [`Member::handle_tick`] is next due. Any input may bring that forward.
    pub fn next_tick(&self) -> Time {
        let upkeep = &self.upkeep;
        let busy = !self.stalled.is_empty()
            || self.router.is_stalled()
            || self.listening.is_stalled()
            || !upkeep.filling.is_empty()
            || self.memory.is_tight
            || self.offloader.is_busy
            || self.cx.pressures.has_debts();
        if busy || upkeep.ask_for_map.is_some() { upkeep.last_tick + BUSY_TICK } else { upkeep.next_round }
    }

    pub fn handle_tick(&mut self) {
        let (map, now) = (self.cx.map.clone(), self.cx.now.time);
        let gap = now.since(std::mem::replace(&mut self.upkeep.last_tick, now));
        if gap > 3 * IDLE_TICK {
            self.cx.peers.excuse(gap, now);
        }
        let (rate, allowance) = (self.cx.config.transfer_rate as f64, &mut self.upkeep.allowance.bytes);
        *allowance = (*allowance as f64 + rate * gap.as_secs_f64()).min(rate * 4.0 * BUSY_TICK.as_secs_f64()) as isize;
        self.fetch_map(&map, now);
        self.cx.pressures.forget_old(now);
        self.upkeep.debts_due = self.cx.pressures.has_debts();
        if self.memory.is_tight || self.offloader.is_busy || now >= self.upkeep.next_round {
            self.assess();
            self.offload(true);
        }
        if now >= self.upkeep.next_round {
            self.upkeep.next_round = now + IDLE_TICK.min(map.heartbeat());
            self.router.expire(&mut self.cx);
            self.watch_peers(&map, now);
            self.cx.waiting_bytes =
                self.copies.values().filter_map(Copy::primary).map(|primary| primary.waiting_bytes()).sum();
            self.report_reads(&map);

            self.expire(&map);
            self.purge(&map);
            self.call_stranded();
            self.tend_near();
        }
        if now >= self.upkeep.next_tidy {
            self.upkeep.next_tidy = now + TIDY;
            self.tidy(&map, now);
        }
        self.retry_stalled();
    }

    fn fetch_map(&mut self, map: &ClusterMap, now: Time) {
        let Some(peer) = self.cx.peers.ahead_of(map.epoch) else { return self.upkeep.ask_for_map = None };
        if now >= *self.upkeep.ask_for_map.get_or_insert(now + ASK_FOR_MAP) {
            self.cx.send(peer, Message::WantMap);
            self.upkeep.ask_for_map = Some(now + 10 * ASK_FOR_MAP);
        }
    }

    fn watch_peers(&mut self, map: &ClusterMap, now: Time) {
        let me = self.cx.me;
        let needs_majority = self.cx.peers.needs_majority(now) && !self.copies.is_empty();
        for member in map.members.iter().filter(|member| member.id != me) {
            let wanted = self.upkeep.neighbours.contains(&member.id) || (needs_majority && member.stores());
            if self.cx.peers.heartbeat_due(member.id, wanted, map, now) {
                self.cx.ping(member.id, false);
            }
        }
        self.cx.peers.count_majority(me, map, now);
        let silent = self.cx.peers.silent(map, now);
        self.cx.report_due |= silent != self.upkeep.was_silent;
        self.upkeep.was_silent = silent;
    }

    /// Returns whether that left a copy with something to do.
    pub(crate) fn send_chunks(&mut self) -> bool {
        let Upkeep { filling, allowance, chunks_due, .. } = &mut self.upkeep;
        if !std::mem::take(chunks_due) || filling.is_empty() {
            return false;
        }
        allowance.unanswered.clear();
        filling.retain(|(.., shard)| {
            let primary = self.copies.get(shard).and_then(Copy::primary).filter(|primary| primary.is_filling());
            primary.inspect(|primary| primary.count_unanswered(allowance)).is_some()
        });
        let map = self.cx.map.clone();
        for &(.., shard) in &*filling {
            if let Some(scope) = scope(&map, shard)
                && let Some((primary, log)) = self.copies.get_mut(&shard).and_then(Copy::as_primary)
                && primary.send_chunks(&mut self.cx, scope, log, allowance)
            {
                self.touched.push(shard);
            }
        }
        !self.touched.is_empty()
    }

    fn report_reads(&mut self, map: &ClusterMap) {
        for (&shard, copy) in &self.copies {
            let used = copy.log.contents.items.take_used();
            if !used.is_empty()
                && let Some((_, partition)) = map.partition(shard)
                && let Some(primary) = partition.primary()
            {
                self.cx.tell(primary, shard, partition.epoch, Body::Used(used));
            }
        }
    }

    fn expire(&mut self, map: &ClusterMap) {
        let (shards, cursor) = &mut self.upkeep.expiring;
        if shards.is_empty() {
            let with_ttls =
                self.copies.iter().filter(|(_, copy)| copy.log.contents.expiring > 0 && copy.primary().is_some());
            shards.extend(with_ttls.map(|(&shard, _)| shard));
        }
        let mut count = EXPIRY_ROUND;
        while count > 0
            && let Some(&shard) = shards.last()
        {
            let copy = scope(map, shard).zip(self.copies.get_mut(&shard).and_then(Copy::as_primary));
            let rest =
                copy.and_then(|(scope, (primary, log))| primary.expire(&mut self.cx, scope, log, *cursor, &mut count));
            *cursor = rest.unwrap_or_default();
            shards.pop_if(|_| rest.is_none());
            self.touched.push(shard);
        }
    }

    fn purge(&mut self, map: &ClusterMap) {
        let skip = self.upkeep.next_turn() % self.upkeep.unpurged.len().max(1);
        let unpurged = &mut self.upkeep.unpurged;
        let round: Vec<Shard> =
            unpurged.iter().cycle().skip(skip).take(PURGE_ROUND.min(unpurged.len())).copied().collect();
        for shard in round {
            let copy = scope(map, shard).zip(self.copies.get_mut(&shard).and_then(Copy::as_primary));
            if copy.is_none_or(|(scope, (primary, log))| primary.purge(&mut self.cx, scope, log)) {
                unpurged.remove(&shard);
                self.cx.report_due = true;
            }
            self.touched.push(shard);
        }
    }

    /// Drops the answers that no one will ask for again, and pings the members for which some are still kept.
    fn tidy(&mut self, map: &ClusterMap, now: Time) {
        let (cx, strangers) = (&mut self.cx, &mut self.upkeep.strangers);
        let mut origins = BTreeSet::new();
        for copy in self.copies.values_mut() {
            copy.log.answers.sweep(|origin| match strangers.get(&origin) {
                _ if origin == cx.me => cx.floor,
                Some(&since) if now.since(since) > STRANGER && map.member(origin).is_none() => RequestId(u64::MAX),
                _ => cx.peers.floor(origin),
            });
            copy.log.shrink();
            copy.log.history.is_wanted &= copy.primary().is_none_or(|primary| primary.is_heard());
            let oldest = cx.now.unix_millis.saturating_sub(2 * cx.config.deadline.as_millis() as u64);
            copy.log.contents.rejected.retain(|_, (at, _)| *at > oldest);
            origins.extend(copy.log.answers.all().iter().map(|answer| answer.origin));
        }
        strangers.retain(|origin, _| origins.contains(origin));
        for origin in origins {
            if map.member(origin).is_none() {
                strangers.entry(origin).or_insert(now);
            } else if origin != cx.me {
                cx.ping(origin, false);
            }
        }
    }
}
