//! Filling a new copy while writes go on.
//!
//! The table is sent in hash order, a chunk at a time, beside the log. A chunk may show a later state than the
//! follower has applied, but entries carry whole items, so applying them again ends in the same place.

use larder_engine::{Cursor, ItemRef, pin};
use larder_placement::MemberId;
use rustc_hash::FxHashMap;

use super::{Primary, Scope, log::Log, primary::Progress};
use crate::{
    Record,
    context::Context,
    item::{Current, Tier},
    message::Body,
};

/// A chunk counts as at least this share of the window, which bounds how many snapshots run at once.
const CHUNKS: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fill {
    Wanted,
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

impl Fill {
    /// Until the first chunk is answered, an acknowledgement may stem from the copy that the snapshot replaces.
    pub fn has_begun(self) -> bool {
        matches!(self, Self::Done | Self::Running { acked: 1.., .. })
    }

    pub fn handle_ack(&mut self, of: u64) {
        if let Self::Running { attempt, sent, acked, rest, .. } = self
            && *attempt == of
        {
            *acked = *sent;
            if rest.is_none() {
                *self = Self::Done;
            }
        }
    }
}

impl Progress {
    pub fn start_over(&mut self) {
        (self.fill, self.confirmed, self.sent) = (Fill::Wanted, false, None);
    }
}

/// What all of a member's snapshots may send now.
#[derive(Default)]
pub(crate) struct Allowance {
    pub bytes: isize,
    pub unanswered: FxHashMap<MemberId, usize>,
    attempts: u64,
}

fn on_disk(item: ItemRef) -> usize {
    Current::of(item).filter(|item| matches!(item.tier, Tier::Disk(_))).map_or(0, Current::length)
}

impl Primary {
    pub fn is_filling(&self) -> bool {
        self.followers.iter().any(|follower| follower.fill != Fill::Done)
    }

    pub fn count_unanswered(&self, allowance: &mut Allowance) {
        for follower in &self.followers {
            if let Fill::Running { sent, acked, bytes, .. } = follower.fill {
                *allowance.unanswered.entry(follower.member).or_default() += if sent > acked { bytes } else { 0 };
            }
        }
    }

    /// Sends each follower that is ready for it one chunk. Returns whether any snapshot began.
    pub(crate) fn send_chunks(
        &mut self,
        cx: &mut Context,
        scope: Scope,
        log: &mut Log,
        allowance: &mut Allowance,
    ) -> bool {
        let mut began = false;
        for follower in self.followers.iter_mut().filter(|follower| follower.fill != Fill::Done) {
            let spent = allowance.bytes <= 0 || allowance.unanswered.values().sum::<usize>() >= 2 * cx.config.window;
            let unanswered = allowance.unanswered.entry(follower.member).or_default();
            if spent || *unanswered >= cx.config.window || !cx.reaches(follower.member, scope.partition.epoch) {
                continue;
            }
            if follower.fill == Fill::Wanted {
                allowance.attempts += 1;
                let (attempt, start) = (allowance.attempts, self.commit);
                let refusal = log.contents.refusal.as_ref().map(|refusal| refusal.to_answer());
                let done = log.answers.all().iter().cloned().chain(refusal).collect();
                scope.tell(cx, follower.member, Body::Snapshot { attempt, start, done, last_event: log.history.last });
                follower.fill = Fill::Running { attempt, sent: 0, acked: 0, bytes: 0, rest: Some(Cursor::default()) };
                (follower.has, follower.sent, began) = (start, None, true);
            }
            let Fill::Running { attempt, sent, acked, bytes: charged, rest } = &mut follower.fill else { continue };
            // A member that is short of memory still gets the start, which frees what an earlier attempt left there.
            let is_short = cx.pressures.is_short(follower.member, scope.cache);
            let Some(cursor) = rest.filter(|_| sent == acked && (*sent == 0 || !is_short)) else { continue };
            let (mut items, mut bytes) = (Vec::<Record>::new(), 0);
            if !is_short {
                let (table, guard, mut found) = (log.contents.items.clone(), pin(), Vec::new());
                let next = table.table.iter(cursor, &guard).batch(|item| {
                    found.push(item);
                    bytes += item.size() + on_disk(item);
                    bytes < cx.config.chunk
                });
                if log.contents.tiers.on_disk > 0 && found.iter().any(|&item| on_disk(item) > 0) {
                    if cx.disk.reading < cx.config.window {
                        found.into_iter().for_each(|item| _ = cx.recall(scope.shard, &mut log.contents, item));
                    }
                    // The first chunk must go before the log does, so it goes empty.
                    if *sent > 0 {
                        continue;
                    }
                } else {
                    items.extend(found.into_iter().map(|item| Record::of(item, log.contents.dirt(item))));
                    *rest = next;
                }
            }
            scope.tell(cx, follower.member, Body::Chunk { attempt: *attempt, index: *sent, items });
            *sent += 1;
            *charged = bytes.max(cx.config.window / CHUNKS);
            *unanswered += *charged;
            allowance.bytes -= bytes as isize;
        }
        began
    }
}
