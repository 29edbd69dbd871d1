//! From a command to the change that it makes: all that a primary keeps for that, in one epoch.

use bytes::Bytes;
use larder_engine::{Cursor, pin};
use larder_placement::{Cache, StoreWrites};
use larder_tiering::Fields;
use larder_values::{Content, Failure, Held, Reply, Seq, Verb, hash::DeadlineCommand};

use super::{
    cleanup::{Cleanup, expiry, is_overdue},
    commits::Commits,
    loads::{Loads, is_gone},
    recent_loads::Lesson,
    rows::{Rows, Step, put_row, take_row},
};
use crate::{
    Change, Command, Commit, Committed, Current, Edit, Entry, Filter, Operation, Record, RequestOptions, Setting,
    Source, Tier, Whole, WriteContext, classic,
    commands::effect::{Draft, Effect},
    held::log::Latest,
    holds_deadline,
    transactions::Write,
};

/// A change that adds more than this beyond its own bytes must find the room there at once.
const SWELLING: usize = 64 << 10;
/// How many times one round of expiry removes a batch of one hash's fields.
const REAPS: usize = 8;
const REAP: Command = Command::Deadlines(DeadlineCommand::Reap);

pub struct Writer {
    pub loads: Loads,
    pub rows: Rows,
    pub commits: Commits,
    pub cleanup: Cleanup,
}

/// One run of a command.
struct Attempt {
    reply: Reply,
    change: (Change, Verb),
    swelling: usize,
    /// What has expired was removed in its place.
    was_put_off: bool,
}

/// What a command has run on.
#[derive(Clone, Copy)]
struct Base<'a> {
    latest: Latest<'a>,
    /// The version of the item, unless there was none or it had expired.
    version: Option<Seq>,
    /// Every copy has it, or will.
    is_shared: bool,
    swelling: usize,
}

impl Writer {
    pub fn new(cache: &Cache) -> Self {
        let (loads, rows, commits) = Default::default();
        Self { loads, rows, commits, cleanup: Cleanup::new(cache) }
    }

    /// The reply, and the entry for the log. `loaded` is what the store has just said of the key. If fields of the
    /// item have expired, their removal is appended first.
    pub fn execute(
        &mut self,
        context: &mut WriteContext,
        Operation { key, command }: &Operation,
        options: RequestOptions,
        mut loaded: Option<Option<&Whole>>,
    ) -> Result<(Reply, Entry), Source> {
        let entry = |(change, verb)| Entry::new(key.clone(), change, verb);
        if !context.scope.cache.serves(key) {
            return Ok((Reply::Failed(Failure::DatabaseClosed), entry((Change::None, Verb::None))));
        }
        if matches!(command, Command::RowChanged) {
            return self.doubt_row(context, key).map(|change| (Reply::Heeded, entry(change)));
        }
        if let Command::Compare(filter) = command {
            return Ok((compare(context, key, filter), entry((Change::None, Verb::None))));
        }
        loop {
            let Attempt { reply, change, swelling, was_put_off } =
                self.attempt(context, key, command, options, loaded)?;
            context.budget.spare = context.budget.spare.saturating_sub(swelling);
            if *command == Command::Watch && reply == Reply::Version(None) {
                let hash = context.scope.cache.hash(key);
                let position = context.log.last().next();
                let mark = context.log.removals.watch(hash, position, context.now.unix_millis);
                return Ok((Reply::Version(Some(mark)), entry(change)));
            }
            if !was_put_off || change.0 == Change::None {
                return Ok((reply, entry(change)));
            }
            context.append(entry(change));
            loaded = None;
        }
    }

