//! One copy of one partition, in whichever role the map gives it.

use larder_engine::{pin, preload_value};
use larder_partition::{Operation, Room, Scope, Terms, scan};
use larder_placement::{Cache, Epoch, MemberId, Partition, Time};
use larder_values::{Reply, Seq};

use super::{
    follower::Follower,
    lead::{Lead, Shared},
    ledger::Ledger,
    message::{Body, Call, Outcome, Request},
    post::Post,
    primary::Primary,
    waiting::Waiting,
};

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
}

impl Copy {
    /// An empty copy. Versions start from the origin, so those of a restarted partition outrank all earlier ones.
    pub fn new(room: &Room, cache: &Cache, origin: Epoch) -> Self {
        let (ledger, role) =
            (Ledger::starting_at(Seq(origin.0 << 20), cache, room), Role::Follower(Follower::default()));
        Self { ledger, origin, role, fences: Vec::new(), reads: Waiting::default() }
    }

    pub fn primary(&self) -> Option<&Primary> {
        if let Role::Primary(primary) = &self.role { Some(primary) } else { None }
    }

    pub fn tidy(&mut self, post: &Post) {
        self.ledger.log.contents.items.call_in_loans(post.now.time, Seq(u64::MAX));
        if let Role::Primary(primary) = &mut self.role {
            primary.waiters.tidy(&post.map);
        }
    }

    /// The bytes of the replies that it keeps, and of its blocked clients.
    pub fn overhead(&self) -> usize {
        self.ledger.answers.bytes() + self.primary().map_or(0, |primary| primary.waiters.bytes())
    }

    /// An item has come back from the disk.
    pub fn handle_recalled(&mut self, post: &Post, shared: &mut Shared, scope: Scope) {
        if let Role::Follower(follower) = &self.role {
            follower.catch_up(scope, &mut self.ledger, &mut shared.room, post.now.unix_millis);
        }
    }

    /// Whether [`Copy::advance`] could have anything to do.
    pub fn is_waiting_or_leading(&self) -> bool {
        self.primary().is_some() || !self.reads.is_empty()
    }

