//! When what has been unlinked is freed.

use std::cell::Cell;

/// Left to itself, the collector counts objects, and a few hundred large values would wait unseen.
const FLUSH_BYTES: usize = 32 << 10;

thread_local! {
    static RETIRED: Cell<usize> = const { Cell::new(0) };
}

/// Keeps whatever is read from a table alive. Hold it briefly: nothing is freed meanwhile.
pub struct Guard(pub(crate) crossbeam_epoch::Guard);

#[inline]
pub fn pin() -> Guard {
    Guard(crossbeam_epoch::pin())
}

impl Guard {
    /// As dropping it and pinning again, but nearly free, as is any pin while the thread has another.
    #[inline]
    pub fn renew(&mut self) {
        self.0.repin();
    }
    pub(crate) fn count_retired(&self, bytes: usize) {
        RETIRED.set(RETIRED.get() + bytes);
        if RETIRED.get() > FLUSH_BYTES {
            RETIRED.set(0);
            self.0.flush();
        }
    }
}
