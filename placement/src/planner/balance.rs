//! Evens out the members, always relieving the fullest, by moves that keep every partition's spread.

use super::{
    board::{Age, Board, EPSILON, Holders, Move},
    lowest::Lowest,
    paths::{self, Reach},
    spread,
};
use crate::Strategy;

/// Having found a move, look at this many more copies for a better one.
const LOOK_FURTHER: usize = 48;
/// How many equally full members are asked for a move that makes no exception.
const SOURCES_TRIED: usize = 64;
/// How many moves may be undone in vain.
const TRIALS: usize = 24;

pub(super) fn balance(board: &mut Board, copies: usize) {
    level(board);
    take_back(board);
    // With `Nearest`, a move for balance can open a better spread, and that in turn a move for balance.
    while board.rules.strategy == Strategy::Nearest {
        let before = board.holders.clone();
        spread::place(board, copies);
        if board.rules.rebalance {
            rehome(board);
        }
        level(board);
        if board.holders == before {
            return;
        }
    }
}

/// Each move was the cheapest at its time, which the sum of them need not be. A member that has both given and taken
/// is the sign of a detour, so this undoes such moves on trial and keeps what levels out with fewer.
fn take_back(board: &mut Board) {
    let fresh =
        |board: &Board| (0..board.layout.len()).map(|member| board.held(member, Age::Fresh).len()).sum::<usize>();
    let mut gave = vec![false; board.layout.len()];
    let mut given = Vec::new();
    for (partition, before) in board.before.iter().enumerate() {
        for &member in before.iter().filter(|member| !board.holders[partition].contains(member)) {
            gave[member] = true;
            given.push((partition, member));
        }
    }
    let mut trials = TRIALS;
    for (partition, to) in given {
        let is_detour = |&from: &usize| {
            board.age(partition, from) == Age::Fresh
                && (gave[from] || !board.held(to, Age::Fresh).is_empty())
                && board.room(to).is_finite()
                && board.alternatives(partition, from).iter().any(|cell| cell.members.contains(&to))
        };
        let Some(from) = board.holders[partition].iter().copied().find(is_detour) else { continue };
        let mut trial = board.clone();
        trial.apply(Move { partition, from, to });
        level(&mut trial);
        if fresh(&trial) < fresh(board) {
            *board = trial;
        } else if trials == 0 {
            return;
        } else {
            trials -= 1;
        }
    }
}

/// All that free moves can do comes first.
fn level(board: &mut Board) {
    level_by(board, Reach::Fresh);
    if board.rules.rebalance {
        level_by(board, Reach::Any);
    }
}

fn level_by(board: &mut Board, reach: Reach) {
    let count = board.layout.len();
    // Negated, so that the lowest is the fullest. A member that cannot be relieved is struck out.
    let mut fullest = Lowest::new((0..count).map(|member| -board.fullness(member)));
    let mut turn = 0;
    while let Some(source) = fullest.overall() {
        let fullness = board.fullness(source);
        if !board.emptiest_of_all().is_some_and(|emptiest| board.improves(fullness, emptiest)) {
            return;
        }
        turn += LOOK_FURTHER;
        let equals = (source..count).filter(|&member| -fullest.key(member) + EPSILON >= fullness);
        match relieve(board, source, equals, reach, turn) {
            Ok(path) => {
                for step in path {
                    board.apply(step);
                    for member in [step.from, step.to] {
                        if fullest.key(member).is_finite() {
                            fullest.set(member, -board.fullness(member));
                        }
                    }
                }
            }
            // Whatever these could pass on, the source could have passed on through them.
            Err(reached) => reached.into_iter().for_each(|member| fullest.set(member, f64::INFINITY)),
        }
    }
}

