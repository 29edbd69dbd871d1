//! Decides how many dedicated members the operator starts by itself, when the application's pods cannot hold the data.

mod demand;

use std::time::Duration;

use larder_placement::{ClusterMap, Member, MemberState, Time, planner::fit::FILL};

use self::demand::{Demand, Supply};
use crate::{Inputs, Pod, members, sizes::Sizes};

/// Members are added to keep each under the first share of its budget, and removed if the rest stay under the second.
const GROW_AT: f64 = 0.8;
const SHRINK_AT: f64 = 0.7;
/// How full last copies may make a member.
const TIGHT: f64 = 0.97;
/// How long further copies lack room before members are started for them. A Deployment may delete an old pod a moment
/// before it makes the new one.
const SETTLE: Duration = Duration::from_millis(500);
/// The same while pods are starting, being replaced, or down and perhaps soon back.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long members have not been needed before they are removed.
const LINGER: Duration = Duration::from_secs(30);
/// Members that have not joined after this long are no longer waited for.
const START: Duration = Duration::from_secs(30);

/// How many members the data needs, counted in members of the present mean size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capacity {
    /// For all copies, with headroom for writes.
    pub members_needed: u32,
    /// For one copy. With fewer, data is lost.
    pub fewest_members: u32,
    /// Partitions that only leaving members have, and that fit on no other.
    pub stranded: usize,
    /// Dedicated members are about to join.
    pub is_growing: bool,
}

/// Since when a condition has held without a break.
#[derive(Default)]
struct Spell(Option<Time>);

impl Spell {
    fn update(&mut self, holds: bool, now: Time) -> Option<Duration> {
        self.0 = holds.then(|| self.0.unwrap_or(now));
        self.0.map(|since| now.since(since))
    }
}

/// The storage members that are not leaving, with the dedicated members that the `CacheCluster` asks for counted as
/// though they had joined.
#[derive(Default)]
struct Census {
    /// The memory of the application's pods, by whether a rollout is about to replace them.
    current_memory: u64,
    outgoing_memory: u64,
    asked_memory: u64,
    largest_memory: u64,
    budget: f64,
    largest_budget: f64,
    dedicated: u32,
}

impl Census {
    fn take(map: &ClusterMap, inputs: &Inputs, sizes: &Sizes) -> Self {
        let mut census = Self::default();
        for member in map.members.iter().filter(|member| member.stores() && member.state == MemberState::Up) {
            let size = sizes.member(member.id);
            match inputs.pods.get(&member.uid) {
                Some(Pod { dedicated: true, .. }) => {
                    census.dedicated += 1;
                    continue;
                }
                Some(Pod { outgoing: true, .. }) => census.outgoing_memory += size.memory,
                _ => census.current_memory += size.memory,
            }
            census.budget += size.budget as f64;
            census.largest_memory = census.largest_memory.max(size.memory);
            census.largest_budget = census.largest_budget.max(size.budget as f64);
        }
        let dedicated = &inputs.dedicated;
        census.asked_memory = u64::from(dedicated.replicas) * dedicated.memory;
        census.budget += sizes.budget_of(census.asked_memory);
        if dedicated.replicas > 0 || census.is_deserted() {
            census.largest_memory = census.largest_memory.max(dedicated.memory);
            census.largest_budget = census.largest_budget.max(sizes.budget_of(dedicated.memory));
        }
        census
    }

    fn is_deserted(&self) -> bool {
        self.current_memory + self.outgoing_memory == 0
    }

    fn memory(&self) -> u64 {
        self.current_memory + self.outgoing_memory + self.asked_memory
    }

    /// As [`Census::memory`], without the surge of a rollout.
    fn lasting_memory(&self) -> u64 {
        self.current_memory.max(self.outgoing_memory) + self.asked_memory
    }
}

#[derive(Default)]
pub(crate) struct Keeper {
    too_few: Spell,
    too_many: Spell,
    enough: Spell,
    starting: Spell,
    is_needed: bool,
    is_growing: bool,
}