    pub fn lead<'a>(
        &'a mut self,
        post: &'a mut Post,
        shared: &'a mut Shared,
        scope: Scope<'a>,
    ) -> Option<(&'a mut Primary, Lead<'a>)> {
        let Role::Primary(primary) = &mut self.role else { return None };
        Some((primary, Lead { scope, ledger: &mut self.ledger, post, shared }))
    }

    pub fn is_fenced(&self) -> bool {
        !self.fences.is_empty()
    }

    pub fn enter_epoch(&mut self, post: &Post, scope: Scope, before: Option<(&Cache, &Partition)>) {
        let Scope { partition, .. } = scope;
        self.ledger.log.contents.items.enter(partition.epoch, partition.primary() != Some(post.me));
        if before.is_some_and(|(cache, _)| {
            let counted = |it: &'_ Cache| {
                (it.regions.clone(), it.settings.store, it.settings.offload.as_ref().map(|it| it.rules.clone()))
            };
            counted(cache) != counted(scope.cache)
        }) {
            self.ledger.log.contents.recount(scope.cache, post.now.unix_millis);
        }
        self.reads = Waiting::default();
        let dropped =
            before.into_iter().flat_map(|(_, before)| &before.in_sync).filter(|&&id| !partition.has_voter(id));
        self.fences.retain(|fence| post.now.time < fence.until);
        self.fences.extend(dropped.map(|&member| Fence {
            member,
            until: post.peers.granted_until(member),
            dropped_in: partition.epoch,
        }));
        let old = std::mem::replace(&mut self.role, Role::Follower(Follower::default()));
        self.role = match (old, partition.primary() == Some(post.me)) {
            (Role::Primary(old), true) => {
                Role::Primary(Box::new(Primary::new(post, scope, &self.ledger.log, Some(*old))))
            }
            (Role::Follower(_), true) => {
                self.ledger.log.contents.tracker.forget_sent();
                Role::Primary(Box::new(Primary::new(post, scope, &self.ledger.log, None)))
            }
            (Role::Follower(old), false) => Role::Follower(old.in_new_epoch()),
            (Role::Primary(_), false) => Role::Follower(Follower::default()),
        };
    }

    pub fn handle(&mut self, post: &mut Post, shared: &mut Shared, scope: Scope, from: MemberId, body: Body) {
        let ledger = &mut self.ledger;
        match (&mut self.role, body) {
            (_, Body::RequestOn(request, terms)) if request.operation.command.is_read() => {
                self.reads.push(post, scope, Call { from, request, terms });
            }
            (Role::Primary(primary), Body::RequestOn(request, terms)) => {
                primary.handle_write(&mut Lead { scope, ledger, post, shared }, Call { from, request, terms });
            }
            (Role::Primary(primary), Body::Await { id, key, wanted }) => {
                primary.waiters.handle_await((id, from), key, wanted)
            }
            (Role::Primary(_), Body::Used(hashes)) => {
                let (items, guard) = (&ledger.log.contents.items, pin());
                let used = hashes.into_iter().flat_map(|hash| items.table.with_hash(hash, &guard));
                used.for_each(|item| items.mark(scope.cache, item, post.now.unix_millis));
            }
            (Role::Primary(primary), Body::Listen(heard)) => {
                primary.listeners.add(from, heard);
                ledger.log.history.is_wanted = true;
            }
            (Role::Primary(primary), Body::Unlisten) => {
                primary.listeners.remove(from);
                ledger.log.history.is_wanted = primary.listeners.any();
            }
            (Role::Primary(primary), body) => primary.followers.handle(&ledger.log, scope, from, &body),
            (Role::Follower(follower), body) if scope.partition.primary() == Some(from) => {
                follower.handle(post, shared, scope, ledger, body);
            }
            (Role::Follower(_), _) => {}
        }
    }

    /// Answers a read as this member's own clients are answered.
    pub fn read_now(&self, post: &Post, scope: Scope, operation: &Operation, terms: Terms) -> Option<Reply> {
        let route = operation.command.is_read().then(|| scope.cache.route(&operation.key));
        let route =
            route.filter(|it| it.partition == scope.shard.partition && !scope.cache.is_fenced(&operation.key))?;
        self.ledger.log.contents.items.read_if_open(scope.cache, route, operation, terms, post.now)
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
    pub fn advance(&mut self, post: &mut Post, shared: &mut Shared, scope: Scope) -> bool {
        self.fences.retain(|fence| post.now.time < fence.until && post.peers.epoch(fence.member) < fence.dropped_in);
        let mut stalled = self.advance_primary(post, shared, scope);
        if !self.reads.is_empty() {
            self.serve_reads(post, shared, scope);
            stalled = self.advance_primary(post, shared, scope);
        }
        stalled || !self.reads.is_empty()
    }

    fn advance_primary(&mut self, post: &mut Post, shared: &mut Shared, scope: Scope) -> bool {
        let fenced = self.is_fenced();
        self.lead(post, shared, scope).is_some_and(|(primary, mut lead)| primary.advance(&mut lead, fenced))
    }

    fn serve_reads(&mut self, post: &mut Post, shared: &mut Shared, scope: Scope) {
        let current = match &self.role {
            Role::Primary(primary) => primary.is_current(),
            Role::Follower(follower) => follower.is_following() && scope.partition.in_sync.contains(&post.me),
        };
        let Some(fresh_until) = post.leased(scope.partition).filter(|_| current) else { return };
        if self.primary().is_some() || scope.cache.settings.reads_from_secondaries() {
            self.ledger.log.contents.items.open_until(fresh_until);
        }
        while let Some(call) = self.reads.pop() {
            let (from, terms, Request { id, operation, .. }) = (call.from, call.terms, &call.request);
            if !scope.owns(operation) {
                post.respond(scope, from, *id, Outcome::Moved);
            } else if let Some(reply) = self.read(post, scope, operation, terms) {
                post.respond(scope, from, *id, Outcome::Reply(terms.fit(reply)));
            } else if let Some((primary, mut lead)) = self.lead(post, shared, scope) {
                match operation.addressed() {
                    Some(_) => primary.flush(&mut lead, &call),
                    None => primary.admit(&mut lead, call),
                }
            } else {
                post.respond(scope, from, *id, Outcome::AskPrimary);
                self.recall(post, shared, scope, &operation.key);
            }
        }
    }

    /// What its table says, for a copy that is current and has its leases.
    fn read(&self, post: &Post, scope: Scope, operation: &Operation, terms: Terms) -> Option<Reply> {
        let (log, leads, key) = (&self.ledger.log, self.primary().is_some(), &operation.key);
        if operation.command.needs_primary() {
            let commit = self.primary()?.followers.commit;
            return scan::survey(scope.cache, log, commit, &operation.command, post.now.unix_millis);
        }
        // What the primary has staged is not committed. What a secondary has staged may be.
        let is_settled = leads || !log.is_staged(key);
        is_settled.then(|| log.contents.items.read(scope.cache, scope.cache.hash(key), operation, terms, post.now))?
    }

    /// If the key is on the disk, the next read should find it in memory.
    fn recall(&mut self, post: &Post, shared: &mut Shared, scope: Scope, key: &[u8]) {
        let (contents, disk, guard) = (&mut self.ledger.log.contents, &mut shared.room.disk, pin());
        let items = contents.items.clone();
        if disk.reading < shared.config.window
            && let Some(item) = items.table.get(scope.cache.hash(key), key, &guard)
            && disk.recall(scope.shard, contents, item)
        {
            items.mark(scope.cache, item, post.now.unix_millis);
        }
    }
}
