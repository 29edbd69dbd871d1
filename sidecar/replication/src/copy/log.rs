//! The log of changes that are on their way into a copy's contents.

use std::collections::VecDeque;

use bytes::Bytes;
use larder_engine::Guard;
use larder_placement::Cache;
use larder_tiering::Fields;
use rustc_hash::FxHashMap;

use super::{
    answers::Answers,
    contents::{At, Contents},
    history::History,
};
use crate::{
    Record, Seq, Verb,
    context::Context,
    item::Current,
    message::{Change, Entry},
};

/// A key as it will be once the whole log is applied. A tombstone has no item.
#[derive(Clone, Copy, Default)]
pub(crate) struct Latest<'a> {
    pub item: Option<Current<'a>>,
    pub dirty: Fields,
}

pub(crate) struct Log {
    pub contents: Contents,
    /// Bytes that have come in since this was last taken.
    pub grown: usize,
    pub answers: Answers,
    pub history: History,
    /// The contents have every entry up to here.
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
            contents: Contents::new(cache, cx),
            grown: 0,
            answers: Answers::default(),
            history: History::default(),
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

    /// `None` if the copy knows nothing of the key.
    pub fn latest<'a>(&'a self, cache: &Cache, key: &[u8], guard: &'a Guard) -> Option<Latest<'a>> {
        let Some(&seq) = self.staged.get(key) else {
            let item = self.contents.get(cache, key, guard)?;
            return Some(Latest { item: Current::of(item), dirty: self.contents.dirt(item) });
        };
        match &self.after(Seq(seq.0 - 1)).next()?.change {
            Change::Put { content, dirty } => {
                Some(Latest { item: content.as_ref().map(|content| content.as_current(seq)), dirty: *dirty })
            }
            Change::Move(record) => Some(Latest { item: record.as_current(), dirty: record.dirty }),
            _ => None,
        }
    }

    pub fn push(&mut self, cache: &Cache, entry: Entry) {
        if !matches!(entry.change, Change::None | Change::Stored(_)) {
            self.contents.items.stage(cache.hash(&entry.key));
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
            self.contents.items.unstage_all();
        }
    }

    /// Applies the next entry, unless that would go past `limit`. Returns it, and whether it added an item.
    pub fn apply_next(&mut self, cache: &Cache, limit: Seq, now: u64) -> Option<(Entry, bool)> {
        let entry = self.after(self.applied).next().filter(|_| self.applied < limit)?.clone();
        self.applied = self.applied.next();
        let (contents, key, version) = (&mut self.contents, &entry.key, self.applied);
        let (at, count) = (At { cache, position: version, now }, contents.items.table.len());
        match &entry.change {
            Change::None => {}
            Change::Put { content, dirty } => {
                contents.put(at, key, content.as_ref().map(|content| content.as_current(version)), version, *dirty);
            }
            Change::Drop => contents.put(at, key, None, version, Fields::NONE),
            Change::Stored(stored) => contents.mark_stored(at, key, *stored),
            Change::Move(record) => contents.put(at, key, record.as_current(), record.version, record.dirty),
            Change::Rejected(reason) => {
                contents.put(at, key, None, version, Fields::NONE);
                contents.rejected.insert(cache.hash(key), (now, reason.to_string()));
            }
        }
        if self.staged.get(key) == Some(&version) {
            self.staged.remove(key);
            if self.staged.is_empty() {
                contents.items.unstage_all();
            }
        }
        if entry.verb != Verb::None {
            self.history.record(key, version, entry.verb, entry.change.content().is_none(), now);
        }
        self.answers.extend(entry.answer.clone());
        let is_new = contents.items.table.len() > count;
        Some((entry, is_new))
    }

    /// Puts an item of a snapshot.
    pub fn put(&mut self, cache: &Cache, record: &Record, now: u64) {
        self.grown +=
            size_of::<Entry>() + record.key.len() + record.content.as_ref().map_or(0, |content| content.size());
        self.contents.put_record(At { cache, position: Seq::default(), now }, record);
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
        self.contents.tracker.shrink();
        if self.entries.is_empty() {
            self.entries.shrink_to_fit();
            self.staged.shrink_to_fit();
        }
    }
}