impl Keeper {
    pub fn update(&mut self, map: &mut ClusterMap, inputs: &Inputs, sizes: &Sizes, now: Time) {
        let dedicated = &inputs.dedicated;
        let census = Census::take(map, inputs, sizes);
        let demand = Demand::of(map, sizes, census.is_deserted());
        let supply =
            Supply { room: census.budget, largest: census.largest_budget, each: sizes.budget_of(dedicated.memory) };
        let mut reserve = map.reserve;
        reserve.full_memory = reserve.full_memory.max(census.lasting_memory());

        let for_second = if demand.wants_second > 0.0 { 2 * census.largest_memory } else { 0 };
        let missing = reserve.full_memory.max(for_second).saturating_sub(census.memory());
        let most = demand::members(missing as f64, dedicated.memory as f64);
        let for_all_copies = |fill| demand.members_for_all_copies(supply, fill).min(most).min(dedicated.max_automatic);
        let for_one_copy = demand.members_for_one_copy(supply, TIGHT);
        let is_draining = map.members.iter().any(|member| member.stores() && member.state == MemberState::Draining);
        // The last copies of full members do not pack into exactly as many others.
        let to_rescue = if is_draining { for_one_copy.min(most + 1).min(dedicated.max_automatic) } else { 0 };
        let wanted = for_all_copies(GROW_AT).max(to_rescue);

        let wait = if may_get_pods(map, inputs) { PATIENCE } else { SETTLE };
        let too_few = self.too_few.update(wanted > reserve.automatic, now);
        if too_few.is_some_and(|lasted| lasted >= wait) || to_rescue > reserve.automatic {
            reserve.automatic = wanted;
            self.starting = Spell::default();
        }

        // A member that is out of reach may have data that is not counted.
        let is_down = |member: &Member| may_return(member, inputs) && inputs.pods[&member.uid].dedicated;
        let may_shrink = sizes.is_complete() && !is_draining && !map.members.iter().any(is_down);

        // Whatever the bounds say, a member that has last copies which fit nowhere else is never removed.
        let kept = for_all_copies(SHRINK_AT).max(wanted).max(for_one_copy.min(reserve.automatic));
        let too_many = self.too_many.update(may_shrink && kept < reserve.automatic, now);
        if too_many.is_some_and(|lasted| lasted >= LINGER) || map.caches.is_empty() {
            reserve.automatic = kept;
        }

        // Once the cluster has done without some of its room for a while, that room is no longer missed.
        let has_enough = demand.members_for_all_copies(supply, GROW_AT) <= reserve.automatic;
        let memory = census.memory() + u64::from(reserve.automatic) * dedicated.memory;
        let enough = self.enough.update(may_shrink && has_enough && memory < reserve.full_memory, now);
        if enough.is_some_and(|lasted| lasted >= LINGER) {
            reserve.full_memory = memory;
        }

        let starting = self.starting.update(census.dedicated < dedicated.replicas + reserve.automatic, now);
        self.is_growing = wanted > reserve.automatic || starting.is_some_and(|lasted| lasted < START);
        self.is_needed = wanted > 0;
        map.reserve = reserve;
    }

    /// Whether dedicated members are about to join.
    pub fn is_growing(&self) -> bool {
        self.is_growing
    }

    /// Whether the data needs automatic members.
    pub fn is_needed(&self) -> bool {
        self.is_needed
    }
}

/// Whether room may soon come back without the operator's help.
fn may_get_pods(map: &ClusterMap, inputs: &Inputs) -> bool {
    members::awaits_pods(map, inputs)
        || inputs.pods.values().any(|pod| pod.outgoing)
        || map.members.iter().any(|member| may_return(member, inputs))
}

fn may_return(member: &Member, inputs: &Inputs) -> bool {
    matches!(member.state, MemberState::Down { .. }) && inputs.pods.contains_key(&member.uid)
}

pub(crate) fn capacity(map: &ClusterMap, sizes: &Sizes, stranded: usize, is_growing: bool) -> Capacity {
    let demand = Demand::of(map, sizes, false);
    Capacity {
        members_needed: demand::members(demand.all_copies / FILL, sizes.mean_budget()),
        fewest_members: demand::members(demand.one_copy / TIGHT, sizes.mean_budget()),
        stranded,
        is_growing,
    }
}
