//! Memory for small items and directories, in sizes eight bytes apart. The general allocator's sizes are up to a
//! quarter apart.
//!
//! A page holds blocks of one size, and can take another size once it is empty.

use std::{
    alloc::{self, Layout},
    cell::RefCell,
    ptr::{self, NonNull},
    sync::{Mutex, MutexGuard, PoisonError},
};

use crate::{
    hints::preload_at,
    pages::{PAGE, Pages},
};

pub(crate) const STEP: usize = 8;
/// Anything larger goes to the general allocator.
pub(crate) const LARGEST: usize = 512;
const CLASSES: usize = LARGEST / STEP + 1;
/// The most bytes that a thread keeps. Items are freed in bursts of a good part of this.
const RECENT: usize = 256 << 10;

/// Blocks that a thread has freed lately. It uses them again first, with no lock, while the processor has them cached.
struct Recent {
    blocks: [Vec<NonNull<u8>>; CLASSES],
    bytes: usize,
}

impl Recent {
    const NONE: Self = Self { blocks: [const { Vec::new() }; _], bytes: 0 };

    fn take(&mut self, class: usize) -> Option<NonNull<u8>> {
        let block = self.blocks[class].pop()?;
        self.bytes -= class * STEP;
        if let Some(next) = self.blocks[class].last() {
            preload_at(next.as_ptr().cast::<[u8; 192]>());
        }
        Some(block)
    }

    /// Returns whether there was room.
    fn keep(&mut self, class: usize, block: NonNull<u8>) -> bool {
        let has_room = self.bytes < RECENT;
        if has_room {
            self.blocks[class].push(block);
            self.bytes += class * STEP;
        }
        has_room
    }
}

thread_local! {
    static FREED: RefCell<Recent> = const { RefCell::new(Recent::NONE) };
}

impl Drop for Recent {
    fn drop(&mut self) {
        let mut slabs = slabs();
        for (class, blocks) in self.blocks.iter().enumerate() {
            for &block in blocks {
                // SAFETY: each was given up to `free` as one of this class.
                unsafe { slabs.put_back(class, block) };
            }
        }
    }
}

/// The start of each page, which a block finds by rounding its address down.
struct Page {
    /// A list through the first word of each block that has been freed.
    freed: *mut u8,
    /// Where the blocks begin that have never been used.
    fresh: usize,
    used: usize,
    /// The slab's place in [`Slabs::roomy`], while it is there.
    place: usize,
}

impl Page {
    fn is_full(&self, size: usize) -> bool {
        self.freed.is_null() && self.fresh + size > PAGE
    }
}

struct Slabs {
    /// By class: the pages that have room.
    roomy: [Vec<NonNull<Page>>; CLASSES],
    pages: Pages,
}

// SAFETY: the pages belong to no thread, and their headers and free blocks are touched only under the lock.
unsafe impl Send for Slabs {}

fn slabs() -> MutexGuard<'static, Slabs> {
    static SLABS: Mutex<Slabs> = Mutex::new(Slabs { roomy: [const { Vec::new() }; _], pages: Pages::NONE });
    SLABS.lock().unwrap_or_else(PoisonError::into_inner)
}

fn layout(bytes: usize) -> Layout {
    Layout::from_size_align(bytes, STEP).expect("nothing is nearly as large as the address space")
}

/// Aligned to [`STEP`].
pub(crate) fn allocate(bytes: usize) -> NonNull<u8> {
    if bytes > LARGEST {
        // SAFETY: the layout is not empty.
        let block = unsafe { alloc::alloc(layout(bytes)) };
        return NonNull::new(block).unwrap_or_else(|| alloc::handle_alloc_error(layout(bytes)));
    }
    let class = bytes.max(1).div_ceil(STEP);
    FREED.try_with(|freed| freed.borrow_mut().take(class)).ok().flatten().unwrap_or_else(|| slabs().take(class))
}

