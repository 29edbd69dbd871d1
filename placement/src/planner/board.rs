//! The plan in the making: who holds what, and how full that makes each member.

use std::collections::BTreeSet;

use smallvec::SmallVec;

use super::{
    Rules,
    layout::{Cell, Cells, Layout},
    lowest::Lowest,
};
use crate::{Owners, PartitionId, probe::mix, weights::Admission};

/// Members, by their index in the layout.
pub(super) type Holders = SmallVec<[usize; 4]>;

/// Fullness is a quotient of floats. Differences below this are rounding.
pub(super) const EPSILON: f64 = 1e-7;
/// Ranks an outgoing member behind all others.
const LAST_RESORT: f64 = 1e9;

/// Whether a copy was there before this plan. Moving a fresh one again costs nothing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Age {
    Fresh,
    Old,
}

#[derive(Clone, Copy)]
pub(super) struct Move {
    pub partition: usize,
    pub from: usize,
    pub to: usize,
}

#[derive(Clone)]
pub(super) struct Board<'a> {
    pub layout: &'a Layout<'a>,
    pub rules: &'a Rules,
    pub before: Vec<Holders>,
    pub holders: Vec<Holders>,
    /// For each pinned partition: the member that must hold and lead it.
    pub pinned: Vec<Option<usize>>,
    anchored: &'a BTreeSet<PartitionId>,
    /// For each member and age: its partitions.
    held: Vec<[Vec<usize>; 2]>,
    /// How full each member would be with one more copy.
    room: Lowest,
}

impl<'a> Board<'a> {
    pub fn new(
        layout: &'a Layout<'a>,
        rules: &'a Rules,
        previous: &[Owners],
        anchored: &'a BTreeSet<PartitionId>,
    ) -> Self {
        let known = |owners: &Owners| owners.iter().filter_map(|id| layout.index.get(id).copied()).collect();
        let mut board = Self {
            layout,
            rules,
            before: previous.iter().map(known).collect(),
            holders: vec![Holders::new(); previous.len()],
            pinned: vec![None; previous.len()],
            anchored,
            held: vec![Default::default(); layout.len()],
            room: Lowest::new(std::iter::empty()),
        };
        for (partition, before) in board.before.iter().enumerate() {
            for &member in before {
                let barred = layout.members[member].weights.admission == Admission::Barred;
                if !barred && !board.holders[partition].contains(&member) {
                    board.holders[partition].push(member);
                    board.held[member][Age::Old as usize].push(partition);
                }
            }
        }
        board.room = Lowest::new((0..layout.len()).map(|member| board.with_one_more(member)));
        board
    }

    pub fn is_anchored(&self, partition: usize) -> bool {
        self.anchored.contains(&PartitionId(partition as u16))
    }

    /// Whether balance leaves its primary where it is.
    pub fn keeps_primary(&self, partition: usize) -> bool {
        self.pinned[partition].is_some() || self.is_anchored(partition)
    }

    pub fn count(&self, member: usize) -> usize {
        self.held[member].iter().map(Vec::len).sum()
    }

    pub fn held(&self, member: usize, age: Age) -> &[usize] {
        &self.held[member][age as usize]
    }

    pub fn age(&self, partition: usize, member: usize) -> Age {
        if self.before[partition].contains(&member) { Age::Old } else { Age::Fresh }
    }

    pub fn fullness(&self, member: usize) -> f64 {
        self.count(member) as f64 / self.layout.members[member].weights.keep
    }

    fn with_one_more(&self, member: usize) -> f64 {
        let candidate = self.layout.members[member];
        if candidate.weights.admission != Admission::Open {
            return f64::INFINITY;
        }
        (self.count(member) + 1) as f64 / candidate.weights.accept + if candidate.outgoing { LAST_RESORT } else { 0.0 }
    }

    /// How full `member` would be with one more copy; infinite if it takes none.
    pub fn room(&self, member: usize) -> f64 {
        self.room.key(member)
    }

    /// Whether a copy from a member of that fullness would be better off on `member`.
    pub fn improves(&self, fullness: f64, member: usize) -> bool {
        self.room(member) + EPSILON < fullness
    }

    pub fn emptiest_of_all(&self) -> Option<usize> {
        self.room.overall()
    }

    pub fn add(&mut self, partition: usize, member: usize) {
        self.holders[partition].push(member);
        let age = self.age(partition, member);
        self.held[member][age as usize].push(partition);
        self.room.set(member, self.with_one_more(member));
    }

    pub fn remove(&mut self, partition: usize, member: usize) {
        self.holders[partition].retain(|holder| *holder != member);
        let age = self.age(partition, member);
        let held = &mut self.held[member][age as usize];
        if let Some(at) = held.iter().rposition(|&other| other == partition) {
            held.swap_remove(at);
        }
        self.room.set(member, self.with_one_more(member));
    }

    pub fn apply(&mut self, step: Move) {
        self.remove(step.partition, step.from);
        self.add(step.partition, step.to);
    }

    pub fn others(&self, partition: usize, member: usize) -> Holders {
        self.holders[partition].iter().copied().filter(|&holder| holder != member).collect()
    }

    /// Where the copy on `member` could go without spreading its partition worse.
    pub fn alternatives(&self, partition: usize, member: usize) -> Cells {
        if self.pinned[partition] == Some(member)
            || (self.is_anchored(partition) && self.age(partition, member) == Age::Old)
        {
            return Cells::new();
        }
        let others = self.others(partition, member);
        let cost = self.layout.cost(member, &others);
        let mut cells = self.layout.cells(&others);
        cells.retain(|cell| cell.cost <= cost);
        cells
    }

    /// Ties go to the first member after a point that differs by partition. Were they broken the same way each time,
    /// the same members would always share partitions, and a leaver's copies would have few places to go.
    pub fn emptiest(&self, partition: usize, cells: &[Cell]) -> Option<usize> {
        let count = self.layout.len();
        let salt = (partition * 64 + self.holders[partition].len()) as u64;
        let pivot = (mix(mix(self.rules.cache.0) ^ salt) % count.max(1) as u64) as usize;
        let halves = cells.iter().flat_map(|Cell { members, .. }| {
            let split = pivot.clamp(members.start, members.end);
            [split..members.end, members.start..split]
        });
        let turn = |member: usize| (member + count - pivot) % count;
        let found = halves.filter_map(|range| self.room.within(range));
        found.min_by(|&a, &b| self.room(a).total_cmp(&self.room(b)).then(turn(a).cmp(&turn(b))))
    }

    /// The members within `cells` that `partition` probes in the domain of `near`.
    pub fn probed<'s>(&'s self, partition: usize, near: usize, cells: &'s [Cell]) -> impl Iterator<Item = usize> + 's {
        let domains = &self.layout.domains;
        let probes =
            domains.probe(self.rules.cache, PartitionId(partition as u16), domains.of(near), self.rules.probes);
        probes.filter(|member| cells.iter().any(|cell| cell.members.contains(member)))
    }

    pub fn is_probed(&self, partition: usize, member: usize) -> bool {
        self.layout.domains.index(self.rules.cache, PartitionId(partition as u16), member, self.rules.probes).is_some()
    }
}
