//! A copy's table, behind a gate that lets readers in without a lock while the copy's leases hold.

use std::sync::{
    Arc,
    atomic::{
        AtomicBool, AtomicU64,
        Ordering::{Release, SeqCst},
    },
};

use larder_engine::{Clock, Guard, Item, ItemRef, MOST_ROOT_BITS, Table, pin};
use larder_placement::{Cache, Epoch, Eviction, Route, Time};
use larder_tiering::{Heat, Moment};
use larder_values::{Content, Failure, Reply, Seq};
use parking_lot::Mutex;

use super::{loans::Loans, trust::Trust};
use crate::{
    Command, Current, Form, Limits, Need, Now, Operation, RequestOptions, Setting, Tier, is_dirty, is_through,
};

/// The most reads of one secondary that are reported at a time. Of more, these are a sample.
const MAX_USED: usize = 256;

/// A copy's committed items. A copy that starts over makes a new one, and this one's gate stays shut.
pub struct Items {
    pub table: Table,
    pub clock: Arc<Clock>,
    pub trust: Arc<Trust>,
    limits: Limits,
    loans: Mutex<Loans>,
    /// In a secondary: the hashes of the keys read since the primary was last told.
    is_secondary: AtomicBool,
    used: Mutex<Vec<u64>>,
    /// The time until which the table may be read without asking.
    open_until: AtomicU64,
    /// The partition's epoch. A view from another one may route keys wrongly.
    epoch: AtomicU64,
    /// One bit for each class of hashes that has an uncommitted change.
    staged: AtomicU64,
}

fn class(hash: u64) -> u64 {
    1 << (hash % 64)
}

impl Items {
    pub fn new(cache: &Cache, clock: Arc<Clock>, trust: Arc<Trust>, limits: Limits) -> Self {
        Self {
            table: Table::new(2..=MOST_ROOT_BITS, cache.hasher()),
            clock,
            trust,
            limits,
            loans: Mutex::default(),
            is_secondary: false.into(),
            used: Mutex::default(),
            open_until: 0.into(),
            epoch: 0.into(),
            staged: 0.into(),
        }
    }

    pub fn open_until(&self, time: Time) {
        self.open_until.store(time.0, SeqCst);
    }

    pub fn shut(&self) {
        self.open_until(Time::default());
    }

    pub fn is_shut(&self, now: Time) -> bool {
        now.0 >= self.open_until.load(SeqCst)
    }

    pub fn enter(&self, epoch: Epoch, is_secondary: bool) {
        self.shut();
        self.is_secondary.store(is_secondary, SeqCst);
        self.epoch.store(epoch.0, SeqCst);
    }

    pub fn stage(&self, hash: u64) {
        // Only the state machine writes it, and any acknowledgement leaves this thread later.
        self.staged.store(self.staged.load(SeqCst) | class(hash), Release);
    }

    /// Opens the gate to all keys but those with these hashes.
    #[inline]
    pub fn unstage_all_but(&self, mut hashes: impl Iterator<Item = u64>) {
        let classes = hashes.try_fold(0, |all, hash| Some(all | class(hash)).filter(|&all| all != u64::MAX));
        self.staged.store(classes.unwrap_or(u64::MAX), Release);
    }

    /// Ask this before the lookup: a change that is staged after it cannot have been acknowledged before the read
    /// began.
    #[inline]
    pub fn is_open(&self, cache: &Cache, route: Route, now: Time) -> bool {
        now.0 < self.open_until.load(SeqCst)
            && self.epoch.load(SeqCst) == cache.partitions[route.partition.index()].epoch.0
            && self.staged.load(SeqCst) & class(route.hash) == 0
    }

    /// Notes a use.
    #[inline]
    pub fn mark(&self, cache: &Cache, item: ItemRef, unix_millis: u64) {
        self.clock.mark(item);
        if let Some(offload) = &cache.settings.offload {
            item.set_heat(Heat(item.heat()).accessed(Moment::at(unix_millis, offload.half_life)).0);
        }
    }

    /// Dates an item that is about to be put. Replacing another counts as a use of that.
    pub fn mark_new(&self, cache: &Cache, item: &Item, old: Option<ItemRef>, unix_millis: u64) {
        self.clock.replace(item, old);
        Self::warm(cache, item, old, unix_millis);
    }

    pub fn warm(cache: &Cache, item: &Item, old: Option<ItemRef>, unix_millis: u64) {
        if let Some(offload) = &cache.settings.offload {
            let now = Moment::at(unix_millis, offload.half_life);
            let old = old.filter(|old| old.meta().has_heat);
            item.as_ref().set_heat(old.map_or(Heat::new(now), |old| Heat(old.heat()).accessed(now)).0);
        }
    }

