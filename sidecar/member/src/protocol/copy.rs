//! One copy of one partition, in whichever role the map gives it.

use std::time::Duration;

use bytes::Bytes;
use larder_engine::{pin, preload_value};
use larder_partition::{Command, Log, Operation, RequestOptions, Scope, SharedBudget, scan};
use larder_placement::{Cache, Epoch, MemberId, MemberState, Partition, Replication, RuntimeRegion, Time};
use larder_values::{Reply, Seq};

use super::{
    backlog::Backlog,
    follower::Follower,
    ledger::Ledger,
    network::Network,
    primary::Primary,
    primary_context::{PrimaryContext, Shared},
    waiting::Waiting,
};
use crate::message::{Body, Call, Message, Outcome, Request};

/// A copy that lags asks its primary again how far that has come, if it has had no answer in this time.
const ASK_AGAIN: Duration = Duration::from_millis(100);

/// A dropped copy that may still answer reads under a lease from this member.
struct Fence {
    member: MemberId,
    until: Time,
    dropped_in: Epoch,
}

enum Role {
    Primary(Box<Primary>),
    Follower(Follower),
}

pub struct Copy {
    pub ledger: Ledger,
    pub origin: Epoch,
    role: Role,
    /// Every copy keeps these, since any may be promoted before they end.
    fences: Vec<Fence>,
    /// Reads that wait for a lease.
    reads: Waiting,
    /// Reads at the primary that wait for it to apply what a secondary may have shown already, up to that position.
    behind: Option<Box<(Seq, Waiting)>>,
}

impl Copy {
    /// An empty copy. Versions start from the origin, so those of a restarted partition outrank all earlier ones.
    pub fn new(budget: &SharedBudget, cache: &Cache, origin: Epoch) -> Self {
        let ledger = Ledger::starting_at(Log::start_of(origin), cache, budget);
        let role = Role::Follower(Follower::default());
        Self { ledger, origin, role, fences: Vec::new(), reads: Waiting::default(), behind: None }
    }

    pub fn primary(&self) -> Option<&Primary> {
        if let Role::Primary(primary) = &self.role { Some(primary) } else { None }
    }

    pub fn backlog(&mut self) -> Option<&mut Backlog> {
        if let Role::Primary(primary) = &mut self.role { primary.followers.backlog.as_deref_mut() } else { None }
    }

    /// Whether its log is a beginning of the one that the primary of its epoch has.
    pub fn is_in_step(&self) -> bool {
        if let Role::Follower(follower) = &self.role { follower.is_following() } else { true }
    }

    /// The copy was in step and in sync in `epoch`, and has been dropped because its member is down.
    pub fn set_aside(&mut self, epoch: Epoch) {
        let contents = &mut self.ledger.log.contents;
        contents.items.shut();
        contents.recalling.clear();
        self.role = Role::Follower(Follower::default().dropped_after(epoch));
        (self.reads, self.behind) = Default::default();
    }

    /// At `sent`, the primary had acknowledged nothing beyond `applied`.
    pub fn handle_reached(&mut self, applied: Seq, sent: Time) {
        if let Role::Follower(follower) = &mut self.role
            && follower.is_following()
            && applied <= self.ledger.log.last()
        {
            follower.complete_at = follower.complete_at.max(Some(sent));
        }
    }

    pub fn tidy(&mut self, network: &Network) {
        self.ledger.log.contents.items.call_in_loans(network.now.time, Seq(u64::MAX));
        self.ledger.log.removals.tidy(network.now.unix_millis);
        if let Role::Primary(primary) = &mut self.role {
            primary.waiters.tidy(&network.map);
            primary.participant.locks.shrink();
            self.ledger.log.history.set_wanted(primary.listeners.any(), network.now.unix_millis);
            if let Some(backlog) = &mut primary.followers.backlog {
                backlog.tidy(&network.map, network.now.time);
            }
        }
    }

    /// The bytes that the copy takes besides its items.
    pub fn work_bytes(&self) -> usize {
        let log = &self.ledger.log;
        let of_primary = |it: &Primary| {
            it.waiters.bytes()
                + it.participant.locks.bytes()
                + it.followers.backlog.as_deref().map_or(0, Backlog::bytes)
        };
        let of_log = log.bytes + log.history.bytes + log.intents.bytes() + log.removals.bytes();
        of_log + self.ledger.answers.bytes() + self.primary().map_or(0, of_primary)
    }

    /// An item has come back from the disk.
    pub fn handle_recalled(&mut self, network: &Network, shared: &mut Shared, scope: Scope) {
        if let Role::Follower(follower) = &self.role {
            follower.catch_up(scope, &mut self.ledger, &mut shared.budget, network.now.unix_millis);
        }
    }

