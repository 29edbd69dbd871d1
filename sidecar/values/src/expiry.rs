//! The ways to say when something expires.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expiry {
    /// The TTL of the key's region or cache, if there is one.
    Default,
    /// The expiry of the item which is there.
    Keep,
    Never,
    /// Milliseconds from now.
    After(i64),
    /// Unix milliseconds.
    At(i64),
}

/// All that are set must hold. An item without a TTL counts as expiring last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ExpireIf {
    pub has_none: bool,
    pub has_one: bool,
    pub later: bool,
    pub sooner: bool,
}

impl ExpireIf {
    pub fn holds(self, old: Option<u64>, new: Option<u64>) -> bool {
        let order = new.unwrap_or(u64::MAX).cmp(&old.unwrap_or(u64::MAX));
        (!self.has_none || old.is_none())
            && (!self.has_one || old.is_some())
            && (!self.later || order.is_gt())
            && (!self.sooner || order.is_lt())
    }
}
