//! What every copy knows of unfinished transactions. It changes only through the log, and so moves with the partition.

use std::collections::BTreeMap;

use bytes::Bytes;
use larder_placement::{Cache, Shard};
use larder_values::Value;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::transactions::{Age, Amendment, AttemptId, Decider, Mode, Write};

/// An entry of the log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Intent {
    Prepare(Prepared),
    Decide(Decision),
    /// The writes, if they are made, come right before it.
    Resolve(AttemptId),
}

/// The locks of an attempt, and the writes that the partition has promised to make if that commits.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Prepared {
    pub attempt: AttemptId,
    pub age: Age,
    pub decider: Decider,
    pub is_complete: bool,
    pub locks: Vec<(Bytes, Mode)>,
    pub amendments: Vec<Amendment>,
}

/// The attempt has committed. This is kept until all these partitions have made their writes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Decision {
    pub attempt: AttemptId,
    pub writers: Vec<Shard>,
}

impl Intent {
    pub fn attempt(&self) -> AttemptId {
        match self {
            Self::Prepare(Prepared { attempt, .. })
            | Self::Decide(Decision { attempt, .. })
            | Self::Resolve(attempt) => *attempt,
        }
    }

    pub fn size(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Prepare(prepared) => prepared.size(),
                Self::Decide(decision) => size_of_val(&*decision.writers),
                Self::Resolve(_) => 0,
            }
    }

    pub fn each_value(&mut self, visit: &mut impl FnMut(&mut Value)) {
        if let Self::Prepare(prepared) = self {
            prepared.amendments.iter_mut().flat_map(|it| &mut it.writes).flat_map(Write::value_mut).for_each(visit);
        }
    }
}

impl Prepared {
    fn size(&self) -> usize {
        let writes = self.amendments.iter().flat_map(|amendment| &amendment.writes);
        self.locks.iter().map(|(key, _)| size_of::<Amendment>() + key.len()).sum::<usize>()
            + writes.map(|write| write.size() + write.value().map_or(0, Value::size)).sum::<usize>()
    }
}

#[derive(Default)]
pub struct Intents {
    pub prepared: BTreeMap<AttemptId, Prepared>,
    pub decisions: BTreeMap<AttemptId, Decision>,
    /// By the hash of a key: how many entries prepare a write to it, applied or not. No table may be read for it.
    guards: FxHashMap<u64, usize>,
}

impl Intents {
    pub fn is_empty(&self) -> bool {
        self.prepared.is_empty() && self.decisions.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.prepared.values().map(Prepared::size).sum::<usize>() + 256 * self.decisions.len()
    }

    /// The entries that would give a new copy the same.
    pub fn all(&self) -> Vec<Intent> {
        let prepared = self.prepared.values().cloned().map(Intent::Prepare);
        prepared.chain(self.decisions.values().cloned().map(Intent::Decide)).collect()
    }

    #[inline]
    pub fn guards(&self, hash: u64) -> bool {
        !self.guards.is_empty() && self.guards.contains_key(&hash)
    }

    #[inline]
    pub(crate) fn guarded(&self) -> impl Iterator<Item = u64> {
        self.guards.keys().copied()
    }

    /// The entry has come into the log.
    pub(crate) fn guard(&mut self, cache: &Cache, prepared: &Prepared) {
        for it in &prepared.amendments {
            *self.guards.entry(cache.hash(&it.key)).or_default() += 1;
        }
    }

    pub(crate) fn unguard(&mut self, cache: &Cache, prepared: &Prepared) {
        for hash in prepared.amendments.iter().map(|amendment| cache.hash(&amendment.key)) {
            if let Some(count @ 2..) = self.guards.remove(&hash) {
                self.guards.insert(hash, count - 1);
            }
        }
    }

    /// A new copy may be given entries that its snapshot has had already.
    pub(crate) fn apply(&mut self, cache: &Cache, intent: &Intent) {
        let ended = match intent {
            Intent::Prepare(prepared) => self.prepared.insert(prepared.attempt, prepared.clone()),
            Intent::Decide(decision) => self.decisions.insert(decision.attempt, decision.clone()).and(None),
            Intent::Resolve(attempt) => {
                self.decisions.remove(attempt);
                self.prepared.remove(attempt)
            }
        };
        if let Some(prepared) = ended {
            self.unguard(cache, &prepared);
        }
    }

    pub(crate) fn shrink(&mut self) {
        self.guards.shrink_to(2 * self.guards.len());
    }
}
