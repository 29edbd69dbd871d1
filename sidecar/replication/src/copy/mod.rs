//! One copy of one partition, in whichever role the map gives it.

mod alone;
mod answers;
mod cleanup;
mod commit;
mod contents;
mod execute;
mod follower;
mod history;
mod load;
mod loads;
mod log;
mod primary;
mod rows;
mod scan;
mod serve;
mod staged;
mod transfer;

use std::collections::VecDeque;

use larder_engine::preload_value;
use larder_placement::{Cache, Epoch, MemberId, Partition, Shard, Time};

use crate::{
    Command, Failure, Local, Operation, Reply, Request, RequestId, Seq,
    context::Context,
    message::{Body, Outcome},
};
pub(crate) use commit::{COMMIT_BYTES, offloaded};
pub(crate) use contents::{At, Contents, charge};
use follower::Follower;
pub(crate) use log::Log;
pub(crate) use primary::Primary;
pub(crate) use transfer::Allowance;

/// Limits on the requests that wait at one copy, for any one reason.
const MAX_WAITING: usize = 65_536;
const MAX_WAITING_BYTES: usize = 32 << 20;

/// A partition as the present map has it.
#[derive(Clone, Copy)]
pub(crate) struct Scope<'a> {
    pub shard: Shard,
    pub cache: &'a Cache,
    pub partition: &'a Partition,
}

impl Scope<'_> {
    fn tell(self, cx: &mut Context, to: MemberId, body: Body) {
        cx.tell(to, self.shard, self.partition.epoch, body);
    }

    fn respond(self, cx: &mut Context, to: MemberId, id: RequestId, outcome: Outcome) {
        cx.respond(to, self.shard, self.partition.epoch, id, outcome);
    }

    fn owns(self, operation: &Operation) -> bool {
        operation.partition(self.cache) == Some(self.shard.partition)
    }
}

/// Requests that wait, with their senders. All are dropped when the epoch changes, for routers then send them again.
#[derive(Default)]
struct Waiting {
    requests: VecDeque<(MemberId, Request)>,
    bytes: usize,
}

impl Waiting {
    fn push(&mut self, cx: &mut Context, scope: Scope, from: MemberId, request: Request) {
        if self.requests.len() >= MAX_WAITING || self.bytes >= MAX_WAITING_BYTES {
            return scope.respond(cx, from, request.id, Outcome::failed(Failure::Busy));
        }
        self.bytes += request.operation.size();
        self.requests.push_back((from, request));
    }

    fn pop(&mut self) -> Option<(MemberId, Request)> {
        self.requests.pop_front().inspect(|(_, request)| self.bytes -= request.operation.size())
    }

    fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    fn has(&self, from: MemberId, id: RequestId) -> bool {
        self.requests.iter().any(|(sender, request)| (*sender, request.id) == (from, id))
    }
}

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

pub(crate) struct Copy {
    pub log: Log,
    pub origin: Epoch,
    role: Role,
    /// Every copy keeps these, since any may be promoted before they end.
    fences: Vec<Fence>,
    /// Reads that wait for a lease.
    reads: Waiting,
}

impl Copy {
    /// An empty copy. Versions start from the origin, so those of a restarted partition outrank all earlier ones.
    pub fn new(cx: &Context, cache: &Cache, origin: Epoch) -> Self {
        let log = Log::starting_at(Seq(origin.0 << 20), cache, cx);
        Self { log, origin, role: Role::Follower(Follower::default()), fences: Vec::new(), reads: Waiting::default() }
    }

    pub fn primary(&self) -> Option<&Primary> {
        if let Role::Primary(primary) = &self.role { Some(primary) } else { None }
    }

    /// Whether [`Copy::advance`] could have anything to do.
    pub fn is_waiting_or_leading(&self) -> bool {
        self.primary().is_some() || !self.reads.is_empty()
    }

    pub fn as_primary(&mut self) -> Option<(&mut Primary, &mut Log)> {
        if let Role::Primary(primary) = &mut self.role { Some((primary, &mut self.log)) } else { None }
    }

