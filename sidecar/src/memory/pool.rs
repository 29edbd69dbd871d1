//! Limits on the memory of buffers.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use tokio::sync::{Mutex, Notify, OwnedMutexGuard, OwnedSemaphorePermit, Semaphore};

/// Bytes that buffers of one kind may take together.
pub struct Pool {
    size: AtomicUsize,
    /// The permits that exist. After the pool has shrunk they exceed its size, until enough are given back.
    permits: AtomicUsize,
    shrunk: Notify,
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
        Self {
            size: size.into(),
            permits: size.into(),
            shrunk: Notify::new(),
            room: Arc::new(Semaphore::new(size)),
            overdraft: Arc::default(),
        }
    }

    pub fn size(&self) -> usize {
        self.size.load(SeqCst)
    }

    /// Shares that are held stay valid, so call this regularly: each call takes away what has been given back since.
    /// Only one task may call it.
    pub(super) fn resize(&self, size: usize) {
        if self.size.swap(size, SeqCst) > size {
            self.shrunk.notify_waiters();
        }
        let permits = self.permits.load(SeqCst);
        if permits < size {
            self.permits.store(size, SeqCst);
            self.room.add_permits(size - permits);
        } else if permits > size {
            self.permits.fetch_sub(self.room.forget_permits(permits - size), SeqCst);
        }
    }

    pub(super) fn used(&self) -> usize {
        self.permits.load(SeqCst).saturating_sub(self.room.available_permits())
    }

    pub fn is_used_up(&self) -> bool {
        self.room.available_permits() < super::layout::BUSY_CONNECTION
    }

    /// A caller that asks for more than the pool has gets all of it.
    pub async fn take(&self, bytes: usize) -> Share {
        if let Some(share) = self.try_take(bytes) {
            return share;
        }
        loop {
            // A caller that went on asking for more than the pool now has would hold up all behind it for ever.
            let shrunk = self.shrunk.notified();
            let wanted = bytes.min(self.size()) as u32;
            tokio::select! {
                permit = self.room.clone().acquire_many_owned(wanted) => {
                    return Share { permit: permit.ok(), overdraft: None };
                }
                () = shrunk => {}
            }
        }
    }

    pub fn try_take(&self, bytes: usize) -> Option<Share> {
        let permit = self.room.clone().try_acquire_many_owned(bytes.min(self.size()) as u32).ok()?;
        Some(Share { permit: Some(permit), overdraft: None })
    }

    /// Holders that each wait for more would wait for ever, so one at a time may go beyond the pool instead.
    pub async fn grow(&self, share: &mut Share, bytes: usize) {
        match &share.permit {
            None => *share = self.take(bytes).await,
            Some(held) if held.num_permits() < bytes.min(self.size()) && share.overdraft.is_none() => {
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

    pub fn bytes(&self) -> usize {
        self.permit.as_ref().map_or(0, OwnedSemaphorePermit::num_permits)
    }

    pub fn split(&mut self, bytes: usize) -> Self {
        Self {
            permit: self.permit.as_mut().and_then(|permit| permit.split(bytes.min(permit.num_permits()))),
            overdraft: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn grows_at_once() {
        let pool = Pool::new(100);
        let _held = pool.try_take(100).unwrap();
        pool.resize(300);
        assert!(pool.try_take(200).is_some() && pool.try_take(201).is_none());
    }

    #[test]
    fn shrinks_as_shares_return_and_strands_no_waiter() {
        let pool = Pool::new(100);
        let held = pool.try_take(80).unwrap();
        let mut waiter = Box::pin(pool.take(100));
        assert!((&mut waiter).now_or_never().is_none());

        pool.resize(40);
        assert!((&mut waiter).now_or_never().is_none());
        drop(held);
        pool.resize(40);
        let _share = waiter.now_or_never().unwrap();
        assert_eq!(pool.used(), 40);
        assert!(pool.try_take(1).is_none());
    }
}
