//! Which items a cache's eviction policy lets go.

use larder_engine::ItemRef;
use larder_placement::{Cache, Eviction, Group, RuntimeRegion, StoreWrites};
use larder_values::Kind;

use crate::{Current, holds_deadline, is_unsaved, is_unstored};

/// Whether the cache's store has the item whenever the item is clean, so that dropping it then loses nothing.
#[inline]
pub fn is_backed(cache: &Cache, item: ItemRef) -> bool {
    if matches!(cache.settings.store, None | Some(StoreWrites::Unknown)) || is_unsaved(item) {
        return false;
    }
    // A tombstone exists only for the store.
    let Some(content) = Current::of(item) else { return true };
    // A cache that only reads a table takes values of any kind, but the table has only rows.
    let could_be_stored = cache.settings.columns.is_empty() || content.kind == Kind::Hash;
    could_be_stored && !is_unstored(cache, item.key(), content) && !holds_deadline(cache, item.key(), content)
}

/// Whether the item is never evicted, whatever the policy. A region's marker is not, unless the store has it.
pub(crate) fn is_kept(cache: &Cache, item: ItemRef) -> bool {
    RuntimeRegion::is_marker(item.key()) && !cache.settings.owns_store()
}

/// Whether the policy `Volatile` may take the item.
#[inline]
pub(crate) fn is_volatile(cache: &Cache, item: ItemRef) -> bool {
    item.meta().expires_at != 0 || is_backed(cache, item)
}

/// Whether the group's policy may take the item, once the item is clean.
pub fn is_evictable(cache: &Cache, group: Group, item: ItemRef) -> bool {
    let is_allowed = match cache.eviction(group) {
        Eviction::None => cache.evicts_expiring(group) && is_volatile(cache, item),
        Eviction::Adaptive | Eviction::Lru | Eviction::Lfu => true,
    };
    is_allowed && !is_kept(cache, item)
}

/// Whether evicting the item loses what an application is unlikely to be able to make again.
pub(crate) fn is_lasting(cache: &Cache, item: ItemRef) -> bool {
    let is_queue = Current::of(item).is_some_and(|content| matches!(content.kind, Kind::List | Kind::Stream));
    (is_queue || item.meta().expires_at == 0) && !is_backed(cache, item)
}
