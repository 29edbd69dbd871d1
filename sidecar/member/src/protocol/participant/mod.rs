//! A primary's part in the transactions that touch its keys: from one step to its entries in the log.

pub mod locks;

use bytes::Bytes;
use larder_partition::{
    Change, Command, Log, Missing, Need, Operation, WriteContext, Writer, is_unchanged,
    transactions::{
        Action, Amendment, AttemptId, Decision, Intent, Mode, Prepared, Step, Then, Visit, Work, adopt, amend, copy,
        run_locked,
    },
};
use larder_placement::{Epoch, MemberId, StoreWrites, Time};
use larder_values::{Failure, Reply};
use rustc_hash::{FxHashMap, FxHashSet};

use self::locks::{Claim, Holder, Locks, Stage};

/// What is to become of a step.
pub enum Outcome {
    /// Nothing rests on the reply, so it goes at once.
    Say(Reply),
    /// The reply goes with an entry, once that is applied.
    Log(Reply, Option<Box<Intent>>),
    /// The same, once the store has these keys.
    Confirm(FxHashSet<Bytes>),
    Load(Missing),
    /// For that key's lock, and until when.
    Wait(Bytes, Option<Time>),
}

/// Why work does not go on.
enum Halt {
    /// With this reply, the attempt is over.
    End(Reply),
    Pause(Outcome),
}

impl Halt {
    /// A store that has just failed is not asked again.
    fn unless_in_vain(self, work: &mut Work) -> Self {
        match (self, work.load_failure.take()) {
            (Self::Pause(Outcome::Load(_)), Some(cause)) => Failure::Store(cause).into(),
            (halt, _) => halt,
        }
    }
}

impl From<Failure> for Halt {
    fn from(failure: Failure) -> Self {
        Self::End(Reply::Failed(failure))
    }
}

#[derive(Default)]
pub struct Participant {
    pub locks: Locks,
    /// For each member, the last of its attempts that someone has been told did not commit. Up to that, none will.
    refused: FxHashMap<MemberId, u64>,
    visits: u64,
}

/// The last entry about the attempt that is yet to be applied.
fn unapplied(log: &Log, attempt: AttemptId) -> Option<&Intent> {
    let intents = log.after(log.applied).filter_map(|entry| match &entry.change {
        Change::Intent(intent) => Some(&**intent),
        _ => None,
    });
    intents.filter(|intent| intent.attempt() == attempt).last()
}

fn has_decided(log: &Log, attempt: AttemptId) -> bool {
    unapplied(log, attempt).map_or(log.intents.decisions.contains_key(&attempt), |it| matches!(it, Intent::Decide(_)))
}

fn prepared(log: &Log, attempt: AttemptId) -> Option<&Prepared> {
    match unapplied(log, attempt) {
        Some(Intent::Prepare(prepared)) => Some(prepared),
        Some(_) => None,
        None => log.intents.prepared.get(&attempt),
    }
}

impl Participant {
    pub fn handle(&mut self, writer: &mut Writer, context: &mut WriteContext, step: &mut Step) -> Outcome {
        let attempt = step.attempt;
        match &mut step.action {
            Action::Work(work) => {
                match self.work(writer, context, attempt, work).map_err(|halt| halt.unless_in_vain(work)) {
                    Ok(outcome) | Err(Halt::Pause(outcome)) => outcome,
                    Err(Halt::End(reply)) => {
                        self.release_unprepared(context.log, attempt);
                        // The same step may come again, and must not then commit what its sender takes as refused.
                        if matches!(work.then, Then::Commit { .. }) {
                            Outcome::Log(reply, None)
                        } else {
                            Outcome::Say(reply)
                        }
                    }
                }
            }
            Action::Resolve { commits } => self.resolve(writer, context, attempt, *commits),
            Action::Inquire(epoch) => self.inquire(context, attempt, *epoch),
            Action::Confirm { keys, since } => {
                let refusal = |key: &Bytes| context.log.contents.rejected.get(&context.scope.cache.hash(key));
                match keys.iter().filter_map(refusal).find(|(at, _)| at >= since) {
                    Some((_, reason)) => Outcome::Say(Reply::Failed(Failure::Rejected(reason.clone()))),
                    None => Outcome::Confirm(keys.iter().cloned().collect()),
                }
            }
        }
    }

    pub fn release_unprepared(&mut self, log: &mut Log, attempt: AttemptId) {
        if self.locks.holders.get(&attempt).is_some_and(|holder| holder.stage == Stage::Working) {
            self.locks.release(log, attempt);
        }
    }

    fn inquire(&mut self, context: &mut WriteContext, attempt: AttemptId, epoch: Epoch) -> Outcome {
        if context.scope.partition.epoch < epoch {
            return Outcome::Say(Reply::Failed(Failure::Busy));
        }
        let has_committed = has_decided(context.log, attempt);
        if !has_committed {
            let refused = self.refused.entry(attempt.origin).or_default();
            *refused = attempt.number.max(*refused);
            self.release_unprepared(context.log, attempt);
        }
        Outcome::Log(Reply::Flag(has_committed), None)
    }

