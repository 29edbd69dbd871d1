//! A blocked client's place in the lines at its keys.

use std::sync::Arc;

use bytes::Bytes;
use larder_partition::WaitId;
use larder_placement::CacheId;
use larder_values::Wanted;

use crate::core::{Core, Waker};

/// The client leaves the lines when this is dropped.
pub struct Wait<'a> {
    core: &'a Core,
    cache: CacheId,
    pub id: WaitId,
    waker: Arc<Waker>,
}

impl<'a> Wait<'a> {
    pub fn new(core: &'a Core, cache: CacheId) -> Self {
        let waker = Arc::<Waker>::default();
        let id = core.turn(|state| state.wakers.add(waker.clone()));
        Self { core, cache, id, waker }
    }

    /// The client keeps its place at a key where it has waited before.
    pub fn for_all(&self, awaited: Vec<(Bytes, Wanted)>) {
        self.core.turn(|state| {
            for (key, wanted) in awaited {
                state.member.begin_wait(self.id, self.cache, key, wanted);
            }
        });
    }

    /// Returns the next key at which the client has been woken.
    pub async fn woken(&self) -> Bytes {
        self.waker.next_key().await
    }
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        self.core.turn(|state| {
            state.wakers.remove(self.id);
            state.member.end_wait(self.id);
        });
    }
}