    pub fn enter_epoch(&mut self, cx: &mut Context, scope: Scope, before: Option<(&Cache, &Partition)>) {
        let Scope { partition, .. } = scope;
        self.log.contents.items.enter(partition.epoch, partition.primary() != Some(cx.me));
        if before.is_some_and(|(cache, _)| {
            let counted = |it: &'_ Cache| {
                (it.regions.clone(), it.settings.store, it.settings.offload.as_ref().map(|it| it.rules.clone()))
            };
            counted(cache) != counted(scope.cache)
        }) {
            self.log.contents.recount(scope.cache, cx.now.unix_millis);
        }
        self.reads = Waiting::default();
        let dropped =
            before.into_iter().flat_map(|(_, before)| &before.in_sync).filter(|&&id| !partition.has_voter(id));
        self.fences.retain(|fence| cx.now.time < fence.until);
        self.fences.extend(dropped.map(|&member| Fence {
            member,
            until: cx.peers.granted_until(member),
            dropped_in: partition.epoch,
        }));
        let old = std::mem::replace(&mut self.role, Role::Follower(Follower::default()));
        self.role = match (old, partition.primary() == Some(cx.me)) {
            (Role::Primary(old), true) => Role::Primary(Box::new(Primary::new(cx, scope, &self.log, Some(*old)))),
            (Role::Follower(_), true) => {
                self.log.contents.tracker.forget_sent();
                Role::Primary(Box::new(Primary::new(cx, scope, &self.log, None)))
            }
            (Role::Follower(old), false) => Role::Follower(old.in_new_epoch()),
            (Role::Primary(_), false) => Role::Follower(Follower::default()),
        };
    }

    pub fn handle(&mut self, cx: &mut Context, scope: Scope, from: MemberId, body: Body) {
        match (&mut self.role, body) {
            (_, Body::Request(request)) if request.operation.command.is_read() => {
                self.reads.push(cx, scope, from, request);
            }
            (Role::Primary(primary), Body::Request(request)) => {
                primary.handle_write(cx, scope, &mut self.log, from, request);
            }
            (Role::Primary(_), Body::Used(hashes)) => {
                let (items, guard) = (&self.log.contents.items, larder_engine::pin());
                hashes
                    .into_iter()
                    .flat_map(|hash| items.table.with_hash(hash, &guard))
                    .for_each(|item| items.mark(scope.cache, item, cx.now.unix_millis));
            }
            (Role::Primary(primary), Body::Listen(heard)) => {
                primary.listeners.add(from, heard);
                self.log.history.is_wanted = true;
            }
            (Role::Primary(primary), Body::Unlisten) => {
                primary.listeners.remove(from);
                self.log.history.is_wanted = primary.listeners.any();
            }
            (Role::Primary(primary), body) => primary.handle_follower(&self.log, scope, from, &body),
            (Role::Follower(follower), body) if scope.partition.primary() == Some(from) => {
                follower.handle(cx, scope, &mut self.log, from, body);
            }
            (Role::Follower(_), _) => {}
        }
    }

    /// Answers a read as this member's own clients are answered.
    pub fn read_now(&self, cx: &Context, scope: Scope, operation: &Operation) -> Option<Reply> {
        let route = operation.command.is_read().then(|| scope.cache.route(&operation.key));
        let route = route.filter(|route| route.partition == scope.shard.partition)?;
        Local::new(scope.cache, route, &self.log.contents.items, &operation.key)?.read(operation, cx.now)
    }

    /// What lies outside the copy's own bytes.
    pub fn preload(&self) {
        self.primary().into_iter().for_each(preload_value);
        self.log.preload();
    }

    pub fn handle_link_reset(&mut self, scope: Scope, peer: MemberId) {
        if let Role::Primary(primary) = &mut self.role {
            primary.handle_follower(&self.log, scope, peer, &Body::Gap { lost: false });
        }
    }

    /// Does all that can be done now. Returns whether more could follow from a heartbeat or the passing of time.
    pub fn advance(&mut self, cx: &mut Context, scope: Scope) -> bool {
        self.fences.retain(|fence| cx.now.time < fence.until && cx.peers.epoch(fence.member) < fence.dropped_in);
        let fenced = !self.fences.is_empty();
        let mut stalled = false;
        if let Role::Primary(primary) = &mut self.role {
            stalled = primary.advance(cx, scope, &mut self.log, fenced);
        }
        if !self.reads.is_empty() {
            self.serve_reads(cx, scope);
            if let Role::Primary(primary) = &mut self.role {
                stalled = primary.advance(cx, scope, &mut self.log, fenced);
            }
        }
        stalled || !self.reads.is_empty()
    }

    fn serve_reads(&mut self, cx: &mut Context, scope: Scope) {
        let current = match &self.role {
            Role::Primary(primary) => primary.is_current(),
            Role::Follower(follower) => follower.is_following() && scope.partition.in_sync.contains(&cx.me),
        };
        let Some(fresh_until) = cx.leased(scope.partition).filter(|_| current) else { return };
        if self.primary().is_some() || crate::router::reads_from_secondaries(scope.cache) {
            self.log.contents.items.open_until(fresh_until);
        }
        while let Some((from, request)) = self.reads.pop() {
            let Request { id, operation, .. } = &request;
            let hash = scope.cache.hash(&operation.key);
            // What the primary has staged is not committed. What a secondary has staged may be.
            let settled = self.primary().is_some() || !self.log.is_staged(&operation.key);
            let reply = match &operation.command {
                Command::Flush(_) | Command::Atomic(_) => None,
                Command::Count(_) => self.primary().map(|_| scan::count(&self.log, cx.now.unix_millis)),
                Command::Scan(wanted) => {
                    self.primary().map(|_| scan::scan(scope.cache, &self.log, wanted, cx.now.unix_millis))
                }
                _ => settled.then(|| self.log.contents.items.read(scope.cache, hash, operation, cx.now)).flatten(),
            };
            match (reply, &mut self.role) {
                _ if !scope.owns(operation) => scope.respond(cx, from, *id, Outcome::Moved),
                (Some(reply), _) => scope.respond(cx, from, *id, Outcome::Reply(reply)),
                (None, Role::Follower(_)) => {
                    scope.respond(cx, from, *id, Outcome::AskPrimary);
                    // If it is on the disk, the next read should find it in memory.
                    let (items, guard) = (self.log.contents.items.clone(), larder_engine::pin());
                    if let Some(item) =
                        items.table.get(hash, &operation.key, &guard).filter(|_| cx.disk.reading < cx.config.window)
                        && cx.recall(scope.shard, &mut self.log.contents, item)
                    {
                        items.mark(scope.cache, item, cx.now.unix_millis);
                    }
                }
                (None, Role::Primary(primary)) if operation.addressed().is_some() => {
                    primary.flush(cx, scope, &mut self.log, from, &request)
                }
                (None, Role::Primary(primary)) => primary.admit(cx, scope, &mut self.log, from, request),
            }
        }
    }
}
