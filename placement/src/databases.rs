//! Which cache each Redis database is in.
//!
//! A database is either a cache's own keys, or built in: a [`Keyspace`] in some cache, its host. A built-in database
//! leaves its host only while it is empty. It is closed first, so that no write can come between the check and the move.

use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use crate::{BuiltIn, BuiltInSet, Cache, CacheId, CacheSettings, ClusterMap, Epoch, Keyspace, StoreWrites};

/// Where the keys of one Redis database are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Database {
    pub cache: CacheId,
    pub keyspace: Keyspace,
}

/// The built-in databases that a cache is the host of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Hosted {
    pub all: BuiltInSet,
    /// The part of `all` that is to go once it is empty.
    pub leaving: BuiltInSet,
    /// The part of `leaving` in which nothing is read or written.
    pub closed: BuiltInSet,
    /// The map in which these sets last changed.
    pub epoch: Epoch,
}

impl Hosted {
    pub fn is_unused(&self) -> bool {
        *self == Self::default()
    }

    pub fn open(&self) -> BuiltInSet {
        BuiltInSet(self.all.0 & !self.closed.0)
    }
}

/// What a member has found of a cache's leaving databases, in memory and in the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vacancy {
    pub cache: CacheId,
    /// [`Hosted::epoch`] in the map that the member had when it began to look.
    pub epoch: Epoch,
    /// The other leaving databases hold keys.
    pub empty: BuiltInSet,
}

/// Why a cache does not have the number that it asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NumberRefusal<'a> {
    #[error("The NamedCache {holder} already has redisDatabase {number}; choose another, or give {holder} another.")]
    Taken { number: u32, holder: &'a str },
    #[error(
        "Database {number} is built in, and taking its number would hide its keys. The cache gets the number once the \
         database is found empty: run FLUSHDB there, or choose another redisDatabase."
    )]
    InUse { number: u32 },
}

static WITHOUT_STORE: LazyLock<CacheSettings> = LazyLock::new(CacheSettings::default);

impl ClusterMap {
    /// The database that `SELECT` reaches by this number, open or not, with its cache.
    #[inline]
    pub fn database(&self, number: i64) -> Option<(&Cache, Database)> {
        let owner = self.caches.iter().find(|cache| cache.settings.redis_database.map(i64::from) == Some(number));
        if let Some(cache) = owner {
            return Some((cache, cache.database(Keyspace::Own)));
        }
        let built_in = BuiltIn::new(number)?;
        let host = self.caches.iter().find(|cache| cache.hosted.all.contains(built_in))?;
        Some((host, host.database(Keyspace::BuiltIn(built_in))))
    }

    pub fn number_refusal(&self, cache: &Cache) -> Option<NumberRefusal<'_>> {
        let number = cache.awaited_database?;
        let (holder, database) = self.database(number.into())?;
        Some(match database.keyspace {
            Keyspace::Own => NumberRefusal::Taken { number, holder: &holder.name },
            Keyspace::BuiltIn(_) => NumberRefusal::InUse { number },
        })
    }
}

impl Cache {
    #[inline]
    pub fn database(&self, keyspace: Keyspace) -> Database {
        Database { cache: self.id, keyspace }
    }

    /// The number by which `SELECT` reaches the keyspace.
    pub fn database_number(&self, keyspace: Keyspace) -> Option<u32> {
        match keyspace {
            Keyspace::Own => self.settings.redis_database,
            Keyspace::BuiltIn(database) => self.hosted.all.contains(database).then(|| database.number()),
        }
    }

    pub fn has_databases(&self) -> bool {
        self.settings.redis_database.is_some() || !self.hosted.all.is_empty()
    }

    #[inline]
    pub fn is_open(&self, keyspace: Keyspace) -> bool {
        match keyspace {
            Keyspace::Own => true,
            Keyspace::BuiltIn(database) => self.hosted.open().contains(database),
        }
    }

    /// Whether the stored key may be read and written here.
    #[inline]
    pub fn serves(&self, key: &[u8]) -> bool {
        self.is_open(Keyspace::split(key).0)
    }

    /// Only a store that holds nothing but Larder's items takes built-in databases. A missing policy may name one.
    pub fn may_store_built_in(&self) -> bool {
        let may_write = self.settings.writes_store() || self.settings.store == Some(StoreWrites::Unknown);
        may_write && !self.settings.has_foreign_store()
    }

    /// Whether the key is in a built-in database that the cache's store knows nothing of.
    #[inline]
    pub fn is_beyond_store(&self, key: &[u8]) -> bool {
        self.settings.store.is_some() && BuiltIn::of_key(key).is_some() && !self.may_store_built_in()
    }

    /// The settings that say how the key is loaded and stored. Read no other fields from them.
    #[inline]
    pub fn store_settings(&self, key: &[u8]) -> &CacheSettings {
        if self.is_beyond_store(key) { &WITHOUT_STORE } else { &self.settings }
    }
}
