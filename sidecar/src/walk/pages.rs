//! Pages and counts of a cache's keys, from memory, from its store or from both.

use bytes::Bytes;
use larder_partition::{Filter, scan::position_of};
use larder_placement::{Cache, CacheId, Database, Keyspace, POSITION_BITS, Route, StoreWrites};
use larder_stores::position;
use larder_values::Failure;

use super::{
    partitions::{LONG_PAGE, Page, Walker, between_moves, count_built_in, count_cached, of_memory},
    stored,
};

const IN_STORE: u64 = 1 << 63;

pub async fn count(walker: &Walker, Database { cache: id, keyspace }: Database) -> Result<u64, Failure> {
    let map = walker.core.map();
    let cache = map.cache(id).ok_or(Failure::CacheDeleted)?;
    if !cache.settings.owns_store() {
        return match keyspace {
            Keyspace::Own => count_cached(walker, cache).await,
            Keyspace::BuiltIn(database) => Ok(count_built_in(walker, cache).await?[database.index()]),
        };
    }
    count_matches(walker, cache, &Filter::of_keyspace(keyspace)).await
}

pub async fn count_matches(walker: &Walker, cache: &Cache, filter: &Filter) -> Result<u64, Failure> {
    if cache.settings.owns_store() && !is_in_both(cache) {
        return count_listed(walker, cache.id, filter).await;
    }
    between_moves(walker, cache.id, || count_listed(walker, cache.id, filter)).await
}

async fn count_listed(walker: &Walker, id: CacheId, filter: &Filter) -> Result<u64, Failure> {
    let mut count = 0;
    let mut cursor = 0;
    loop {
        let (keys, next) = page(walker, id, cursor, LONG_PAGE, filter).await?;
        count += keys.len() as u64;
        cursor = next;
        if next == 0 {
            return Ok(count);
        }
    }
}

/// About `count` keys from `cursor` on, and the next cursor.
pub async fn page(
    walker: &Walker,
    cache: CacheId,
    cursor: u64,
    count: usize,
    filter: &Filter,
) -> Result<Page, Failure> {
    let map = walker.core.map();
    let count = count.clamp(1, LONG_PAGE);
    let cache = map.cache(cache).ok_or(Failure::CacheDeleted)?;
    match cache.settings.store {
        Some(StoreWrites::Unknown) => Err(Failure::NoPolicy),
        _ if is_in_both(cache) => of_both(walker, cache, cursor, count, filter).await,
        _ if cache.settings.owns_store() => stored::page(walker, cache, cursor, count, filter).await,
        _ => of_memory(walker, cache, cursor, count, filter).await,
    }
}

/// The cursor from which the key comes first, given the one that its page began at.
pub fn cursor_at(cache: &Cache, began: u64, key: &[u8]) -> u64 {
    let Route { partition, hash } = cache.route(key);
    let in_memory = cache.cursor(partition.index(), position_of(hash));
    match (is_in_both(cache), began & IN_STORE != 0) {
        (true, true) => IN_STORE | position(key) >> 1,
        (true, false) => in_memory >> 1,
        _ if cache.settings.owns_store() => position(key),
        _ => in_memory,
    }
}

fn is_in_both(cache: &Cache) -> bool {
    cache.settings.owns_store() && cache.has_class(StoreWrites::Never)
}

async fn of_both(walker: &Walker, cache: &Cache, cursor: u64, count: usize, filter: &Filter) -> Result<Page, Failure> {
    if cursor & IN_STORE != 0 {
        let (keys, next) = stored::page(walker, cache, cursor << 1, count, filter).await?;
        return Ok((keys, if next == 0 { 0 } else { IN_STORE | next.div_ceil(2).min(IN_STORE - 1) }));
    }
    let (mut keys, next) = of_memory(walker, cache, cursor << 1, count, &filter.unstored()).await?;
    keys.retain(|listed| filter.takes_key(cache, &listed.key));
    Ok((keys, if next == 0 { IN_STORE } else { (next >> 1).max(1) }))
}

/// One stored key, from a random place.
pub async fn any(walker: &Walker, cache: &Cache, keyspace: Keyspace) -> Result<Option<Bytes>, Failure> {
    let mut cursor = fastrand::u64(..);
    let mut laps = 2;
    let in_memory = cache.cursor(fastrand::usize(..cache.partitions.len()), cursor % (1 << POSITION_BITS));
    if !cache.settings.owns_store() {
        cursor = in_memory;
    } else if is_in_both(cache) && cursor & IN_STORE == 0 {
        cursor = in_memory >> 1;
    }
    while laps > 0 {
        let (keys, next) = page(walker, cache.id, cursor, 16, &Filter::of_keyspace(keyspace)).await?;
        if let Some(listed) = fastrand::choice(keys) {
            return Ok(Some(listed.key));
        }
        cursor = next;
        laps -= u8::from(next == 0);
    }
    Ok(None)
}