    /// Whether [`Copy::advance`] could have anything to do.
    pub fn is_waiting_or_leading(&self) -> bool {
        self.primary().is_some() || !self.reads.is_empty()
    }

    pub fn as_primary<'a>(
        &'a mut self,
        network: &'a mut Network,
        shared: &'a mut Shared,
        scope: Scope<'a>,
    ) -> Option<(&'a mut Primary, PrimaryContext<'a>)> {
        let Role::Primary(primary) = &mut self.role else { return None };
        Some((primary, PrimaryContext { scope, ledger: &mut self.ledger, network, shared }))
    }

    pub fn is_fenced(&self) -> bool {
        !self.fences.is_empty()
    }

    pub fn enter_epoch(&mut self, network: &Network, scope: Scope, before: Option<(&Cache, &Partition)>) {
        let Scope { partition, .. } = scope;
        self.ledger.log.contents.items.enter(partition.epoch, partition.primary() != Some(network.me));
        if before.is_some_and(|(cache, _)| {
            let counted = |it: &'_ Cache| {
                let settings = &it.settings;
                let rules = it.settings.offload.as_ref().map(|it| it.rules.clone());
                let store = (settings.store, settings.external, settings.columns.is_empty());
                let eviction = (settings.eviction, settings.evicts_expiring);
                (it.regions.clone(), store, rules, settings.classes.clone(), eviction)
            };
            counted(cache) != counted(scope.cache)
        }) {
            self.ledger.log.contents.recount(scope.cache, network.now.unix_millis);
        }
        if before.is_some_and(|(cache, _)| scope.cache.settings.has_more_stores_than(&cache.settings)) {
            self.ledger.log.handle_further_store(scope.cache, network.now.unix_millis);
        }
        (self.reads, self.behind) = Default::default();
        self.ledger.log.locked.clear();
        let dropped =
            before.into_iter().flat_map(|(_, before)| &before.in_sync).filter(|&&id| !partition.has_voter(id));
        self.fences.retain(|fence| network.now.time < fence.until);
        self.fences.extend(dropped.map(|&member| Fence {
            member,
            until: network.peers.granted_until(member),
            dropped_in: partition.epoch,
        }));
        let left = before.map(|(_, before)| before).filter(|it| it.in_sync.contains(&network.me) && self.is_in_step());
        let old = std::mem::replace(&mut self.role, Role::Follower(Follower::default()));
        self.role = match (old, partition.primary() == Some(network.me)) {
            (Role::Primary(old), true) => {
                Role::Primary(Box::new(Primary::new(network, scope, &self.ledger.log, Some(*old))))
            }
            (Role::Follower(_), true) => {
                self.ledger.log.contents.tracker.forget_sent();
                Role::Primary(Box::new(Primary::new(network, scope, &self.ledger.log, None)))
            }
            (Role::Follower(old), false) => Role::Follower(old.in_new_epoch()),
            (Role::Primary(_), false) => Role::Follower(Follower::default()),
        };
        if let Some(left) = left {
            self.note_absences(network, partition, left);
        }
    }

    /// Readies it for the return of the members that were in sync in the partition as it was `before`.
    fn note_absences(&mut self, network: &Network, partition: &Partition, before: &Partition) {
        let is_down =
            |id: MemberId| network.map.member(id).is_some_and(|it| matches!(it.state, MemberState::Down { .. }));
        // The map in which one was down may have been skipped.
        let is_away = |id: &MemberId| !partition.in_sync.contains(id) && (is_down(*id) || partition.has_holder(*id));
        match &mut self.role {
            Role::Primary(primary) => {
                for member in before.in_sync.iter().copied().filter(is_away) {
                    let backlog = primary.followers.backlog.get_or_insert_default();
                    backlog.keep_for(member, before.epoch, &self.ledger, network.now.time);
                }
            }
            Role::Follower(follower) if is_away(&network.me) => {
                *follower = std::mem::take(follower).dropped_after(before.epoch);
            }
            _ => {}
        }
    }

    pub fn handle(&mut self, network: &mut Network, shared: &mut Shared, scope: Scope, from: MemberId, body: Body) {
        let ledger = &mut self.ledger;
        match (&mut self.role, body) {
            (_, Body::RequestOn(request, options)) if request.operation.command.is_read() => {
                self.reads.push(network, scope, Call { from, request, options });
            }
            (Role::Primary(primary), Body::RequestOn(request, options)) => {
                primary.handle_write(
                    &mut PrimaryContext { scope, ledger, network, shared },
                    Call { from, request, options },
                );
            }
            (Role::Primary(primary), Body::Await { id, key, wanted }) => {
                primary.waiters.handle_await((id, from), key, wanted)
            }
            (Role::Primary(_), Body::Used(hashes)) => {
                let items = &ledger.log.contents.items;
                let guard = pin();
                let used = hashes.into_iter().flat_map(|hash| items.table.with_hash(hash, &guard));
                for item in used {
                    items.mark(scope.cache, item, network.now.unix_millis);
                }
            }
            (Role::Primary(primary), Body::Listen(heard)) => {
                primary.listeners.add(from, heard);
                ledger.log.history.set_wanted(true, network.now.unix_millis);
            }
            (Role::Primary(primary), Body::Unlisten) => {
                primary.listeners.remove(from);
                ledger.log.history.set_wanted(primary.listeners.any(), network.now.unix_millis);
            }
            (Role::Primary(primary), body) => primary.followers.handle(&ledger.log, scope, from, &body),
            (Role::Follower(follower), body) if scope.partition.primary() == Some(from) => {
                follower.handle(network, shared, scope, ledger, body);
            }
            (Role::Follower(_), _) => {}
        }
    }

    /// Answers a read as this member's own clients are answered.
    pub fn read_now(
        &self,
        network: &mut Network,
        scope: Scope,
        operation: &Operation,
        options: RequestOptions,
    ) -> Option<Reply> {
        let route = operation.command.is_read().then(|| scope.cache.route(&operation.key));
        let route =
            route.filter(|it| it.partition == scope.shard.partition && !scope.cache.is_fenced(&operation.key))?;
        let items = &self.ledger.log.contents.items;
        let now = network.now;
        let read = || items.read_if_open(scope.cache, route, operation, options, now);
        // A partition that is read less often than leases are renewed finds its gate shut every time.
        read().or_else(|| (items.is_shut(now.time) && self.open_gate(network, scope)).then(read)?)
    }

    /// What lies outside the copy's own bytes.
    pub fn preload(&self) {
        self.primary().into_iter().for_each(preload_value);
        self.ledger.preload();
    }

    pub fn handle_link_reset(&mut self, scope: Scope, peer: MemberId) {
        if let Role::Primary(primary) = &mut self.role {
            primary.followers.handle(&self.ledger.log, scope, peer, &Body::Gap { lost: false });
        }
    }

    /// Does all that can be done now. Returns whether more could follow from a heartbeat or the passing of time.
    pub fn advance(&mut self, network: &mut Network, shared: &mut Shared, scope: Scope) -> bool {
        self.fences
            .retain(|fence| network.now.time < fence.until && network.peers.epoch(fence.member) < fence.dropped_in);
        let mut stalled = self.advance_primary(network, shared, scope);
        if !self.reads.is_empty() || self.behind.is_some() {
            self.serve_reads(network, shared, scope);
            stalled = self.advance_primary(network, shared, scope);
        }
        stalled || !self.reads.is_empty() || self.behind.is_some()
    }

    fn advance_primary(&mut self, network: &mut Network, shared: &mut Shared, scope: Scope) -> bool {
        let fenced = self.is_fenced();
        self.as_primary(network, shared, scope)
            .is_some_and(|(primary, mut context)| primary.advance(&mut context, fenced))
    }

    fn lags(&self, scope: Scope) -> bool {
        scope.cache.settings.replication == Replication::Async && self.primary().is_none()
    }

    /// Returns whether the copy is current and has its leases, or else lags by no more than it may.
    fn open_gate(&self, network: &mut Network, scope: Scope) -> bool {
        let current = match &self.role {
            Role::Primary(primary) => primary.is_current(),
            Role::Follower(follower) if self.lags(scope) => {
                return self.open_lagging(network, scope, follower.complete_at);
            }
            Role::Follower(follower) => follower.is_following() && scope.partition.in_sync.contains(&network.me),
        };
        let Some(fresh_until) = network.leased(scope.partition).filter(|_| current) else { return false };
        if self.primary().is_some() || scope.cache.settings.reads_from_secondaries() {
            self.ledger.log.contents.items.open_until(fresh_until);
        }
        true
    }

    /// The copy asks again when half of the bound has passed, and counts on nine tenths, as with a lease.
    fn open_lagging(&self, network: &mut Network, scope: Scope, complete_at: Option<Time>) -> bool {
        let Some((bound, primary)) = network.max_staleness(scope.cache).zip(scope.partition.primary()) else {
            return false;
        };
        let now = network.now.time;
        let cache = scope.cache.id;
        if complete_at.is_none_or(|at| now >= at + bound / 2)
            && network.asked.get(&(primary, cache)).is_none_or(|&at| now >= at + (bound / 8).min(ASK_AGAIN))
        {
            network.asked.insert((primary, cache), now);
            network.send(primary, Message::Vouch { cache, sent: now });
        }
        let Some(at) = complete_at.filter(|&at| now < at + bound * 9 / 10 && network.has_standing()) else {
            return false;
        };
        self.ledger.log.contents.items.open_until((at + bound / 2).min(network.peers.standing()));
        true
    }

    /// Whether reads have come to this primary that it cannot serve yet, as while it renews a lease.
    pub fn is_holding_reads(&self) -> bool {
        self.primary().is_some() && !self.reads.is_empty()
    }

    fn serve_reads(&mut self, network: &mut Network, shared: &mut Shared, scope: Scope) {
        if !self.open_gate(network, scope) {
            while let Some(call) = self.lags(scope).then(|| self.reads.pop()).flatten() {
                network.respond(scope, call.from, call.request.id, Outcome::AskPrimary);
            }
            return;
        }
        let applied = self.ledger.log.applied;
        if let Some(mut due) = self.behind.take_if(|behind| behind.0 <= applied) {
            for call in std::iter::from_fn(|| due.1.pop()) {
                self.serve_read(network, shared, scope, call);
            }
        }
        // Those behind an earlier wait must not make that longer, or a busy key would never be read.
        let is_waiting = self.behind.is_some();
        for _ in 0..self.reads.len() {
            let Some(call) = self.reads.pop() else { break };
            match self.shown_ahead(&call.request.operation) {
                None => self.serve_read(network, shared, scope, call),
                Some(_) if is_waiting => self.reads.push(network, scope, call),
                Some(until) => self
                    .behind
                    .get_or_insert_with(|| Box::new((until, Waiting::default())))
                    .1
                    .push(network, scope, call),
            }
        }
    }

    /// In a primary: how far a secondary may be ahead of it, if that could show in the key. Even one that is never
    /// read shows it, by answering the writer's retry as soon as it is promoted.
    fn shown_ahead(&self, operation: &Operation) -> Option<Seq> {
        let log = &self.ledger.log;
        let promised = self.primary()?.followers.promised;
        (!operation.command.needs_primary() && promised > log.applied && log.is_staged(&operation.key))
            .then_some(promised)
    }

    fn serve_read(&mut self, network: &mut Network, shared: &mut Shared, scope: Scope, call: Call) {
        let from = call.from;
        let options = call.options;
        let Request { id, operation, .. } = &call.request;
        if !scope.owns(operation) {
            network.respond(scope, from, *id, Outcome::Moved);
        } else if let Some(reply) = self.read(network, scope, operation, options) {
            network.respond(scope, from, *id, Outcome::Reply(options.fit(reply)));
        } else if let Some((primary, mut context)) = self.as_primary(network, shared, scope) {
            match &operation.command {
                Command::Flush(_) => primary.flush(&mut context, &call),
                Command::ScanOwed(wanted) => {
                    primary.writer.commits.hold_store(context.network.now.time);
                    let reply =
                        scan::scan_owed(scope.cache, &context.ledger.log, wanted, context.network.now.unix_millis);
                    context.respond(from, *id, Outcome::Reply(reply));
                }
                _ => primary.admit(&mut context, call),
            }
        } else {
            network.respond(scope, from, *id, Outcome::AskPrimary);
            self.recall(network, shared, scope, &operation.key);
        }
    }

    /// What its table says, for a copy that is current and has its leases.
    fn read(&self, network: &Network, scope: Scope, operation: &Operation, options: RequestOptions) -> Option<Reply> {
        let log = &self.ledger.log;
        let leads = self.primary().is_some();
        let key = &operation.key;
        if operation.command.needs_primary() {
            let commit = self.primary()?.followers.commit;
            return scan::survey(scope.cache, log, commit, &operation.command, network.now.unix_millis);
        }
        if options.in_region {
            let key = Bytes::from(RuntimeRegion::of_key(key).filter(|_| leads)?.marker());
            let exists = self.read(network, scope, &Operation { key, command: Command::Exists }, RequestOptions::NONE);
            exists.filter(|exists| *exists == Reply::Flag(true))?;
        }
        // No one had seen what the primary has staged when the read came. What a secondary has staged may be committed.
        let hash = scope.cache.hash(key);
        let is_settled = (leads || !log.is_staged(key)) && !log.intents.guards(hash);
        is_settled.then(|| log.contents.items.read(scope.cache, hash, operation, options, network.now))?
    }

    /// If the key is on the disk, the next read should find it in memory.
    fn recall(&mut self, network: &Network, shared: &mut Shared, scope: Scope, key: &[u8]) {
        let contents = &mut self.ledger.log.contents;
        let disk = &mut shared.budget.disk;
        let guard = pin();
        let items = contents.items.clone();
        if disk.reading < shared.config.window
            && let Some(item) = items.table.get(scope.cache.hash(key), key, &guard)
            && disk.recall(scope.shard, contents, item)
        {
            items.mark(scope.cache, item, network.now.unix_millis);
        }
    }
}
