//! The primary's side of a request: from arrival to its entry in the log.

use bytes::Bytes;
use larder_engine::pin;
use larder_placement::{CacheSettings, MemberId, StoreWrites};
use larder_tiering::Fields;

use super::{
    Primary, Scope,
    load::{Source, is_gone},
    log::{Latest, Log},
};
use crate::{
    Cause, Command, Failure, Operation, Record, Reply, Request,
    command::{Effect, Setting},
    context::Context,
    message::{Answer, Change, Entry, Level, Outcome},
};

impl Primary {
    pub(super) fn handle_write(
        &mut self,
        cx: &mut Context,
        scope: Scope,
        log: &mut Log,
        from: MemberId,
        request: Request,
    ) {
        let (id, floor, key) = (request.id, request.floor, &request.operation.key);
        // Writes that were on their way behind one that was turned away must not overtake it.
        if self.turned_away.get(&from).is_some_and(|&first| floor <= first && first < id) {
            return;
        }
        self.turned_away.remove(&from);
        if request.retry {
            if let Some(reply) = log.answers.find(from, id).cloned() {
                let through = scope.cache.settings.store == Some(StoreWrites::Through);
                let rejected = log.contents.rejected.get(&scope.cache.hash(key)).filter(|_| through);
                let reply = rejected.map_or(reply, |(_, reason)| Reply::Failed(Failure::Rejected(reason.clone())));
                return self.commits.answer(cx, scope, log, key, Answer { origin: from, id, floor, reply });
            }
            let mut unapplied = log.after(log.applied).filter_map(|entry| entry.answer.as_ref());
            if unapplied.any(|answer| (answer.origin, answer.id) == (from, id))
                || self.writes.has(from, id)
                || self.loads.has(from, id)
            {
                return;
            }
        }
        self.admit(cx, scope, log, from, request);
    }

    pub(super) fn admit(&mut self, cx: &mut Context, scope: Scope, log: &mut Log, from: MemberId, request: Request) {
        if self.writes.is_empty() && self.admits(cx, scope, log) {
            self.start(cx, scope, log, from, request, None);
        } else if cx.waiting_bytes > cx.config.waiting_limit && from != cx.me && !request.operation.command.is_read() {
            self.turned_away.insert(from, request.id);
            scope.respond(cx, from, request.id, Outcome::Later);
        } else {
            cx.waiting_bytes += request.operation.size();
            self.writes.push(cx, scope, from, request);
        }
    }

    /// Returns whether any request was let in.
    pub(super) fn admit_waiting(&mut self, cx: &mut Context, scope: Scope, log: &mut Log) -> bool {
        let mut admitted = false;
        while !self.writes.is_empty()
            && self.admits(cx, scope, log)
            && let Some((from, request)) = self.writes.pop()
        {
            cx.waiting_bytes = cx.waiting_bytes.saturating_sub(request.operation.size());
            self.start(cx, scope, log, from, request, None);
            admitted = true;
        }
        admitted
    }

    /// Until it is current, another copy may hold an earlier attempt that could still be committed.
    pub(crate) fn has_room(&self, cx: &Context, log: &Log) -> bool {
        self.is_current() && !Self::is_full(cx, log)
    }

    pub(super) fn admits(&self, cx: &Context, scope: Scope, log: &Log) -> bool {
        self.has_room(cx, log) && !cx.pressures.any(scope, None, Level::Wait)
    }

