//! The primary's side of the log: sending it, and knowing how far each follower has come.

use std::time::Duration;

use larder_engine::preload_value;
use larder_partition::{Log, Scope};
use larder_placement::{MemberId, Time};
use larder_values::Seq;

use super::{
    backlog::Backlog,
    ledger::Ledger,
    network::Network,
    primary_context::PrimaryContext,
    transfer::{Allowance, Fill},
};
use crate::message::{Body, Lane, Traffic};

/// A follower learns of a commit with the next entries, or on its own after this long.
const COMMIT_NOTICE: Duration = Duration::from_millis(2);

/// A follower is waited for until its large value has not moved for this long.
const CHUNK_PATIENCE: Duration = Duration::from_millis(500);

/// How far one follower has come.
struct Progress {
    member: MemberId,
    fill: Fill,
    /// The follower is known to have the log up to here.
    has: Seq,
    /// The follower has said so in this epoch.
    confirmed: bool,
    /// What it has been sent. `None` when the next append must be whole.
    sent: Option<Seq>,
    /// The commit point that it was last told, and when.
    told: (Seq, Time),
    chunk_sent_at: Option<Time>,
    /// The follower has been told that someone listens. It must know before the next write, which it may be the one to take.
    is_heard: bool,
}

impl Progress {
    fn start_over(&mut self) {
        self.fill = Fill::Wanted;
        self.confirmed = false;
        self.sent = None;
    }
}

pub struct Followers {
    all: Vec<Progress>,
    /// Every voter has the log up to here.
    pub commit: Seq,
    /// A follower may have applied the log up to here.
    pub promised: Seq,
    pub backlog: Option<Box<Backlog>>,
}

impl Followers {
    /// `before` is from the last epoch, if this member led in that too.
    pub fn new(network: &Network, scope: Scope, log: &Log, before: Option<Self>) -> Self {
        let (commit, before, backlog) =
            before.map_or((log.applied, Vec::new(), None), |before| (before.commit, before.all, before.backlog));
        let progress = |member: MemberId| {
            let filled = before.iter().find(|old| old.member == member && old.fill == Fill::Done);
            let in_sync = scope.partition.in_sync.contains(&member);
            let has = if in_sync { Some(commit) } else { filled.map(|old| old.has) };
            let fill = if has.is_some() { Fill::Done } else { Fill::Wanted };
            Progress {
                member,
                fill,
                has: has.unwrap_or(commit),
                confirmed: false,
                sent: None,
                told: (commit, network.now.time),
                chunk_sent_at: None,
                is_heard: false,
            }
        };
        Self {
            all: scope.partition.holders().filter(|&member| member != network.me).map(progress).collect(),
            commit,
            promised: commit,
            backlog,
        }
    }

    pub fn preload(&self) {
        self.all.iter().for_each(preload_value);
    }

    pub fn handle(&mut self, log: &Log, scope: Scope, from: MemberId, body: &Body) {
        let Some(follower) = self.all.iter_mut().find(|follower| follower.member == from) else { return };
        match *body {
            Body::Ack(seq) if follower.fill.has_begun() && seq <= log.last() => {
                follower.has = follower.has.max(seq);
                follower.confirmed = true;
            }
            Body::ChunkAck { attempt } => follower.fill.handle_ack(attempt),
            Body::Gap { lost } => {
                follower.sent = None;
                // A new copy may have no room for a large value in the log, which a fresh snapshot need not have.
                let is_new = follower.fill != Fill::Done || !scope.partition.has_voter(from);
                if is_new || (lost && !scope.partition.in_sync.contains(&from)) {
                    follower.start_over();
                }
            }
            _ => {}
        }
        if let Some(backlog) = &mut self.backlog
            && (follower.fill == Fill::Done || *body == Body::Gap { lost: true })
        {
            backlog.forget(from);
        }
    }

    /// Moves the commit point on. Returns how far every voter has confirmed the log in this epoch, if all have.
    pub fn count_votes(&mut self, log: &Log, scope: Scope) -> Option<Seq> {
        let mut voters = self.all.iter().filter(|follower| scope.partition.has_voter(follower.member));
        let all_have = voters.try_fold(log.last(), |least, voter| voter.confirmed.then_some(least.min(voter.has)));
        self.commit = self.commit.max(all_have.unwrap_or_default());
        all_have
    }

    pub fn have_caught_up(&self, to: Seq) -> bool {
        self.all.iter().all(|follower| follower.fill == Fill::Done && follower.confirmed && follower.has >= to)
    }

