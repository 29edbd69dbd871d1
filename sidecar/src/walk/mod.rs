//! Walks all of a cache's keys by a cursor, with nothing kept between calls, so that it may be resumed at any
//! member and through any failover or move. A cursor begins and ends at 0.
//!
//! A cache that owns its store is listed there, and its cursor is a position in the store. That of
//! any other is a partition's number above a position in the partition's hash order. Where a class keeps some items out
//! of the store, those are walked first, and the cursor's highest bit says which walk the rest of it is a place in.

mod clear;
pub mod items;
mod stored;

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use larder_placement::{
    BUILT_IN_DATABASES, Cache, CacheId, ClusterMap, Database, Keyspace, POSITION_BITS, PartitionId, Route, Shard,
    StoreWrites,
};
use larder_replication::{Command, Failure, Filter, Listed, MAX_PAGE, Operation, Reply, Scan, position_of};
use larder_stores::position;
use larder_values::Token;

pub use self::clear::clear;
use crate::driver::Driver;

/// The most partitions that are asked at once. The number grows while they have too little to fill the page.
const WIDEST: usize = 32;
/// The pages of a walk that the member makes by itself.
pub const LONG_PAGE: usize = 4 * MAX_PAGE;

const IN_STORE: u64 = 1 << 63;

type Page = (Vec<Listed>, u64);

/// The numbers of the partitions in which the filter may find something.
fn partitions(cache: &Cache, filter: &Filter) -> Range<usize> {
    let only = filter.runtime_region().map(|region| region.partition(cache).index());
    only.map_or(0..cache.partitions.len(), |number| number..number + 1)
}

/// Runs `walk` until it has done so while no keys changed partition. Otherwise it may have met some twice, or never.
pub async fn between_moves<T, E, F: Future<Output = Result<T, E>>>(
    driver: &Arc<Driver>,
    cache: CacheId,
    walk: impl Fn() -> F,
) -> Result<T, E> {
    let switches = |map: &ClusterMap| map.cache(cache).map(|cache| cache.moves.switches);
    loop {
        let before = switches(&driver.map());
        let result = walk().await?;
        // The member's own map may be a moment ahead of the one that is shared.
        if before == driver.turn(|state| switches(state.member.map())) {
            return Ok(result);
        }
    }
}

async fn ask_each(
    driver: &Arc<Driver>,
    cache: &Cache,
    filter: &Filter,
    command: fn(PartitionId) -> Command,
) -> Result<Vec<Reply>, Failure> {
    let operation = |number| Operation { key: Default::default(), command: command(PartitionId(number as u16)) };
    let operations = || partitions(cache, filter).map(|number| (cache.id, operation(number))).collect();
    between_moves(driver, cache.id, || driver.run_all(operations())).await
}

/// Returns once the store has taken or refused every write that had been acknowledged, with each partition's reply.
async fn drain(driver: &Arc<Driver>, cache: CacheId, filter: &Filter) -> Result<Vec<Reply>, Failure> {
    let map = driver.map();
    match map.cache(cache).ok_or(Failure::CacheDeleted)? {
        cache if cache.settings.store.is_none() => Ok(Vec::new()),
        cache if filter.built_in().is_some() && !cache.may_store_built_in() => Ok(Vec::new()),
        cache => ask_each(driver, cache, filter, Command::Flush).await,
    }
}

/// As a client asks for it: it fails if the store has refused a change since this member last said so.
pub async fn flush(driver: &Arc<Driver>, cache: CacheId) -> Result<(), Failure> {
    let (refusals, shard) = (&driver.stores.refusals, |number| Shard { cache, partition: PartitionId(number as u16) });
    let (before, replies) = (refusals.told(), drain(driver, cache, &Filter::default()).await?);
    let found = replies.into_iter().enumerate().filter_map(|(number, reply)| match reply {
        Reply::Refused(refusal) => Some((shard(number), *refusal)),
        _ => None,
    });
    refusals.tell(&before, found)
}

/// Positions in one partition's log.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub applied: i64,
    pub everywhere: i64,
}

pub async fn progress(driver: &Arc<Driver>, cache: &Cache) -> Result<Vec<Progress>, Failure> {
    let read = |reply| match reply {
        Reply::Tokens(tokens) if let [Token::Integer(applied), Token::Integer(everywhere)] = tokens[..] => {
            Progress { applied, everywhere }
        }
        _ => Progress::default(),
    };
    Ok(ask_each(driver, cache, &Filter::default(), Command::Progress).await?.into_iter().map(read).collect())
}

/// The items in memory or on disk.
async fn count_cached(driver: &Arc<Driver>, cache: &Cache) -> Result<u64, Failure> {
    let counts = ask_each(driver, cache, &Filter::default(), Command::Count).await?.into_iter();
    Ok(counts.map(|reply| if let Reply::Integer(count) = reply { count as u64 } else { 0 }).sum())
}

/// The items that each built-in database has in memory or on disk.
pub async fn count_built_in(
    driver: &Arc<Driver>,
    cache: &Cache,
) -> Result<[u64; BUILT_IN_DATABASES as usize], Failure> {
    let mut sums = [0u64; BUILT_IN_DATABASES as usize];
    for reply in ask_each(driver, cache, &Filter::default(), Command::CountBuiltIn).await? {
        let Reply::Tokens(tokens) = reply else { return Err(Failure::Unreadable) };
        for (sum, token) in sums.iter_mut().zip(tokens) {
            let Token::Integer(count) = token else { return Err(Failure::Unreadable) };
            *sum = sum.saturating_add_signed(count);
        }
    }
    Ok(sums)
}

