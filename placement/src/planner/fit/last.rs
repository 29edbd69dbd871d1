//! Finds room for the partitions that have no copy on a member that stays.

use std::{cmp::Reverse, collections::BTreeMap};

use super::{
    draft::{Draft, Slot},
    rooms::Limit,
    spare,
};

/// Returns how many fit nowhere.
pub(super) fn place(draft: &mut Draft) -> usize {
    let mut endangered: Vec<Slot> = draft.slots().filter(|&slot| draft.lacks_last_copy(slot)).collect();
    // Large partitions have the fewest places to go.
    endangered.sort_by_key(|&slot| Reverse((draft.size(slot).protected, draft.size(slot).bytes)));
    let mut search = Search::default();
    let mut stranded = 0;
    for slot in endangered {
        if !search.place(draft, slot) && draft.size(slot).bytes > 0 {
            stranded += 1;
        }
    }
    stranded
}

#[derive(Default)]
struct Search {
    /// Each member's copies, listed when it is first asked to give some up.
    copies: BTreeMap<usize, Vec<Slot>>,
}

impl Search {
    fn place(&mut self, draft: &mut Draft, slot: Slot) -> bool {
        let further = draft.limits.further;
        let planned = draft.newcomers(slot).first().copied();
        if let Some(member) = planned.filter(|&member| draft.rooms[member].takes(draft.size(slot), further)) {
            draft.add(slot, member);
            return true;
        }
        // Further copies that will have room again soon are a smaller price than evicted items.
        if send(draft, slot, further) || (draft.outlook.expects_room && self.reserve(draft, slot, further)) {
            return true;
        }
        let limits = [further.with_eviction(), draft.limits.last];
        limits.into_iter().any(|limit| send(draft, slot, limit) || self.reserve(draft, slot, limit))
    }

    /// Sets room aside that other copies have yet to leave. The partition is sent there in a later round.
    fn reserve(&mut self, draft: &mut Draft, slot: Slot, limit: Limit) -> bool {
        let size = draft.size(slot);
        let mut members = staying(draft).collect::<Vec<_>>();
        let share = |member: usize| {
            let room = &draft.rooms[member];
            room.planned.protected as f64 / room.space.budget.max(1) as f64
        };
        members.sort_by(|&a, &b| share(a).total_cmp(&share(b)));
        for member in members {
            let copies = self.copies.entry(member).or_insert_with(|| spare::copies_on(draft, member));
            copies.retain(|&slot| spare::is_spare(draft, slot, member));
            if let Some(spare) = spare::to_make_room(draft, member, copies, size, limit) {
                for slot in spare {
                    spare::give_up(draft, slot, member);
                }
                draft.rooms[member].planned += size;
                return true;
            }
        }
        false
    }
}

fn staying(draft: &Draft) -> impl Iterator<Item = usize> {
    (0..draft.rooms.len()).filter(|&member| !draft.rooms[member].space.is_leaving)
}

fn send(draft: &mut Draft, slot: Slot, limit: Limit) -> bool {
    let with_room = staying(draft).filter(|&member| draft.rooms[member].takes(draft.size(slot), limit));
    let best = draft.best(slot, with_room, &[]);
    if let Some(member) = best {
        draft.add(slot, member);
    }
    best.is_some()
}
