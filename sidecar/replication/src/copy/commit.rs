//! The primary's side of commits: handing out dirty items, and holding replies until the store has them.

use std::time::Duration;

use bytes::Bytes;
use larder_engine::{ItemRef, pin};
use larder_placement::{MemberId, StoreWrites, Time};
use larder_tiering::Fields;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{MAX_WAITING, Primary, Scope, log::Log, rows::HEEDED};
use crate::{
    Commit, Committed, Failure, Record, Reply, Request, Retaken, Seq, Verb,
    context::Context,
    item::{Current, Tier, is_dirty},
    message::{Answer, Change, Outcome},
};

/// A flush may begin a page of a scan, which lists the store. Nothing moves out of the store for this long.
const SCAN_LASTS: Duration = Duration::from_secs(30);
/// What a commit takes besides its key and value. That bounds the number of small ones in a batch.
pub(crate) const COMMIT_BYTES: usize = 256;
/// A refused change may have been mended by a later one. A key that is always written again is given up after this
/// many refusals in a row.
const MAX_STRIKES: u8 = 3;

/// A flush, or under `Through` a program. Its reply waits until the store has the changes up to `position`.
struct Flush {
    position: Seq,
    /// The only keys that count, if they are known.
    keys: Option<FxHashSet<Bytes>>,
    answer: Answer,
    expires: Time,
}

#[derive(Default)]
pub(super) struct Commits {
    /// Replies that wait until the store has that version of the key, or a later one, in the order of arrival.
    unstored: FxHashMap<Bytes, Vec<(Seq, Answer)>>,
    unstored_count: usize,
    flushes: Vec<Flush>,
    /// The keys that programs have used, by the position of their unapplied answers.
    programs: FxHashMap<Seq, FxHashSet<Bytes>>,
    strikes: FxHashMap<Bytes, u8>,
    /// Dirty keys that leave memory or the disk once they are stored, with the bytes that this will free.
    offloading: FxHashMap<Bytes, usize>,
    /// Keys that have been read back and are to be removed from the store, and until when none is.
    moved_up: FxHashSet<Bytes>,
    scanned_until: Time,
}

impl Commits {
    pub fn is_overwhelmed(&self) -> bool {
        self.unstored_count.max(self.flushes.len()) >= MAX_WAITING
    }

    pub fn handle_program(&mut self, position: Seq, keys: FxHashSet<Bytes>) {
        self.programs.insert(position, keys);
    }

    /// Sends a reply, at once or when the store has what it speaks of.
    pub fn answer(&mut self, cx: &mut Context, scope: Scope, log: &Log, key: &Bytes, answer: Answer) {
        let through = scope.cache.settings.store == Some(StoreWrites::Through);
        let keys = through.then(|| self.programs.remove(&log.applied)).flatten();
        if through && matches!(answer.reply, Reply::Program(_)) {
            let expires = cx.now.time + cx.config.deadline;
            return self.flushes.push(Flush { position: log.applied, keys, answer, expires });
        }
        match (through && answer.reply != HEEDED).then(|| log.contents.dirty_version(scope.cache, key)).flatten() {
            Some(version) => {
                self.unstored.entry(key.clone()).or_default().push((version, answer));
                self.unstored_count += 1;
            }
            None => scope.respond(cx, answer.origin, answer.id, Outcome::Reply(answer.reply)),
        }
    }

