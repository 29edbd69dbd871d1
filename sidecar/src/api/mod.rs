//! The calls that gRPC and HTTP both offer, in the terms of the gRPC contract.

mod error;
mod items;
mod regions;
mod watch;

use std::sync::Arc;

use larder_placement::{Cache, ClusterMap, Keyspace};
use larder_proto::cache::{
    self as proto, ClearRequest, ClearResponse, CountRequest, CountResponse, FlushRequest, FlushResponse,
    ListCachesRequest, ListCachesResponse, ScanRequest, ScanResponse,
};
use larder_replication::{Filter, MAX_PAGE, Tags};

use self::regions::{Within, split};
pub use self::{error::ApiError, items::fields_of};
use crate::{driver::Driver, walk};

#[derive(Clone)]
pub struct Api(pub Arc<Driver>);

fn named(name: &str) -> String {
    format!("{:?}", name.chars().take(253).collect::<String>())
}

/// Where a page begins, and about how long it is to be.
fn page_of(cache: &Cache, cursor: &[u8], count: u32) -> Result<(u64, usize), ApiError> {
    let cursor =
        cache.open_cursor(cursor).ok_or_else(|| ApiError::Invalid("the cursor is not one of this cache".into()))?;
    Ok((cursor, if count == 0 { 100 } else { MAX_PAGE.min(count as usize) }))
}

impl Api {
    fn cache<'a>(&self, map: &'a ClusterMap, name: &str) -> Result<&'a Cache, ApiError> {
        let unknown = || format!("the cluster {} has no NamedCache called {}", self.0.identity.cluster, named(name));
        map.cache_named(name).ok_or_else(|| ApiError::Unknown(unknown()))
    }

    async fn filter(&self, cache: &Cache, filter: Option<proto::Filter>) -> Result<Filter, ApiError> {
        let proto::Filter { region, tags, all_tags } = filter.unwrap_or_default();
        let of_region = Within::named(cache, &region)?.filter(self).await?;
        Tags::new(&tags)?;
        Ok(Filter { tags, all_tags, ..of_region })
    }

    pub async fn list_caches(&self, _: ListCachesRequest) -> Result<ListCachesResponse, ApiError> {
        let describe = |cache: &Cache| proto::CacheInfo {
            name: cache.name.clone(),
            redis_database: cache.settings.redis_database,
            regions: cache.regions.iter().map(|region| region.name.clone()).collect(),
        };
        Ok(ListCachesResponse { caches: self.0.map().caches.iter().map(describe).collect() })
    }

    pub async fn scan(&self, request: ScanRequest) -> Result<ScanResponse, ApiError> {
        let map = self.0.map();
        let cache = self.cache(&map, &request.cache)?;
        let (cursor, count) = page_of(cache, &request.cursor, request.count)?;
        let filter = self.filter(cache, request.filter).await?;
        let (listed, next) = walk::page(&self.0, cache.id, cursor, count, &filter).await?;
        let entry = |key, version| {
            let (region, key) = split(cache, &filter, &key);
            proto::Key { region, key, version, ..Default::default() }
        };
        if !request.with_items {
            let keys = listed.into_iter().map(|listed| entry(listed.key, listed.version.0)).collect();
            return Ok(ScanResponse { keys, cursor: cache.seal_cursor(next).into() });
        }
        let keys = (cursor, listed.into_iter().map(|listed| listed.key).collect());
        let (found, rest) = walk::items::read(&self.0, cache, keys, &filter, request.max_bytes as usize).await?;
        let with_item = |(key, found): walk::items::Found| match found.map(items::whole) {
            Ok(item) => proto::Key { version: item.version, item: Some(item), ..entry(key, 0) },
            Err(failure) => proto::Key { error: Some(ApiError::from(failure).into()), ..entry(key, 0) },
        };
        let keys = found.into_iter().map(with_item).collect();
        Ok(ScanResponse { keys, cursor: cache.seal_cursor(rest.unwrap_or(next)).into() })
    }

    pub async fn count(&self, request: CountRequest) -> Result<CountResponse, ApiError> {
        let map = self.0.map();
        let cache = self.cache(&map, &request.cache)?;
        let filter = self.filter(cache, request.filter).await?;
        let items = match filter.is_everything() {
            true => walk::count(&self.0, cache.database(Keyspace::Own)).await?,
            false => walk::count_matches(&self.0, cache, &filter).await?,
        };
        Ok(CountResponse { items })
    }

    pub async fn clear(&self, request: ClearRequest) -> Result<ClearResponse, ApiError> {
        let map = self.0.map();
        let cache = self.cache(&map, &request.cache)?;
        let filter = self.filter(cache, request.filter).await?;
        if request.all != (filter.region().is_none() && filter.tags.is_empty()) {
            return Err(ApiError::Invalid("the filter must name a region or a tag, or else `all` must be set".into()));
        }
        Ok(ClearResponse { removed: walk::clear(&self.0, cache.id, &filter).await? })
    }

    pub async fn flush(&self, request: FlushRequest) -> Result<FlushResponse, ApiError> {
        let cache = self.cache(&self.0.map(), &request.cache)?.id;
        Ok(walk::flush(&self.0, cache).await.map(|()| FlushResponse {})?)
    }
}