    fn attempt(
        &mut self,
        context: &WriteContext,
        key: &Bytes,
        command: &Command,
        options: RequestOptions,
        loaded: Option<Option<&Whole>>,
    ) -> Result<Attempt, Source> {
        let scope = context.scope;
        let guard = pin();
        let now = context.now.unix_millis;
        let settings = scope.cache.store_settings(key);
        let position = context.log.last().next();
        // Even with `loaded` at hand: a request ahead may have begun another load, which would undo this write.
        if let Some(obstacle) = self.loads.source(key).or_else(|| context.log.is_locked(key).then_some(Source::Lock)) {
            return Err(obstacle);
        }
        let (latest, is_shared) = match (self.loads.look_up(context, key, command.need(settings), &guard), loaded) {
            (Err(Source::Store), Some(whole)) => {
                (Latest { item: whole.and_then(Whole::as_current), dirty: Fields::NONE }, false)
            }
            (found, _) => (found?, true),
        };
        let expired = is_gone(scope.cache, key, latest, now);
        let is_overdue = latest.item.is_some_and(|item| is_overdue(scope.cache, key, item, now));
        let current = latest.item.filter(|_| !expired);
        let was_put_off = *command != REAP && (is_overdue || current.is_some_and(|item| item.has_expired_fields(now)));
        let reap = REAP;
        let (command, options) = if was_put_off { (&reap, RequestOptions::NONE) } else { (command, options) };
        let setting = Setting { options, next_version: position, ..self.setting(context, key) };
        let (reply, effect) = command.run(current, setting);
        let effect = if is_overdue { Effect::Delete(Verb::Expired) } else { effect };
        context.log.contents.items.lend(key, current, &reply, options, context.now.time);

        let swelling = match &effect {
            Effect::Put(draft, _) => self.admit(context, key, command, draft, current),
            _ => Ok(0),
        };
        let outcome = swelling.and_then(|swelling| {
            if matches!(effect, Effect::None) && expired {
                return Ok((expiry(settings, latest.dirty), 0));
            }
            let base = Base { latest, version: current.map(|item| item.version), is_shared, swelling };
            let (change, verb, step) =
                change(context, key, |content| command.columns(&settings.columns, content), effect, base)?;
            let is_for_store = !is_overdue && change.dirty().is_some_and(Fields::any);
            if let Some(reason) = is_for_store.then(|| self.hindrance(context, key)).flatten() {
                return Err(Failure::Rejected(reason));
            }
            if let Some(step) = step {
                self.rows.handle_step(position, key, step);
            }
            Ok(((change, verb), swelling))
        });
        let (reply, change, swelling) = match outcome {
            Ok(((Change::None, _), _)) => (reply, (Change::None, Verb::None), 0),
            Ok((change, swelling)) => {
                self.loads.recent.handle_write(key);
                (reply, change, swelling)
            }
            Err(failure) => (Reply::Failed(failure), (Change::None, Verb::None), 0),
        };
        Ok(Attempt { reply, change, swelling, was_put_off })
    }

    /// What a command on the key runs in, but for its terms and its version.
    pub(crate) fn setting<'a>(&self, context: &'a WriteContext, key: &'a [u8]) -> Setting<'a> {
        let cache = context.scope.cache;
        let is_deleted = || context.log.latest(cache, key, &pin()).is_some_and(|latest| latest.dirty == Fields::WHOLE);
        Setting {
            default_ttl: cache.default_ttl(key),
            marks_own_ttl: cache.settings.marks_own_ttl(context.budget.protocol),
            may_hide_row: cache.settings.is_mapped()
                && !cache.skips_store(key)
                && !is_deleted()
                && self.hindrance(context, key).is_none(),
            ..Setting::of_read(key, context.now.unix_millis, &context.budget.limits, RequestOptions::NONE)
        }
    }

    /// Appends one write of a transaction that has committed.
    pub(crate) fn make(&mut self, context: &mut WriteContext, key: &Bytes, write: &Write) {
        let cache = context.scope.cache;
        let guard = pin();
        let item = context.log.latest(cache, key, &guard).and_then(|latest| latest.item);
        // A row that has expired must not lend its other columns to a new one.
        if item.is_some_and(|item| is_overdue(cache, key, item, context.now.unix_millis)) {
            self.append_write(context, key, &Write::EXPIRY);
        }
        self.append_write(context, key, write);
    }

    fn append_write(&mut self, context: &mut WriteContext, key: &Bytes, write: &Write) {
        let guard = pin();
        let position = context.log.last().next();
        let latest = context.log.latest(context.scope.cache, key, &guard).unwrap_or_default();
        let current = latest.item.filter(|item| write.is_edit() && item.tier == Tier::Memory);
        let base = Base { latest, version: current.map(|item| item.version), is_shared: true, swelling: 0 };
        if let Ok((change, verb, step)) = change(context, key, |_| Ok(write.columns), write.effect(current), base)
            && change != Change::None
        {
            if let Some(step) = step {
                self.rows.handle_step(position, key, step);
            }
            self.loads.recent.handle_write(key);
            context.append(Entry::new(key.clone(), change, verb));
        }
    }

