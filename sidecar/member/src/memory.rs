//! Keeps a member's items, and each region's, within their limit.
//!
//! Only a primary evicts, but a member's memory holds secondary copies too. So a member that is short asks the
//! primaries of all its copies, itself among them, each for a share. If they do not keep up, it has them hold writes
//! back; if nothing can be evicted, it has them refuse.
//!
//! Only data counts against a limit: items, and the writes that are about to become items. Logs, locks, near caches and
//! replies are work, for which the member's owner has other memory.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap},
    time::Duration,
};

use larder_partition::{Scope, Writer};
use larder_placement::{Cache, Group, MemberId, Shard, Time};

use crate::{
    message::{Level, Limit, Message},
    offload::Offloader,
    protocol::{
        copies::Copies,
        copy::Copy,
        network::Network,
        pressures::{ASK_AGAIN, Asked},
        primary::Primary,
        primary_context::PrimaryContext,
    },
};

/// Writes wait this long for the store to make dirty items evictable, and are then refused.
const WAIT_FOR_STORE: Duration = Duration::from_secs(2);
/// Writes wait this long for eviction that frees nothing, which is longer than a failover. What could go may be locked by
/// a transaction that is itself waiting for room.
const WAIT_FOR_EVICTION: Duration = Duration::from_secs(5);
/// The most queue entries dealt with, and items newly queued, before other work gets a turn.
const STEPS: usize = 8192;
const TRACKED: usize = 32_768;

/// A large value may take the member this part of its budget beyond that, until eviction has caught up.
const OVERDRAFT: usize = 8;
/// If it has not after this long, the entries that would evict or delete are waiting behind one of those values.
const STARVED: Duration = Duration::from_secs(1);

/// Near caches may take the room that items are not using and 1/32 of the budget, up to a quarter of the budget.
const NEAR_CACHE_LEAST: usize = 32;
pub const NEAR_CACHE_MOST: usize = 4;

/// This member's own standing against one limit.
#[derive(Default)]
struct Gauge {
    level: Level,
    told_at: Time,
    asked: Asked,
    full_since: Option<Time>,
    /// When there was last room, or something was dropped.
    eased_at: Time,
    /// The bytes that a move of keys may bring.
    room: usize,
}

#[derive(Default)]
pub struct Memory {
    gauges: BTreeMap<Limit, Gauge>,
    /// After how much growth to assess again.
    pub stride: usize,
    /// Some limit is nearly reached.
    pub is_tight: bool,
    /// Over half of some limit is used.
    pub is_near: bool,
    /// The member can take no more of the large values that are on their way.
    pub is_overdrawn: bool,
    /// The member's level, once it must take them all the same, one at a time.
    pub starved: Option<Level>,
    /// The bytes of the large values that are being read from stores.
    pub loading_bytes: usize,
    /// The bytes that have been written to its copies, as of the last assessment.
    pub written_bytes: u64,
    pub near_cache_room: usize,
}

/// What counts against one limit.
#[derive(Default)]
struct Tally {
    used: usize,
    dirty: usize,
    /// What can leave memory for a store.
    storable: usize,
    /// By primary. Those that have nothing evictable are listed too.
    evictable: BTreeMap<MemberId, usize>,
}

impl Tally {
    /// `others` is the data that the member holds outside its copies' tables.
    fn of(network: &Network, copies: &Copies, limit: &Limit, others: usize) -> Self {
        let mut tally = Tally { used: if *limit == Limit::Member { others } else { 0 }, ..Tally::default() };
        for cache in network.map.caches.iter().filter(|cache| limit.covers(cache, None)) {
            let groups = Vec::from_iter(cache.groups().filter(|&group| limit.covers(cache, Some(group))));
            for (shard, copy) in copies.of_cache(cache.id) {
                let evictable = tally
                    .evictable
                    .entry(cache.partitions[shard.partition.index()].primary().unwrap_or(network.me))
                    .or_default();
                let evictable_before = *evictable;
                let dirty_before = tally.dirty;
                for &group in &groups {
                    let usage = copy.ledger.log.contents.usage[group.0];
                    tally.used += if *limit == Limit::Member { 0 } else { usage.total() };
                    if let Some(bytes) = usage.evictable(cache, group) {
                        *evictable += bytes;
                        tally.dirty += usage.dirty;
                    }
                }
                if cache.settings.store.is_some() {
                    let offloadable = if *limit == Limit::Member { copy.ledger.log.contents.tiers.resident } else { 0 };
                    tally.storable += offloadable.max(*evictable - evictable_before + tally.dirty - dirty_before);
                }
                tally.used += if *limit == Limit::Member { copy.ledger.log.contents.memory() } else { 0 };
            }
        }
        tally
    }
}

