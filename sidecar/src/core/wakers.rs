//! The way to wake blocked clients.

use std::{collections::VecDeque, sync::Arc, time::UNIX_EPOCH};

use bytes::Bytes;
use larder_partition::WaitId;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::Notify;

/// The keys at which one client has been woken. Each comes once, until it is awaited again.
#[derive(Default)]
pub struct Waker {
    keys: Mutex<VecDeque<Bytes>>,
    has_key: Notify,
}

impl Waker {
    pub async fn next_key(&self) -> Bytes {
        loop {
            if let Some(key) = self.keys.lock().pop_front() {
                return key;
            }
            self.has_key.notified().await;
        }
    }
}

#[derive(Default)]
pub struct Wakers {
    all: FxHashMap<WaitId, Arc<Waker>>,
    last_id: u64,
}

impl Wakers {
    pub fn count(&self) -> usize {
        self.all.len()
    }

    pub fn add(&mut self, waker: Arc<Waker>) -> WaitId {
        let micros = UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        self.last_id = micros.max(self.last_id + 1);
        self.all.insert(WaitId(self.last_id), waker);
        WaitId(self.last_id)
    }

    pub fn remove(&mut self, id: WaitId) {
        self.all.remove(&id);
    }

    pub fn wake(&self, id: WaitId, key: Bytes) {
        if let Some(waker) = self.all.get(&id) {
            waker.keys.lock().push_back(key);
            waker.has_key.notify_one();
        }
    }
}
