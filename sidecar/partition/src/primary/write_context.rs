//! Where a primary's work is done.

use bytes::Bytes;
use larder_values::Verb;

use crate::{Change, Entry, Log, Now, Scope, SharedBudget};

/// What is known of the memory of a partition's other copies.
pub trait Shortage {
    /// Whether one of them has no room for the key to grow.
    fn refuses(&self, scope: Scope, key: &[u8]) -> bool;
}

/// One copy at one moment.
pub struct WriteContext<'a> {
    pub scope: Scope<'a>,
    pub now: Now,
    pub log: &'a mut Log,
    pub budget: &'a mut SharedBudget,
    pub shortage: &'a dyn Shortage,
}

impl WriteContext<'_> {
    pub fn is_full(&self) -> bool {
        self.budget.is_full(self.log)
    }

    /// Whether the item must not expire or be evicted for now.
    pub fn is_pinned(&self, key: &[u8]) -> bool {
        self.log.is_pinned(key) || self.scope.is_in_transit(key)
    }

    pub fn append(&mut self, entry: Entry) {
        self.budget.log_bytes += entry.size();
        self.log.push(self.scope.cache, entry);
    }

    /// Appends a change that no request asked for.
    pub fn log_change(&mut self, key: &[u8], change: Change, verb: Verb) {
        self.append(Entry::new(Bytes::copy_from_slice(key), change, verb));
    }
}
