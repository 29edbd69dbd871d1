//! Enumeration in hash order, lowest bit first. That order does not depend on the table's shape, so a position in it
//! survives growth and compaction, and means the same in every copy.

use crate::{
    Guard, ItemRef, Table,
    slot::{Entry, Slot},
};

/// A position in hash order. The default is the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cursor(pub u64);

impl Cursor {
    pub fn of(hash: u64) -> Self {
        Self(hash.reverse_bits())
    }

    /// The hash of the items at this position.
    pub fn hash(self) -> u64 {
        self.0.reverse_bits()
    }
}

/// How many slots ahead of the one that is read another is preloaded.
const AHEAD: usize = 6;

struct Frame<'g, const WIDTH: usize> {
    slots: &'g [Slot<WIDTH>],
    prefix: u64,
    shift: u32,
    visited: usize,
}

pub struct Iter<'g, const WIDTH: usize> {
    table: &'g Table<WIDTH>,
    stack: Vec<Frame<'g, WIDTH>>,
    conflicting: Vec<ItemRef<'g>>,
    from: Cursor,
    guard: &'g Guard,
}

impl<'g, const WIDTH: usize> Iter<'g, WIDTH> {
    pub(crate) fn new(table: &'g Table<WIDTH>, from: Cursor, guard: &'g Guard) -> Self {
        let root = table.root.slots(guard);
        // The slots before the cursor's have nothing for it.
        let visited = (from.0 >> (64 - root.len().ilog2())) as usize;
        Self {
            table,
            stack: vec![Frame { slots: root, prefix: 0, shift: 0, visited }],
            conflicting: Vec::new(),
            from,
            guard,
        }
    }

    /// Hands items to `take` until it returns false, and gives the position of the rest. Items with the same hash
    /// share a position, so a batch never ends between them.
    pub fn batch(self, mut take: impl FnMut(ItemRef<'g>) -> bool) -> Option<Cursor> {
        let mut last = None;
        let table = self.table;
        for item in self {
            if last.is_some_and(|last| last != table.hash(item)) {
                return Some(Cursor::of(table.hash(item)));
            }
            if !take(item) {
                last = Some(table.hash(item));
            }
        }
        None
    }
}

impl<'g, const WIDTH: usize> Iterator for Iter<'g, WIDTH> {
    type Item = ItemRef<'g>;

    fn next(&mut self) -> Option<ItemRef<'g>> {
        loop {
            if let Some(item) = self.conflicting.pop() {
                return Some(item);
            }
            let frame = self.stack.last_mut()?;
            if frame.visited == frame.slots.len() {
                self.stack.pop();
                continue;
            }
            let bits = frame.slots.len().ilog2();
            let place = |turn: usize| turn.reverse_bits() >> (usize::BITS - bits);
            let index = place(frame.visited);
            frame.slots[place(frame.visited + AHEAD)].link().preload();
            frame.visited += 1;
            let first = (frame.prefix | (index as u64) << frame.shift).reverse_bits();
            if first | u64::MAX.unbounded_shr(frame.shift + bits) < self.from.0 {
                continue;
            }
            let slots = frame.slots;
            let from = self.from;
            let table = self.table;
            let is_due = |item: &ItemRef| first >= from.0 || Cursor::of(table.hash(*item)) >= from;
            match slots[index].read(self.guard).1 {
                Entry::Item(item) if is_due(&item) => return Some(item),
                Entry::Conflict(all) => self.conflicting.extend(all.items().filter(is_due)),
                Entry::Directory(below) => {
                    for slot in &below.slots {
                        slot.link().preload();
                    }
                    self.stack.push(Frame {
                        slots: &below.slots,
                        prefix: below.prefix(),
                        shift: below.shift(),
                        visited: 0,
                    });
                }
                Entry::Item(_) | Entry::Empty => {}
            }
        }
    }
}
