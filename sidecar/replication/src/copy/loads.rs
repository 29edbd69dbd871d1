//! The loads that a primary has under way, and what it has lately learnt from them.

use std::time::Duration;

use bytes::Bytes;
use larder_placement::{MemberId, Time};
use rustc_hash::FxHashMap;

use super::{MAX_WAITING, Waiting, load::Source};
use crate::{RequestId, STALEST, Seq};

/// How long a key that the store does not have is remembered, and how many such keys a partition remembers.
const ABSENCE: Duration = Duration::from_secs(1);
const MAX_ABSENT: usize = 16;
const HOLD: Duration = Duration::from_secs(3);

pub(super) struct Load {
    pub source: Source,
    pub waiting: Waiting,
    /// The rest is for a followed table, whose row may change while it is read.
    pub began: Time,
    /// The listener's session when it began, or 0 once the row is known to have changed.
    pub session: u64,
    /// How many of the requests came so early that its result will do for them in any case.
    pub early: usize,
    pub has_changed: bool,
}

/// What the store has said of a key.
pub(super) struct Lesson {
    pub key: Bytes,
    pub is_absent: bool,
    /// Why nothing can be stored under the key.
    pub fault: Option<Box<str>>,
}

#[derive(Default)]
pub(super) struct Loads {
    /// Every request for a key waits behind its load, so the load can never overwrite a newer write.
    pub running: FxHashMap<Bytes, Load>,
    /// Until when each holds.
    lessons: FxHashMap<Bytes, (Lesson, Time)>,
    /// It holds for the requests that are being started, however long the load took.
    pub at_hand: Option<Lesson>,
    /// A program needs all its keys at once. While one may be waiting, whatever is loaded is kept.
    holds_until: Time,
    /// While a program runs, the position after which the log has what it has written.
    pub program_from: Option<Seq>,
}

impl Loads {
    pub fn is_overwhelmed(&self) -> bool {
        self.running.len() >= MAX_WAITING
    }

    pub fn waiters(&self) -> usize {
        self.running.values().map(|load| load.waiting.requests.len()).sum()
    }

    pub fn source(&self, key: &[u8]) -> Option<Source> {
        self.running.get(key).map(|load| load.source)
    }

    pub fn has(&self, from: MemberId, id: RequestId) -> bool {
        self.running.values().any(|load| load.waiting.has(from, id))
    }

    pub fn take(&mut self, key: &[u8], source: Source) -> Option<Load> {
        self.source(key).filter(|&from| from == source).and_then(|_| self.running.remove(key))
    }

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
            if self.lessons.len() >= if holds { 2 * MAX_WAITING } else { MAX_ABSENT } {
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

    pub fn handle_changed_row(&mut self, key: &[u8]) {
        self.lessons.remove(key);
        if let Some(load) = self.running.get_mut(key) {
            (load.session, load.has_changed) = (0, true);
        }
    }

    /// A load that began before it may lack what has been acknowledged, and will do for no one.
    pub fn handle_own_commit(&mut self, key: &[u8]) {
        self.handle_changed_row(key);
        self.running.get_mut(key).into_iter().for_each(|load| load.early = 0);
    }
}
