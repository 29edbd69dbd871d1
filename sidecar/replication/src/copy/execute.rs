//! From a command to the change that it makes, alone or as part of a program.

use bytes::Bytes;
use larder_engine::pin;
use larder_placement::{CacheSettings, StoreWrites};
use larder_tiering::Fields;
use rustc_hash::FxHashSet;

use super::{
    Primary, Scope,
    load::{Source, is_gone},
    log::{Latest, Log},
    rows::Step,
};
use crate::{
    Atomic, Command, Failure, Operation, Record, Reply, Verb,
    command::{Effect, Need, Setting},
    context::Context,
    message::{Change, Entry, Level},
};

/// The most that one program may read, and the most that it may write, whatever the member's memory.
const MAX_PROGRAM_BYTES: usize = 16 << 20;

/// The keys that must be loaded first.
pub(super) type Missing = Vec<(Bytes, Source)>;

impl Primary {
    /// The reply, and the entry for the log. `loaded` is what the store has just said of the key.
    pub(super) fn execute(
        &mut self,
        cx: &Context,
        scope: Scope,
        log: &Log,
        Operation { key, command }: &Operation,
        loaded: Option<Option<&Record>>,
    ) -> Result<(Reply, Change, Verb), Source> {
        let (guard, now, settings) = (pin(), cx.now.unix_millis, &scope.cache.settings);
        if matches!(command, Command::Clear(filter) if filter.is_changed_row()) {
            return self.doubt_row(scope, log, key);
        }
        let found = self
            .loads
            .source(key)
            .map_or_else(|| self.look_up(cx, scope, log, key, command.need(settings), &guard), Err);
        let latest = match (found, loaded) {
            (Err(Source::Store), Some(record)) => {
                Latest { item: record.and_then(Record::as_current), dirty: Fields::NONE }
            }
            (found, _) => found?,
        };
        let expired = is_gone(scope, latest, now);
        let setting = Setting { now, default_ttl: scope.cache.default_ttl(key), next_version: log.last().next() };
        let (reply, effect) = command.run(latest.item.filter(|_| !expired), setting);
        let is_refused = |length: usize| {
            let shrinks = !matches!(command, Command::Set { .. } | Command::Put { .. } | Command::Increment(_))
                && latest.item.is_some_and(|item| length <= item.length());
            !shrinks && cx.pressures.any(scope, Some(key), Level::Refuse)
        };
        let change = match effect {
            Effect::Put(content, _) if is_refused(content.value.len()) => Err(Failure::OutOfMemory),
            Effect::Put(content, _) if content.value.len() > cx.config.max_value => {
                Err(Failure::TooLargeForMember { size: content.value.len(), limit: cx.config.max_value })
            }
            Effect::None if expired => Ok(expiry(settings, latest.dirty)),
            effect => change(settings, command, effect, latest, now).and_then(|(change, verb, step)| {
                let is_for_store = matches!(change, Change::Put { dirty, .. } if dirty.any());
                if let Some(reason) = is_for_store.then(|| self.hindrance(cx, scope, key)).flatten() {
                    return Err(Failure::Rejected(reason));
                }
                step.into_iter().for_each(|step| self.rows.handle_step(log.last().next(), key, step));
                Ok((change, verb))
            }),
        };
        Ok(match change {
            Ok((Change::None, _)) => (reply, Change::None, Verb::None),
            Ok((change, verb)) => {
                self.loads.handle_write(key);
                (reply, change, verb)
            }
            Err(failure) => (Reply::Failed(failure), Change::None, Verb::None),
        })
    }

    /// Why a change to the key could never be stored.
    fn hindrance(&self, cx: &Context, scope: Scope, key: &[u8]) -> Option<String> {
        let of_store = cx.unwritable.get(&scope.cache.id).map(|why| format!("nothing can be stored, since {why}"));
        of_store.or_else(|| self.loads.fault_of(key, cx.now.time).map(Into::into))
    }

