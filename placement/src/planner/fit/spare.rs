//! Copies that can be given up, because their partition has another on a member that stays.

use std::cmp::Reverse;

use super::{
    draft::{Draft, Slot},
    rooms::Limit,
};
use crate::Size;

/// The partitions that are planned on the member and are not empty, those that it would miss least first.
pub(super) fn copies_on(draft: &Draft, member: usize) -> Vec<Slot> {
    let id = draft.id(member);
    let mut slots: Vec<Slot> =
        draft.slots().filter(|&slot| draft.size(slot).bytes > 0 && draft.owners(slot).contains(&id)).collect();
    slots.sort_by_key(|&slot| {
        let partition = draft.partition(slot);
        (partition.in_sync.contains(&id), Reverse(draft.owners(slot).len()), partition.primary() == Some(id))
    });
    slots
}

pub(super) fn is_spare(draft: &Draft, slot: Slot, member: usize) -> bool {
    let id = draft.id(member);
    let partition = draft.partition(slot);
    let owners = draft.owners(slot);
    let is_as_good = |other: &_| partition.in_sync.contains(other) || !partition.in_sync.contains(&id);
    owners.contains(&id)
        && partition.has_holder(id)
        && !draft.is_pinned(slot, id)
        && owners.iter().any(|other| *other != id && draft.stays(*other) && is_as_good(other))
}

/// Those of `copies` that the member must give up to have room for `size` within `limit`, if that is enough.
pub(super) fn to_make_room(
    draft: &Draft,
    member: usize,
    copies: &[Slot],
    size: Size,
    limit: Limit,
) -> Option<Vec<Slot>> {
    let room = &draft.rooms[member];
    let mut spare = copies.iter().copied().filter(|&slot| is_spare(draft, slot, member));
    let mut planned = room.planned + size;
    let mut chosen = Vec::new();
    while !room.is_within(planned, limit) {
        let slot = spare.next()?;
        planned -= draft.size(slot);
        chosen.push(slot);
    }
    Some(chosen)
}

/// If the copy was still on its way from a member that stays, that member keeps it.
pub(super) fn give_up(draft: &mut Draft, slot: Slot, member: usize) {
    let in_sync = &draft.partition(slot).in_sync;
    let was_on_its_way = !in_sync.contains(&draft.id(member));
    let source = in_sync.iter().find(|&&id| draft.stays(id) && !draft.owners(slot).contains(&id));
    draft.remove(slot, member);
    if was_on_its_way && let Some(source) = source.and_then(|&id| draft.index(id)) {
        draft.add(slot, source);
    }
}