impl Memory {
    /// How many bytes of keys such as `key` could come without pushing out what no store has. `disk` is the room there.
    pub fn room_for(&self, cache: &Cache, key: &[u8], disk: usize) -> usize {
        let covering = self.gauges.iter().filter(|(limit, _)| limit.covers(cache, Some(cache.group(key))));
        let room = |(limit, gauge): (&Limit, &Gauge)| match limit {
            Limit::Member => gauge.room.saturating_add(disk),
            Limit::Region(..) => gauge.room,
        };
        covering.map(room).min().unwrap_or(0)
    }

    /// Compares what is held with each limit, and tells the primaries what follows from that.
    pub fn assess(&mut self, network: &mut Network, copies: &mut Copies, offloader: &mut Offloader) {
        let map = network.map.clone();
        let now = network.now.time;
        let regions = map.caches.iter().flat_map(|cache| {
            cache
                .regions
                .iter()
                .filter_map(|region| Some((Limit::Region(cache.id, region.name.clone()), region.max_memory? as usize)))
        });
        let mut gauges = std::mem::take(&mut self.gauges);
        let dropped = std::mem::take(&mut copies.dropped);
        self.written_bytes += copies.grown as u64;
        self.stride = usize::MAX;
        self.is_tight = false;
        self.is_near = false;
        copies.grown = 0;
        copies.shared.budget.log_bytes = copies.all.values().map(|copy| copy.ledger.log.bytes).sum();
        trim_histories(copies, network.now.unix_millis);
        trim_backlogs(copies);
        let aside = copies.aside.values().map(|copy| copy.ledger.log.contents.memory()).sum::<usize>();
        let prepared = copies.all.values().map(|copy| copy.ledger.log.intents.bytes()).sum::<usize>();
        let others = aside + prepared + network.large_values.written_bytes() + self.loading_bytes;
        let residents = copies.contents().map(|contents| contents.items.table.len()).sum();
        copies.shared.budget.ranker.set_residents(residents);
        for (limit, max) in regions.chain([(Limit::Member, copies.shared.config.budget)]) {
            let Tally { used, dirty, storable, evictable } = Tally::of(network, copies, &limit, others);
            let mut gauge = gauges.remove(&limit).unwrap_or_default();
            let (relief, headroom) =
                if limit == Limit::Member { offloader.assess(network, copies, used, dropped) } else { (0, usize::MAX) };
            if limit == Limit::Member {
                let budget = &mut copies.shared.budget;
                budget.items = max;
                budget.spare = max.saturating_add(max / OVERDRAFT).saturating_sub(used + budget.log_bytes);
                self.is_overdrawn = used > max.saturating_add(max / OVERDRAFT);
                let unused = max.saturating_sub(used);
                self.near_cache_room = unused.saturating_add(max / NEAR_CACHE_LEAST).min(max / NEAR_CACHE_MOST);
            }
            let total = evictable.values().sum::<usize>();
            let batch = max / 128;
            // A move stops well short of eviction. But a cache that evicts is always full, and may give up one batch.
            gauge.room = (max - 8 * batch).saturating_sub(used.saturating_sub(storable)).max(batch.min(total));
            // Eviction begins a few batches below the limit, so that writes need not wait for it.
            let excess = used.saturating_sub(max - 4 * batch);
            if gauge.full_since.is_none() || dropped > 0 {
                gauge.eased_at = now;
            }
            gauge.full_since = (used >= max).then(|| gauge.full_since.unwrap_or(now));
            let level = match gauge.full_since {
                None => Level::Accept,
                Some(_) if total > used - max && now.since(gauge.eased_at) < WAIT_FOR_EVICTION => Level::Wait,
                Some(since) if total + dirty + relief > used - max && now.since(since) < WAIT_FOR_STORE => Level::Wait,
                Some(_) => Level::Refuse,
            };
            if limit == Limit::Member {
                self.starved = gauge.full_since.filter(|&since| now.since(since) >= STARVED).map(|_| level);
            }
            // What can be offloaded goes before anything is evicted.
            let relief =
                if gauge.full_since.is_none_or(|since| now.since(since) < WAIT_FOR_STORE) { relief } else { 0 };
            let ask = gauge.asked.more(excess.saturating_sub(relief), batch, total, dropped, now);
            if ask > 0 || level != gauge.level || (level != Level::Accept && now >= gauge.told_at + ASK_AGAIN) {
                gauge.level = level;
                gauge.told_at = now;
                for (primary, bytes) in evictable {
                    let evict = (ask as u128 * bytes as u128).div_ceil(total.max(1) as u128) as u64;
                    network.send(primary, Message::Pressure { limit: limit.clone(), level, evict });
                }
            }
            self.is_near |= used > max / 2;
            self.is_tight |= level == Level::Wait || (excess > 0 && total > 0);
            self.stride = self.stride.min(batch.max(max.saturating_sub(used + 4 * batch).min(headroom) / 4));
            self.gauges.insert(limit, gauge);
        }
    }
}

