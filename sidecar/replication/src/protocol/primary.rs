//! The copy that leads: a request from its arrival to its entry in the log, and the entry to its reply.

use std::collections::VecDeque;

use bytes::Bytes;
use larder_engine::pin;
use larder_partition::{
    Adoption, Change, Command, Entry, Fetched, Loaded, Log, Missing, Operation, Ran, Scope, Source, Terms, Whole,
    Writer, drop_region, is_through, moves, run_in_region, run_program,
};
use larder_placement::{Epoch, MemberId, Replication};
use larder_values::{Failure, Reply, Seq, Verb};
use rustc_hash::FxHashMap;

use super::{
    followers::Followers,
    lead::Lead,
    listeners::Listeners,
    output::{LoadTicket, Output},
    participant::{self, Participant},
    post::Post,
    replies::Replies,
    waiters::Waiters,
    waiting::{MAX_WAITING, Waiting},
};
use crate::message::{Answer, Call, Level, Outcome, RequestId};

pub struct Primary {
    pub writer: Writer,
    pub followers: Followers,
    pub listeners: Listeners,
    pub replies: Replies,
    pub waiters: Waiters,
    pub participant: Participant,
    /// The epoch since which this member has led without a break. What it sent a store before is forgotten.
    pub term: Epoch,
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
    /// The first entry of each unapplied step that a transaction or a move rests on. They wait for every copy, even under `Async`.
    barriers: VecDeque<Seq>,
    /// The store is waiting for the other copies to catch up, so nothing more is applied ahead of them.
    holds_store_up: bool,
}

