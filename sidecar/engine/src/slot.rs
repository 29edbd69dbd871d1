//! Slots and what they point to. A slot is one word: a pointer whose low bits hold its kind and the latch.
//!
//! Whatever a slot points to stays allocated until it has been unlinked and every guard of that time is gone. That
//! is what makes it sound to look through a slot under a guard.

use std::{
    ptr::{self, NonNull},
    sync::atomic::Ordering,
};

use crate::{
    Guard, Item, ItemRef, hints,
    item::Header,
    slab,
    sync::{AtomicPtr, yield_now},
};

const LATCH: usize = 0b001;
const DIRECTORY: usize = 0b010;
const CONFLICT: usize = 0b100;
const TAGS: usize = 0b111;

/// Tells apart, by the bits from its shift up, hashes that agree on all the bits below.
pub(crate) struct Directory<const WIDTH: usize> {
    /// The bits that they agree on, with a 1 above them.
    marked_prefix: u64,
    pub slots: [Slot<WIDTH>; WIDTH],
}

impl<const WIDTH: usize> Directory<WIDTH> {
    pub const BYTES: usize = size_of::<Self>();

    pub fn shift(&self) -> u32 {
        (self.marked_prefix | 1).ilog2()
    }

    pub fn prefix(&self) -> u64 {
        self.marked_prefix ^ 1 << self.shift()
    }

    pub fn slot(&self, hash: u64) -> &Slot<WIDTH> {
        &self.slots[(hash >> self.shift()) as usize % WIDTH]
    }

    pub fn covers(&self, hash: u64) -> bool {
        (hash ^ self.marked_prefix).trailing_zeros() >= self.shift()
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
        let marked_prefix = children[0].0 & ((1 << shift) - 1) | 1 << shift;
        let directory = Directory { marked_prefix, slots: std::array::from_fn(|_| Slot::<WIDTH>::default()) };
        for (hash, child) in children {
            directory.slot(hash).set(child);
        }
        let memory = slab::allocate(Directory::<WIDTH>::BYTES);
        // SAFETY: the allocation is new, and has a directory's size and alignment.
        unsafe { memory.cast().write(directory) };
        Self(memory.as_ptr().cast::<()>().map_addr(|at| at | DIRECTORY))
    }

    /// Asks for a directory, or for as much as a small item has.
    #[inline]
    pub fn preload(self) {
        let start = self.pointer::<u8>();
        if self.0.addr() & DIRECTORY != 0 {
            for at in [0, Directory::<WIDTH>::BYTES - 1] {
                hints::line(start.wrapping_add(at));
            }
        } else if !start.is_null() {
            for at in [0, 64, 128] {
                hints::line(start.wrapping_add(at));
            }
        }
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
                DIRECTORY => slab::free(NonNull::new_unchecked(self.pointer()), Directory::<WIDTH>::BYTES),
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

    /// For a slot that no one else can reach yet.
    pub fn set(&self, link: Link<WIDTH>) {
        self.0.store(link.0, Ordering::Relaxed);
    }

    /// The caller holds the latch of a slot above or before this one. All take them in that order, so the wait ends.
    pub fn latch(&self) -> Latch<'_, WIDTH> {
        loop {
            match self.try_latch(self.link()) {
                Some(latch) => return latch,
                None => yield_now(),
            }
        }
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

impl<const WIDTH: usize> Latch<'_, WIDTH> {
    /// Leaves the slot latched for ever.
    pub fn keep(self) -> Link<WIDTH> {
        std::mem::ManuallyDrop::new(self).link
    }
}

impl<const WIDTH: usize> Drop for Latch<'_, WIDTH> {
    fn drop(&mut self) {
        self.slot.0.store(self.link.0, Ordering::Release);
    }
}
