//! Joins a transaction's coordinator to its simulated member.

use std::{
    collections::BTreeMap,
    future::poll_fn,
    sync::{Arc, Mutex, MutexGuard},
    task::Poll,
};

use larder_member::CoordinatorIo;
use larder_partition::{Limits, Operation, transactions::AttemptId};
use larder_placement::{CacheId, ClusterMap, MemberId, Shard};
use larder_values::Reply;

const DEADLINE: u64 = 10_000;

/// What passes between one member and its transactions.
#[derive(Default)]
pub struct Mail {
    pub map: Arc<ClusterMap>,
    pub now: u64,
    /// Numbers attempts and operations alike.
    pub count: u64,
    pub unsent: Vec<(u64, CacheId, Operation)>,
    pub replies: BTreeMap<u64, Reply>,
    pub forgotten: Vec<(Shard, AttemptId)>,
}

#[derive(Clone)]
pub struct Desk {
    pub mail: Arc<Mutex<Mail>>,
    pub member: MemberId,
    pub limits: Limits,
    pub began: u64,
}

impl Desk {
    pub fn mail(&self) -> MutexGuard<'_, Mail> {
        self.mail.lock().expect("nothing goes on after a panic")
    }
}

impl CoordinatorIo for Desk {
    type Pending = u64;

    fn map(&self) -> Arc<ClusterMap> {
        self.mail().map.clone()
    }

    fn limits(&self) -> Limits {
        self.limits
    }

    fn next_attempt(&mut self) -> AttemptId {
        let mut mail = self.mail();
        mail.count += 1;
        AttemptId { origin: self.member, number: mail.count }
    }

    async fn start(&mut self, operations: Vec<(CacheId, Operation)>) -> Vec<u64> {
        let Mail { count, unsent, .. } = &mut *self.mail();
        let send = |(cache, operation)| {
            *count += 1;
            unsent.push((*count, cache, operation));
            *count
        };
        operations.into_iter().map(send).collect()
    }

    async fn reply(&mut self, number: u64) -> Reply {
        poll_fn(|_| self.mail().replies.remove(&number).map_or(Poll::Pending, Poll::Ready)).await
    }

    fn forget(&mut self, decider: Shard, attempt: AttemptId) {
        self.mail().forgotten.push((decider, attempt));
    }

    async fn afford(&mut self, _: usize) -> bool {
        true
    }

    async fn go_on(&mut self, at_once: bool) -> bool {
        let until = self.mail().now + if at_once { 0 } else { 5 };
        poll_fn(|_| if self.mail().now < until { Poll::Pending } else { Poll::Ready(()) }).await;
        until < self.began + DEADLINE
    }
}
