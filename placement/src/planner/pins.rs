//! Chooses the primaries of the partitions that must be led from a domain.

use std::collections::BTreeMap;

use super::board::{Board, EPSILON};
use crate::MemberId;

pub(super) fn pin(board: &mut Board) {
    let mut groups = BTreeMap::<&[MemberId], Vec<usize>>::new();
    for (partition, allowed) in board.rules.pins.iter().filter(|(it, _)| it.index() < board.holders.len()) {
        groups.entry(allowed).or_default().push(partition.index());
    }
    for (allowed, partitions) in groups {
        let allowed = Vec::from_iter(allowed.iter().filter_map(|id| board.layout.index.get(id).copied()));
        for (member, led) in share_out(board, &allowed, partitions) {
            for partition in led {
                board.pinned[partition] = Some(member);
                if !board.holders[partition].contains(&member) {
                    board.add(partition, member);
                }
            }
        }
    }
}

/// The partitions that each of the `allowed` members is to lead.
fn share_out(board: &Board, allowed: &[usize], partitions: Vec<usize>) -> BTreeMap<usize, Vec<usize>> {
    type Led = BTreeMap<usize, Vec<usize>>;
    let fullness = |led: &Led, member: usize, more: usize| {
        (led[&member].len() + more) as f64 / board.layout.members[member].weights.keep
    };
    let emptiest = |led: &Led| {
        let rank =
            |member: usize| (board.layout.members[member].outgoing, fullness(led, member, 1), board.room(member));
        let open = allowed.iter().copied().filter(|&member| board.room(member).is_finite());
        open.min_by(|&a, &b| rank(a).partial_cmp(&rank(b)).unwrap_or(a.cmp(&b)))
    };
    let (mut led, mut homeless) = (Led::from_iter(allowed.iter().map(|&member| (member, Vec::new()))), Vec::new());
    for partition in partitions {
        let present = board.holders[partition].iter().find(|member| led.contains_key(member));
        present.and_then(|member| led.get_mut(member)).unwrap_or(&mut homeless).push(partition);
    }
    for partition in homeless {
        emptiest(&led).and_then(|member| led.get_mut(&member)).into_iter().for_each(|led| led.push(partition));
    }
    while board.rules.rebalance
        && let Some(to) = emptiest(&led)
        && let Some(&from) = allowed.iter().max_by(|&&a, &&b| fullness(&led, a, 0).total_cmp(&fullness(&led, b, 0)))
        && fullness(&led, to, 1) + EPSILON < fullness(&led, from, 0)
    {
        let moved = led.get_mut(&from).and_then(Vec::pop);
        led.entry(to).or_default().extend(moved);
    }
    led
}
