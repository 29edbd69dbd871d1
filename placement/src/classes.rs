//! Storage classes: the items of a cache that are written otherwise than the rest.

use crate::{Cache, Class, StoreWrites};

impl Cache {
    /// Whether the key has that prefix and lies in that region, as far as either is given.
    pub fn is_under(&self, key: &[u8], prefix: Option<&str>, region: Option<&str>) -> bool {
        prefix.is_none_or(|prefix| key.starts_with(prefix.as_bytes()))
            && region.is_none_or(|region| self.is_within(self.group(key), region))
    }

    /// The class that `is_met` first takes, of those that the key could be in.
    #[inline]
    pub fn class(&self, key: &[u8], is_met: impl Fn(&Class, &str) -> bool) -> Option<StoreWrites> {
        if self.is_beyond_store(key) {
            return Some(StoreWrites::Never);
        }
        let fits = |class: &&Class| self.is_under(key, class.key_prefix.as_deref(), class.region.as_deref());
        let classes = || self.settings.classes.iter().filter(fits);
        let by_tag = || classes().find(|class| class.tag.as_ref().is_some_and(|tag| is_met(class, tag)));
        classes().find(|class| class.tag.is_none()).or_else(by_tag).map(|class| class.write)
    }

    /// Whether the key is neither loaded nor committed.
    #[inline]
    pub fn skips_store(&self, key: &[u8]) -> bool {
        self.settings.store.is_none() || self.class(key, |_, _| false) == Some(StoreWrites::Never)
    }

    pub fn has_class(&self, write: StoreWrites) -> bool {
        self.settings.classes.iter().any(|class| class.write == write)
    }

    /// Whether any reply may have to wait for the store.
    #[inline]
    pub fn may_write_through(&self) -> bool {
        self.settings.store == Some(StoreWrites::Through) || self.has_class(StoreWrites::Through)
    }
}
