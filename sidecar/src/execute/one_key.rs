//! Runs the steps of a command on one key, an operation at a time.

use larder_partition::{Command, Operation, RequestOptions, WaitId};
use larder_placement::Database;
use larder_redis::{Frame, Keys};
use larder_values::{Failure, Reply};

use super::{
    compute::compute,
    databases::{self, stored_operation},
};
use crate::{
    core::Core,
    memory::{Reservation, SHORT_REPLY},
};

pub struct OneKey<'a> {
    core: &'a Core,
    database: Database,
    /// The blocked client that has been woken to do this.
    turn: Option<WaitId>,
    /// For a value that has come from another member, and for what is made of it.
    memory: Reservation,
}

impl<'a> OneKey<'a> {
    pub fn new(core: &'a Core, database: Database, turn: Option<WaitId>) -> Self {
        Self { core, database, turn, memory: core.memory.work.reservation() }
    }
}

impl Keys for OneKey<'_> {
    async fn run(&mut self, other: Option<i64>, operation: Operation) -> Result<Reply, Frame> {
        let core = self.core;
        let (cache, operation) = stored_operation(databases::other_or(core, other, self.database)?, operation);
        let options = RequestOptions { turn: self.turn, ..RequestOptions::NONE };
        if operation.command != Command::Borrow {
            let is_read = operation.command.is_read();
            let reply = core.run_on(cache, operation, options).await?;
            // The reply is about to become a frame, and that to be written.
            let bytes = self.memory.bytes() + 2 * reply.size().saturating_sub(SHORT_REPLY);
            if !is_read {
                self.memory.force_resize(bytes);
            } else if !self.memory.resize(bytes).await {
                return Err(Failure::no_work_memory().into());
            }
            return Ok(reply);
        }
        // A value of this member's own copy is shared with the table.
        if core.view().locate(cache, &operation.key).is_some() {
            return Ok(core.run_on(cache, operation, options).await?);
        }
        match core.borrowed_reply(core.submit_one(cache, operation, options).await).await {
            Reply::Failed(failure) => Err(failure.into()),
            reply => {
                self.memory.force_resize(self.memory.bytes() + reply.size());
                Ok(reply)
            }
        }
    }

    fn limit(&self) -> usize {
        self.core.memory.max_collection()
    }

    async fn compute<T: Send + 'static>(
        &mut self,
        bytes: usize,
        work: impl FnOnce(usize) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Frame> {
        compute(&self.core.memory, &mut self.memory, bytes, work).await
    }
}
