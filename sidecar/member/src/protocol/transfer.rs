//! Filling a new copy while writes go on.
//!
//! The table is sent in hash order, a chunk at a time, beside the log. A chunk may show a later state than the
//! follower has applied, but an entry either carries a whole item or edits only the version that it names, so applying
//! them again ends in the same place.

use larder_engine::{Cursor, ItemRef, pin};
use larder_partition::{Current, Tier};
use larder_placement::{MemberId, Protocol};
use larder_values::Seq;
use rustc_hash::FxHashMap;

use super::primary_context::PrimaryContext;
use crate::message::{Body, Missed};

/// A chunk counts as at least this share of the window, which bounds how many snapshots run at once.
const CHUNKS: usize = 16;
/// The same for one that ends its snapshot. At `CHUNKS` a round trip, a thousand small partitions would take so many
/// rounds that the maps between those would cost more than the data.
const LAST_CHUNKS: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fill {
    Wanted,
    /// The follower has been sent the log that it missed while it was away, as this attempt.
    Offered(u64),
    /// `rest` is `None` once the last chunk is sent. `bytes` is what the latest counts against the window.
    Running {
        attempt: u64,
        sent: u64,
        acked: u64,
        bytes: usize,
        rest: Option<Cursor>,
    },
    Done,
}

/// What all of a member's snapshots may send now.
#[derive(Default)]
pub struct Allowance {
    pub bytes: isize,
    pub unanswered: FxHashMap<MemberId, usize>,
    attempts: u64,
}

fn on_disk(item: ItemRef) -> usize {
    Current::of(item).filter(|item| matches!(item.tier, Tier::Disk(_))).map_or(0, Current::length)
}

impl Fill {
    /// Until the first chunk is answered, an acknowledgement may stem from the copy that the snapshot replaces.
    pub fn has_begun(self) -> bool {
        matches!(self, Self::Done | Self::Running { acked: 1.., .. })
    }

    pub fn handle_ack(&mut self, of: u64) {
        if *self == Self::Offered(of) {
            *self = Self::Done;
        } else if let Self::Running { attempt, sent, acked, rest, .. } = self
            && *attempt == of
        {
            *acked = *sent;
            if rest.is_none() {
                *self = Self::Done;
            }
        }
    }

    /// What it counts against its follower's window.
    pub fn unanswered(self) -> usize {
        if let Self::Running { sent, acked, bytes, .. } = self
            && sent > acked
        {
            bytes
        } else {
            0
        }
    }

    pub fn offer(context: &mut PrimaryContext, to: MemberId, missed: Missed, allowance: &mut Allowance) -> Self {
        allowance.attempts += 1;
        allowance.bytes -= missed.entries.len() as isize;
        context.network.tell_about(
            context.scope,
            to,
            Body::Resume { attempt: allowance.attempts, missed: Box::new(missed) },
        );
        Self::Offered(allowance.attempts)
    }

    /// Starts a new copy at `to`, whose log goes on from `start`.
    pub fn begin(context: &mut PrimaryContext, to: MemberId, start: Seq, allowance: &mut Allowance) -> Self {
        allowance.attempts += 1;
        let attempt = allowance.attempts;
        let ledger = &context.ledger;
        let refusal = ledger.log.contents.refusal.clone();
        let done = ledger.answers.all().to_vec();
        let last_event = ledger.log.history.last;
        context.network.tell_about(context.scope, to, Body::Snapshot { attempt, start, done, last_event, refusal });
        if !ledger.log.intents.is_empty() {
            context.network.tell_about(context.scope, to, Body::Intents { attempt, intents: ledger.log.intents.all() });
        }
        if let Some((after, events)) = ledger.log.history.all(context.network.now.unix_millis) {
            context.network.tell_about(context.scope, to, Body::History { attempt, after, events });
        }
        Self::Running { attempt, sent: 0, acked: 0, bytes: 0, rest: Some(Cursor::default()) }
    }

    /// Sends the next chunk, if the last has been answered.
    pub fn send_chunk(&mut self, context: &mut PrimaryContext, to: MemberId, allowance: &mut Allowance) {
        let Self::Running { attempt, sent, acked, bytes: charged, rest } = self else { return };
        let scope = context.scope;
        let shared = &mut *context.shared;
        let contents = &mut context.ledger.log.contents;
        // A member that is short of memory still gets the start, which frees what an earlier attempt left there.
        let is_short = shared.pressures.is_short(to, scope.cache);
        let Some(cursor) = rest.filter(|_| sent == acked && (*sent == 0 || !is_short)) else { return };
        let mut items = Vec::new();
        let mut bytes = 0;
        if !is_short {
            let table = contents.items.clone();
            let guard = pin();
            let mut found = Vec::new();
            let next = table.table.iter(cursor, &guard).batch(|item| {
                found.push(item);
                bytes += item.size() + on_disk(item);
                bytes < shared.config.chunk
            });
            if contents.tiers.on_disk > 0 && found.iter().any(|&item| on_disk(item) > 0) {
                if shared.budget.disk.reading < shared.config.window {
                    for item in found {
                        _ = shared.budget.disk.recall(scope.shard, contents, item);
                    }
                }
                // The first chunk must go before the log does, so it goes empty.
                if *sent > 0 {
                    return;
                }
            } else {
                items.extend(found.into_iter().map(|item| contents.whole(scope.cache, item)));
                // Protocol 2 would take an unsaved item for a dirty one.
                if context.network.map.protocol < Protocol::V3 {
                    for item in &mut items {
                        item.record.dirty = item.record.dirty.owed();
                    }
                }
                *rest = next;
            }
        }
        context.network.tell_about(scope, to, Body::Chunk { attempt: *attempt, index: *sent, items });
        *sent += 1;
        *charged = bytes.max(shared.config.window / if rest.is_some() { CHUNKS } else { LAST_CHUNKS });
        *allowance.unanswered.entry(to).or_default() += *charged;
        allowance.bytes -= bytes as isize;
    }
}
