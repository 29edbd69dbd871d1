//! Transactions and scripts within one partition.

use bytes::Bytes;
use larder_engine::pin;
use larder_placement::Keyspace;
use larder_values::{Failure, Reply, Seq};
use rustc_hash::FxHashSet;

use crate::{
    Atomic, Change, Command, Need, Operation, RequestOptions, Source, WriteContext, Writer, held::removals::absent_at,
};

/// Runs transactions and scripts, whose form only a front end knows.
pub trait Interpreter: std::fmt::Debug + Send + Sync {
    /// `now` is in Unix milliseconds. After an error, the changes made through `keys` are undone. With
    /// [`Failure::Apart`] the sender runs the program again, as a transaction.
    fn run(&self, program: &[u8], now: u64, keys: &mut dyn FnMut(Operation) -> Reply) -> Result<Bytes, Failure>;
}

/// The keys that must be loaded first.
pub type Missing = Vec<(Bytes, Source)>;

pub struct Ran {
    pub reply: Reply,
    /// Under `Through`: the keys that it has used, which its reply waits for.
    pub keys: Option<FxHashSet<Bytes>>,
}

/// Whether a watched key is as it was. `version` is what [`Command::Version`] says of it now.
pub fn is_unchanged(context: &WriteContext, key: &[u8], mark: Option<Seq>, version: &Reply) -> bool {
    match mark.and_then(absent_at) {
        Some(position) => {
            *version == Reply::Version(None) && !context.log.removals.any_after(context.scope.cache.hash(key), position)
        }
        None => *version == Reply::Version(mark),
    }
}

/// One attempt at a program.
pub(crate) struct Attempt<'a, 'b> {
    writer: &'a mut Writer,
    context: &'a mut WriteContext<'b>,
    is_read: bool,
    bytes_read: usize,
    bytes_written: usize,
    keys: Option<FxHashSet<Bytes>>,
    missing: Missing,
    /// Why all of it is to be undone.
    failure: Option<Failure>,
}

impl Attempt<'_, '_> {
    pub fn run(&mut self, operation: Operation) -> Reply {
        if let Some(keys) = &mut self.keys {
            _ = keys.insert(operation.key.clone());
        }
        self.try_run(operation).unwrap_or_else(Reply::Failed)
    }

    fn try_run(&mut self, operation: Operation) -> Result<Reply, Failure> {
        let max_value = self.context.budget.limits.value;
        if self.failure.is_some() || !self.missing.is_empty() {
            return Err(Failure::Busy);
        }
        operation.check_limits(max_value)?;
        if !self.context.scope.cache.serves(&operation.key) {
            return Err(self.failure.insert(Failure::DatabaseClosed).clone());
        }
        if !self.context.scope.owns(&operation) || (self.is_read && !operation.command.is_read()) {
            return Err(self.failure.insert(Failure::Apart).clone());
        }
        let (reply, entry) =
            self.writer.execute(self.context, &operation, RequestOptions::NONE, None).map_err(|source| {
                self.missing.push((operation.key, source));
                Failure::Busy
            })?;
        // An open value is shared with the table, and bounded in other ways.
        self.bytes_read += if matches!(reply, Reply::Whole(_)) { 0 } else { reply.size() };
        if entry.change != Change::None {
            self.bytes_written += if matches!(entry.change, Change::PutOpen(_)) { 0 } else { entry.size() };
            self.context.append(entry);
        }
        let limit = self.context.budget.limits.program();
        if self.bytes_read.max(self.bytes_written) > limit {
            self.failure = Some(Failure::PastLimit(format!("read and write {limit} bytes in one partition").into()));
        }
        // A refusal part of the way would leave half of it done.
        if reply == Reply::Failed(Failure::OutOfMemory) {
            self.failure = Some(Failure::OutOfMemory);
        }
        Ok(reply)
    }

    /// What the interpreter gives, or `None` if a watched key has changed.
    fn interpret(&mut self, interpreter: Option<&dyn Interpreter>, atomic: &Atomic) -> Result<Option<Bytes>, Failure> {
        for (key, mark) in &atomic.watched {
            let version = self.run(Operation { key: key.clone(), command: Command::Version });
            if !is_unchanged(self.context, key, *mark, &version) {
                return Ok(None);
            }
        }
        let interpreter = interpreter.ok_or_else(|| Failure::Program("this member runs no programs".into()))?;
        let now = self.context.now.unix_millis;
        // A program has its keys as its client sent them, and stays in the keyspace of those that it names.
        let keyspace = atomic.keys.first().map_or(Keyspace::Own, |key| Keyspace::split(key).0);
        let mut run = |Operation { key, command }| self.run(Operation { key: keyspace.stored(key), command });
        interpreter.run(&atomic.program, now, &mut run).map(Some)
    }
}

/// Runs a program. `interpreter` knows its form.
pub fn run_program(
    writer: &mut Writer,
    context: &mut WriteContext,
    interpreter: Option<&dyn Interpreter>,
    atomic: &Atomic,
) -> Result<Ran, Missing> {
    let interpret = |attempt: &mut Attempt| attempt.interpret(interpreter, atomic).map(Reply::Program);
    run_as_one(writer, context, (&atomic.keys, atomic.is_read), interpret)
}

/// Runs commands straight into the log, and takes them out again if they cannot finish. They go to the other copies
/// in one message, so each has all of them or none. `named` are keys that they are likely to use.
pub(crate) fn run_as_one(
    writer: &mut Writer,
    context: &mut WriteContext,
    (named, is_read): (&[Bytes], bool),
    commands: impl FnOnce(&mut Attempt) -> Result<Reply, Failure>,
) -> Result<Ran, Missing> {
    let start = context.log.last();
    let scope = context.scope;
    writer.loads.program_from = Some(start);
    let mut attempt = Attempt {
        writer,
        context,
        is_read,
        bytes_read: 0,
        bytes_written: 0,
        keys: scope.cache.may_write_through().then(FxHashSet::default),
        missing: Missing::new(),
        failure: None,
    };
    let outcome = commands(&mut attempt);
    let Attempt { keys, mut missing, failure, .. } = attempt;
    let outcome = failure.map_or(outcome, Err);
    if outcome.is_err() || !missing.is_empty() {
        context.log.truncate(scope.cache, start);
        writer.rows.handle_truncated(start);
    }
    writer.loads.program_from = None;
    if missing.is_empty() {
        return Ok(Ran { reply: outcome.unwrap_or_else(Reply::Failed), keys });
    }
    // It is likely to want the others that it names, and they can be loaded together.
    let guard = pin();
    let named = named.iter().filter(|key| scope.cache.route(key).partition == scope.shard.partition);
    let also = |key: &Bytes| Some((key.clone(), writer.loads.look_up(context, key, Need::Head, &guard).err()?));
    missing.extend(named.filter_map(also));
    writer.loads.recent.hold(context.now.time);
    Err(missing)
}
