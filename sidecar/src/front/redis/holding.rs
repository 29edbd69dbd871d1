//! Memory that a connection holds.

use std::sync::Arc;

use crate::memory::{Reservation, Share, WorkMemory};

/// A holding begins as a share of a pool, which others wait for. When the client is slow, it moves to the work memory.
#[derive(Default)]
pub struct Holding {
    pub share: Share,
    pub reservation: Option<Reservation>,
}

impl From<Share> for Holding {
    fn from(share: Share) -> Self {
        Self { share, reservation: None }
    }
}

impl Holding {
    pub fn is_empty(&self) -> bool {
        self.share.is_empty() && self.reservation.is_none()
    }

    pub fn bytes(&self) -> usize {
        self.share.bytes() + self.reservation.as_ref().map_or(0, Reservation::bytes)
    }

    /// Gives the share back to its pool, if the work memory has room for it. Returns whether no share is left.
    pub fn leave_pool(&mut self, work: &Arc<WorkMemory>) -> bool {
        if !self.share.is_empty() {
            let reservation = self.reservation.get_or_insert_with(|| work.reservation());
            if reservation.try_resize(reservation.bytes() + self.share.bytes()) {
                self.share = Share::default();
            }
        }
        self.share.is_empty()
    }
}
