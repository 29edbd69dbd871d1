//! Chains of moves, for when the fullest member has no copy that may go straight to an emptier one.

use super::board::{Age, Board, Move};

/// The most members that a search among probed places visits. Failing, it costs only an exception.
const PROBED_VISITS: usize = 512;

/// Which moves a chain may use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    FreshProbed,
    Fresh,
    Any,
}

struct Search<'a> {
    board: &'a Board<'a>,
    reach: Reach,
    fullness: f64,
    visited: Vec<usize>,
    came_by: Vec<Option<Move>>,
    /// Points from each member towards the next that is not yet visited.
    skip: Vec<usize>,
}

/// The chain with the fewest old copies that relieves one of `sources`, or else every member that was reached.
pub(super) fn search(board: &Board, sources: &[usize], reach: Reach) -> Result<Vec<Move>, Vec<usize>> {
    let count = board.layout.len();
    let mut search = Search {
        board,
        reach,
        fullness: board.fullness(sources[0]),
        visited: Vec::new(),
        came_by: vec![None; count],
        skip: (0..=count).collect(),
    };
    sources.iter().for_each(|&source| search.visit(source, None));
    let (mut fresh_done, mut old_done) = (0, 0);
    loop {
        while let Some(&member) = search.visited.get(fresh_done) {
            fresh_done += 1;
            if let Some(path) = search.expand(member, Age::Fresh) {
                return Ok(path);
            }
            if reach == Reach::FreshProbed && fresh_done == PROBED_VISITS {
                break;
            }
        }
        if reach != Reach::Any || old_done == fresh_done {
            return Err(search.visited);
        }
        while old_done < fresh_done {
            if let Some(path) = search.expand(search.visited[old_done], Age::Old) {
                return Ok(path);
            }
            old_done += 1;
        }
    }
}

impl Search<'_> {
    fn visit(&mut self, member: usize, by: Option<Move>) {
        self.visited.push(member);
        self.came_by[member] = by;
        self.skip[member] = member + 1;
    }

    fn unvisited_from(&mut self, mut member: usize) -> usize {
        while self.skip[member] != member {
            self.skip[member] = self.skip[self.skip[member]];
            member = self.skip[member];
        }
        member
    }

    fn chain_to(&self, member: usize) -> impl Iterator<Item = Move> + '_ {
        std::iter::successors(self.came_by[member], |step| self.came_by[step.from])
    }

    fn expand(&mut self, from: usize, age: Age) -> Option<Vec<Move>> {
        let board = self.board;
        for &partition in board.held(from, age) {
            // Two moves of one partition were each judged without the other.
            if self.chain_to(from).any(|step| step.partition == partition) {
                continue;
            }
            let cells = board.alternatives(partition, from);
            let Some(emptiest) = board.emptiest(partition, &cells) else { continue };
            let mut next = Vec::new();
            if self.reach == Reach::FreshProbed {
                next.extend(board.probed(partition, emptiest, &cells));
                next.extend(board.probed(partition, from, &cells));
            } else if board.improves(self.fullness, emptiest) {
                next.push(emptiest);
            } else {
                for cell in &cells {
                    let mut member = self.unvisited_from(cell.members.start);
                    while member < cell.members.end {
                        next.push(member);
                        member = self.unvisited_from(member + 1);
                    }
                }
            }
            for to in next {
                let step = Move { partition, from, to };
                if board.improves(self.fullness, to) {
                    return Some(self.chain_to(from).chain([step]).collect());
                }
                let takes_copies = board.room(to).is_finite() && !board.layout.members[to].outgoing;
                if takes_copies && self.skip[to] == to {
                    self.visit(to, Some(step));
                }
            }
        }
        None
    }
}
