//! Chooses each partition's primary among its holders. This moves no data.

use super::{
    board::{Board, EPSILON, Move},
    lowest::Lowest,
};
use crate::{Owners, weights::Admission};

struct Leads<'a> {
    board: &'a Board<'a>,
    /// For each member: the partitions that it leads.
    led: Vec<Vec<usize>>,
}

pub(super) fn choose(board: &Board) -> Vec<Owners> {
    let mut leads = Leads { board, led: vec![Vec::new(); board.layout.len()] };
    let mut leaderless = Vec::new();
    for (partition, holders) in board.holders.iter().enumerate() {
        let present = board.before[partition].first().copied().filter(|member| holders.contains(member));
        match board.pinned[partition].or(present) {
            Some(member) => leads.led[member].push(partition),
            None => leaderless.push(partition),
        }
    }
    for partition in leaderless {
        let holders = board.holders[partition].iter().copied();
        if let Some(member) = holders.min_by(|&a, &b| leads.room(a).total_cmp(&leads.room(b))) {
            leads.led[member].push(partition);
        }
    }
    if board.rules.rebalance {
        leads.level();
    }
    let id = |member: usize| board.layout.members[member].id;
    let mut partitions = vec![Owners::new(); board.holders.len()];
    for (member, led) in leads.led.iter().enumerate() {
        for &partition in led {
            partitions[partition] = [member].into_iter().chain(board.others(partition, member)).map(id).collect();
        }
    }
    partitions
}

impl Leads<'_> {
    fn fullness(&self, member: usize) -> f64 {
        self.led[member].len() as f64 / self.board.layout.members[member].weights.lead
    }

    fn room(&self, member: usize) -> f64 {
        let candidate = self.board.layout.members[member];
        if candidate.weights.admission != Admission::Open || candidate.outgoing {
            return f64::INFINITY;
        }
        (self.led[member].len() + 1) as f64 / candidate.weights.lead
    }

    fn level(&mut self) {
        let members = 0..self.led.len();
        let mut fullest = Lowest::new(members.clone().map(|member| -self.fullness(member)));
        let mut emptiest = Lowest::new(members.map(|member| self.room(member)));
        while let (Some(source), Some(sink)) = (fullest.overall(), emptiest.overall()) {
            if self.fullness(source) <= self.room(sink) + EPSILON {
                return;
            }
            match self.search(source) {
                Ok(swaps) => {
                    for Move { partition, from, to } in swaps {
                        self.led[from].retain(|&led| led != partition);
                        self.led[to].push(partition);
                        for member in [from, to] {
                            emptiest.set(member, self.room(member));
                            if fullest.key(member).is_finite() {
                                fullest.set(member, -self.fullness(member));
                            }
                        }
                    }
                }
                Err(reached) => reached.into_iter().for_each(|member| fullest.set(member, f64::INFINITY)),
            }
        }
    }

    /// The shortest chain of swaps that relieves `source`, or else every member that was reached.
    fn search(&self, source: usize) -> Result<Vec<Move>, Vec<usize>> {
        let mut came_by: Vec<Option<Move>> = vec![None; self.led.len()];
        let mut visited = vec![source];
        let mut next = 0;
        while let Some(&from) = visited.get(next) {
            next += 1;
            for &partition in self.led[from].iter().filter(|&&partition| !self.board.keeps_primary(partition)) {
                for &to in &self.board.holders[partition] {
                    if to == source || came_by[to].is_some() || self.room(to).is_infinite() {
                        continue;
                    }
                    came_by[to] = Some(Move { partition, from, to });
                    if self.room(to) + EPSILON < self.fullness(source) {
                        return Ok(std::iter::successors(came_by[to], |step| came_by[step.from]).collect());
                    }
                    visited.push(to);
                }
            }
        }
        Err(visited)
    }
}
