//! Slots and what they point to. A slot is one word: a pointer whose low bits hold its kind and the latch.
//!
//! Whatever a slot points to stays allocated until it has been unlinked and every guard of that time is gone. That
//! is what makes it sound to look through a slot under a guard.

use std::{
    ptr::{self, NonNull},
    sync::atomic::Ordering,
};

use crate::{Guard, Item, ItemRef, item::Header, sync::AtomicPtr};

const LATCH: usize = 0b001;
const DIRECTORY: usize = 0b010;
const CONFLICT: usize = 0b100;
const TAGS: usize = 0b111;

/// Tells apart, by the bits from `shift` up, hashes that agree on all the bits below.
#[repr(align(8))]
pub(crate) struct Directory<const WIDTH: usize> {
    pub prefix: u64,
    pub shift: u32,
    pub slots: [Slot<WIDTH>; WIDTH],
}

impl<const WIDTH: usize> Directory<WIDTH> {
    pub fn slot(&self, hash: u64) -> &Slot<WIDTH> {
        &self.slots[(hash >> self.shift) as usize % WIDTH]
    }

    pub fn covers(&self, hash: u64) -> bool {
        hash & ((1 << self.shift) - 1) == self.prefix
    }
}

/// Two or more items with the same hash. It is replaced as a whole, never changed, and does not own them.
#[repr(align(8))]
pub(crate) struct Conflict(Box<[NonNull<Header>]>);

impl Conflict {
    pub fn items(&self) -> impl Iterator<Item = ItemRef<'_>> {
        // SAFETY: an item is unlinked only together with the conflict node that lists it, so it lives as long.
        self.0.iter().map(|&header| unsafe { ItemRef::from_raw(header) })
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Entry<'g, const WIDTH: usize> {
    Empty,
    Item(ItemRef<'g>),
    Directory(&'g Directory<WIDTH>),
    Conflict(&'g Conflict),
}

/// A slot's content without its latch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Link<const WIDTH: usize>(*mut ());

impl<const WIDTH: usize> Link<WIDTH> {
    pub const EMPTY: Self = Self(ptr::null_mut());

    /// Nothing, the one item, or a new conflict node.
    pub fn to_items(items: &[NonNull<Header>]) -> Self {
        match items {
            [] => Self::EMPTY,
            [item] => Self(item.as_ptr().cast()),
            _ => Self(Box::into_raw(Box::new(Conflict(items.into()))).cast::<()>().map_addr(|at| at | CONFLICT)),
        }
    }

    /// A new directory over two links, each given with a hash that lies beneath it.
    pub fn to_directory(shift: u32, children: [(u64, Self); 2]) -> Self {
        let prefix = children[0].0 & ((1 << shift) - 1);
        let directory = Directory { prefix, shift, slots: std::array::from_fn(|_| Slot::<WIDTH>::default()) };
        for (hash, child) in children {
            directory.slot(hash).0.store(child.0, Ordering::Relaxed);
        }
        Self(Box::into_raw(Box::new(directory)).cast::<()>().map_addr(|at| at | DIRECTORY))
    }

    fn pointer<T>(self) -> *mut T {
        self.0.map_addr(|at| at & !TAGS).cast()
    }

    /// # Safety
    /// What it points to is not freed during `'g`.
    pub unsafe fn entry<'g>(self) -> Entry<'g, WIDTH> {
        // SAFETY: the tag says which constructor made the pointer, and the caller vouches for the lifetime.
        unsafe {
            match self.0.addr() & TAGS {
                DIRECTORY => Entry::Directory(&*self.pointer()),
                CONFLICT => Entry::Conflict(&*self.pointer()),
                _ => NonNull::new(self.pointer()).map_or(Entry::Empty, |item| Entry::Item(ItemRef::from_raw(item))),
            }
        }
    }

    /// Frees the one allocation that it points to, and nothing beneath.
    ///
    /// # Safety
    /// Nothing else will use that allocation.
    pub unsafe fn free(self) {
        // SAFETY: the tag says which constructor made the pointer, and the caller gives it up.
        unsafe {
            match self.0.addr() & TAGS {
                DIRECTORY => drop(Box::<Directory<WIDTH>>::from_raw(self.pointer())),
                CONFLICT => drop(Box::<Conflict>::from_raw(self.pointer())),
                _ => drop(NonNull::new(self.pointer()).map(|item| Item::from_raw(item))),
            }
        }
    }

    /// # Safety
    /// The caller has just unlinked it, and retires it once.
    pub unsafe fn retire(self, guard: &Guard) {
        // SAFETY: only threads that are pinned now can still reach it, and the call waits for them.
        unsafe { guard.0.defer_unchecked(move || self.free()) }
    }
}

#[derive(Default)]
pub(crate) struct Slot<const WIDTH: usize>(AtomicPtr<()>);

impl<const WIDTH: usize> Slot<WIDTH> {
    pub fn link(&self) -> Link<WIDTH> {
        Link(self.0.load(Ordering::Acquire).map_addr(|at| at & !LATCH))
    }

    pub fn read<'g>(&'g self, _: &'g Guard) -> (Link<WIDTH>, Entry<'g, WIDTH>) {
        let link = self.link();
        // SAFETY: the guard was pinned before the load, and the borrow keeps the table from being dropped.
        (link, unsafe { link.entry() })
    }

    /// Fails when the slot is latched or no longer holds `link`.
    pub fn try_latch(&self, link: Link<WIDTH>) -> Option<Latch<'_, WIDTH>> {
        let latched = link.0.map_addr(|at| at | LATCH);
        self.0.compare_exchange(link.0, latched, Ordering::Acquire, Ordering::Relaxed).ok()?;
        Some(Latch { slot: self, link })
    }
}

/// The right to change a slot. Dropping it commits `link`, so readers see the old content until then.
pub(crate) struct Latch<'a, const WIDTH: usize> {
    slot: &'a Slot<WIDTH>,
    pub link: Link<WIDTH>,
}

impl<const WIDTH: usize> Drop for Latch<'_, WIDTH> {
    fn drop(&mut self) {
        self.slot.0.store(self.link.0, Ordering::Release);
    }
}
