//! The primary's dealings with the store: loading on a miss, handing out dirty items, and holding replies until
//! a `Through` write is stored.

use std::ops::Bound;

use bytes::Bytes;
use larder_engine::pin;
use larder_placement::{MemberId, StoreWrites};
use rustc_hash::FxHashMap;

use super::{MAX_WAITING, Primary, Scope, Waiting, log::Log};
use crate::{
    Commit, Content, Failure, LoadTicket, Output, Record, Reply, Request, RequestId, Seq,
    context::Context,
    message::{Answer, Change, Entry, Level, Outcome},
};

#[derive(Default)]
pub(super) struct StoreWork {
    /// Every request for a key waits behind its load, so the load can never overwrite a newer write.
    loads: FxHashMap<Bytes, Waiting>,
    /// Replies that wait until the store has that version of the key, or a later one.
    unstored: FxHashMap<Bytes, Vec<(Seq, Answer)>>,
    unstored_count: usize,
    /// Dirty items up to this version have been handed out.
    handed_out: Seq,
}

impl StoreWork {
    pub fn is_overwhelmed(&self) -> bool {
        self.loads.len().max(self.unstored_count) >= MAX_WAITING
    }

    pub fn is_loading(&self, key: &[u8]) -> bool {
        self.loads.contains_key(key)
    }

    pub fn is_loading_for(&self, key: &[u8], from: MemberId, id: RequestId) -> bool {
        self.loads.get(key).is_some_and(|waiting| waiting.has(from, id))
    }

    pub fn load(&mut self, cx: &mut Context, scope: Scope, from: MemberId, request: Request) {
        let waiting = self.loads.entry(request.operation.key.clone()).or_insert_with_key(|key| {
            cx.out.push_back(Output::Load(LoadTicket {
                shard: scope.shard,
                epoch: scope.partition.epoch,
                key: key.clone(),
            }));
            Waiting::default()
        });
        waiting.push(cx, scope, from, request);
    }

    /// Sends a reply, at once or when the store has what it speaks of.
    pub fn answer(&mut self, cx: &mut Context, scope: Scope, log: &Log, key: &Bytes, answer: Answer) {
        let through = scope.cache.settings.store == Some(StoreWrites::Through);
        match through.then(|| log.dirty_version(scope.cache, key)).flatten() {
            Some(version) => {
                self.unstored.entry(key.clone()).or_default().push((version, answer));
                self.unstored_count += 1;
            }
            None => scope.respond(cx, answer.origin, answer.id, Outcome::Reply(answer.reply)),
        }
    }

    pub fn release(&mut self, cx: &mut Context, scope: Scope, key: &[u8], stored: Seq) {
        let Some(waiting) = self.unstored.get_mut(key) else { return };
        for (_, answer) in waiting.extract_if(.., |(version, _)| *version <= stored) {
            scope.respond(cx, answer.origin, answer.id, Outcome::Reply(answer.reply));
            self.unstored_count -= 1;
        }
        if waiting.is_empty() {
            self.unstored.remove(key);
        }
    }
}

impl Primary {
    pub(crate) fn handle_loaded(
        &mut self,
        cx: &mut Context,
        scope: Scope,
        log: &mut Log,
        key: &Bytes,
        result: Result<Option<Content>, String>,
    ) {
        let Some(mut waiting) = self.store.loads.remove(key) else { return };
        let loaded = result
            .as_ref()
            .ok()
            .and_then(Option::as_ref)
            .filter(|item| item.expires_at.is_none_or(|at| at > cx.now.unix_millis));
        // Without room, a member still answers from the store. It only does not keep what it read.
        let has_room = self.admits(cx, scope, log) && !Self::are_all_full(cx);
        if loaded.is_some() && has_room && !cx.pressures.any(scope, Some(key), Level::Refuse) {
            let change = Change::Put { content: loaded.cloned(), dirty: false };
            Self::append(cx, scope, log, Entry { key: key.clone(), change, answer: None });
        }
        while let Some((from, request)) = waiting.pop() {
            match &result {
                Err(cause)
                    if log.latest(scope.cache, key, &pin()).is_none() && !request.operation.command.is_blind() =>
                {
                    scope.respond(cx, from, request.id, Outcome::Reply(Reply::Failed(Failure::Store(cause.clone()))));
                }
                _ => self.run(cx, scope, log, from, request, loaded),
            }
        }
    }

    /// Adds dirty items to `batch`, the oldest first, until it has `room` bytes more.
    pub(crate) fn take_commits(&mut self, scope: Scope, log: &Log, batch: &mut Vec<Commit>, room: &mut usize) {
        let guard = pin();
        for (&version, key) in log.dirty.range((Bound::Excluded(self.store.handed_out), Bound::Unbounded)) {
            let Some(item) = log.items.table.get(scope.cache.hash(key), key, &guard).filter(|_| *room > 0) else {
                return;
            };
            // Small items are charged more than they weigh, which bounds their number too.
            *room = room.saturating_sub(item.size().max(2048));
            batch.push(Commit { shard: scope.shard, epoch: scope.partition.epoch, record: Record::of(item) });
            self.store.handed_out = version;
        }
    }

    pub(crate) fn handle_committed(
        &mut self,
        cx: &mut Context,
        scope: Scope,
        log: &mut Log,
        record: Record,
        stored: bool,
    ) {
        if stored {
            Self::append(
                cx,
                scope,
                log,
                Entry { key: record.key, change: Change::Stored(record.version), answer: None },
            );
        } else {
            self.store.handed_out = Seq::default();
        }
    }
}
