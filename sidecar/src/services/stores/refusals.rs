//! Tells a flush of the acknowledged changes that a store has refused.
//!
//! Each member tells of each refusal once, whoever wrote the change. So one pod's flush hides nothing from another's.

use std::collections::HashMap;

use larder_placement::Shard;
use larder_values::{Failure, Refusal, Seq};
use parking_lot::Mutex;

use crate::clock;

/// A member also tells of refusals from shortly before it started, as of writes by the pod that it replaces.
const INHERITS_MILLIS: u64 = 10 * 60 * 1000;

/// For each partition: the position of the last refusal that has been told, and how many it had then had.
pub type Told = HashMap<Shard, (Seq, u64)>;

pub struct Refusals {
    since: u64,
    told: Mutex<Told>,
}

impl Default for Refusals {
    fn default() -> Self {
        Self { since: clock::unix_millis().saturating_sub(INHERITS_MILLIS), told: Mutex::default() }
    }
}

impl Refusals {
    /// Take this before the flush, so that of two that overlap both tell.
    pub fn told(&self) -> Told {
        self.told.lock().clone()
    }

    pub fn tell(&self, before: &Told, found: impl Iterator<Item = (Shard, Refusal)>) -> Result<(), Failure> {
        let mut count = 0u64;
        let mut last = None::<Refusal>;
        for (shard, refusal) in found {
            let (position, known) = before.get(&shard).copied().unwrap_or_default();
            self.told.lock().insert(shard, (refusal.position, refusal.count));
            if refusal.position > position && refusal.at >= self.since {
                count = count.saturating_add(refusal.count.saturating_sub(known).max(1));
                last = last.into_iter().chain([refusal]).max_by_key(|refusal| refusal.at);
            }
        }
        last.map_or(Ok(()), |Refusal { key, reason, .. }| {
            Err(Failure::Refused { count, key: key.escape_ascii().to_string().into(), reason: reason.into() })
        })
    }
}
