//! The plans while they are being fitted. They name only copies that exist or have been given room.

use std::{cell::OnceCell, collections::BTreeMap};

use smallvec::SmallVec;

use super::{
    Outlook, Space, Subject,
    rooms::{Limit, Limits, Room},
};
use crate::{
    MemberId, Owners, Partition, PartitionId, Size,
    planner::{
        Candidate, Plan, Rules,
        layout::{Cost, Layout},
    },
    weights::Admission,
};

/// A partition, by the index of its cache and its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Slot {
    pub cache: usize,
    pub partition: usize,
}

/// How good a place a member is for a copy. Lower is better, and earlier fields count first.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) struct Rank {
    is_unwilling: bool,
    is_outside_domain: bool,
    pub spread: Cost,
    is_move: bool,
    evicts: bool,
    is_outgoing: bool,
    is_unplanned: bool,
    is_exception: bool,
    fullness: f64,
}

pub(super) struct Draft<'a> {
    caches: Vec<Subject<'a>>,
    layouts: Vec<OnceCell<Layout<'a>>>,
    /// By the index of the member, as a cache's candidates are.
    pub rooms: Vec<Room>,
    pub limits: Limits,
    pub outlook: Outlook,
    /// The owners that the plans came with, for each partition whose entry has been touched.
    given: BTreeMap<Slot, Owners>,
}

impl<'a> Draft<'a> {
    pub fn new(caches: Vec<Subject<'a>>, spaces: &[Space], outlook: Outlook) -> Self {
        let demand = |cache: &Subject| {
            let copies = cache.rules.copies.unwrap_or(usize::MAX).min(spaces.len());
            cache.sizes.iter().copied().sum::<Size>() * copies
        };
        let mut draft = Self {
            limits: Limits::new(caches.iter().map(demand).sum(), spaces, outlook),
            layouts: caches.iter().map(|_| OnceCell::new()).collect(),
            rooms: spaces.iter().copied().map(Room::new).collect(),
            caches,
            outlook,
            given: BTreeMap::new(),
        };
        for slot in draft.slots() {
            draft.count(slot);
        }
        draft
    }

    /// Enters the partition's copies in the rooms, and takes owners that have no copy yet out of its plan.
    fn count(&mut self, slot: Slot) {
        let partition = self.partition(slot);
        let size = self.size(slot);
        let mut kept = Owners::new();
        for id in partition.holders() {
            let Some(member) = self.index(id) else { continue };
            self.rooms[member].held += size;
            if self.owners(slot).contains(&id) {
                self.rooms[member].planned += size;
                kept.push(id);
            }
        }
        if kept.len() < self.owners(slot).len() {
            self.owners_mut(slot).retain(|id| kept.contains(id));
        }
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> + use<> {
        let counts: Vec<usize> = self.caches.iter().map(|cache| cache.partitions.len()).collect();
        let of_cache = |(cache, count): (usize, usize)| (0..count).map(move |partition| Slot { cache, partition });
        counts.into_iter().enumerate().flat_map(of_cache)
    }

    pub fn index(&self, id: MemberId) -> Option<usize> {
        self.rooms.binary_search_by_key(&id, |room| room.space.member).ok()
    }

    pub fn id(&self, member: usize) -> MemberId {
        self.rooms[member].space.member
    }

    pub fn stays(&self, id: MemberId) -> bool {
        self.index(id).is_some_and(|member| !self.rooms[member].space.is_leaving)
    }

    pub fn rules(&self, slot: Slot) -> &'a Rules {
        self.caches[slot.cache].rules
    }

