//! mimalloc, behind a short list of the blocks that the thread has just freed.
//!
//! mimalloc hands out every other free block of a page before one that has just come back, so most of a request's
//! small buffers would have left the processor's cache since their last use.

use std::{
    alloc::{GlobalAlloc, Layout},
    cell::Cell,
    ptr,
};

use mimalloc::MiMalloc;

const ALIGN: usize = 16;
/// Sizes are [`ALIGN`] apart up to here, and then as mimalloc's own: four for each power of two.
const EVEN: usize = 128;
const LARGEST: usize = 32 << 10;
const CLASSES: usize = 1 + EVEN / ALIGN + 4 * (LARGEST / EVEN).ilog2() as usize;
/// The most bytes that a thread keeps.
const KEPT: usize = 512 << 10;

/// A program that holds items must use this as its global allocator, or [`crate::memory`] is wrong about it.
pub struct Allocator;

struct Freed {
    /// By class: a list through the first word of each block.
    lists: [Cell<*mut u8>; CLASSES],
    /// How many more bytes it may keep. `None` in a thread that keeps none.
    room: Cell<Option<usize>>,
}

thread_local! {
    // It has no destructor, since registering one would allocate.
    static FREED: Freed = const { Freed { lists: [const { Cell::new(ptr::null_mut()) }; _], room: Cell::new(None) } };
}

/// The class of a layout, and the size of all its blocks.
#[inline]
fn class(layout: Layout) -> Option<(usize, usize)> {
    match layout.size() {
        size if size > LARGEST || layout.align() > ALIGN => None,
        size @ ..=EVEN => Some((size.div_ceil(ALIGN), size.next_multiple_of(ALIGN))),
        size => {
            let shift = (size - 1).ilog2() - 2;
            let steps = ((size - 1) >> shift) + 1;
            Some((EVEN / ALIGN + 4 * (shift + 2 - EVEN.ilog2()) as usize + steps - 4, steps << shift))
        }
    }
}

/// Any block of a class must do for any layout of it.
#[inline]
fn widened(layout: Layout) -> Layout {
    // SAFETY: the size is small, and the alignment a power of two.
    class(layout).map_or(layout, |(_, size)| unsafe { Layout::from_size_align_unchecked(size, ALIGN) })
}

impl Freed {
    #[cold]
    fn release(&self) {
        for list in &self.lists {
            while !list.get().is_null() {
                // SAFETY: `dealloc` was given the block, which came from mimalloc, and wrote the link.
                unsafe { libmimalloc_sys::mi_free(list.replace(list.get().cast::<*mut u8>().read()).cast()) }
            }
        }
        self.room.set(self.room.get().map(|_| KEPT));
    }
}

/// Has this thread keep blocks from now on. If it ever ends, those are lost.
pub fn keep_freed_blocks() {
    FREED.with(|freed| freed.room.set(freed.room.get().or(Some(KEPT))));
}

pub(crate) fn release() {
    FREED.with(Freed::release);
}

// Inlining these would keep `__rust_alloc` itself from being inlined, and then LLVM 22 fails to link with thin LTO.
//
// SAFETY: every block comes from mimalloc with its widened layout, and is in a list only between being freed and being
// handed out again, for a layout of the same class.
unsafe impl GlobalAlloc for Allocator {
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let kept = class(layout).and_then(|(class, size)| {
            FREED.with(|freed| {
                let block = ptr::NonNull::new(freed.lists[class].get())?;
                // SAFETY: `dealloc` wrote the link, and no one has had the block since.
                freed.lists[class].set(unsafe { block.cast().read() });
                freed.room.set(freed.room.get().map(|room| room + size));
                Some(block.as_ptr())
            })
        });
        // SAFETY: the layout is no smaller than the caller's.
        kept.unwrap_or_else(|| unsafe { MiMalloc.alloc(widened(layout)) })
    }

    #[inline(never)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let is_kept = class(layout).is_some_and(|(class, size)| {
            FREED.with(|freed| {
                let Some(room) = freed.room.get() else { return false };
                if room < size {
                    // Sizes that are no longer asked for must not keep out those that are.
                    freed.release();
                    return false;
                }
                // SAFETY: the caller gives the block up, and it is aligned and large enough for a pointer.
                unsafe { block.cast::<*mut u8>().write(freed.lists[class].replace(block)) };
                freed.room.set(Some(room - size));
                true
            })
        });
        if !is_kept {
            // SAFETY: it came from mimalloc with that layout.
            unsafe { MiMalloc.dealloc(block, widened(layout)) }
        }
    }

    #[inline(never)]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the layout is no smaller than the caller's.
        unsafe { MiMalloc.alloc_zeroed(widened(layout)) }
    }

    #[inline(never)]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller vouches for the block, its layout and the new size. Two live blocks never overlap.
        unsafe {
            let wanted = Layout::from_size_align_unchecked(size, layout.align());
            match (class(layout), class(wanted)) {
                (None, None) => MiMalloc.realloc(block, layout, size),
                (old, new) if old == new => block,
                _ => {
                    let moved = self.alloc(wanted);
                    if !moved.is_null() {
                        ptr::copy_nonoverlapping(block, moved, layout.size().min(size));
                        self.dealloc(block, layout);
                    }
                    moved
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn layout(size: usize) -> Layout {
        Layout::from_size_align(size, 1).unwrap()
    }

    #[test]
    fn each_class_has_one_size_which_fits_all_its_layouts() {
        let mut last = (0, 0);
        for size in 1..=LARGEST {
            let found = class(layout(size)).unwrap();
            assert!(if size > last.1 { found.0 == last.0 + 1 && found.1 >= size } else { found == last }, "{size}");
            last = found;
        }
        assert_eq!((last, class(layout(LARGEST + 1))), ((CLASSES - 1, LARGEST), None));
    }

    #[test]
    fn blocks_keep_their_bytes_through_reuse_and_growth() {
        keep_freed_blocks();
        let mut rng = fastrand::Rng::with_seed(1);
        let mut held = Vec::<(*mut u8, usize, u8)>::new();
        for step in 0..30_000 {
            let most = 1 << rng.u32(1..17);
            let size = rng.usize(1..most);
            let mark = rng.u8(..);
            // SAFETY: each block is used only within its size, and not after it is freed.
            unsafe {
                let has =
                    |block, size, mark| std::slice::from_raw_parts::<u8>(block, size).iter().all(|&it| it == mark);
                let block = if held.is_empty() || rng.u32(..3_000) > step % 3_000 {
                    Allocator.alloc(layout(size))
                } else {
                    let (old, old_size, old_mark) = held.swap_remove(rng.usize(..held.len()));
                    assert!(has(old, old_size, old_mark));
                    if rng.u8(..4) > 0 {
                        Allocator.dealloc(old, layout(old_size));
                        continue;
                    }
                    let moved = Allocator.realloc(old, layout(old_size), size);
                    assert!(has(moved, size.min(old_size), old_mark));
                    moved
                };
                block.write_bytes(mark, size);
                held.push((block, size, mark));
            }
        }
        release();
        FREED.with(|freed| assert!(freed.lists.iter().all(|list| list.get().is_null())));
    }
}
