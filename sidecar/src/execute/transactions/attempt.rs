//! The two ways to run the jobs of one attempt.

use std::{sync::Arc, time::Duration};

use larder_member::End;
use larder_redis::{Halt, Interpreter, Keys, Outcome, Run, lookup};
use larder_values::Failure;
use rustc_hash::FxHashSet;

use super::{coordinator_io::LiveTransaction, keys::Locked};
use crate::{
    clock,
    core::Core,
    execute::{
        context::Context,
        databases::stored_operation,
        job::{Job, JobCommand},
    },
};

/// The processor time that the scripts of one job may take.
const WORK: Duration = Duration::from_secs(5);

fn failure_of(halt: Halt) -> Failure {
    match halt {
        Halt::Replies(limit) => Failure::PastLimit(format!("reply with {limit} bytes").into()),
        halt => Failure::Program(halt.to_string()),
    }
}

/// Runs the commands in turn. Returns each job's outcome, for as long as the attempt lasts.
pub async fn step_by_step(context: &Context, transaction: &mut LiveTransaction, jobs: &[Arc<Job>]) -> Vec<Outcome> {
    let memory = &context.core.memory;
    let mut outcomes = Vec::new();
    let mut written = FxHashSet::default();
    for job in jobs {
        // Replies may take four times an interpreter's memory.
        let limits =
            if job.has_scripts() { memory.interpreter() } else { Interpreter { memory: memory.max_collection() / 4 } };
        let mut run = Run::new(limits, job.caller.protocol, clock::unix_millis(), WORK);
        let tracker = job.caller.tracks_reads.then_some(job.caller.id);
        for command @ JobCommand { database, words, .. } in job.commands() {
            let mut keys = Locked { context, transaction, database: *database, tracker, written: &mut written };
            if keys.is_halted() {
                return outcomes;
            }
            let done = match (command.plan(), lookup(words)) {
                (Some(plan), _) => run.command(Ok(plan.clone()), &mut keys).await,
                (None, Ok(spec)) => run.say(&keys.beyond(spec, words).await.unwrap_or_else(|error| error)),
                (None, Err(error)) => run.say(&error),
            };
            if let Err(halt) = done {
                transaction.give_up(failure_of(halt));
                return outcomes;
            }
        }
        outcomes.push(run.finish());
    }
    outcomes
}

/// A whole attempt, for jobs whose operations are all known beforehand.
pub async fn at_once(
    core: &Core,
    transaction: &mut LiveTransaction,
    jobs: &[Arc<Job>],
) -> Result<(End, Vec<Outcome>), Failure> {
    let mut operations = Vec::new();
    for job in jobs {
        for command in job.commands() {
            let known = command.plan().into_iter().flat_map(|plan| plan.operations());
            operations.extend(known.map(|operation| stored_operation(command.database, operation.clone())));
        }
        job.track_keys(&core.hub);
    }
    let (end, replies) = transaction.run_at_once(&operations, &jobs[0].watched).await?;
    if end != End::Again {
        for reply in &replies {
            core.metrics.count_reply(reply);
        }
    }
    // What a transaction may reply is bounded as it comes, and it is too late to refuse once it has committed.
    let unbounded = Interpreter { memory: usize::MAX / 4 };
    let mut replies = replies.into_iter();
    let mut outcomes = Vec::with_capacity(jobs.len());
    for job in jobs {
        let mut run = Run::new(unbounded, job.caller.protocol, clock::unix_millis(), WORK);
        for plan in job.commands().iter().filter_map(JobCommand::plan) {
            _ = run.say(&plan.frame(&mut replies));
        }
        outcomes.push(run.finish());
    }
    Ok((end, outcomes))
}
