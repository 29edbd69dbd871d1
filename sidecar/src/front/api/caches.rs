//! The calls on whole caches.

use larder_partition::Filter;
use larder_placement::{Cache, Keyspace};
use larder_proto::cache::{
    self as proto, ClearRequest, ClearResponse, CountRequest, CountResponse, FlushRequest, FlushResponse,
    ListCachesRequest, ListCachesResponse, ScanRequest, ScanResponse,
};
use larder_values::Tags;

use super::{
    error::ApiError,
    items,
    names::{find_cache, page_of},
    regions::{Within, split},
};
use crate::walk::{self, Walker};

async fn filter_of(walker: &Walker, cache: &Cache, filter: Option<proto::Filter>) -> Result<Filter, ApiError> {
    let proto::Filter { region, tags, all_tags } = filter.unwrap_or_default();
    let of_region = Within::named(cache, &region)?.filter(walker).await?;
    Tags::new(&tags)?;
    Ok(Filter { tags, all_tags, ..of_region })
}

pub async fn list_caches(walker: &Walker, _: ListCachesRequest) -> Result<ListCachesResponse, ApiError> {
    let describe = |cache: &Cache| proto::CacheInfo {
        name: cache.name.clone(),
        redis_database: cache.settings.redis_database,
        regions: cache.regions.iter().map(|region| region.name.clone()).collect(),
    };
    Ok(ListCachesResponse { caches: walker.core.map().caches.iter().map(describe).collect() })
}

pub async fn scan(walker: &Walker, request: ScanRequest) -> Result<ScanResponse, ApiError> {
    let map = walker.core.map();
    let cache = find_cache(walker, &map, &request.cache)?;
    let (cursor, count) = page_of(cache, &request.cursor, request.count)?;
    let filter = filter_of(walker, cache, request.filter).await?;
    let (listed, next) = walk::page(walker, cache.id, cursor, count, &filter).await?;
    let entry = |key, version| {
        let (region, key) = split(cache, &filter, &key);
        proto::Key { region, key, version, ..Default::default() }
    };
    if !request.with_items {
        let keys = listed.into_iter().map(|listed| entry(listed.key, listed.version.0)).collect();
        return Ok(ScanResponse { keys, cursor: cache.seal_cursor(next).into() });
    }
    let keys = (cursor, listed.into_iter().map(|listed| listed.key).collect());
    let (found, rest) = walk::items::read(walker, cache, keys, &filter, request.max_bytes as usize).await?;
    let with_item = |(key, found): walk::items::Found| match found.map(items::whole) {
        Ok(item) => proto::Key { version: item.version, item: Some(item), ..entry(key, 0) },
        Err(failure) => proto::Key { error: Some(ApiError::from(failure).into()), ..entry(key, 0) },
    };
    let keys = found.into_iter().map(with_item).collect();
    Ok(ScanResponse { keys, cursor: cache.seal_cursor(rest.unwrap_or(next)).into() })
}

pub async fn count(walker: &Walker, request: CountRequest) -> Result<CountResponse, ApiError> {
    let map = walker.core.map();
    let cache = find_cache(walker, &map, &request.cache)?;
    let filter = filter_of(walker, cache, request.filter).await?;
    let items = match filter.is_everything() {
        true => walk::count(walker, cache.database(Keyspace::Own)).await?,
        false => walk::count_matches(walker, cache, &filter).await?,
    };
    Ok(CountResponse { items })
}

pub async fn clear(walker: &Walker, request: ClearRequest) -> Result<ClearResponse, ApiError> {
    let map = walker.core.map();
    let cache = find_cache(walker, &map, &request.cache)?;
    let filter = filter_of(walker, cache, request.filter).await?;
    if request.all != (filter.region().is_none() && filter.tags.is_empty()) {
        return Err(ApiError::Invalid("the filter must name a region or a tag, or else `all` must be set".into()));
    }
    Ok(ClearResponse { removed: walk::clear(walker, cache.id, &filter).await? })
}

pub async fn flush(walker: &Walker, request: FlushRequest) -> Result<FlushResponse, ApiError> {
    let cache = find_cache(walker, &walker.core.map(), &request.cache)?.id;
    Ok(walk::flush(walker, cache).await.map(|()| FlushResponse {})?)
}