    /// The entry has just been applied.
    pub fn handle_applied(&mut self, cx: &mut Context, scope: Scope, key: &Bytes, change: &Change) {
        let (stored, refusal) = match change {
            Change::Stored(version) => (*version, None),
            Change::Rejected(reason) => (Seq(u64::MAX), Some(reason)),
            Change::Move(record) if record.dirty.any() && cx.now.time >= self.scanned_until => {
                cx.commits_due = true;
                self.moved_up.insert(key.clone());
                return;
            }
            Change::Put { dirty, .. } if dirty.any() => return cx.commits_due = true,
            // The key is clean now.
            Change::Put { .. } | Change::Drop | Change::Move(_) if self.unstored.contains_key(key) => {
                (Seq(u64::MAX), None)
            }
            _ => return,
        };
        cx.commits_due = true;
        if let Some(reason) = refusal {
            for Flush { keys, answer, .. } in &mut self.flushes {
                if matches!(answer.reply, Reply::Program(_)) && keys.as_ref().is_none_or(|keys| keys.contains(key)) {
                    answer.reply = Reply::Failed(Failure::Rejected(reason.to_string()));
                }
            }
        }
        let Some(waiting) = self.unstored.get_mut(key) else { return };
        for (_, answer) in waiting.extract_if(.., |(version, _)| *version <= stored) {
            let reply = refusal.map_or(answer.reply, |reason| Reply::Failed(Failure::Rejected(reason.to_string())));
            scope.respond(cx, answer.origin, answer.id, Outcome::Reply(reply));
            self.unstored_count -= 1;
        }
        if waiting.is_empty() {
            self.unstored.remove(key);
        }
    }

    pub fn finish_flushes(&mut self, cx: &mut Context, scope: Scope, log: &Log) {
        let tracker = &log.contents.tracker;
        self.flushes.retain(|Flush { position, keys, answer, expires }| {
            let owes = tracker.owes(position.0)
                && keys.as_ref().is_none_or(|keys| keys.iter().any(|key| tracker.owes_key(key, position.0)));
            if !owes {
                let refusal = log.contents.refusal.as_ref().filter(|_| answer.reply == Reply::Flag(true));
                let reply = refusal.map_or_else(|| answer.reply.clone(), |refusal| refusal.to_reply());
                scope.respond(cx, answer.origin, answer.id, Outcome::Reply(reply));
            }
            owes && cx.now.time < *expires
        });
    }
}

impl Primary {
    pub(super) fn flush(&mut self, cx: &mut Context, scope: Scope, log: &mut Log, from: MemberId, request: &Request) {
        if self.commits.is_overwhelmed() {
            return scope.respond(cx, from, request.id, Outcome::failed(Failure::Busy));
        }
        log.contents.tracker.call_all(cx.now.unix_millis);
        // An item that is moving up is about to be dirty, and stays in the store.
        (log.contents.flushed_to, self.commits.scanned_until) = (log.applied, cx.now.time + SCAN_LASTS);
        self.commits.moved_up.clear();
        let answer = Answer { origin: from, id: request.id, floor: request.floor, reply: Reply::Flag(true) };
        self.commits.flushes.push(Flush { position: log.applied, keys: None, answer, expires: request.expires });
        cx.commits_due |= log.contents.tracker.due() > 0;
    }

    /// Has a dirty item committed, and then offloaded. `frees` is what that counts for.
    pub(crate) fn call(&mut self, cx: &mut Context, log: &mut Log, key: &[u8], frees: usize) {
        log.contents.tracker.call(key, cx.now.unix_millis);
        self.commits.offloading.insert(Bytes::copy_from_slice(key), frees);
        cx.commits_due = true;
    }

    /// The bytes that commits under way will free.
    pub(crate) fn offloading(&self) -> usize {
        self.commits.offloading.values().sum()
    }

    pub(crate) fn is_flushing(&self) -> bool {
        !self.commits.flushes.is_empty()
    }

    /// How many keys are to be removed from the store.
    pub(crate) fn moved_up(&self) -> usize {
        self.commits.moved_up.len()
    }

    /// Adds dirty items to `batch`, the oldest first, until it has `room` bytes more.
    pub(crate) fn take_commits(
        &mut self,
        cx: &mut Context,
        scope: Scope,
        log: &mut Log,
        batch: &mut Vec<Commit>,
        room: &mut usize,
    ) {
        let (contents, guard, (shard, epoch)) = (&mut log.contents, pin(), (scope.shard, scope.partition.epoch));
        let items = contents.items.clone();
        let mut fits = |bytes: usize| std::mem::replace(room, room.saturating_sub(bytes + COMMIT_BYTES)) > 0;
        let found = contents.tracker.sendable().filter_map(|key| items.table.get(scope.cache.hash(key), key, &guard));
        let length = |item: ItemRef| item.key().len() + Current::of(item).map_or(0, Current::length);
        for item in Vec::from_iter(found.take_while(|&item| fits(length(item)))) {
            if !cx.recall(shard, contents, item) && contents.tracker.handle_sent(item.key()) {
                let record = Record::of(item, contents.dirt(item));
                if !scope.cache.settings.columns.is_empty() {
                    self.rows.handle_sent(&record.key);
                }
                batch.push(Commit { shard, epoch, record, is_move: false });
            }
        }
        for key in self.commits.moved_up.extract_if(|key| fits(key.len())) {
            if !contents.tracker.is_due(&key) && contents.tracker.handle_sent(&key) {
                let record =
                    Record { key, content: None, version: Seq::default(), dirty: Fields::WHOLE, archived: None };
                batch.push(Commit { shard, epoch, record, is_move: true });
            }
        }
    }

