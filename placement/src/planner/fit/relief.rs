//! Takes copies off a member that is filling up while others have room.

use std::cmp::Reverse;

use super::{
    draft::{Draft, Slot},
    rooms::Limit,
    spare,
};
use crate::{Owners, Size};

/// One way of relieving a member.
struct Remedy {
    /// The member is relieved until it is within this limit, and no other is taken beyond it.
    goal: Limit,
    /// The part of a copy's size that the member has too much of.
    measure: fn(Size) -> u64,
    may_lessen_spread: bool,
}

pub(super) fn relieve(draft: &mut Draft) {
    let crowded = draft.limits.crowded;
    let balance = draft.limits.balance;
    let further = draft.limits.further.with_eviction();
    let urgent = Limit { protected: draft.limits.urgent, ..further };
    let protected = |size: Size| size.protected;
    for member in 0..draft.rooms.len() {
        let is_over = |draft: &Draft, limit: Limit| {
            let room = &draft.rooms[member];
            !room.space.is_leaving && !room.is_within(room.planned, limit)
        };
        // While members come and go, a move for balance would soon be made again.
        if !draft.outlook.expects_room {
            if is_over(draft, crowded.with_eviction()) {
                let goal = balance.with_eviction();
                move_copies(draft, member, &Remedy { goal, measure: protected, may_lessen_spread: false });
            } else if is_over(draft, crowded) {
                let measure = |size: Size| size.bytes;
                move_copies(draft, member, &Remedy { goal: balance, measure, may_lessen_spread: false });
            }
        }
        if is_over(draft, urgent) {
            for may_lessen_spread in [false, true] {
                move_copies(draft, member, &Remedy { goal: further, measure: protected, may_lessen_spread });
            }
        }
        if is_over(draft, urgent) {
            give_up_copies(draft, member, further);
        }
    }
}

fn is_at_rest(draft: &Draft, slot: Slot) -> bool {
    let partition = draft.partition(slot);
    let owners = draft.owners(slot);
    partition.holders().count() == owners.len() && owners.iter().all(|id| partition.in_sync.contains(id))
}

fn move_copies(draft: &mut Draft, from: usize, remedy: &Remedy) {
    let has_room = |member: &usize| draft.rooms[*member].is_within(draft.rooms[*member].peak(), remedy.goal);
    let with_room: Vec<usize> = (0..draft.rooms.len()).filter(has_room).collect();
    if with_room.is_empty() {
        return;
    }
    let id = draft.id(from);
    let mut slots = spare::copies_on(draft, from);
    slots.retain(|&slot| {
        (remedy.measure)(draft.size(slot)) > 0 && is_at_rest(draft, slot) && !draft.is_pinned(slot, id)
    });
    // Large copies go first, since that takes the fewest moves. A huge one may well be the reason for the others to go.
    let huge = draft.rooms[from].space.budget / 8;
    slots.sort_by_key(|&slot| (draft.size(slot).bytes > huge, Reverse((remedy.measure)(draft.size(slot)))));
    for slot in slots {
        if draft.rooms[from].is_within(draft.rooms[from].planned, remedy.goal) {
            return;
        }
        let others: Owners = draft.owners(slot).iter().copied().filter(|&owner| owner != id).collect();
        let spread = draft.rank(slot, from, &others).spread;
        let will_do = |to: &usize| {
            draft.rooms[*to].takes(draft.size(slot), remedy.goal)
                && draft.is_open(slot, *to)
                && (draft.rank(slot, *to, &others).spread <= spread
                    || remedy.may_lessen_spread && draft.is_separated(slot, *to, &others))
        };
        if let Some(to) = draft.best(slot, with_room.iter().copied().filter(will_do), &others) {
            draft.remove(slot, from);
            draft.add(slot, to);
        }
    }
}

/// A copy that is not yet in sync has protected nothing so far, so it can always go.
fn give_up_copies(draft: &mut Draft, member: usize, goal: Limit) {
    let id = draft.id(member);
    for slot in spare::copies_on(draft, member) {
        if draft.rooms[member].is_within(draft.rooms[member].planned, goal) {
            return;
        }
        let may_go = draft.limits.writes_outrank_copies || !draft.partition(slot).in_sync.contains(&id);
        if may_go && draft.size(slot).protected > 0 && spare::is_spare(draft, slot, member) {
            spare::give_up(draft, slot, member);
        }
    }
}
