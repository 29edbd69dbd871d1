//! Gives each partition its further copies, and lets the planner's moves begin, as far as there is room.

use smallvec::SmallVec;

use super::draft::{Draft, Slot};
use crate::{MemberId, Size, weights::Admission};

/// While last copies of over this part of a member's budget are on their way, no other copy is sent beside them.
const BUSY: u64 = 8;

pub(super) fn place(draft: &mut Draft, draining: &[MemberId]) {
    let is_busy = are_last_copies_travelling(draft);
    for slot in draft.slots() {
        let wanted = draft.rules(slot).copies.unwrap_or(usize::MAX).min(draft.rooms.len());
        if draft.owners(slot).len() >= wanted || draft.lacks_last_copy(slot) {
            continue;
        }
        if is_busy && draft.size(slot).bytes > 0 {
            keep_present_copies(draft, slot, wanted, draining);
        } else {
            add_copies(draft, slot, wanted);
        }
    }
}

fn are_last_copies_travelling(draft: &Draft) -> bool {
    let is_travelling = |slot: &Slot| {
        !draft.owners(*slot).is_empty() && draft.partition(*slot).in_sync.iter().all(|&id| draft.index(id).is_none())
    };
    let travelling: Size = draft.slots().filter(is_travelling).map(|slot| draft.size(slot)).sum();
    draft.rooms.iter().map(|room| room.space.budget).max().is_some_and(|budget| travelling.bytes > budget / BUSY)
}

/// The members that have a copy in sync which the plan wanted to move.
fn sources(draft: &Draft, slot: Slot) -> SmallVec<[usize; 3]> {
    if draft.newcomers(slot).is_empty() {
        return SmallVec::new();
    }
    let unplanned = draft.partition(slot).in_sync.iter().filter(|id| !draft.owners(slot).contains(id));
    let members = unplanned.filter_map(|&id| draft.index(id));
    members.filter(|&member| draft.candidate(slot, member).weights.admission != Admission::Barred).collect()
}

fn keep_present_copies(draft: &mut Draft, slot: Slot, wanted: usize, draining: &[MemberId]) {
    for member in sources(draft, slot).into_iter().take(wanted - draft.owners(slot).len()) {
        draft.add(slot, member);
    }
    for &id in &draft.partition(slot).in_sync {
        if draft.owners(slot).len() < wanted && draining.contains(&id) {
            draft.add_stand_in(slot, id);
        }
    }
}

fn add_copies(draft: &mut Draft, slot: Slot, wanted: usize) {
    let size = draft.size(slot);
    let mut sources = sources(draft, slot);
    let free = if sources.is_empty() { draft.limits.further } else { draft.limits.balance };
    for member in draft.newcomers(slot) {
        if draft.owners(slot).len() == wanted || !draft.rooms[member].takes(size, free) {
            break;
        }
        draft.add(slot, member);
    }
    let further = draft.limits.further;
    let limit = if draft.outlook.expects_room { further } else { further.with_eviction() };
    while draft.owners(slot).len() < wanted {
        let has_room = |member: &usize| draft.rooms[*member].takes(size, limit) && draft.is_open(slot, *member);
        let places = (0..draft.rooms.len()).filter(has_room).chain(sources.iter().copied());
        let Some(member) = draft.best(slot, places, draft.owners(slot)) else { return };
        sources.retain(|source| *source != member);
        draft.add(slot, member);
    }
}
