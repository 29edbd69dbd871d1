//! One bounded walk of a cache's tables: sample a window, read off the discriminant, and act on what lies below it.

use std::collections::BTreeMap;

use larder_engine::{Cursor, ItemRef, pin};
use larder_partition::{
    Change, Current, Scope, Source, Tier, awaits_store, can_leave, charge, holds_deadline, is_backed, is_dirty,
    is_evictable, offloaded, rule,
};
use larder_placement::{Cache, CacheId, MemberId, PartitionId, RuleAction, Shard};
use larder_tiering::{Heat, Moment, Window, fair_value};
use larder_values::Verb;

use crate::protocol::{copies::Copies, copy::Copy, network::Network, primary_context::Shared};

/// The most items that one sweep looks at, for its window and again for its walk.
const STEPS: usize = 4096;
const WINDOW: usize = 256;
/// The discriminant takes in more than has to go, or the walk would pass a hundred items for each that it takes.
const LEAST_SHARE: f64 = 0.05;
const MARGIN: f64 = 2.0;
/// Below every fair value.
const AT_ONCE: f64 = -10.0;
const PREFETCHES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Goal {
    /// From memory to the disk, in any copy.
    Spill,
    /// The same, for what cannot go to the store now.
    Park,
    /// From memory to the store.
    Shed,
    /// From the disk to the store, or out of the cache.
    Sink,
    /// Stubs out of memory.
    Forget,
    /// Back into memory.
    Prefetch,
}

pub(super) struct Sweep<'a> {
    pub cache: &'a Cache,
    pub goal: Goal,
    /// The bytes that are to go, and those that could.
    pub wanted: usize,
    pub among: usize,
    /// Only partitions that one of these holds.
    pub holders: &'a [MemberId],
}

impl Sweep<'_> {
    /// For an item that the goal applies to: its place in the order of going, and the bytes that it counts for.
    fn judge(&self, copy: &Copy, item: ItemRef, now: u64) -> Option<(f64, usize)> {
        let offload = self.cache.settings.offload.as_ref()?;
        let content = Current::of(item)?;
        let rule = rule(self.cache, item.key(), content);
        let length = content.length();
        let bytes = match (self.goal, content.tier) {
            (Goal::Prefetch, Tier::Memory) => return None,
            (Goal::Prefetch, Tier::Store { .. }) if copy.primary().is_none() => return None,
            (Goal::Prefetch, _) if rule == Some(RuleAction::Archive) || 4 * length > self.wanted => return None,
            (Goal::Prefetch, _) | (Goal::Sink, Tier::Disk(_)) => length,
            (Goal::Forget, Tier::Store { .. }) if holds_deadline(self.cache, item.key(), content) => return None,
            (Goal::Forget, Tier::Disk(_) | Tier::Store { .. }) => charge(item),
            (Goal::Spill | Goal::Park, _) if !copy.ledger.log.contents.tiers.can_spill(content) => return None,
            (Goal::Spill, Tier::Memory) if can_leave(self.cache, item, rule) => length,
            (Goal::Park, Tier::Memory) if rule != Some(RuleAction::Pin) => length,
            (Goal::Shed, Tier::Memory) if can_leave(self.cache, item, rule) => item.size(),
            _ => return None,
        };
        let tracker = &copy.ledger.log.contents.tracker;
        let is_wanted_by_store = match self.goal {
            Goal::Park => is_dirty(item) && tracker.is_sent(item.key()),
            _ => (is_dirty(item) && tracker.is_due(item.key())) || awaits_store(self.cache, item),
        };
        if content.is_expired(now) || is_wanted_by_store {
            return None;
        }
        let crf = Heat(item.heat()).crf(Moment::at(now, offload.half_life));
        let value = match rule {
            Some(RuleAction::Archive) => AT_ONCE,
            Some(RuleAction::Pin) => -AT_ONCE,
            None => fair_value(crf, length, offload.size_weight),
        };
        Some((if self.goal == Goal::Prefetch { -value } else { value }, bytes))
    }

    fn covers(&self, shared: &Shared, scope: Scope, copy: &Copy) -> bool {
        let leads = || copy.primary().is_some_and(|it| it.is_current() && !shared.budget.is_full(&copy.ledger.log));
        let tiers = &copy.ledger.log.contents.tiers;
        match self.goal {
            // What a snapshot has had read back must stay until it is sent.
            Goal::Spill => tiers.spillable > 0 && copy.ledger.log.contents.recalling.is_empty(),
            Goal::Park => tiers.spillable + tiers.stranded > 0 && copy.ledger.log.contents.recalling.is_empty(),
            Goal::Prefetch => {
                let is_crowded = self.holders.iter().any(|&member| scope.partition.has_holder(member));
                tiers.stubs > 0 && (tiers.on_disk > 0 || leads()) && !is_crowded
            }
            _ => leads() && self.holders.iter().any(|&member| scope.partition.has_holder(member)),
        }
    }

    /// Returns whether the item is on its way, or `None` if the sweep must end.
    fn take(
        &self,
        network: &mut Network,
        shared: &mut Shared,
        (scope, copy): (Scope, &mut Copy),
        item: ItemRef,
        bytes: usize,
    ) -> Option<bool> {
        let key = item.key();
        let content = Current::of(item)?;
        let disk = &mut shared.budget.disk;
        let window = shared.config.window;
        if copy.ledger.log.is_pinned(key) || scope.is_in_transit(key) {
            return Some(false);
        }
        match self.goal {
            Goal::Spill | Goal::Park => {
                let quotas = network.map.caches.iter().filter_map(|cache| cache.settings.offload.as_ref()?.disk);
                let limit = quotas.fold(0, u64::saturating_add).min(shared.config.disk);
                return (disk.writing < window && disk.spill(scope.shard, key, content, limit, network.now.time))
                    .then_some(true);
            }
            Goal::Prefetch if shared.prefetching >= PREFETCHES || disk.reading >= window => return None,
            Goal::Prefetch if disk.recall(scope.shard, &mut copy.ledger.log.contents, item) => return Some(true),
            _ => {}
        }
        let Some((primary, mut context)) =
            copy.as_primary(network, shared, scope).filter(|(it, context)| it.has_room(context))
        else {
            return Some(false);
        };
        let (change, verb) = match self.goal {
            Goal::Prefetch => {
                let is_new = primary.writer.loads.source(key).is_none();
                primary.load(&mut context, key.to_vec().into(), Source::Store, None);
                return Some(is_new);
            }
            _ if !is_dirty(item) && holds_deadline(self.cache, key, content) => {
                (offloaded(&context.write_context(), key, content), Verb::None)
            }
            _ if self.cache.settings.store.is_none() || (!is_dirty(item) && !is_backed(self.cache, item)) => {
                if !is_evictable(self.cache, self.cache.group(key), item) {
                    return Some(false);
                }
                context.shared.budget.count_eviction(self.cache, item);
                (Change::Drop, Verb::Evicted)
            }
            _ if is_dirty(item) => {
                primary.writer.commits.call(&mut context.write_context(), key, bytes);
                return Some(true);
            }
            Goal::Forget => (Change::Drop, Verb::None),
            _ => (offloaded(&context.write_context(), key, content), Verb::None),
        };
        context.write_context().log_change(key, change, verb);
        Some(true)
    }
}

