//! Memory for work that is large or that waits for a client: wide commands, transactions, unread replies and messages.
//!
//! Work may use all that items and other work leave. Items never give way to work: a reservation that does not fit waits,
//! or is refused.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{
    sync::Notify,
    time::{Instant, sleep},
};

use crate::clock;

/// How long a reservation waits for others to end, and how often it looks.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
const LOOK_AGAIN: Duration = Duration::from_millis(10);
/// A reservation that is larger than the whole capacity waits only until that has been worked out afresh.
const REFRESH_WAIT: Duration = Duration::from_millis(100);
/// After a reservation has not fitted, memory counts as short for this long.
const SHORTAGE: Duration = Duration::from_secs(1);

pub struct WorkMemory {
    capacity: AtomicUsize,
    used: AtomicUsize,
    /// How far `used` may pass the capacity before clients must give memory back.
    tolerance: usize,
    /// In the microseconds of [`clock::time`].
    short_until: AtomicU64,
    refresh_wanted: Notify,
}

/// Bytes of a [`WorkMemory`], which are given back when this is dropped.
pub struct Reservation {
    memory: Arc<WorkMemory>,
    bytes: usize,
}

impl WorkMemory {
    pub fn new(tolerance: usize) -> Self {
        Self { capacity: 0.into(), used: 0.into(), tolerance, short_until: 0.into(), refresh_wanted: Notify::new() }
    }

    pub fn capacity(&self) -> usize {
        self.capacity.load(Relaxed)
    }

    pub fn set_capacity(&self, bytes: usize) {
        self.capacity.store(bytes, Relaxed);
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub fn available(&self) -> usize {
        self.capacity().saturating_sub(self.used())
    }

    /// Whether a reservation has just failed that would have fitted without the others.
    pub fn is_short(&self) -> bool {
        clock::time().0 < self.short_until.load(Relaxed)
    }

    /// Whether items have grown into what work had borrowed, or messages have come that did not fit.
    pub fn is_overdrawn(&self) -> bool {
        self.used() > self.capacity() + self.tolerance
    }

    /// Returns when a reservation is waiting, so that the capacity should be worked out afresh.
    pub async fn refresh_wanted(&self) {
        self.refresh_wanted.notified().await;
    }

    /// An empty reservation.
    pub fn reservation(self: &Arc<Self>) -> Reservation {
        Reservation { memory: self.clone(), bytes: 0 }
    }
}

impl Reservation {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// For memory that is in use already, and so cannot be refused.
    pub fn force_resize(&mut self, bytes: usize) {
        if bytes != self.bytes {
            self.memory.used.fetch_add(bytes.wrapping_sub(self.bytes), Relaxed);
            self.bytes = bytes;
        }
    }

    /// Returns false, and stays as it is, if the memory is not there now.
    pub fn try_resize(&mut self, bytes: usize) -> bool {
        if bytes <= self.bytes {
            self.force_resize(bytes);
            return true;
        }
        let memory = &self.memory;
        let grow = |used: usize| used.checked_add(bytes - self.bytes).filter(|&used| used <= memory.capacity());
        if memory.used.try_update(Relaxed, Relaxed, grow).is_err() {
            if bytes <= memory.capacity() {
                memory.short_until.store((clock::time() + SHORTAGE).0, Relaxed);
            }
            return false;
        }
        self.bytes = bytes;
        true
    }

    /// As [`Reservation::try_resize`], but waits a while for other work to end.
    pub async fn resize(&mut self, bytes: usize) -> bool {
        let began = Instant::now();
        while !self.try_resize(bytes) {
            let longest = if bytes > self.memory.capacity() { REFRESH_WAIT } else { LONGEST_WAIT };
            if began.elapsed() > longest {
                return false;
            }
            self.memory.refresh_wanted.notify_one();
            sleep(LOOK_AGAIN).await;
        }
        true
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.force_resize(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn memory(capacity: usize) -> Arc<WorkMemory> {
        let memory = Arc::new(WorkMemory::new(10));
        memory.set_capacity(capacity);
        memory
    }

    #[test]
    fn reservations_share_the_capacity() {
        let memory = memory(100);
        let mut first = memory.reservation();
        let mut second = memory.reservation();
        assert!(first.try_resize(70));
        assert!(!second.try_resize(31));
        assert!(memory.is_short());
        assert!(second.try_resize(30));
        drop(first);
        assert_eq!(memory.available(), 70);
    }

    #[test]
    fn growing_items_overdraw_what_was_borrowed() {
        let memory = memory(100);
        let mut reservation = memory.reservation();
        assert!(reservation.try_resize(100));
        memory.set_capacity(90);
        assert!(!memory.is_overdrawn());
        memory.set_capacity(89);
        assert!(memory.is_overdrawn());
        assert!(reservation.try_resize(95), "shrinking is never refused");
    }

    #[tokio::test]
    async fn a_reservation_waits_for_another_to_end() {
        let memory = memory(100);
        let mut first = memory.reservation();
        let mut second = memory.reservation();
        assert!(first.try_resize(70));
        let end_first = async {
            memory.refresh_wanted().await;
            drop(first);
        };
        assert_eq!(tokio::join!(second.resize(70), end_first), (true, ()));
        assert!(!second.resize(101).await);
    }
}
