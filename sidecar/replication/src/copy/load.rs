//! The primary's side of a miss: one load, however many wait for it.

use std::time::Duration;

use bytes::Bytes;
use larder_engine::{Guard, pin};
use larder_placement::{MemberId, Replication, StoreWrites, Time};
use larder_tiering::Fields;
use rustc_hash::FxHashMap;

use super::{
    MAX_WAITING, Primary, Scope, Waiting,
    execute::Missing,
    log::{Latest, Log},
};
use crate::{
    Command, Content, Failure, LoadTicket, Output, Record, Request, RequestId, Verb,
    command::Need,
    context::Context,
    item::Tier,
    message::{Change, Level, Outcome},
};

/// How long a key that the store does not have is remembered, and how many such keys a partition remembers.
const ABSENCE: Duration = Duration::from_secs(1);
const MAX_ABSENT: usize = 16;
const HOLD: Duration = Duration::from_secs(3);

/// What has to be asked before a request can run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    Disk,
    Store,
}

#[derive(Default)]
pub(super) struct Loads {
    /// Every request for a key waits behind its load, so the load can never overwrite a newer write.
    waiting: FxHashMap<Bytes, (Source, Waiting)>,
    absent: FxHashMap<Box<[u8]>, Time>,
    /// A program needs all its keys at once. While one may be waiting, whatever is loaded is kept.
    holds_until: Time,
}

impl Loads {
    pub fn is_overwhelmed(&self) -> bool {
        self.waiting.len() >= MAX_WAITING
    }

    pub fn waiters(&self) -> usize {
        self.waiting.values().map(|(_, waiting)| waiting.requests.len()).sum()
    }

    pub fn source(&self, key: &[u8]) -> Option<Source> {
        self.waiting.get(key).map(|(source, _)| *source)
    }

    pub fn has(&self, from: MemberId, id: RequestId) -> bool {
        self.waiting.values().any(|(_, waiting)| waiting.has(from, id))
    }

    pub fn handle_write(&mut self, key: &[u8]) {
        if !self.absent.is_empty() {
            self.absent.remove(key);
        }
    }

    fn take(&mut self, key: &[u8], source: Source) -> Option<Waiting> {
        self.source(key).filter(|&from| from == source).and_then(|_| self.waiting.remove(key)).map(|(_, it)| it)
    }
}

