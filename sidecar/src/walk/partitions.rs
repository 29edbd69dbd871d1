//! Questions to each of a cache's partitions, and pages of the keys that those have.

use std::{ops::Range, sync::Arc};

use larder_partition::{Command, Filter, MAX_PAGE, Operation, Scan};
use larder_placement::{BUILT_IN_DATABASES, Cache, CacheId, ClusterMap, PartitionId, Shard};
use larder_values::{Failure, Listed, Reply, Token};

use crate::{core::Core, services::stores::Stores};

/// The most partitions that are asked at once. The number grows while they have too little to fill the page.
const WIDEST: usize = 32;
/// The pages of a walk that the member makes by itself.
pub const LONG_PAGE: usize = 4 * MAX_PAGE;

/// Keys, and the cursor of the next page.
pub type Page = (Vec<Listed>, u64);

/// The two places where a cache's keys may be.
#[derive(Clone)]
pub struct Walker {
    pub core: Arc<Core>,
    pub stores: Arc<Stores>,
}

/// Positions in one partition's log.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub applied: i64,
    pub everywhere: i64,
}

/// The numbers of the partitions in which the filter may find something.
pub(super) fn partitions(cache: &Cache, filter: &Filter) -> Range<usize> {
    let only = filter.runtime_region().map(|region| region.partition(cache).index());
    only.map_or(0..cache.partitions.len(), |number| number..number + 1)
}

/// Runs `walk` until it has done so while no keys changed partition. Otherwise it may have met some twice, or never.
pub async fn between_moves<T, E, F: Future<Output = Result<T, E>>>(
    walker: &Walker,
    cache: CacheId,
    walk: impl Fn() -> F,
) -> Result<T, E> {
    let switches = |map: &ClusterMap| map.cache(cache).map(|cache| cache.moves.switches);
    loop {
        let before = switches(&walker.core.map());
        let result = walk().await?;
        // The member's own map may be a moment ahead of the one that is shared.
        if before == walker.core.turn(|state| switches(state.member.map())) {
            return Ok(result);
        }
    }
}

async fn ask_each(
    walker: &Walker,
    cache: &Cache,
    filter: &Filter,
    command: fn(PartitionId) -> Command,
) -> Result<Vec<Reply>, Failure> {
    let operation = |number| Operation { key: Default::default(), command: command(PartitionId(number as u16)) };
    let operations = || partitions(cache, filter).map(|number| (cache.id, operation(number))).collect();
    between_moves(walker, cache.id, || walker.core.run_all(operations())).await
}

/// Returns once the store has taken or refused every write that had been acknowledged, with each partition's reply.
pub(super) async fn drain(walker: &Walker, cache: CacheId, filter: &Filter) -> Result<Vec<Reply>, Failure> {
    let map = walker.core.map();
    match map.cache(cache).ok_or(Failure::CacheDeleted)? {
        cache if cache.settings.store.is_none() => Ok(Vec::new()),
        cache if filter.built_in().is_some() && !cache.may_store_built_in() => Ok(Vec::new()),
        cache => ask_each(walker, cache, filter, Command::Flush).await,
    }
}

/// As a client asks for it: it fails if the store has refused a change since this member last said so.
pub async fn flush(walker: &Walker, cache: CacheId) -> Result<(), Failure> {
    let refusals = &walker.stores.refusals;
    let shard = |number| Shard { cache, partition: PartitionId(number as u16) };
    let before = refusals.told();
    let replies = drain(walker, cache, &Filter::default()).await?;
    let found = replies.into_iter().enumerate().filter_map(|(number, reply)| match reply {
        Reply::Refused(refusal) => Some((shard(number), *refusal)),
        _ => None,
    });
    refusals.tell(&before, found)
}

pub async fn progress(walker: &Walker, cache: &Cache) -> Result<Vec<Progress>, Failure> {
    let read = |reply| match reply {
        Reply::Tokens(tokens) if let [Token::Integer(applied), Token::Integer(everywhere)] = tokens[..] => {
            Progress { applied, everywhere }
        }
        _ => Progress::default(),
    };
    Ok(ask_each(walker, cache, &Filter::default(), Command::Progress).await?.into_iter().map(read).collect())
}

/// The items in memory or on disk.
pub(super) async fn count_cached(walker: &Walker, cache: &Cache) -> Result<u64, Failure> {
    let counts = ask_each(walker, cache, &Filter::default(), Command::Count).await?.into_iter();
    Ok(counts.map(|reply| if let Reply::Integer(count) = reply { count as u64 } else { 0 }).sum())
}

/// The items that each built-in database has in memory or on disk.
pub async fn count_built_in(walker: &Walker, cache: &Cache) -> Result<[u64; BUILT_IN_DATABASES as usize], Failure> {
    let mut sums = [0u64; BUILT_IN_DATABASES as usize];
    for reply in ask_each(walker, cache, &Filter::default(), Command::CountBuiltIn).await? {
        let Reply::Tokens(tokens) = reply else { return Err(Failure::Unreadable) };
        for (sum, token) in sums.iter_mut().zip(tokens) {
            let Token::Integer(count) = token else { return Err(Failure::Unreadable) };
            *sum = sum.saturating_add_signed(count);
        }
    }
    Ok(sums)
}

pub(super) async fn of_memory(
    walker: &Walker,
    cache: &Cache,
    cursor: u64,
    count: usize,
    filter: &Filter,
) -> Result<Page, Failure> {
    between_moves(walker, cache.id, || of_partitions(walker, cache.id, cursor, count, filter)).await
}

async fn of_partitions(
    walker: &Walker,
    id: CacheId,
    cursor: u64,
    count: usize,
    filter: &Filter,
) -> Result<Page, Failure> {
    let map = walker.core.map();
    let cache = map.cache(id).ok_or(Failure::CacheDeleted)?;
    let Range { start, end: partitions } = partitions(cache, filter);
    let (mut next, mut from) = cache.split_cursor(cursor).ok_or(Failure::BadCursor)?.max((start, 0));
    let mut keys = Vec::<Listed>::new();
    let mut width = 1;
    while next < partitions {
        let scan = |partition: usize| {
            let from = std::mem::take(&mut from);
            let count = (count - keys.len()) as u32;
            let scan = Scan { partition: PartitionId(partition as u16), from, count, filter: filter.clone() };
            (cache.id, Operation { key: Default::default(), command: Command::Scan(Box::new(scan)) })
        };
        for reply in walker.core.run_all((next..partitions.min(next + width)).map(scan).collect()).await? {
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
