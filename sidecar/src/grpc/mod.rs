//! The gRPC front end.

mod room;

use std::sync::Arc;

use bytes::{Buf, Bytes};
use larder_placement::Cache as MapCache;
use larder_proto::cache::{
    self as proto, ClearRequest, ClearResponse, DeleteRequest, DeleteResponse, GetRequest, GetResponse, PutRequest,
    PutResponse, ScanRequest, ScanResponse,
    cache_server::{Cache, CacheServer},
};
use larder_replication::{
    Command, Condition, Expiry, Failure, Filter, Kind, MAX_VALUE, Operation, Reply, Seq, Tags, fields,
};
use tokio::net::TcpListener;
use tonic::{
    Code, Request, Response, Status,
    service::Routes,
    transport::{Server, server::TcpIncoming},
};

use crate::{
    driver::{Driver, RunError},
    walk,
};

/// Enough above the largest value that one a little too large gets our own error.
const MAX_REQUEST: usize = MAX_VALUE + (1 << 20);
/// A call that waits for memory keeps its window. The connection's is larger than all of those together, or the
/// waiting calls would starve the one that has the memory.
const CALLS: u32 = 32;
const CALL_WINDOW: u32 = 64 << 10;

pub async fn serve(listener: TcpListener, driver: Arc<Driver>) {
    let service = CacheServer::new(Api(driver.clone())).max_decoding_message_size(MAX_REQUEST);
    let routes =
        Routes::new(service).into_axum_router().layer(axum::middleware::from_fn_with_state(driver, room::make_room));
    let mut server = Server::builder()
        .max_concurrent_streams(CALLS)
        .initial_stream_window_size(CALL_WINDOW)
        .initial_connection_window_size(2 * CALLS * CALL_WINDOW);
    if let Err(error) =
        server.add_routes(routes.into()).serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true))).await
    {
        tracing::error!(%error, "the gRPC server stopped");
    }
}

impl From<RunError> for Status {
    fn from(error: RunError) -> Self {
        let RunError::Failed(failure) = &error else { return Self::not_found(error.to_string()) };
        let code = match failure {
            Failure::CacheDeleted => Code::NotFound,
            Failure::KeyTooLarge(_)
            | Failure::ValueTooLarge(_)
            | Failure::TooLargeForMember { .. }
            | Failure::BadTags
            | Failure::BadCursor => Code::InvalidArgument,
            Failure::NotAnInteger
            | Failure::FieldNotAnInteger
            | Failure::Overflow
            | Failure::WrongKind
            | Failure::Rejected(_)
            | Failure::NoPolicy
            | Failure::NotARow => Code::FailedPrecondition,
            Failure::OutOfMemory => Code::ResourceExhausted,
            Failure::TimedOut => Code::DeadlineExceeded,
            Failure::Busy | Failure::Store(_) => Code::Unavailable,
        };
        Self::new(code, error.to_string())
    }
}

fn prefix<'a>(cache: &'a MapCache, region: &str) -> Result<&'a str, Status> {
    let found = cache.regions.iter().find(|found| found.name == region).map(|found| found.prefix.as_str());
    let unknown = || {
        Status::not_found(format!(
            "the cache {} has no CacheRegion called {:?}",
            cache.name,
            region.chars().take(253).collect::<String>()
        ))
    };
    if region.is_empty() { Ok("") } else { found.ok_or_else(unknown) }
}

fn filter(cache: &MapCache, filter: Option<proto::Filter>) -> Result<Filter, Status> {
    let proto::Filter { region, tags, all_tags } = filter.unwrap_or_default();
    prefix(cache, &region)?;
    Tags::new(&tags).map_err(RunError::Failed)?;
    Ok(Filter { region: Some(region).filter(|region| !region.is_empty()), tags, all_tags })
}

struct Api(Arc<Driver>);

impl Api {
    async fn run(&self, cache: &str, region: &str, key: Bytes, command: Command) -> Result<Reply, Status> {
        let view = self.0.view();
        let found = self.0.cache(&view.map, cache)?;
        let (cache, key) = (found.id, [prefix(found, region)?.as_bytes(), &key].concat().into());
        // The view holds tables that may be dropped meanwhile.
        drop(view);
        Ok(self.0.run(cache, Operation { key, command }).await?)
    }
}

