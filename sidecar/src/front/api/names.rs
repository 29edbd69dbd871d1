//! From the names and cursors in a request to what they stand for.

use larder_partition::MAX_PAGE;
use larder_placement::{Cache, ClusterMap};

use super::error::ApiError;
use crate::walk::Walker;

/// The name as an error quotes it.
pub fn named(name: &str) -> String {
    format!("{:?}", name.chars().take(253).collect::<String>())
}

/// Where a page begins, and about how long it is to be.
pub fn page_of(cache: &Cache, cursor: &[u8], count: u32) -> Result<(u64, usize), ApiError> {
    let cursor =
        cache.open_cursor(cursor).ok_or_else(|| ApiError::Invalid("the cursor is not one of this cache".into()))?;
    Ok((cursor, if count == 0 { 100 } else { MAX_PAGE.min(count as usize) }))
}

pub fn find_cache<'a>(walker: &Walker, map: &'a ClusterMap, name: &str) -> Result<&'a Cache, ApiError> {
    let unknown = || format!("the cluster {} has no NamedCache called {}", walker.core.identity.cluster, named(name));
    map.cache_named(name).ok_or_else(|| ApiError::Unknown(unknown()))
}
