//! A copy's committed items, with all that is derived from them: the tag index, the tracking objects and the counts.

use std::sync::Arc;

use bytes::Bytes;
use larder_engine::{Cursor, Guard, Item, ItemRef, TagIndex, Update, pin};
use larder_placement::{Cache, Eviction, Group, RuntimeRegion, StoreWrites};
use larder_tiering::{Fields, Space, Tracker};
use larder_values::{Refusal, Seq, Value};
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use super::eviction::{is_backed, is_kept, is_volatile};
use crate::{
    Census, Current, Items, Limits, Tier, Tiers, Whole, awaits_store, charge, is_dirty, is_through, is_unsaved,
    is_unstored,
    item::{standing, tombstone},
};

/// The memory of the items of one group.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    /// The clean items that no store has, without a TTL and with one.
    lasting: usize,
    expiring: usize,
    /// The clean items that the store has.
    stored: usize,
    pub dirty: usize,
    kept: usize,
}

impl Usage {
    fn of(&mut self, cache: &Cache, item: ItemRef) -> &mut usize {
        if is_dirty(item) {
            &mut self.dirty
        } else if is_kept(cache, item) {
            &mut self.kept
        } else if is_backed(cache, item) {
            &mut self.stored
        } else if item.meta().expires_at != 0 {
            &mut self.expiring
        } else {
            &mut self.lasting
        }
    }

    pub fn total(self) -> usize {
        self.unstored() + self.stored
    }

    /// The items that would be lost with their last copy.
    pub fn unstored(self) -> usize {
        self.lasting + self.expiring + self.dirty + self.kept
    }

    /// `None` for a group that is never evicted.
    pub fn evictable(self, cache: &Cache, group: Group) -> Option<usize> {
        match cache.eviction(group) {
            Eviction::None => cache.evicts_expiring(group).then_some(self.expiring + self.stored),
            _ => Some(self.lasting + self.expiring + self.stored),
        }
    }
}

/// The cache that a change is made in, the position in the log that it comes from, and the Unix milliseconds.
#[derive(Clone, Copy)]
pub struct At<'a> {
    pub cache: &'a Cache,
    pub position: Seq,
    pub now: u64,
}

pub struct Contents {
    pub items: Arc<Items>,
    pub tags: TagIndex,
    pub tracker: Tracker,
    /// Changes up to here are due whatever the policy, because a flush has asked for them.
    pub flushed_to: Seq,
    /// By hash: the keys that the store has lately refused a change to, when, and why.
    pub rejected: FxHashMap<u64, (u64, String)>,
    pub refusal: Option<Box<Refusal>>,
    /// The keys that are being read back from the disk.
    pub recalling: FxHashSet<Bytes>,
    /// By group.
    pub usage: Vec<Usage>,
    pub tiers: Tiers,
    /// How many items have a TTL, and how many have fields with one.
    pub expiring: usize,
    pub with_deadlines: usize,
    pub tombstones: usize,
    /// How many items [await the store](awaits_store).
    pub awaiting_store: usize,
    /// How many are those of run-time regions.
    pub markers: usize,
    /// An item that `Volatile` spared has been replaced by one that it may take, since this was last taken.
    pub(crate) became_volatile: bool,
    pub built_in: Census,
    /// Bytes by which open values have grown since this was last taken.
    pub swollen: usize,
    /// Bytes that have been freed since this was last taken.
    pub dropped: usize,
    /// The part of `usage` that is in the table's own count too.
    item_bytes: usize,
    space: Arc<Mutex<Space>>,
}

impl Contents {
    pub(crate) fn new(cache: &Cache, items: Items, limits: Limits, space: Arc<Mutex<Space>>) -> Self {
        Self {
            items: Arc::new(items),
            tags: TagIndex::default(),
            tracker: Tracker::default(),
            flushed_to: Seq::default(),
            rejected: FxHashMap::default(),
            refusal: None,
            recalling: FxHashSet::default(),
            usage: cache.groups().map(|_| Usage::default()).collect(),
            tiers: Tiers::new(limits.stub_from, limits.value),
            expiring: 0,
            with_deadlines: 0,
            tombstones: 0,
            awaiting_store: 0,
            markers: 0,
            became_volatile: false,
            built_in: Census::default(),
            swollen: 0,
            dropped: 0,
            item_bytes: 0,
            space,
        }
    }

    pub fn memory(&self) -> usize {
        let charged: usize = self.usage.iter().map(|usage| usage.total()).sum();
        charged + (self.items.table.bytes() - self.item_bytes) + self.tags.bytes()
    }