    /// What a read finds, unless it takes the primary: to load the key, expire it, or wait for the store.
    #[inline]
    pub fn find<'g>(
        &'g self,
        cache: &Cache,
        (hash, key): (u64, &[u8]),
        command: &Command,
        Now { time, unix_millis }: Now,
        guard: &'g Guard,
    ) -> Option<Option<Current<'g>>> {
        let Some(item) = self.table.get(hash, key, guard) else {
            return (cache.skips_store(key) && cache.serves(key)).then_some(None);
        };
        let settings = cache.store_settings(key);
        let content = Current::of(item);
        let stub_will_do =
            |tier| command.need(settings) != Need::Value && (matches!(tier, Tier::Disk(_)) || settings.owns_store());
        if (is_dirty(item) && is_through(cache, key, content))
            || content.is_some_and(|it| it.is_expired(unix_millis) || it.has_expired_fields(unix_millis))
            || content.is_some_and(|it| it.tier != Tier::Memory && !stub_will_do(it.tier))
            || (!settings.columns.is_empty() && content.is_some_and(|it| self.trust.doubts(it.created_at, time)))
        {
            return None;
        }
        if matches!(command, Command::Describe) {
            // Only the primary hears of every use.
            return (!self.is_secondary.load(SeqCst)).then_some(content);
        }
        self.mark(cache, item, unix_millis);
        if self.is_secondary.load(SeqCst)
            && let Some(mut used) = self.used.try_lock()
            && used.len() < MAX_USED
        {
            used.push(hash);
        }
        Some(content)
    }

    /// The reply to a read, if [`Items::find`] finds its item.
    pub fn read(
        &self,
        cache: &Cache,
        hash: u64,
        operation: &Operation,
        options: RequestOptions,
        now: Now,
    ) -> Option<Reply> {
        let guard = pin();
        let Operation { key, command } = operation;
        if cache.settings.max_staleness.is_some() && command.needs_latest() && self.is_secondary.load(SeqCst) {
            return None;
        }
        let current = self.find(cache, (hash, key), command, now, &guard)?;
        let mut reply = command.run(current, Setting::of_read(key, now.unix_millis, &self.limits, options)).0;
        if let Reply::Facts(Some(facts)) = &mut reply
            && let Some((used_at, uses)) = self.table.get(hash, key, &guard).map(|item| self.clock.uses(item))
        {
            facts.idle = used_at.map_or(0, |at| now.unix_millis.saturating_sub(at));
            facts.uses = (cache.eviction(cache.group(key)) == Eviction::Lfu).then_some(uses);
        }
        self.lend(key, current, &reply, options, now.time);
        // The primary may be the one that began the reply.
        (!matches!(reply, Reply::Failed(Failure::Unlent)) || !self.is_secondary.load(SeqCst)).then_some(reply)
    }

    /// As [`Items::read`], for one who holds no lock.
    pub fn read_if_open(
        &self,
        cache: &Cache,
        route: Route,
        operation: &Operation,
        options: RequestOptions,
        now: Now,
    ) -> Option<Reply> {
        if !operation.command.is_read() || operation.command.needs_primary() || options.in_region {
            return None;
        }
        let anew =
            || self.is_open(cache, route, now.time).then(|| self.read(cache, route.hash, operation, options, now))?;
        self.resume(operation, options, now).or_else(anew)
    }

    /// Keeps the value if more of the reply will be asked for.
    #[inline]
    pub fn lend(&self, key: &[u8], current: Option<Current>, reply: &Reply, options: RequestOptions, now: Time) {
        if let (Reply::Part(part), Some(item)) = (reply, current)
            && part.next.is_some()
            && options.has_room_for(reply)
        {
            self.loans.lock().lend(key, item.version, item.held.open(item.kind).into_owned(), now);
        }
    }

    /// The next part of a reply, from the value that was kept for it.
    fn resume(&self, Operation { key, command }: &Operation, options: RequestOptions, now: Now) -> Option<Reply> {
        let Form::Resume(version, _) = options.form else { return None };
        let value = self.loans.lock().renew(key, version, now.time)?;
        let head = Content { kind: value.kind(), ..Content::default() };
        let item = Current::of_content(&head, version).or_open(Some(&value));
        let reply = command.run(Some(item), Setting::of_read(key, now.unix_millis, &self.limits, options)).0;
        if !matches!(&reply, Reply::Part(part) if part.next.is_some()) && options.has_room_for(&reply) {
            self.loans.lock().give_back(key, version);
        }
        Some(reply)
    }

    /// Lets go of the values whose readers have been silent until `now`, and of those after the version `last`.
    pub fn call_in_loans(&self, now: Time, last: Seq) {
        self.loans.lock().call_in(now, last);
    }

    pub fn take_used(&self) -> Vec<u64> {
        std::mem::take(&mut *self.used.lock())
    }
}
