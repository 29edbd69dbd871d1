//! The log of changes that are on their way into a copy's contents.

use std::collections::VecDeque;

use bytes::Bytes;
use larder_engine::{Guard, ItemRef, pin, preload_at, preload_value};
use larder_placement::{Cache, Epoch, Time};
use larder_tiering::Fields;
use larder_values::{Editor, Seq, Verb};
use rustc_hash::FxHashSet;

use super::{contents::At, removals::Removals, skips::Skips, staged::Staged};
use crate::{
    Change, Contents, Current, Edit, Entry, Event, History, Tier, Whole, is_through, is_unsaved,
    transactions::{Intent, Intents},
};

/// A key as it will be once the whole log is applied. A tombstone has no item.
#[derive(Clone, Copy, Default)]
pub struct Latest<'a> {
    pub item: Option<Current<'a>>,
    pub dirty: Fields,
}

pub struct Log {
    pub contents: Contents,
    /// Bytes that have come in since this was last taken.
    pub grown: usize,
    pub history: History,
    pub intents: Intents,
    pub removals: Removals,
    /// In a primary: the keys that transactions have locked.
    pub locked: FxHashSet<Bytes>,
    /// The contents have every entry up to here.
    pub applied: Seq,
    /// `entries` begins right after this.
    trimmed: Seq,
    entries: VecDeque<Entry>,
    skips: Skips,
    pub bytes: usize,
    staged: Staged,
}

impl Log {
    pub(crate) fn starting_at(start: Seq, contents: Contents) -> Self {
        Self {
            contents,
            grown: 0,
            history: History::default(),
            intents: Intents::default(),
            removals: Removals::after(start),
            locked: FxHashSet::default(),
            applied: start,
            trimmed: start,
            entries: VecDeque::new(),
            skips: Skips::default(),
            bytes: 0,
            staged: Staged::default(),
        }
    }

    /// A position that no log had reached before the map of that epoch was made.
    pub fn start_of(epoch: Epoch) -> Seq {
        Seq(epoch.0 << 20)
    }

    pub fn last(&self) -> Seq {
        Seq(self.trimmed.0.saturating_add(self.entries.len() as u64 + self.skips.up_to(Seq(u64::MAX))))
    }

    /// How many of the entries that it still has are at or before `seq`.
    #[inline]
    pub fn count_up_to(&self, seq: Seq) -> usize {
        (seq.0.saturating_sub(self.trimmed.0).saturating_sub(self.skips.up_to(seq)) as usize).min(self.entries.len())
    }

    /// The hashes of the keys that have unapplied changes.
    pub fn staged(&self) -> impl Iterator<Item = u64> {
        self.staged.hashes()
    }

