//! Runs the programs whose keys span partitions, as transactions that this member coordinates.

mod keys;
mod lobby;
mod reach;
mod threads;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use keys::Locked;
use larder_placement::{CacheId, ClusterMap, Database, client_key};
use larder_replication::{End, Failure, Name, Operation, Reply, Transaction, Watched, out_of_time};
use larder_resp::{Frame, Halt, Keys, Outcome, Plan, Protocol, Run, Take, lookup};
use lobby::{Lobby, Word};
use reach::Coordinator;
use threads::Threads;

use super::{
    Server,
    databases::{stored_name, stored_operation},
};
use crate::{clock, driver::Driver};

/// The processor time that the scripts of one transaction may take.
const WORK: Duration = Duration::from_secs(5);

/// What one client wants to run as one.
#[derive(Clone, Default)]
pub struct Job {
    pub protocol: Protocol,
    pub commands: Vec<(Database, Vec<Bytes>)>,
    /// Those that the commands name, as they are stored.
    pub keys: Vec<Name>,
    pub watched: Vec<Watched>,
    pub writes: bool,
    pub has_scripts: bool,
    /// Some operation depends on the reply to another.
    pub has_steps: bool,
    /// It may come to keys or caches that it does not name.
    pub roams: bool,
    /// It has a script that might do so without saying.
    pub may_stray: bool,
    /// The client, if that is to be told of changes to what the job reads, or spared those of its own writes.
    pub tracks_reads: Option<usize>,
    pub spares_writes: Option<usize>,
}

/// `None` if a watched key had changed.
pub type Done = Result<Option<Outcome>, Failure>;

impl Job {
    pub fn add(&mut self, database: Database, words: Vec<Bytes>, plan: &Plan) {
        self.commands.push((database, words));
        self.keys.extend(plan.keys().into_iter().map(|key| stored_name(database, key.clone())));
        self.writes |= !plan.is_read();
        self.has_scripts |= matches!(plan, Plan::Script { .. });
        self.has_steps |= !matches!(plan, Plan::Say(_) | Plan::One(..) | Plan::Each(..));
        self.roams |= plan.roams();
        self.may_stray |= matches!(plan, Plan::Script { source, .. } if !source.is_confined());
    }

    /// For a command on a whole cache.
    pub fn add_walk(&mut self, database: Database, words: Vec<Bytes>, writes: bool) {
        self.commands.push((database, words));
        (self.writes, self.has_steps, self.roams) = (self.writes || writes, true, true);
    }

    /// Call it before the job runs.
    pub fn track_keys(&self, driver: &Driver) {
        if let Some(client) = self.tracks_reads {
            driver.hub.track(client, self.keys.iter().map(|(_, key)| client_key(key)));
        }
    }

    pub fn names(&self) -> impl Iterator<Item = &Name> {
        self.keys.iter().chain(self.watched.iter().map(|(name, _)| name))
    }

    /// Whether it can run in one transaction with others. Under `Through`, one's refusal would be told to all.
    pub fn is_sociable(&self, map: &ClusterMap) -> bool {
        let is_through = |id| map.cache(id).is_some_and(|cache| cache.may_write_through());
        self.watched.is_empty()
            && self.spares_writes.is_none()
            && !self.commands.iter().any(|it| is_through(it.0.cache))
    }
}

#[derive(Default)]
pub struct Transactions {
    lobby: Lobby,
    threads: Threads,
}

