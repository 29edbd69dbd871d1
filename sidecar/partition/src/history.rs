//! A partition's recent events.
//!
//! While anyone listens, every copy keeps a history, so that whichever is promoted can tell a listener what it missed.

use std::collections::VecDeque;

use bytes::Bytes;
use larder_values::{Seq, Verb};

use crate::Event;

/// How many milliseconds an event is kept, and how long a copy records after it last heard of a listener.
const KEEP: u64 = 15_000;

#[derive(Default)]
pub struct History {
    /// Each with the Unix milliseconds at which it was applied.
    events: VecDeque<(u64, Event)>,
    pub bytes: usize,
    /// It has every event after this one.
    complete_after: Seq,
    /// The last event, kept or not.
    pub last: Seq,
    /// Someone listened when the primary last spoke.
    pub is_wanted: bool,
    wanted_at: u64,
}

impl History {
    /// For a copy that begins after the event `last`.
    pub fn after(last: Seq) -> Self {
        Self { complete_after: last, last, ..Self::default() }
    }

    #[inline]
    pub fn record(&mut self, key: &[u8], version: Seq, verb: Verb, removed: bool, now: u64) {
        self.wanted_at = if self.is_wanted { now } else { self.wanted_at };
        self.last = self.last.max(version);
        if self.is_wanted || !self.events.is_empty() && now < self.wanted_at + KEEP {
            let event = Event { key: Bytes::copy_from_slice(key), version, verb, removed };
            self.bytes += event.size();
            self.events.push_back((now, event));
        } else {
            self.complete_after = self.last;
        }
    }

    /// Drops what is old, and what is beyond `bytes`.
    pub fn trim(&mut self, bytes: usize, now: u64) {
        while let Some((_, event)) = self.events.pop_front_if(|(at, _)| self.bytes > bytes || *at + KEEP < now) {
            (self.bytes, self.complete_after) = (self.bytes - event.size(), self.complete_after.max(event.version));
        }
        if self.events.is_empty() {
            self.events.shrink_to_fit();
        }
    }

    /// `None` if it has lost some of them.
    pub fn since(&self, position: Seq) -> Option<Vec<Event>> {
        let first = self.events.partition_point(|(_, event)| event.version <= position);
        (position >= self.complete_after).then(|| self.events.range(first..).map(|(_, event)| event.clone()).collect())
    }
}