/// Where each kind of sweep has come to.
#[derive(Default)]
pub(super) struct Sweeper {
    places: BTreeMap<(CacheId, Goal), (PartitionId, Cursor)>,
    draws: u64,
}

impl Sweeper {
    pub fn forget(&mut self, cache: CacheId) {
        self.places.retain(|&(other, _), _| other != cache);
    }

    /// Returns the bytes that it has sent on their way.
    pub fn sweep(&mut self, network: &mut Network, copies: &mut Copies, sweep: &Sweep) -> usize {
        let map = network.map.clone();
        let now = network.now.unix_millis;
        let guard = pin();
        let covered = |(shard, partition)| {
            let scope = Scope { shard, cache: sweep.cache, partition };
            copies.all.get(&shard).filter(|copy| sweep.covers(&copies.shared, scope, copy)).map(|_| shard)
        };
        let shards: Vec<Shard> = sweep.cache.shards().filter_map(covered).collect();
        if shards.is_empty() {
            return 0;
        }

        let mut window = Window::default();
        let mut steps = 0;
        let items: usize = shards.iter().map(|shard| copies.all[shard].ledger.log.contents.items.table.len()).sum();
        while sweep.wanted > 0 && window.samples() < WINDOW && steps < STEPS.min(16 * (items + shards.len())) {
            self.draws += 389;
            let draw = self.draws.wrapping_mul(0x9e37_79b9_7f4a_7c15);
            let copy = &copies.all[&shards[draw as u32 as usize % shards.len()]];
            let table = &copy.ledger.log.contents.items.table;
            // Going round the end gives the first items of a table the same chance as the last.
            let drawn = table.iter(Cursor(draw), &guard).chain(table.iter(Cursor::default(), &guard));
            for (value, bytes) in drawn.take(table.len().min(16)).filter_map(|item| sweep.judge(copy, item, now)) {
                window.add(value, bytes);
            }
            steps += 16;
        }
        let share = MARGIN * sweep.wanted as f64 / sweep.among.max(1) as f64;
        let discriminant = window.discriminant(share.max(LEAST_SHARE));

        let place = self.places.entry((sweep.cache.id, sweep.goal)).or_insert((PartitionId(0), Cursor::default()));
        let first = shards.partition_point(|shard| shard.partition < place.0);
        let mut taken = 0;
        let mut steps = 0;
        for &shard in shards.iter().cycle().skip(first).take(shards.len() + 1) {
            let Some((scope, copy)) = Scope::of(&map, shard).zip(copies.all.get_mut(&shard)) else { continue };
            let items = copy.ledger.log.contents.items.clone();
            let before = taken;
            let from = if place.0 == shard.partition { place.1 } else { Cursor::default() };
            let mut is_over = false;
            let rest = items.table.iter(from, &guard).batch(|item| {
                let goes = |&(value, _): &(f64, usize)| {
                    value == AT_ONCE || (taken < sweep.wanted && discriminant.takes(value))
                };
                if let Some((_, bytes)) = sweep.judge(copy, item, now).filter(goes) {
                    match sweep.take(network, &mut copies.shared, (scope, copy), item, bytes) {
                        Some(went) => taken += if went { bytes } else { 0 },
                        None => is_over = true,
                    }
                }
                steps += 1;
                is_over |= steps >= STEPS || (sweep.wanted > 0 && taken >= sweep.wanted);
                !is_over
            });
            *place =
                rest.map_or((PartitionId(shard.partition.0 + 1), Cursor::default()), |rest| (shard.partition, rest));
            copies.touched.extend((taken > before).then_some(shard));
            if is_over || (shards.len() == 1 && from == Cursor::default()) {
                break;
            }
        }
        taken
    }
}
