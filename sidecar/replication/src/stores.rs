//! The calls by which a member's owner connects it to the stores.

use bytes::Bytes;
use larder_placement::{CacheId, Epoch, MemberState, Shard, StoreWrites};
use larder_tiering::Stamp;

use crate::{
    Assurance, Content, Member, Record,
    copy::{COMMIT_BYTES, Copy},
    member::scope,
    message::Level,
};

/// A dirty item on its way to the store.
#[derive(Clone, Debug, PartialEq)]
pub struct Commit {
    pub(crate) shard: Shard,
    pub(crate) epoch: Epoch,
    pub record: Record,
    /// The item lives on in memory, and only the store gives it up.
    pub(crate) is_move: bool,
}

/// How a commit ended.
#[derive(Clone, Debug)]
pub enum Committed {
    Stored,
    /// It is to be tried again.
    Failed,
    /// The store will never take it, for this reason.
    Rejected(String),
    /// It is stored in a mapped table, whose row now reads as this hash. Without a row that is empty.
    Row(Bytes),
}

/// Whether a commit can be tried again.
#[derive(Debug)]
pub enum Retaken {
    /// As this one, which takes its place. The member is still the key's primary, so no successor has written it yet.
    Now(Commit),
    /// A lease is on its way.
    Later,
    /// Answer it with [`Committed::Failed`].
    Never,
}

impl Commit {
    /// Lets go of the value, for as long as it waits to be taken again.
    pub fn without_value(mut self) -> Self {
        self.record.content = None;
        self
    }
}

/// Names a load from the store. Its result is ignored if the partition has changed meanwhile.
#[derive(Clone, Debug, PartialEq)]
pub struct LoadTicket {
    pub shard: Shard,
    pub epoch: Epoch,
    pub key: Bytes,
    pub(crate) is_prefetch: bool,
}

/// What one cache's store is owed by this member's primaries.
#[derive(Clone, Copy, Debug, Default)]
pub struct Backlog {
    /// The keys that are due, those being committed among them.
    pub items: usize,
    /// What could be sent now, counted as [`Member::take_commits`] does.
    pub ready_bytes: usize,
    /// Since when the oldest has been due, in Unix milliseconds.
    pub since: Option<u64>,
    /// Someone is waiting: a writer, a flush, a handover, a region that is moving, or eviction.
    pub is_awaited: bool,
}

impl Member {
    /// `result` has what is stored, or why it could not be read.
    pub fn handle_loaded(&mut self, ticket: &LoadTicket, result: Result<Option<Content>, String>) {
        self.finish_load(ticket, result, None);
    }

    /// The store has nothing under the key, and for this reason never can.
    pub fn handle_bad_key(&mut self, ticket: &LoadTicket, reason: &str) {
        self.finish_load(ticket, Ok(None), Some(reason));
    }

    /// With a reason, changes that the cache's store would be owed are refused.
    pub fn set_unwritable(&mut self, cache: CacheId, reason: Option<String>) {
        self.cx.unwritable.remove(&cache);
        self.cx.unwritable.extend(reason.map(|reason| (cache, reason)));
    }

    /// The rows of a cache that follows its table are served only as far as the last assurance covers them.
    pub fn set_following(&mut self, cache: CacheId, follows: bool, assurance: Option<Assurance>) {
        self.cx.trust.entry(cache).or_default().set(follows, assurance);
    }

    fn finish_load(&mut self, ticket: &LoadTicket, result: Result<Option<Content>, String>, fault: Option<&str>) {
        let map = self.cx.map.clone();
        if ticket.is_prefetch {
            self.cx.prefetching -= 1;
            self.offloader.handle_prefetched(result.is_ok(), self.cx.now.time);
        }
        if let Some(scope) = scope(&map, ticket.shard).filter(|scope| scope.partition.epoch == ticket.epoch)
            && let Some((primary, log)) = self.copies.get_mut(&ticket.shard).and_then(Copy::as_primary)
        {
            primary.handle_loaded(&mut self.cx, scope, log, &ticket.key, result, fault);
            self.touch(ticket.shard);
        }
    }

