//! `/metrics`, `/livez` and `/readyz`, on the pod's address. Nothing here shows a key or a value.

use std::sync::{Arc, OnceLock};

use axum::{
    Router,
    extract::State,
    http::{
        StatusCode,
        header::{CONTENT_TYPE, RETRY_AFTER},
    },
    response::{IntoResponse, Response},
    routing::get,
};
use tokio::net::TcpListener;

use crate::{core::Core, services::stores::Stores};

/// Set once the member has joined.
pub type Joined = Arc<OnceLock<(Arc<Core>, Arc<Stores>)>>;
type Refusal = (StatusCode, &'static str);

const NOT_JOINED: Refusal = (StatusCode::SERVICE_UNAVAILABLE, "waiting for the operator\n");

pub async fn serve(listener: TcpListener, joined: Joined) {
    let routes =
        Router::new().route("/livez", get("ok\n")).route("/readyz", get(ready)).route("/metrics", get(metrics));
    if let Err(error) = axum::serve(listener, routes.with_state(joined)).await {
        tracing::error!(%error, "the admin server stopped");
    }
}

/// The application starts only once its caches answer.
async fn ready(State(joined): State<Joined>) -> Result<Response, Refusal> {
    let (core, stores) = joined.get().filter(|(core, _)| core.map().member(core.id()).is_some()).ok_or(NOT_JOINED)?;
    let map = core.map();
    match map.caches.iter().flat_map(|cache| &cache.partitions).map(|partition| partition.primary().is_some()).min() {
        None => Err((StatusCode::SERVICE_UNAVAILABLE, "the cluster has no NamedCache\n")),
        Some(false) => Err((StatusCode::SERVICE_UNAVAILABLE, "no member holds data yet\n")),
        Some(true) if stores.have_started() => Ok("ok\n".into_response()),
        // The header tells `larder dev` that this wait ends by itself.
        Some(true) => Ok((StatusCode::SERVICE_UNAVAILABLE, [(RETRY_AFTER, "1")], "claiming a store\n").into_response()),
    }
}

async fn metrics(State(joined): State<Joined>) -> Result<impl IntoResponse, Refusal> {
    let (core, stores) = joined.get().ok_or(NOT_JOINED)?;
    let text = core.turn(|state| core.metrics.render(&state.member, &stores.reports(&state.member)));
    Ok(([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text))
}
