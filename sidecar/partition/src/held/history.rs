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
    /// The history has every event after this one.
    complete_after: Seq,
    /// The last event, kept or not.
    pub last: Seq,
    /// Someone listened when the primary last spoke.
    is_wanted: bool,
    wanted_at: u64,
}

impl History {
    /// For a copy that begins after the event `last`.
    pub fn after(last: Seq) -> Self {
        Self { complete_after: last, last, ..Self::default() }
    }

    #[inline]
    pub fn is_wanted(&self) -> bool {
        self.is_wanted
    }

    #[inline]
    pub fn set_wanted(&mut self, is_wanted: bool, now: u64) {
        if std::mem::replace(&mut self.is_wanted, is_wanted) {
            self.wanted_at = now;
        }
    }

    /// Recording goes on for a while after the last listener, which may come back.
    #[inline]
    fn is_recording(&self, now: u64) -> bool {
        self.is_wanted || (self.wanted_at > 0 && now < self.wanted_at + KEEP)
    }

    /// While it records: the events that it keeps, and the position that they follow.
    pub fn all(&self, now: u64) -> Option<(Seq, Vec<Event>)> {
        let events = self.events.iter().map(|(_, event)| event.clone());
        self.is_recording(now).then(|| (self.complete_after, events.collect()))
    }

    /// Takes in what [`History::all`] gave at the copy that this one begins from.
    pub fn inherit(&mut self, after: Seq, events: Vec<Event>, now: u64) {
        self.complete_after = after;
        self.wanted_at = now;
        self.bytes = events.iter().map(Event::size).sum();
        self.events = events.into_iter().map(|event| (now, event)).collect();
    }

    #[inline]
    pub fn record(&mut self, key: &[u8], version: Seq, verb: Verb, removed: bool, now: u64) {
        // A copy that is being filled applies again what it has inherited.
        if self.events.back().is_some_and(|(_, event)| event.version >= version) {
            return;
        }
        self.last = self.last.max(version);
        if self.is_recording(now) {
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
