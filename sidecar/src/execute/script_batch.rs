//! Pipelined scripts that wait for the next command, in case that is another which can run with them or beside them.

use std::{io, sync::Arc};

use larder_partition::RequestOptions;
use larder_placement::ClusterMap;
use larder_redis::Frame;

use super::{
    executor::{Executor, Replies, outcome_of, program_of},
    job::{Job, Purpose},
    route::{Route, route, shard_of},
    sink::Sink,
};
use crate::memory::SHORT_REPLY;

/// The most scripts of one pipeline that run together.
const MAX_TOGETHER: usize = 64;
/// Only so many of a script's keys are compared with those of the others.
const MAX_KEYS: usize = 16;

/// Either one job, into which related scripts are merged, or several that share no key and use only those they name.
#[derive(Default)]
pub struct ScriptBatch {
    jobs: Vec<Job>,
}

fn share_a_key(earlier: &Job, job: &Job) -> bool {
    let earlier = &earlier.keys()[..earlier.keys().len().min(MAX_TOGETHER)];
    job.keys().iter().take(MAX_KEYS).any(|name| earlier.contains(name))
}

fn can_merge(earlier: &Job, job: &Job, map: &ClusterMap) -> bool {
    let first_shard = |job: &Job| job.keys().first().map(|name| shard_of(map, name));
    let is_near = first_shard(earlier) == first_shard(job) && route(job, map) == Route::Primary;
    earlier.commands().len() < MAX_TOGETHER && (is_near || share_a_key(earlier, job))
}

fn is_independent(job: &Job, map: &ClusterMap) -> bool {
    !job.script_may_use_undeclared_keys() && job.keys().len() <= MAX_KEYS && route(job, map) == Route::Primary
}

impl ScriptBatch {
    pub fn accepts(job: &Job, map: &ClusterMap) -> bool {
        job.has_scripts() && !job.caller.tracks_reads && job.can_batch(map)
    }

    pub fn is_empty(&self) -> bool {
        self.jobs.is_empty()
    }

    /// Whether [`ScriptBatch::add`] may be called before the scripts so far have run.
    pub fn has_place_for(&self, job: &Job, map: &ClusterMap) -> bool {
        match &self.jobs[..] {
            [] => true,
            [earlier] if can_merge(earlier, job, map) => true,
            earlier @ [first, ..] => {
                earlier.len() < MAX_TOGETHER
                    && is_independent(first, map)
                    && is_independent(job, map)
                    && !earlier.iter().any(|earlier| share_a_key(earlier, job))
            }
        }
    }

    pub fn add(&mut self, job: Job, map: &ClusterMap) {
        match &mut self.jobs[..] {
            [earlier] if can_merge(earlier, &job, map) => {
                for command in job.into_commands() {
                    earlier.push(command);
                }
            }
            _ => self.jobs.push(job),
        }
    }

    /// Several jobs go to their primaries together. One that is turned back runs later, which the others cannot tell.
    pub async fn run(&mut self, executor: &Executor, sink: &mut impl Sink) -> io::Result<()> {
        let core = executor.core();
        let jobs = Vec::from_iter(self.jobs.drain(..).map(Arc::new));
        self.jobs.shrink_to(1);
        if let [job] = &jobs[..] {
            let replies = executor.execute(job, sink).await;
            return say_replies(executor, job, replies, sink).await;
        }
        let options = RequestOptions { room: (SHORT_REPLY / jobs.len()) as u32, ..RequestOptions::NONE };
        let answers = core.submit(jobs.iter().filter_map(|job| program_of(job)).collect(), |_| options).await;
        for (job, answer) in jobs.iter().zip(answers) {
            let (reply, share) = core.reply(answer).await;
            sink.hold(share);
            let replies = executor.finish(job, outcome_of(reply)).await;
            say_replies(executor, job, replies, sink).await?;
        }
        Ok(())
    }
}

/// If one of several merged scripts has had them all undone, each runs by itself.
pub async fn say_replies(executor: &Executor, job: &Job, replies: Replies, sink: &mut impl Sink) -> io::Result<()> {
    if job.commands().len() == 1 || !replies.as_ref().is_err_and(|failure| !failure.leaves_doubt()) {
        return say(job, replies, sink).await;
    }
    for command in job.commands() {
        sink.release().await?;
        let alone = Arc::new(Job::of_one(Purpose::Command, job.caller, command.clone()));
        let replies = executor.execute(&alone, sink).await;
        say(&alone, replies, sink).await?;
    }
    Ok(())
}

async fn say(job: &Job, replies: Replies, sink: &mut impl Sink) -> io::Result<()> {
    let frames =
        replies.map_or_else(|failure| vec![Frame::from(failure); job.commands().len()], Option::unwrap_or_default);
    for frame in frames {
        sink.say(&frame);
    }
    sink.release().await
}
