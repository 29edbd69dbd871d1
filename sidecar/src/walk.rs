//! Walks all of a cache's partitions by a cursor, with nothing kept between calls.
//!
//! A cursor is a partition's number above a position in its hash order, so it may be resumed at any member, and
//! through any failover or move. It begins and ends at 0.

use std::sync::Arc;

use larder_placement::{CacheId, PartitionId};
use larder_replication::{Command, Failure, Filter, Listed, MAX_PAGE, Operation, POSITION_BITS, Reply, Scan};

use crate::driver::Driver;

/// The most partitions that are asked at once. The number grows while they have too little to fill the page.
const WIDEST: usize = 32;

/// About `count` keys from `cursor` on, and the next cursor.
pub async fn page(
    driver: &Arc<Driver>,
    cache: CacheId,
    cursor: u64,
    count: usize,
    filter: &Filter,
) -> Result<(Vec<Listed>, u64), Failure> {
    let partitions = driver.view().map.cache(cache).ok_or(Failure::CacheDeleted)?.partitions.len();
    let (mut next, mut from) = ((cursor >> POSITION_BITS) as usize, cursor & ((1 << POSITION_BITS) - 1));
    if next >= partitions {
        return Err(Failure::BadCursor);
    }
    let (mut keys, mut width, count) = (Vec::<Listed>::new(), 1, count.clamp(1, MAX_PAGE));
    while next < partitions {
        let scan = |partition: usize| {
            let (from, count) = (std::mem::take(&mut from), (count - keys.len()) as u32);
            let scan = Scan { partition: PartitionId(partition as u16), from, count, filter: filter.clone() };
            (cache, Operation { key: Default::default(), command: Command::Scan(Box::new(scan)) })
        };
        for answer in driver.start_all((next..partitions.min(next + width)).map(scan).collect()).await {
            let rest = match answer.get().await {
                Reply::Page { keys: more, next: rest } => {
                    keys.extend(more);
                    rest
                }
                Reply::Failed(failure) => return Err(failure),
                _ => return Err(Failure::BadCursor),
            };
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

/// Deletes what the filter finds, and returns how many items that was. One that is written meanwhile may stay.
pub async fn clear(driver: &Arc<Driver>, cache: CacheId, filter: &Filter) -> Result<u64, Failure> {
    let (mut cursor, mut removed) = (0, 0);
    loop {
        let (keys, next) = page(driver, cache, cursor, MAX_PAGE, filter).await?;
        let delete = |Listed { key, version, .. }| (cache, Operation { key, command: Command::DeleteIf(version) });
        for answer in driver.start_all(keys.into_iter().map(delete).collect()).await {
            match answer.get().await {
                Reply::Failed(failure) => return Err(failure),
                reply => removed += u64::from(reply == Reply::Flag(true)),
            }
        }
        if next == 0 {
            return Ok(removed);
        }
        cursor = next;
    }
}