/// # Safety
/// `block` came from [`allocate`] with the same `bytes`, and nothing will use it again.
pub(crate) unsafe fn free(block: NonNull<u8>, bytes: usize) {
    if bytes > LARGEST {
        // SAFETY: `allocate` used this layout.
        return unsafe { alloc::dealloc(block.as_ptr(), layout(bytes)) };
    }
    let class = bytes.max(1).div_ceil(STEP);
    if FREED.try_with(|freed| freed.borrow_mut().keep(class, block)) != Ok(true) {
        // SAFETY: the caller gives it up.
        unsafe { slabs().put_back(class, block) }
    }
}

/// Gives the system every page that has no block in use or kept by another thread.
pub(crate) fn release() {
    drop(FREED.replace(Recent::NONE));
    slabs().pages.release(0);
}

impl Slabs {
    fn take(&mut self, class: usize) -> NonNull<u8> {
        let start = self.roomy[class].last().copied().unwrap_or_else(|| self.open(class));
        // SAFETY: a page in `roomy` has a header, and the lock is held.
        let page = unsafe { &mut *start.as_ptr() };
        let block = if let Some(block) = NonNull::new(page.freed) {
            // SAFETY: `put_back` wrote the link, and no one has had the block since.
            page.freed = unsafe { block.cast().read() };
            block
        } else {
            page.fresh += class * STEP;
            // SAFETY: a page with room and no freed block has a fresh one.
            unsafe { start.cast().add(page.fresh - class * STEP) }
        };
        page.used += 1;
        if page.is_full(class * STEP) {
            self.roomy[class].pop();
        }
        block
    }

    fn open(&mut self, class: usize) -> NonNull<Page> {
        let page = self.pages.take().cast();
        let roomy = &mut self.roomy[class];
        // SAFETY: the page is mapped, and nothing else uses it.
        unsafe { page.write(Page { freed: ptr::null_mut(), fresh: size_of::<Page>(), used: 0, place: roomy.len() }) };
        roomy.push(page);
        page
    }

    /// # Safety
    /// `block` came from `take` with the same `class`, and nothing will use it again.
    unsafe fn put_back(&mut self, class: usize, block: NonNull<u8>) {
        // SAFETY: every block lies within a page, and pages are aligned.
        let start = unsafe { block.sub(block.addr().get() % PAGE) }.cast::<Page>();
        // SAFETY: a page with a block in use has a header, and the lock is held.
        let page = unsafe { &mut *start.as_ptr() };
        let roomy = &mut self.roomy[class];
        if page.is_full(class * STEP) {
            page.place = roomy.len();
            roomy.push(start);
        }
        // SAFETY: the block is given up, and is aligned and large enough for a pointer.
        unsafe { block.cast().write(page.freed) };
        page.freed = block.as_ptr();
        page.used -= 1;
        if page.used == 0 {
            roomy.swap_remove(page.place);
            if let Some(moved) = roomy.get_mut(page.place) {
                // SAFETY: it is another page in `roomy`.
                unsafe { moved.as_mut() }.place = page.place;
            }
            // SAFETY: it has no block in use.
            unsafe { self.pages.put_back(start.cast()) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_never_overlap_and_empty_pages_are_given_back() {
        // No other test of this crate uses these sizes.
        let mut rng = fastrand::Rng::with_seed(1);
        let sizes = LARGEST - 3 * STEP + 1..=LARGEST + STEP;
        let mut held: Vec<(NonNull<u8>, usize, u8)> = Vec::new();
        let check_and_free = |(block, bytes, mark): (NonNull<u8>, usize, u8)| {
            // SAFETY: it was allocated and filled with that size.
            assert!(unsafe { std::slice::from_raw_parts(block.as_ptr(), bytes) }.iter().all(|&byte| byte == mark));
            // SAFETY: it has been taken out of `held`.
            unsafe { free(block, bytes) };
        };
        for step in 0..90_000 {
            if rng.u32(..30_000) > step % 30_000 {
                let bytes = rng.usize(sizes.clone());
                let mark = rng.u8(..);
                let block = allocate(bytes);
                // SAFETY: it has just been allocated with that size.
                unsafe { block.write_bytes(mark, bytes) };
                held.push((block, bytes, mark));
            } else if !held.is_empty() {
                check_and_free(held.swap_remove(rng.usize(..held.len())));
            }
        }
        held.into_iter().for_each(check_and_free);
        release();
        assert!(slabs().roomy.iter().rev().take(3).all(Vec::is_empty));
    }
}
