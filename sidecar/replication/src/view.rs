//! Reads that need no lock: a copy's table, behind a gate that the state machine opens while its leases hold.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
};

use larder_engine::{Clock, Item, ItemRef, Table, pin};
use larder_placement::{Cache, CacheId, ClusterMap, Epoch, Shard, StoreWrites, Time};
use larder_tiering::{Heat, Moment};
use rustc_hash::FxHashMap;

use crate::{
    Now, Operation, Reply,
    command::{Need, Setting},
    item::{Current, Tier, is_dirty},
};

/// The most reads of one secondary that are reported at a time. Of more, these are a sample.
const MAX_USED: usize = 256;

/// A copy's committed items. A copy that starts over makes a new one, and this one's gate stays shut.
pub(crate) struct Items {
    pub table: Table,
    pub clock: Arc<Clock>,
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
    pub fn new(clock: Arc<Clock>, expected_bytes: usize) -> Self {
        Self {
            table: Table::sized_for(expected_bytes),
            clock,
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
        self.staged.fetch_or(class(hash), SeqCst);
    }

    pub fn unstage_all(&self) {
        self.staged.store(0, SeqCst);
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
        if let Some(offload) = &cache.settings.offload {
            let now = Moment::at(unix_millis, offload.half_life);
            item.as_ref().set_heat(old.map_or(Heat::new(now), |old| Heat(old.heat()).accessed(now)).0);
        }
    }

    /// The reply to a read, unless it takes the primary: to load the key, expire it, or wait for the store.
    pub fn read(&self, cache: &Cache, hash: u64, operation: &Operation, unix_millis: u64) -> Option<Reply> {
        let guard = pin();
        let current = match self.table.get(hash, &operation.key, &guard) {
            None if cache.settings.store.is_some() => return None,
            None => None,
            Some(item) if is_dirty(item) && cache.settings.store == Some(StoreWrites::Through) => return None,
            Some(item) if item.is_expired(unix_millis) => return None,
            Some(item) => {
                let content = Current::of(item);
                let stub_will_do = |tier| {
                    operation.command.need(&cache.settings) != Need::Value
                        && (matches!(tier, Tier::Disk(_)) || cache.settings.owns_store())
                };
                if content.is_some_and(|content| content.tier != Tier::Memory && !stub_will_do(content.tier)) {
                    return None;
                }
                self.mark(cache, item, unix_millis);
                if self.is_secondary.load(SeqCst)
                    && let Ok(mut used) = self.used.try_lock()
                    && used.len() < MAX_USED
                {
                    used.push(hash);
                }
                content
            }
        };
        Some(operation.command.run(current, Setting { now: unix_millis, ..Setting::default() }).0)
    }

    pub fn take_used(&self) -> Vec<u64> {
        self.used.lock().map(|mut used| std::mem::take(&mut *used)).unwrap_or_default()
    }
}

/// The map and this member's tables at one moment. An old view is safe to use: it only answers less.
#[derive(Default)]
pub struct View {
    pub map: Arc<ClusterMap>,
    pub(crate) tables: FxHashMap<Shard, (Epoch, Arc<Items>)>,
}

impl View {
    /// Answers a read from a local copy if that is as good as asking the primary. `now` must have been taken after
    /// the operation arrived.
    pub fn read(&self, cache: CacheId, operation: &Operation, now: Now) -> Option<Reply> {
        let cache = self.map.cache(cache).filter(|cache| {
            operation.command.is_read() && !operation.command.needs_primary() && !cache.is_fenced(&operation.key)
        })?;
        let route = cache.route(&operation.key);
        let (epoch, items) = self.tables.get(&cache.shard(route.partition))?;
        // The checks come before the lookup: a change that is staged after them cannot have been acknowledged
        // before this read began.
        let open = now.time.0 < items.open_until.load(SeqCst)
            && items.epoch.load(SeqCst) == epoch.0
            && items.staged.load(SeqCst) & class(route.hash) == 0;
        open.then(|| items.read(cache, route.hash, operation, now.unix_millis))?
    }
}
