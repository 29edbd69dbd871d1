//! Reads that need no lock: a copy's table, behind a gate that the state machine opens while its leases hold.

use std::sync::{
    Arc, Mutex,
    atomic::{
        AtomicBool, AtomicU64,
        Ordering::{Release, SeqCst},
    },
};

use larder_engine::{Clock, Guard, Item, ItemRef, MOST_ROOT_BITS, Table, pin, preload, preload_value};
use larder_placement::{Cache, CacheId, ClusterMap, Epoch, Route, Shard, StoreWrites, Time};
use larder_tiering::{Heat, Moment};

use crate::{
    Command, Kind, Now, Operation, Reply,
    command::{Need, Setting},
    item::{Current, Tier, is_dirty},
    trust::Trust,
};

/// The most reads of one secondary that are reported at a time. Of more, these are a sample.
const MAX_USED: usize = 256;

/// A copy's committed items. A copy that starts over makes a new one, and this one's gate stays shut.
pub(crate) struct Items {
    pub table: Table,
    pub clock: Arc<Clock>,
    pub trust: Arc<Trust>,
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
    pub fn new(cache: &Cache, clock: Arc<Clock>, trust: Arc<Trust>) -> Self {
        Self {
            table: Table::new(2..=MOST_ROOT_BITS, cache.hasher()),
            clock,
            trust,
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

    pub fn enter(&self, epoch: Epoch, is_secondary: bool) {
        self.shut();
        self.is_secondary.store(is_secondary, SeqCst);
        self.epoch.store(epoch.0, SeqCst);
    }

    pub fn stage(&self, hash: u64) {
        // Only the state machine writes it, and any acknowledgement leaves this thread later.
        self.staged.store(self.staged.load(SeqCst) | class(hash), Release);
    }

    pub fn unstage_all(&self) {
        self.staged.store(0, Release);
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
            let (now, old) = (Moment::at(unix_millis, offload.half_life), old.filter(|old| old.meta().has_heat));
            item.as_ref().set_heat(old.map_or(Heat::new(now), |old| Heat(old.heat()).accessed(now)).0);
        }
    }

    /// What a read finds, unless it takes the primary: to load the key, expire it, or wait for the store.
    #[inline]
    fn find<'g>(
        &'g self,
        cache: &Cache,
        (hash, key): (u64, &[u8]),
        command: &Command,
        Now { time, unix_millis }: Now,
        guard: &'g Guard,
    ) -> Option<Option<Current<'g>>> {
        let Some(item) = self.table.get(hash, key, guard) else {
            return cache.settings.store.is_none().then_some(None);
        };
        let (settings, content) = (&cache.settings, Current::of(item));
        let stub_will_do =
            |tier| command.need(settings) != Need::Value && (matches!(tier, Tier::Disk(_)) || settings.owns_store());
        if (is_dirty(item) && settings.store == Some(StoreWrites::Through))
            || content.is_some_and(|it| it.is_expired(unix_millis) || it.tier != Tier::Memory && !stub_will_do(it.tier))
            || (!settings.columns.is_empty() && content.is_some_and(|it| self.trust.doubts(it.created_at, time)))
        {
            return None;
        }
        self.mark(cache, item, unix_millis);
        if self.is_secondary.load(SeqCst)
            && let Ok(mut used) = self.used.try_lock()
            && used.len() < MAX_USED
        {
            used.push(hash);
        }
        Some(content)
    }

    /// The reply to a read, if [`Items::find`] finds its item.
    pub fn read(&self, cache: &Cache, hash: u64, operation: &Operation, now: Now) -> Option<Reply> {
        let (guard, Operation { key, command }) = (pin(), operation);
        let current = self.find(cache, (hash, key), command, now, &guard)?;
        Some(command.run(current, Setting { now: now.unix_millis, ..Setting::default() }).0)
    }

    pub fn take_used(&self) -> Vec<u64> {
        self.used.lock().map(|mut used| std::mem::take(&mut *used)).unwrap_or_default()
    }
}

/// The map and this member's tables at one moment. An old view is safe to use: it only answers less.
#[derive(Default)]
pub struct View {
    pub map: Arc<ClusterMap>,
    /// As the map orders caches and partitions.
    pub(crate) tables: Vec<Vec<Option<Arc<Items>>>>,
}

impl View {
    /// `None` if this member has no copy of the key.
    #[inline]
    pub fn locate<'a>(&'a self, cache: CacheId, key: &'a [u8]) -> Option<Local<'a>> {
        let (cache, tables) = self.map.caches.iter().zip(&self.tables).find(|(found, _)| found.id == cache)?;
        let route = cache.route(key);
        Local::new(cache, route, tables.get(route.partition.index())?.as_ref()?, key)
    }
}

/// A key's place in a copy on this member. It answers reads when that is as good as asking the primary, given a
/// time that was taken after they arrived.
pub struct Local<'a> {
    cache: &'a Cache,
    pub(crate) route: Route,
    items: &'a Items,
    pub(crate) key: &'a [u8],
}

impl<'a> Local<'a> {
    #[inline]
    pub(crate) fn new(cache: &'a Cache, route: Route, items: &'a Items, key: &'a [u8]) -> Option<Self> {
        preload_value(items);
        preload_value(&cache.partitions[route.partition.index()]);
        (!cache.is_fenced(key)).then_some(Self { cache, route, items, key })
    }

    /// Brings their items into the processor's cache.
    pub fn preload<'b>(places: impl IntoIterator<Item = &'b Self>)
    where
        'a: 'b,
    {
        preload(places.into_iter().map(|place| (&place.items.table, place.route.hash)), &pin());
    }

    pub(crate) fn preload_slot(&self) {
        self.items.table.preload_slot(self.route.hash, &pin());
    }

    /// Whether it was found by that very map.
    pub(crate) fn is_of(&self, map: &ClusterMap) -> bool {
        map.caches.as_ptr_range().contains(&std::ptr::from_ref(self.cache))
    }

    pub(crate) fn shard(&self) -> Shard {
        self.cache.shard(self.route.partition)
    }

    /// This comes before the lookup: a change that is staged after it cannot have been acknowledged before the read
    /// began.
    #[inline]
    fn is_open(&self, now: Now) -> bool {
        now.time.0 < self.items.open_until.load(SeqCst)
            && self.items.epoch.load(SeqCst) == self.cache.partitions[self.route.partition.index()].epoch.0
            && self.items.staged.load(SeqCst) & class(self.route.hash) == 0
    }

    /// `operation` is on this key.
    pub fn read(&self, operation: &Operation, now: Now) -> Option<Reply> {
        let is_answered = operation.command.is_read() && !operation.command.needs_primary() && self.is_open(now);
        is_answered.then(|| self.items.read(self.cache, self.route.hash, operation, now))?
    }

    /// As a read of [`Command::Get`] that does not fail, with no copy of the value.
    #[inline]
    pub fn string<'g>(&'g self, now: Now, guard: &'g Guard) -> Option<Option<&'g [u8]>> {
        let find = || self.items.find(self.cache, (self.route.hash, self.key), &Command::Get, now, guard);
        let found = self.is_open(now).then(find)??;
        found.is_none_or(|item| item.kind == Kind::String).then(|| found.map(|item| item.value))
    }
}
