//! Blocked clients, and the way to wake them.

use std::{collections::VecDeque, sync::Arc, time::UNIX_EPOCH};

use bytes::Bytes;
use larder_placement::CacheId;
use larder_replication::WaitId;
use larder_values::Wanted;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::Notify;

use crate::driver::Driver;

/// The keys at which one client has been woken. Each comes once, until it is awaited again.
#[derive(Default)]
struct Bell {
    keys: Mutex<VecDeque<Bytes>>,
    rung: Notify,
}

#[derive(Default)]
pub struct Bells {
    all: FxHashMap<WaitId, Arc<Bell>>,
    last: u64,
}

impl Bells {
    pub fn count(&self) -> usize {
        self.all.len()
    }

    pub fn ring(&self, id: WaitId, key: Bytes) {
        if let Some(bell) = self.all.get(&id) {
            bell.keys.lock().push_back(key);
            bell.rung.notify_one();
        }
    }
}

/// A client's place in the lines at its keys, which it leaves when this is dropped.
pub struct Wait<'a> {
    driver: &'a Arc<Driver>,
    cache: CacheId,
    pub id: WaitId,
    bell: Arc<Bell>,
}

impl<'a> Wait<'a> {
    pub fn new(driver: &'a Arc<Driver>, cache: CacheId) -> Self {
        let (bell, micros) = (Arc::<Bell>::default(), UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64);
        let id = driver.turn(|state| {
            state.bells.last = micros.max(state.bells.last + 1);
            state.bells.all.insert(WaitId(state.bells.last), bell.clone());
            WaitId(state.bells.last)
        });
        Self { driver, cache, id, bell }
    }

    /// It keeps its place at a key where it has waited before.
    pub fn for_all(&self, awaited: Vec<(Bytes, Wanted)>) {
        self.driver.turn(|state| {
            awaited.into_iter().for_each(|(key, wanted)| state.member.begin_wait(self.id, self.cache, key, wanted));
        });
    }

    pub async fn woken(&self) -> Bytes {
        loop {
            if let Some(key) = self.bell.keys.lock().pop_front() {
                return key;
            }
            self.bell.rung.notified().await;
        }
    }
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        self.driver.turn(|state| {
            state.bells.all.remove(&self.id);
            state.member.end_wait(self.id);
        });
    }
}
