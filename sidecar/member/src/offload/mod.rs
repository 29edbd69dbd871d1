//! Keeps a member at the target usage of the caches that have tiers below memory.
//!
//! A member that is over its target writes to its own disk what it can. For the rest it asks the primaries of its
//! copies, as it does for eviction. One that is under it prefetches, unless another holder says it has no room.

mod sweep;

use std::{collections::BTreeMap, time::Duration};

use larder_partition::Tiers;
use larder_placement::{Cache, CacheId, MemberId, Offload, StoreWrites, Time};
use sweep::{Goal, Sweep, Sweeper};

use crate::{
    message::Message,
    protocol::{
        copies::Copies,
        network::Network,
        pressures::{ASK_AGAIN, Asked},
    },
};

/// Prefetching begins this share of the budget below the target.
const SLACK: f64 = 0.03;
/// Items move on from a disk that is fuller than this.
const DISK_FULL: f64 = 0.9;
/// How often a member says that it has no room to spare, and for how long that holds.
const CROWDED: (Duration, Duration) = (Duration::from_millis(500), Duration::from_millis(1500));
/// Prefetching rests for this long when it finds nothing, or fails.
const REST: Duration = Duration::from_secs(2);
/// While its store is this far behind, a cache is not counted on to make room.
const STUCK: u64 = 2000;

/// One cache in this member.
#[derive(Default)]
struct Tiered {
    /// As a holder: what it has asked to be moved out of memory and off the disk, and when it last asked.
    asked: [Asked; 2],
    told_at: Option<Time>,
    on_disk: usize,
    /// What the last assessment found: bytes to spill, and room to prefetch into.
    spill: usize,
    /// What the store has yet to take goes to the disk too.
    parks: bool,
    room: usize,
    /// How far it is below its target.
    below: usize,
    is_near_target: bool,
    /// All its copies here, and those that it leads.
    held: Tiers,
    led: Tiers,
    /// As a primary: what each holder has asked for, and when.
    debts: BTreeMap<MemberId, ([usize; 2], Time)>,
}

impl Tiered {
    fn spillable(&self) -> usize {
        self.held.spillable + if self.parks { self.held.stranded } else { 0 }
    }
}

#[derive(Default)]
pub struct Offloader {
    caches: BTreeMap<CacheId, Tiered>,
    sweeper: Sweeper,
    rests_until: Time,
    /// A sweep should be made in this turn, and one at every tick.
    pub is_due: bool,
    pub is_busy: bool,
}

impl Offloader {
    pub fn handle_ask(&mut self, from: MemberId, cache: CacheId, bytes: [u64; 2], now: Time) {
        let Some(tiered) = self.caches.get_mut(&cache) else { return };
        let (debts, at) = tiered.debts.entry(from).or_default();
        let is_stale = now >= *at + ASK_AGAIN;
        *debts = [0, 1].map(|tier| (bytes[tier] as usize).saturating_add(if is_stale { 0 } else { debts[tier] }));
        *at = now;
        self.is_due |= bytes != [0, 0];
    }

    pub fn handle_prefetched(&mut self, succeeded: bool, now: Time) {
        if !succeeded {
            self.rests_until = now + REST;
        }
    }

    /// The bytes that could be loaded before this member, or one that holds its copies, has to offload.
    pub fn room(&self, cache: CacheId) -> usize {
        self.caches.get(&cache).filter(|it| it.debts.is_empty()).map_or(0, |it| it.below)
    }

    /// Whether this member, or one that holds its copies, has to offload, or is over half way there.
    pub fn is_near_target(&self, cache: CacheId) -> bool {
        self.caches.get(&cache).is_some_and(|it| it.is_near_target || !it.debts.is_empty())
    }

