//! The primary's side of a request: from arrival to its entry in the log.

use larder_engine::{Cursor, pin};
use larder_placement::MemberId;

use super::{Primary, Scope, log::Log};
use crate::{
    Command, Failure, Record, Reply, Request,
    command::{Current, Effect},
    context::Context,
    message::{Answer, Change, Entry, Outcome},
    view,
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
        let Request { id, floor, .. } = request;
        if request.retry {
            if let Some(reply) = log.answers.find(from, id).cloned() {
                return self.store.answer(
                    cx,
                    scope,
                    log,
                    &request.operation.key,
                    Answer { origin: from, id, floor, reply },
                );
            }
            let mut unapplied = log.after(log.applied).filter_map(|entry| entry.answer.as_ref());
            if unapplied.any(|answer| (answer.origin, answer.id) == (from, id))
                || self.writes.has(from, id)
                || self.store.is_loading_for(&request.operation.key, from, id)
            {
                return;
            }
        }
        self.admit(cx, scope, log, from, request);
    }

    pub(super) fn admit(&mut self, cx: &mut Context, scope: Scope, log: &mut Log, from: MemberId, request: Request) {
        if self.writes.is_empty() && self.has_room(cx, log) {
            self.start(cx, scope, log, from, request);
        } else {
            self.writes.push(cx, scope, from, request);
        }
    }

    /// Returns whether any request was let in.
    pub(super) fn admit_waiting(&mut self, cx: &mut Context, scope: Scope, log: &mut Log) -> bool {
        let mut admitted = false;
        while self.has_room(cx, log)
            && let Some((from, request)) = self.writes.pop()
        {
            self.start(cx, scope, log, from, request);
            admitted = true;
        }
        admitted
    }

    /// Until it is current, another copy may hold an earlier attempt that could still be committed.
    fn has_room(&self, cx: &Context, log: &Log) -> bool {
        self.is_current() && !Self::is_full(cx, log)
    }

    fn start(&mut self, cx: &mut Context, scope: Scope, log: &mut Log, from: MemberId, request: Request) {
        let (key, command) = (&request.operation.key, &request.operation.command);
        if !scope.owns(key) {
            return scope.respond(cx, from, request.id, Outcome::Moved);
        }
        if cx.now.time > request.expires {
            return scope.respond(cx, from, request.id, Outcome::Late(cx.now.time));
        }
        if self.store.is_overwhelmed() {
            return scope.respond(cx, from, request.id, Outcome::Reply(Reply::Failed(Failure::Busy)));
        }
        let item = log.latest(scope.cache, key, !command.is_blind());
        let unknown = item.is_none() && scope.cache.settings.store.is_some() && !command.is_blind();
        if unknown || self.store.is_loading(key) {
            self.store.load(cx, scope, from, request);
        } else {
            self.run(cx, scope, log, from, request, item);
        }
    }

    /// Every request logs an entry, even one that changes nothing: its commit shows that this was still the primary.
    pub(super) fn run(
        &mut self,
        cx: &mut Context,
        scope: Scope,
        log: &mut Log,
        origin: MemberId,
        Request { id, floor, operation, .. }: Request,
        item: Option<Record>,
    ) {
        let now = cx.now.unix_millis;
        let expired = item.as_ref().filter(|item| item.expires_at.is_some_and(|at| at <= now));
        let live = item.as_ref().filter(|_| expired.is_none());
        let current =
            live.and_then(|item| Some(Current { value: item.value.as_deref()?, expires_at: item.expires_at }));
        let (mut reply, effect) = operation.command.run(current, now, scope.cache.default_ttl(&operation.key));
        let stored = scope.cache.settings.store.is_some();
        let grows = matches!(operation.command, Command::Set { .. } | Command::Increment(_));
        let change = match effect {
            Effect::Put { .. } if grows && cx.table_bytes > cx.config.budget => {
                reply = Reply::Failed(Failure::OutOfMemory);
                Change::None
            }
            Effect::Put { value, expires_at } => {
                cx.table_bytes += operation.size();
                Change::Put { value: Some(value), expires_at, dirty: stored }
            }
            Effect::Delete => removal(stored),
            Effect::None => expired.map_or(Change::None, |item| removal(stored && item.dirty)),
        };
        let mut answer = Some(Answer { origin, id, floor, reply });
        if operation.command.is_read() {
            self.logged_reads.extend(answer.take().map(|answer| (log.last().next(), answer)));
        }
        Self::append(cx, scope, log, Entry { key: operation.key, change, answer });
    }

    /// Removes the expired among the next `count` items, and returns where to go on.
    pub(crate) fn expire(
        &self,
        cx: &mut Context,
        scope: Scope,
        log: &mut Log,
        from: Cursor,
        count: &mut usize,
    ) -> Option<Cursor> {
        if !self.has_room(cx, log) {
            return None;
        }
        let (items, guard) = (log.items.clone(), pin());
        items.table.iter(from, &guard).batch(|item| {
            if view::expiry(item).is_some_and(|at| at <= cx.now.unix_millis) && !log.is_staged(item.key()) {
                let change = removal(view::is_dirty(item) && scope.cache.settings.store.is_some());
                Self::append(cx, scope, log, Entry { key: item.key().to_vec().into(), change, answer: None });
            }
            *count = count.saturating_sub(1);
            *count > 0
        })
    }

    /// Drops the keys under the cache's fenced prefixes, each once the store has it. Returns whether none is left.
    pub(crate) fn purge(&mut self, cx: &mut Context, scope: Scope, log: &mut Log) -> bool {
        if !self.has_room(cx, log) || self.commit < self.store.purged_to || log.applied < self.store.purged_to {
            return false;
        }
        let (items, guard) = (log.items.clone(), pin());
        let mut clear = true;
        for item in items.table.iter(Cursor::default(), &guard).filter(|item| scope.cache.is_fenced(item.key())) {
            clear = false;
            if Self::is_full(cx, log) {
                break;
            }
            if !view::is_dirty(item) || scope.cache.settings.store.is_none() {
                Self::append(
                    cx,
                    scope,
                    log,
                    Entry { key: item.key().to_vec().into(), change: Change::Drop, answer: None },
                );
                self.store.purged_to = log.last();
            }
        }
        clear
    }
}

/// With `hide`, a tombstone stays until the store has the delete too.
fn removal(hide: bool) -> Change {
    if hide { Change::Put { value: None, expires_at: None, dirty: true } } else { Change::Drop }
}
