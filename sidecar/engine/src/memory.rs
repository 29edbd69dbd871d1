//! The allocator, what it charges, and how to make it give memory back.

/// A program that holds items must use this as its global allocator, or the rest of this module is wrong about it.
pub use mimalloc::MiMalloc as Allocator;

/// What an allocation of `bytes` takes. Sizes come in four classes for each power of two, and large ones in pages of
/// which only those that are written count.
pub fn charge(bytes: usize) -> usize {
    bytes.next_multiple_of((1 << bytes.max(1).ilog2().saturating_sub(2)).clamp(16, 64 << 10))
}

/// Frees what readers have let go of, and returns unused pages to the system.
pub fn release() {
    // What was retired is freed two epochs later, and each flush moves on by one at most.
    (0..4).for_each(|_| crossbeam_epoch::pin().flush());
    // SAFETY: it may be called at any time from any thread, and touches only memory that is free.
    unsafe { libmimalloc_sys::mi_collect(true) }
}
