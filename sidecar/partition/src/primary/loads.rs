//! The primary's side of a miss: one load, however many wait for it.

use bytes::Bytes;
use larder_engine::{Guard, pin};
use larder_placement::{Cache, Protocol, Replication, RuleAction, StoreWrites, Time};
use larder_tiering::Fields;
use larder_values::{Content, Seq, Value, Verb};
use rustc_hash::FxHashMap;

use super::{
    cleanup::is_overdue,
    recent_loads::{Lesson, RecentLoads},
    rows::{are_alike, merge, put_row},
};
use crate::{
    Change, Current, Need, Now, Record, STALEST, Tier, Whole, WriteContext, expires_in_store, held::log::Latest,
    holds_deadline, is_through, rule,
};

/// What has to be asked before a request can run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Disk,
    Store,
    /// A transaction has the key.
    Lock,
}

pub struct Load {
    source: Source,
    /// Some request has waited for it, so it is no mere prefetch.
    is_wanted: bool,
    /// The rest is for a followed table, whose row may change while it is read.
    began: Time,
    /// The listener's session when it began, or 0 once the row is known to have changed.
    session: u64,
    /// How many of the requests came so early that its result will do for them in any case.
    early: usize,
    has_changed: bool,
}

/// An item as its store has it.
#[derive(Clone, Debug, Default)]
pub struct Fetched {
    pub content: Content,
    /// The value, unless the content has it flat.
    pub open: Option<Value>,
    /// The version that it had in memory, if the store keeps that.
    pub version: Option<Seq>,
}

/// What a load has found.
pub struct Loaded {
    pub record: Option<Whole>,
    /// For how many of the requests that waited it will do. The others must look again.
    pub serves: usize,
}

#[derive(Default)]
pub struct Loads {
    /// Every request for a key waits behind its load, so the load can never overwrite a newer write.
    running: FxHashMap<Bytes, Load>,
    pub recent: RecentLoads,
    /// While a program runs, the position after which the log has what it has written.
    pub program_from: Option<Seq>,
}

impl Loads {
    pub fn count(&self) -> usize {
        self.running.len()
    }

    pub fn source(&self, key: &[u8]) -> Option<Source> {
        self.running.get(key).map(|load| load.source)
    }

    pub fn take(&mut self, key: &[u8], source: Source) -> Option<Load> {
        self.source(key).filter(|&from| from == source).and_then(|_| self.running.remove(key))
    }

    pub fn handle_changed_row(&mut self, key: &[u8]) {
        self.recent.forget(key);
        if let Some(load) = self.running.get_mut(key) {
            load.session = 0;
            load.has_changed = true;
        }
    }

    /// A load that began before it may lack what has been acknowledged, and will do for no one.
    pub fn handle_own_commit(&mut self, key: &[u8]) {
        self.handle_changed_row(key);
        if let Some(load) = self.running.get_mut(key) {
            load.early = 0;
        }
    }