impl Primary {
    /// What the copy knows of a key, if that is enough for a command with this need.
    pub(super) fn look_up<'a>(
        &self,
        cx: &Context,
        scope: Scope,
        log: &'a Log,
        key: &[u8],
        need: Need,
        guard: &'a Guard,
    ) -> Result<Latest<'a>, Source> {
        let (settings, latest) = (&scope.cache.settings, log.latest(scope.cache, key, guard));
        let ask_store = || {
            let is_absent = || self.loads.absent.get(key).is_some_and(|&until| cx.now.time < until);
            if settings.store.is_none() || need == Need::Nothing || is_absent() {
                Ok(latest.unwrap_or_default())
            } else {
                Err(Source::Store)
            }
        };
        let Some(latest) = latest else { return ask_store() };
        let Some(item) = latest.item else { return Ok(latest) };
        let is_expired = is_gone(scope, latest, cx.now.unix_millis);
        match item.tier {
            // Only what is cached of another's store expires.
            _ if is_expired && !settings.owns_store() && !latest.dirty.any() => ask_store(),
            _ if is_expired || need == Need::Nothing => Ok(latest),
            Tier::Disk(_) if need == Need::Value => Err(Source::Disk),
            Tier::Store { .. } if need == Need::Value || !settings.owns_store() => Err(Source::Store),
            _ => Ok(latest),
        }
    }

    /// Begins to load the key, unless that is under way. A prefetch has no request.
    fn load(
        &mut self,
        cx: &mut Context,
        scope: Scope,
        log: &mut Log,
        (key, source): (Bytes, Source),
        request: Option<(MemberId, Request)>,
    ) {
        let (_, waiting) = self.loads.waiting.entry(key).or_insert_with_key(|key| {
            let (items, guard) = (log.contents.items.clone(), pin());
            let stub = items.table.get(scope.cache.hash(key), key, &guard);
            if let Some(stub) = stub.filter(|_| request.is_some()) {
                items.mark(scope.cache, stub, cx.now.unix_millis);
            }
            match source {
                Source::Disk => stub.into_iter().for_each(|stub| _ = cx.recall(scope.shard, &mut log.contents, stub)),
                Source::Store => {
                    let (shard, epoch, is_prefetch) = (scope.shard, scope.partition.epoch, request.is_none());
                    cx.prefetching += usize::from(is_prefetch);
                    cx.out.push_back(Output::Load(LoadTicket { shard, epoch, key: key.clone(), is_prefetch }));
                }
            }
            (source, Waiting::default())
        });
        request.into_iter().for_each(|(from, request)| waiting.push(cx, scope, from, request));
    }

    /// Loads the keys, and has the request wait for the first of them.
    pub(super) fn wait_for(
        &mut self,
        cx: &mut Context,
        scope: Scope,
        log: &mut Log,
        missing: Missing,
        from: MemberId,
        request: Request,
    ) {
        if matches!(request.operation.command, Command::Atomic(_)) {
            self.loads.holds_until = cx.now.time + HOLD;
        }
        let mut waiter = Some((from, request));
        missing.into_iter().for_each(|key| self.load(cx, scope, log, key, waiter.take()));
    }

    /// Returns false if the key is being loaded already.
    pub(crate) fn prefetch(&mut self, cx: &mut Context, scope: Scope, log: &mut Log, key: &[u8]) -> bool {
        let is_new = self.loads.source(key).is_none();
        self.load(cx, scope, log, (Bytes::copy_from_slice(key), Source::Store), None);
        is_new
    }

    pub(crate) fn handle_recalled(&mut self, cx: &mut Context, scope: Scope, log: &mut Log, key: &[u8]) {
        let mut waiting = self.loads.take(key, Source::Disk).unwrap_or_default();
        while let Some((from, request)) = waiting.pop() {
            self.start(cx, scope, log, from, request, None);
        }
    }

    pub(crate) fn handle_loaded(
        &mut self,
        cx: &mut Context,
        scope: Scope,
        log: &mut Log,
        key: &Bytes,
        result: Result<Option<Content>, String>,
    ) {
        let Some(mut waiting) = self.loads.take(key, Source::Store) else { return };
        let result = result.map(|found| {
            let found = found.filter(|item| item.expires_at.is_none_or(|at| at > cx.now.unix_millis));
            self.keep(cx, scope, log, key, found)
        });
        while let Some((from, request)) = waiting.pop() {
            let need = request.operation.command.need(&scope.cache.settings);
            match &result {
                Ok(found) => self.start(cx, scope, log, from, request, Some(found.as_ref())),
                Err(cause) if self.look_up(cx, scope, log, key, need, &pin()).is_err() => {
                    scope.respond(cx, from, request.id, Outcome::failed(Failure::Store(cause.clone())));
                }
                Err(_) => self.start(cx, scope, log, from, request, None),
            }
        }
    }

    /// Puts what the store has in the log, and returns it as requests are to see it. Without room, a member still
    /// answers from the store, and only does not keep what it read.
    fn keep(
        &mut self,
        cx: &mut Context,
        scope: Scope,
        log: &mut Log,
        key: &Bytes,
        found: Option<Content>,
    ) -> Option<Record> {
        let (settings, guard, holds) = (&scope.cache.settings, pin(), cx.now.time < self.loads.holds_until);
        let known = log.latest(scope.cache, key, &guard).and_then(|latest| latest.item);
        // A stub keeps the item's version, so that being offloaded fails no compare-and-set.
        let version = known.filter(|_| settings.owns_store()).map(|stub| stub.version);
        let Some(mut content) = found else {
            if known.is_some() {
                Self::log_change(cx, scope, log, key, Change::Drop, Verb::None);
            }
            let absent = &mut self.loads.absent;
            if absent.len() >= if holds { 2 * MAX_WAITING } else { MAX_ABSENT } {
                *absent = FxHashMap::default();
            }
            absent.extend(
                (holds || key.len() <= 256)
                    .then(|| (key[..].into(), self.loads.holds_until.max(cx.now.time + ABSENCE))),
            );
            return None;
        };
        if !settings.owns_store() && content.expires_at.is_none() {
            let ttl = scope.cache.default_ttl(key);
            content.expires_at = ttl.map(|ttl| cx.now.unix_millis.saturating_add(ttl.as_millis() as u64));
        }
        let has_room = holds
            || (self.admits(cx, scope, log)
                && !Self::are_all_full(cx)
                && !cx.pressures.any(scope, Some(key), Level::Refuse));
        // Only where the store promises nothing may it give the item up.
        let moves = has_room
            && settings.hierarchical
            && (settings.store, settings.replication) == (Some(StoreWrites::OnOffload), Replication::Sync);
        let record = Record {
            key: key.clone(),
            content: Some(content),
            version: version.unwrap_or(log.last().next()),
            dirty: if moves { Fields::WHOLE } else { Fields::NONE },
            archived: None,
        };
        if has_room {
            Self::log_change(cx, scope, log, key, Change::Move(Box::new(record.clone())), Verb::None);
        }
        Some(record)
    }
}

/// Whether it counts as expired. A change to a mapped row outlives the TTL, since the row will.
pub(super) fn is_gone(scope: Scope, latest: Latest, now: u64) -> bool {
    latest.item.is_some_and(|item| item.is_expired(now))
        && (scope.cache.settings.columns.is_empty() || !latest.dirty.any())
}
