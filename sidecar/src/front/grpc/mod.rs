//! The gRPC front end.

mod room;

use futures::{StreamExt, stream::BoxStream};
use larder_proto::cache::{
    self as proto,
    cache_server::{Cache, CacheServer},
};
use larder_values::MAX_VALUE;
use tokio::net::TcpListener;
use tonic::{
    Request, Response, Status,
    service::Routes,
    transport::{Server, server::TcpIncoming},
};

use super::{
    api::{self, ApiError},
    limited::Limited,
};
use crate::walk::Walker;

/// Enough above the largest value that one a little too large gets our own error.
const MAX_REQUEST: usize = MAX_VALUE + (1 << 20);
/// A call that waits for memory keeps its window. The connection's is larger than all of those together, or the
/// waiting calls would starve the one that has the memory.
const CALLS: u32 = 32;
const CALL_WINDOW: u32 = 64 << 10;

pub async fn serve(listener: TcpListener, walker: Walker) {
    if let Err(error) = try_serve(listener, walker).await {
        tracing::error!(%error, "the gRPC server stopped");
    }
}

async fn try_serve(listener: TcpListener, walker: Walker) -> anyhow::Result<()> {
    let core = walker.core.clone();
    let (reporter, health) = tonic_health::server::health_reporter();
    reporter.set_serving::<CacheServer<Service>>().await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let routes = Routes::new(CacheServer::new(Service(walker)).max_decoding_message_size(MAX_REQUEST))
        .add_service(health)
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?)
        .into_axum_router()
        .layer(axum::middleware::from_fn_with_state(core.clone(), room::make_room));
    let incoming = TcpIncoming::from(listener);
    let incoming = incoming
        .filter_map(move |stream| std::future::ready(stream.map(|it| Limited::admit(it, &core).ok()).transpose()));
    let mut server = Server::builder()
        .max_concurrent_streams(CALLS)
        .initial_stream_window_size(CALL_WINDOW)
        .initial_connection_window_size(2 * CALLS * CALL_WINDOW);
    Ok(server.add_routes(routes.into()).serve_with_incoming(incoming).await?)
}

impl From<ApiError> for Status {
    fn from(error: ApiError) -> Self {
        Self::new(error.codes().0, error.to_string())
    }
}

struct Service(Walker);

/// Each call is the function of [`api`] with the same name.
macro_rules! calls {
    ($($name:ident $request:ident $response:ident,)*) => {
        #[tonic::async_trait]
        impl Cache for Service {
            $(async fn $name(&self, request: Request<proto::$request>) -> Result<Response<proto::$response>, Status> {
                Ok(Response::new(api::$name(&self.0, request.into_inner()).await?))
            })*

            type WatchStream = BoxStream<'static, Result<proto::Notification, Status>>;

            async fn watch(&self, request: Request<proto::WatchRequest>) -> Result<Response<Self::WatchStream>, Status> {
                Ok(Response::new(api::watch(&self.0, request.into_inner()).await?.map(Ok).boxed()))
            }
        }
    };
}

calls! {
    get GetRequest GetResponse,
    put PutRequest PutResponse,
    delete DeleteRequest DeleteResponse,
    increment IncrementRequest IncrementResponse,
    expire ExpireRequest ExpireResponse,
    batch BatchRequest BatchResponse,
    scan ScanRequest ScanResponse,
    count CountRequest CountResponse,
    clear ClearRequest ClearResponse,
    flush FlushRequest FlushResponse,
    create_region CreateRegionRequest CreateRegionResponse,
    list_regions ListRegionsRequest ListRegionsResponse,
    drop_region DropRegionRequest DropRegionResponse,
    list_caches ListCachesRequest ListCachesResponse,
}
