//! A table's first directory. It is wider than the others, and grows by taking in those right beneath it.

use std::{
    alloc::{self, Layout},
    slice,
    sync::atomic::Ordering,
};

use crate::{
    Guard, Table,
    slot::{Directory, Entry, Latch, Link, Slot},
    sync::AtomicPtr,
};

/// The slots are aligned to this, which leaves room in their address for the logarithm of their number.
const ALIGN: usize = 64;

pub(crate) struct Root<const WIDTH: usize>(AtomicPtr<Slot<WIDTH>>);

impl<const WIDTH: usize> Root<WIDTH> {
    fn layout(bits: usize) -> Layout {
        Layout::from_size_align(size_of::<Slot<WIDTH>>() << bits, ALIGN).expect("a root is far smaller than that")
    }

    fn allocate(bits: u32) -> *mut Slot<WIDTH> {
        let layout = Self::layout(bits as usize);
        // SAFETY: the layout has at least one slot.
        let slots = unsafe { alloc::alloc(layout) }.cast::<Slot<WIDTH>>();
        if slots.is_null() {
            alloc::handle_alloc_error(layout);
        }
        for index in 0..1 << bits {
            // SAFETY: the allocation is new, and has room for that many.
            unsafe { slots.add(index).write(Slot::default()) };
        }
        slots.map_addr(|at| at | bits as usize)
    }

    /// # Safety
    /// `tagged` came from `allocate`, and is not freed during `'g`.
    unsafe fn slots_of<'g>(tagged: *mut Slot<WIDTH>) -> &'g [Slot<WIDTH>] {
        // SAFETY: `allocate` wrote that many.
        unsafe { slice::from_raw_parts(tagged.map_addr(|at| at & !(ALIGN - 1)), 1 << (tagged.addr() % ALIGN)) }
    }

    /// # Safety
    /// `tagged` came from `allocate`, and nothing else will use it.
    unsafe fn free(tagged: *mut Slot<WIDTH>) {
        // SAFETY: `allocate` used this layout.
        unsafe { alloc::dealloc(tagged.map_addr(|at| at & !(ALIGN - 1)).cast(), Self::layout(tagged.addr() % ALIGN)) }
    }

    pub fn new(bits: u32) -> Self {
        Self(AtomicPtr::new(Self::allocate(bits)))
    }

    #[inline]
    pub fn slots<'g>(&'g self, _: &'g Guard) -> &'g [Slot<WIDTH>] {
        // SAFETY: the guard was pinned before the load, and the borrow keeps the table from being dropped.
        unsafe { Self::slots_of(self.0.load(Ordering::Acquire)) }
    }

    #[inline]
    pub fn slot<'g>(&'g self, hash: u64, guard: &'g Guard) -> &'g Slot<WIDTH> {
        let slots = self.slots(guard);
        &slots[hash as usize & (slots.len() - 1)]
    }
}

impl<const WIDTH: usize> Drop for Root<WIDTH> {
    fn drop(&mut self) {
        // SAFETY: every reader borrows the root, so none is left.
        unsafe { Self::free(self.0.load(Ordering::Acquire)) }
    }
}

impl<const WIDTH: usize> Table<WIDTH> {
    /// Replaces the root `old` by one `WIDTH` times as wide, unless another writer is at its first slot. As in a
    /// compaction, all that is bypassed stays latched for ever, and readers go on through it.
    pub(crate) fn widen(&self, old: &[Slot<WIDTH>], guard: &Guard) {
        let Some(first) = old[0].try_latch(old[0].link()) else { return };
        let bits = old.len().ilog2();
        let tagged = Root::<WIDTH>::allocate(bits + Self::BITS);
        // SAFETY: no one else has it yet.
        let new = unsafe { Root::slots_of(tagged) };
        let mut bypassed = Vec::new();
        for slot in old {
            slot.link().preload();
        }
        for (index, link) in [first].into_iter().chain(old[1..].iter().map(Slot::latch)).map(Latch::keep).enumerate() {
            // SAFETY: it was linked when the latch was taken, under the guard.
            match unsafe { link.entry() } {
                Entry::Directory(directory) if directory.shift() == bits => {
                    let places = new[index..].iter().step_by(old.len());
                    for (place, slot) in places.zip(&directory.slots) {
                        place.set(slot.latch().keep());
                    }
                    bypassed.push(link);
                }
                entry => self.hash_beneath(entry).into_iter().for_each(|hash| new[hash as usize % new.len()].set(link)),
            }
        }
        let replaced = self.root.0.swap(tagged, Ordering::AcqRel);
        self.count_bytes(size_of_val(new) - size_of_val(old), bypassed.len() * Directory::<WIDTH>::BYTES);
        let free = move || {
            // SAFETY: the new root leads to none of them.
            bypassed.into_iter().for_each(|link: Link<WIDTH>| unsafe { link.free() });
            // SAFETY: the first slot's latch made this the only writer to replace it.
            unsafe { Root::free(replaced) }
        };
        // SAFETY: only threads that are pinned now can still reach them, and the call waits for those.
        unsafe { guard.0.defer_unchecked(free) };
        guard.count_retired(size_of_val(new));
    }
}