    /// What the copy knows of a key, if that is enough for a command with this need.
    pub fn look_up<'a>(
        &self,
        context: &'a WriteContext,
        key: &[u8],
        need: Need,
        guard: &'a Guard,
    ) -> Result<Latest<'a>, Source> {
        self.look_up_at(context, key, need, context.now.unix_millis, guard)
    }

    /// The same, where items expire as of that time.
    pub fn look_up_at<'a>(
        &self,
        context: &'a WriteContext,
        key: &[u8],
        need: Need,
        unix_millis: u64,
        guard: &'a Guard,
    ) -> Result<Latest<'a>, Source> {
        let scope = context.scope;
        let now = Now { unix_millis, ..context.now };
        let log = &*context.log;
        let settings = scope.cache.store_settings(key);
        let latest = log.latest(scope.cache, key, guard);
        let ask_store = || {
            let is_absent = || self.recent.lesson(context, key).is_some_and(|lesson| lesson.is_absent);
            if scope.cache.skips_store(key) || need == Need::Nothing || is_absent() {
                Ok(latest.unwrap_or_default())
            } else {
                Err(Source::Store)
            }
        };
        let Some(latest) = latest else { return ask_store() };
        let Some(item) = latest.item else { return Ok(latest) };
        let is_expired = is_gone(scope.cache, key, latest, now.unix_millis);
        let is_doubted = log.contents.items.trust.doubts(item.created_at, now.time)
            && !scope.cache.is_beyond_store(key)
            && need != Need::Nothing
            && self.recent.lesson(context, key).is_none()
            && self.program_from.is_none_or(|from| item.version <= from);
        match item.tier {
            _ if is_overdue(scope.cache, key, item, now.unix_millis) => Ok(latest),
            // Its unstored changes are to be laid over the row.
            Tier::Disk(_) if is_doubted && latest.dirty.any() => Err(Source::Disk),
            _ if is_doubted => Err(Source::Store),
            // Only what is cached of another's store expires.
            _ if is_expired && !settings.owns_store() && !latest.dirty.any() => ask_store(),
            _ if is_expired || need == Need::Nothing => Ok(latest),
            Tier::Disk(_) if need == Need::Value => Err(Source::Disk),
            Tier::Store { .. } if need == Need::Value || !settings.owns_store() => Err(Source::Store),
            _ => Ok(latest),
        }
    }

    /// Begins to load the key, for which `waiters` requests now wait, unless that is under way. Returns whether the
    /// store is to be asked.
    pub fn begin(&mut self, context: &mut WriteContext, key: &Bytes, source: Source, waiters: usize) -> bool {
        let WriteContext { scope, now, .. } = &*context;
        let mut asks_store = false;
        let scope = *scope;
        let now = *now;
        let load = self.running.entry(key.clone()).or_insert_with(|| {
            let items = context.log.contents.items.clone();
            let guard = pin();
            let stub = items.table.get(scope.cache.hash(key), key, &guard);
            if let Some(stub) = stub.filter(|_| waiters > 0) {
                items.mark(scope.cache, stub, now.unix_millis);
            }
            if let Some(stub) = stub.filter(|_| source == Source::Disk) {
                context.budget.disk.recall(scope.shard, &mut context.log.contents, stub);
            }
            asks_store = source == Source::Store;
            let session = items.trust.session();
            Load { source, is_wanted: false, began: now.time, session, early: 0, has_changed: false }
        });
        load.is_wanted |= waiters > 0;
        if !load.has_changed && now.time < load.began + STALEST {
            load.early = waiters;
        }
        asks_store
    }

    /// Takes in what the store has. `fault` is why nothing can be stored under the key, and `is_admitted` whether a
    /// write would be let in now. The lesson stays at hand until the caller takes it away.
    pub fn finish(
        &mut self,
        context: &mut WriteContext,
        (key, load): (&Bytes, Load),
        mut found: Option<Fetched>,
        fault: Option<&str>,
        is_admitted: bool,
    ) -> Loaded {
        let trust = context.log.contents.items.trust.clone();
        let now = context.now;
        let cache = context.scope.cache;
        if let Some(Fetched { content, .. }) = &mut found {
            let may_mark = cache.settings.has_foreign_store() && context.budget.protocol >= Protocol::V3;
            content.has_own_ttl = may_mark && content.expires_at.is_some();
        }
        // What has expired in a user's store is taken in, so that it is deleted there.
        let mut found = found.filter(|fetched| {
            let item = Current::of_content(&fetched.content, Seq::default());
            !item.is_expired(now.unix_millis) || expires_in_store(cache, key, item)
        });
        let serves = if trust.doubts(load.session, now.time) { load.early } else { usize::MAX };
        let is_on_disk = |it: Latest| it.dirty.any() && it.item.is_some_and(|item| item.tier != Tier::Memory);
        if serves == 0 || context.log.latest(context.scope.cache, key, &pin()).is_some_and(is_on_disk) {
            return Loaded { record: None, serves: 0 };
        }
        let is_absent = found.is_none();
        let follows = trust.follows();
        if let Some(row) = found.as_mut().filter(|_| follows) {
            row.content.created_at = load.session;
        }
        let record = self.keep(context, key, found, &load, is_admitted);
        let lesson = || Lesson { key: key.clone(), is_absent, fault: fault.map(Into::into) };
        if (is_absent || follows) && !load.has_changed {
            self.recent.remember(context, lesson(), follows.then_some(load.began));
        } else {
            self.recent.forget(key);
        }
        self.recent.at_hand = Some(lesson());
        Loaded { record, serves }
    }

    /// Puts what the store has in the log, and returns it as requests are to see it. Without room, a member still
    /// answers from the store, and only does not keep what it read.
    fn keep(
        &self,
        context: &mut WriteContext,
        key: &Bytes,
        found: Option<Fetched>,
        &Load { session, is_wanted, .. }: &Load,
        is_admitted: bool,
    ) -> Option<Whole> {
        let scope = context.scope;
        let guard = pin();
        let holds = self.recent.holds(context.now.time);
        let settings = &scope.cache.settings;
        let follows = context.log.contents.items.trust.follows();
        let Latest { item: known, dirty } = context.log.latest(scope.cache, key, &guard).unwrap_or_default();
        // Only a followed table is asked about a row that has unstored changes.
        if dirty.any() && !settings.columns.is_empty() {
            let row = found.as_ref().map_or(&[][..], |row| &row.content.value);
            let change = known.and_then(|item| {
                let value = merge(&settings.columns, &item.flat(), dirty, row);
                (item.created_at != session || !are_alike(&value, &item.flat()))
                    .then(|| put_row(item, value, session, dirty))
            });
            if let Some(change) = change {
                context.log_change(key, change, Verb::None);
            }
            return None;
        }
        // A stub keeps the item's version, so that being offloaded fails no compare-and-set. So does a row that has
        // been doubted and is the same.
        let is_same = |item: &Current| {
            found
                .as_ref()
                .is_some_and(|row| follows && item.tier == Tier::Memory && are_alike(&row.content.value, &item.flat()))
        };
        let version = known.filter(|item| settings.owns_store() || is_same(item)).map(|item| item.version);
        let is_known = known.is_some();
        let Some(Fetched { mut content, open, version: stored_version }) = found else {
            if is_known {
                context.log_change(key, Change::Drop, Verb::None);
            }
            return None;
        };
        // The log must never come to a version that an item has already.
        let version =
            version.or(stored_version.filter(|&stored| settings.owns_store() && stored <= context.log.last()));
        if let Some(stub) = known.filter(|&item| holds_deadline(scope.cache, key, item)) {
            content.expires_at = stub.expires_at;
            content.has_own_ttl = true;
        } else if !settings.owns_store() && content.expires_at.is_none() {
            let ttl = scope.cache.default_ttl(key).or(settings.row_ttl);
            content.expires_at = ttl.map(|ttl| context.now.unix_millis.saturating_add(ttl.as_millis() as u64));
        }
        // What can never fit would be evicted at once, and meanwhile keep a new copy from being filled.
        let could_fit = open.as_ref().is_none_or(|value| value.size() <= context.budget.items);
        let has_room =
            is_admitted && could_fit && !context.budget.are_all_full() && !context.shortage.refuses(scope, key);
        let item = Current::of_content(&content, Seq::default());
        let would_stay = || is_wanted || rule(scope.cache, key, item) != Some(RuleAction::Archive);
        let is_kept = holds || (has_room && would_stay());
        // Only where the store promises nothing may it give the item up, and only to a client.
        let moves = is_kept
            && is_wanted
            && !is_through(scope.cache, key, Some(item))
            && settings.hierarchical
            && (settings.store, settings.replication) == (Some(StoreWrites::OnOffload), Replication::Sync);
        let record = Record {
            key: key.clone(),
            content: Some(content),
            version: version.unwrap_or(context.log.last().next()),
            dirty: if moves { Fields::WHOLE } else { Fields::NONE },
            archived: None,
        };
        let whole = Whole { record, open };
        if is_kept {
            context.log_change(key, Change::moving(whole.clone()), Verb::None);
        } else if is_known && follows {
            context.log_change(key, Change::Drop, Verb::None);
        }
        Some(whole)
    }
}

/// Whether it counts as expired. A change to a user's store outlives the cache's own TTL, since it will do so there.
pub fn is_gone(cache: &Cache, key: &[u8], latest: Latest, now: u64) -> bool {
    let outlives = |item| {
        latest.dirty.any() && cache.store_settings(key).has_foreign_store() && !expires_in_store(cache, key, item)
    };
    latest.item.is_some_and(|item| item.is_expired(now) && !outlives(item))
}
