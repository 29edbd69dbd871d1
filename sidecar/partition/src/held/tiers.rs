//! Which of a copy's items are stored and may leave memory, and how many bytes lie in each tier.

use larder_engine::ItemRef;
use larder_placement::{Cache, RuleAction, StoreWrites};

use crate::{Current, Tier, charge, is_dirty, is_evictable, is_unsaved};

pub fn rule(cache: &Cache, key: &[u8], item: Current) -> Option<RuleAction> {
    let rule = cache.settings.offload.as_ref()?.rules.iter().find(|rule| {
        rule.tag.as_ref().is_none_or(|tag| item.has_tag(tag))
            && cache.is_under(key, rule.key_prefix.as_deref(), rule.region.as_deref())
    });
    rule.map(|rule| rule.action)
}

/// Whether its class keeps the item out of the store.
#[inline]
pub fn is_unstored(cache: &Cache, key: &[u8], item: Current) -> bool {
    cache.class(key, |_, tag| item.has_tag(tag)) == Some(StoreWrites::Never)
}

/// Whether no client may hear of a change until it is stored. `item` is what the change has left. A delete no longer
/// has tags, so it is taken to have had any that would ask for this.
#[inline]
pub fn is_through(cache: &Cache, key: &[u8], item: Option<Current>) -> bool {
    let class = cache.class(key, |class, tag| item.map_or(class.write == StoreWrites::Through, |it| it.has_tag(tag)));
    class.or(cache.settings.store) == Some(StoreWrites::Through)
}

/// Whether the item's expiry is to delete it from a user's table or application. Only a client's own TTL does that.
#[inline]
pub fn expires_in_store(cache: &Cache, key: &[u8], item: Current) -> bool {
    item.has_own_ttl
        && cache.settings.has_foreign_store()
        && cache.settings.store != Some(StoreWrites::Never)
        && !item.is_unsaved
        && !cache.skips_store(key)
}

/// Whether memory may have the only record of when the item expires, since an application need not keep that. Such an
/// item always leaves a stub, and to evict it is to delete it.
#[inline]
pub fn holds_deadline(cache: &Cache, key: &[u8], item: Current) -> bool {
    cache.settings.external && expires_in_store(cache, key, item)
}

/// Whether the item is unsaved, and the cache has since come to have a store for it. A user's table is never given such
/// an item, which would overwrite a row that no client has changed.
#[inline]
pub fn awaits_store(cache: &Cache, item: ItemRef) -> bool {
    is_unsaved(item)
        && cache.settings.writes_store()
        && !cache.settings.is_mapped()
        && Current::of(item).is_some_and(|content| !is_unstored(cache, item.key(), content))
}

/// A dirty item that is due stays until it is stored, which is soon. For one that is never stored, to leave is to be evicted.
pub fn can_leave(cache: &Cache, item: ItemRef, rule: Option<RuleAction>) -> bool {
    let is_never_stored =
        |content| is_unstored(cache, item.key(), content) || (is_unsaved(item) && cache.settings.store.is_some());
    let is_kept = |content| is_never_stored(content) && !is_evictable(cache, cache.group(item.key()), item);
    rule != Some(RuleAction::Pin)
        && (!is_dirty(item) || cache.settings.store == Some(StoreWrites::OnOffload))
        && !awaits_store(cache, item)
        && !Current::of(item).is_some_and(is_kept)
}

/// The bytes of a copy's items, by what the offloader can do with them.
#[derive(Clone, Copy, Default)]
pub struct Tiers {
    /// In memory and free to leave it. Of those: the values worth a stub, and what a rule wants gone.
    pub resident: usize,
    pub spillable: usize,
    pub unwanted: usize,
    /// The values worth a stub that no store has yet, so that they can go only to the disk.
    pub stranded: usize,
    /// The memory that stubs take, the values that they stand for, and the part of the disk that those take.
    pub stubs: usize,
    pub offloaded: usize,
    pub on_disk: usize,
    /// The sizes of the values that go to the disk.
    pub stub_from: usize,
    pub spill_up_to: usize,
}

impl Tiers {
    pub fn new(stub_from: usize, spill_up_to: usize) -> Self {
        Self { stub_from, spill_up_to, ..Self::default() }
    }

    pub fn reset(&mut self) {
        *self = Self::new(self.stub_from, self.spill_up_to);
    }

    /// A stub would not know when a field expires.
    pub fn can_spill(&self, item: Current) -> bool {
        (self.stub_from..=self.spill_up_to).contains(&item.length()) && item.next_deadline().is_none()
    }

    #[inline]
    pub fn count(&mut self, cache: &Cache, item: ItemRef, by: fn(usize, usize) -> usize) {
        let Some(content) = Current::of(item) else { return };
        let count = |sum: &mut usize, bytes: usize| *sum = by(*sum, bytes);
        if content.tier != Tier::Memory {
            let is_for_good = matches!(content.tier, Tier::Store { .. }) && holds_deadline(cache, item.key(), content);
            count(&mut self.stubs, if is_for_good { 0 } else { charge(item) });
            count(&mut self.offloaded, content.length());
            count(&mut self.on_disk, if let Tier::Disk(extent) = content.tier { extent.size() as usize } else { 0 });
        } else if cache.settings.offload.is_some() {
            let rule = rule(cache, item.key(), content);
            let is_large = self.can_spill(content);
            if can_leave(cache, item, rule) && (is_large || cache.settings.store.is_some()) {
                count(&mut self.resident, item.size());
                count(&mut self.spillable, if is_large { content.length() } else { 0 });
                count(&mut self.unwanted, if rule == Some(RuleAction::Archive) { item.size() } else { 0 });
            } else if is_large && rule != Some(RuleAction::Pin) {
                count(&mut self.stranded, content.length());
            }
        }
    }

    pub fn add(&mut self, other: &Self) {
        self.resident += other.resident;
        self.spillable += other.spillable;
        self.unwanted += other.unwanted;
        self.stranded += other.stranded;
        self.stubs += other.stubs;
        self.offloaded += other.offloaded;
        self.on_disk += other.on_disk;
    }
}
