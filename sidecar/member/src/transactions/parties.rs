//! What a coordinator knows of one attempt: its keys, and how far each of their partitions has come.

use std::collections::BTreeMap;

use bytes::Bytes;
use larder_partition::transactions::{Mode, Visit, Work, Workspace, Write};
use larder_placement::{CacheId, Shard};
use rustc_hash::FxHashMap;

/// A key of one cache.
pub type Name = (CacheId, Bytes);

pub struct Held {
    pub shard: Shard,
    pub mode: Mode,
    /// Commands run here for as long as there is one, and otherwise at the primary.
    pub copy: Option<Box<Workspace>>,
}

#[derive(Default)]
pub struct Party {
    pub steps: u32,
    pub visit: Option<Visit>,
    pub keys: Vec<Bytes>,
    /// The primary's Unix milliseconds at the first step.
    pub since: u64,
    /// The partition has been sent a write, or a command that may make one.
    pub writes: bool,
}

#[derive(Default)]
pub struct Parties {
    pub held: FxHashMap<Name, Held>,
    pub all: BTreeMap<Shard, Party>,
}

impl Parties {
    pub fn add(&mut self, (cache, key): Name, shard: Shard, mode: Mode) {
        self.all.entry(shard).or_default().keys.push(key.clone());
        self.held.insert((cache, key), Held { shard, mode, copy: None });
    }

    /// Whether the partition may have something to write, with this step.
    pub fn writes(&self, shard: Shard, work: &Work) -> bool {
        self.all.get(&shard).is_some_and(|party| party.writes)
            || !work.writes.is_empty()
            || work.operations.iter().any(|operation| !operation.command.is_read())
    }

    /// Gives up the copy of a key, and returns the writes that its primary is yet to hear of.
    pub fn take_writes(&mut self, name: &Name) -> Vec<(Bytes, Write)> {
        let copy = self.held.get_mut(name).and_then(|held| held.copy.take());
        copy.into_iter().flat_map(|copy| copy.into_writes()).map(|write| (name.1.clone(), write)).collect()
    }

    /// The same for all the keys of one partition.
    pub fn take_all_writes(&mut self, shard: Shard) -> Vec<(Bytes, Write)> {
        let keys = self.all.get(&shard).map(|party| party.keys.clone()).unwrap_or_default();
        keys.into_iter().flat_map(|key| self.take_writes(&(shard.cache, key))).collect()
    }
}