    /// Runs a program's commands straight into the log, and takes them out again if it cannot finish. They go to the
    /// other copies in one message, so each has all of them or none.
    pub(super) fn execute_program(
        &mut self,
        cx: &mut Context,
        scope: Scope,
        log: &mut Log,
        atomic: &Atomic,
    ) -> Result<Reply, Missing> {
        let (start, interpreter, now) = (log.last(), cx.config.interpreter.clone(), cx.now.unix_millis);
        let limit = MAX_PROGRAM_BYTES.min(4 * cx.config.max_value);
        let (mut missing, mut spent, mut failure) = (Missing::new(), [0, 0], None);
        let mut used_keys = (scope.cache.settings.store == Some(StoreWrites::Through)).then(FxHashSet::default);
        self.loads.program_from = Some(start);
        let mut run = |operation: Operation| {
            used_keys.iter_mut().for_each(|keys| _ = keys.insert(operation.key.clone()));
            let checked = match operation.check_limits(cx.config.max_value) {
                _ if failure.is_some() || !missing.is_empty() => Err(Failure::Busy),
                Ok(()) if !scope.owns(&operation) || (atomic.is_read && !operation.command.is_read()) => {
                    Err(Failure::Apart)
                }
                checked => checked,
            };
            match checked.map(|()| self.execute(cx, scope, log, &operation, None)) {
                Err(failure) => Reply::Failed(failure),
                Ok(Err(source)) => {
                    missing.push((operation.key, source));
                    Reply::Failed(Failure::Busy)
                }
                Ok(Ok((reply, change, verb))) => {
                    let entry = Entry { key: operation.key, change, verb, answer: None };
                    spent[0] += reply.size();
                    if entry.change != Change::None {
                        spent[1] += entry.size();
                        Self::append(cx, scope, log, entry);
                    }
                    if spent[0].max(spent[1]) > limit {
                        failure = Some(format!("a transaction or script may read and write {limit} bytes"));
                    }
                    // A refusal part of the way would leave half of it done.
                    if reply == Reply::Failed(Failure::OutOfMemory) {
                        failure = Some(String::new());
                    }
                    reply
                }
            }
        };
        let is_unchanged = |(key, version): &(Bytes, _)| {
            run(Operation { key: key.clone(), command: Command::Version }) == Reply::Version(*version)
        };
        let outcome = atomic.watched.iter().all(is_unchanged).then(|| match &interpreter {
            Some(interpreter) => interpreter.run(&atomic.program, now, &mut run),
            None => Err("this member runs no programs".into()),
        });
        let outcome = failure.map_or_else(|| outcome.transpose(), Err);
        if outcome.is_err() || !missing.is_empty() {
            log.truncate(scope.cache, start);
            self.rows.handle_truncated(start);
        }
        self.loads.program_from = None;
        if missing.is_empty() {
            used_keys.into_iter().for_each(|keys| self.commits.handle_program(log.last().next(), keys));
            let failed = |cause: String| if cause.is_empty() { Failure::OutOfMemory } else { Failure::Program(cause) };
            return Ok(outcome.map_or_else(|cause| Reply::Failed(failed(cause)), Reply::Program));
        }
        // It is likely to want the others that it names, and they can be loaded together.
        let guard = pin();
        let also = |key: &Bytes| Some((key.clone(), self.look_up(cx, scope, log, key, Need::Head, &guard).err()?));
        missing.extend(
            atomic.keys.iter().filter(|key| scope.cache.route(key).partition == scope.shard.partition).filter_map(also),
        );
        Err(missing)
    }
}

/// What becomes of an expired item. The store has the same expiry, unless the item is dirty.
pub(super) fn expiry(settings: &CacheSettings, dirty: Fields) -> (Change, Verb) {
    match (dirty.any() && settings.store.is_some(), settings.owns_store()) {
        (false, _) => (Change::Drop, Verb::Expired),
        (true, true) => (Change::Put { content: None, dirty: Fields::WHOLE }, Verb::Expired),
        (true, false) => (Change::None, Verb::None),
    }
}

/// What a command's effect comes to, given what the store is owed of the key already, and what it does to a row.
fn change(
    settings: &CacheSettings,
    command: &Command,
    effect: Effect,
    Latest { item, dirty: owed }: Latest,
    now: u64,
) -> Result<(Change, Verb, Option<Step>), Failure> {
    let is_mapped = settings.writes_store() && !settings.columns.is_empty();
    let (content, verb) = match effect {
        Effect::None => return Ok((Change::None, Verb::None, None)),
        _ if settings.store == Some(StoreWrites::Unknown) => return Err(Failure::NoPolicy),
        Effect::Clear if !settings.owns_store() => {
            return Ok((if owed.any() { Change::None } else { Change::Drop }, Verb::Delete, None));
        }
        Effect::Put(content, verb) if is_mapped || content.expires_at.is_none_or(|at| at > now) => {
            (Some(content), verb)
        }
        Effect::Put(..) | Effect::Clear => (None, Verb::Delete),
        Effect::Delete(verb) => (None, verb),
    };
    let names = is_mapped.then(|| command.columns(&settings.columns, content.as_ref())).transpose()?;
    let step = names.filter(|names| names.any());
    let step = step.map(|names| Step::new(&settings.columns, names, item.is_some(), content.as_ref()));
    let dirty = match settings.writes_store() {
        true if is_mapped => step.map_or(owed, |step| step.after(owed)),
        true => Fields::WHOLE,
        false if settings.store.is_some() => owed,
        false => Fields::NONE,
    };
    Ok((if content.is_none() && !dirty.any() { Change::Drop } else { Change::Put { content, dirty } }, verb, step))
}
