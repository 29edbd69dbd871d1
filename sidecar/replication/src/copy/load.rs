//! The primary's side of a miss: one load, however many wait for it.

use bytes::Bytes;
use larder_engine::{Guard, pin};
use larder_placement::{MemberId, Replication, StoreWrites};
use larder_tiering::Fields;

use super::{
    Primary, Scope, Waiting,
    execute::Missing,
    loads::{Lesson, Load},
    log::{Latest, Log},
    rows::{are_alike, merge, put_row},
};
use crate::{
    Command, Content, Failure, LoadTicket, Output, Record, Request, STALEST, Verb,
    command::Need,
    context::Context,
    item::{Current, Tier},
    message::{Change, Level, Outcome},
};

/// What has to be asked before a request can run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    Disk,
    Store,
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
            let is_absent = || self.loads.lesson(key, cx.now.time).is_some_and(|lesson| lesson.is_absent);
            if settings.store.is_none() || need == Need::Nothing || is_absent() {
                Ok(latest.unwrap_or_default())
            } else {
                Err(Source::Store)
            }
        };
        let Some(latest) = latest else { return ask_store() };
        let Some(item) = latest.item else { return Ok(latest) };
        let is_expired = is_gone(scope, latest, cx.now.unix_millis);
        let is_doubted = log.contents.items.trust.doubts(item.created_at, cx.now.time)
            && need != Need::Nothing
            && self.loads.lesson(key, cx.now.time).is_none()
            && self.loads.program_from.is_none_or(|from| item.version <= from);
        match item.tier {
            // Its unstored changes are to be laid over the row.
            Tier::Disk(_) if is_doubted && latest.dirty.any() => Err(Source::Disk),
            _ if is_doubted => Err(Source::Store),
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
        let load = self.loads.running.entry(key).or_insert_with_key(|key| {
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
            let (began, session) = (cx.now.time, items.trust.session());
            Load { source, waiting: Waiting::default(), began, session, early: 0, has_changed: false }
        });
        request.into_iter().for_each(|(from, request)| load.waiting.push(cx, scope, from, request));
        if !load.has_changed && cx.now.time < load.began + STALEST {
            load.early = load.waiting.requests.len();
        }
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
            self.loads.hold(cx.now.time);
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
        let mut waiting = self.loads.take(key, Source::Disk).map(|load| load.waiting).unwrap_or_default();
        while let Some((from, request)) = waiting.pop() {
            self.start(cx, scope, log, from, request, None);
        }
    }

    /// `fault` is why nothing can be stored under the key.
    pub(crate) fn handle_loaded(
        &mut self,
        cx: &mut Context,
        scope: Scope,
        log: &mut Log,
        key: &Bytes,
        result: Result<Option<Content>, String>,
        fault: Option<&str>,
    ) {
        let Some(mut load) = self.loads.take(key, Source::Store) else { return };
        let (trust, now) = (log.contents.items.trust.clone(), cx.now.time);
        let found = match result {
            Ok(found) => found.filter(|item| item.expires_at.is_none_or(|at| at > cx.now.unix_millis)),
            Err(cause) => return self.fail(cx, scope, log, key, load.waiting, &cause),
        };
        let is_sound = !trust.doubts(load.session, now);
        let is_on_disk = |it: Latest| it.dirty.any() && it.item.is_some_and(|item| item.tier != Tier::Memory);
        if (is_sound || load.early > 0) && !log.latest(scope.cache, key, &pin()).is_some_and(is_on_disk) {
            let (is_absent, follows) = (found.is_none(), trust.follows());
            let found =
                found.map(|row| Content { created_at: if follows { load.session } else { row.created_at }, ..row });
            let record = self.keep(cx, scope, log, key, found, load.session);
            let lesson = || Lesson { key: key.clone(), is_absent, fault: fault.map(Into::into) };
            if (is_absent || follows) && !load.has_changed {
                self.loads.remember(lesson(), now, follows.then_some(load.began));
            }
            self.loads.at_hand = Some(lesson());
            let served = if is_sound { usize::MAX } else { load.early };
            for (from, request) in std::iter::from_fn(|| load.waiting.pop()).take(served) {
                self.start(cx, scope, log, from, request, Some(record.as_ref()));
            }
            self.loads.at_hand = None;
        }
        while let Some((from, request)) = load.waiting.pop() {
            self.start(cx, scope, log, from, request, None);
        }
    }

    /// Fails the requests that cannot do without the store.
    fn fail(&mut self, cx: &mut Context, scope: Scope, log: &mut Log, key: &[u8], mut waiting: Waiting, cause: &str) {
        while let Some((from, request)) = waiting.pop() {
            let need = request.operation.command.need(&scope.cache.settings);
            if self.look_up(cx, scope, log, key, need, &pin()).is_err() {
                scope.respond(cx, from, request.id, Outcome::failed(Failure::Store(cause.into())));
            } else {
                self.start(cx, scope, log, from, request, None);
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
        session: u64,
    ) -> Option<Record> {
        let (settings, guard, holds) = (&scope.cache.settings, pin(), self.loads.holds(cx.now.time));
        let Latest { item: known, dirty } = log.latest(scope.cache, key, &guard).unwrap_or_default();
        // Only a followed table is asked about a row that has unstored changes.
        if dirty.any() && !settings.columns.is_empty() {
            let row = found.as_ref().map_or(&[][..], |row| &row.value);
            let change = known.and_then(|item| {
                let value = merge(&settings.columns, item.value, dirty, row);
                (item.created_at != session || !are_alike(&value, item.value))
                    .then(|| put_row(item, value, session, dirty))
            });
            change.into_iter().for_each(|change| Self::log_change(cx, scope, log, key, change, Verb::None));
            return None;
        }
        // A stub keeps the item's version, so that being offloaded fails no compare-and-set. So does a row that has
        // been doubted and is the same.
        let is_same = |item: &Current| {
            found.as_ref().is_some_and(|row| log.contents.items.trust.follows() && row.value == item.value)
        };
        let version = known.filter(|item| settings.owns_store() || is_same(item)).map(|item| item.version);
        let is_known = known.is_some();
        let Some(mut content) = found else {
            if is_known {
                Self::log_change(cx, scope, log, key, Change::Drop, Verb::None);
            }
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
        } else if is_known && log.contents.items.trust.follows() {
            Self::log_change(cx, scope, log, key, Change::Drop, Verb::None);
        }
        Some(record)
    }
}

/// Whether it counts as expired. A change to a mapped row outlives the TTL, since the row will.
pub(super) fn is_gone(scope: Scope, latest: Latest, now: u64) -> bool {
    latest.item.is_some_and(|item| item.is_expired(now))
        && (scope.cache.settings.columns.is_empty() || !latest.dirty.any())
}
