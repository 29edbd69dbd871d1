//! Runs the jobs whose keys span partitions, as transactions that this member coordinates.

mod attempt;
mod coordinator_io;
mod keys;
mod lobby;
mod threads;

use std::sync::Arc;

use larder_member::{End, Name, out_of_time};
use larder_partition::Operation;
use larder_placement::{CacheId, Database, client_key};
use larder_redis::{Frame, Outcome, Take};
use larder_values::{Failure, Reply};
use rustc_hash::FxHashSet;

use self::{
    coordinator_io::{LiveTransaction, begin},
    keys::Locked,
    lobby::{Admission, Lobby},
    threads::Threads,
};
use super::{
    context::Context,
    databases::stored_name,
    job::{Done, Job},
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    /// In one round, if the job's operations are known beforehand.
    AtOnce,
    StepByStep,
}

/// The outcome of each job of a group, and the key of each write.
struct Committed {
    outcomes: Vec<Outcome>,
    changed: Vec<Name>,
}

pub struct Transactions {
    context: Arc<Context>,
    lobby: Lobby,
    threads: Threads,
}

impl Transactions {
    pub fn new(context: Arc<Context>) -> Self {
        Self { context, lobby: Lobby::default(), threads: Threads::default() }
    }

    /// Jobs that wait for the same keys go together, so that a key in demand is locked once for all of them.
    pub async fn run(&self, job: &Arc<Job>, pace: Pace) -> Done {
        let mut can_batch = job.can_batch(&self.context.core.map());
        let writes = job.writes();
        loop {
            // Readers share their locks, so they need not wait for each other here.
            let names = job.names().filter(|_| writes);
            let mut pass =
                match self.lobby.enter(names, can_batch.then(|| job.clone())).await.ok_or_else(out_of_time)? {
                    Admission::Enter(pass) => pass,
                    Admission::Done(done) => return done,
                    Admission::Alone => {
                        can_batch = false;
                        continue;
                    }
                };
            let (followers, senders): (Vec<_>, Vec<_>) = std::mem::take(&mut pass.followers).into_iter().unzip();
            let all = self.run_group([job.clone()].into_iter().chain(followers).collect(), pace).await;
            drop(pass);

            let blames_one = all.as_ref().is_err_and(|failure| !failure.leaves_doubt() && *failure != out_of_time());
            if blames_one && !senders.is_empty() {
                for sender in senders {
                    _ = sender.send(Admission::Alone);
                }
                can_batch = false;
                continue;
            }
            let mut all = all.map(|outcomes| outcomes.unwrap_or_default().into_iter());
            let mut next = || all.as_mut().map(Iterator::next).map_err(|failure| failure.clone());
            let own = next();
            for sender in senders {
                _ = sender.send(Admission::Done(next()));
            }
            return own;
        }
    }

    /// Each job's outcome, or `None` if a watched key had changed.
    async fn run_group(&self, jobs: Vec<Arc<Job>>, pace: Pace) -> Result<Option<Vec<Outcome>>, Failure> {
        let tracking = &self.context.core.hub.tracking;
        // Such a job is never in a group with others.
        let caller = jobs[0].caller;
        if caller.skips_own_writes {
            tracking.lock().hold(caller.id);
        }
        let result = self.commit(&jobs, pace).await;
        if caller.skips_own_writes {
            let changed = result.iter().flatten().flat_map(|committed| &committed.changed);
            tracking.lock().release(caller.id, changed.map(|(_, key)| key.slice_ref(client_key(key))));
        }
        Ok(result?.map(|committed| committed.outcomes))
    }

