//! A partition's recent events, and the members that listen to them.
//!
//! While anyone listens, every copy keeps a history, so that whichever is promoted can tell a listener what it missed.

use std::collections::VecDeque;

use bytes::Bytes;
use larder_placement::{MemberId, MemberState};

use super::{Primary, Scope, log::Log};
use crate::{Event, Message, Seq, Verb, context::Context, message::Events};

/// How many milliseconds an event is kept, and how long a copy records after it last heard of a listener.
const KEEP: u64 = 15_000;

#[derive(Default)]
pub(crate) struct History {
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
    fn since(&self, position: Seq) -> Option<Vec<Event>> {
        let first = self.events.partition_point(|(_, event)| event.version <= position);
        (position >= self.complete_after).then(|| self.events.range(first..).map(|(_, event)| event.clone()).collect())
    }
}

#[derive(Default)]
pub(super) struct Listeners {
    /// Those that are yet to be answered, each with the position up to which it has heard.
    new: Vec<(MemberId, Option<Seq>)>,
    live: Vec<MemberId>,
    /// The last event that they have been sent.
    sent: Seq,
}

impl Listeners {
    pub fn any(&self) -> bool {
        !self.new.is_empty() || !self.live.is_empty()
    }

    pub fn remove(&mut self, member: MemberId) {
        self.live.retain(|&other| other != member);
        self.new.retain(|&(other, _)| other != member);
    }

    pub fn add(&mut self, member: MemberId, heard: Option<Seq>) {
        self.remove(member);
        self.new.push((member, heard));
    }
}

impl Primary {
    pub(crate) fn is_heard(&self) -> bool {
        self.listeners.any()
    }

    /// Sends the listeners what has been applied since the last call.
    pub(super) fn announce(&mut self, cx: &mut Context, scope: Scope, log: &mut Log) {
        let (is_current, listeners, history) = (self.is_current(), &mut self.listeners, &mut log.history);
        if !listeners.any() || !is_current {
            return;
        }
        let mut send = |to: MemberId, after: Option<Seq>, events: Option<Vec<Event>>| {
            let events = Events { after, through: log.applied, events };
            cx.send(to, Message::Events { shard: scope.shard, epoch: scope.partition.epoch, events });
        };
        let before = std::mem::replace(&mut listeners.sent, history.last);
        if before < history.last {
            listeners.live.iter().for_each(|&member| send(member, Some(before), history.since(before)));
        }
        for (member, heard) in listeners.new.drain(..) {
            send(
                member,
                None,
                heard.map_or(Some(Vec::new()), |heard| history.since(heard).filter(|_| heard <= log.applied)),
            );
            listeners.live.push(member);
        }
        listeners.live.retain(|&member| cx.map.member(member).is_some_and(|it| it.state != MemberState::Ended));
        history.is_wanted = listeners.any();
    }
}
