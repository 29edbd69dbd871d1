//! Limits on the memory of buffers.

use std::sync::Arc;

use tokio::sync::{Mutex, OwnedMutexGuard, OwnedSemaphorePermit, Semaphore};

/// A share that grows may be this far behind.
const UNCOUNTED: usize = 20 << 10;

/// Bytes that buffers of one kind may take together.
pub struct Pool {
    pub size: usize,
    room: Arc<Semaphore>,
    overdraft: Arc<Mutex<()>>,
}

/// A share of a pool, given back when it is dropped.
#[derive(Default)]
pub struct Share {
    permit: Option<OwnedSemaphorePermit>,
    overdraft: Option<OwnedMutexGuard<()>>,
}

impl Pool {
    pub(super) fn new(size: usize) -> Self {
        Self { size, room: Arc::new(Semaphore::new(size)), overdraft: Arc::default() }
    }

    pub(super) fn used(&self) -> usize {
        self.size - self.room.available_permits()
    }

    pub fn is_used_up(&self) -> bool {
        self.room.available_permits() < super::BUSY_CONNECTION
    }

    /// One that asks for more than there is gets all of it.
    pub async fn take(&self, bytes: usize) -> Share {
        Share { permit: self.room.clone().acquire_many_owned(bytes.min(self.size) as u32).await.ok(), overdraft: None }
    }

    pub fn try_take(&self, bytes: usize) -> Option<Share> {
        let permit = self.room.clone().try_acquire_many_owned(bytes.min(self.size) as u32).ok()?;
        Some(Share { permit: Some(permit), overdraft: None })
    }

    /// Makes the share cover `bytes`, if there is room now. The first few need none.
    pub fn try_grow(&self, share: &mut Share, bytes: usize) -> bool {
        self.try_grow_beyond(share, bytes, UNCOUNTED)
    }

    /// As [`Pool::try_grow`], where the first `free` need none.
    pub fn try_grow_beyond(&self, share: &mut Share, bytes: usize, free: usize) -> bool {
        let held = share.permit.as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
        let more = u32::try_from(bytes.saturating_sub(free + held)).unwrap_or(u32::MAX);
        match (self.room.clone().try_acquire_many_owned(more), &mut share.permit) {
            (Err(_), _) => return false,
            (Ok(more), Some(held)) => held.merge(more),
            (Ok(more), none) => *none = Some(more),
        }
        true
    }

    /// Holders that each wait for more would wait for ever, so one at a time may go beyond the pool instead.
    pub async fn grow(&self, share: &mut Share, bytes: usize) {
        match &share.permit {
            None => *share = self.take(bytes).await,
            Some(held) if held.num_permits() < bytes.min(self.size) && share.overdraft.is_none() => {
                share.overdraft = Some(self.overdraft.clone().lock_owned().await);
            }
            Some(_) => {}
        }
    }
}

impl Share {
    pub fn is_empty(&self) -> bool {
        self.permit.is_none()
    }

    pub fn split(&mut self, bytes: usize) -> Self {
        Self {
            permit: self.permit.as_mut().and_then(|permit| permit.split(bytes.min(permit.num_permits()))),
            overdraft: None,
        }
    }
}
