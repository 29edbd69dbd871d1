//! Runs commands as one: at the primary if their keys share a partition, and otherwise as a transaction.

use std::io;

use bytes::Bytes;
use larder_placement::{CacheId, ClusterMap, Database, Shard};
use larder_replication::{Atomic, Command, Failure, Interpreter, Name, Operation, Reply, Terms, WaitId};
use larder_resp::{Frame, Outcome, Plan, Program, failed, lookup};

use super::{
    connection::{Connection, Stop},
    databases::database_of,
    transactions::{self, Done, Job},
    wire::FLUSH,
};
use crate::{
    broadcast::{Question, ask_all},
    clock,
    memory::{ReplyRoom, SHORT_REPLY},
};

/// The most scripts of one pipeline that run together.
const MAX_TOGETHER: usize = 64;

fn shard(map: &ClusterMap, (cache, key): &Name) -> Option<Shard> {
    map.cache(*cache).map(|cache| cache.shard(cache.route(key).partition))
}

/// Whether all that the job names is in one partition and one database.
pub fn is_local(map: &ClusterMap, job: &Job) -> bool {
    let mut shards = job.names().map(|name| shard(map, name));
    let first_shard = shards.next();
    let mut databases = job.names().map(database_of).chain(job.commands.iter().map(|(database, _)| *database));
    let first_database = databases.next();
    !job.roams && shards.all(|other| Some(other) == first_shard) && databases.all(|other| Some(other) == first_database)
}

fn program(job: &Job) -> Bytes {
    let commands = job.commands.iter().map(|(_, words)| words.clone()).collect();
    Program { protocol: job.protocol, commands }.encode()
}

/// `None` if the job names no key.
fn operation(job: &Job, program: Bytes) -> Option<(CacheId, Operation)> {
    let ((cache, key), keys) = (job.names().next()?.clone(), job.names().map(|(_, key)| key.clone()).collect());
    let watched = job.watched.iter().map(|((_, key), mark)| (key.clone(), *mark)).collect();
    let command = Command::Atomic(Box::new(Atomic { keys, watched, program, is_read: !job.writes }));
    Some((cache, Operation { key, command }))
}

fn outcome(reply: Reply) -> Done {
    match reply {
        Reply::Failed(failure) => Err(failure),
        Reply::Program(Some(outcome)) => Outcome::decode(&outcome).map(Some).ok_or(Failure::Unreadable),
        _ => Ok(None),
    }
}