    /// The key of an unanswered commit as it is now.
    pub(crate) fn retake(&mut self, cx: &mut Context, scope: Scope, log: &Log, commit: &Commit) -> Retaken {
        let (key, guard) = (&commit.record.key, pin());
        let is_at_hand =
            |item: &ItemRef| is_dirty(*item) && Current::of(*item).is_none_or(|it| it.tier == Tier::Memory);
        match log.contents.get(scope.cache, key, &guard).filter(is_at_hand) {
            Some(_) if !self.is_current() || cx.leased(scope.partition).is_none() => Retaken::Later,
            Some(item) if !commit.is_move => {
                if !scope.cache.settings.columns.is_empty() {
                    self.rows.handle_sent(key);
                }
                Retaken::Now(Commit { record: Record::of(item, log.contents.dirt(item)), ..*commit })
            }
            _ => Retaken::Never,
        }
    }

    /// Returns whether an entry in the log will end the commit.
    pub(crate) fn handle_committed(
        &mut self,
        cx: &mut Context,
        scope: Scope,
        log: &mut Log,
        commit: &Commit,
        outcome: Committed,
    ) -> bool {
        let Record { key, version, .. } = &commit.record;
        let (items, guard) = (log.contents.items.clone(), pin());
        let item = items.table.get(scope.cache.hash(key), key, &guard);
        let latest = item.filter(|item| item.meta().version == version.0 && !log.is_staged(key));
        let (since, strikes) = (self.rows.handle_answered(key), self.commits.strikes.remove(key).unwrap_or(0) + 1);
        let row = if let Committed::Row(row) = &outcome { Some(row.clone()) } else { None };
        self.loads.handle_own_commit(key);
        let change = match outcome {
            Committed::Failed if commit.is_move && cx.now.time >= self.commits.scanned_until => {
                self.commits.moved_up.insert(key.clone());
                None
            }
            _ if commit.is_move => None,
            Committed::Failed => None,
            Committed::Stored | Committed::Row(_) => {
                let leaves = self.commits.offloading.remove(key).and(latest).and_then(Current::of);
                Some(leaves.map_or(Change::Stored(*version), |item| offloaded(cx, key, item)))
            }
            Committed::Rejected(reason) => {
                self.commits.offloading.remove(key);
                let is_final = latest.is_some() || strikes >= MAX_STRIKES;
                self.commits.strikes.extend((!is_final).then(|| (key.clone(), strikes)));
                is_final.then(|| Change::Rejected(reason.into()))
            }
        };
        let verb = if matches!(change, Some(Change::Rejected(_))) { Verb::Evicted } else { Verb::None };
        let Some(change) = change else { return false };
        let stays = matches!(change, Change::Stored(_));
        Self::log_change(cx, scope, log, key, change, verb);
        if let Some((since, row)) = since.zip(row).filter(|_| stays) {
            self.take_row(cx, scope, log, &commit.record, since, &row);
        }
        true
    }
}

/// The change that leaves an item to the store. A stub is worth keeping only for a value that is much larger.
pub(crate) fn offloaded(cx: &Context, key: &[u8], item: Current) -> Change {
    if item.length() < cx.config.stub_from || matches!(item.tier, Tier::Store { .. }) {
        Change::Drop
    } else {
        Change::Move(Box::new(Record::stub(key, item)))
    }
}
