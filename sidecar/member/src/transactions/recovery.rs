//! Finishes the transactions whose coordinator has gone or given up, so that no lock outlives it for long.

use std::{collections::BTreeMap, time::Duration};

use larder_partition::{
    Command, Operation, RequestOptions,
    transactions::{Action, AttemptId, Step},
};
use larder_placement::{ClusterMap, Shard, Time};
use larder_values::{Failure, Reply};
use rustc_hash::FxHashMap;

use crate::{
    message::RequestId,
    protocol::{copies::Copies, network::Network, participant::locks::Stage},
    routing::router::Router,
};

/// How long a living coordinator may hold locks before it prepares, and leave what has prepared unfinished. That is a
/// little longer than it tries any one step.
const WORKING: Duration = Duration::from_secs(30);
const UNFINISHED: Duration = Duration::from_secs(12);

pub fn step(shard: Shard, attempt: AttemptId, action: Action) -> Operation {
    let step = Step { partition: shard.partition, attempt, action };
    Operation { key: Default::default(), command: Command::Step(Box::new(step)) }
}

/// An attempt, at a partition that this member leads.
type Case = (Shard, AttemptId);

enum Awaited {
    /// The deciding partition's word.
    Verdict,
    /// Word from so many partitions that they have made their writes.
    Writers(usize),
    /// The reply of the partition itself.
    End,
}

#[derive(Default)]
pub struct Recovery {
    cases: BTreeMap<Case, Awaited>,
    /// Recovery's own requests. With `None` the reply is dropped.
    requests: FxHashMap<RequestId, Option<Case>>,
    /// When each decision was first seen.
    decided_at: BTreeMap<Case, Time>,
    /// This member's own decisions that no one needs any more. They go together, since no one waits for that.
    pub forgettable: Vec<Case>,
}

impl Recovery {
    fn send(
        &mut self,
        network: &mut Network,
        router: &mut Router,
        case: Option<Case>,
        (to, attempt): Case,
        action: Action,
    ) {
        self.requests.insert(router.submit(network, to.cache, step(to, attempt, action), RequestOptions::NONE), case);
    }

    fn end(&mut self, network: &mut Network, router: &mut Router, case: Case, commits: bool) {
        self.cases.insert(case, Awaited::End);
        self.send(network, router, Some(case), case, Action::Resolve { commits });
    }

    pub fn round(&mut self, network: &mut Network, router: &mut Router, copies: &mut Copies) {
        for decision in std::mem::take(&mut self.forgettable) {
            self.send(network, router, None, decision, Action::Resolve { commits: true });
        }
        let map = network.map.clone();
        let seen = std::mem::take(&mut self.decided_at);
        let is_involved = |copy: &crate::protocol::copy::Copy| {
            copy.primary().is_some_and(|it| it.is_current() && !it.participant.locks.holders.is_empty())
                || !copy.ledger.log.intents.decisions.is_empty()
        };
        let mut shards =
            Vec::from_iter(copies.all.iter().filter(|(_, copy)| is_involved(copy)).map(|(&shard, _)| shard));
        shards.sort_unstable();
        for shard in shards {
            self.look_into(network, router, copies, (&map, shard), &seen);
        }
    }

    fn look_into(
        &mut self,
        network: &mut Network,
        router: &mut Router,
        copies: &mut Copies,
        (map, shard): (&ClusterMap, Shard),
        seen: &BTreeMap<Case, Time>,
    ) {
        let now = network.now.time;
        let is_left = |attempt: AttemptId, since: Time, limit| !map.is_live(attempt.origin) || now >= since + limit;
        let Some((primary, context)) =
            copies.as_primary(network, map, shard).filter(|(primary, _)| primary.is_current())
        else {
            return;
        };
        let log = &mut context.ledger.log;
        let mut asks = Vec::new();
        let mut lapsed = Vec::new();
        for (&attempt, holder) in &primary.participant.locks.holders {
            let prepared = log.intents.prepared.get(&attempt).filter(|_| is_left(attempt, holder.since, UNFINISHED));
            if let Some(prepared) = prepared.filter(|_| !self.cases.contains_key(&(shard, attempt))) {
                self.cases.insert((shard, attempt), Awaited::Verdict);
                asks.push((attempt, prepared.decider.shard, Action::Inquire(prepared.decider.epoch)));
            }
            lapsed
                .extend((holder.stage == Stage::Working && is_left(attempt, holder.since, WORKING)).then_some(attempt));
        }
        for (&attempt, decision) in &log.intents.decisions {
            let case = (shard, attempt);
            let since = *self.decided_at.entry(case).or_insert(seen.get(&case).copied().unwrap_or(now));
            if is_left(attempt, since, UNFINISHED) && !self.cases.contains_key(&case) {
                self.cases.insert(case, Awaited::Writers(decision.writers.len()));
                asks.extend(decision.writers.iter().map(|&to| (attempt, to, Action::Resolve { commits: true })));
            }
        }
        for &attempt in &lapsed {
            primary.participant.release_unprepared(log, attempt);
        }
        copies.touched.extend((!lapsed.is_empty()).then_some(shard));
        for (attempt, to, action) in asks {
            self.send(network, router, Some((shard, attempt)), (to, attempt), action);
        }
    }

    /// Gives the reply back, unless it is to a request of its own.
    #[inline]
    pub fn pass(&mut self, network: &mut Network, router: &mut Router, id: RequestId, reply: Reply) -> Option<Reply> {
        let Some(case) = (!self.requests.is_empty()).then(|| self.requests.remove(&id)).flatten() else {
            return Some(reply);
        };
        let word = match reply {
            Reply::Flag(word) => Some(word),
            Reply::Failed(Failure::CacheDeleted) => Some(false),
            _ => None,
        };
        match (self.cases.remove(&case?)?, word) {
            (Awaited::Verdict, Some(commits)) => self.end(network, router, case?, commits),
            (Awaited::Writers(..=1), Some(_)) => self.end(network, router, case?, true),
            (Awaited::Writers(count), Some(_)) => _ = self.cases.insert(case?, Awaited::Writers(count - 1)),
            // The next round begins it anew, and must not count the answers to this one.
            (_, None) => self.requests.values_mut().filter(|other| **other == case).for_each(|other| *other = None),
            (Awaited::End, _) => {}
        }
        None
    }
}
