//! The contestants behind one trait. All own their keys and values as bytes.

use std::{
    hash::{BuildHasherDefault, Hasher},
    sync::Arc,
};

use larder_engine::{Clock, Item, MOST_ROOT_BITS, Meta, Policy, Queues, Ranker, Step, Table, Update, pin};
use parking_lot::Mutex;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

pub trait Cache: Sync {
    /// The value's first byte.
    fn get(&self, key: &[u8]) -> Option<u8>;
    fn put(&self, key: &[u8], value: &[u8]);
}

/// Hashes a key's bytes in one call, as the engine's callers do.
#[derive(Clone, Default)]
pub struct Xxh3(u64);

impl Hasher for Xxh3 {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0 = xxh3_64_with_seed(bytes, 0);
    }

    /// The length that comes before a slice.
    fn write_usize(&mut self, _: usize) {}
}

type Hash = BuildHasherDefault<Xxh3>;
pub type Moka = moka::sync::Cache<Box<[u8]>, Arc<[u8]>, Hash>;
pub type Quick = quick_cache::sync::Cache<Box<[u8]>, Arc<[u8]>, quick_cache::UnitWeighter, Hash>;
pub type Papaya = papaya::HashMap<Box<[u8]>, Box<[u8]>, Hash>;

pub fn moka(room: usize) -> Moka {
    moka::sync::Cache::builder().max_capacity(room as u64).build_with_hasher(Hash::default())
}

pub fn quick(room: usize) -> Quick {
    Quick::with(room, room as u64, quick_cache::UnitWeighter, Hash::default(), Default::default())
}

impl Cache for Moka {
    fn get(&self, key: &[u8]) -> Option<u8> {
        Self::get(self, key).map(|value| value[0])
    }

    fn put(&self, key: &[u8], value: &[u8]) {
        self.insert(key.into(), value.into());
    }
}

impl Cache for Quick {
    fn get(&self, key: &[u8]) -> Option<u8> {
        Self::get(self, key).map(|value| value[0])
    }

    fn put(&self, key: &[u8], value: &[u8]) {
        self.insert(key.into(), value.into());
    }
}

impl Cache for Papaya {
    fn get(&self, key: &[u8]) -> Option<u8> {
        self.pin().get(key).map(|value| value[0])
    }

    fn put(&self, key: &[u8], value: &[u8]) {
        self.pin().insert(key.into(), value.into());
    }
}

/// One table with its queues, put together as a primary does, but bounded by a number of items.
pub struct Engine {
    pub table: Table,
    clock: Arc<Clock>,
    cleanup: Mutex<(Queues, Ranker)>,
    room: usize,
}

impl Engine {
    /// Its root starts with about a slot for each `expected` item, and grows no further than a partition's does.
    pub fn new(room: usize, expected: usize, policy: Policy) -> Self {
        let ranker = Ranker::default();
        Self {
            table: Table::new(expected.ilog2()..=MOST_ROOT_BITS, xxh3_64),
            clock: ranker.clock.clone(),
            cleanup: Mutex::new((Queues::new(policy), ranker)),
            room,
        }
    }
}

impl Cache for Engine {
    fn get(&self, key: &[u8]) -> Option<u8> {
        let guard = pin();
        let item = self.table.get(xxh3_64(key), key, &guard)?;
        self.clock.mark(item);
        Some(item.value()[0])
    }

    fn put(&self, key: &[u8], value: &[u8]) {
        let (hash, guard, mut is_new) = (xxh3_64(key), pin(), false);
        let item = Item::new(key, value, b"", Meta::default());
        self.table.update(hash, key, &guard, |old| {
            is_new = old.is_none();
            self.clock.replace(&item, old);
            Update::Put(item)
        });
        let Some(item) = is_new.then(|| self.table.get(hash, key, &guard)).flatten() else { return };
        let (queues, ranker) = &mut *self.cleanup.lock();
        ranker.set_residents(self.table.len());
        ranker.admit(item, hash);
        queues.push(item, hash, ranker);
        while self.table.len() > self.room {
            match queues.step(&self.table, ranker, 0, |_| false, &guard) {
                Step::Evict(item) | Step::Expired(item) => {
                    self.table.update(self.table.hash(item), item.key(), &guard, |_| Update::Remove)
                }
                Step::Again => {}
                Step::Empty => break,
            }
        }
    }
}
