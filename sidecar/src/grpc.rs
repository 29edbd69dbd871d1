//! The gRPC front end.

use std::sync::Arc;

use bytes::Bytes;
use larder_proto::cache::{
    DeleteRequest, DeleteResponse, GetRequest, GetResponse, PutRequest, PutResponse,
    cache_server::{Cache, CacheServer},
};
use larder_replication::{Command, Expiry, Failure, MAX_VALUE, Operation, Reply};
use tokio::net::TcpListener;
use tonic::{
    Code, Request, Response, Status,
    transport::{Server, server::TcpIncoming},
};

use crate::driver::{Driver, RunError};

/// Enough above the largest value that one a little too large gets our own error.
const MAX_REQUEST: usize = MAX_VALUE + (1 << 20);
const CALLS_PER_CONNECTION: u32 = 256;

pub async fn serve(listener: TcpListener, driver: Arc<Driver>) {
    let service = CacheServer::new(Api(driver)).max_decoding_message_size(MAX_REQUEST);
    let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
    if let Err(error) =
        Server::builder().max_concurrent_streams(CALLS_PER_CONNECTION).serve_with_incoming(service, incoming).await
    {
        tracing::error!(%error, "the gRPC server stopped");
    }
}

struct Api(Arc<Driver>);

impl Api {
    async fn run(&self, cache: &str, key: Bytes, command: Command) -> Result<Reply, Status> {
        self.0.run(cache, Operation { key, command }).await.map_err(|error| {
            let code = match &error {
                RunError::UnknownCache { .. } | RunError::Failed(Failure::CacheDeleted) => Code::NotFound,
                RunError::Failed(Failure::KeyTooLarge(_) | Failure::ValueTooLarge(_)) => Code::InvalidArgument,
                RunError::Failed(Failure::NotAnInteger | Failure::Overflow) => Code::FailedPrecondition,
                RunError::Failed(Failure::OutOfMemory) => Code::ResourceExhausted,
                RunError::Failed(Failure::TimedOut) => Code::DeadlineExceeded,
                RunError::Failed(Failure::Busy | Failure::Store(_)) => Code::Unavailable,
            };
            Status::new(code, error.to_string())
        })
    }
}

#[tonic::async_trait]
impl Cache for Api {
    async fn get(&self, request: Request<GetRequest>) -> Result<Response<GetResponse>, Status> {
        let GetRequest { cache, key } = request.into_inner();
        let value = if let Reply::Value(value) = self.run(&cache, key, Command::Get).await? { value } else { None };
        Ok(Response::new(GetResponse { value }))
    }

    async fn put(&self, request: Request<PutRequest>) -> Result<Response<PutResponse>, Status> {
        let PutRequest { cache, key, value, ttl_millis } = request.into_inner();
        let millis = i64::try_from(ttl_millis).map_err(|_| Status::invalid_argument("ttl_millis is out of range"))?;
        self.run(&cache, key, Command::put(value, if millis == 0 { Expiry::Default } else { Expiry::After(millis) }))
            .await?;
        Ok(Response::new(PutResponse {}))
    }

    async fn delete(&self, request: Request<DeleteRequest>) -> Result<Response<DeleteResponse>, Status> {
        let DeleteRequest { cache, key } = request.into_inner();
        Ok(Response::new(DeleteResponse {
            existed: self.run(&cache, key, Command::Delete).await? == Reply::Flag(true),
        }))
    }
}