    /// Whether there is room for the draft. Returns the bytes that it adds which are yet to be counted anywhere.
    pub(crate) fn admit(
        &self,
        context: &WriteContext,
        key: &[u8],
        command: &Command,
        draft: &Draft,
        current: Option<Current>,
    ) -> Result<usize, Failure> {
        let limits = context.budget.limits;
        let size = draft.length();
        let drains = command.drains() && context.budget.spare > 0;
        if draft.has_grown && !drains && context.shortage.refuses(context.scope, key) {
            return Err(Failure::OutOfMemory);
        }
        if draft.open.is_none() {
            return if size > limits.value {
                Err(Failure::TooLargeForMember { size, limit: limits.value })
            } else {
                Ok(0)
            };
        }
        if draft.has_grown && size > limits.collection + if drains { limits.collection / 4 } else { 0 } {
            return Err(Failure::Overgrown { size, limit: limits.collection });
        }
        let growth = match &draft.edits {
            Some(edits) => size.saturating_sub(current.map_or(0, Current::length) + 2 * edits.len()),
            // What has come from elsewhere was counted on its way.
            None if matches!(command, Command::Place(_) | Command::SetOpen(_)) && self.loads.program_from.is_none() => {
                0
            }
            None => size.saturating_sub(current.map_or(0, Current::length)),
        };
        match growth {
            ..SWELLING => Ok(0),
            _ if growth > context.budget.spare => Err(Failure::OutOfMemory),
            _ => Ok(growth),
        }
    }

    /// Removes what has expired among the next `count` items, and returns where to go on.
    pub fn expire(&mut self, context: &mut WriteContext, from: Cursor, count: &mut usize) -> Option<Cursor> {
        let (rest, keys) = self.cleanup.expire(context, from, count);
        for operation in keys.into_iter().map(|key| Operation { key, command: REAP }) {
            for _ in 0..REAPS {
                match (!context.is_full()).then(|| self.execute(context, &operation, RequestOptions::NONE, None)) {
                    Some(Ok((_, entry))) if entry.change != Change::None => context.append(entry),
                    _ => break,
                }
            }
        }
        rest
    }

    /// Why a change to the key could never be stored.
    pub(crate) fn hindrance(&self, context: &WriteContext, key: &[u8]) -> Option<String> {
        if context.scope.cache.is_beyond_store(key) {
            return None;
        }
        let of_store = context.budget.unwritable.get(&context.scope.cache.id);
        let of_store = of_store.map(|why| format!("nothing can be stored, since {why}"));
        of_store.or_else(|| self.loads.recent.fault_of(context, key).map(Into::into))
    }

    /// The key's row has changed in a followed table. This waits for no load, or a slow one would hold the listener up.
    fn doubt_row(&mut self, context: &WriteContext, key: &[u8]) -> Result<(Change, Verb), Source> {
        self.loads.handle_changed_row(key);
        Ok(match context.log.latest(context.scope.cache, key, &pin()) {
            _ if context.scope.cache.is_beyond_store(key) => (Change::None, Verb::None),
            Some(Latest { item: Some(_), dirty: Fields::NONE }) => (Change::Drop, Verb::Evicted),
            Some(Latest { item: Some(Current { tier: Tier::Disk(_), .. }), .. }) => return Err(Source::Disk),
            Some(Latest { item: Some(item), dirty }) if item.created_at != 0 => {
                (put_row(item, item.to_content().value, 0, dirty), Verb::None)
            }
            _ => (Change::None, Verb::None),
        })
    }

    /// The log has just applied an entry. `is_new` says that it added an item.
    pub fn handle_applied(&mut self, context: &mut WriteContext, is_new: bool) {
        let entry = context.log.last_applied();
        if is_new {
            self.cleanup.handle_new_item(context.scope.cache, context.log, &mut context.budget.ranker, &entry.key);
        }
        context.budget.expired += u64::from(entry.verb == Verb::Expired);
        let cache = context.scope.cache;
        let key = &entry.key;
        let store_lacks_it = match entry.change {
            // A table's triggers may keep a row.
            Change::Stored(_) => cache.settings.columns.is_empty(),
            Change::Drop => entry.verb == Verb::Expired && cache.settings.owns_store(),
            _ => false,
        };
        if store_lacks_it && !context.log.is_staged(key) && context.log.contents.get(cache, key, &pin()).is_none() {
            let lesson = Lesson { key: key.clone(), is_absent: true, fault: None };
            self.loads.recent.remember(context, lesson, None);
        }
        self.rows.handle_applied(context.log.applied);
        context.budget.commits_due |= self.commits.handle_applied(entry, context.now.time);
    }