impl Primary {
    pub fn new(post: &Post, scope: Scope, log: &Log, before: Option<Self>) -> Self {
        Self {
            writer: Writer::new(scope.cache),
            term: before.as_ref().map_or(scope.partition.epoch, |before| before.term),
            followers: Followers::new(post, scope, log, before.map(|before| before.followers)),
            listeners: Listeners::default(),
            replies: Replies::default(),
            waiters: Waiters::default(),
            participant: Participant::default(),
            barriers: VecDeque::new(),
            holds_store_up: false,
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

    /// Returns whether the store may be given what is in the table, and otherwise stops running ahead of the other
    /// copies. The store must get nothing that a failover could lose, or that would come back key by key.
    pub fn make_ready_for_store(&mut self, log: &Log) -> bool {
        self.holds_store_up = log.applied > self.followers.commit;
        self.current && !self.holds_store_up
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

    pub fn admits(&self, lead: &Lead) -> bool {
        self.has_room(lead) && !lead.shared.pressures.any(lead.scope, None, Level::Wait)
    }

    pub fn handle_write(&mut self, lead: &mut Lead, call: Call) {
        let (from, request, cache) = (call.from, &call.request, lead.scope.cache);
        let (id, key) = (request.id, &request.operation.key);
        // Writes that were on their way behind one that was turned away must not overtake it.
        if self.turned_away.get(&from).is_some_and(|&first| request.floor <= first && first < id) {
            return;
        }
        self.turned_away.remove(&from);
        if request.retry {
            if let Some(reply) = lead.ledger.answers.find(from, id).cloned() {
                let through = is_through(cache, key, None);
                let rejected = lead.ledger.log.contents.rejected.get(&cache.hash(key)).filter(|_| through);
                let reply = rejected.map_or(reply, |(_, reason)| Reply::Failed(Failure::Rejected(reason.clone())));
                return self.replies.answer(lead, key, call.answer(reply));
            }
            let mut queues = self.loading.values().chain([&self.writes]);
            let waits = self.waiters.holds(from, id) || self.participant.locks.has(from, id);
            if waits || lead.ledger.will_answer(from, id) || queues.any(|it| it.has(from, id)) {
                return;
            }
        }
        self.admit(lead, call);
    }

    pub fn admit(&mut self, lead: &mut Lead, call: Call) {
        let is_crowded = lead.shared.waiting_bytes > lead.shared.config.waiting_limit;
        if self.current && matches!(&call.request.operation.command, Command::Step(step) if !step.waits_for_room()) {
            self.start(lead, call, None);
        } else if self.writes.is_empty() && self.admits(lead) {
            self.start_in_turn(lead, call);
        } else if is_crowded && call.from != lead.post.me && !call.request.operation.command.is_read() {
            self.turned_away.insert(call.from, call.request.id);
            lead.respond(call.from, call.request.id, Outcome::Later);
        } else {
            lead.shared.waiting_bytes += call.request.operation.size();
            self.writes.push(lead.post, lead.scope, call);
        }
    }

    /// Returns whether any request was let in.
    fn admit_waiting(&mut self, lead: &mut Lead) -> bool {
        let mut admitted = self.start_freed(lead);
        while self.waiters.is_busy()
            && self.admits(lead)
            && let Some(call) = self.waiters.release()
        {
            self.start(lead, call, None);
            admitted = true;
        }
        while !self.writes.is_empty()
            && self.admits(lead)
            && let Some(call) = self.writes.pop()
        {
            lead.shared.waiting_bytes = lead.shared.waiting_bytes.saturating_sub(call.request.operation.size());
            self.start_in_turn(lead, call);
            admitted = true;
        }
        admitted
    }

    fn start_in_turn(&mut self, lead: &mut Lead, call: Call) {
        self.waiters.wake(lead.post, lead.scope, &lead.ledger.log);
        if let Some(call) = self.waiters.hold(lead.post, lead.scope, call) {
            self.start(lead, call, None);
        }
    }

    /// Starts the requests whose lock has been freed, and returns whether there were any. They go before any that
    /// came later, whatever room the log has.
    fn start_freed(&mut self, lead: &mut Lead) -> bool {
        let mut freed = self.participant.locks.take_freed();
        let any = !freed.is_empty();
        while !freed.is_empty() {
            freed.into_iter().for_each(|call| self.start_one(lead, call, None));
            freed = self.participant.locks.take_freed();
        }
        any
    }

    /// `loaded` is what the store has just said of the key.
    fn start(&mut self, lead: &mut Lead, call: Call, loaded: Option<Option<&Whole>>) {
        self.start_freed(lead);
        self.start_one(lead, call, loaded);
    }

    /// Every request logs an entry, even one that changes nothing: its commit shows that this was still the primary.
    fn start_one(&mut self, lead: &mut Lead, call: Call, loaded: Option<Option<&Whole>>) {
        let (origin, id, operation) = (call.from, call.request.id, &call.request.operation);
        if !lead.scope.owns(operation) {
            return lead.respond(origin, id, Outcome::Moved);
        }
        if lead.post.now.time > call.request.expires {
            return lead.respond(origin, id, Outcome::Late(lead.post.now.time));
        }
        if self.writer.loads.count() >= MAX_WAITING || self.replies.is_overwhelmed() {
            return lead.respond(origin, id, Outcome::failed(Failure::Busy));
        }
        if matches!(operation.command, Command::Step(_)) {
            return self.take_step(lead, call);
        }
        if let Command::Adopt(adoption) = &operation.command {
            return self.adopt(lead, adoption, &call);
        }
        let before = lead.ledger.log.last();
        let executed = match self.participant.locks.is_awaited(&operation.key) {
            true => Err(vec![(operation.key.clone(), Source::Lock)]),
            false => self.execute(lead, operation, call.terms, loaded),
        };
        let (reply, entry) = match executed {
            Ok(done) => done,
            Err(missing) => return self.wait_for(lead, missing, call),
        };
        if operation.command.is_read() {
            self.logged_reads.push_back((lead.ledger.log.last().next(), call.answer(call.terms.fit(reply))));
            lead.append(entry, None);
        } else {
            lead.append(entry, Some(call.answer(reply)));
        }
        if !self.waiters.is_empty() {
            self.waiters.handle_executed(&call);
            self.wake(lead, before);
        }
    }

    /// Wakes the blocked clients that can be served by the entries after `before`.
    fn wake(&mut self, lead: &mut Lead, before: Seq) {
        let changed = lead.ledger.log.after(before).filter(|entry| entry.change != Change::None);
        changed.for_each(|entry| self.waiters.stir(&entry.key));
        self.waiters.wake(lead.post, lead.scope, &lead.ledger.log);
    }

    /// The request waits for the first of the keys, while the others are loaded too.
    fn wait_for(&mut self, lead: &mut Lead, missing: Missing, call: Call) {
        let mut waiter = Some(call);
        for (key, source) in missing {
            match (source, waiter.take()) {
                (Source::Lock, Some(call)) => self.participant.locks.queue(lead.post, lead.scope, &key, call),
                (Source::Lock, None) => {}
                (_, call) => self.load(lead, key, source, call),
            }
        }
    }

    fn take_step(&mut self, lead: &mut Lead, mut call: Call) {
        let (Command::Step(step), before) = (&mut call.request.operation.command, lead.ledger.log.last()) else {
            return;
        };
        let attempt = step.attempt;
        let (reply, intent) = match self.participant.handle(&mut self.writer, &mut lead.site(), step) {
            participant::Outcome::Say(reply) => {
                return lead.respond(call.from, call.request.id, call.answer(reply).outcome());
            }
            participant::Outcome::Load(missing) => return self.wait_for(lead, missing, call),
            participant::Outcome::Wait(key, until) => return self.participant.locks.wait(attempt, key, call, until),
            participant::Outcome::Log(reply, intent) => (reply, intent),
            participant::Outcome::Confirm(keys) => {
                self.replies.handle_program(lead.ledger.log.last().next(), keys);
                (Reply::Program(Some(Bytes::new())), None)
            }
        };
        if intent.is_some() {
            self.barriers.push_back(before.next());
        }
        let change = intent.map_or(Change::None, Change::Intent);
        lead.append(Entry::new(Bytes::new(), change, Verb::None), Some(call.answer(reply)));
        if !self.waiters.is_empty() {
            self.wake(lead, before);
        }
    }

    fn adopt(&mut self, lead: &mut Lead, adoption: &Adoption, call: &Call) {
        let first = lead.ledger.log.last().next();
        if let Err(failure) = moves::adopt(&mut lead.site(), adoption) {
            return lead.respond(call.from, call.request.id, Outcome::failed(failure));
        }
        self.barriers.push_back(first);
        lead.append(Entry::new(Bytes::new(), Change::None, Verb::None), Some(call.answer(Reply::Flag(true))));
    }

    fn execute(
        &mut self,
        lead: &mut Lead,
        operation: &Operation,
        terms: Terms,
        loaded: Option<Option<&Whole>>,
    ) -> Result<(Reply, Entry), Missing> {
        let Ran { reply, keys } = match &operation.command {
            Command::Atomic(atomic) => {
                let interpreter = lead.shared.config.interpreter.clone();
                run_program(&mut self.writer, &mut lead.site(), interpreter.as_deref(), atomic)?
            }
            Command::DropRegion => drop_region(&mut self.writer, &mut lead.site(), &operation.key)?,
            _ if terms.in_region => run_in_region(&mut self.writer, &mut lead.site(), operation)?,
            _ => {
                let done = self.writer.execute(&mut lead.site(), operation, terms, loaded);
                return done.map_err(|source| vec![(operation.key.clone(), source)]);
            }
        };
        keys.into_iter().for_each(|keys| self.replies.handle_program(lead.ledger.log.last().next(), keys));
        Ok((reply, Entry::new(operation.key.clone(), Change::None, Verb::None)))
    }

    /// Applies a write at once, for a partition that has no other copy and a sender that will never ask again. After
    /// `None` nothing has changed.
    pub fn write_alone(&mut self, lead: &mut Lead, operation: &Operation, terms: Terms) -> Option<Reply> {
        let is_next = lead.ledger.log.is_empty() && self.writes.is_empty() && self.admits(lead);
        if !is_next || !self.waiters.is_empty() || operation.command.needs_primary() {
            return None;
        }
        let (mut site, key) = (lead.site(), &operation.key);
        let (reply, entry) = self.writer.execute(&mut site, operation, terms, None).ok()?;
        // The removal of expired fields may have gone into the log.
        if !site.log.is_empty() || !terms.has_room_for(&reply) {
            return None;
        }
        if site.log.pass(site.scope.cache, &entry, site.now.unix_millis) {
            self.writer.cleanup.handle_new_item(site.scope.cache, site.log, &mut site.room.ranker, key);
        }
        self.followers.commit = site.log.applied;
        Some(reply)
    }

    /// Begins to load the key, unless that is under way. A prefetch has no request.
    pub fn load(&mut self, lead: &mut Lead, key: Bytes, source: Source, call: Option<Call>) {
        let (waiting, is_prefetch) = (self.loading.entry(key.clone()).or_default(), call.is_none());
        call.into_iter().for_each(|call| waiting.push(lead.post, lead.scope, call));
        if self.writer.loads.begin(&mut lead.site(), &key, source, waiting.len()) {
            let (shard, epoch) = (lead.scope.shard, lead.scope.partition.epoch);
            lead.shared.prefetching += usize::from(is_prefetch);
            lead.post.out.push_back(Output::Load(LoadTicket { shard, epoch, key, is_prefetch }));
        }
    }

    /// As a load that the caller makes, of a key that no one has asked for.
    pub fn begin_warming(&mut self, lead: &mut Lead, key: &Bytes) -> bool {
        let log = &lead.ledger.log;
        let is_free = !log.is_pinned(key) && log.latest(lead.scope.cache, key, &pin()).is_none();
        let begins = is_free && self.writer.loads.source(key).is_none();
        if begins {
            self.loading.insert(key.clone(), Waiting::default());
            self.writer.loads.begin(&mut lead.site(), key, Source::Store, 0);
        }
        begins
    }

    /// Ends a load that has no result to take in. The requests that waited for it look again.
    pub fn end_load(&mut self, lead: &mut Lead, key: &[u8], source: Source) {
        let waiting = self.writer.loads.take(key, source).and_then(|_| self.loading.remove(key));
        self.start_all(lead, waiting.unwrap_or_default());
    }

    fn start_all(&mut self, lead: &mut Lead, mut waiting: Waiting) {
        while let Some(call) = waiting.pop() {
            self.start(lead, call, None);
        }
    }

    /// `fault` is why nothing can be stored under the key.
    pub fn handle_loaded(
        &mut self,
        lead: &mut Lead,
        key: &Bytes,
        result: Result<Option<Fetched>, String>,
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
        for call in std::iter::from_fn(|| waiting.pop()).take(serves) {
            self.start(lead, call, Some(record.as_ref()));
        }
        self.writer.loads.lessons.at_hand = None;
        self.start_all(lead, waiting);
    }

    /// Fails the requests that cannot do without the store.
    fn fail(&mut self, lead: &mut Lead, key: &[u8], mut waiting: Waiting, cause: &str) {
        while let Some(mut call) = waiting.pop() {
            call.work_mut().into_iter().for_each(|work| work.load_failure = Some(cause.into()));
            let need = call.request.operation.command.need(&lead.scope.cache.settings);
            if self.writer.loads.look_up(&lead.site(), key, need, &pin()).is_err() {
                lead.respond(call.from, call.request.id, Outcome::failed(Failure::Store(cause.into())));
            } else {
                self.start(lead, call, None);
            }
        }
    }

    pub fn flush(&mut self, lead: &mut Lead, call: &Call) {
        if self.replies.is_overwhelmed() {
            return lead.respond(call.from, call.request.id, Outcome::failed(Failure::Busy));
        }
        self.writer.commits.flush(&mut lead.site());
        self.replies.handle_flush(lead.ledger.log.applied, call.answer(Reply::Flag(true)), call.request.expires);
    }

    /// Returns whether it waits for something other than a message about this partition.
    pub fn advance(&mut self, lead: &mut Lead, fenced: bool) -> bool {
        let mut stalled;
        if self.participant.locks.is_impatient() {
            self.participant.locks.handle_time(lead.post.now.time);
        }
        loop {
            stalled = self.apply(lead, fenced);
            self.followers.trim(lead.post, lead.scope, lead.ledger, lead.shared.config.log_limit);
            if self.current && !self.waiters.is_empty() {
                self.waiters.handle_time(&lead.post.map, lead.post.now.time);
                self.waiters.wake(lead.post, lead.scope, &lead.ledger.log);
            }
            if !self.admit_waiting(lead) {
                break;
            }
        }
        if self.current && self.listeners.any() {
            self.listeners.announce(lead.post, lead.scope, &mut lead.ledger.log);
        }
        self.replies.finish_flushes(lead.post, lead.scope, &lead.ledger.log);
        let may_commit = self.current && !fenced && lead.post.has_standing();
        stalled |= self.followers.send(lead.post, lead.scope, lead.ledger, may_commit)
            || (self.current && !self.writes.is_empty());
        let settled = self.current && self.followers.have_caught_up(self.base);
        lead.post.report_due |= settled && !self.settled;
        self.settled = settled;
        stalled || self.waiters.is_busy() || self.participant.locks.is_impatient()
    }

    fn apply(&mut self, lead: &mut Lead, fenced: bool) -> bool {
        if fenced || !lead.post.has_standing() {
            return true;
        }
        let (scope, log) = (lead.scope, &lead.ledger.log);
        self.synced |= self.followers.count_votes(log, scope).is_some_and(|seq| seq >= self.base);
        self.holds_store_up = self.holds_store_up && log.contents.tracker.due() > 0;
        lead.shared.room.commits_due |= self.holds_store_up && log.applied <= self.followers.commit;
        let is_async = scope.cache.settings.replication == Replication::Async && !scope.partition.strict;
        let may_run_ahead = is_async && !self.holds_store_up;
        let wants_to = may_run_ahead && self.synced && log.applied.max(self.followers.commit) < log.last();
        // Without the voters' answers, only their leases show that this copy is still the primary.
        let runs_ahead = wants_to && lead.post.leased(scope.partition).is_some();
        while self.barriers.pop_front_if(|barrier| *barrier <= self.followers.commit).is_some() {}
        let ahead = self.barriers.front().map_or(log.last(), |barrier| Seq(barrier.0 - 1));
        let limit = if runs_ahead { ahead } else { self.followers.commit };
        while let Some(is_new) = lead.ledger.apply_next(scope.cache, limit, lead.post.now.unix_millis) {
            self.writer.handle_applied(&mut lead.site(), is_new);
            let log = &lead.ledger.log;
            self.replies.handle_applied(lead.post, scope, log.last_applied());
            if log.last_applied().change.content().is_none() && log.last_applied().change != Change::None {
                self.waiters.stir(&log.last_applied().key);
            }
            let read = self.logged_reads.pop_front_if(|(seq, _)| *seq == log.applied).map(|(_, answer)| answer);
            if let Some(answer) = lead.ledger.last_answer().or(read) {
                self.replies.answer(lead, &log.last_applied().key.clone(), answer);
            }
        }
        lead.shared.room.disk.recall_next(scope, &mut lead.ledger.log);
        let current = self.synced && lead.ledger.log.applied >= self.base;
        lead.shared.room.commits_due |= current && !self.current && lead.ledger.log.contents.tracker.due() > 0;
        if current && !self.current {
            self.participant.locks.restore(&mut lead.ledger.log, lead.post.now.time);
            if let Some(skip) = moves::outrank_adopted(&lead.site()) {
                self.barriers.push_back(lead.ledger.log.last().next());
                lead.append(skip, None);
                self.current = true;
                // A sole copy has no acknowledgement to wait for.
                return self.apply(lead, fenced);
            }
        }
        self.current = current;
        wants_to && !runs_ahead
    }
}