    fn resolve(
        &mut self,
        writer: &mut Writer,
        context: &mut WriteContext,
        attempt: AttemptId,
        commits: bool,
    ) -> Outcome {
        let done = Reply::Flag(true);
        let Some(prepared) = prepared(context.log, attempt) else {
            self.locks.release(context.log, attempt);
            return match commits {
                true => Outcome::Log(done, has_decided(context.log, attempt).then(|| Intent::Resolve(attempt).into())),
                false => Outcome::Say(done),
            };
        };
        let amendments = if commits { prepared.amendments.clone() } else { Vec::new() };
        if !amendments.is_empty() && context.scope.cache.settings.store == Some(StoreWrites::Unknown) {
            return Outcome::Say(Reply::Failed(Failure::NoPolicy));
        }
        if let Err(missing) = amend(writer, context, &amendments) {
            return Outcome::Load(missing);
        }
        self.locks.release(context.log, attempt);
        Outcome::Log(done, Some(Intent::Resolve(attempt).into()))
    }

    fn work(
        &mut self,
        writer: &mut Writer,
        context: &mut WriteContext,
        attempt: AttemptId,
        work: &mut Work,
    ) -> Result<Outcome, Halt> {
        if work.number == 0 && work.visit.is_none() {
            self.visits += 1;
            let holder = self.locks.holders.entry(attempt).or_insert_with(|| {
                let mut holder = Holder::new(work.age, Stage::Working, context.now.time);
                holder.visit = Visit { epoch: context.scope.partition.epoch, number: self.visits };
                holder
            });
            work.visit = Some(holder.visit);
        }
        let holder =
            self.locks.holders.get(&attempt).filter(|it| it.stage == Stage::Working && Some(it.visit) == work.visit);
        let holder = holder.ok_or(Failure::Unlocked)?;
        if let Some(reply) = holder.last.as_ref().filter(|_| holder.steps.checked_sub(1) == Some(work.number)) {
            return Ok(Outcome::Say(reply.clone()));
        }
        if holder.steps != work.number {
            // It is a late twin of a step that has been answered.
            return Ok(Outcome::Say(Reply::Failed(Failure::Unlocked)));
        }
        self.lock(context, attempt, work)?;
        let holder = self.locks.holders.get_mut(&attempt).ok_or(Failure::Unlocked)?;
        if holder.progress.is_empty() {
            holder.read = 0;
            check_watched(writer, context, holder, work)?;
            take_in(writer, context, holder, work)?;
        }
        run(writer, context, holder, work)?;
        self.finish(writer, context, attempt, work)
    }

    fn lock(&mut self, context: &mut WriteContext, attempt: AttemptId, work: &Work) -> Result<(), Halt> {
        let cache = context.scope.cache;
        for (key, mode) in &work.locks {
            if cache.is_fenced(key) || cache.route(key).partition != context.scope.shard.partition {
                return Err(Failure::Unlocked.into());
            }
            if !cache.serves(key) {
                return Err(Failure::DatabaseClosed.into());
            }
            match self.locks.claim(context.log, attempt, (key, *mode), work.patience, context.now) {
                Claim::Granted => {}
                Claim::Wait(until) => return Err(Halt::Pause(Outcome::Wait(key.clone(), until))),
                Claim::GiveWay => return Err(Failure::Contended(key.clone()).into()),
            }
        }
        Ok(())
    }

    fn finish(
        &mut self,
        writer: &mut Writer,
        context: &mut WriteContext,
        attempt: AttemptId,
        work: &Work,
    ) -> Result<Outcome, Halt> {
        let holder = self.locks.holders.get_mut(&attempt).ok_or(Failure::Unlocked)?;
        if work.then == Then::Hold {
            holder.steps += 1;
            return Ok(Outcome::Say(holder.last.insert(Reply::Many(std::mem::take(&mut holder.progress))).clone()));
        }
        let amendments = Vec::from_iter(holder.keys.iter().filter_map(|(key, (_, it))| it.amendment(key)));
        let changed = changed_keys(&amendments);
        let mut replies = holder.progress.clone();
        replies.push(changed);
        let intent = match &work.then {
            Then::Prepare { decider, is_complete } => {
                let locks = holder.keys.iter().map(|(key, (mode, _))| (key.clone(), *mode)).collect();
                let age = holder.age;
                let decider = *decider;
                let is_complete = *is_complete;
                holder.stage = Stage::Prepared { is_complete };
                holder.last = None;
                holder.progress = Vec::new();
                Some(Intent::Prepare(Prepared { attempt, age, decider, is_complete, locks, amendments }))
            }
            Then::Commit { epoch, writers } => {
                let is_refused = self.refused.get(&attempt.origin).is_some_and(|&last| attempt.number <= last);
                if epoch.is_some_and(|epoch| is_refused || epoch != context.scope.partition.epoch) {
                    return Err(Failure::Unlocked.into());
                }
                amend(writer, context, &amendments).map_err(|missing| Halt::Pause(Outcome::Load(missing)))?;
                self.locks.release(context.log, attempt);
                (!writers.is_empty()).then(|| Intent::Decide(Decision { attempt, writers: writers.clone() }))
            }
            Then::Hold => None,
        };
        Ok(Outcome::Log(Reply::Many(replies), intent.map(Box::new)))
    }
}

