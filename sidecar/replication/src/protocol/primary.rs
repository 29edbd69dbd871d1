//! The copy that leads: a request from its arrival to its entry in the log, and the entry to its reply.

use std::collections::VecDeque;

use bytes::Bytes;
use larder_engine::pin;
use larder_partition::{
    Change, Command, Entry, Loaded, Log, Missing, Operation, Ran, Record, Scope, Source, Writer, run_program,
};
use larder_placement::{MemberId, Replication, StoreWrites};
use larder_values::{Content, Failure, Reply, Seq, Verb};
use rustc_hash::FxHashMap;

use super::{
    followers::Followers,
    lead::Lead,
    listeners::Listeners,
    message::{Answer, Level, Outcome, Request, RequestId},
    output::{LoadTicket, Output},
    post::Post,
    replies::Replies,
    waiting::{MAX_WAITING, Waiting},
};

pub struct Primary {
    pub writer: Writer,
    pub followers: Followers,
    pub listeners: Listeners,
    pub replies: Replies,
    /// The end of the log when the epoch began. Any of it may have been acknowledged by an earlier primary.
    base: Seq,
    /// Every voter has confirmed `base` in this epoch, so none of them still acts on an earlier one.
    synced: bool,
    /// It is synced, no fence is left, and `base` is applied.
    current: bool,
    settled: bool,
    /// Writes that wait for room in the log.
    writes: Waiting,
    /// Replies to reads that went through the log, each due when its entry is applied.
    logged_reads: VecDeque<(Seq, Answer)>,
    /// For each member that has been told to send its writes again later: the first of them.
    turned_away: FxHashMap<MemberId, RequestId>,
    /// The requests that wait for each key's load.
    loading: FxHashMap<Bytes, Waiting>,
}

impl Primary {
    pub fn new(post: &Post, scope: Scope, log: &Log, before: Option<Self>) -> Self {
        Self {
            writer: Writer::new(scope.cache),
            followers: Followers::new(post, scope, log, before.map(|before| before.followers)),
            listeners: Listeners::default(),
            replies: Replies::default(),
            base: log.last(),
            synced: false,
            current: false,
            settled: false,
            writes: Waiting::default(),
            logged_reads: VecDeque::new(),
            turned_away: FxHashMap::default(),
            loading: FxHashMap::default(),
        }
    }

    /// Whether its table has every write that was ever acknowledged, and no other copy can add to them.
    pub fn is_current(&self) -> bool {
        self.current
    }

    /// Whether every follower has caught up in this epoch, so that the coordinator may take its next step.
    pub fn is_settled(&self) -> bool {
        self.settled
    }

    pub fn load_waiters(&self) -> usize {
        self.loading.values().map(Waiting::len).sum()
    }

    pub fn waiting_bytes(&self) -> usize {
        self.writes.bytes
    }

    /// Until it is current, another copy may hold an earlier attempt that could still be committed.
    pub fn has_room(&self, lead: &Lead) -> bool {
        self.current && !lead.shared.room.is_full(&lead.ledger.log)
    }

    fn admits(&self, lead: &Lead) -> bool {
        self.has_room(lead) && !lead.shared.pressures.any(lead.scope, None, Level::Wait)
    }

    pub fn handle_write(&mut self, lead: &mut Lead, from: MemberId, request: Request) {
        let (id, floor, key, cache) = (request.id, request.floor, &request.operation.key, lead.scope.cache);
        // Writes that were on their way behind one that was turned away must not overtake it.
        if self.turned_away.get(&from).is_some_and(|&first| floor <= first && first < id) {
            return;
        }
        self.turned_away.remove(&from);
        if request.retry {
            if let Some(reply) = lead.ledger.answers.find(from, id).cloned() {
                let through = cache.settings.store == Some(StoreWrites::Through);
                let rejected = lead.ledger.log.contents.rejected.get(&cache.hash(key)).filter(|_| through);
                let reply = rejected.map_or(reply, |(_, reason)| Reply::Failed(Failure::Rejected(reason.clone())));
                return self.replies.answer(lead, key, Answer { origin: from, id, floor, reply });
            }
            let mut queues = self.loading.values().chain([&self.writes]);
            if lead.ledger.will_answer(from, id) || queues.any(|waiting| waiting.has(from, id)) {
                return;
            }
        }
        self.admit(lead, from, request);
    }

