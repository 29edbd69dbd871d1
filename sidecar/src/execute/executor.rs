//! Runs the jobs that cannot be pipelined: single commands, `EXEC` and the attempts of blocked clients.

use std::{pin::pin, sync::Arc};

use bytes::Bytes;
use larder_partition::{Atomic, Command, Operation, RequestOptions, WaitId};
use larder_placement::{CacheId, Database};
use larder_redis::{Frame, Group, Outcome, Plan, Program, Protocol, Spec, Take, parser::Request};
use larder_values::{Failure, Reply};

use super::{
    context::Context,
    databases::stored_operation,
    job::{Action, Caller, Done, Job, JobCommand, Purpose},
    one_key::OneKey,
    route::{Route, route},
    scripts,
    sink::Sink,
    transactions::{Pace, Transactions},
};
use crate::{
    clock,
    core::Core,
    memory::{ReplyRoom, SHORT_REPLY},
    services::notes::Question,
};

/// How many of the messages that scripts have published go to the other members together.
const MESSAGES_AT_ONCE: usize = 512;

/// Each command's reply, or `None` if a watched key had changed.
pub type Replies = Result<Option<Vec<Frame>>, Failure>;

pub struct Executor {
    pub context: Arc<Context>,
    pub(super) transactions: Transactions,
}

/// The job as one operation for its primary. `None` if it names no key.
pub fn program_of(job: &Job) -> Option<(CacheId, Operation)> {
    let (cache, key) = job.names().next()?.clone();
    let commands = job.commands().iter().map(|command| command.words.clone()).collect();
    let atomic = Atomic {
        keys: job.names().map(|(_, key)| key.clone()).collect(),
        watched: job.watched.iter().map(|((_, key), mark)| (key.clone(), *mark)).collect(),
        program: Program { protocol: job.caller.protocol, commands }.encode(),
        is_read: !job.writes(),
    };
    Some((cache, Operation { key, command: Command::Atomic(Box::new(atomic)) }))
}

/// From the reply to [`program_of`].
pub fn outcome_of(reply: Reply) -> Done {
    match reply {
        Reply::Failed(failure) => Err(failure),
        Reply::Program(Some(outcome)) => Outcome::decode(&outcome).map(Some).ok_or(Failure::Unreadable),
        Reply::Program(None) => Ok(None),
        _ => Err(Failure::Unreadable),
    }
}

/// A primary sends a program's replies as the client is to get them.
fn is_written(written: &Frame, frame: &Frame, protocol: Protocol) -> bool {
    let mut bytes = Vec::new();
    frame.write(protocol, &mut bytes);
    matches!(written, Frame::Written(written) if *written == bytes)
}

impl Executor {
    pub fn new(context: Context) -> Self {
        let context = Arc::new(context);
        Self { transactions: Transactions::new(context.clone()), context }
    }

    pub fn core(&self) -> &Arc<Core> {
        &self.context.core
    }

    /// Plans a command that was given to the database `selected`. All members are told of the script of an `EVAL`.
    pub async fn plan(&self, spec: Spec, request: &mut Request, selected: i64) -> Result<Plan, Frame> {
        let words = &request.words;
        let mut plan = spec.plan(&words[1..], clock::unix_millis());
        if plan.is_err() && spec.group == Group::Script {
            Box::pin(self.context.registry.caught_up()).await;
            plan = spec.plan(&words[1..], clock::unix_millis());
        }
        match &plan {
            Ok(Plan::Transfer { from, to, database, .. }) if from == to && *database == Some(selected) => {
                return Err(Frame::error("ERR source and destination objects are the same"));
            }
            Ok(Plan::Script { source, .. }) if matches!(spec.name, "eval" | "eval_ro") => {
                Box::pin(scripts::remember(&self.context, source)).await?;
            }
            _ => {}
        }
        match request.open_string.take() {
            Some(_) if self.core().map().protocol < larder_placement::Protocol::V3 => Err(Frame::error(format_args!(
                "ERR a value is limited to {} bytes while some sidecars are of Larder 0.1.0; finish the rollout",
                self.core().memory.max_value()
            ))),
            Some(value) => Ok(plan?.with_open_string(value)),
            None => plan,
        }
    }

    /// `sink` is given the memory of the replies to hold.
    pub async fn execute(&self, job: &Arc<Job>, sink: &mut impl Sink) -> Replies {
        let route = route(job, &self.core().map());
        self.execute_on(route, job, None, sink).await
    }

