//! From a command to the change that it makes: all that a primary keeps for that, in one epoch.

use bytes::Bytes;
use larder_engine::pin;
use larder_placement::{Cache, CacheSettings, StoreWrites};
use larder_tiering::Fields;
use larder_values::{Failure, Reply, Verb};

use crate::{
    Change, Command, Commit, Committed, Current, Entry, HEEDED, Operation, Record, Setting, Site, Source, Tier,
    cleanup::{Cleanup, expiry},
    command::Effect,
    commits::Commits,
    loads::{Loads, is_gone},
    log::Latest,
    rows::{Rows, Step, put_row, take_row},
};

pub struct Writer {
    pub loads: Loads,
    pub rows: Rows,
    pub commits: Commits,
    pub cleanup: Cleanup,
}

impl Writer {
    pub fn new(cache: &Cache) -> Self {
        let (loads, rows, commits) = Default::default();
        Self { loads, rows, commits, cleanup: Cleanup::new(cache) }
    }

    /// The reply, and the entry for the log. `loaded` is what the store has just said of the key.
    pub fn execute(
        &mut self,
        site: &Site,
        Operation { key, command }: &Operation,
        loaded: Option<Option<&Record>>,
    ) -> Result<(Reply, Entry), Source> {
        let (scope, guard, now) = (site.scope, pin(), site.now.unix_millis);
        let (settings, max_value, position) = (&scope.cache.settings, site.room.limits.value, site.log.last().next());
        let entry = |change, verb| Entry::new(key.clone(), change, verb);
        if matches!(command, Command::Clear(filter) if filter.is_changed_row()) {
            return self.doubt_row(site, key).map(|(change, verb)| (HEEDED, entry(change, verb)));
        }
        let found =
            self.loads.source(key).map_or_else(|| self.loads.look_up(site, key, command.need(settings), &guard), Err);
        let latest = match (found, loaded) {
            (Err(Source::Store), Some(record)) => {
                Latest { item: record.and_then(Record::as_current), dirty: Fields::NONE }
            }
            (found, _) => found?,
        };
        let expired = is_gone(scope, latest, now);
        let setting = Setting { now, default_ttl: scope.cache.default_ttl(key), next_version: position };
        let (reply, effect) = command.run(latest.item.filter(|_| !expired), setting);
        let is_refused = |length: usize| {
            let shrinks = !matches!(command, Command::Set { .. } | Command::Put { .. } | Command::Increment(_))
                && latest.item.is_some_and(|item| length <= item.length());
            !shrinks && site.shortage.refuses(scope, key)
        };
        let change = match effect {
            Effect::Put(content, _) if is_refused(content.value.len()) => Err(Failure::OutOfMemory),
            Effect::Put(content, _) if content.value.len() > max_value => {
                Err(Failure::TooLargeForMember { size: content.value.len(), limit: max_value })
            }
            Effect::None if expired => Ok(expiry(settings, latest.dirty)),
            effect => change(settings, command, effect, latest, now).and_then(|(change, verb, step)| {
                let is_for_store = matches!(change, Change::Put { dirty, .. } if dirty.any());
                if let Some(reason) = is_for_store.then(|| self.hindrance(site, key)).flatten() {
                    return Err(Failure::Rejected(reason));
                }
                step.into_iter().for_each(|step| self.rows.handle_step(position, key, step));
                Ok((change, verb))
            }),
        };
        Ok(match change {
            Ok((Change::None, _)) => (reply, entry(Change::None, Verb::None)),
            Ok((change, verb)) => {
                self.loads.lessons.handle_write(key);
                (reply, entry(change, verb))
            }
            Err(failure) => (Reply::Failed(failure), entry(Change::None, Verb::None)),
        })
    }

    /// Why a change to the key could never be stored.
    fn hindrance(&self, site: &Site, key: &[u8]) -> Option<String> {
        let of_store = site.room.unwritable.get(&site.scope.cache.id);
        let of_store = of_store.map(|why| format!("nothing can be stored, since {why}"));
        of_store.or_else(|| self.loads.lessons.fault_of(key, site.now.time).map(Into::into))
    }

    /// The key's row has changed in a followed table. This waits for no load, or a slow one would hold the listener up.
    fn doubt_row(&mut self, site: &Site, key: &[u8]) -> Result<(Change, Verb), Source> {
        self.loads.handle_changed_row(key);
        Ok(match site.log.latest(site.scope.cache, key, &pin()) {
            Some(Latest { item: Some(_), dirty: Fields::NONE }) => (Change::Drop, Verb::Evicted),
            Some(Latest { item: Some(Current { tier: Tier::Disk(_), .. }), .. }) => return Err(Source::Disk),
            Some(Latest { item: Some(item), dirty }) if item.created_at != 0 => {
                (put_row(item, Bytes::copy_from_slice(item.value), 0, dirty), Verb::None)
            }
            _ => (Change::None, Verb::None),
        })
    }

    /// The log has just applied an entry. `is_new` says that it added an item.
    pub fn handle_applied(&mut self, site: &mut Site, is_new: bool) {
        let entry = site.log.last_applied();
        if is_new {
            self.cleanup.handle_new_item(site.scope.cache, site.log, &mut site.room.ranker, &entry.key);
        }
        self.rows.handle_applied(site.log.applied);
        site.room.commits_due |= self.commits.handle_applied(entry, site.now.time);
    }

    /// Returns whether an entry in the log will end the commit.
    pub fn handle_committed(&mut self, site: &mut Site, commit: &Commit, outcome: Committed) -> bool {
        let key = &commit.record.key;
        let since = self.rows.handle_answered(key);
        let row = if let Committed::Row(row) = &outcome { Some(row.clone()) } else { None };
        self.loads.handle_own_commit(key);
        let Some(change) = self.commits.handle_outcome(site, commit, outcome) else { return false };
        let verb = if matches!(change, Change::Rejected(_)) { Verb::Evicted } else { Verb::None };
        let stays = matches!(change, Change::Stored(_));
        site.log_change(key, change, verb);
        if let Some((since, row)) = since.zip(row).filter(|_| stays) {
            take_row(site, &commit.record, since, &row);
        }
        true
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