    pub fn backlog(&self, cache: CacheId) -> Backlog {
        let map = &self.cx.map;
        let Some(cache) = map.cache(cache) else { return Backlog::default() };
        let mut backlog = Backlog {
            is_awaited: cache.settings.store == Some(StoreWrites::Through)
                || !cache.fenced.is_empty()
                || map.member(self.cx.me).is_none_or(|me| me.state != MemberState::Up),
            ..Backlog::default()
        };
        for shard in self.owing.iter().filter(|shard| shard.cache == cache.id) {
            let Some((copy, scope)) = self.copies.get(shard).zip(scope(map, *shard)) else { continue };
            let (Some(primary), tracker) = (copy.primary(), &copy.log.contents.tracker) else { continue };
            let (keys, bytes) = tracker.ready();
            backlog.items += tracker.due();
            backlog.ready_bytes += bytes + (keys + primary.moved_up()) * COMMIT_BYTES;
            backlog.since = backlog.since.into_iter().chain(tracker.oldest()).min();
            let is_short =
                [Level::Wait, Level::Refuse].into_iter().any(|level| self.cx.pressures.any(scope, None, level));
            backlog.is_awaited |= primary.is_flushing() || is_short;
        }
        backlog
    }

    /// About `room` bytes of a cache's dirty items, none of which is in another commit. Answer for each with
    /// [`Member::handle_committed`].
    pub fn take_commits(&mut self, cache: CacheId, mut room: usize) -> (Stamp, Vec<Commit>) {
        let (map, mut batch) = (self.cx.map.clone(), Vec::new());
        let mut shards: Vec<Shard> = self.owing.iter().copied().filter(|shard| shard.cache == cache).collect();
        // The partitions that have waited longest come first.
        shards.sort_by_cached_key(|shard| self.copies.get(shard).and_then(|copy| copy.log.contents.tracker.oldest()));
        for shard in shards {
            if let Some(scope) = scope(&map, shard).filter(|_| room > 0 && self.cx.has_standing())
                && let Some((primary, log)) = self.copies.get_mut(&shard).and_then(Copy::as_primary)
                && primary.is_current()
            {
                primary.take_commits(&mut self.cx, scope, log, &mut batch, &mut room);
                self.note_owing(shard);
            }
        }
        (self.next_stamp(), batch)
    }

    /// For commits that have been taken again, in the same turn.
    pub fn next_stamp(&mut self) -> Stamp {
        self.batches += 1;
        Stamp { epoch: self.cx.map.epoch.0, version: self.batches }
    }

    /// Takes an unanswered commit again, with what has changed since.
    pub fn retake_commit(&mut self, commit: &Commit) -> Retaken {
        let map = self.cx.map.clone();
        let scope = scope(&map, commit.shard).filter(|scope| scope.partition.epoch == commit.epoch);
        match scope.zip(self.copies.get_mut(&commit.shard).and_then(Copy::as_primary)) {
            Some((scope, (primary, log))) => primary.retake(&mut self.cx, scope, log, commit),
            None => Retaken::Never,
        }
    }

    /// Returns whether the change is given up, and the item with it.
    pub fn handle_committed(&mut self, commit: &Commit, outcome: Committed) -> bool {
        let (map, is_rejected) = (self.cx.map.clone(), matches!(outcome, Committed::Rejected(_)));
        let Some(copy) = self.copies.get_mut(&commit.shard) else { return false };
        let current = scope(&map, commit.shard).filter(|scope| scope.partition.epoch == commit.epoch);
        let is_logged = current
            .zip(copy.as_primary())
            .is_some_and(|(scope, (primary, log))| primary.handle_committed(&mut self.cx, scope, log, commit, outcome));
        if !is_logged {
            copy.log.contents.tracker.handle_answered(&commit.record.key);
            self.cx.commits_due = true;
        }
        self.touch(commit.shard);
        is_logged && is_rejected
    }

    /// Keeps the list of partitions that have something for a store.
    pub(crate) fn note_owing(&mut self, shard: Shard) {
        let owes = self.copies.get(&shard).is_some_and(|copy| {
            copy.primary().is_some_and(|primary| copy.log.contents.tracker.due() + primary.moved_up() > 0)
        });
        if owes {
            self.cx.commits_due |= self.owing.insert(shard);
        } else if !self.owing.is_empty() {
            self.owing.remove(&shard);
        }
    }

    /// With no member to hand over to, or with keys that are changing partition, even `OnOffload` stores it all.
    pub(crate) fn call_stranded(&mut self) {
        let map = self.cx.map.clone();
        let is_last = !map.members.iter().any(|member| member.stores() && member.state == MemberState::Up);
        for cache in map.caches.iter().filter(|cache| is_last || !cache.fenced.is_empty()) {
            for (&shard, copy) in self.copies.iter_mut().filter(|(shard, _)| shard.cache == cache.id) {
                if let Some((_, log)) = copy.as_primary().filter(|(_, log)| log.contents.tracker.dirty() > 0) {
                    log.contents.tracker.call_all(self.cx.now.unix_millis);
                    self.touched.push(shard);
                }
            }
        }
    }
}
