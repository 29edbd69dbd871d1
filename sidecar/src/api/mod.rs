//! The calls that gRPC and HTTP both offer, in the terms of the gRPC contract.

mod error;
mod items;

use std::sync::Arc;

use bytes::Bytes;
pub use error::ApiError;
use futures::{Stream, stream};
use larder_placement::{Cache, CacheId, ClusterMap};
use larder_proto::cache::{
    self as proto, ClearRequest, ClearResponse, CountRequest, CountResponse, FlushRequest, FlushResponse,
    ListCachesRequest, ListCachesResponse, Notification, ScanRequest, ScanResponse, WatchRequest, notification::Kind,
};
use larder_replication::{Failure, Filter, MAX_PAGE, Tags, Verb};

use crate::{
    driver::Driver,
    hub::{Notice, Subscriber, Watch},
    walk,
};

#[derive(Clone)]
pub struct Api(pub Arc<Driver>);

fn named(name: &str) -> String {
    format!("{:?}", name.chars().take(253).collect::<String>())
}

fn prefix<'a>(cache: &'a Cache, region: &str) -> Result<&'a str, ApiError> {
    let found = cache.regions.iter().find(|found| found.name == region).map(|found| found.prefix.as_str());
    let unknown = || ApiError::Unknown(format!("the cache {} has no CacheRegion called {}", cache.name, named(region)));
    if region.is_empty() { Ok("") } else { found.ok_or_else(unknown) }
}

/// The innermost region that a key is in, and the key there.
fn split(cache: &Cache, key: &Bytes) -> (String, Bytes) {
    cache
        .region(key)
        .map_or((String::new(), key.clone()), |region| (region.name.clone(), key.slice(region.prefix.len()..)))
}

fn filter(cache: &Cache, filter: Option<proto::Filter>) -> Result<Filter, ApiError> {
    let proto::Filter { region, tags, all_tags } = filter.unwrap_or_default();
    prefix(cache, &region)?;
    Tags::new(&tags)?;
    Ok(Filter { region: Some(region).filter(|region| !region.is_empty()), tags, all_tags })
}

fn notification(map: &ClusterMap, cache: CacheId, notice: Notice) -> Notification {
    let (Notice::Event(event), Some(cache)) = (notice, map.cache(cache)) else {
        return Notification { kind: Kind::Gap.into(), ..Notification::default() };
    };
    let kind = match event.verb {
        Verb::Expired => Kind::Expire,
        Verb::Evicted => Kind::Evict,
        _ if event.removed => Kind::Remove,
        _ => Kind::Put,
    };
    let (region, key) = split(cache, &event.key);
    Notification { kind: kind.into(), region, key, version: event.version.0 }
}

impl Api {
    fn cache<'a>(&self, map: &'a ClusterMap, name: &str) -> Result<&'a Cache, ApiError> {
        let unknown = || format!("the cluster {} has no NamedCache called {}", self.0.identity.cluster, named(name));
        map.cache_named(name).ok_or_else(|| ApiError::Unknown(unknown()))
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
        let not_ours = || ApiError::Invalid("the cursor is not one of this cache".into());
        let cursor = cache.open_cursor(&request.cursor).ok_or_else(not_ours)?;
        let count = if request.count == 0 { 100 } else { MAX_PAGE.min(request.count as usize) };
        let (listed, next) = walk::page(&self.0, cache.id, cursor, count, &filter(cache, request.filter)?).await?;
        let key = |listed: larder_replication::Listed| {
            let (region, key) = split(cache, &listed.key);
            proto::Key { region, key, version: listed.version.0 }
        };
        Ok(ScanResponse { keys: listed.into_iter().map(key).collect(), cursor: cache.seal_cursor(next).into() })
    }

    pub async fn count(&self, request: CountRequest) -> Result<CountResponse, ApiError> {
        let cache = self.cache(&self.0.map(), &request.cache)?.id;
        Ok(CountResponse { items: walk::count(&self.0, cache).await? })
    }

    pub async fn clear(&self, request: ClearRequest) -> Result<ClearResponse, ApiError> {
        let map = self.0.map();
        let cache = self.cache(&map, &request.cache)?;
        let filter = filter(cache, request.filter)?;
        if request.all != (filter.region.is_none() && filter.tags.is_empty()) {
            return Err(ApiError::Invalid("the filter must name a region or a tag, or else `all` must be set".into()));
        }
        Ok(ClearResponse { removed: walk::clear(&self.0, cache.id, &filter).await? })
    }

    pub async fn flush(&self, request: FlushRequest) -> Result<FlushResponse, ApiError> {
        let cache = self.cache(&self.0.map(), &request.cache)?.id;
        Ok(walk::flush(&self.0, cache).await.map(|()| FlushResponse {})?)
    }

    /// Returns once the subscription holds.
    pub async fn watch(&self, request: WatchRequest) -> Result<impl Stream<Item = Notification> + use<>, ApiError> {
        let (map, api) = (self.0.map(), self.clone());
        let cache = self.cache(&map, &request.cache)?;
        let (id, prefix) = (cache.id, prefix(cache, &request.region)?.as_bytes());
        let key = request.key.map(|key| Bytes::from([prefix, &key].concat()));
        if let Some(key) = key.as_ref().filter(|key| key.len() > larder_replication::MAX_KEY) {
            return Err(Failure::KeyTooLarge(key.len()).into());
        }
        let (mut subscriber, region) = (Subscriber::new(&self.0), Some(request.region).filter(|it| !it.is_empty()));
        subscriber.watch(Watch { cache: id, filter: Filter { region, ..Filter::default() }, key }).await?;
        let ready = Notification { kind: Kind::Ready.into(), ..Notification::default() };
        let rest = stream::unfold((subscriber, api), move |(subscriber, api)| async move {
            loop {
                match subscriber.inbox.pop() {
                    Some(notice) => return Some((notification(&api.0.map(), id, notice), (subscriber, api))),
                    None => subscriber.inbox.filled().await,
                }
            }
        });
        Ok(futures::StreamExt::chain(stream::iter([ready]), rest))
    }
}
