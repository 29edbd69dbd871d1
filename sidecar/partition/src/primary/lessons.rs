//! What a primary has lately learnt from its loads.

use std::time::Duration;

use bytes::Bytes;
use larder_placement::Time;
use rustc_hash::FxHashMap;

use crate::STALEST;

/// How long a key that the store does not have is remembered, and how many such keys a partition remembers.
const ABSENCE: Duration = Duration::from_secs(1);
const MAX_ABSENT: usize = 16;
const HOLD: Duration = Duration::from_secs(3);
const MAX_HELD: usize = 1 << 17;

/// What the store has said of a key.
pub struct Lesson {
    pub key: Bytes,
    pub is_absent: bool,
    /// Why nothing can be stored under the key.
    pub fault: Option<Box<str>>,
}

#[derive(Default)]
pub struct Lessons {
    /// Until when each holds.
    lessons: FxHashMap<Bytes, (Lesson, Time)>,
    /// It holds for the requests that are being started, however long the load took.
    pub at_hand: Option<Lesson>,
    /// A program needs all its keys at once. While one may be waiting, whatever is loaded is kept.
    holds_until: Time,
}

impl Lessons {
    pub fn hold(&mut self, now: Time) {
        self.holds_until = now + HOLD;
    }

    pub fn holds(&self, now: Time) -> bool {
        now < self.holds_until
    }

    /// `began` is when the load did, if the table is followed.
    pub fn remember(&mut self, lesson: Lesson, now: Time, began: Option<Time>) {
        let holds = self.holds(now);
        if holds || (lesson.is_absent && lesson.key.len() <= 256) {
            if self.lessons.len() >= if holds { MAX_HELD } else { MAX_ABSENT } {
                self.lessons = FxHashMap::default();
            }
            let until = began.map_or(self.holds_until.max(now + ABSENCE), |began| began + STALEST);
            // The key may be part of a large buffer.
            let key = Bytes::copy_from_slice(&lesson.key);
            self.lessons.insert(key.clone(), (Lesson { key, ..lesson }, until));
        }
    }

    pub fn lesson(&self, key: &[u8], now: Time) -> Option<&Lesson> {
        let remembered = || self.lessons.get(key).filter(|(_, until)| now < *until).map(|(lesson, _)| lesson);
        self.at_hand.as_ref().filter(|lesson| lesson.key == key).or_else(remembered)
    }

    pub fn fault_of(&self, key: &[u8], now: Time) -> Option<&str> {
        self.lesson(key, now)?.fault.as_deref()
    }

    pub fn handle_write(&mut self, key: &[u8]) {
        if !self.lessons.is_empty() && self.lessons.get(key).is_some_and(|(lesson, _)| lesson.is_absent) {
            self.lessons.remove(key);
        }
    }

    pub fn forget(&mut self, key: &[u8]) {
        self.lessons.remove(key);
    }
}
