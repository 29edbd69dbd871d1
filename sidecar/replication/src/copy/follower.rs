//! A copy that takes its changes from the primary.

use larder_placement::MemberId;

use super::{Scope, history::History, log::Log};
use crate::{
    Refusal, Seq,
    context::Context,
    item::fits,
    message::{Body, Entry},
};

#[derive(Default)]
pub(super) struct Follower {
    /// The primary whose snapshot this copy grew from. Until it is in sync, it can follow no other.
    source: Option<MemberId>,
    /// Its log is known to be a beginning of the primary's in this epoch.
    following: bool,
    /// The snapshot under way, and the chunk that comes next.
    expects: (u64, u64),
}

impl Follower {
    pub fn in_new_epoch(self) -> Self {
        Self { source: self.source, ..Self::default() }
    }

    pub fn is_following(&self) -> bool {
        self.following
    }

    pub fn handle(&mut self, cx: &mut Context, scope: Scope, log: &mut Log, primary: MemberId, body: Body) {
        let in_sync = scope.partition.in_sync.contains(&cx.me);
        let reply = match body {
            Body::Append { .. } if !in_sync && self.source != Some(primary) => Some(Body::Gap { lost: true }),
            Body::Append { first, entries, commit, whole, is_heard } => {
                log.history.is_wanted = is_heard;
                self.source = Some(primary);
                let reply = self.append(scope, log, first, entries, whole);
                while self.following && log.apply_next(scope.cache, commit, cx.now.unix_millis).is_some() {}
                log.trim(commit);
                reply
            }
            // A copy that is in sync may be the only one left, so nothing wipes it.
            Body::Snapshot { attempt, start, mut done, last_event } if !in_sync => {
                *log = Log::starting_at(start, scope.cache, cx);
                log.contents.items.enter(scope.partition.epoch, true);
                log.contents.refusal = Refusal::take_from(&mut done);
                log.answers.extend(done);
                log.history = History::after(last_event);
                *self = Self { source: Some(primary), following: true, expects: (attempt, 0) };
                cx.view_due = true;
                None
            }
            Body::Chunk { attempt, index, items } if !in_sync && self.expects == (attempt, index) => {
                items
                    .iter()
                    .filter(|item| fits(&item.key, item.content.as_ref()))
                    .for_each(|item| log.put(scope.cache, item, cx.now.unix_millis));
                self.expects.1 += 1;
                Some(Body::ChunkAck { attempt })
            }
            Body::Chunk { .. } => Some(Body::Gap { lost: false }),
            _ => None,
        };
        reply.into_iter().for_each(|body| scope.tell(cx, primary, body));
    }

    fn append(&mut self, scope: Scope, log: &mut Log, first: Seq, entries: Vec<Entry>, whole: bool) -> Option<Body> {
        if first > log.last().next() || !(self.following || whole) {
            return Some(Body::Gap { lost: whole });
        }
        if !entries.iter().all(|entry| fits(&entry.key, entry.change.content())) {
            return None;
        }
        if !std::mem::replace(&mut self.following, true) {
            // What an earlier primary sent beyond this point was never committed, unless it is in `entries` too.
            log.truncate(scope.cache, Seq(first.0.saturating_sub(1)));
        }
        let wants_ack = whole || !entries.is_empty();
        let known = (log.last().next().0 - first.0) as usize;
        entries.into_iter().skip(known).for_each(|entry| log.push(scope.cache, entry));
        wants_ack.then(|| Body::Ack(log.last()))
    }
}