    pub fn get<'a>(&'a self, cache: &Cache, key: &[u8], guard: &'a Guard) -> Option<ItemRef<'a>> {
        self.items.table.get(cache.hash(key), key, guard)
    }

    pub fn dirt(&self, item: ItemRef) -> Fields {
        if is_dirty(item) { self.tracker.fields(item.key()) } else { Fields::NONE }
    }

    /// The item as another copy is to have it. Without a store, that copy knows by itself that the item is unsaved.
    pub fn whole(&self, cache: &Cache, item: ItemRef) -> Whole {
        let tells_unsaved = is_unsaved(item) && cache.settings.store.is_some();
        Whole::of(item, if tells_unsaved { Fields::UNSAVED } else { self.dirt(item) })
    }

    /// The version of the item, if it is written through and the store does not have it yet.
    pub fn awaited_version(&self, cache: &Cache, key: &[u8]) -> Option<Seq> {
        let is_awaited = |item: &ItemRef| is_dirty(*item) && is_through(cache, key, Current::of(*item));
        self.get(cache, key, &pin()).filter(is_awaited).map(|item| Seq(item.meta().version))
    }

    /// Counts afresh, after the cache's regions or settings have changed.
    pub fn recount(&mut self, cache: &Cache, now: u64) {
        if cache.settings.offload.is_some() {
            self.give_heat(cache, now);
        }
        self.usage.clear();
        self.usage.resize(cache.groups().count(), Usage::default());
        self.tiers.reset();
        self.awaiting_store = 0;
        for item in self.items.table.iter(Cursor::default(), &pin()) {
            *self.usage[cache.group(item.key()).0].of(cache, item) += charge(item);
            self.tiers.count(cache, item, usize::wrapping_add);
            self.awaiting_store += usize::from(awaits_store(cache, item));
        }
        // A class may have made some of them items that reads wait for.
        if cache.settings.store != Some(StoreWrites::OnOffload) || cache.may_write_through() {
            self.tracker.call_all(now);
        }
    }

    /// Items have room for their heat only in a cache that offloads.
    fn give_heat(&mut self, cache: &Cache, now: u64) {
        let table = &self.items.table;
        let guard = pin();
        for old in table.iter(Cursor::default(), &guard).filter(|item| !item.meta().has_heat) {
            let Some(content) = Current::of(old) else { continue };
            let item = content.to_item(cache, old.key(), standing(old));
            item.inherit(old);
            Items::warm(cache, &item, None, now);
            self.item_bytes += item.as_ref().size() - old.size();
            table.update(table.hash(old), old.key(), &guard, |_| Update::Put(item));
        }
    }

    /// With no content and nothing dirty, the key is dropped.
    pub fn put(&mut self, at: At, key: &[u8], content: Option<Current>, version: Seq, dirty: Fields) {
        let hash = at.cache.hash(key);
        let item = match content {
            Some(content) => {
                let has_no_store = || at.cache.settings.store.is_none() || is_unstored(at.cache, key, content);
                let standing = if dirty == Fields::NONE && has_no_store() { Fields::UNSAVED } else { dirty };
                Some(content.to_item(at.cache, key, standing))
            }
            None => dirty.any().then(|| tombstone(key, version)),
        };
        if dirty.any() {
            let size = key.len() + content.map_or(0, Current::length);
            let is_awaited = content.is_none() || is_through(at.cache, key, content);
            self.tracker.handle_change(key, at.position.0, dirty, size, due(at, is_awaited));
        } else if self.tracker.dirty() > 0 {
            self.tracker.forget(key);
        }
        self.replace(at, hash, key, item);
    }

    /// Makes every clean item unsaved, as for a further store that has none of them.
    pub fn mark_all_unsaved(&mut self, at: At) {
        let items = self.items.clone();
        for item in items.table.iter(Cursor::default(), &pin()).filter(|&item| standing(item) == Fields::NONE) {
            if let Some(content) = Current::of(item).filter(|content| !matches!(content.tier, Tier::Store { .. })) {
                self.put(at, item.key(), Some(content), content.version, Fields::UNSAVED);
            }
        }
    }

    /// Makes a clean item dirty and due. It counts as older than every flush.
    pub fn mark_owed(&mut self, at: At, key: &[u8]) {
        let items = self.items.clone();
        let guard = pin();
        let item = items.table.get(at.cache.hash(key), key, &guard).filter(|&item| !is_dirty(item));
        if let Some(content) = item.and_then(Current::of).filter(|content| !matches!(content.tier, Tier::Store { .. }))
        {
            self.put(At { position: Seq::default(), ..at }, key, Some(content), content.version, Fields::WHOLE);
            self.tracker.call(key, at.now);
        }
    }