    /// Writes never wait for a copy that is being filled: one that holds up a full log starts over. But while
    /// it is sent a large value, the log waits behind that, and a busy key would have it start over for ever.
    pub fn trim(&mut self, network: &Network, scope: Scope, ledger: &mut Ledger, limit: usize) {
        self.trim_unneeded(ledger, limit);
        if ledger.log.bytes > limit {
            let lane = Lane { shard: scope.shard, epoch: scope.partition.epoch, traffic: Traffic::Log };
            for follower in
                self.all.iter_mut().filter(|it| it.has < self.commit && !scope.partition.has_voter(it.member))
            {
                follower.chunk_sent_at =
                    network.large_values.moved_at(follower.member, lane).or(follower.chunk_sent_at);
                if follower.chunk_sent_at.is_none_or(|at| network.now.time >= at + CHUNK_PATIENCE) {
                    follower.start_over();
                }
            }
            self.trim_unneeded(ledger, limit);
        }
    }

    fn trim_unneeded(&mut self, ledger: &mut Ledger, limit: usize) {
        let served = self.all.iter().filter(|follower| follower.fill != Fill::Wanted);
        let needed = served.fold(self.commit, |least, follower| least.min(follower.has));
        if let Some(backlog) = &mut self.backlog {
            backlog.extend(ledger, needed, limit);
        }
        ledger.trim(needed);
    }

    /// Returns whether something could not be sent yet. With `may_commit`, nothing but the voters' answers stands
    /// between the log and its commit.
    pub fn send(&mut self, network: &mut Network, scope: Scope, ledger: &Ledger, may_commit: bool) -> bool {
        let log = &ledger.log;
        let is_heard = ledger.log.history.is_wanted();
        let mut stalled = false;
        let is_pair = may_commit && scope.partition.voters().count() == 2;
        for follower in self.all.iter_mut().filter(|it| !matches!(it.fill, Fill::Wanted | Fill::Offered(_))) {
            let news = follower.sent != Some(log.last()) || (is_heard && !follower.is_heard);
            if !news && follower.told.0 >= self.commit {
                continue;
            }
            let due = news || network.now.time >= follower.told.1 + COMMIT_NOTICE;
            if !due || !network.reaches(follower.member, scope.partition.epoch) {
                stalled = true;
                continue;
            }
            // What reaches the only other voter is on every voter, so it needs no notice afterwards.
            let commit =
                if is_pair && scope.partition.in_sync.contains(&follower.member) { log.last() } else { self.commit };
            self.promised = self.promised.max(commit);
            let after = follower.sent.unwrap_or(follower.has);
            debug_assert!(log.reaches_back_to(after));
            let entries = ledger.after(after).collect();
            let whole = follower.sent.is_none();
            network.tell_about(
                scope,
                follower.member,
                Body::Append { first: after.next(), entries, commit, whole, is_heard },
            );
            follower.sent = Some(log.last());
            follower.told = (commit, network.now.time);
            follower.is_heard = is_heard;
        }
        stalled
    }

    pub fn is_filling(&self) -> bool {
        self.all.iter().any(|follower| follower.fill != Fill::Done)
    }

    pub fn count_unanswered(&self, allowance: &mut Allowance) {
        for follower in &self.all {
            *allowance.unanswered.entry(follower.member).or_default() += follower.fill.unanswered();
        }
    }

    /// Sends each follower that is ready for it one chunk. Returns whether any snapshot began.
    pub fn send_chunks(&mut self, context: &mut PrimaryContext, allowance: &mut Allowance) -> bool {
        // A chunk must not be older than what its follower may have applied.
        if context.ledger.log.applied < self.commit {
            return false;
        }
        let mut began = false;
        let window = context.shared.config.window;
        for follower in self.all.iter_mut().filter(|follower| follower.fill != Fill::Done) {
            let is_spent = allowance.bytes <= 0
                || allowance.unanswered.values().sum::<usize>() >= 2 * window
                || allowance.unanswered.get(&follower.member).is_some_and(|&bytes| bytes >= window);
            if is_spent || !context.network.reaches(follower.member, context.scope.partition.epoch) {
                continue;
            }
            if follower.fill == Fill::Wanted {
                (follower.fill, follower.has) =
                    match self.backlog.as_ref().and_then(|it| it.missed_by(follower.member, context.ledger)) {
                        Some(missed) => {
                            (Fill::offer(context, follower.member, missed, allowance), context.ledger.log.trimmed())
                        }
                        None => (Fill::begin(context, follower.member, self.commit, allowance), self.commit),
                    };
                follower.sent = None;
                began = true;
            }
            follower.fill.send_chunk(context, follower.member, allowance);
        }
        began
    }
}
