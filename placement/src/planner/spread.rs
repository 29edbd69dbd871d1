//! Gives each partition the right number of copies, spread as well as they can be.

use super::{
    board::{Age, Board, Move},
    layout::Cost,
    pins::pin,
};
use crate::weights::Admission;

pub(super) fn place(board: &mut Board, copies: usize) {
    pin(board);
    for partition in 0..board.holders.len() {
        while board.holders[partition].len() > copies {
            let Some(&worst) = by_need_to_move(board, partition).first() else { break };
            board.remove(partition, worst);
        }
        fill(board, partition, copies);
        while !board.layout.is_fully_spread(&board.holders[partition]) && improve(board, partition) {}
    }
}

pub(super) fn replicate(board: &mut Board) {
    pin(board);
    for partition in 0..board.holders.len() {
        let mut holds = vec![false; board.layout.len()];
        board.holders[partition].iter().for_each(|&member| holds[member] = true);
        for (member, candidate) in board.layout.members.iter().enumerate() {
            if !holds[member] && candidate.weights.admission == Admission::Open {
                board.add(partition, member);
            }
        }
        ensure_one(board, partition);
    }
}

pub(super) fn fill(board: &mut Board, partition: usize, copies: usize) {
    while board.holders[partition].len() < copies {
        let Some((_, member)) = best_place(board, partition, &board.holders[partition]) else { break };
        board.add(partition, member);
    }
    ensure_one(board, partition);
}

/// No threshold is worth a partition that cannot be served at all.
fn ensure_one(board: &mut Board, partition: usize) {
    if board.holders[partition].is_empty() {
        let emptiest = || (0..board.layout.len()).min_by_key(|&member| board.count(member));
        if let Some(member) = board.before[partition].first().copied().or_else(emptiest) {
            board.add(partition, member);
        }
    }
}

/// The emptiest member among the cheapest cells names the domain, and the probes choose within it.
fn best_place(board: &Board, partition: usize, others: &[usize]) -> Option<(Cost, usize)> {
    let cells = board.layout.cells(others);
    cells.chunk_by(|a, b| a.cost == b.cost).find_map(|equal| {
        let emptiest = board.emptiest(partition, equal)?;
        let is_outgoing = |member: usize| board.layout.members[member].outgoing;
        let mut best = None;
        for member in board.probed(partition, emptiest, equal) {
            let fits = board.room(member).is_finite() && is_outgoing(member) == is_outgoing(emptiest);
            if fits && best.is_none_or(|best| board.room(member) < board.room(best)) {
                best = Some(member);
                if board.room(member) <= board.room(emptiest) {
                    break;
                }
            }
        }
        Some((equal[0].cost, best.unwrap_or(emptiest)))
    })
}

/// The copies that may move, the worst placed first. Of equals, a fresh one and then that on the fullest member.
fn by_need_to_move(board: &Board, partition: usize) -> Vec<usize> {
    let mut movable: Vec<usize> = board.holders[partition].to_vec();
    movable.retain(|&member| board.pinned[partition] != Some(member));
    let need = |member: usize| {
        let cost = board.layout.cost(member, &board.others(partition, member));
        (cost, board.age(partition, member) == Age::Fresh, board.layout.members[member].outgoing)
    };
    movable.sort_by(|&a, &b| need(b).cmp(&need(a)).then(board.fullness(b).total_cmp(&board.fullness(a))));
    movable
}

fn improve(board: &mut Board, partition: usize) -> bool {
    let better = by_need_to_move(board, partition).into_iter().find_map(|from| {
        let others = board.others(partition, from);
        let (cost, to) = best_place(board, partition, &others)?;
        (cost < board.layout.cost(from, &others)).then_some(Move { partition, from, to })
    });
    better.inspect(|&step| board.apply(step)).is_some()
}
