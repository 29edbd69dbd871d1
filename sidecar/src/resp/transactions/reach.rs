//! This member as the coordinator of one transaction.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, UNIX_EPOCH},
};

use larder_placement::{CacheId, ClusterMap, Shard};
use larder_replication::{Age, AttemptId, Limits, Operation, Reach, Reply, Terms, Transaction};
use tokio::time::{Instant, sleep};

use crate::{
    driver::{Answer, Driver},
    memory::{Reservation, SHORT_REPLY},
};

/// No attempt begins after this long.
pub const DEADLINE: Duration = Duration::from_secs(10);
/// The room that the replies of one round have together without asking, and that each has in any case.
const ROUND: usize = 256 << 10;
const LEAST_ROOM: usize = 1 << 10;

static ATTEMPTS: AtomicU64 = AtomicU64::new(1);

pub struct Coordinator {
    driver: Arc<Driver>,
    began: Instant,
    reservation: Reservation,
}

impl Coordinator {
    pub fn begin(driver: &Arc<Driver>, is_read: bool) -> Transaction<Self> {
        let age = Age(UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64);
        let reach = Self { driver: driver.clone(), began: Instant::now(), reservation: Reservation::new(driver) };
        Transaction::new(reach, age, is_read)
    }

    /// It has committed, on behalf of that many.
    pub fn count(transaction: &Transaction<Self>, count: usize) {
        if transaction.partitions() > 1 {
            let driver = &transaction.reach.driver;
            driver.metrics.transactions.inc_by(count as u64);
            driver.spans.note(transaction.keys(), count as u64);
        }
    }
}

impl Reach for Coordinator {
    type Pending = Answer;

    fn map(&self) -> Arc<ClusterMap> {
        self.driver.map()
    }

    fn limits(&self) -> Limits {
        self.driver.limits
    }

    fn next_attempt(&mut self) -> AttemptId {
        AttemptId { origin: self.driver.id(), number: ATTEMPTS.fetch_add(1, Relaxed) }
    }

    async fn start(&mut self, operations: Vec<(CacheId, Operation)>) -> Vec<Answer> {
        let room = (ROUND / operations.len().max(1)).clamp(LEAST_ROOM, 4 * SHORT_REPLY) as u32;
        self.driver.start_all(operations, |_| Terms { room, ..Terms::NONE }).await
    }

    async fn reply(&mut self, answer: Answer) -> Reply {
        answer.get(&self.driver).await.0
    }

    fn forget(&mut self, decider: Shard, attempt: AttemptId) {
        self.driver.turn(|state| state.member.forget(decider, attempt));
    }

    async fn afford(&mut self, bytes: usize) -> bool {
        bytes <= ROUND || self.reservation.grow_to(bytes).await
    }

    async fn go_on(&mut self, at_once: bool) -> bool {
        self.driver.metrics.transaction_retries.inc();
        if !at_once {
            sleep((self.began.elapsed() / 4).clamp(Duration::from_millis(1), Duration::from_millis(50))).await;
        }
        self.began.elapsed() < DEADLINE
    }
}
