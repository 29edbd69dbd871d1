//! The allocator, what it charges, and how to make it give memory back.

pub use crate::allocator::{Allocator, keep_freed_blocks};
use crate::{allocator, slab};

/// What an item of `bytes` takes. Beyond the slabs, sizes come in four classes for each power of two, and large ones
/// in pages of which only those that are written count.
#[inline]
pub fn charge(bytes: usize) -> usize {
    let step = if bytes <= slab::LARGEST { slab::STEP } else { 1 << (bytes.ilog2() - 2).min(16) };
    (bytes + step - 1) & !(step - 1)
}

/// Frees what readers have let go of, and returns unused pages to the system.
pub fn release() {
    // What was retired is freed two epochs later, and each flush moves on by one at most.
    for _ in 0..4 {
        crossbeam_epoch::pin().flush();
    }
    slab::release();
    allocator::release();
    // SAFETY: it may be called at any time from any thread, and touches only memory that is free.
    unsafe { libmimalloc_sys::mi_collect(true) }
}

/// Has pages go back to the system as soon as they are unused, or else after mimalloc's usual second. At once costs a
/// page fault for each page that is used again.
pub fn set_release_at_once(at_once: bool) {
    // The bindings have no name for `mi_option_purge_delay`.
    const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
    let millis = if at_once { 0 } else { 1000 };
    // SAFETY: the option is one word that mimalloc reads whenever a page falls empty, and either value is right then.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, millis) }
}