    /// Every request logs an entry, even one that changes nothing: its commit shows that this was still the primary.
    /// `loaded` is a key and what the store has just said of it.
    pub(super) fn start(
        &mut self,
        cx: &mut Context,
        scope: Scope,
        log: &mut Log,
        origin: MemberId,
        request: Request,
        loaded: Option<(&Bytes, Option<&Record>)>,
    ) {
        let Request { id, floor, operation: Operation { ref key, ref command }, .. } = request;
        if !scope.owns(&request.operation) {
            return scope.respond(cx, origin, id, Outcome::Moved);
        }
        if cx.now.time > request.expires {
            return scope.respond(cx, origin, id, Outcome::Late(cx.now.time));
        }
        if self.loads.is_overwhelmed() || self.commits.is_overwhelmed() {
            return scope.respond(cx, origin, id, Outcome::failed(Failure::Busy));
        }
        let (guard, now, need) = (pin(), cx.now.unix_millis, command.need(&scope.cache.settings));
        let found = self.loads.source(key).map_or_else(|| self.look_up(cx, scope, log, key, need, &guard), Err);
        let latest = match (found, loaded) {
            (Ok(latest), _) => latest,
            (Err(Source::Store), Some((_, record))) => {
                Latest { item: record.and_then(Record::as_current), dirty: Fields::NONE }
            }
            (Err(source), _) => return self.load(cx, scope, log, (key.clone(), source), Some((origin, request))),
        };
        let expired = is_gone(scope, latest, now);
        let setting = Setting { now, default_ttl: scope.cache.default_ttl(key), next_version: log.last().next() };
        let (reply, effect) = command.run(latest.item.filter(|_| !expired), setting);
        let change = match effect {
            Effect::Put(_) if command.adds_data() && cx.pressures.any(scope, Some(key), Level::Refuse) => {
                Err(Failure::OutOfMemory)
            }
            Effect::Put(content) if content.value.len() > cx.config.max_value => {
                Err(Failure::TooLargeForMember { size: content.value.len(), limit: cx.config.max_value })
            }
            Effect::None if expired => Ok(expiry(&scope.cache.settings, latest.dirty)),
            effect => change(&scope.cache.settings, command, effect, latest.dirty, now),
        };
        let (reply, change) = change.map_or_else(|failure| (Reply::Failed(failure), Change::None), |it| (reply, it));
        if !matches!(change, Change::None) {
            self.loads.handle_write(key);
        }
        let mut answer = Some(Answer { origin, id, floor, reply });
        if command.is_read() {
            self.logged_reads.extend(answer.take().map(|answer| (log.last().next(), answer)));
        }
        Self::append(cx, scope, log, Entry { key: request.operation.key, change, answer });
    }
}

/// What becomes of an expired item. The store has the same expiry, unless the item is dirty.
pub(super) fn expiry(settings: &CacheSettings, dirty: Fields) -> Change {
    match (dirty.any() && settings.store.is_some(), settings.owns_store()) {
        (false, _) => Change::Drop(Cause::Expired),
        (true, true) => Change::Put { content: None, dirty: Fields::WHOLE },
        (true, false) => Change::None,
    }
}

/// What a command's effect comes to, given what the store is owed of the key already.
fn change(
    settings: &CacheSettings,
    command: &Command,
    effect: Effect,
    owed: Fields,
    now: u64,
) -> Result<Change, Failure> {
    let is_mapped = settings.writes_store() && !settings.columns.is_empty();
    let content = match effect {
        Effect::None => return Ok(Change::None),
        _ if settings.store == Some(StoreWrites::Unknown) => return Err(Failure::NoPolicy),
        Effect::Clear if !settings.owns_store() && owed.any() => return Ok(Change::None),
        Effect::Clear if !settings.owns_store() => return Ok(Change::Drop(Cause::Deleted)),
        Effect::Put(content) => Some(content).filter(|it| is_mapped || it.expires_at.is_none_or(|at| at > now)),
        Effect::Delete | Effect::Clear => None,
    };
    let dirty = match settings.writes_store() {
        true if is_mapped => owed | command.columns(&settings.columns, content.as_ref())?,
        true => Fields::WHOLE,
        false if settings.store.is_some() => owed,
        false => Fields::NONE,
    };
    Ok(if content.is_none() && !dirty.any() { Change::Drop(Cause::Deleted) } else { Change::Put { content, dirty } })
}
