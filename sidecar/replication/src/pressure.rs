//! Keeps a member's items, and each region's, within their limit.
//!
//! Only a primary evicts, but a member's memory holds secondary copies too. So a member that is short asks the
//! primaries of all its copies, itself among them, each for a share. If they do not keep up, it has them hold writes
//! back; if nothing can be evicted, it has them refuse.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap},
    time::Duration,
};

use larder_placement::{Cache, Eviction, Group, MemberId, Time};

use crate::{
    Member, Message,
    copy::{Copy, Scope},
    member::scope,
    message::{Level, Limit},
};

/// What was asked for and has not been freed after this long is asked for again. A level is repeated as often.
pub(crate) const ASK_AGAIN: Duration = Duration::from_millis(100);
/// A level that has not been repeated for this long no longer holds.
const LEVEL_LASTS: Duration = Duration::from_millis(600);
/// Writes wait this long for the store to make dirty items evictable, and are then refused.
const WAIT_FOR_STORE: Duration = Duration::from_secs(2);
/// The most queue entries dealt with, and items newly queued, before other work gets a turn.
const STEPS: usize = 8192;
const TRACKED: usize = 32_768;

impl Limit {
    /// Without a group: whether it covers any of the cache's.
    fn covers(&self, cache: &Cache, group: Option<Group>) -> bool {
        let Self::Region(id, region) = self else { return true };
        *id == cache.id && group.is_none_or(|group| cache.is_within(group, region))
    }
}

/// What members have told this one, as the primary of their copies.
#[derive(Default)]
pub(crate) struct Pressures {
    levels: BTreeMap<(MemberId, Limit), (Level, Time)>,
    /// Bytes that are yet to be evicted, and until when that is wanted.
    debts: BTreeMap<(MemberId, Limit), (usize, Time)>,
}

impl Pressures {
    pub fn handle(&mut self, from: MemberId, limit: Limit, level: Level, evict: u64, now: Time) {
        let key = (from, limit);
        if evict > 0 {
            let (bytes, until) = self.debts.entry(key.clone()).or_default();
            (*bytes, *until) = (bytes.saturating_add(evict as usize), now + ASK_AGAIN);
        }
        self.levels.insert(key, (level, now + LEVEL_LASTS));
        self.levels.retain(|_, (level, _)| *level != Level::Accept);
    }

    pub fn forget_old(&mut self, now: Time) {
        self.levels.retain(|_, (_, until)| now < *until);
        self.debts.retain(|_, (_, until)| now < *until);
    }

    /// Whether a holder of the partition is at `level` for a limit that covers `key`, or any key of the cache.
    pub fn any(&self, scope: Scope, key: Option<&[u8]>, level: Level) -> bool {
        self.levels.iter().any(|((member, limit), (at, _))| {
            *at == level
                && scope.partition.has_holder(*member)
                && limit.covers(scope.cache, key.map(|key| scope.cache.group(key)))
        })
    }

    /// Whether `member` has no room for more of the cache.
    pub fn is_short(&self, member: MemberId, cache: &Cache) -> bool {
        self.levels.keys().any(|(short, limit)| *short == member && limit.covers(cache, None))
    }

    pub fn has_debts(&self) -> bool {
        !self.debts.is_empty()
    }
}

/// Bytes that have been asked for and not yet freed, and when.
#[derive(Default)]
pub(crate) struct Asked(usize, Time);

impl Asked {
    /// How much more to ask for, a batch beyond the excess and `most` in all, now that `freed` bytes have gone.
    pub fn more(&mut self, excess: usize, batch: usize, most: usize, freed: usize, now: Time) -> usize {
        let underway = if now < self.1 + ASK_AGAIN { self.0.saturating_sub(freed) } else { 0 };
        let ask = if excess > underway { (excess + batch).min(most).saturating_sub(underway) } else { 0 };
        *self = Self(underway + ask, if ask > 0 { now } else { self.1 });
        ask
    }
}

/// This member's own standing against one limit.
#[derive(Default)]
struct Gauge {
    level: Level,
    told_at: Time,
    asked: Asked,
    full_since: Option<Time>,
}

#[derive(Default)]
pub(crate) struct Memory {
    gauges: BTreeMap<Limit, Gauge>,
    /// Bytes that have come in, and been dropped, since the last assessment.
    pub grown: usize,
    pub dropped: usize,
    /// After how much growth to assess again.
    pub stride: usize,
    /// Some limit is nearly reached.
    pub is_tight: bool,
}

impl Memory {
    /// Counts what has come into the copy, and left it, since the last call.
    pub fn take_from(&mut self, copy: &mut Copy) {
        self.grown += std::mem::take(&mut copy.log.grown);
        self.dropped += std::mem::take(&mut copy.log.contents.dropped);
    }
}

/// What counts against one limit.
#[derive(Default)]
struct Tally {
    used: usize,
    dirty: usize,
    /// By primary. Those that have nothing evictable are listed too.
    evictable: BTreeMap<MemberId, usize>,
}

impl Member {
    fn tally(&self, limit: &Limit) -> Tally {
        let mut tally = Tally { used: if *limit == Limit::Member { self.near.bytes() } else { 0 }, ..Tally::default() };
        for cache in self.cx.map.caches.iter().filter(|cache| limit.covers(cache, None)) {
            let groups = cache.groups().filter(|&group| limit.covers(cache, Some(group)));
            let groups: Vec<_> = groups.map(|group| (group, cache.eviction(group) != Eviction::None)).collect();
            for (shard, copy) in self.copies.iter().filter(|(shard, _)| shard.cache == cache.id) {
                let evictable = tally
                    .evictable
                    .entry(cache.partitions[shard.partition.index()].primary().unwrap_or(self.cx.me))
                    .or_default();
                for (usage, evicts) in groups.iter().map(|&(group, evicts)| (copy.log.contents.usage[group.0], evicts))
                {
                    tally.used += if *limit == Limit::Member { 0 } else { usage.clean + usage.dirty };
                    *evictable += if evicts { usage.clean } else { 0 };
                    tally.dirty += if evicts { usage.dirty } else { 0 };
                }
                tally.used += if *limit == Limit::Member { copy.log.contents.memory() } else { 0 };
            }
        }
        tally
    }