/// Jobs that wait for the same keys go together, so that a key in demand is locked once for all of them.
pub async fn run(server: &Arc<Server>, job: Job) -> Done {
    let (lobby, job) = (&server.transactions.lobby, Arc::new(job));
    let mut is_sociable = job.is_sociable(&server.driver.map());
    loop {
        // Readers share their locks, so they need not wait for each other here.
        let names = job.names().filter(|_| job.writes);
        let mut entry = match lobby.enter(names, is_sociable.then(|| job.clone())).await.ok_or_else(out_of_time)? {
            Word::Enter(entry) => entry,
            Word::Done(done) => return done,
            Word::Alone => {
                is_sociable = false;
                continue;
            }
        };
        let (jobs, senders): (Vec<_>, Vec<_>) = std::mem::take(&mut entry.followers).into_iter().unzip();
        let all = run_together(server, [job.clone()].into_iter().chain(jobs).collect()).await;
        drop(entry);
        let done = |at: usize| all.as_ref().map(|all| all.as_ref().map(|all| all[at].clone())).map_err(Clone::clone);
        let blames_one = all.as_ref().is_err_and(|failure| !failure.leaves_doubt() && *failure != out_of_time());
        if senders.is_empty() || !blames_one {
            senders.into_iter().zip(1..).for_each(|(sender, at)| _ = sender.send(Word::Done(done(at))));
            return done(0);
        }
        senders.into_iter().for_each(|sender| _ = sender.send(Word::Alone));
        is_sociable = false;
    }
}

async fn run_together(server: &Arc<Server>, jobs: Vec<Arc<Job>>) -> Result<Option<Vec<Outcome>>, Failure> {
    let (driver, first) = (&server.driver, jobs[0].clone());
    let mut transaction = Coordinator::begin(driver, jobs.iter().all(|job| !job.writes));
    let own_writes = first.spares_writes.map(|client| driver.hub.hold_invalidations(client));
    let names = Vec::from_iter(jobs.iter().flat_map(|job| job.keys.iter().cloned()));
    let has_scripts = jobs.iter().any(|job| job.has_scripts);
    loop {
        let (end, outcomes) = if has_scripts {
            // It has no lock while it waits for a thread.
            let thread = server.transactions.threads.take().await;
            transaction.begin(&names, &first.watched).await;
            let (own, jobs) = (server.clone(), jobs.clone());
            let work = async move { (step_through(&own, &mut transaction, &jobs).await, transaction) };
            let (outcomes, returned) = thread.run(work).await;
            transaction = returned;
            match transaction.finish().await {
                Ok(end) => (end, outcomes),
                Err(failure) => return give_back(server, transaction, Err(failure)).await,
            }
        } else if jobs.iter().any(|job| job.has_steps) {
            transaction.begin(&names, &first.watched).await;
            let outcomes = step_through(server, &mut transaction, &jobs).await;
            (transaction.finish().await?, outcomes)
        } else {
            transaction.foresee(jobs.iter().map(|job| job.commands.len()).sum(), &names)?;
            at_once(driver, &mut transaction, &jobs).await?
        };
        match end {
            End::Again => {}
            End::WatchedKeyChanged => return Ok(None),
            End::Committed(changed) => {
                Coordinator::count(
                    &transaction,
                    jobs.iter().map(|job| if job.has_scripts { job.commands.len() } else { 1 }).sum(),
                );
                own_writes.into_iter().for_each(|held| held.release(&changed));
                let done = Ok(Some(outcomes));
                return if has_scripts { give_back(server, transaction, done).await } else { done };
            }
        }
    }
}

/// What a large transaction has taken on a script's thread is of no use to others until that thread gives it back.
async fn give_back<T>(server: &Server, transaction: Transaction<Coordinator>, result: T) -> T {
    if transaction.bytes() > server.driver.memory.max_value() {
        let work = async move {
            drop(transaction);
            larder_engine::memory::release();
        };
        server.transactions.threads.take().await.run(work).await;
    }
    result
}

fn failure_of(halt: Halt) -> Failure {
    match halt {
        Halt::Replies(limit) => Failure::PastLimit(format!("reply with {limit} bytes").into()),
        halt => Failure::Program(halt.to_string()),
    }
}

