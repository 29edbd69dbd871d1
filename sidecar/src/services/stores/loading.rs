//! Room among the items for a large value that is being read from a store.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};

use crate::core::Core;

/// How long eviction has to make the room, and how often that is looked at.
const PATIENCE: Duration = Duration::from_secs(2);
const LOOK_AGAIN: Duration = Duration::from_millis(5);

/// The value is about to become an item, so it counts as one until this is dropped.
pub struct LoadingRoom {
    core: Arc<Core>,
    bytes: usize,
}

impl LoadingRoom {
    pub fn new(core: &Arc<Core>) -> Self {
        Self { core: core.clone(), bytes: 0 }
    }

    /// Returns whether the items have made way.
    fn resize(&mut self, bytes: usize) -> bool {
        let before = std::mem::replace(&mut self.bytes, bytes);
        self.core.turn(|state| state.member.resize_loading(before, bytes))
    }

    /// Returns false if no room can be made.
    pub async fn grow_to(&mut self, bytes: usize) -> bool {
        if bytes <= self.bytes {
            return true;
        }
        let with_slack = bytes + self.core.memory.limit() / 128;
        let began = Instant::now();
        while !self.resize(with_slack) {
            if began.elapsed() > PATIENCE {
                return false;
            }
            sleep(LOOK_AGAIN).await;
        }
        true
    }
}

impl Drop for LoadingRoom {
    fn drop(&mut self) {
        self.resize(0);
    }
}
