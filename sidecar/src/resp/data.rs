//! Commands on keys, and the way that each takes.

use std::{borrow::Cow, sync::Arc};

use bytes::Bytes;
use larder_placement::{Cache, Database, Keyspace};
use larder_replication::{Command, Failure, Operation, Reply, WaitId};
use larder_resp::{Frame, Group, Keys, Plan, Spec, failed};

use super::{
    connection::{Connection, Stop},
    databases::{self, stored_operation},
    scripts,
};
use crate::{
    clock,
    driver::Driver,
    memory::{ReplyRoom, Reservation},
};

/// The whole cluster, one operation at a time.
pub struct Anywhere<'a> {
    driver: &'a Arc<Driver>,
    database: Database,
    turn: Option<WaitId>,
    /// For the large values that have come from other members.
    borrowed: Reservation,
    bytes: usize,
}

impl<'a> Anywhere<'a> {
    pub fn new(driver: &'a Arc<Driver>, database: Database, turn: Option<WaitId>) -> Self {
        Self { driver, database, turn, borrowed: Reservation::new(driver), bytes: 0 }
    }
}

impl Keys for Anywhere<'_> {
    async fn run(&mut self, other: Option<i64>, operation: Operation) -> Result<Reply, Frame> {
        let database = databases::other_or(self.driver, other, self.database)?;
        let (cache, operation) = stored_operation(database, operation);
        let is_copied =
            operation.command != Command::Borrow || self.driver.view().locate(cache, &operation.key).is_none();
        let reply = self.driver.run_in_turn(cache, operation, self.turn).await.map_err(|failure| failed(&failure))?;
        self.bytes += if is_copied || !matches!(reply, Reply::Whole(_)) { reply.size() } else { 0 };
        if self.bytes > self.driver.memory.max_value() && !self.borrowed.grow_to(self.bytes).await {
            return Err(failed(&Failure::OutOfMemory));
        }
        Ok(reply)
    }

    fn limit(&self) -> usize {
        self.driver.memory.max_collection()
    }
}

pub fn share_a_partition<'a>(cache: &Cache, keyspace: Keyspace, keys: impl IntoIterator<Item = &'a Bytes>) -> bool {
    let mut partitions = keys.into_iter().map(|key| cache.route(&keyspace.stored(Cow::Borrowed(&key[..]))).partition);
    partitions.next().is_none_or(|first| partitions.all(|other| other == first))
}

impl Connection<'_> {
    /// It has all members remember the script of an `EVAL`.
    pub(super) async fn plan(&self, spec: Spec, words: &[Bytes]) -> Result<Plan, Frame> {
        let mut plan = spec.plan(&words[1..], clock::unix_millis());
        if plan.is_err() && spec.group == Group::Script {
            Box::pin(self.driver.shelf.caught_up()).await;
            plan = spec.plan(&words[1..], clock::unix_millis());
        }
        match plan? {
            Plan::Transfer { from, to, database, .. } if from == to && database == Some(self.session.database) => {
                Err(Frame::error("ERR source and destination objects are the same"))
            }
            plan => {
                if let Plan::Script { source, .. } = &plan
                    && matches!(spec.name, "eval" | "eval_ro")
                {
                    Box::pin(scripts::remember(self.driver, source)).await?;
                }
                Ok(plan)
            }
        }
    }

    pub(super) async fn run_on_keys(&mut self, spec: Spec, mut words: Vec<Bytes>) -> Result<(), Stop> {
        if spec.may_block {
            // They would keep the whole buffer of input for as long as it waits.
            words = words.iter().map(|word| Bytes::copy_from_slice(word)).collect();
        }
        let plan = self.plan(spec, &words).await?;
        let map = databases::map_when_open(self.driver, self.session.database).await;
        let (cache, database) = databases::find(&map, self.session.database)?;
        let mut is_spared = false;
        if let Some(tracking) = &self.tracking {
            is_spared = tracking.spares_own && !plan.is_read();
            if tracking.tracks_reads() && plan.is_read() {
                self.driver.hub.track(self.client.id, plan.keys().into_iter().map(|key| &key[..]));
            }
        }
        match plan {
            Plan::Say(frame) => self.pipeline.say(frame),
            Plan::One(operation, shape) if !is_spared => self.pipeline.push(database, operation, shape),
            Plan::Each(operations, gather)
                if !is_spared
                    && (operations.len() == 1
                        || !share_a_partition(cache, database.keyspace, operations.iter().map(|it| &it.key))) =>
            {
                self.pipeline.push_each(database, operations, gather);
            }
            Plan::Take(take, Some(patience)) if self.may_block => {
                drop(map);
                return Box::pin(self.block(database, *take, &words, patience)).await;
            }
            plan if plan.takes_one_step() => Box::pin(self.run_apart(database, plan)).await?,
            plan => {
                drop(map);
                Box::pin(self.run_as_one(database, words, plan)).await?;
            }
        }
        Ok(())
    }

    async fn run_apart(&mut self, database: Database, plan: Plan) -> Result<(), Stop> {
        self.drain().await?;
        let mut anywhere = Anywhere::new(self.driver, database, None);
        let (frame, room) = ReplyRoom::run(&self.driver.memory, plan.evaluate(&mut anywhere)).await;
        self.wire.say(&frame?);
        self.reply_room = Some(room);
        Ok(())
    }
}