    /// The store has that version of the key.
    pub fn mark_stored(&mut self, at: At, key: &[u8], version: Seq) {
        let items = self.items.clone();
        let guard = pin();
        let Some(item) = items.table.get(at.cache.hash(key), key, &guard).filter(|&item| is_dirty(item)) else {
            return;
        };
        if item.meta().version == version.0 {
            self.put(at, key, Current::of(item), version, Fields::NONE);
        } else if item.meta().version > version.0 {
            let is_awaited = Current::of(item).is_none() || version < self.flushed_to || at.cache.may_write_through();
            self.tracker.handle_overtaken(key, version.0, due(at, is_awaited));
            self.tracker.handle_answered(key);
        }
    }

    /// Moves a value between memory and the disk, which changes nothing that another copy could see.
    pub fn relocate(&mut self, at: At, item: ItemRef, content: Current) {
        let hash = at.cache.hash(item.key());
        self.replace(at, hash, item.key(), Some(content.to_item(at.cache, item.key(), standing(item))));
    }

    /// The one place where the table changes, so that the index and the counts never disagree with it.
    fn replace(&mut self, At { cache, now, .. }: At, hash: u64, key: &[u8], new: Option<Item>) {
        let usage = &mut self.usage[cache.group(key).0];
        self.items.table.update(hash, key, &pin(), |old| {
            for (item, by) in [(old, -1), (new.as_ref().map(Item::as_ref), 1)] {
                let count = |sum: &mut usize, holds: bool| *sum = sum.wrapping_add_signed(by * isize::from(holds));
                let Some(item) = item.map(Current::of) else { continue };
                count(&mut self.tombstones, item.is_none());
                let Some(item) = item else { continue };
                count(&mut self.markers, RuntimeRegion::is_marker(key));
                self.built_in.count(key, item.expires_at.is_some(), by);
                count(&mut self.expiring, item.expires_at.is_some());
                count(&mut self.with_deadlines, item.next_deadline().is_some());
            }
            if let Some(old) = old {
                let new = new.as_ref().map(Item::as_ref);
                self.became_volatile |= new.is_some_and(|new| is_volatile(cache, new)) && !is_volatile(cache, old);
                self.tags.remove(old, hash);
                self.awaiting_store -= usize::from(awaits_store(cache, old));
                self.tiers.count(cache, old, usize::wrapping_sub);
                self.item_bytes -= old.size();
                *usage.of(cache, old) -= charge(old);
                if new.is_none_or(|new| new.meta().version == old.meta().version) {
                    self.dropped += old.size().saturating_sub(new.map_or(0, ItemRef::size));
                    self.dropped += if new.is_none() { charge(old) - old.size() } else { 0 };
                }
                if let Some(Tier::Disk(extent)) = tier(old).filter(|&was| new.and_then(tier) != Some(was)) {
                    self.space.lock().free(extent);
                }
            }
            let Some(item) = new else { return Update::Remove };
            match old {
                // Being stored or moved is no use of it.
                Some(old) if old.meta().version == item.as_ref().meta().version => item.inherit(old),
                _ => self.items.mark_new(cache, &item, old, now),
            }
            self.tags.add(item.as_ref(), hash);
            self.awaiting_store += usize::from(awaits_store(cache, item.as_ref()));
            self.tiers.count(cache, item.as_ref(), usize::wrapping_add);
            if item.as_ref().attachment::<Value>().is_some() {
                self.swollen += item.as_ref().size().saturating_sub(old.map_or(0, ItemRef::size));
            }
            self.item_bytes += item.as_ref().size();
            *usage.of(cache, item.as_ref()) += charge(item.as_ref());
            Update::Put(item)
        });
    }
}

fn tier(item: ItemRef) -> Option<Tier> {
    Current::of(item).map(|item| item.tier)
}

/// With `OnOffload` a change is not due unless something awaits it.
fn due(at: At, is_awaited: bool) -> Option<u64> {
    (is_awaited || at.cache.settings.store != Some(StoreWrites::OnOffload)).then_some(at.now)
}

impl Drop for Contents {
    fn drop(&mut self) {
        self.items.shut();
        if self.tiers.on_disk > 0 {
            for item in self.items.table.iter(Cursor::default(), &pin()) {
                if let Some(Tier::Disk(extent)) = tier(item) {
                    self.space.lock().free(extent);
                }
            }
        }
    }
}