    /// Compares the `used` bytes with each cache's target. Returns how many of them offloading could free, and how
    /// many more there may be before the nearest target is passed.
    pub fn assess(&mut self, network: &mut Network, copies: &Copies, used: usize, dropped: usize) -> (usize, usize) {
        let map = network.map.clone();
        let mut before = std::mem::take(&mut self.caches);
        let mut relief = 0;
        let mut headroom = usize::MAX;
        self.is_busy = false;
        for (cache, offload) in map.caches.iter().filter_map(|cache| Some((cache, cache.settings.offload.as_ref()?))) {
            let mut tiered = before.remove(&cache.id).unwrap_or_default();
            relief += self.assess_target(network, copies, (cache, offload), &mut tiered, used, dropped);
            headroom = headroom
                .min(((copies.shared.config.budget as f64 * offload.target_usage) as usize).saturating_sub(used));
            self.caches.insert(cache.id, tiered);
        }
        for cache in before.into_keys() {
            self.sweeper.forget(cache);
        }
        (relief, headroom)
    }

    fn assess_target(
        &mut self,
        network: &mut Network,
        copies: &Copies,
        (cache, offload): (&Cache, &Offload),
        it: &mut Tiered,
        used: usize,
        dropped: usize,
    ) -> usize {
        let now = network.now.time;
        let config = &copies.shared.config;
        let disk = &copies.shared.budget.disk;
        let (mut bytes, mut dirty, mut is_late, mut by_primary) = (0, 0, false, BTreeMap::<MemberId, Tiers>::new());
        for (shard, copy) in copies.of_cache(cache.id) {
            let contents = &copy.ledger.log.contents;
            bytes += contents.memory();
            dirty += contents.usage.iter().map(|usage| usage.dirty).sum::<usize>();
            is_late |= contents.tracker.oldest().is_some_and(|since| since + STUCK < network.now.unix_millis);
            let primary = cache.partitions[shard.partition.index()].primary().unwrap_or(network.me);
            by_primary.entry(primary).or_default().add(&contents.tiers);
        }
        it.held = Tiers::default();
        it.led = by_primary.get(&network.me).copied().unwrap_or_default();
        for tiers in by_primary.values() {
            it.held.add(tiers);
        }

        let budget = config.budget as f64;
        let held = it.held;
        let target = (budget * offload.target_usage) as usize;
        let batch = config.budget / 128;
        // A cache that never offloads may fill the member, and must not push this one out altogether.
        let spare = bytes.saturating_sub(target / network.map.caches.len());
        let is_stuck = is_late && cache.settings.store == Some(StoreWrites::OnOffload);
        // What is about to be stored is weighed once it can leave. Until then only the clean could go, however hot.
        let storing = matches!(cache.settings.store, Some(StoreWrites::Behind | StoreWrites::Through)) && !is_late;
        let quota = offload.disk.unwrap_or(0).min(config.disk) as usize;
        let disk_room = if now < disk.full_until { 0 } else { quota.saturating_sub(held.on_disk + disk.writing) };
        let has_store = cache.settings.store.is_some();
        let is_pressed = is_late || used > target.midpoint(config.budget);
        it.parks = disk_room > 0 && has_store && is_pressed && (held.stranded > 0 || (is_stuck && held.spillable > 0));
        let storing = if storing && !it.parks { dirty } else { 0 };
        let excess = used.saturating_sub(target + storing).min(spare);
        let is_worth_it = 2 * held.spillable > held.resident && 4 * held.stubs < bytes;
        let spills = disk_room > 0 && (!has_store || it.parks || is_worth_it);
        it.spill = if spills && excess > 0 { (excess + batch).saturating_sub(disk.writing).min(disk_room) } else { 0 };
        let slack = (budget * SLACK) as usize;
        it.below = target.saturating_sub(used + slack / 2);
        it.is_near_target = used > target / 2;
        it.room = if used + slack < target && held.stubs > 0 { target - slack / 2 - used } else { 0 };

        let off_disk = std::mem::replace(&mut it.on_disk, held.on_disk).saturating_sub(held.on_disk);
        // One that is too fragmented for a value counts as full.
        let disk_limit =
            (DISK_FULL * if now < disk.full_until { quota.min(held.on_disk) } else { quota } as f64) as usize;
        let weights = |tiers: &Tiers| [tiers.resident + tiers.stubs, tiers.on_disk];
        let asks = [
            it.asked[0].more(if has_store && !spills { excess } else { 0 }, batch, weights(&held)[0], dropped, now),
            it.asked[1].more(held.on_disk.saturating_sub(disk_limit), batch, held.on_disk, off_disk, now),
        ];
        let is_crowded = it.room == 0 && held.stubs > 0 && has_store;
        if asks != [0, 0] || (is_crowded && it.told_at.is_none_or(|at| now >= at + CROWDED.0)) {
            it.told_at = Some(now);
            for (primary, tiers) in by_primary {
                let share = |tier: usize| asks[tier] as u128 * weights(&tiers)[tier] as u128;
                let bytes = [0, 1].map(|tier| share(tier).div_ceil(weights(&held)[tier].max(1) as u128) as u64);
                network.send(primary, Message::Offload { cache: cache.id, bytes });
            }
        }
        it.told_at = it.told_at.filter(|_| is_crowded);
        it.debts.retain(|_, (_, at)| now < *at + CROWDED.1);

        let can_go = if spills {
            it.spillable()
        } else if has_store && !is_stuck {
            held.resident + held.stubs
        } else {
            0
        };
        self.is_due |= it.spill > 0 && can_go > 0;
        self.is_busy |= (excess > 0 && can_go > 0) || (it.room > 0 && now >= self.rests_until);
        (can_go + storing).min(spare)
    }