    /// Returns whether an entry in the log will end the commit.
    pub fn handle_committed(&mut self, context: &mut WriteContext, commit: &Commit, outcome: Committed) -> bool {
        let key = &commit.record.key;
        let since = self.rows.handle_answered(key);
        let row = if let Committed::Row(row) = &outcome { Some(row.clone()) } else { None };
        self.loads.handle_own_commit(key);
        let Some(change) = self.commits.handle_outcome(context, commit, outcome) else { return false };
        let verb = if matches!(change, Change::Rejected(_)) { Verb::Evicted } else { Verb::None };
        let stays = matches!(change, Change::Stored(_));
        context.log_change(key, change, verb);
        if let Some((since, row)) = since.zip(row).filter(|_| stays) {
            take_row(context, &commit.record, since, &row);
        }
        true
    }
}

/// The reply to [`Command::Compare`].
fn compare(context: &WriteContext, key: &[u8], filter: &Filter) -> Reply {
    let guard = pin();
    let matches =
        |item: Current| !item.is_expired(context.now.unix_millis) && filter.takes_tags(|tag| item.has_tag(tag));
    let latest = context.log.latest(context.scope.cache, key, &guard);
    Reply::Compared(latest.map(|latest| latest.item.is_some_and(matches)))
}

/// What a command's effect comes to, given what the store is owed of the key already, and what it does to a row.
fn change(
    context: &WriteContext,
    key: &Bytes,
    columns: impl FnOnce(Option<&Content>) -> Result<Fields, Failure>,
    effect: Effect,
    base: Base,
) -> Result<(Change, Verb, Option<Step>), Failure> {
    let settings = context.scope.cache.store_settings(key);
    let Latest { item, dirty: owed } = base.latest;
    let is_mapped = settings.is_mapped();
    let is_put = matches!(effect, Effect::Put(..));
    let (mut draft, verb) = match effect {
        Effect::None => return Ok((Change::None, Verb::None, None)),
        _ if settings.store == Some(StoreWrites::Unknown) => return Err(Failure::NoPolicy),
        Effect::Clear if !settings.owns_store() => {
            let stays = owed.any() || item.is_some_and(|item| holds_deadline(context.scope.cache, key, item));
            return Ok((if stays { Change::None } else { Change::Drop }, Verb::Delete, None));
        }
        Effect::Put(draft, verb)
            if ((is_mapped || settings.external) && !draft.content.has_own_ttl)
                || draft.content.expires_at.is_none_or(|at| at > context.now.unix_millis) =>
        {
            (Some(draft), verb)
        }
        Effect::Put(..) | Effect::Clear => (None, Verb::Delete),
        Effect::Delete(verb) => (None, verb),
    };
    if let Some(draft) = draft.as_mut().filter(|_| is_mapped) {
        let content = classic(&draft.content, draft.open.take().as_ref(), context.budget.limits.value);
        draft.content = content.ok_or(Failure::NotARow)?;
    }
    let content = draft.as_ref().map(|draft| &draft.content);
    let old_deadline = item.filter(|item| item.has_own_ttl).and_then(|item| item.expires_at);
    let names = is_mapped.then(|| columns(content)).transpose()?.map(|names| match content {
        None if is_put => Fields::WHOLE,
        Some(new) if new.expires_at.filter(|_| new.has_own_ttl) != old_deadline => names | Fields::DEADLINE,
        _ => names,
    });
    let step = names.filter(|names| names.any());
    let step = step.map(|names| Step::new(&settings.columns, names, item.is_some(), content));
    let dirty = match settings.writes_store() {
        true if context.scope.cache.skips_store(key) => Fields::NONE,
        true if is_mapped => step.map_or(owed, |step| step.after(owed)),
        true => Fields::WHOLE,
        false if settings.store.is_some() => owed,
        false => Fields::NONE,
    };
    let change = match draft {
        None if dirty.any() => Change::Put { content: None, dirty },
        None => Change::Drop,
        Some(draft) => put(key, draft, dirty, base, context.log.last().next()),
    };
    Ok((change, verb, step))
}

/// The shortest change that gives every copy the draft.
fn put(key: &Bytes, Draft { content, open, edits, .. }: Draft, dirty: Fields, base: Base, version: Seq) -> Change {
    match (open, edits.filter(|_| base.is_shared || base.version.is_none())) {
        (None, _) => Change::Put { content: Some(content), dirty },
        (result, Some(edits)) => Change::Edit(Box::new(Edit {
            base: base.version,
            head: content,
            edits,
            dirty,
            result,
            swelling: base.swelling,
        })),
        (Some(open), None) if open.is_small() => {
            let value = Held::Open(&open).flat(content.kind).into_owned().into();
            Change::Put { content: Some(Content { value, ..content }), dirty }
        }
        (open, None) => {
            let record = Record { key: key.clone(), content: Some(content), version, dirty, archived: None };
            Change::PutOpen(Box::new(Whole { record, open }))
        }
    }
}
