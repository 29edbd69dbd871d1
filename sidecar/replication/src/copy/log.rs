//! A copy's data: the table of committed items, and the log of changes that are on their way into it.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use bytes::Bytes;
use larder_engine::{Item, ItemRef, Meta, Update, pin};
use larder_placement::Cache;
use rustc_hash::FxHashMap;

use super::answers::Answers;
use crate::{
    Record, Seq,
    message::{Change, Entry},
    view::{self, DELETED, DIRTY, Items},
};

pub(crate) struct Log {
    pub items: Arc<Items>,
    pub answers: Answers,
    /// The keys that the store does not have yet, by version.
    pub dirty: BTreeMap<Seq, Bytes>,
    /// How many items have a TTL.
    pub expiring: usize,
    /// The table has every entry up to here.
    pub applied: Seq,
    /// `entries` begins right after this.
    trimmed: Seq,
    entries: VecDeque<Entry>,
    pub bytes: usize,
    /// For each key that an unapplied entry puts or drops: the last such entry.
    staged: FxHashMap<Bytes, Seq>,
}

pub(crate) fn record(item: ItemRef) -> Record {
    Record {
        key: Bytes::copy_from_slice(item.key()),
        value: view::value(item).map(Bytes::copy_from_slice),
        expires_at: view::expiry(item),
        version: Seq(item.meta().version),
        dirty: view::is_dirty(item),
    }
}

impl Log {
    pub fn starting_at(start: Seq) -> Self {
        Self {
            items: Arc::new(Items::new()),
            answers: Answers::default(),
            dirty: BTreeMap::new(),
            expiring: 0,
            applied: start,
            trimmed: start,
            entries: VecDeque::new(),
            bytes: 0,
            staged: FxHashMap::default(),
        }
    }

    pub fn last(&self) -> Seq {
        Seq(self.trimmed.0.saturating_add(self.entries.len() as u64))
    }

    pub fn reaches_back_to(&self, seq: Seq) -> bool {
        self.trimmed <= seq
    }

    pub fn after(&self, seq: Seq) -> impl Iterator<Item = &Entry> {
        self.entries.range((seq.0.saturating_sub(self.trimmed.0) as usize).min(self.entries.len())..)
    }

    pub fn is_staged(&self, key: &[u8]) -> bool {
        self.staged.contains_key(key)
    }

    /// The item as it will be once the whole log is applied. Its value is copied only if `with_value`.
    pub fn latest(&self, cache: &Cache, key: &Bytes, with_value: bool) -> Option<Record> {
        let (version, value, expires_at, dirty);
        if let Some(&seq) = self.staged.get(key) {
            let Change::Put { value: v, expires_at: e, dirty: d } = &self.after(Seq(seq.0 - 1)).next()?.change else {
                return None;
            };
            (version, value, expires_at, dirty) = (seq, v.clone(), *e, *d);
        } else {
            let guard = pin();
            let item = self.items.table.get(cache.hash(key), key, &guard)?;
            value =
                view::value(item).map(|value| if with_value { Bytes::copy_from_slice(value) } else { Bytes::new() });
            (version, expires_at, dirty) = (Seq(item.meta().version), view::expiry(item), view::is_dirty(item));
        }
        Some(Record { key: key.clone(), value, expires_at, version, dirty })
    }

    /// The version of the committed item, if the store does not have it yet.
    pub fn dirty_version(&self, cache: &Cache, key: &[u8]) -> Option<Seq> {
        let guard = pin();
        let item = self.items.table.get(cache.hash(key), key, &guard).filter(|&item| view::is_dirty(item))?;
        Some(Seq(item.meta().version))
    }

    pub fn push(&mut self, cache: &Cache, entry: Entry) {
        if matches!(entry.change, Change::Put { .. } | Change::Drop) {
            self.items.stage(cache.hash(&entry.key));
            self.staged.insert(entry.key.clone(), self.last().next());
        }
        self.bytes += entry.size();
        self.entries.push_back(entry);
    }

    /// Forgets the unapplied entries after `seq`.
    pub fn truncate(&mut self, cache: &Cache, seq: Seq) {
        let unapplied = self.entries.split_off((self.applied.0 - self.trimmed.0) as usize);
        self.bytes -= unapplied.iter().map(Entry::size).sum::<usize>();
        self.staged.clear();
        let kept = seq.0.saturating_sub(self.applied.0) as usize;
        unapplied.into_iter().take(kept).for_each(|entry| self.push(cache, entry));
        if self.staged.is_empty() {
            self.items.unstage_all();
        }
    }

    /// Applies the next entry and returns it, unless that would go past `limit`.
    pub fn apply_next(&mut self, cache: &Cache, limit: Seq) -> Option<Entry> {
        let entry = self.after(self.applied).next().filter(|_| self.applied < limit)?.clone();
        self.applied = self.applied.next();
        let (key, version) = (entry.key.clone(), self.applied);
        match entry.change.clone() {
            Change::None => {}
            Change::Put { value, expires_at, dirty } => {
                self.put(cache, Record { key, value, expires_at, version, dirty })
            }
            Change::Drop => self.replace(cache, &key, None),
            Change::Stored(stored) if self.dirty.contains_key(&stored) => {
                let item = self.items.table.get(cache.hash(&key), &key, &pin()).map(record);
                let clean = item.filter(|item| item.value.is_some()).map(|item| Record { dirty: false, ..item });
                self.replace(cache, &key, clean);
            }
            Change::Stored(_) => {}
        }
        if self.staged.get(&entry.key) == Some(&self.applied) {
            self.staged.remove(&entry.key);
            if self.staged.is_empty() {
                self.items.unstage_all();
            }
        }
        self.answers.extend(entry.answer.clone());
        Some(entry)
    }

    pub fn put(&mut self, cache: &Cache, record: Record) {
        self.replace(cache, &record.key.clone(), Some(record));
    }

    fn replace(&mut self, cache: &Cache, key: &[u8], new: Option<Record>) {
        let hash = cache.hash(key);
        self.items.table.update(hash, key, &pin(), |old| {
            if let Some(old) = old {
                self.dirty.remove(&Seq(old.meta().version));
                self.expiring -= usize::from(view::expiry(old).is_some());
            }
            let Some(new) = new else { return Update::Remove };
            let flags = if new.dirty { DIRTY } else { 0 } | if new.value.is_none() { DELETED } else { 0 };
            let meta = Meta { version: new.version.0, expires_at: new.expires_at.unwrap_or(0), flags };
            self.expiring += usize::from(meta.expires_at != 0);
            if new.dirty {
                // A copy, or the key would keep alive the whole buffer that it arrived in.
                self.dirty.insert(new.version, Bytes::copy_from_slice(key));
            }
            Update::Put(Item::new(hash, key, new.value.as_deref().unwrap_or_default(), meta))
        });
    }

    /// Forgets the applied entries up to `seq`.
    pub fn trim(&mut self, seq: Seq) {
        while self.trimmed < seq.min(self.applied)
            && let Some(entry) = self.entries.pop_front()
        {
            self.bytes -= entry.size();
            self.trimmed = self.trimmed.next();
        }
    }

    /// Gives back what a burst of writes made the buffers grow to.
    pub fn shrink(&mut self) {
        if self.entries.is_empty() {
            self.entries.shrink_to_fit();
            self.staged.shrink_to_fit();
        }
    }
}
