//! The connection to the API server, which may vanish without closing anything.

use std::time::Duration;

use anyhow::Context;
use hyper_util::{
    client::legacy::{self, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use kube::{
    Client, Config,
    client::{Body, ConfigExt, retry::RetryPolicy},
};
use tower::{BoxError, ServiceBuilder, retry::RetryLayer};

const CONNECT: Duration = Duration::from_secs(5);
/// The system ends a connection, in use or idle, after this many probes at this interval have gone unanswered.
const PROBES: (u32, Duration) = (3, Duration::from_secs(3));
/// For a server that accepts and never answers.
const CALL: Duration = Duration::from_secs(15);
/// After this many seconds the server ends a watch, and five later we do.
pub const WATCH_SECONDS: u32 = 20;

pub async fn connect() -> anyhow::Result<Client> {
    let config = Config::infer().await.context("cannot find the API server")?;
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_connect_timeout(Some(CONNECT));
    tcp.set_keepalive(Some(PROBES.1));
    tcp.set_keepalive_interval(Some(PROBES.1));
    tcp.set_keepalive_retries(Some(PROBES.0));
    let https = legacy::Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .build::<_, Body>(config.rustls_https_connector_with_connector(tcp)?);
    let service = ServiceBuilder::new()
        .layer(config.base_uri_layer())
        .layer(RetryLayer::new(RetryPolicy::server_retry()))
        .option_layer(config.auth_layer()?)
        .layer(config.extra_headers_layer()?)
        .map_err(BoxError::from)
        .service(https);
    Ok(Client::new(service, config.default_namespace))
}

/// For a status, which people read.
pub fn describe(error: kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status) => anyhow::anyhow!("{}", status.message),
        kube::Error::Service(cause) => anyhow::anyhow!("{cause}"),
        error => error.into(),
    }
}

/// Gives up on `call` if it takes far longer than any should.
pub async fn in_time<T>(call: impl Future<Output = kube::Result<T>>) -> kube::Result<T> {
    let late = |_| Err(kube::Error::Service(format!("the API server did not answer within {CALL:?}").into()));
    tokio::time::timeout(CALL, call).await.unwrap_or_else(late)
}
