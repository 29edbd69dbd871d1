//! This member as the coordinator of one transaction.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, UNIX_EPOCH},
};

use larder_member::{CoordinatorIo, Transaction};
use larder_partition::{
    Command, Limits, Operation, RequestOptions,
    transactions::{Age, AttemptId},
};
use larder_placement::{CacheId, ClusterMap, Shard};
use larder_values::Reply;
use tokio::time::{Instant, sleep};

use crate::{
    core::{Answer, Core},
    memory::{Reservation, SHORT_REPLY},
};

/// No attempt begins after this long.
pub const DEADLINE: Duration = Duration::from_secs(10);
/// The room that the replies of one round have together without asking, and that each has in any case.
const ROUND: usize = 256 << 10;
const LEAST_ROOM: usize = 1 << 10;
/// A transaction of up to this many bytes is never refused.
const SMALL: usize = 256 << 10;

static ATTEMPTS: AtomicU64 = AtomicU64::new(1);

pub type LiveTransaction = Transaction<Coordinator>;

pub struct Coordinator {
    core: Arc<Core>,
    began: Instant,
    /// For the attempt's locks, copies and replies.
    memory: Reservation,
    /// For what its commands work out.
    pub results: Reservation,
}

pub struct PendingStep {
    answer: Answer,
    reads_whole_value: bool,
}

pub fn begin(core: &Arc<Core>, is_read: bool) -> LiveTransaction {
    let age = Age(UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64);
    let work = &core.memory.work;
    let io = Coordinator {
        core: core.clone(),
        began: Instant::now(),
        memory: work.reservation(),
        results: work.reservation(),
    };
    Transaction::new(io, age, is_read)
}

fn reads_whole_value(operation: &Operation) -> bool {
    let Command::Step(step) = &operation.command else { return false };
    step.work().is_some_and(|work| work.operations.iter().any(|it| it.command == Command::Borrow))
}

impl CoordinatorIo for Coordinator {
    type Pending = PendingStep;

    fn map(&self) -> Arc<ClusterMap> {
        self.core.map()
    }

    fn limits(&self) -> Limits {
        self.core.limits
    }

    fn next_attempt(&mut self) -> AttemptId {
        self.results.force_resize(0);
        AttemptId { origin: self.core.id(), number: ATTEMPTS.fetch_add(1, Relaxed) }
    }

    async fn start(&mut self, operations: Vec<(CacheId, Operation)>) -> Vec<PendingStep> {
        let room = (ROUND / operations.len().max(1)).clamp(LEAST_ROOM, 4 * SHORT_REPLY) as u32;
        let reads = Vec::from_iter(operations.iter().map(|(_, operation)| reads_whole_value(operation)));
        let answers = self.core.submit(operations, |_| RequestOptions { room, ..RequestOptions::NONE }).await;
        answers
            .into_iter()
            .zip(reads)
            .map(|(answer, reads_whole_value)| PendingStep { answer, reads_whole_value })
            .collect()
    }

    async fn reply(&mut self, step: PendingStep) -> Reply {
        if step.reads_whole_value {
            self.core.borrowed_reply(step.answer).await
        } else {
            self.core.reply(step.answer).await.0
        }
    }

    fn forget(&mut self, decider: Shard, attempt: AttemptId) {
        self.core.turn(|state| state.member.forget(decider, attempt));
    }

    async fn afford(&mut self, bytes: usize) -> bool {
        if bytes <= SMALL {
            self.memory.force_resize(bytes);
        }
        self.memory.resize(bytes).await
    }

    async fn go_on(&mut self, at_once: bool) -> bool {
        self.core.metrics.transaction_retries.inc();
        if !at_once {
            sleep((self.began.elapsed() / 4).clamp(Duration::from_millis(1), Duration::from_millis(50))).await;
        }
        self.began.elapsed() < DEADLINE
    }
}
