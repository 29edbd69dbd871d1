//! The copy that leads: a request from its arrival to its entry in the log, and the entry to its reply.

use std::collections::VecDeque;

use bytes::Bytes;
use larder_engine::pin;
use larder_partition::{
    Adoption, Change, Command, Entry, Fetched, Loaded, Log, MAX_PROGRAM_BYTES, Missing, Operation, Ran, RequestOptions,
    Scope, Source, Whole, Writer, drop_region, is_through, moves, run_in_region, run_program,
};
use larder_placement::{Epoch, MemberId, Replication};
use larder_values::{Failure, Reply, Seq, Verb};
use rustc_hash::FxHashMap;

use super::{
    followers::Followers,
    listeners::Listeners,
    network::Network,
    output::{LoadTicket, Output},
    participant::{self, Participant},
    primary_context::PrimaryContext,
    replies::Replies,
    waiters::Waiters,
    waiting::{MAX_WAITING, Waiting},
};
use crate::message::{Answer, Call, Level, Outcome, RequestId};

/// No request starts while the log holds more than this. All of a log may have to go to a follower in one message, so
/// this and the largest request together must fit in a link's frame.
const MAX_LOG: usize = MAX_PROGRAM_BYTES;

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
    /// The primary is synced, no fence is left, and `base` is applied.
    current: bool,
    settled: bool,
    /// Writes that wait for room in the log.
    writes: Waiting,
    /// Requests that may pass the log's usual limit, but have found it at [`MAX_LOG`].
    overflow: VecDeque<Call>,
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
    pub fn new(network: &Network, scope: Scope, log: &Log, before: Option<Self>) -> Self {
        Self {
            writer: Writer::new(scope.cache),
            term: before.as_ref().map_or(scope.partition.epoch, |before| before.term),
            followers: Followers::new(network, scope, log, before.map(|before| before.followers)),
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
            overflow: VecDeque::new(),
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
    pub fn has_room(&self, context: &PrimaryContext) -> bool {
        self.current && self.overflow.is_empty() && !context.shared.budget.is_full(&context.ledger.log)
    }

    pub fn admits(&self, context: &PrimaryContext) -> bool {
        self.has_room(context) && !context.shared.pressures.any(context.scope, None, Level::Wait)
    }

    pub fn handle_write(&mut self, context: &mut PrimaryContext, call: Call) {
        let from = call.from;
        let request = &call.request;
        let cache = context.scope.cache;
        let id = request.id;
        let key = &request.operation.key;
        // Writes that were on their way behind one that was turned away must not overtake it.
        if self.turned_away.get(&from).is_some_and(|&first| request.floor <= first && first < id) {
            return;
        }
        self.turned_away.remove(&from);
        if request.retry {
            if let Some(reply) = context.ledger.answers.find(from, id).cloned() {
                let through = is_through(cache, key, None);
                let rejected = context.ledger.log.contents.rejected.get(&cache.hash(key)).filter(|_| through);
                let reply = rejected.map_or(reply, |(_, reason)| Reply::Failed(Failure::Rejected(reason.clone())));
                return self.replies.answer(context, key, call.answer(reply));
            }
            let mut queues = self.loading.values().chain([&self.writes]);
            let has_overflowed = self.overflow.iter().any(|call| (call.from, call.request.id) == (from, id));
            let waits = has_overflowed || self.waiters.holds(from, id) || self.participant.locks.has(from, id);
            if waits || context.ledger.will_answer(from, id) || queues.any(|it| it.has(from, id)) {
                return;
            }
        }
        self.admit(context, call);
    }

    pub fn admit(&mut self, context: &mut PrimaryContext, call: Call) {
        let is_crowded = context.shared.waiting_bytes > context.shared.config.waiting_limit;
        if self.current && matches!(&call.request.operation.command, Command::Step(step) if !step.waits_for_room()) {
            self.start(context, call, None);
        } else if self.writes.is_empty() && self.admits(context) {
            self.start_in_turn(context, call);
        } else if is_crowded && call.from != context.network.me && !call.request.operation.command.is_read() {
            self.turned_away.insert(call.from, call.request.id);
            context.respond(call.from, call.request.id, Outcome::Later);
        } else {
            context.shared.waiting_bytes += call.request.operation.size();
            self.writes.push(context.network, context.scope, call);
        }
    }

    /// Returns whether any request was let in.
    fn admit_waiting(&mut self, context: &mut PrimaryContext) -> bool {
        let mut admitted = false;
        while context.ledger.log.bytes <= MAX_LOG
            && let Some(call) = self.overflow.pop_front()
        {
            self.run(context, call, None);
            // Requests that waited for a lock came before those that are left here.
            for freed in self.participant.locks.take_freed().into_iter().rev() {
                self.overflow.push_front(freed);
            }
            admitted = true;
        }
        admitted |= self.start_freed(context);
        while self.waiters.is_busy()
            && self.admits(context)
            && let Some(call) = self.waiters.release()
        {
            self.start(context, call, None);
            admitted = true;
        }
        while !self.writes.is_empty()
            && self.admits(context)
            && let Some(call) = self.writes.pop()
        {
            context.shared.waiting_bytes = context.shared.waiting_bytes.saturating_sub(call.request.operation.size());
            self.start_in_turn(context, call);
            admitted = true;
        }
        admitted
    }

    fn start_in_turn(&mut self, context: &mut PrimaryContext, call: Call) {
        self.waiters.wake(context.network, context.scope, &context.ledger.log);
        if let Some(call) = self.waiters.hold(context.network, context.scope, call) {
            self.start(context, call, None);
        }
    }

    /// Starts the requests whose lock has been freed, and returns whether there were any. They go before any that
    /// came later, whatever room the log has.
    fn start_freed(&mut self, context: &mut PrimaryContext) -> bool {
        let mut freed = self.participant.locks.take_freed();
        let any = !freed.is_empty();
        while !freed.is_empty() {
            for call in freed {
                self.start_one(context, call, None);
            }
            freed = self.participant.locks.take_freed();
        }
        any
    }

    /// `loaded` is what the store has just said of the key.
    fn start(&mut self, context: &mut PrimaryContext, call: Call, loaded: Option<Option<&Whole>>) {
        self.start_freed(context);
        self.start_one(context, call, loaded);
    }

    fn start_one(&mut self, context: &mut PrimaryContext, call: Call, loaded: Option<Option<&Whole>>) {
        if self.overflow.is_empty() && context.ledger.log.bytes <= MAX_LOG {
            self.run(context, call, loaded);
        } else if self.overflow.len() < MAX_WAITING {
            self.overflow.push_back(call);
        } else {
            context.respond(call.from, call.request.id, Outcome::failed(Failure::Busy));
        }
    }

    /// Every request logs an entry, even one that changes nothing: its commit shows that this was still the primary.
    fn run(&mut self, context: &mut PrimaryContext, call: Call, loaded: Option<Option<&Whole>>) {
        let origin = call.from;
        let id = call.request.id;
        let operation = &call.request.operation;
        if !context.scope.owns(operation) {
            return context.respond(origin, id, Outcome::Moved);
        }
        if context.network.now.time > call.request.expires {
            return context.respond(origin, id, Outcome::Late(context.network.now.time));
        }
        if self.writer.loads.count() >= MAX_WAITING || self.replies.is_overwhelmed() {
            return context.respond(origin, id, Outcome::failed(Failure::Busy));
        }
        if matches!(operation.command, Command::Step(_)) {
            return self.take_step(context, call);
        }
        if let Command::Adopt(adoption) = &operation.command {
            return self.adopt(context, adoption, &call);
        }
        let before = context.ledger.log.last();
        let executed = match self.participant.locks.is_awaited(&operation.key) {
            true => Err(vec![(operation.key.clone(), Source::Lock)]),
            false => self.execute(context, operation, call.options, loaded),
        };
        let (reply, entry) = match executed {
            Ok(done) => done,
            Err(missing) => return self.wait_for(context, missing, call),
        };
        if operation.command.is_read() {
            self.logged_reads.push_back((context.ledger.log.last().next(), call.answer(call.options.fit(reply))));
            context.append(entry, None);
        } else {
            context.append(entry, Some(call.answer(reply)));
        }
        if !self.waiters.is_empty() {
            self.waiters.handle_executed(&call);
            self.wake(context, before);
        }
    }

    /// Wakes the blocked clients that can be served by the entries after `before`.
    fn wake(&mut self, context: &mut PrimaryContext, before: Seq) {
        let changed = context.ledger.log.after(before).filter(|entry| entry.change != Change::None);
        for entry in changed {
            self.waiters.stir(&entry.key);
        }
        self.waiters.wake(context.network, context.scope, &context.ledger.log);
    }

    /// The request waits for the first of the keys, while the others are loaded too.
    fn wait_for(&mut self, context: &mut PrimaryContext, missing: Missing, call: Call) {
        let mut waiter = Some(call);
        for (key, source) in missing {
            match (source, waiter.take()) {
                (Source::Lock, Some(call)) => self.participant.locks.queue(context.network, context.scope, &key, call),
                (Source::Lock, None) => {}
                (_, call) => self.load(context, key, source, call),
            }
        }
    }

    fn take_step(&mut self, context: &mut PrimaryContext, mut call: Call) {
        let (Command::Step(step), before) = (&mut call.request.operation.command, context.ledger.log.last()) else {
            return;
        };
        let attempt = step.attempt;
        let (reply, intent) = match self.participant.handle(&mut self.writer, &mut context.write_context(), step) {
            participant::Outcome::Say(reply) => {
                return context.respond(call.from, call.request.id, call.answer(reply).outcome());
            }
            participant::Outcome::Load(missing) => return self.wait_for(context, missing, call),
            participant::Outcome::Wait(key, until) => return self.participant.locks.wait(attempt, key, call, until),
            participant::Outcome::Log(reply, intent) => (reply, intent),
            participant::Outcome::Confirm(keys) => {
                self.replies.handle_program(context.ledger.log.last().next(), keys);
                (Reply::Program(Some(Bytes::new())), None)
            }
        };
        if intent.is_some() {
            self.barriers.push_back(before.next());
        }
        let change = intent.map_or(Change::None, Change::Intent);
        context.append(Entry::new(Bytes::new(), change, Verb::None), Some(call.answer(reply)));
        if !self.waiters.is_empty() {
            self.wake(context, before);
        }
    }

    fn adopt(&mut self, context: &mut PrimaryContext, adoption: &Adoption, call: &Call) {
        let first = context.ledger.log.last().next();
        if let Err(failure) = moves::adopt(&mut context.write_context(), adoption) {
            return context.respond(call.from, call.request.id, Outcome::failed(failure));
        }
        self.barriers.push_back(first);
        context.append(Entry::new(Bytes::new(), Change::None, Verb::None), Some(call.answer(Reply::Flag(true))));
    }

    fn execute(
        &mut self,
        context: &mut PrimaryContext,
        operation: &Operation,
        options: RequestOptions,
        loaded: Option<Option<&Whole>>,
    ) -> Result<(Reply, Entry), Missing> {
        let Ran { reply, keys } = match &operation.command {
            Command::Atomic(atomic) => {
                let interpreter = context.shared.config.interpreter.clone();
                run_program(&mut self.writer, &mut context.write_context(), interpreter.as_deref(), atomic)?
            }
            Command::DropRegion => drop_region(&mut self.writer, &mut context.write_context(), &operation.key)?,
            _ if options.in_region => run_in_region(&mut self.writer, &mut context.write_context(), operation)?,
            _ => {
                let done = self.writer.execute(&mut context.write_context(), operation, options, loaded);
                return done.map_err(|source| vec![(operation.key.clone(), source)]);
            }
        };
        if let Some(keys) = keys {
            self.replies.handle_program(context.ledger.log.last().next(), keys);
        }
        Ok((reply, Entry::new(operation.key.clone(), Change::None, Verb::None)))
    }

    /// Begins to load the key, unless that is under way. A prefetch has no request.
    pub fn load(&mut self, context: &mut PrimaryContext, key: Bytes, source: Source, call: Option<Call>) {
        let waiting = self.loading.entry(key.clone()).or_default();
        let is_prefetch = call.is_none();
        if let Some(call) = call {
            waiting.push(context.network, context.scope, call);
        }
        if self.writer.loads.begin(&mut context.write_context(), &key, source, waiting.len()) {
            let shard = context.scope.shard;
            let epoch = context.scope.partition.epoch;
            context.shared.prefetching += usize::from(is_prefetch);
            context.network.out.push_back(Output::Load(LoadTicket { shard, epoch, key, is_prefetch }));
        }
    }

    /// As a load that the caller makes, of a key that no one has asked for.
    pub fn begin_warming(&mut self, context: &mut PrimaryContext, key: &Bytes) -> bool {
        let log = &context.ledger.log;
        let is_free = !log.is_pinned(key) && log.latest(context.scope.cache, key, &pin()).is_none();
        let begins = is_free && self.writer.loads.source(key).is_none();
        if begins {
            self.loading.insert(key.clone(), Waiting::default());
            self.writer.loads.begin(&mut context.write_context(), key, Source::Store, 0);
        }
        begins
    }

    /// Ends a load that has no result to take in. The requests that waited for it look again.
    pub fn end_load(&mut self, context: &mut PrimaryContext, key: &[u8], source: Source) {
        let waiting = self.writer.loads.take(key, source).and_then(|_| self.loading.remove(key));
        self.start_all(context, waiting.unwrap_or_default());
    }

    fn start_all(&mut self, context: &mut PrimaryContext, mut waiting: Waiting) {
        while let Some(call) = waiting.pop() {
            self.start(context, call, None);
        }
    }

    /// `fault` is why nothing can be stored under the key.
    pub fn handle_loaded(
        &mut self,
        context: &mut PrimaryContext,
        key: &Bytes,
        result: Result<Option<Fetched>, String>,
        fault: Option<&str>,
    ) {
        let Some(load) = self.writer.loads.take(key, Source::Store) else { return };
        let mut waiting = self.loading.remove(key).unwrap_or_default();
        let is_admitted = self.admits(context);
        let found = match result {
            Ok(found) => found,
            Err(cause) => return self.fail(context, key, waiting, &cause),
        };
        let Loaded { record, serves } =
            self.writer.loads.finish(&mut context.write_context(), (key, load), found, fault, is_admitted);
        for call in std::iter::from_fn(|| waiting.pop()).take(serves) {
            self.start(context, call, Some(record.as_ref()));
        }
        self.writer.loads.recent.at_hand = None;
        self.start_all(context, waiting);
    }

    /// Fails the requests that cannot do without the store.
    fn fail(&mut self, context: &mut PrimaryContext, key: &[u8], mut waiting: Waiting, cause: &str) {
        while let Some(mut call) = waiting.pop() {
            if let Some(work) = call.work_mut() {
                work.load_failure = Some(cause.into());
            }
            let need = call.request.operation.command.need(&context.scope.cache.settings);
            if self.writer.loads.look_up(&context.write_context(), key, need, &pin()).is_err() {
                context.respond(call.from, call.request.id, Outcome::failed(Failure::Store(cause.into())));
            } else {
                self.start(context, call, None);
            }
        }
    }

    pub fn flush(&mut self, context: &mut PrimaryContext, call: &Call) {
        if self.replies.is_overwhelmed() {
            return context.respond(call.from, call.request.id, Outcome::failed(Failure::Busy));
        }
        self.writer.commits.flush(&mut context.write_context());
        self.replies.handle_flush(context.ledger.log.applied, call.answer(Reply::Flag(true)), call.request.expires);
    }

    /// Returns whether it waits for something other than a message about this partition.
    pub fn advance(&mut self, context: &mut PrimaryContext, fenced: bool) -> bool {
        let mut stalled;
        if self.participant.locks.is_impatient() {
            self.participant.locks.handle_time(context.network.now.time);
        }
        loop {
            stalled = self.apply(context, fenced);
            self.followers.trim(context.network, context.scope, context.ledger, context.shared.config.log_limit);
            if self.current && !self.waiters.is_empty() {
                self.waiters.handle_time(&context.network.map, context.network.now.time);
                self.waiters.wake(context.network, context.scope, &context.ledger.log);
            }
            if !self.admit_waiting(context) {
                break;
            }
        }
        if self.current && self.listeners.any() {
            self.listeners.announce(context.network, context.scope, &mut context.ledger.log);
        }
        self.replies.finish_flushes(context.network, context.scope, &context.ledger.log);
        let may_commit = self.current && !fenced && context.network.has_standing();
        stalled |= self.followers.send(context.network, context.scope, context.ledger, may_commit)
            || (self.current && !self.writes.is_empty());
        let settled = self.current && self.followers.have_caught_up(self.base);
        context.network.report_due |= settled && !self.settled;
        self.settled = settled;
        stalled || self.waiters.is_busy() || self.participant.locks.is_impatient()
    }

    fn apply(&mut self, context: &mut PrimaryContext, fenced: bool) -> bool {
        if fenced || !context.network.has_standing() {
            return true;
        }
        let scope = context.scope;
        let log = &context.ledger.log;
        self.synced |= self.followers.count_votes(log, scope).is_some_and(|seq| seq >= self.base);
        self.holds_store_up = self.holds_store_up && log.contents.tracker.due() > 0;
        context.shared.budget.commits_due |= self.holds_store_up && log.applied <= self.followers.commit;
        let is_async = scope.cache.settings.replication == Replication::Async && !scope.partition.strict;
        let may_run_ahead = is_async && !self.holds_store_up;
        let wants_to = may_run_ahead && self.synced && log.applied.max(self.followers.commit) < log.last();
        // Without the voters' answers, only their leases show that this copy is still the primary.
        let runs_ahead = wants_to && context.network.leased(scope.partition).is_some();
        while self.barriers.pop_front_if(|barrier| *barrier <= self.followers.commit).is_some() {}
        let ahead = self.barriers.front().map_or(log.last(), |barrier| Seq(barrier.0 - 1));
        let limit = if runs_ahead { ahead } else { self.followers.commit };
        while let Some(is_new) = context.ledger.apply_next(scope.cache, limit, context.network.now.unix_millis) {
            self.writer.handle_applied(&mut context.write_context(), is_new);
            let log = &context.ledger.log;
            self.replies.handle_applied(context.network, scope, log.last_applied());
            if log.last_applied().change.content().is_none() && log.last_applied().change != Change::None {
                self.waiters.stir(&log.last_applied().key);
            }
            let read = self.logged_reads.pop_front_if(|(seq, _)| *seq == log.applied).map(|(_, answer)| answer);
            if let Some(answer) = context.ledger.last_answer().or(read) {
                self.replies.answer(context, &log.last_applied().key.clone(), answer);
            }
        }
        context.shared.budget.disk.recall_next(scope, &mut context.ledger.log);
        let current = self.synced && context.ledger.log.applied >= self.base;
        context.shared.budget.commits_due |= current && !self.current && context.ledger.log.contents.tracker.due() > 0;
        if current && !self.current {
            self.participant.locks.restore(&mut context.ledger.log, context.network.now.time);
            if let Some(skip) = moves::outrank_adopted(&context.write_context()) {
                self.barriers.push_back(context.ledger.log.last().next());
                context.append(skip, None);
                self.current = true;
                // A sole copy has no acknowledgement to wait for.
                return self.apply(context, fenced);
            }
        }
        self.current = current;
        wants_to && !runs_ahead
    }
}