    /// What lies outside its own bytes.
    pub fn preload(&self) {
        preload_value(&*self.contents.items);
        self.contents.usage.first().into_iter().for_each(preload_value);
        // The first entry, or in an empty log the place for it.
        preload_at(self.entries.as_slices().0.as_ptr());
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn reaches_back_to(&self, seq: Seq) -> bool {
        self.trimmed <= seq
    }

    pub fn after(&self, seq: Seq) -> impl Iterator<Item = &Entry> {
        self.entries.range(self.count_up_to(seq)..)
    }

    /// The events after that position. `None` if it has lost some, or has not come so far.
    pub fn events_after(&self, seq: Seq) -> Option<Vec<Event>> {
        self.history.since(seq).filter(|_| seq <= self.applied)
    }

    pub fn is_staged(&self, key: &[u8]) -> bool {
        self.last_change(key).is_some()
    }

    #[inline]
    pub fn is_locked(&self, key: &[u8]) -> bool {
        !self.locked.is_empty() && self.locked.contains(key)
    }

    /// Whether the item must stay where it is for now.
    pub fn is_pinned(&self, key: &[u8]) -> bool {
        self.is_staged(key) || self.is_locked(key)
    }

    /// The last unapplied entry that puts or drops the key.
    fn last_change(&self, key: &[u8]) -> Option<(Seq, &Entry)> {
        let hash = (!self.staged.is_empty()).then(|| self.contents.items.table.hash_key(key))?;
        // Only after a collision of hashes is the first of these not the one.
        let positions = std::iter::successors(self.staged.get(hash), |&seq| Some(self.skips.before(seq)));
        let positions = positions.take_while(|&seq| seq > self.applied);
        let mut entries =
            positions.filter_map(|seq| Some((seq, self.entries.get(self.count_up_to(seq).checked_sub(1)?)?)));
        entries.find(|(_, entry)| entry.key == key && is_staged(&entry.change))
    }

    /// `None` if the copy knows nothing of the key.
    pub fn latest<'a>(&'a self, cache: &Cache, key: &[u8], guard: &'a Guard) -> Option<Latest<'a>> {
        let Some((seq, entry)) = self.last_change(key) else {
            let item = self.contents.get(cache, key, guard)?;
            return Some(Latest { item: Current::of(item), dirty: self.contents.dirt(item) });
        };
        match &entry.change {
            Change::Put { content, dirty } => {
                Some(Latest { item: content.as_ref().map(|content| Current::of_content(content, seq)), dirty: *dirty })
            }
            Change::Move(record) => Some(Latest { item: record.as_current(), dirty: record.dirty }),
            Change::PutOpen(whole) | Change::MoveOpen(whole) => {
                Some(Latest { item: whole.as_current(), dirty: whole.record.dirty.owed() })
            }
            // Only a primary that is current asks, and that has made all its unapplied edits itself.
            Change::Edit(edit) => {
                let item = Current::of_content(&edit.head, seq).or_open(edit.result.as_ref());
                Some(Latest { item: Some(item), dirty: edit.dirty })
            }
            _ => None,
        }
    }

    pub fn push(&mut self, cache: &Cache, entry: Entry) {
        if is_staged(&entry.change) {
            let hash = cache.hash(&entry.key);
            self.contents.items.stage(hash);
            self.staged.insert(hash, self.last().next());
            if is_removal(&entry) {
                self.removals.note(|| hash, self.last().next());
            }
        } else if let Change::Intent(intent) = &entry.change {
            self.guard(cache, intent);
        } else if let Change::Skip(_) = entry.change {
            let position = entry.change.position_after(self.last());
            self.skips.push(self.last(), position);
            // A key that has moved here may have come and gone in its old partition.
            self.removals = Removals::after(position);
        }
        let size = entry.size();
        self.bytes += size;
        self.grown += size;
        self.entries.push_back(entry);
    }

    fn guard(&mut self, cache: &Cache, intent: &Intent) {
        if let Intent::Prepare(prepared) = intent {
            for amendment in &prepared.amendments {
                self.contents.items.stage(cache.hash(&amendment.key));
            }
            self.intents.guard(cache, prepared);
        }
    }

    /// Takes in one of a snapshot.
    pub fn put_intent(&mut self, cache: &Cache, intent: &Intent) {
        self.guard(cache, intent);
        self.intents.apply(cache, intent);
    }

    fn open_gate(&self) {
        if self.staged.is_empty() {
            self.contents.items.unstage_all_but(self.intents.guarded());
        }
    }

    /// Forgets the unapplied entries after `seq`.
    pub fn truncate(&mut self, cache: &Cache, seq: Seq) {
        let kept = self.count_up_to(seq).saturating_sub(self.count_up_to(self.applied));
        let unapplied = self.entries.split_off(self.count_up_to(self.applied));
        self.skips.keep_up_to(self.applied);
        self.bytes -= unapplied.iter().map(Entry::size).sum::<usize>();
        for entry in &unapplied {
            if let Change::Intent(intent) = &entry.change
                && let Intent::Prepare(prepared) = &**intent
            {
                self.intents.unguard(cache, prepared);
            }
        }
        self.staged = Staged::default();
        self.contents.items.call_in_loans(Time::default(), seq.max(self.applied));
        for entry in unapplied.into_iter().take(kept) {
            self.push(cache, entry);
        }
        self.open_gate();
    }

    /// The item that the next entry edits, if that is on the disk.
    pub(crate) fn wanted_from_disk<'a>(
        &self,
        items: &'a crate::Items,
        cache: &Cache,
        guard: &'a Guard,
    ) -> Option<ItemRef<'a>> {
        let entry = self.after(self.applied).next()?;
        let Change::Edit(edit) = &entry.change else { return None };
        let is_base = |item: Current| matches!(item.tier, Tier::Disk(_)) && edit.base == Some(item.version);
        let item = items.table.get(cache.hash(&entry.key), &entry.key, guard)?;
        (edit.result.is_none() && Current::of(item).is_some_and(is_base)).then_some(item)
    }

    /// Applies the next entry, unless that would go past `limit` or needs its item from the disk. Returns whether it has
    /// made an item newly evictable.
    pub fn apply_next(&mut self, cache: &Cache, limit: Seq, now: u64) -> Option<bool> {
        let entry = self.entries.get(self.count_up_to(self.applied)).filter(|_| self.applied < limit)?;
        if self.contents.tiers.on_disk > 0 && self.wanted_from_disk(&self.contents.items, cache, &pin()).is_some() {
            return None;
        }
        self.applied = entry.change.position_after(self.applied);
        let at = At { cache, position: self.applied, now };
        if let Change::Intent(intent) = &entry.change {
            self.intents.apply(cache, intent);
            self.open_gate();
            return Some(false);
        }
        let is_new = apply(&mut self.contents, &mut self.history, at, entry);
        if self.staged.remove(cache.hash(&entry.key), self.applied) {
            self.open_gate();
        }
        Some(is_new)
    }

    /// The entry that [`Log::apply_next`] has just applied.
    pub fn last_applied(&self) -> &Entry {
        &self.entries[self.count_up_to(self.applied) - 1]
    }

    /// Puts an item of a snapshot.
    pub fn put(&mut self, cache: &Cache, whole: &Whole, now: u64) {
        let record = &whole.record;
        let at = At { cache, position: Seq::default(), now };
        self.grown +=
            size_of::<Entry>() + record.key.len() + record.content.as_ref().map_or(0, |content| content.size());
        self.contents.put(at, &record.key, whole.as_current(), record.version, record.dirty);
    }

    /// As [`Contents::mark_all_unsaved`].
    pub fn handle_further_store(&mut self, cache: &Cache, now: u64) {
        self.contents.mark_all_unsaved(At { cache, position: self.applied, now });
    }

    /// The last entry that it has forgotten.
    pub fn trimmed(&self) -> Seq {
        self.trimmed
    }

    /// Forgets the applied entries up to `seq`.
    pub fn trim(&mut self, seq: Seq) {
        while self.trimmed < seq.min(self.applied)
            && let Some(entry) = self.entries.pop_front()
        {
            self.bytes -= entry.size();
            self.trimmed = entry.change.position_after(self.trimmed);
            self.skips.forget_up_to(self.trimmed);
        }
        if self.entries.is_empty() {
            // This takes the ring back to its start, which is more likely to be cached than its next place.
            self.entries.clear();
        }
    }

    /// Gives back what a burst of writes made the buffers grow to.
    pub fn shrink(&mut self) {
        self.contents.tracker.shrink();
        self.intents.shrink();
        self.locked.shrink_to(2 * self.locked.len());
        if self.entries.is_empty() {
            self.entries.shrink_to_fit();
            self.staged = Staged::default();
        }
    }
}