    pub fn admit(&mut self, lead: &mut Lead, from: MemberId, request: Request) {
        let is_crowded = lead.shared.waiting_bytes > lead.shared.config.waiting_limit;
        if self.writes.is_empty() && self.admits(lead) {
            self.start(lead, from, request, None);
        } else if is_crowded && from != lead.post.me && !request.operation.command.is_read() {
            self.turned_away.insert(from, request.id);
            lead.respond(from, request.id, Outcome::Later);
        } else {
            lead.shared.waiting_bytes += request.operation.size();
            self.writes.push(lead.post, lead.scope, from, request);
        }
    }

    /// Returns whether any request was let in.
    fn admit_waiting(&mut self, lead: &mut Lead) -> bool {
        let mut admitted = false;
        while !self.writes.is_empty()
            && self.admits(lead)
            && let Some((from, request)) = self.writes.pop()
        {
            lead.shared.waiting_bytes = lead.shared.waiting_bytes.saturating_sub(request.operation.size());
            self.start(lead, from, request, None);
            admitted = true;
        }
        admitted
    }

    /// Every request logs an entry, even one that changes nothing: its commit shows that this was still the primary.
    /// `loaded` is what the store has just said of the key.
    fn start(&mut self, lead: &mut Lead, origin: MemberId, request: Request, loaded: Option<Option<&Record>>) {
        let Request { id, floor, ref operation, .. } = request;
        if !lead.scope.owns(operation) {
            return lead.respond(origin, id, Outcome::Moved);
        }
        if lead.post.now.time > request.expires {
            return lead.respond(origin, id, Outcome::Late(lead.post.now.time));
        }
        if self.writer.loads.count() >= MAX_WAITING || self.replies.is_overwhelmed() {
            return lead.respond(origin, id, Outcome::failed(Failure::Busy));
        }
        let (reply, entry) = match self.execute(lead, operation, loaded) {
            Ok(done) => done,
            Err(missing) => {
                let mut waiter = Some((origin, request));
                return missing.into_iter().for_each(|(key, source)| self.load(lead, key, source, waiter.take()));
            }
        };
        let mut answer = Some(Answer { origin, id, floor, reply });
        if operation.command.is_read() {
            self.logged_reads.extend(answer.take().map(|answer| (lead.ledger.log.last().next(), answer)));
        }
        lead.append(entry, answer);
    }

    fn execute(
        &mut self,
        lead: &mut Lead,
        operation: &Operation,
        loaded: Option<Option<&Record>>,
    ) -> Result<(Reply, Entry), Missing> {
        let Command::Atomic(atomic) = &operation.command else {
            let done = self.writer.execute(&lead.site(), operation, loaded);
            return done.map_err(|source| vec![(operation.key.clone(), source)]);
        };
        let interpreter = lead.shared.config.interpreter.clone();
        let Ran { reply, keys } = run_program(&mut self.writer, &mut lead.site(), interpreter.as_deref(), atomic)?;
        keys.into_iter().for_each(|keys| self.replies.handle_program(lead.ledger.log.last().next(), keys));
        Ok((reply, Entry::new(operation.key.clone(), Change::None, Verb::None)))
    }

    /// Applies a write at once, for a partition that has no other copy and a sender that will never ask again. After
    /// `None` nothing has changed.
    pub fn write_alone(&mut self, lead: &mut Lead, operation: &Operation) -> Option<Reply> {
        let is_next = lead.ledger.log.is_empty() && self.writes.is_empty() && self.admits(lead);
        if !is_next || operation.command.needs_primary() {
            return None;
        }
        let (site, key) = (lead.site(), &operation.key);
        let (reply, entry) = self.writer.execute(&site, operation, None).ok()?;
        if site.log.pass(site.scope.cache, &entry, site.now.unix_millis) {
            self.writer.cleanup.handle_new_item(site.scope.cache, site.log, &mut site.room.ranker, key);
        }
        self.followers.commit = site.log.applied;
        Some(reply)
    }

    /// Begins to load the key, unless that is under way. A prefetch has no request.
    pub fn load(&mut self, lead: &mut Lead, key: Bytes, source: Source, request: Option<(MemberId, Request)>) {
        let (waiting, is_prefetch) = (self.loading.entry(key.clone()).or_default(), request.is_none());
        request.into_iter().for_each(|(from, request)| waiting.push(lead.post, lead.scope, from, request));
        if self.writer.loads.begin(&mut lead.site(), &key, source, waiting.len()) {
            let (shard, epoch) = (lead.scope.shard, lead.scope.partition.epoch);
            lead.shared.prefetching += usize::from(is_prefetch);
            lead.post.out.push_back(Output::Load(LoadTicket { shard, epoch, key, is_prefetch }));
        }
    }

    pub fn handle_recalled(&mut self, lead: &mut Lead, key: &[u8]) {
        let waiting = self.writer.loads.take(key, Source::Disk).and_then(|_| self.loading.remove(key));
        self.start_all(lead, waiting.unwrap_or_default());
    }

