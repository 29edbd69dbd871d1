//! Each cache's link to its store.

use std::{collections::HashMap, sync::Arc};

use larder_placement::CacheId;
use parking_lot::Mutex;
use tokio::{sync::Notify, time::timeout};

use super::link::{Link, READ_TIMEOUT};

#[derive(Default)]
pub struct LinkTable {
    links: Mutex<HashMap<CacheId, Arc<Link>>>,
    has_changed: Notify,
}

impl LinkTable {
    pub fn replace(&self, links: impl Iterator<Item = Arc<Link>>) {
        *self.links.lock() = links.map(|link| (link.cache, link)).collect();
        self.has_changed.notify_waiters();
    }

    pub fn get(&self, cache: CacheId) -> Result<Arc<Link>, String> {
        self.links.lock().get(&cache).cloned().ok_or_else(|| "the operator has not named it yet".into())
    }

    /// A map that adds a store may come a moment before the store's description.
    pub async fn wait_for(&self, cache: CacheId) -> Result<Arc<Link>, String> {
        let changed = self.has_changed.notified();
        if self.get(cache).is_err() {
            _ = timeout(READ_TIMEOUT / 4, changed).await;
        }
        self.get(cache)
    }

    pub fn all(&self) -> Vec<Arc<Link>> {
        self.links.lock().values().cloned().collect()
    }
}