fn is_staged(change: &Change) -> bool {
    !matches!(change, Change::None | Change::Stored(_) | Change::Intent(_) | Change::Skip(_) | Change::Owed)
}

fn is_removal(entry: &Entry) -> bool {
    entry.verb != Verb::None && entry.change.content().is_none()
}

fn apply_edit(contents: &mut Contents, at: At, key: &[u8], edit: &Edit, dirty: Fields) {
    let items = contents.items.clone();
    let guard = pin();
    let replay = || {
        let found = items.table.get(at.cache.hash(key), key, &guard).and_then(Current::of);
        let is_base =
            |item: &Current| (Some(item.version), item.kind, item.tier) == (edit.base, edit.head.kind, Tier::Memory);
        let base = if edit.base.is_some() { Some(found.filter(is_base)?.held) } else { None };
        Editor::replay(edit.head.kind, base, &edit.edits)
    };
    let replayed = edit.result.is_none().then(replay).flatten();
    if let Some(value) = edit.result.as_ref().or(replayed.as_ref()) {
        let item = Current::of_content(&edit.head, at.position).or_open(Some(value));
        contents.put(at, key, Some(item), at.position, dirty);
    }
}

/// How the item that the entry leaves stands with the store. A client's write that is not for the store leaves it unsaved.
fn standing_after(contents: &Contents, cache: &Cache, entry: &Entry) -> Fields {
    let dirty = entry.change.dirty().unwrap_or_default();
    if dirty != Fields::NONE || entry.verb == Verb::None || cache.settings.store.is_none() {
        return dirty;
    }
    let keeps_value = matches!(entry.verb, Verb::Expire | Verb::Persist) || cache.settings.is_mapped();
    if keeps_value && !contents.get(cache, &entry.key, &pin()).is_some_and(is_unsaved) {
        Fields::NONE
    } else {
        Fields::UNSAVED
    }
}

/// Returns whether the change has made an item newly evictable.
fn apply(contents: &mut Contents, history: &mut History, at: At, entry: &Entry) -> bool {
    let key = &*entry.key;
    let change = &entry.change;
    let verb = entry.verb;
    let version = at.position;
    let count = contents.items.table.len();
    let dirty = standing_after(contents, at.cache, entry);
    match change {
        Change::None | Change::Intent(_) | Change::Skip(_) => {}
        Change::Owed => contents.mark_owed(at, key),
        Change::Put { content, .. } => {
            contents.put(
                at,
                key,
                content.as_ref().map(|content| Current::of_content(content, version)),
                version,
                dirty,
            );
        }
        Change::Drop => contents.put(at, key, None, version, Fields::NONE),
        Change::Stored(stored) => contents.mark_stored(at, key, *stored),
        Change::Move(record) => contents.put(at, key, record.as_current(), record.version, record.dirty),
        Change::PutOpen(whole) | Change::MoveOpen(whole) => {
            contents.put(at, key, whole.as_current(), whole.record.version, dirty);
        }
        Change::Edit(edit) => apply_edit(contents, at, key, edit, dirty),
        Change::Rejected(reason) => {
            let was_through = is_through(at.cache, key, contents.get(at.cache, key, &pin()).and_then(Current::of));
            contents.put(at, key, None, version, Fields::NONE);
            contents.rejected.insert(at.cache.hash(key), (at.now, reason.to_string()));
            // Under `Through` it was never acknowledged.
            if !was_through {
                contents.refusal.get_or_insert_default().note(version, at.now, key, reason);
            }
        }
    }
    if verb != Verb::None {
        history.record(key, version, verb, change.content().is_none(), at.now);
    }
    let became_volatile = std::mem::take(&mut contents.became_volatile);
    contents.items.table.len() > count || (became_volatile && at.cache.evicts_expiring(at.cache.group(key)))
}
