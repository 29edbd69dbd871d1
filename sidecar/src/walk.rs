//! Walks all of a cache's keys by a cursor, with nothing kept between calls, so that it may be resumed at any
//! member and through any failover or move. A cursor begins and ends at 0.
//!
//! A cache that owns its store is flushed and then listed there, and its cursor is a position in the store. That of
//! any other is a partition's number above a position in the partition's hash order.

use std::sync::Arc;

use bytes::Bytes;
use larder_placement::{Cache, CacheId, POSITION_BITS, PartitionId, Shard, StoreWrites};
use larder_replication::{
    Command, Failure, Filter, Listed, MAX_PAGE, Operation, Refusal, Reply, Scan, Seq, Terms, is_beneath,
};
use larder_values::Token;

use crate::{clock, driver::Driver, stores};

/// The most partitions that are asked at once. The number grows while they have too little to fill the page.
const WIDEST: usize = 32;
/// The pages of a walk that the member makes by itself.
pub const LONG_PAGE: usize = 4 * MAX_PAGE;

type Page = (Vec<Listed>, u64);

/// Runs the operations together, and fails if any does.
pub async fn run_all(driver: &Arc<Driver>, operations: Vec<(CacheId, Operation)>) -> Result<Vec<Reply>, Failure> {
    let mut replies = Vec::with_capacity(operations.len());
    for answer in driver.start_all(operations, |_| Terms::NONE).await {
        match answer.get(driver).await.0 {
            Reply::Failed(failure) => return Err(failure),
            reply => replies.push(reply),
        }
    }
    Ok(replies)
}

async fn ask_each(
    driver: &Arc<Driver>,
    cache: &Cache,
    command: fn(PartitionId) -> Command,
) -> Result<Vec<Reply>, Failure> {
    let operation = |partition| (cache.id, Operation { key: Default::default(), command: command(partition) });
    run_all(driver, Vec::from_iter(cache.shards().map(|(shard, _)| operation(shard.partition)))).await
}

/// Returns once the store has taken or refused every write that had been acknowledged, with each partition's reply.
async fn drain(driver: &Arc<Driver>, cache: CacheId) -> Result<Vec<Reply>, Failure> {
    let map = driver.map();
    match map.cache(cache).ok_or(Failure::CacheDeleted)? {
        cache if cache.settings.store.is_none() => Ok(Vec::new()),
        cache => ask_each(driver, cache, Command::Flush).await,
    }
}

/// As a client asks for it: it fails if the store has refused a change since this member last said so.
pub async fn flush(driver: &Arc<Driver>, cache: CacheId) -> Result<(), Failure> {
    let (refusals, shard) = (&driver.stores.refusals, |number| Shard { cache, partition: PartitionId(number as u16) });
    let (before, replies) = (refusals.told(), drain(driver, cache).await?);
    let found =
        replies.iter().enumerate().filter_map(|(number, reply)| Some((shard(number), Refusal::of_reply(reply)?)));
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
    Ok(ask_each(driver, cache, Command::Progress).await?.into_iter().map(read).collect())
}

/// The items in memory or on disk.
pub async fn count_cached(driver: &Arc<Driver>, cache: &Cache) -> Result<u64, Failure> {
    let counts = ask_each(driver, cache, Command::Count).await?.into_iter();
    Ok(counts.map(|reply| if let Reply::Integer(count) = reply { count as u64 } else { 0 }).sum())
}

pub async fn count(driver: &Arc<Driver>, id: CacheId) -> Result<u64, Failure> {
    let map = driver.map();
    let cache = map.cache(id).ok_or(Failure::CacheDeleted)?;
    if !cache.settings.owns_store() {
        return count_cached(driver, cache).await;
    }
    let (mut count, mut cursor) = (0, 0);
    loop {
        let (keys, next) = page(driver, id, cursor, LONG_PAGE, &Filter::default()).await?;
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
        _ if cache.settings.owns_store() => of_store(driver, cache, cursor, count, filter).await,
        _ => of_memory(driver, cache, cursor, count, filter).await,
    }
}

