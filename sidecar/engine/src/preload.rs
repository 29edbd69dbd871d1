//! Waiting for memory takes longer than all else that a lookup does. Many lookups can do their waiting together.

use crate::{
    Guard, Table,
    hints::line,
    slot::{Entry, Slot},
};

/// About as many as a core has fetches under way.
const TOGETHER: usize = 32;

impl<const WIDTH: usize> Table<WIDTH> {
    /// The first step of [`preload`], which waits for nothing.
    pub fn preload_slot(&self, hash: u64, guard: &Guard) {
        line(self.root.slot(hash, guard));
    }
}

/// Brings the way to each hash in its table, and the start of the item there, into the processor's cache.
pub fn preload<'g, const WIDTH: usize>(lookups: impl IntoIterator<Item = (&'g Table<WIDTH>, u64)>, guard: &'g Guard) {
    let mut lookups = lookups.into_iter().peekable();
    while lookups.peek().is_some() {
        let mut walks = [None::<(&Slot<WIDTH>, u64)>; TOGETHER];
        let mut count = 0;
        for (table, hash) in lookups.by_ref().take(TOGETHER) {
            let slot = table.root.slot(hash, guard);
            line(slot);
            (walks[count], count) = (Some((slot, hash)), count + 1);
        }
        // Each round takes every walk one level down, through lines that the round before asked for.
        while count > 0 {
            let mut below = [None; TOGETHER];
            for (at, (slot, hash)) in walks[..std::mem::take(&mut count)].iter().flatten().enumerate() {
                let (link, entry) = slot.read(guard);
                link.preload();
                below[at] = if let Entry::Directory(directory) = entry { Some((directory, *hash)) } else { None };
            }
            for (directory, hash) in below.into_iter().flatten() {
                (walks[count], count) = (Some((directory.slot(hash), hash)), count + 1);
            }
        }
    }
}