    /// Makes attempts until one has ended.
    async fn commit(&self, jobs: &[Arc<Job>], pace: Pace) -> Result<Option<Committed>, Failure> {
        let core = &self.context.core;
        let mut transaction = begin(core, !jobs.iter().any(|job| job.writes()));
        let names = Vec::from_iter(jobs.iter().flat_map(|job| job.keys()).cloned());
        let watched = &jobs[0].watched;
        let has_scripts = jobs.iter().any(|job| job.has_scripts());
        let has_steps = pace == Pace::StepByStep || jobs.iter().any(|job| job.has_steps());
        let result = loop {
            let ended = if has_scripts {
                // The attempt has no lock while it waits for a thread.
                let thread = self.threads.take().await;
                transaction.begin(&names, watched).await;
                let context = self.context.clone();
                let jobs = jobs.to_vec();
                let work = async move { (attempt::step_by_step(&context, &mut transaction, &jobs).await, transaction) };
                let outcomes;
                (outcomes, transaction) = thread.run(work).await;
                transaction.finish().await.map(|end| (end, outcomes))
            } else if has_steps {
                transaction.begin(&names, watched).await;
                let outcomes = attempt::step_by_step(&self.context, &mut transaction, jobs).await;
                transaction.finish().await.map(|end| (end, outcomes))
            } else {
                transaction.foresee(jobs.iter().map(|job| job.commands().len()).sum(), &names)?;
                attempt::at_once(core, &mut transaction, jobs).await
            };
            match ended {
                Ok((End::Again, _)) => {}
                Ok((End::WatchedKeyChanged, _)) => break Ok(None),
                Ok((End::Committed(changed), outcomes)) => {
                    let requests = jobs.iter().map(|job| if job.has_scripts() { job.commands().len() } else { 1 });
                    self.count(&transaction, requests.sum());
                    break Ok(Some(Committed { outcomes, changed }));
                }
                Err(failure) => break Err(failure),
            }
        };
        // What a large transaction has taken on a script's thread is of no use to others until that thread gives it back.
        if has_scripts && transaction.bytes() > core.memory.max_value() {
            let give_back = async move {
                drop(transaction);
                larder_engine::memory::release();
            };
            self.threads.take().await.run(give_back).await;
        }
        result
    }

    /// Records metrics for a commit that has served that many requests.
    fn count(&self, transaction: &LiveTransaction, requests: usize) {
        if transaction.partitions() > 1 {
            self.context.core.metrics.transactions.inc_by(requests as u64);
            self.context.spans.note(transaction.keys(), requests as u64);
        }
    }

    /// The operations of a pipeline, as one. `None` if they have not run.
    pub async fn run_operations(&self, operations: &[(CacheId, Operation)]) -> Option<Vec<Reply>> {
        let names = Vec::from_iter(operations.iter().map(|(cache, operation)| (*cache, operation.key.clone())));
        let _pass = self.lobby.enter(names.iter(), None).await?;
        let mut transaction = begin(&self.context.core, false);
        loop {
            match transaction.run_at_once(operations, &[]).await {
                Ok((End::Again, _)) => {}
                Ok((_, replies)) => return Some(replies),
                Err(failure) => return failure.leaves_doubt().then(|| vec![Reply::Failed(failure); operations.len()]),
            }
        }
    }

    /// One attempt of a blocked client at its keys.
    pub async fn take(&self, database: Database, take: &mut Take) -> Result<Option<Frame>, Frame> {
        let context = &*self.context;
        let names = Vec::from_iter(take.keys().into_iter().map(|key| stored_name(database, key.clone())));
        let _pass = self.lobby.enter(names.iter().filter(|_| !take.is_read()), None).await.ok_or_else(out_of_time)?;
        let mut transaction = begin(&context.core, take.is_read());
        loop {
            let mut attempt = take.clone();
            transaction.begin(&names, &[]).await;
            let written = &mut FxHashSet::default();
            let mut keys = Locked { context, transaction: &mut transaction, database, tracker: None, written };
            let taken = attempt.attempt(&mut keys).await;
            if transaction.finish().await? != End::Again {
                self.count(&transaction, 1);
                *take = attempt;
                return taken;
            }
        }
    }
}