    fn start_all(&mut self, lead: &mut Lead, mut waiting: Waiting) {
        while let Some((from, request)) = waiting.pop() {
            self.start(lead, from, request, None);
        }
    }

    /// `fault` is why nothing can be stored under the key.
    pub fn handle_loaded(
        &mut self,
        lead: &mut Lead,
        key: &Bytes,
        result: Result<Option<Content>, String>,
        fault: Option<&str>,
    ) {
        let Some(load) = self.writer.loads.take(key, Source::Store) else { return };
        let (mut waiting, is_admitted) = (self.loading.remove(key).unwrap_or_default(), self.admits(lead));
        let found = match result {
            Ok(found) => found,
            Err(cause) => return self.fail(lead, key, waiting, &cause),
        };
        let Loaded { record, serves } =
            self.writer.loads.finish(&mut lead.site(), (key, load), found, fault, is_admitted);
        for (from, request) in std::iter::from_fn(|| waiting.pop()).take(serves) {
            self.start(lead, from, request, Some(record.as_ref()));
        }
        self.writer.loads.lessons.at_hand = None;
        self.start_all(lead, waiting);
    }

    /// Fails the requests that cannot do without the store.
    fn fail(&mut self, lead: &mut Lead, key: &[u8], mut waiting: Waiting, cause: &str) {
        while let Some((from, request)) = waiting.pop() {
            let need = request.operation.command.need(&lead.scope.cache.settings);
            if self.writer.loads.look_up(&lead.site(), key, need, &pin()).is_err() {
                lead.respond(from, request.id, Outcome::failed(Failure::Store(cause.into())));
            } else {
                self.start(lead, from, request, None);
            }
        }
    }

    pub fn flush(&mut self, lead: &mut Lead, from: MemberId, request: &Request) {
        if self.replies.is_overwhelmed() {
            return lead.respond(from, request.id, Outcome::failed(Failure::Busy));
        }
        self.writer.commits.flush(&mut lead.site());
        let answer = Answer { origin: from, id: request.id, floor: request.floor, reply: Reply::Flag(true) };
        self.replies.handle_flush(lead.ledger.log.applied, answer, request.expires);
    }

    /// Returns whether it waits for something other than a message about this partition.
    pub fn advance(&mut self, lead: &mut Lead, fenced: bool) -> bool {
        let mut stalled;
        loop {
            stalled = self.apply(lead, fenced);
            self.followers.trim(lead.scope, lead.ledger, lead.shared.config.log_limit);
            if !self.admit_waiting(lead) {
                break;
            }
        }
        if self.current && self.listeners.any() {
            self.listeners.announce(lead.post, lead.scope, &mut lead.ledger.log);
        }
        self.replies.finish_flushes(lead.post, lead.scope, &lead.ledger.log);
        stalled |= self.followers.send(lead.post, lead.scope, lead.ledger) || (self.current && !self.writes.is_empty());
        let settled = self.current && self.followers.have_caught_up(self.base);
        lead.post.report_due |= settled && !self.settled;
        self.settled = settled;
        stalled
    }

    fn apply(&mut self, lead: &mut Lead, fenced: bool) -> bool {
        if fenced || !lead.post.has_standing() {
            return true;
        }
        let (scope, log) = (lead.scope, &lead.ledger.log);
        self.synced |= self.followers.count_votes(log, scope).is_some_and(|seq| seq >= self.base);
        let may_run_ahead = scope.cache.settings.replication == Replication::Async && !scope.partition.strict;
        let wants_to = may_run_ahead && self.synced && log.applied.max(self.followers.commit) < log.last();
        // Without the voters' answers, only their leases show that this copy is still the primary.
        let runs_ahead = wants_to && lead.post.leased(scope.partition).is_some();
        let limit = if runs_ahead { log.last() } else { self.followers.commit };
        while let Some(is_new) = lead.ledger.apply_next(scope.cache, limit, lead.post.now.unix_millis) {
            self.writer.handle_applied(&mut lead.site(), is_new);
            let log = &lead.ledger.log;
            self.replies.handle_applied(lead.post, scope, log.last_applied());
            let read = self.logged_reads.pop_front_if(|(seq, _)| *seq == log.applied).map(|(_, answer)| answer);
            if let Some(answer) = lead.ledger.last_answer().or(read) {
                self.replies.answer(lead, &log.last_applied().key.clone(), answer);
            }
        }
        lead.shared.room.commits_due |= self.synced && !self.current && lead.ledger.log.contents.tracker.due() > 0;
        self.current = self.synced;
        wants_to && !runs_ahead
    }
}