/// The cheapest way to take one copy off `source` or one of its `equals`, or else the members that were reached.
fn relieve(
    board: &Board,
    source: usize,
    equals: impl Iterator<Item = usize> + Clone,
    reach: Reach,
    turn: usize,
) -> Result<Vec<Move>, Vec<usize>> {
    let mut reached = vec![source];
    if !board.held(source, Age::Fresh).is_empty() {
        let fresh = direct(board, source, Age::Fresh, turn);
        let found = match fresh {
            Some((rank, step)) if !rank.makes_exception => Ok(vec![step]),
            Some((_, step)) => paths::search(board, &[source], Reach::FreshProbed).or(Ok(vec![step])),
            None => paths::search(board, &[source], Reach::FreshProbed)
                .or_else(|_| paths::search(board, &[source], Reach::Fresh)),
        };
        match found {
            Ok(path) => return Ok(path),
            Err(members) => reached = members,
        }
    }
    if reach != Reach::Any {
        return Err(reached);
    }
    let own = direct(board, source, Age::Old, turn);
    if own.is_none() {
        paths::search(board, &[source], Reach::Any)?;
    }
    let mut best: Option<(Rank, Move)> = None;
    let others = equals.clone().skip(1).take(SOURCES_TRIED).filter_map(|member| direct(board, member, Age::Old, turn));
    for (rank, step) in own.into_iter().chain(others) {
        if best.is_none_or(|(best, _)| rank < best) {
            best = Some((rank, step));
        }
        // Where members hold many copies, one look at one of them finds a good move.
        if !rank.makes_exception && (!rank.was_probed || board.count(step.from) > 2 * LOOK_FURTHER) {
            break;
        }
    }
    best.map_or_else(|| paths::search(board, &equals.collect::<Vec<_>>(), Reach::Any), |(_, step)| Ok(vec![step]))
}

/// Orders moves, the best first: to an emptier member, to a probed one, from one that is not probed.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Rank {
    room: f64,
    makes_exception: bool,
    was_probed: bool,
}

/// The best single move of a copy of that age from `from`.
fn direct(board: &Board, from: usize, age: Age, turn: usize) -> Option<(Rank, Move)> {
    let (held, fullness) = (board.held(from, age), board.fullness(from));
    let mut best: Option<(Rank, Move)> = None;
    let mut left = LOOK_FURTHER;
    for &partition in held.iter().cycle().skip(turn % held.len().max(1)).take(held.len()) {
        let cells = board.alternatives(partition, from);
        if let Some(emptiest) = board.emptiest(partition, &cells).filter(|&to| board.improves(fullness, to)) {
            // An old copy goes only to the emptiest, for a second move of it would be a real cost.
            let will_do = |to: &usize| match age {
                Age::Fresh => board.improves(fullness, *to),
                Age::Old => board.room(*to) <= board.room(emptiest) + EPSILON,
            };
            let probed = board.probed(partition, emptiest, &cells).find(will_do);
            let step = Move { partition, from, to: probed.unwrap_or(emptiest) };
            let was_probed = age == Age::Fresh || board.is_probed(partition, from);
            let rank = Rank { room: board.room(step.to), makes_exception: probed.is_none(), was_probed };
            if age == Age::Fresh && probed.is_some() {
                return Some((rank, step));
            }
            if best.is_none_or(|(best, _)| rank < best) {
                best = Some((rank, step));
            }
        }
        left -= usize::from(best.is_some());
        if left == 0 {
            break;
        }
    }
    best
}

/// Copies that are kept near each other cannot leave for another part of the cluster one at a time, so this tries
/// each partition somewhere else as a whole.
fn rehome(board: &mut Board) {
    for partition in 0..board.holders.len() {
        let old = board.holders[partition].clone();
        let Some(start) = board.emptiest_of_all() else { break };
        if board.keeps_primary(partition) || !old.iter().any(|&member| board.improves(board.fullness(member), start)) {
            continue;
        }
        let cost = |board: &Board, owners: &Holders| -> u128 {
            (0..owners.len()).map(|i| board.layout.cost(owners[i], &owners[..i])).sum()
        };
        let freed: f64 = old.iter().map(|&member| board.fullness(member)).sum();
        old.iter().for_each(|&member| board.remove(partition, member));
        board.add(partition, start);
        spread::fill(board, partition, old.len());
        let new = board.holders[partition].clone();
        new.iter().for_each(|&member| board.remove(partition, member));
        let taken: f64 = new.iter().map(|&member| board.room(member)).sum();
        let better = new.len() == old.len() && cost(board, &new) <= cost(board, &old) && taken + EPSILON < freed;
        if better { new } else { old }.into_iter().for_each(|member| board.add(partition, member));
    }
}