#[tonic::async_trait]
impl Cache for Api {
    async fn get(&self, request: Request<GetRequest>) -> Result<Response<GetResponse>, Status> {
        let GetRequest { cache, key, region } = request.into_inner();
        let Reply::Item(Some(found)) = self.run(&cache, &region, key, Command::Fetch).await? else {
            return Ok(Response::new(GetResponse::default()));
        };
        let (item, Seq(version)) = *found;
        let field =
            |(name, value)| proto::Field { name: item.value.slice_ref(name), value: item.value.slice_ref(value) };
        Ok(Response::new(GetResponse {
            value: (item.kind == Kind::String).then(|| item.value.clone()),
            fields: if item.kind == Kind::Hash { fields(&item.value).map(field).collect() } else { Vec::new() },
            version,
            tags: item.tags.to_vec(),
            created_at_millis: item.created_at,
            expires_at_millis: item.expires_at.unwrap_or(0),
        }))
    }

    async fn put(&self, request: Request<PutRequest>) -> Result<Response<PutResponse>, Status> {
        let PutRequest { cache, key, value, ttl_millis, region, tags, if_version } = request.into_inner();
        let millis = i64::try_from(ttl_millis).map_err(|_| Status::invalid_argument("ttl_millis is out of range"))?;
        let expiry = if millis == 0 { Expiry::Default } else { Expiry::After(millis) };
        let condition = if_version.map_or(Condition::Always, |version| {
            if version == 0 { Condition::IfAbsent } else { Condition::IfVersion(Seq(version)) }
        });
        let command = Command::Put { value, tags: Tags::new(&tags).map_err(RunError::Failed)?, condition, expiry };
        match self.run(&cache, &region, key, command).await? {
            Reply::Version(Some(Seq(version))) => Ok(Response::new(PutResponse { version })),
            _ if condition == Condition::IfAbsent => Err(Status::already_exists("there is an item with this key")),
            _ => Err(Status::aborted("there is no item with this key and version")),
        }
    }

    async fn delete(&self, request: Request<DeleteRequest>) -> Result<Response<DeleteResponse>, Status> {
        let DeleteRequest { cache, key, region, if_version } = request.into_inner();
        let command = if_version.map_or(Command::Delete, |version| Command::DeleteIf(Seq(version)));
        match self.run(&cache, &region, key, command).await? == Reply::Flag(true) {
            false if if_version.is_some() => Err(Status::aborted("there is no item with this key and version")),
            existed => Ok(Response::new(DeleteResponse { existed })),
        }
    }

    async fn scan(&self, request: Request<ScanRequest>) -> Result<Response<ScanResponse>, Status> {
        let (mut request, map) = (request.into_inner(), self.0.view().map.clone());
        let cache = self.0.cache(&map, &request.cache)?;
        let cursor = match request.cursor.len() {
            0 => 0,
            16 if request.cursor.get_u64() == cache.id.0 => request.cursor.get_u64(),
            _ => return Err(Status::invalid_argument("the cursor is not one of this cache")),
        };
        let count = if request.count == 0 { 100 } else { larder_replication::MAX_PAGE.min(request.count as usize) };
        let (listed, next) = walk::page(&self.0, cache.id, cursor, count, &filter(cache, request.filter)?)
            .await
            .map_err(RunError::Failed)?;
        let key = |listed: larder_replication::Listed| {
            let (region, prefix) =
                cache.region(&listed.key).map(|region| (region.name.clone(), region.prefix.len())).unwrap_or_default();
            proto::Key { region, key: listed.key.slice(prefix..), version: listed.version.0 }
        };
        let cursor = if next == 0 { Bytes::new() } else { [cache.id.0, next].map(u64::to_be_bytes).concat().into() };
        Ok(Response::new(ScanResponse { keys: listed.into_iter().map(key).collect(), cursor }))
    }

    async fn flush(&self, request: Request<proto::FlushRequest>) -> Result<Response<proto::FlushResponse>, Status> {
        let cache = self.0.cache(&self.0.view().map, &request.get_ref().cache)?.id;
        walk::flush(&self.0, cache).await.map_err(RunError::Failed)?;
        Ok(Response::new(proto::FlushResponse {}))
    }

    async fn clear(&self, request: Request<ClearRequest>) -> Result<Response<ClearResponse>, Status> {
        let (request, map) = (request.into_inner(), self.0.view().map.clone());
        let cache = self.0.cache(&map, &request.cache)?;
        let filter = filter(cache, request.filter)?;
        if filter.region.is_none() && filter.tags.is_empty() {
            return Err(Status::invalid_argument("the filter must name a region or a tag"));
        }
        Ok(Response::new(ClearResponse {
            removed: walk::clear(&self.0, cache.id, &filter).await.map_err(RunError::Failed)?,
        }))
    }
}
