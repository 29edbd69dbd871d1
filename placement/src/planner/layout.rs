//! The candidates in the order of their scale-unit values, where every unit of every level is one range.

use std::{collections::HashMap, ops::Range};

use smallvec::SmallVec;

use super::{Candidate, MAX_LEVELS, Rules};
use crate::{MemberId, Strategy, probe::Domains};

/// How badly a member would spread a partition, given its other copies. Lower is better.
pub(super) type Cost = u128;

/// Members that all stand at the same distances from a partition's other copies.
pub(super) struct Cell {
    pub cost: Cost,
    pub members: Range<usize>,
}

pub(super) type Cells = SmallVec<[Cell; 16]>;

pub(super) struct Layout<'a> {
    pub members: Vec<&'a Candidate>,
    pub index: HashMap<MemberId, usize>,
    pub domains: Domains,
    levels: usize,
    /// For each member and level: the members that share that unit.
    units: Vec<Range<usize>>,
    strategy: Strategy,
    min_separation: usize,
}

impl<'a> Layout<'a> {
    pub fn new(candidates: &'a [Candidate], rules: &Rules) -> Self {
        let mut members: Vec<&Candidate> = candidates.iter().collect();
        members.sort_by(|a, b| (&a.position.unit, a.id).cmp(&(&b.position.unit, b.id)));
        let levels = members.first().map_or(0, |first| first.position.unit.0.len().saturating_sub(1)).min(MAX_LEVELS);
        let mut units = vec![0..0; members.len() * levels];
        for level in 0..levels {
            let mut start = 0;
            for unit in members.chunk_by(|a, b| a.position.unit.shared(&b.position.unit) > level) {
                let range = start..start + unit.len();
                range.clone().for_each(|member| units[member * levels + level] = range.clone());
                start = range.end;
            }
        }
        Self {
            index: members.iter().enumerate().map(|(index, member)| (member.id, index)).collect(),
            domains: Domains::new(members.iter().map(|member| &member.position), rules.domain_depth),
            members,
            levels,
            units,
            strategy: rules.strategy,
            min_separation: rules.min_separation.unwrap_or(levels),
        }
    }

    pub fn len(&self) -> usize {
        self.members.len()
    }

    fn units(&self, member: usize) -> &[Range<usize>] {
        &self.units[member * self.levels..][..self.levels]
    }

    fn shared(&self, a: usize, b: usize) -> usize {
        self.units(a).iter().take_while(|unit| unit.contains(&b)).count()
    }

    /// Counters of five bits, compared most significant first.
    pub fn cost(&self, member: usize, others: &[usize]) -> Cost {
        let counter = |place: usize| 1u128 << (5 * place);
        let depths = others.iter().map(|&other| self.shared(member, other));
        match self.strategy {
            // First the levels at which it adds no new unit; then how crowded its units are, outermost first.
            Strategy::Farthest => {
                let crowding = depths.clone().flat_map(|depth| (0..depth).map(|level| counter(MAX_LEVELS - level)));
                depths.max().unwrap_or(0) as u128 * counter(MAX_LEVELS + 1) + crowding.sum::<u128>()
            }
            // First the copies that it is too near to, the nearest counting most; then the distance to the rest.
            Strategy::Nearest => depths
                .map(
                    |depth| {
                        if depth > self.min_separation { counter(2 + depth) } else { (self.levels - depth) as u128 }
                    },
                )
                .sum(),
        }
    }

    /// Whether it is plain, without a search, that no copy of `owners` could be placed better.
    pub fn is_fully_spread(&self, owners: &[usize]) -> bool {
        let Some(&first) = owners.first() else { return true };
        let common = self.units(first).iter().take_while(|unit| unit.len() == self.len()).count();
        let apart = |(i, &a): (usize, &usize)| owners[..i].iter().all(|&b| self.shared(a, b) == common);
        self.strategy == Strategy::Farthest && owners.iter().enumerate().all(apart)
    }

    /// All members but `others`, cheapest cell first.
    pub fn cells(&self, others: &[usize]) -> Cells {
        let mut edges: SmallVec<[usize; 32]> = SmallVec::from_slice(&[0, self.len()]);
        for &other in others {
            edges.extend(self.units(other).iter().flat_map(|unit| [unit.start, unit.end]).chain([other, other + 1]));
        }
        edges.sort_unstable();
        edges.dedup();
        let free = edges.windows(2).filter(|edge| !others.contains(&edge[0]));
        let mut cells: Cells =
            free.map(|edge| Cell { cost: self.cost(edge[0], others), members: edge[0]..edge[1] }).collect();
        cells.sort_unstable_by_key(|cell| (cell.cost, cell.members.start));
        cells
    }
}