    /// `turn` is the blocked client that has been woken to do this.
    pub(super) async fn execute_on(
        &self,
        route: Route,
        job: &Arc<Job>,
        turn: Option<WaitId>,
        sink: &mut impl Sink,
    ) -> Replies {
        let core = self.core();
        if route == Route::Snapshot
            && let Some(frame) = Box::pin(self.read_snapshot(job)).await
        {
            return Ok(Some(vec![frame]));
        }
        let done = match (route, job.commands()) {
            (Route::OneKey, [JobCommand { database, action: Action::Plan(plan), .. }]) => {
                let mut keys = OneKey::new(core, *database, turn);
                let reply = self.with_room(sink, Box::pin(plan.clone().evaluate(&mut keys))).await;
                return Ok(Some(vec![reply.unwrap_or_else(|error| error)]));
            }
            (Route::Snapshot | Route::Primary, _) if let Some((cache, operation)) = program_of(job) => {
                job.track_keys(&core.hub);
                let call = core.run_on(cache, operation, RequestOptions { turn, ..RequestOptions::NONE });
                self.with_room(sink, pin!(call)).await.and_then(outcome_of)
            }
            _ => Err(Failure::Apart),
        };
        self.finish(job, done).await
    }

    /// `call` is pinned by the caller, since each function that took it by value would have room for a copy.
    async fn with_room<T>(&self, sink: &mut impl Sink, call: impl Future<Output = T> + Unpin) -> T {
        let (result, shares) = ReplyRoom::run(&self.core().memory, call).await;
        for share in shares {
            sink.hold(share);
        }
        result
    }

    async fn read_snapshot(&self, job: &Job) -> Option<Frame> {
        let command = job.commands().first()?;
        let plan = command.plan()?;
        let reads = plan.operations().iter().map(|read| stored_operation(command.database, read.clone()));
        let reads = Vec::from_iter(reads);
        let core = self.core();
        let read = || core.read_snapshot(&reads, 2 * SHORT_REPLY);
        let replies = match read() {
            Some(replies) => replies,
            None => {
                // A copy asks for its leases when an ordinary read comes to it.
                let (cache, Operation { key, .. }) = reads.first()?;
                core.view().locate(*cache, key)?;
                core.run(*cache, Operation { key: key.clone(), command: Command::Exists }).await.ok()?;
                read()?
            }
        };
        Some(plan.frame(&mut replies.into_iter()))
    }

    /// Goes on from what the primary has said of the job: runs it as a transaction if it was turned back, and then sends
    /// what its scripts have published.
    pub(super) async fn finish(&self, job: &Arc<Job>, at_primary: Done) -> Replies {
        let done = match at_primary {
            Err(Failure::Apart | Failure::TooLargeForMember { .. } | Failure::ValueTooLarge(_)) => {
                Box::pin(self.transactions.run(job, Pace::AtOnce)).await
            }
            // What is too much to read in one message is read key by key.
            Err(Failure::PastLimit(_)) if !job.writes() => Box::pin(self.transactions.run(job, Pace::StepByStep)).await,
            done => done,
        };
        let Some(Outcome { replies, published, published_to_shards }) = done? else { return Ok(None) };
        let plain = published.into_iter().map(|(channel, payload)| Question::Publish(channel, payload));
        let sharded =
            published_to_shards.into_iter().map(|(channel, payload)| Question::PublishToShard(channel, payload));
        let messages = Vec::from_iter(plain.chain(sharded));
        for some in messages.chunks(MESSAGES_AT_ONCE) {
            Box::pin(self.context.broadcast.ask_all_each(some.into())).await;
        }
        if replies.len() != job.commands().len() {
            return Err(Failure::Unreadable);
        }
        Ok(Some(replies.into_iter().map(Frame::Written).collect()))
    }

    /// One attempt of a blocking command: its reply, if there was anything to take. `take` was planned from `words`.
    pub async fn take(
        &self,
        (caller, turn): (Caller, Option<WaitId>),
        (database, words): (Database, &[Bytes]),
        take: &mut Take,
        sink: &mut impl Sink,
    ) -> Result<Option<Frame>, Frame> {
        let action = Action::Plan(Plan::Take(Box::new(take.clone()), None));
        let job = Job::of_one(Purpose::Take, caller, JobCommand { database, words: words.into(), action });
        let mut keys = OneKey::new(self.core(), database, turn);
        let route = route(&job, &self.core().map());
        match route {
            Route::OneKey => self.with_room(sink, pin!(take.attempt(&mut keys))).await,
            Route::Primary => {
                let replies = self.execute_on(route, &Arc::new(job), turn, sink).await?;
                let reply = replies.and_then(|mut replies| replies.pop()).ok_or(Failure::Unreadable)?;
                if is_written(&reply, &Failure::WrongKind.into(), caller.protocol) {
                    return Err(Failure::WrongKind.into());
                }
                Ok(Some(reply).filter(|reply| !is_written(reply, &take.nothing(), caller.protocol)))
            }
            _ => {
                // What the first key has is the reply whatever the others have.
                if let Some(mut first) = take.at_first()
                    && let Some(frame) = self.with_room(sink, pin!(first.attempt(&mut keys))).await?
                {
                    return Ok(Some(frame));
                }
                Box::pin(self.transactions.take(database, take)).await
            }
        }
    }
}
