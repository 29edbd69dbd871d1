//! The primary's side of a request: from arrival to its entry in the log.

use larder_placement::{MemberId, StoreWrites};

use super::{Primary, Scope, log::Log};
use crate::{
    Command, Failure, Operation, Record, Reply, Request, Verb,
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
    /// `loaded` is what the store has just said of the key.
    pub(super) fn start(
        &mut self,
        cx: &mut Context,
        scope: Scope,
        log: &mut Log,
        origin: MemberId,
        request: Request,
        loaded: Option<Option<&Record>>,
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
        let done = match command {
            Command::Atomic(atomic) => {
                self.execute_program(cx, scope, log, atomic).map(|reply| (reply, Change::None, Verb::None))
            }
            _ => self.execute(cx, scope, log, &request.operation, loaded).map_err(|source| vec![(key.clone(), source)]),
        };
        let (reply, change, verb) = match done {
            Ok(done) => done,
            Err(missing) => return self.wait_for(cx, scope, log, missing, origin, request),
        };
        let mut answer = Some(Answer { origin, id, floor, reply });
        if command.is_read() {
            self.logged_reads.extend(answer.take().map(|answer| (log.last().next(), answer)));
        }
        Self::append(cx, scope, log, Entry { key: request.operation.key, change, verb, answer });
    }
}
