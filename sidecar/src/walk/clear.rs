//! Removes the items that a filter finds.

use larder_partition::{Command, Filter, Operation};
use larder_placement::CacheId;
use larder_values::{Failure, Listed, Reply};

use super::{
    pages::page,
    partitions::{LONG_PAGE, Page, Walker, drain, of_memory},
    stored::is_selective,
};

/// Removes what the filter finds, from a store that the cache owns too, and returns how many items that was. One
/// that is written meanwhile may stay.
pub async fn clear(walker: &Walker, id: CacheId, filter: &Filter) -> Result<u64, Failure> {
    let all_pages = |from| page(walker, id, from, LONG_PAGE, filter);
    if !is_selective(walker, filter) {
        // What a mapped table is owed would stay in memory.
        drain(walker, id, filter).await?;
        let removed = remove_all(walker, id, filter, all_pages).await?;
        return drain(walker, id, filter).await.map(|_| removed);
    }

    // Memory comes first, and so is cleared while the store is down.
    let map = walker.core.map();
    let cache = map.cache(id).ok_or(Failure::CacheDeleted)?;
    let cached = remove_all(walker, id, filter, |from| of_memory(walker, cache, from, LONG_PAGE, filter)).await?;
    if !cache.settings.owns_store() {
        return Ok(cached);
    }
    match remove_all(walker, id, filter, all_pages).await {
        Ok(stored) => Ok(cached + stored),
        Err(Failure::Store(why)) => Err(Failure::Store(format!(
            "{why}; the {cached} matches in memory are cleared, and those that only the store has are not"
        ))),
        Err(failure) => Err(failure),
    }
}

async fn remove_all<F: Future<Output = Result<Page, Failure>>>(
    walker: &Walker,
    cache: CacheId,
    filter: &Filter,
    page: impl Fn(u64) -> F,
) -> Result<u64, Failure> {
    let mut cursor = 0;
    let mut removed = 0;
    loop {
        let (keys, next) = page(cursor).await?;
        let clear = |Listed { key, .. }| (cache, Operation { key, command: Command::Clear(Box::new(filter.clone())) });
        let replies = walker.core.run_all(keys.into_iter().map(clear).collect()).await?;
        removed += replies.into_iter().filter(|reply| *reply == Reply::Flag(true)).count() as u64;
        if next == 0 {
            return Ok(removed);
        }
        cursor = next;
    }
}