    pub fn partition(&self, slot: Slot) -> &'a Partition {
        &self.caches[slot.cache].partitions[slot.partition]
    }

    pub fn size(&self, slot: Slot) -> Size {
        self.caches[slot.cache].sizes[slot.partition]
    }

    pub fn candidate(&self, slot: Slot, member: usize) -> &'a Candidate {
        &self.caches[slot.cache].candidates[member]
    }

    pub fn owners(&self, slot: Slot) -> &Owners {
        &self.caches[slot.cache].plan.partitions[slot.partition]
    }

    fn owners_mut(&mut self, slot: Slot) -> &mut Owners {
        let owners = &mut self.caches[slot.cache].plan.partitions[slot.partition];
        self.given.entry(slot).or_insert_with(|| owners.clone());
        owners
    }

    /// Whether no member that stays has the partition, or has been given room for it.
    pub fn lacks_last_copy(&self, slot: Slot) -> bool {
        self.owners(slot).is_empty() && !self.partition(slot).in_sync.iter().any(|&id| self.stays(id))
    }

    /// The members that the plan wanted to give a new copy, and that have not been given room.
    pub fn newcomers(&self, slot: Slot) -> SmallVec<[usize; 3]> {
        let given = self.given.get(&slot).into_iter().flatten();
        let new = given.filter(|&&id| !self.owners(slot).contains(&id) && !self.partition(slot).has_holder(id));
        new.filter_map(|&id| self.index(id)).collect()
    }

    /// Whether the member is the primary that a region's domain has chosen.
    pub fn is_pinned(&self, slot: Slot, id: MemberId) -> bool {
        self.domain(slot).is_some() && self.owners(slot).first() == Some(&id)
    }

    fn domain(&self, slot: Slot) -> Option<&'a [MemberId]> {
        self.rules(slot).pins.get(&PartitionId(slot.partition as u16)).map(Vec::as_slice)
    }

    /// Whether the member may be sent a further copy of the partition.
    pub fn is_open(&self, slot: Slot, member: usize) -> bool {
        let id = self.id(member);
        self.candidate(slot, member).weights.admission == Admission::Open
            && !self.partition(slot).has_holder(id)
            && !self.owners(slot).contains(&id)
    }

    pub fn add(&mut self, slot: Slot, member: usize) {
        let id = self.id(member);
        let size = self.size(slot);
        if !self.partition(slot).has_holder(id) {
            self.rooms[member].held += size;
        }
        self.rooms[member].planned += size;
        self.owners_mut(slot).push(id);
    }

    /// Keeps the copy of a member that is handing over, for this round.
    pub fn add_stand_in(&mut self, slot: Slot, id: MemberId) {
        self.owners_mut(slot).push(id);
    }

    pub fn remove(&mut self, slot: Slot, member: usize) {
        let id = self.id(member);
        let size = self.size(slot);
        self.rooms[member].planned -= size;
        self.owners_mut(slot).retain(|owner| *owner != id);
    }

    fn layout(&self, slot: Slot) -> &Layout<'a> {
        let cache = &self.caches[slot.cache];
        self.layouts[slot.cache].get_or_init(|| Layout::new(cache.candidates, cache.rules))
    }

    /// Whether the member is as far from each of `others` as `minSeparation` asks.
    pub fn is_separated(&self, slot: Slot, member: usize, others: &[MemberId]) -> bool {
        let Some(level) = self.rules(slot).min_separation else { return true };
        let unit = |member: usize| &self.candidate(slot, member).position.unit;
        others.iter().filter_map(|&id| self.index(id)).all(|other| unit(member).shared(unit(other)) <= level)
    }

    /// The rank of the member for a copy that is to stand beside those on `others`.
    pub fn rank(&self, slot: Slot, member: usize, others: &[MemberId]) -> Rank {
        let layout = self.layout(slot);
        let rules = self.rules(slot);
        let candidate = self.candidate(slot, member);
        let place = layout.index[&candidate.id];
        let beside: SmallVec<[usize; 4]> = others.iter().filter_map(|id| layout.index.get(id).copied()).collect();
        let lacks_primary = |domain: &&[MemberId]| !others.iter().any(|id| domain.contains(id));
        let is_move = !self.partition(slot).has_holder(candidate.id);
        let probe = layout.domains.index(rules.cache, PartitionId(slot.partition as u16), place, rules.probes);
        let room = &self.rooms[member];
        let size = self.size(slot);
        Rank {
            is_unwilling: is_move && candidate.weights.admission != Admission::Open,
            is_outside_domain: self.domain(slot).filter(lacks_primary).is_some_and(|it| !it.contains(&candidate.id)),
            spread: if rules.copies.is_some() { layout.cost(place, &beside) } else { 0 },
            is_move,
            evicts: !room.takes(size, Limit { protected: f64::INFINITY, ..self.limits.further }),
            is_outgoing: candidate.outgoing,
            is_unplanned: !self.given.get(&slot).is_some_and(|given| given.contains(&candidate.id)),
            is_exception: probe.is_none(),
            fullness: (room.peak() + size).bytes as f64 / candidate.weights.accept,
        }
    }

    /// The best of `members` for a copy that is to stand beside those on `others`.
    pub fn best(&self, slot: Slot, members: impl Iterator<Item = usize>, others: &[MemberId]) -> Option<usize> {
        let ranked = members.map(|member| (self.rank(slot, member, others), member));
        ranked.reduce(|best, next| if next < best { next } else { best }).map(|(_, member)| member)
    }

    /// Puts each primary first, and counts the pending copies. Returns whether any plan differs from the one given.
    pub fn finish(mut self) -> bool {
        let mut has_changed = false;
        for (slot, given) in std::mem::take(&mut self.given) {
            let domain = self.domain(slot);
            let in_sync = &self.partition(slot).in_sync;
            let position = |owners: &Owners, id: &MemberId| owners.iter().position(|it| it == id).unwrap_or(usize::MAX);
            let mut owners = self.owners(slot).clone();
            let keeps_primary = given.first().is_some_and(|primary| owners.contains(primary));
            let order = if keeps_primary { &given } else { in_sync };
            owners.sort_by_key(|id| {
                let is_stand_in = self.index(*id).is_none();
                (is_stand_in, domain.is_some_and(|domain| !domain.contains(id)), position(order, id))
            });
            has_changed |= owners != given;
            self.caches[slot.cache].plan.partitions[slot.partition] = owners;
        }
        for cache in &mut self.caches {
            let partitions = std::mem::take(&mut cache.plan.partitions);
            *cache.plan = Plan::new(partitions, cache.rules, cache.candidates);
        }
        has_changed
    }
}
