//! A copy's data: the table of committed items, and the log of changes that are on their way into it.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use bytes::Bytes;
use larder_engine::{Cursor, Guard, ItemRef, Queues, TagIndex, Update, pin};
use larder_placement::Cache;
use rustc_hash::FxHashMap;

use super::answers::Answers;
use crate::{
    Record, Seq,
    context::Context,
    item::{Current, is_dirty},
    message::{Change, Entry},
    view::Items,
};

/// What the list of dirty keys takes for each, besides the key.
const DIRTY_BYTES: usize = 112;

/// The memory of the items of one group.
#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub clean: usize,
    pub dirty: usize,
}

impl Usage {
    fn of(&mut self, item: ItemRef) -> &mut usize {
        if is_dirty(item) { &mut self.dirty } else { &mut self.clean }
    }
}

/// An item's own memory, and its share of the queues and lists.
pub(crate) fn charge(item: ItemRef) -> usize {
    item.size() + Queues::BYTES_PER_ITEM + if is_dirty(item) { DIRTY_BYTES + item.key().len() } else { 0 }
}

pub(crate) struct Log {
    pub items: Arc<Items>,
    pub tags: TagIndex,
    /// By group.
    pub usage: Vec<Usage>,
    /// The part of `usage` that is in the table's own count too.
    item_bytes: usize,
    /// Bytes that have come in, and that have been dropped, since these were last taken.
    pub grown: usize,
    pub dropped: usize,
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

impl Log {
    pub fn starting_at(start: Seq, cache: &Cache, cx: &Context) -> Self {
        Self {
            items: Arc::new(Items::new(cx.ranker.clock.clone(), cx.config.expected_bytes / cx.copies_held.max(1))),
            tags: TagIndex::default(),
            usage: cache.groups().map(|_| Usage::default()).collect(),
            item_bytes: 0,
            grown: 0,
            dropped: 0,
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

    /// All the memory that it takes, apart from the entries.
    pub fn memory(&self) -> usize {
        let charged: usize = self.usage.iter().map(|usage| usage.clean + usage.dirty).sum();
        charged + (self.items.table.bytes() - self.item_bytes) + self.tags.bytes()
    }

    /// Counts the groups afresh, after the cache's regions have changed.
    pub fn regroup(&mut self, cache: &Cache) {
        self.usage = cache.groups().map(|_| Usage::default()).collect();
        for item in self.items.table.iter(Cursor::default(), &pin()) {
            *self.usage[cache.group(item.key()).0].of(item) += charge(item);
        }
    }

    /// The item as it will be once the whole log is applied, and whether it is dirty. A tombstone has no content.
    pub fn latest<'a>(&'a self, cache: &Cache, key: &[u8], guard: &'a Guard) -> Option<(Option<Current<'a>>, bool)> {
        let Some(&seq) = self.staged.get(key) else {
            let item = self.items.table.get(cache.hash(key), key, guard)?;
            return Some((Current::of(item), is_dirty(item)));
        };
        let Change::Put { content, dirty } = &self.after(Seq(seq.0 - 1)).next()?.change else { return None };
        Some((content.as_ref().map(|content| content.as_current(seq)), *dirty))
    }

    /// The version of the committed item, if the store does not have it yet.
    pub fn dirty_version(&self, cache: &Cache, key: &[u8]) -> Option<Seq> {
        let guard = pin();
        let item = self.items.table.get(cache.hash(key), key, &guard).filter(|&item| is_dirty(item))?;
        Some(Seq(item.meta().version))
    }

    pub fn push(&mut self, cache: &Cache, entry: Entry) {
        if matches!(entry.change, Change::Put { .. } | Change::Drop) {
            self.items.stage(cache.hash(&entry.key));
            self.staged.insert(entry.key.clone(), self.last().next());
        }
        self.bytes += entry.size();
        self.grown += entry.size();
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

    /// Applies the next entry, unless that would go past `limit`. Returns it, and whether it added an item.
    pub fn apply_next(&mut self, cache: &Cache, limit: Seq) -> Option<(Entry, bool)> {
        let entry = self.after(self.applied).next().filter(|_| self.applied < limit)?.clone();
        self.applied = self.applied.next();
        let (key, version, count) = (entry.key.clone(), self.applied, self.items.table.len());
        match entry.change.clone() {
            Change::None => {}
            Change::Put { content, dirty } => {
                self.replace(cache, &entry.key, Some(&Record { key, content, version, dirty }))
            }
            Change::Drop => self.replace(cache, &key, None),
            Change::Stored(stored) if self.dirty.contains_key(&stored) => {
                let item = self.items.table.get(cache.hash(&key), &key, &pin()).map(Record::of);
                let clean = item.filter(|item| item.content.is_some()).map(|item| Record { dirty: false, ..item });
                self.replace(cache, &key, clean.as_ref());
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
        Some((entry, self.items.table.len() > count))
    }

    /// Puts an item of a snapshot.
    pub fn put(&mut self, cache: &Cache, record: &Record) {
        self.grown +=
            size_of::<Entry>() + record.key.len() + record.content.as_ref().map_or(0, |content| content.size());
        self.replace(cache, &record.key, Some(record));
    }

    /// The one place where the table changes, so that the index and the counts never disagree with it.
    fn replace(&mut self, cache: &Cache, key: &[u8], new: Option<&Record>) {
        let (hash, usage) = (cache.hash(key), &mut self.usage[cache.group(key).0]);
        self.items.table.update(hash, key, &pin(), |old| {
            if let Some(old) = old {
                self.dirty.remove(&Seq(old.meta().version));
                self.tags.remove(old);
                self.expiring -= usize::from(old.meta().expires_at != 0);
                self.item_bytes -= old.size();
                *usage.of(old) -= charge(old);
                self.dropped += if new.is_none() { charge(old) } else { 0 };
            }
            let Some(record) = new else { return Update::Remove };
            let item = record.to_item(hash);
            match old {
                // Being stored is no use of it.
                Some(old) if old.meta().version == record.version.0 => item.inherit(old),
                _ => self.items.clock.replace(&item, old),
            }
            if record.dirty {
                // A copy, or the key would keep alive the whole buffer that it arrived in.
                self.dirty.insert(record.version, Bytes::copy_from_slice(key));
            }
            self.tags.add(item.as_ref());
            self.expiring += usize::from(item.as_ref().meta().expires_at != 0);
            self.item_bytes += item.as_ref().size();
            *usage.of(item.as_ref()) += charge(item.as_ref());
            Update::Put(item)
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