impl Connection<'_> {
    pub(super) fn job(&self) -> Job {
        let (tracking, id) = (self.tracking.as_deref(), self.client.id);
        Job {
            protocol: self.wire.protocol,
            tracks_reads: tracking.filter(|it| it.tracks_reads()).map(|_| id),
            spares_writes: tracking.filter(|it| it.spares_own).map(|_| id),
            ..Job::default()
        }
    }

    /// A script waits for the next command, in case that is another which can run with it or beside it.
    pub(super) async fn run_as_one(&mut self, database: Database, words: Vec<Bytes>, plan: Plan) -> Result<(), Stop> {
        let (mut job, map) = (self.job(), self.driver.map());
        job.add(database, words, &plan);
        let may_wait = job.has_scripts && self.may_block && self.tracking.is_none() && job.is_sociable(&map);
        let may_join = may_wait && self.pipeline.steps() == 0;
        let shares_a_key = |earlier: &Job| {
            job.keys.iter().take(16).any(|name| earlier.keys.iter().take(64).any(|other| other == name))
        };
        let follows = |earlier: &Job| {
            let is_near = |(one, other)| shard(&map, one) == shard(&map, other) && is_local(&map, &job);
            let is_related = earlier.keys.first().zip(job.keys.first()).is_some_and(is_near) || shares_a_key(earlier);
            earlier.commands.len() < MAX_TOGETHER && is_related
        };
        let stays = |job: &Job| !job.may_stray && (1..=16).contains(&job.keys.len()) && is_local(&map, job);
        match &mut self.scripts[..] {
            [earlier] if may_join && follows(earlier) => earlier.add(database, job.commands.swap_remove(0).1, &plan),
            earlier @ [_, ..]
                if may_join
                    && earlier.len() < MAX_TOGETHER
                    && stays(&earlier[0])
                    && stays(&job)
                    && !earlier.iter().any(shares_a_key) =>
            {
                self.scripts.push(job)
            }
            _ => {
                drop(map);
                self.drain().await?;
                if may_wait { self.scripts.push(job) } else { self.run_scripts(vec![job]).await? }
            }
        }
        Ok(())
    }

    /// Several jobs go to their primaries together. One that is turned back runs later, which the others cannot tell.
    pub(super) async fn run_scripts(&mut self, jobs: Vec<Job>) -> io::Result<()> {
        let is_several = jobs.len() > 1;
        let operations =
            Vec::from_iter(jobs.iter().filter(|_| is_several).filter_map(|job| operation(job, program(job))));
        let terms = Terms { room: (SHORT_REPLY / jobs.len()) as u32, ..Terms::NONE };
        let mut answers = self.driver.start_all(operations, |_| terms).await.into_iter();
        for job in jobs {
            let Some(answer) = answers.next() else {
                self.say_replies(job, None).await?;
                continue;
            };
            let (reply, share) = answer.get(self.driver).await;
            self.say_replies(job, Some(outcome(reply))).await?;
            if self.wire.out.len() >= FLUSH {
                self.wire.flush(!share.is_empty()).await?;
            }
        }
        Ok(())
    }

    /// Says the reply to each command. If one of several has them all undone, each runs by itself.
    async fn say_replies(&mut self, job: Job, mut at_primary: Option<Done>) -> io::Result<()> {
        let mut jobs = vec![job];
        while let Some(job) = jobs.pop() {
            let (count, again) = (job.commands.len(), (job.commands.len() > 1).then(|| job.commands.clone()));
            let replies = match at_primary.take() {
                Some(done) => self.conclude(job, done).await,
                None => self.run_job(job, None).await,
            };
            match (replies, again) {
                (Ok(replies), _) => replies.into_iter().flatten().for_each(|reply| self.wire.say(&reply)),
                (Err(failure), Some(commands)) if !failure.leaves_doubt() => {
                    jobs.extend(commands.into_iter().rev().map(|(database, words)| self.job_of(database, words)));
                }
                (Err(failure), _) => (0..count).for_each(|_| self.wire.say(&failed(&failure))),
            }
            self.release_room().await?;
        }
        Ok(())
    }

    pub(super) fn job_of(&self, database: Database, words: Vec<Bytes>) -> Job {
        let (mut job, plan) =
            (self.job(), lookup(&words).and_then(|spec| spec.plan(&words[1..], clock::unix_millis())));
        job.add(database, words, &plan.unwrap_or_else(Plan::Say));
        job
    }

    /// Each command's reply, or `None` if a watched key had changed. `turn` is the blocked client that has been woken
    /// to do this.
    pub(super) async fn run_job(&mut self, job: Job, turn: Option<WaitId>) -> Result<Option<Vec<Frame>>, Failure> {
        let map = self.driver.map();
        // Only a coordinator sees every key that is read or written.
        let is_tracked = (job.tracks_reads.is_some() && job.has_scripts) || (job.spares_writes.is_some() && job.writes);
        let is_local = is_local(&map, &job) && !is_tracked;
        drop(map);
        let done = if is_local { self.run_at_primary(&job, turn).await } else { Err(Failure::Apart) };
        self.conclude(job, done).await
    }

    /// Goes on from what the primary has said.
    async fn conclude(&mut self, job: Job, at_primary: Done) -> Result<Option<Vec<Frame>>, Failure> {
        let count = job.commands.len();
        let done = match at_primary {
            Err(Failure::Apart | Failure::TooLargeForMember { .. } | Failure::ValueTooLarge(_)) => {
                Box::pin(transactions::run(self.server, job)).await
            }
            done => done,
        };
        let Some(Outcome { replies, published, published_to_shards }) = done? else { return Ok(None) };
        let questions = published.into_iter().map(|(channel, message)| Question::Publish(channel, message));
        for question in questions.chain(published_to_shards.into_iter().map(|it| Question::PublishToShard(it.0, it.1)))
        {
            Box::pin(ask_all(self.driver, question)).await;
        }
        let replies = Some(replies).filter(|replies| replies.len() == count).ok_or(Failure::Unreadable)?;
        Ok(Some(replies.into_iter().map(Frame::Written).collect()))
    }

    async fn run_at_primary(&mut self, job: &Job, turn: Option<WaitId>) -> Done {
        let program = program(job);
        job.track_keys(self.driver);
        if let Some((cache, operation)) = operation(job, program.clone()) {
            let (reply, room) =
                ReplyRoom::run(&self.driver.memory, self.driver.run_in_turn(cache, operation, turn)).await;
            self.reply_room = Some(room);
            return outcome(reply?);
        }
        let mut has_left = false;
        let no_keys = &mut |_| {
            has_left = true;
            Reply::Failed(Failure::Apart)
        };
        let ran = self.driver.memory.interpreter().run(&program, clock::unix_millis(), no_keys);
        outcome(Reply::Program(Some(ran.map_err(|failure| if has_left { Failure::Apart } else { failure })?)))
    }
}
