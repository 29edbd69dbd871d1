//! The primary's side of a request: from arrival to its entry in the log.

use larder_engine::pin;
use larder_placement::MemberId;

use super::{Primary, Scope, log::Log};
use crate::{
    Content, Failure, Reply, Request, Seq,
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
        let Request { id, floor, .. } = request;
        // Writes that were on their way behind one that was turned away must not overtake it.
        if self.turned_away.get(&from).is_some_and(|&first| floor <= first && first < id) {
            return;
        }
        self.turned_away.remove(&from);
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
        if self.writes.is_empty() && self.admits(cx, scope, log) {
            self.start(cx, scope, log, from, request);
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
            self.start(cx, scope, log, from, request);
            admitted = true;
        }
        admitted
    }

    /// Until it is current, another copy may hold an earlier attempt that could still be committed.
    pub(super) fn has_room(&self, cx: &Context, log: &Log) -> bool {
        self.is_current() && !Self::is_full(cx, log)
    }

    pub(super) fn admits(&self, cx: &Context, scope: Scope, log: &Log) -> bool {
        self.has_room(cx, log) && !cx.pressures.any(scope, None, Level::Wait)
    }

    fn start(&mut self, cx: &mut Context, scope: Scope, log: &mut Log, from: MemberId, request: Request) {
        let (key, command) = (&request.operation.key, &request.operation.command);
        if !scope.owns(&request.operation) {
            return scope.respond(cx, from, request.id, Outcome::Moved);
        }
        if cx.now.time > request.expires {
            return scope.respond(cx, from, request.id, Outcome::Late(cx.now.time));
        }
        if self.store.is_overwhelmed() {
            return scope.respond(cx, from, request.id, Outcome::Reply(Reply::Failed(Failure::Busy)));
        }
        let must_ask = scope.cache.settings.store.is_some() && !command.is_blind();
        if self.store.is_loading(key) || (must_ask && log.latest(scope.cache, key, &pin()).is_none()) {
            self.store.load(cx, scope, from, request);
        } else {
            self.run(cx, scope, log, from, request, None);
        }
    }

    /// Every request logs an entry, even one that changes nothing: its commit shows that this was still the primary.
    /// `loaded` is what the store has, for a key that is not kept in memory.
    pub(super) fn run(
        &mut self,
        cx: &mut Context,
        scope: Scope,
        log: &mut Log,
        origin: MemberId,
        Request { id, floor, operation, .. }: Request,
        loaded: Option<&Content>,
    ) {
        let (guard, key, now) = (pin(), &operation.key, cx.now.unix_millis);
        let (item, dirty) =
            log.latest(scope.cache, key, &guard).unwrap_or((loaded.map(|item| item.as_current(Seq::default())), false));
        let expired = item.is_some_and(|item| item.expires_at.is_some_and(|at| at <= now));
        let setting = Setting { now, default_ttl: scope.cache.default_ttl(key), next_version: log.last().next() };
        let (mut reply, effect) = operation.command.run(item.filter(|_| !expired), setting);
        let stored = scope.cache.settings.store.is_some();
        let change = match effect {
            Effect::Put(_) if operation.command.adds_data() && cx.pressures.any(scope, Some(key), Level::Refuse) => {
                reply = Reply::Failed(Failure::OutOfMemory);
                Change::None
            }
            Effect::Put(content) => Change::Put { content: Some(content), dirty: stored },
            Effect::Delete => removal(stored),
            Effect::None if expired => removal(stored && dirty),
            Effect::None => Change::None,
        };
        let mut answer = Some(Answer { origin, id, floor, reply });
        if operation.command.is_read() {
            self.logged_reads.extend(answer.take().map(|answer| (log.last().next(), answer)));
        }
        Self::append(cx, scope, log, Entry { key: operation.key, change, answer });
    }
}

/// With `hide`, a tombstone stays until the store has the delete too.
pub(super) fn removal(hide: bool) -> Change {
    if hide { Change::Put { content: None, dirty: true } } else { Change::Drop }
}
