//! What a connection has sent and has no reply to yet.

use std::{io, sync::Arc};

use larder_partition::Operation;
use larder_placement::Database;
use larder_redis::{Frame, Plan, Shape};

use super::{
    executor::Executor,
    job::{Action, Job},
    pipeline::{MAX_WINDOW, Pipeline},
    route::{Route, route},
    script_batch::{ScriptBatch, say_replies},
    sink::Sink,
};
use crate::services::notes::Question;

/// Scripts or messages come first, never both, and then the pipeline.
#[derive(Default)]
pub struct Batch {
    scripts: ScriptBatch,
    messages: Vec<Question>,
    pipeline: Pipeline,
}

impl Batch {
    pub fn len(&self) -> usize {
        self.pipeline.len() + self.messages.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0 && self.scripts.is_empty()
    }

    /// Adds a reply that is known already.
    pub fn say(&mut self, frame: Frame) {
        self.pipeline.say(frame);
    }

    /// For an operation that is known to take [`Route::Pipeline`].
    pub fn push(&mut self, database: Database, operation: Operation, shape: Shape) {
        self.pipeline.push(database, operation, shape);
    }

    /// Adds the job of one command. If that cannot wait, it runs, after all that came before it.
    pub async fn submit(&mut self, job: Job, executor: &Executor, sink: &mut impl Sink) -> io::Result<()> {
        if !job.writes() {
            job.track_keys(&executor.core().hub);
        }
        let route = route(&job, &executor.core().map());
        if route != Route::Pipeline {
            // Boxed, so that every connection's state is not as large as a transaction's.
            return Box::pin(self.submit_apart(job, route, executor, sink)).await;
        }
        for command in job.into_commands() {
            match command.action {
                Action::Plan(Plan::One(operation, shape)) => self.pipeline.push(command.database, operation, shape),
                Action::Plan(Plan::Each(operations, gather)) => {
                    self.pipeline.begin_each(gather, operations.len());
                    for operation in operations {
                        if self.pipeline.len() >= MAX_WINDOW {
                            Box::pin(self.run(executor, sink)).await?;
                        }
                        self.pipeline.push_each(command.database, operation, gather);
                    }
                    self.pipeline.end_each(gather);
                }
                Action::Plan(Plan::Say(frame)) => self.pipeline.say(frame),
                _ => unreachable!("`route` pipelines no other plan"),
            }
        }
        Ok(())
    }

    async fn submit_apart(
        &mut self,
        job: Job,
        route: Route,
        executor: &Executor,
        sink: &mut impl Sink,
    ) -> io::Result<()> {
        let map = executor.core().map();
        if ScriptBatch::accepts(&job, &map) {
            let follows_scripts = self.pipeline.len() == 0 && self.messages.is_empty();
            if !follows_scripts || !self.scripts.has_place_for(&job, &map) {
                self.run(executor, sink).await?;
            }
            self.scripts.add(job, &map);
            return Ok(());
        }
        drop(map);
        self.run(executor, sink).await?;
        let job = Arc::new(job);
        let replies = executor.execute_on(route, &job, None, sink).await;
        say_replies(executor, &job, replies, sink).await
    }

    /// Adds a message for a channel. Those that follow each other go to the other members together.
    pub async fn publish(&mut self, message: Question, executor: &Executor, sink: &mut impl Sink) -> io::Result<()> {
        if self.pipeline.len() > 0 || !self.scripts.is_empty() {
            self.run(executor, sink).await?;
        }
        self.messages.push(message);
        Ok(())
    }

    /// Runs all that has gathered. The last replies may be left in the sink.
    pub async fn run(&mut self, executor: &Executor, sink: &mut impl Sink) -> io::Result<()> {
        sink.release().await?;
        if !self.scripts.is_empty() {
            Box::pin(self.scripts.run(executor, sink)).await?;
        }
        if !self.messages.is_empty() {
            let messages = std::mem::take(&mut self.messages);
            for receivers in Box::pin(executor.context.broadcast.ask_all_each(messages)).await {
                sink.say(&Frame::Integer(receivers.into_values().sum::<u64>() as i64));
            }
        }
        if self.pipeline.len() > 0 {
            self.pipeline.run(executor, sink).await?;
        }
        Ok(())
    }

    /// Gives back what a long pipeline has made the queues grow to.
    pub fn shrink(&mut self) {
        self.pipeline.shrink(false);
    }
}