async fn of_store(
    driver: &Arc<Driver>,
    cache: &Cache,
    cursor: u64,
    count: usize,
    filter: &Filter,
) -> Result<Page, Failure> {
    // Items that are read back may leave a hierarchical store, until a flush holds them there.
    if cursor == 0 || cache.settings.hierarchical {
        drain(driver, cache.id).await?;
    }
    let page = driver.stores.list(cache.id, cursor, count).await.map_err(Failure::Store)?;
    let now = clock::unix_millis();
    let wanted = page.keys.into_iter().filter(|(key, head)| {
        head.expires_at.is_none_or(|at| at > now)
            && filter.takes_key(cache, key)
            && filter.takes_tags(|query| head.tags.iter().any(|tag| is_beneath(tag.as_bytes(), query.as_bytes())))
    });
    let listed =
        wanted.map(|(key, head)| Listed { key, kind: stores::kind(&head).unwrap_or_default(), version: Seq(0) });
    Ok((listed.collect(), page.next.unwrap_or(0)))
}

async fn of_memory(
    driver: &Arc<Driver>,
    cache: &Cache,
    cursor: u64,
    count: usize,
    filter: &Filter,
) -> Result<Page, Failure> {
    let partitions = cache.partitions.len();
    let (mut next, mut from) = cache.split_cursor(cursor).ok_or(Failure::BadCursor)?;
    let (mut keys, mut width) = (Vec::<Listed>::new(), 1);
    while next < partitions {
        let scan = |partition: usize| {
            let (from, count) = (std::mem::take(&mut from), (count - keys.len()) as u32);
            let scan = Scan { partition: PartitionId(partition as u16), from, count, filter: filter.clone() };
            (cache.id, Operation { key: Default::default(), command: Command::Scan(Box::new(scan)) })
        };
        for reply in run_all(driver, (next..partitions.min(next + width)).map(scan).collect()).await? {
            let Reply::Page { keys: more, next: rest } = reply else { return Err(Failure::BadCursor) };
            keys.extend(more);
            next += usize::from(rest.is_none());
            let is_full = keys.len() >= count || keys.iter().map(|listed| listed.key.len()).sum::<usize>() >= 1 << 20;
            if next < partitions && (rest.is_some() || is_full) {
                return Ok((keys, (next as u64) << POSITION_BITS | rest.unwrap_or(0)));
            }
        }
        width = WIDEST.min(2 * width);
    }
    Ok((keys, 0))
}

/// One key, from a random place.
pub async fn any(driver: &Arc<Driver>, cache: &Cache) -> Result<Option<Bytes>, Failure> {
    let (mut cursor, mut laps) = (fastrand::u64(..), 2);
    if !cache.settings.owns_store() {
        cursor %= (cache.partitions.len() as u128 * (1 << POSITION_BITS)).min(u64::MAX.into()) as u64;
    }
    while laps > 0 {
        let (keys, next) = page(driver, cache.id, cursor, 16, &Filter::default()).await?;
        if let Some(listed) = fastrand::choice(keys) {
            return Ok(Some(listed.key));
        }
        (cursor, laps) = (next, laps - u8::from(next == 0));
    }
    Ok(None)
}

/// Removes what the filter finds, from a store that the cache owns too, and returns how many items that was. One
/// that is written meanwhile may stay.
pub async fn clear(driver: &Arc<Driver>, cache: CacheId, filter: &Filter) -> Result<u64, Failure> {
    // What a mapped table is owed would stay in memory.
    drain(driver, cache).await?;
    let (mut cursor, mut removed) = (0, 0);
    loop {
        let (keys, next) = page(driver, cache, cursor, LONG_PAGE, filter).await?;
        let clear = |Listed { key, .. }| (cache, Operation { key, command: Command::Clear(Box::new(filter.clone())) });
        let replies = run_all(driver, keys.into_iter().map(clear).collect()).await?;
        removed += replies.into_iter().filter(|reply| *reply == Reply::Flag(true)).count() as u64;
        if next == 0 {
            return drain(driver, cache).await.map(|_| removed);
        }
        cursor = next;
    }
}
