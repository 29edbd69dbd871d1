//! From a database's number to its cache, and from a client's keys to the stored ones.
//!
//! Plans and replies have keys as clients know them. A key takes its stored form where it leaves a plan: on its way into
//! the pipeline, a job, a [`larder_redis::Keys`] or a line of blocked clients.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use bytes::Bytes;
use larder_member::Name;
use larder_partition::{Filter, Operation};
use larder_placement::{BUILT_IN_DATABASES, BuiltIn, Cache, CacheId, ClusterMap, Database, Keyspace};
use larder_redis::{Frame, failed, words};
use larder_values::Failure;

use crate::core::Core;

/// How long a command waits for a closed database. The operator opens one within moments, unless it is away.
const CLOSED_WAIT: Duration = Duration::from_secs(5);

fn out_of_range(number: i64) -> Frame {
    words::refusal(format_args!("DB index is out of range: no NamedCache of this cluster has redisDatabase {number}"))
}

/// The number that `SELECT` is given, if there is such a database. A built-in one is never refused, even while it cannot
/// be used: some clients ignore that error, and would go on in the database that they had.
pub fn selectable(map: &ClusterMap, word: &[u8]) -> Result<i64, Frame> {
    let number = words::number(word)?;
    if BuiltIn::new(number).is_some() || map.database(number).is_some() {
        Ok(number)
    } else {
        Err(out_of_range(number))
    }
}

/// The database, if it can be used now.
#[inline]
pub fn find(map: &ClusterMap, number: i64) -> Result<(&Cache, Database), Frame> {
    match map.database(number) {
        Some((cache, database)) if cache.is_open(database.keyspace) => Ok((cache, database)),
        Some(_) => Err(failed(&Failure::DatabaseClosed)),
        None if BuiltIn::new(number).is_none() => Err(out_of_range(number)),
        None if map.protocol < larder_placement::Protocol::V3 => Err(words::refusal(format_args!(
            "database {number} cannot be used while some sidecars are of Larder 0.1.0; finish the rollout"
        ))),
        None => Err(words::refusal("this cluster has no NamedCache")),
    }
}

/// The database that a step names, as those of `MOVE` do, or else `current`.
pub fn other_or(core: &Core, other: Option<i64>, current: Database) -> Result<Database, Frame> {
    match other {
        Some(number) => find(&core.map(), number).map(|(_, database)| database),
        None => Ok(current),
    }
}

/// The current map, after waiting a while for one in which the database is not closed.
pub async fn map_when_open(core: &Core, number: i64) -> Arc<ClusterMap> {
    let is_closed =
        |map: &ClusterMap| map.database(number).is_some_and(|(cache, database)| !cache.is_open(database.keyspace));
    let mut map = core.map();
    if is_closed(&map) {
        let opened = async {
            while is_closed(&map) {
                core.map_after(&map).await;
                map = core.map();
            }
        };
        // Boxed, so that the state of every connection does not grow by a timer.
        _ = Box::pin(tokio::time::timeout(CLOSED_WAIT, opened)).await;
    }
    map
}

/// Every number that can be selected.
pub fn numbers(map: &ClusterMap) -> BTreeSet<u32> {
    let of_caches = map.caches.iter().filter_map(|cache| cache.settings.redis_database);
    (0..BUILT_IN_DATABASES.into()).chain(of_caches).collect()
}

/// Redis's setting `databases`.
pub fn count(map: &ClusterMap) -> u32 {
    numbers(map).last().map_or(0, |last| last + 1)
}

/// What the command `flushall` or `flushdb` removes.
pub fn flushed_by(command: &str, map: &ClusterMap, current: Database) -> Vec<(CacheId, Filter)> {
    if command == "flushdb" {
        return vec![(current.cache, Filter::of_keyspace(current.keyspace))];
    }
    let mut all = Vec::new();
    for cache in &map.caches {
        if cache.settings.redis_database.is_some() {
            all.push((cache.id, Filter::default()));
        }
        if !cache.hosted.all.is_empty() {
            all.push((cache.id, Filter::of_built_in(cache.hosted.all)));
        }
    }
    all
}

pub fn stored_name(database: Database, key: Bytes) -> Name {
    (database.cache, database.keyspace.stored(key))
}

#[inline]
pub fn stored_operation(database: Database, Operation { key, command }: Operation) -> (CacheId, Operation) {
    (database.cache, Operation { key: database.keyspace.stored(key), command })
}

pub fn database_of((cache, stored): &Name) -> Database {
    Database { cache: *cache, keyspace: Keyspace::split(stored).0 }
}
