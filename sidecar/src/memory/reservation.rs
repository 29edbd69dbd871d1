//! Memory for a large value that is in no table.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use crate::driver::Driver;

/// How long eviction has to make the room, and how often it is looked at.
const PATIENCE: (u32, Duration) = (400, Duration::from_millis(5));

/// It comes out of the budget for items, until it is dropped.
pub struct Reservation {
    driver: Arc<Driver>,
    bytes: usize,
}

impl Reservation {
    pub fn new(driver: &Arc<Driver>) -> Self {
        Self { driver: driver.clone(), bytes: 0 }
    }

    /// Returns whether the tables have made way.
    fn set(&mut self, bytes: usize) -> bool {
        let memory = &self.driver.memory;
        memory.reserved.fetch_add(bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes)), Relaxed);
        let (budget, reserved) = (memory.budget.load(Relaxed), memory.reserved.load(Relaxed));
        self.driver.turn(|state| {
            state.member.set_budget(memory.budget());
            state.member.used() + reserved <= budget + budget / 8
        })
    }

    /// Returns false if no room can be made.
    pub async fn grow_to(&mut self, bytes: usize) -> bool {
        if bytes <= self.bytes {
            return true;
        }
        let step = self.driver.memory.limit() / 128;
        for _ in 0..PATIENCE.0 {
            if self.set(bytes + step) {
                return true;
            }
            tokio::time::sleep(PATIENCE.1).await;
        }
        false
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if self.bytes > 0 {
            self.set(0);
        }
    }
}