/// Each job's outcome, for as long as the attempt lasts.
async fn step_through(
    server: &Arc<Server>,
    transaction: &mut Transaction<Coordinator>,
    jobs: &[Arc<Job>],
) -> Vec<Outcome> {
    let (mut outcomes, mut written) = (Vec::new(), Default::default());
    for job in jobs {
        let mut run = Run::new(server.driver.memory.interpreter(), job.protocol, clock::unix_millis(), WORK);
        for (database, words) in &job.commands {
            let mut keys =
                Locked { server, transaction, database: *database, tracker: job.tracks_reads, written: &mut written };
            let done = match lookup(words) {
                _ if keys.is_halted() => return outcomes,
                Ok(spec) if !spec.is_planned() => {
                    run.say(&keys.beyond(spec, words).await.unwrap_or_else(|error| error))
                }
                _ => run.command(run.plan(words), &mut keys).await,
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

/// For jobs whose operations are all known beforehand.
async fn at_once(
    driver: &Driver,
    transaction: &mut Transaction<Coordinator>,
    jobs: &[Arc<Job>],
) -> Result<(End, Vec<Outcome>), Failure> {
    // What a transaction may reply is bounded as it comes, and it is too late to refuse once it has committed.
    let unbounded = larder_resp::Interpreter { memory: usize::MAX / 4 };
    let (now, mut operations, mut plans) = (clock::unix_millis(), Vec::new(), Vec::new());
    let runs = Vec::from_iter(jobs.iter().map(|job| Run::new(unbounded, job.protocol, now, WORK)));
    for (job, run) in jobs.iter().zip(&runs) {
        for (database, words) in &job.commands {
            let plan = run.plan(words).unwrap_or_else(Plan::Say);
            operations.extend(plan.operations().iter().map(|operation| stored_operation(*database, operation.clone())));
            plans.push(plan);
        }
        job.track_keys(driver);
    }
    let (end, replies) = transaction.run_at_once(&operations, &jobs[0].watched).await?;
    replies.iter().filter(|_| end != End::Again).for_each(|reply| driver.metrics.count_reply(reply));
    let (mut plans, mut replies) = (plans.into_iter(), replies.into_iter());
    let outcome = |(job, mut run): (&Arc<Job>, Run)| {
        plans.by_ref().take(job.commands.len()).for_each(|plan| _ = run.say(&plan.frame(&mut replies)));
        run.finish()
    };
    Ok((end, jobs.iter().zip(runs).map(outcome).collect()))
}

/// The operations of a pipeline, as one. `None` if they have not run.
pub async fn run_all(server: &Server, operations: &[(CacheId, Operation)]) -> Option<Vec<Reply>> {
    let names = Vec::from_iter(operations.iter().map(|(cache, operation)| (*cache, operation.key.clone())));
    let _entry = server.transactions.lobby.enter(names.iter(), None).await?;
    let mut transaction = Coordinator::begin(&server.driver, false);
    loop {
        match transaction.run_at_once(operations, &[]).await {
            Ok((End::Again, _)) => {}
            Ok((_, replies)) => return Some(replies),
            Err(failure) => return failure.leaves_doubt().then(|| vec![Reply::Failed(failure); operations.len()]),
        }
    }
}

/// One attempt of a blocked client at its keys.
pub async fn take(
    server: &Arc<Server>,
    database: Database,
    take: &mut Take,
) -> Result<Result<Option<Frame>, Frame>, Failure> {
    let names = Vec::from_iter(take.keys().into_iter().map(|key| stored_name(database, key.clone())));
    let _entry = server
        .transactions
        .lobby
        .enter(names.iter().filter(|_| !take.is_read()), None)
        .await
        .ok_or_else(out_of_time)?;
    let mut transaction = Coordinator::begin(&server.driver, take.is_read());
    loop {
        let (mut attempt, written) = (take.clone(), &mut Default::default());
        transaction.begin(&names, &[]).await;
        let taken = attempt
            .attempt(&mut Locked { server, transaction: &mut transaction, database, tracker: None, written })
            .await;
        if transaction.finish().await? != End::Again {
            Coordinator::count(&transaction, 1);
            *take = attempt;
            return Ok(taken);
        }
    }
}
