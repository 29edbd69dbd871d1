//! The primary's side of the log: sending it, and deciding what is committed.

use std::{collections::VecDeque, time::Duration};

use larder_engine::preload_value;
use larder_placement::{MemberId, Replication, Time};

use rustc_hash::FxHashMap;

use super::{
    Scope, Waiting, cleanup::Cleanup, commit::Commits, history::Listeners, loads::Loads, log::Log, rows::Rows,
    transfer::Fill,
};
use crate::{
    RequestId, Seq, Verb,
    context::Context,
    message::{Answer, Body, Change, Entry},
};

/// A follower learns of a commit with the next entries, or on its own after this long.
const COMMIT_NOTICE: Duration = Duration::from_millis(2);
/// How many partitions' worth of log all of a member's logs may hold together.
const LOGS: usize = 8;

/// How far one follower has come.
pub(super) struct Progress {
    pub member: MemberId,
    pub fill: Fill,
    /// It is known to have the log up to here.
    pub has: Seq,
    /// It has said so in this epoch.
    pub confirmed: bool,
    /// What it has been sent. `None` when the next append must be whole.
    pub sent: Option<Seq>,
    /// The commit point that it was last told, and when.
    pub told: (Seq, Time),
}

pub(crate) struct Primary {
    pub(super) followers: Vec<Progress>,
    /// The end of the log when the epoch began. Any of it may have been acknowledged by an earlier primary.
    pub(super) base: Seq,
    /// Every voter has the log up to here.
    pub(super) commit: Seq,
    /// Every voter has confirmed `base` in this epoch, so none of them still acts on an earlier one.
    synced: bool,
    /// It is synced, no fence is left, and `base` is applied.
    current: bool,
    settled: bool,
    /// Writes that wait for room in the log.
    pub(super) writes: Waiting,
    /// Replies to reads that went through the log, each due when its entry is applied.
    pub(super) logged_reads: VecDeque<(Seq, Answer)>,
    /// For each member that has been told to send its writes again later: the first of them.
    pub(super) turned_away: FxHashMap<MemberId, RequestId>,
    pub(super) loads: Loads,
    pub(super) commits: Commits,
    pub(super) rows: Rows,
    pub(super) listeners: Listeners,
    pub(super) cleanup: Cleanup,
}