    /// Compares what is held with each limit, and tells the primaries what follows from that.
    pub(crate) fn assess(&mut self) {
        let (map, now) = (self.cx.map.clone(), self.cx.now.time);
        let regions = map.caches.iter().flat_map(|cache| {
            cache
                .regions
                .iter()
                .filter_map(|region| Some((Limit::Region(cache.id, region.name.clone()), region.max_memory? as usize)))
        });
        let mut gauges = std::mem::take(&mut self.memory.gauges);
        let dropped = self.memory.dropped;
        self.memory = Memory { stride: usize::MAX, ..Memory::default() };
        self.cx.log_bytes = self.copies.values().map(|copy| copy.log.bytes).sum();
        self.trim_histories();
        self.cx.ranker.set_residents(self.copies.values().map(|copy| copy.log.contents.items.table.len()).sum());
        for (limit, max) in regions.chain([(Limit::Member, self.cx.config.budget)]) {
            let (Tally { used, dirty, evictable }, mut gauge) =
                (self.tally(&limit), gauges.remove(&limit).unwrap_or_default());
            let (relief, headroom) =
                if limit == Limit::Member { self.assess_targets(used, dropped) } else { (0, usize::MAX) };
            let (total, batch) = (evictable.values().sum::<usize>(), max / 128);
            // Eviction begins a few batches below the limit, so that writes need not wait for it.
            let excess = used.saturating_sub(max - 4 * batch);
            gauge.full_since = (used >= max).then(|| gauge.full_since.unwrap_or(now));
            let level = match gauge.full_since {
                None => Level::Accept,
                Some(_) if total > used - max => Level::Wait,
                Some(since) if total + dirty + relief > used - max && now.since(since) < WAIT_FOR_STORE => Level::Wait,
                Some(_) => Level::Refuse,
            };
            // What can be offloaded goes before anything is evicted.
            let relief =
                if gauge.full_since.is_none_or(|since| now.since(since) < WAIT_FOR_STORE) { relief } else { 0 };
            let ask = gauge.asked.more(excess.saturating_sub(relief), batch, total, dropped, now);
            if ask > 0 || level != gauge.level || (level != Level::Accept && now >= gauge.told_at + ASK_AGAIN) {
                (gauge.level, gauge.told_at) = (level, now);
                for (primary, bytes) in evictable {
                    let evict = (ask as u128 * bytes as u128).div_ceil(total.max(1) as u128) as u64;
                    self.cx.send(primary, Message::Pressure { limit: limit.clone(), level, evict });
                }
            }
            self.memory.is_tight |= level == Level::Wait || (excess > 0 && total > 0);
            self.memory.stride =
                self.memory.stride.min(batch.max(max.saturating_sub(used + 4 * batch).min(headroom) / 4));
            self.memory.gauges.insert(limit, gauge);
        }
    }

    /// While they take too much together, each is cut to an equal share.
    fn trim_histories(&mut self) {
        let (limit, total) =
            (self.cx.config.history, self.copies.values().map(|copy| copy.log.history.bytes).sum::<usize>());
        let share = if total > limit { limit / self.copies.len() } else { limit };
        if total > 0 {
            self.copies.values_mut().for_each(|copy| copy.log.history.trim(share, self.cx.now.unix_millis));
        }
    }

    /// Evicts, the lowest ranks first, what members have asked for from the partitions that they hold.
    pub(crate) fn pay_debts(&mut self) {
        let (map, mut steps, mut tracked) = (self.cx.map.clone(), STEPS, 0);
        let mut debts = std::mem::take(&mut self.cx.pressures.debts);
        debts.retain(|(member, limit), (bytes, _)| {
            let (mut heads, mut items) = (BinaryHeap::new(), 0);
            for (&shard, copy) in &mut self.copies {
                let scope = scope(&map, shard)
                    .filter(|scope| scope.partition.has_holder(*member) && limit.covers(scope.cache, None));
                let Some((scope, (primary, log))) = scope.zip(copy.as_primary()) else { continue };
                items += log.contents.items.table.len();
                tracked += if tracked < TRACKED { primary.track(&self.cx, scope, log) } else { 0 };
                let groups = scope.cache.groups().filter(|&group| limit.covers(scope.cache, Some(group)));
                heads.extend(
                    groups.filter_map(|group| Some(Reverse((primary.head(&self.cx, log, group)?, shard, group)))),
                );
            }
            // Items that are pinned would go round for ever.
            let last_step = steps.saturating_sub(2 * items + 8);
            // With some tables left out, the lowest ranks might not be among the heads.
            while *bytes > 0
                && steps > last_step
                && tracked < TRACKED
                && let Some(Reverse((_, shard, group))) = heads.pop()
                && let Some((scope, (primary, log))) =
                    scope(&map, shard).zip(self.copies.get_mut(&shard).and_then(Copy::as_primary))
            {
                steps -= 1;
                *bytes = bytes.saturating_sub(primary.evict(&mut self.cx, scope, log, group));
                heads.extend(primary.head(&self.cx, log, group).map(|head| Reverse((head, shard, group))));
                self.touched.push(shard);
            }
            *bytes > 0
        });
        self.cx.pressures.debts = debts;
        self.touched.sort_unstable();
        self.touched.dedup();
    }
}