    /// Makes one sweep for each thing that is wanted. What is merely good to do is done only `at_leisure`.
    pub fn offload(&mut self, network: &mut Network, copies: &mut Copies, at_leisure: bool) {
        let map = network.map.clone();
        let now = network.now.time;
        for (id, mut it) in std::mem::take(&mut self.caches) {
            let Some(cache) = map.cache(id) else { continue };
            let has_store = cache.settings.store.is_some();
            let me = [network.me];
            let sweep = |goal, wanted, among| Sweep { cache, goal, wanted, among, holders: &me };
            if it.spill > 0
                || (at_leisure && !has_store && it.held.unwanted > 0 && now >= copies.shared.budget.disk.full_until)
            {
                let goal = if it.parks { Goal::Park } else { Goal::Spill };
                let spilled = self.sweeper.sweep(network, copies, &sweep(goal, it.spill, it.spillable()));
                it.spill = it.spill.saturating_sub(spilled);
            }
            if at_leisure && has_store && it.led.unwanted > 0 {
                self.sweeper.sweep(network, copies, &sweep(Goal::Shed, 0, 0));
            }
            let from_memory = match 3 * it.led.stubs > it.led.resident {
                true => (Goal::Forget, it.led.stubs),
                false => (Goal::Shed, it.led.resident),
            };
            for (tier, (goal, among)) in [from_memory, (Goal::Sink, it.led.on_disk)].into_iter().enumerate() {
                let owed = || it.debts.iter().filter(|(_, (debts, at))| debts[tier] > 0 && now < *at + ASK_AGAIN);
                let Some(most) = owed().map(|(_, (debts, _))| debts[tier]).max() else { continue };
                let led = copies.of_cache(id).filter_map(|(_, it)| it.primary());
                let wanted = most.saturating_sub(led.map(|primary| primary.writer.commits.offloading()).sum());
                let holders: Vec<MemberId> = owed().map(|(&member, _)| member).collect();
                let taken = if wanted > 0 {
                    self.sweeper.sweep(network, copies, &Sweep { holders: &holders, ..sweep(goal, wanted, among) })
                } else {
                    0
                };
                let paid =
                    if cache.settings.store == Some(StoreWrites::OnOffload) && wanted == 0 { most } else { taken };
                for (debts, _) in it.debts.values_mut() {
                    debts[tier] = debts[tier].saturating_sub(paid);
                }
                self.is_busy |= paid < most;
            }
            if at_leisure
                && it.room > 0
                && now >= self.rests_until
                && copies.shared.prefetching + copies.shared.budget.disk.reading == 0
            {
                let crowded: Vec<MemberId> = it.debts.keys().copied().filter(|&member| member != network.me).collect();
                let prefetch = Sweep { holders: &crowded, ..sweep(Goal::Prefetch, it.room / 2, it.held.offloaded) };
                let found = self.sweeper.sweep(network, copies, &prefetch) > 0;
                self.handle_prefetched(found, now);
            }
            self.caches.insert(id, it);
        }
    }
}