impl Primary {
    pub(super) fn new(cx: &mut Context, scope: Scope, log: &Log, before: Option<Self>) -> Self {
        let (commit, before) = before.map_or((log.applied, Vec::new()), |before| (before.commit, before.followers));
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
                told: (commit, cx.now.time),
            }
        };
        Self {
            followers: scope.partition.holders().filter(|&member| member != cx.me).map(progress).collect(),
            base: log.last(),
            commit,
            synced: false,
            current: false,
            settled: false,
            writes: Waiting::default(),
            logged_reads: VecDeque::new(),
            turned_away: FxHashMap::default(),
            loads: Loads::default(),
            commits: Commits::default(),
            rows: Rows::default(),
            listeners: Listeners::default(),
            cleanup: Cleanup::new(scope.cache),
        }
    }

    pub fn preload(&self) {
        self.followers.iter().for_each(preload_value);
    }

    /// Whether its table has every write that was ever acknowledged, and no other copy can add to them.
    pub fn is_current(&self) -> bool {
        self.current
    }

    /// Whether every follower has caught up in this epoch, so that the coordinator may take its next step.
    pub fn is_settled(&self) -> bool {
        self.settled
    }

    /// Entries that were acknowledged and that a voter does not have yet.
    pub(crate) fn lag(&self, log: &Log) -> u64 {
        log.applied.0.saturating_sub(self.commit.0)
    }

    pub fn load_waiters(&self) -> usize {
        self.loads.waiters()
    }

    pub fn waiting_bytes(&self) -> usize {
        self.writes.bytes
    }

    pub(super) fn is_full(cx: &Context, log: &Log) -> bool {
        log.bytes > cx.config.log_limit || (log.bytes > 0 && Self::are_all_full(cx))
    }

    pub(super) fn are_all_full(cx: &Context) -> bool {
        cx.log_bytes > LOGS * cx.config.log_limit
    }

    pub(super) fn append(cx: &mut Context, scope: Scope, log: &mut Log, entry: Entry) {
        cx.log_bytes += entry.size();
        log.push(scope.cache, entry);
    }

    /// Appends a change that no request asked for.
    pub(crate) fn log_change(cx: &mut Context, scope: Scope, log: &mut Log, key: &[u8], change: Change, verb: Verb) {
        Self::append(cx, scope, log, Entry { key: bytes::Bytes::copy_from_slice(key), change, verb, answer: None });
    }

    pub(super) fn handle_follower(&mut self, log: &Log, scope: Scope, from: MemberId, body: &Body) {
        let Some(follower) = self.followers.iter_mut().find(|follower| follower.member == from) else { return };
        match *body {
            Body::Ack(seq) if follower.fill.has_begun() && seq <= log.last() => {
                (follower.has, follower.confirmed) = (follower.has.max(seq), true);
            }
            Body::ChunkAck { attempt } => follower.fill.handle_ack(attempt),
            Body::Gap { lost } => {
                follower.sent = None;
                if follower.fill != Fill::Done || (lost && !scope.partition.in_sync.contains(&from)) {
                    follower.start_over();
                }
            }
            _ => {}
        }
    }

    /// Returns whether it waits for something other than a message about this partition.
    pub(super) fn advance(&mut self, cx: &mut Context, scope: Scope, log: &mut Log, fenced: bool) -> bool {
        let mut stalled;
        loop {
            stalled = self.apply(cx, scope, log, fenced);
            self.trim(cx, scope, log);
            if !self.admit_waiting(cx, scope, log) {
                break;
            }
        }
        self.announce(cx, scope, log);
        self.commits.finish_flushes(cx, scope, log);
        stalled |= self.send(cx, scope, log) || (self.current && !self.writes.is_empty());
        let caught_up =
            |follower: &Progress| follower.fill == Fill::Done && follower.confirmed && follower.has >= self.base;
        let settled = self.current && self.followers.iter().all(caught_up);
        cx.report_due |= settled && !self.settled;
        self.settled = settled;
        stalled
    }

    fn apply(&mut self, cx: &mut Context, scope: Scope, log: &mut Log, fenced: bool) -> bool {
        if fenced || !cx.has_standing() {
            return true;
        }
        let mut voters = self.followers.iter().filter(|follower| scope.partition.has_voter(follower.member));
        let all_have = voters.try_fold(log.last(), |least, voter| voter.confirmed.then_some(least.min(voter.has)));
        self.commit = self.commit.max(all_have.unwrap_or_default());
        self.synced |= all_have.is_some_and(|seq| seq >= self.base);
        let may_run_ahead = scope.cache.settings.replication == Replication::Async && !scope.partition.strict;
        let wants_to = may_run_ahead && self.synced && log.applied.max(self.commit) < log.last();
        // Without the voters' answers, only their leases show that this copy is still the primary.
        let runs_ahead = wants_to && cx.leased(scope.partition).is_some();
        while let Some(is_new) =
            log.apply_next(scope.cache, if runs_ahead { log.last() } else { self.commit }, cx.now.unix_millis)
        {
            let entry = log.last_applied();
            if is_new {
                self.cleanup.handle_new_item(cx, scope, log, &entry.key);
            }
            self.rows.handle_applied(log.applied);
            self.commits.handle_applied(cx, scope, &entry.key, &entry.change);
            let read = self.logged_reads.pop_front_if(|(seq, _)| *seq == log.applied).map(|(_, answer)| answer);
            if let Some(answer) = entry.answer.clone().or(read) {
                self.commits.answer(cx, scope, log, &entry.key, answer);
            }
        }
        cx.commits_due |= self.synced && !self.current && log.contents.tracker.due() > 0;
        self.current = self.synced;
        wants_to && !runs_ahead
    }

    /// Writes never wait for a copy that is being filled: one that holds up a full log starts over.
    fn trim(&mut self, cx: &Context, scope: Scope, log: &mut Log) {
        let needs = |followers: &[Progress]| followers.iter().filter(|f| f.fill != Fill::Wanted).map(|f| f.has).min();
        log.trim(needs(&self.followers).unwrap_or(self.commit).min(self.commit));
        if log.bytes > cx.config.log_limit {
            let lags =
                |follower: &&mut Progress| follower.has < self.commit && !scope.partition.has_voter(follower.member);
            self.followers.iter_mut().filter(lags).for_each(Progress::start_over);
            log.trim(needs(&self.followers).unwrap_or(self.commit).min(self.commit));
        }
    }

    fn send(&mut self, cx: &mut Context, scope: Scope, log: &Log) -> bool {
        let mut stalled = false;
        for follower in self.followers.iter_mut().filter(|follower| follower.fill != Fill::Wanted) {
            let news = follower.sent != Some(log.last());
            if !news && follower.told.0 == self.commit {
                continue;
            }
            let due = news || cx.now.time >= follower.told.1 + COMMIT_NOTICE;
            if !due || !cx.reaches(follower.member, scope.partition.epoch) {
                stalled = true;
                continue;
            }
            let after = follower.sent.unwrap_or(follower.has);
            debug_assert!(log.reaches_back_to(after));
            let (entries, whole) = (log.after(after).cloned().collect(), follower.sent.is_none());
            scope.tell(
                cx,
                follower.member,
                Body::Append {
                    first: after.next(),
                    entries,
                    commit: self.commit,
                    whole,
                    is_heard: log.history.is_wanted,
                },
            );
            (follower.sent, follower.told) = (Some(log.last()), (self.commit, cx.now.time));
        }
        stalled
    }
}