fn changed_keys(amendments: &[Amendment]) -> Reply {
    Reply::Values(amendments.iter().flat_map(|it| it.writes.iter().map(|_| Some(it.key.clone()))).collect())
}

/// Has the keys loaded, and kept for long enough that the step finds them all at once.
fn load(writer: &mut Writer, context: &WriteContext, missing: Missing) -> Halt {
    writer.loads.recent.hold(context.now.time);
    Halt::Pause(Outcome::Load(missing))
}

fn check_watched(writer: &mut Writer, context: &WriteContext, holder: &mut Holder, work: &Work) -> Result<(), Halt> {
    let mut missing = Missing::new();
    for (key, mark) in &work.watched {
        let (_, workspace) = holder.keys.get_mut(key).ok_or(Failure::Unlocked)?;
        match run_locked(writer, context, workspace, &Operation { key: key.clone(), command: Command::Version }) {
            Ok(version) if is_unchanged(context, key, *mark, &version) => {}
            Ok(_) => return Err(Halt::End(Reply::Program(None))),
            Err(source) => missing.push((key.clone(), source)),
        }
    }
    if missing.is_empty() { Ok(()) } else { Err(load(writer, context, missing)) }
}

/// The part of the work that waits for nothing: the copies that are wanted, and the writes made on earlier ones.
fn take_in(writer: &Writer, context: &WriteContext, holder: &mut Holder, work: &mut Work) -> Result<(), Halt> {
    holder.progress.push(holder.visit.to_reply(context.now.unix_millis));
    for (key, _) in work.locks.iter().filter(|_| work.copy_up_to.is_some()) {
        let (_, workspace) = holder.keys.get_mut(key).ok_or(Failure::Unlocked)?;
        workspace.now = context.now.unix_millis;
        holder.progress.push(copy(writer, context, key, workspace, work.copy_up_to.unwrap_or(0) as usize));
    }
    for (key, write) in std::mem::take(&mut work.writes) {
        let Some((Mode::Exclusive, workspace)) = holder.keys.get_mut(&key) else {
            return Err(Failure::Unlocked.into());
        };
        holder.written += key.len() + write.size();
        adopt(context, workspace, &key, write)?;
    }
    Ok(())
}

/// Runs the operations that are left.
fn run(writer: &mut Writer, context: &mut WriteContext, holder: &mut Holder, work: &Work) -> Result<(), Halt> {
    let before = 1 + work.copy_up_to.map_or(0, |_| work.locks.len());
    let mut left = work.operations.get(holder.progress.len().saturating_sub(before)..).unwrap_or_default();
    let limit = context.budget.limits.program();
    while let Some(operation) = left.split_off_first() {
        let (mode, workspace) = holder.keys.get_mut(&operation.key).ok_or(Failure::Unlocked)?;
        if operation.command.needs_primary() || (*mode == Mode::Shared && !operation.command.is_read()) {
            return Err(Failure::Apart.into());
        }
        let bytes = workspace.bytes;
        let swelling = workspace.swelling;
        let reply = match run_locked(writer, context, workspace, operation) {
            Ok(Reply::Failed(Failure::OutOfMemory)) => return Err(Failure::OutOfMemory.into()),
            Ok(reply) => reply,
            Err(source) => {
                let missing =
                    [(operation.key.clone(), source)].into_iter().chain(also_missing(writer, context, left)).collect();
                return Err(load(writer, context, missing));
            }
        };
        context.budget.spare = context.budget.spare.saturating_sub(workspace.swelling - swelling);
        holder.swelling += workspace.swelling - swelling;
        holder.written += workspace.bytes - bytes;
        // An open value is shared with the table, and bounded in other ways.
        holder.read += if matches!(reply, Reply::Whole(_)) { 0 } else { reply.size() };
        holder.progress.push(reply);
        if holder.read.max(holder.written) > limit {
            break;
        }
    }
    if holder.read.max(holder.written) > limit {
        return Err(Failure::PastLimit(format!("read and write {limit} bytes in one partition").into()).into());
    }
    Ok(())
}

/// What the later operations will want too, so that it is loaded together.
fn also_missing(writer: &Writer, context: &WriteContext, operations: &[Operation]) -> Missing {
    let guard = larder_engine::pin();
    let mut seen = FxHashSet::default();
    let wanted = |Operation { key, command }: &Operation| {
        let need = Some(command.need(&context.scope.cache.settings)).filter(|&need| need != Need::Nothing)?;
        Some((key.clone(), writer.loads.look_up(context, key, need, &guard).err()?))
    };
    operations.iter().filter(|operation| seen.insert(&operation.key)).filter_map(wanted).collect()
}
