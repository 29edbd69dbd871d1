//! A copy that takes its changes from the primary.

use larder_partition::{self as partition, History, Scope, SharedBudget, fits};
use larder_placement::{Epoch, MemberId, Time};
use larder_values::Seq;

use super::{ledger::Ledger, network::Network, primary_context::Shared};
use crate::message::{Body, Entry, Missed};

#[derive(Default)]
pub struct Follower {
    /// The primary whose snapshot this copy grew from. Until it is in sync, it can follow no other.
    source: Option<MemberId>,
    /// The copy's log is known to be a beginning of the primary's in this epoch.
    following: bool,
    /// The snapshot under way, and the chunk that comes next.
    expects: (u64, u64),
    /// The last commit point that it has been told.
    commit: Seq,
    /// The epoch in which it was last in sync, while its log is still that of then.
    left_in: Option<Epoch>,
    /// The copy has every write that was acknowledged before this time. Only for a copy that lags and is read.
    pub complete_at: Option<Time>,
}

impl Follower {
    pub fn in_new_epoch(self) -> Self {
        Self { source: self.source, left_in: self.left_in, ..Self::default() }
    }

    /// A copy that has been dropped, and may be asked to go on from where it is.
    pub fn dropped_after(self, epoch: Epoch) -> Self {
        Self { left_in: Some(epoch), ..self.in_new_epoch() }
    }

    pub fn is_following(&self) -> bool {
        self.following
    }

    /// `body` is from the partition's primary.
    pub fn handle(
        &mut self,
        network: &mut Network,
        shared: &mut Shared,
        scope: Scope,
        ledger: &mut Ledger,
        body: Body,
    ) {
        let Some(primary) = scope.partition.primary() else { return };
        let in_sync = scope.partition.in_sync.contains(&network.me);
        let now = network.now.unix_millis;
        let reply = match body {
            Body::Append { .. } if !in_sync && self.source != Some(primary) => Some(Body::Gap { lost: true }),
            Body::Append { first, entries, commit, whole, is_heard } => {
                ledger.log.history.set_wanted(is_heard, now);
                self.source = Some(primary);
                self.left_in = None;
                let reply = self.append(scope, ledger, first, entries, whole);
                self.commit = commit;
                self.catch_up(scope, ledger, &mut shared.budget, now);
                reply
            }
            // A copy that is in sync may be the only one left, so nothing wipes it.
            Body::Snapshot { attempt, start, done, last_event, refusal } if !in_sync => {
                *ledger = Ledger::starting_at(start, scope.cache, &shared.budget);
                ledger.log.contents.items.enter(scope.partition.epoch, true);
                ledger.log.contents.refusal = refusal;
                ledger.answers.extend(done);
                ledger.log.history = History::after(last_event);
                *self = Self {
                    source: Some(primary),
                    following: true,
                    expects: (attempt, 0),
                    commit: start,
                    ..Self::default()
                };
                shared.view_due = true;
                shared.filled += 1;
                None
            }
            Body::Resume { attempt, missed } if !in_sync => Some(match self.resume(scope, ledger, &missed) {
                Some(()) => {
                    self.source = Some(primary);
                    shared.resumed += 1;
                    self.catch_up(scope, ledger, &mut shared.budget, now);
                    Body::ChunkAck { attempt }
                }
                None => Body::Gap { lost: true },
            }),
            Body::History { attempt, after, events } if !in_sync && self.expects == (attempt, 0) => {
                ledger.log.history.inherit(after, events, now);
                None
            }
            Body::Intents { attempt, intents } if !in_sync && self.expects == (attempt, 0) => {
                for intent in &intents {
                    ledger.log.put_intent(scope.cache, intent);
                }
                None
            }
            Body::Chunk { attempt, index, items } if !in_sync && self.expects == (attempt, index) => {
                for item in items.iter().filter(|item| fits(&item.record.key, item.record.content.as_ref())) {
                    ledger.log.put(scope.cache, item, now);
                }
                self.expects.1 += 1;
                Some(Body::ChunkAck { attempt })
            }
            Body::Chunk { .. } => Some(Body::Gap { lost: false }),
            _ => None,
        };
        if let Some(body) = reply {
            network.tell_about(scope, primary, body);
        }
    }

    /// Applies what is committed, as far as that needs nothing from the disk.
    pub fn catch_up(&self, scope: Scope, ledger: &mut Ledger, budget: &mut SharedBudget, now: u64) {
        while self.following && ledger.apply_next(scope.cache, self.commit, now).is_some() {}
        budget.disk.recall_next(scope, &mut ledger.log);
        ledger.trim(self.commit);
    }

    /// Goes on from the log that it had when it was dropped, if that is a beginning of the primary's.
    fn resume(&mut self, scope: Scope, ledger: &mut Ledger, missed: &Missed) -> Option<()> {
        let log = &ledger.log;
        let mut rest = &missed.entries[..];
        let mut entries = Vec::<Entry>::new();
        // An `Async` primary may have applied more than its successor had.
        let end = log.last().min(missed.agreed);
        if self.left_in.take() != Some(missed.left_in) || end < log.applied || end.next() < missed.first {
            return None;
        }
        while !rest.is_empty() {
            let (entry, after) = postcard::take_from_bytes(rest).ok()?;
            entries.push(entry);
            rest = after;
        }
        ledger.truncate(scope.cache, end);
        self.following = true;
        let before = Seq(missed.first.0.saturating_sub(1));
        self.commit = entries.iter().fold(before, |previous, entry| entry.change.position_after(previous));
        self.append(scope, ledger, missed.first, entries, true).map(drop)
    }

    fn append(
        &mut self,
        scope: Scope,
        ledger: &mut Ledger,
        first: Seq,
        entries: Vec<Entry>,
        whole: bool,
    ) -> Option<Body> {
        if first > ledger.log.last().next() || !(self.following || whole) {
            return Some(Body::Gap { lost: whole });
        }
        if !entries.iter().all(|entry| fits(&entry.key, entry.change.content())) {
            return None;
        }
        if !std::mem::replace(&mut self.following, true) {
            // What an earlier primary sent beyond this point was never committed, unless it is in `entries` too.
            ledger.truncate(scope.cache, Seq(first.0.saturating_sub(1)));
        }
        let wants_ack = whole || !entries.is_empty();
        let mut position = Seq(first.0.saturating_sub(1));
        for Entry { key, change, verb, answer } in entries {
            position = change.position_after(position);
            if position > ledger.log.last() {
                ledger.push(scope.cache, partition::Entry::new(key, change, verb), answer);
            }
        }
        wants_ack.then(|| Body::Ack(ledger.log.last()))
    }
}