/// While they take too much together, each is cut to an equal share.
fn trim_histories(copies: &mut Copies, now: u64) {
    let limit = copies.shared.config.history;
    let total: usize = copies.all.values().map(|copy| copy.ledger.log.history.bytes).sum();
    let share = if total > limit { limit / copies.all.len() } else { limit };
    if total > 0 {
        for copy in copies.all.values_mut() {
            copy.ledger.log.history.trim(share, now);
        }
    }
}

/// While they take too much together, the largest is given up.
fn trim_backlogs(copies: &mut Copies) {
    let mut backlogs = Vec::from_iter(copies.all.values_mut().filter_map(Copy::backlog).filter(|it| it.bytes() > 0));
    backlogs.sort_by_key(|backlog| backlog.bytes());
    let mut room = copies.shared.config.backlog;
    for backlog in backlogs {
        match room.checked_sub(backlog.bytes()) {
            Some(left) => room = left,
            None => backlog.give_up(),
        }
    }
}

/// Evicts, the lowest ranks first, what members have asked for from the partitions that they hold.
pub fn pay_debts(network: &mut Network, copies: &mut Copies) {
    let map = network.map.clone();
    let mut steps = STEPS;
    let mut tracked = 0;
    let mut debts = std::mem::take(&mut copies.shared.pressures.debts);
    debts.retain(|(member, limit), (bytes, _)| {
        let mut heads = BinaryHeap::new();
        let mut items = 0;
        for (&shard, copy) in &mut copies.all {
            let scope = Scope::of(&map, shard)
                .filter(|scope| scope.partition.has_holder(*member) && limit.covers(scope.cache, None));
            let Some((primary, mut context)) =
                scope.and_then(|scope| copy.as_primary(network, &mut copies.shared, scope))
            else {
                continue;
            };
            items += context.ledger.log.contents.items.table.len();
            tracked += if tracked < TRACKED { primary.writer.cleanup.track(&context.write_context()) } else { 0 };
            let groups = context.scope.cache.groups().filter(|&group| limit.covers(context.scope.cache, Some(group)));
            heads.extend(groups.filter_map(|group| head(primary, &context, group)));
        }
        // Items that are pinned would go round for ever.
        let last_step = steps.saturating_sub(2 * items + 8);
        // With some tables left out, the lowest ranks might not be among the heads.
        while *bytes > 0
            && steps > last_step
            && tracked < TRACKED
            && let Some(Reverse((_, shard, group))) = heads.pop()
            && let Some((primary, mut context)) = copies.as_primary(network, &map, shard)
        {
            steps -= 1;
            let Writer { cleanup, commits, .. } = &mut primary.writer;
            *bytes = bytes.saturating_sub(cleanup.evict(&mut context.write_context(), commits, group));
            heads.extend(head(primary, &context, group));
            copies.touched.push(shard);
        }
        *bytes > 0
    });
    copies.shared.pressures.debts = debts;
    copies.touched.sort_unstable();
    copies.touched.dedup();
}

/// The place of the group's next item among those to be evicted, if one can be now.
fn head(primary: &Primary, context: &PrimaryContext, group: Group) -> Option<Reverse<(u64, Shard, Group)>> {
    let has_room = primary.is_current() && context.ledger.log.bytes <= context.shared.config.log_limit;
    let rank = primary.writer.cleanup.head(group, &context.shared.budget.ranker);
    rank.filter(|_| has_room).map(|rank| Reverse((rank, context.scope.shard, group)))
}