pub async fn count(driver: &Arc<Driver>, Database { cache: id, keyspace }: Database) -> Result<u64, Failure> {
    let map = driver.map();
    let cache = map.cache(id).ok_or(Failure::CacheDeleted)?;
    if !cache.settings.owns_store() {
        return match keyspace {
            Keyspace::Own => count_cached(driver, cache).await,
            Keyspace::BuiltIn(database) => Ok(count_built_in(driver, cache).await?[database.index()]),
        };
    }
    count_matches(driver, cache, &Filter::of_keyspace(keyspace)).await
}

pub async fn count_matches(driver: &Arc<Driver>, cache: &Cache, filter: &Filter) -> Result<u64, Failure> {
    if cache.settings.owns_store() && !is_in_both(cache) {
        return count_listed(driver, cache.id, filter).await;
    }
    between_moves(driver, cache.id, || count_listed(driver, cache.id, filter)).await
}

async fn count_listed(driver: &Arc<Driver>, id: CacheId, filter: &Filter) -> Result<u64, Failure> {
    let (mut count, mut cursor) = (0, 0);
    loop {
        let (keys, next) = page(driver, id, cursor, LONG_PAGE, filter).await?;
        (count, cursor) = (count + keys.len() as u64, next);
        if next == 0 {
            return Ok(count);
        }
    }
}

/// About `count` keys from `cursor` on, and the next cursor.
pub async fn page(
    driver: &Arc<Driver>,
    cache: CacheId,
    cursor: u64,
    count: usize,
    filter: &Filter,
) -> Result<Page, Failure> {
    let (map, count) = (driver.map(), count.clamp(1, LONG_PAGE));
    let cache = map.cache(cache).ok_or(Failure::CacheDeleted)?;
    match cache.settings.store {
        Some(StoreWrites::Unknown) => Err(Failure::NoPolicy),
        _ if is_in_both(cache) => of_both(driver, cache, cursor, count, filter).await,
        _ if cache.settings.owns_store() => stored::page(driver, cache, cursor, count, filter).await,
        _ => of_memory(driver, cache, cursor, count, filter).await,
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

async fn of_both(
    driver: &Arc<Driver>,
    cache: &Cache,
    cursor: u64,
    count: usize,
    filter: &Filter,
) -> Result<Page, Failure> {
    if cursor & IN_STORE != 0 {
        let (keys, next) = stored::page(driver, cache, cursor << 1, count, filter).await?;
        return Ok((keys, if next == 0 { 0 } else { IN_STORE | next.div_ceil(2).min(IN_STORE - 1) }));
    }
    let (mut keys, next) = of_memory(driver, cache, cursor << 1, count, &filter.unstored()).await?;
    keys.retain(|listed| filter.takes_key(cache, &listed.key));
    Ok((keys, if next == 0 { IN_STORE } else { (next >> 1).max(1) }))
}

async fn of_memory(
    driver: &Arc<Driver>,
    cache: &Cache,
    cursor: u64,
    count: usize,
    filter: &Filter,
) -> Result<Page, Failure> {
    between_moves(driver, cache.id, || of_partitions(driver, cache.id, cursor, count, filter)).await
}

async fn of_partitions(
    driver: &Arc<Driver>,
    id: CacheId,
    cursor: u64,
    count: usize,
    filter: &Filter,
) -> Result<Page, Failure> {
    let map = driver.map();
    let cache = map.cache(id).ok_or(Failure::CacheDeleted)?;
    let Range { start, end: partitions } = partitions(cache, filter);
    let (mut next, mut from) = cache.split_cursor(cursor).ok_or(Failure::BadCursor)?.max((start, 0));
    let (mut keys, mut width) = (Vec::<Listed>::new(), 1);
    while next < partitions {
        let scan = |partition: usize| {
            let (from, count) = (std::mem::take(&mut from), (count - keys.len()) as u32);
            let scan = Scan { partition: PartitionId(partition as u16), from, count, filter: filter.clone() };
            (cache.id, Operation { key: Default::default(), command: Command::Scan(Box::new(scan)) })
        };
        for reply in driver.run_all((next..partitions.min(next + width)).map(scan).collect()).await? {
            let Reply::Page { keys: more, next: rest } = reply else { return Err(Failure::BadCursor) };
            keys.extend(more);
            next += usize::from(rest.is_none());
            let is_full = keys.len() >= count || keys.iter().map(|listed| listed.key.len()).sum::<usize>() >= 1 << 20;
            if next < partitions && (rest.is_some() || is_full) {
                return Ok((keys, cache.cursor(next, rest.unwrap_or(0))));
            }
        }
        width = WIDEST.min(2 * width);
    }
    Ok((keys, 0))
}

/// One stored key, from a random place.
pub async fn any(driver: &Arc<Driver>, cache: &Cache, keyspace: Keyspace) -> Result<Option<Bytes>, Failure> {
    let (mut cursor, mut laps) = (fastrand::u64(..), 2);
    let in_memory = cache.cursor(fastrand::usize(..cache.partitions.len()), cursor % (1 << POSITION_BITS));
    if !cache.settings.owns_store() {
        cursor = in_memory;
    } else if is_in_both(cache) && cursor & IN_STORE == 0 {
        cursor = in_memory >> 1;
    }
    while laps > 0 {
        let (keys, next) = page(driver, cache.id, cursor, 16, &Filter::of_keyspace(keyspace)).await?;
        if let Some(listed) = fastrand::choice(keys) {
            return Ok(Some(listed.key));
        }
        (cursor, laps) = (next, laps - u8::from(next == 0));
    }
    Ok(None)
}
