//! The region that a call names, and the calls on the regions that clients make.

use bytes::Bytes;
use larder_partition::Filter;
use larder_placement::{Cache, Keyspace, RuntimeRegion, client_key};
use larder_proto::cache::{
    CreateRegionRequest, CreateRegionResponse, DropRegionRequest, DropRegionResponse, ListRegionsRequest,
    ListRegionsResponse,
};
use larder_values::Failure;

use super::{
    error::ApiError,
    names::{find_cache, named, page_of},
};
use crate::walk::{Walker, regions};

/// A region of either kind, or none.
pub struct Within<'a> {
    cache: &'a Cache,
    name: &'a str,
    prefix: String,
    /// Whether this exists is known only to its partition.
    pub at_run_time: Option<RuntimeRegion<'a>>,
}

impl<'a> Within<'a> {
    pub fn named(cache: &'a Cache, name: &'a str) -> Result<Self, ApiError> {
        let none = Self { cache, name, prefix: String::new(), at_run_time: None };
        match cache.regions.iter().find(|region| region.name == name) {
            _ if name.is_empty() => Ok(none),
            Some(region) => Ok(Self { prefix: region.prefix.clone(), ..none }),
            None => match regions::named(cache, name.as_bytes()) {
                Ok(region) => Ok(Self { prefix: region.prefix(), at_run_time: Some(region), ..none }),
                Err(_) => Err(none.explain(Failure::NoRegion)),
            },
        }
    }

    pub fn key(&self, key: &[u8]) -> Bytes {
        Keyspace::Own.stored([self.prefix.as_bytes(), key].concat()).into()
    }

    pub fn explain(&self, failure: Failure) -> ApiError {
        let cache = &self.cache.name;
        let name = named(self.name);
        match failure {
            Failure::NoRegion => ApiError::Unknown(format!(
                "the cache {cache} has no CacheRegion called {name}, nor has a client made one"
            )),
            failure => failure.into(),
        }
    }

    pub async fn filter(&self, walker: &Walker) -> Result<Filter, ApiError> {
        match self.at_run_time {
            Some(region) => regions::find(walker, self.cache, region).await.map_err(|failure| self.explain(failure)),
            None if self.name.is_empty() => Ok(Filter::default()),
            None => Ok(Filter::of_region(self.name.into())),
        }
    }
}

/// The innermost region that a key is in, and the key there. A run-time region counts only if the filter names it.
pub fn split(cache: &Cache, filter: &Filter, key: &Bytes) -> (String, Bytes) {
    let at_run_time = filter.runtime_region().map(|region| (region.name(), region.prefix().len()));
    let declared = || cache.region(key).map(|region| (region.name.as_str(), region.prefix.len()));
    let (name, length) = at_run_time.or_else(declared).unwrap_or_default();
    let key = key.slice_ref(client_key(key));
    (name.into(), key.slice(length.min(key.len())..))
}

pub async fn create_region(walker: &Walker, request: CreateRegionRequest) -> Result<CreateRegionResponse, ApiError> {
    let map = walker.core.map();
    let cache = find_cache(walker, &map, &request.cache)?;
    let region = regions::named(cache, request.region.as_bytes()).map_err(ApiError::Invalid)?;
    Ok(CreateRegionResponse { created: regions::create(walker, cache, region).await? })
}

pub async fn list_regions(walker: &Walker, request: ListRegionsRequest) -> Result<ListRegionsResponse, ApiError> {
    let map = walker.core.map();
    let cache = find_cache(walker, &map, &request.cache)?;
    let (cursor, count) = page_of(cache, &request.cursor, request.count)?;
    let (regions, next) = regions::page(walker, cache, cursor, count).await?;
    Ok(ListRegionsResponse { regions, cursor: cache.seal_cursor(next).into() })
}

pub async fn drop_region(walker: &Walker, request: DropRegionRequest) -> Result<DropRegionResponse, ApiError> {
    let map = walker.core.map();
    let cache = find_cache(walker, &map, &request.cache)?;
    let region = regions::named(cache, request.region.as_bytes()).map_err(ApiError::Invalid)?;
    let within = Within::named(cache, &request.region)?;
    let removed = regions::drop(walker, cache, region).await;
    Ok(DropRegionResponse { removed: removed.map_err(|failure| within.explain(failure))? })
}
