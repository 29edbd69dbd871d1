//! Pages of memory for the slabs, straight from the system.

use std::{
    alloc::{Layout, handle_alloc_error},
    collections::BTreeSet,
    ptr::{self, NonNull},
};

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};

/// Pages are aligned to their size.
pub(crate) const PAGE: usize = 64 << 10;
/// The size of the system's huge pages, which spare lookups most of their address translation.
const HUGE: usize = 2 << 20;
/// How much address space is asked for at a time. It is never given up, though its memory is.
const CHUNK: usize = 16 << 20;
/// The most empty pages that keep their memory.
const SPARE: usize = 16;

enum Advice {
    Huge,
    NotHuge,
    Discard,
}

/// # Safety
/// With `Discard`, nothing needs what the range holds.
unsafe fn advise(start: NonNull<u8>, length: usize, advice: Advice) {
    use rustix::mm::Advice as System;
    #[cfg(target_os = "linux")]
    let advice = [System::LinuxHugepage, System::LinuxNoHugepage, System::LinuxDontNeed][advice as usize];
    #[cfg(not(target_os = "linux"))]
    let advice = [System::Normal, System::Normal, System::DontNeed][advice as usize];
    // SAFETY: the caller vouches for a discard, and other advice changes no content.
    _ = unsafe { rustix::mm::madvise(start.as_ptr().cast(), length, advice) };
}

pub(crate) struct Pages {
    /// Empty pages that have their memory, and those that may not. The lowest go first, to fill each huge page.
    spare: Vec<NonNull<u8>>,
    vacant: BTreeSet<NonNull<u8>>,
    chunks: usize,
}

impl Pages {
    pub const NONE: Self = Self { spare: Vec::new(), vacant: BTreeSet::new(), chunks: 0 };

    pub fn take(&mut self) -> NonNull<u8> {
        self.spare.pop().or_else(|| self.vacant.pop_first()).unwrap_or_else(|| self.map_chunk())
    }

    /// Returns the first of its pages, and keeps the rest.
    fn map_chunk(&mut self) -> NonNull<u8> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the system chooses the address, so nothing is replaced.
        let mapped = unsafe { mmap_anonymous(ptr::null_mut(), CHUNK + HUGE, access, MapFlags::PRIVATE) };
        let mapped =
            mapped.ok().and_then(NonNull::new).unwrap_or_else(|| handle_alloc_error(Layout::new::<[u8; CHUNK]>()));
        let first = mapped.addr().get().next_multiple_of(HUGE) - mapped.addr().get();
        // SAFETY: the mapping is larger than the chunk by as much as the alignment can take.
        let page = |number: usize| unsafe { mapped.byte_add(first + number * PAGE) }.cast();
        // A huge page takes all its memory at once, which a small process would feel.
        // SAFETY: it is no discard.
        unsafe { advise(page(0), CHUNK, if self.chunks == 0 { Advice::NotHuge } else { Advice::Huge }) };
        self.vacant.extend((1..CHUNK / PAGE).map(page));
        self.chunks += 1;
        page(0)
    }

    /// # Safety
    /// `page` came from `take`, and nothing uses it.
    pub unsafe fn put_back(&mut self, page: NonNull<u8>) {
        self.spare.push(page);
        self.release(SPARE);
    }

    /// Gives the system the memory of all empty pages but `kept`.
    pub fn release(&mut self, kept: usize) {
        for page in self.spare.drain(kept.min(self.spare.len())..) {
            // SAFETY: chunks are aligned to huge pages, and the page is empty.
            unsafe {
                // Otherwise the system would fill the hole again, to have its huge page back.
                advise(page.sub(page.addr().get() % HUGE), HUGE, Advice::NotHuge);
                advise(page, PAGE, Advice::Discard);
            }
            self.vacant.insert(page);
        }
    }
}
