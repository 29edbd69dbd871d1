//! Serves the page on loopback. It has no script and no outside asset, and nothing can be changed through it.

use std::{collections::HashMap, net::Ipv4Addr};

use anyhow::Context;
use axum::{
    Router,
    extract::{Query, State},
    http::{HeaderMap, StatusCode, header},
    response::{Html, IntoResponse, Response},
    routing::get,
};
use tokio::net::TcpListener;

use crate::{show, source::Source};

/// The page's address, and the server.
pub async fn start(source: Source, port: u16) -> anyhow::Result<(String, impl Future<Output = std::io::Result<()>>)> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await;
    let listener = listener.with_context(|| format!("cannot listen on port {port}; choose another with --port"))?;
    let address = format!("http://{}/", listener.local_addr()?);
    Ok((address, axum::serve(listener, Router::new().route("/", get(page)).with_state(source)).into_future()))
}

async fn page(
    State(source): State<Source>,
    Query(query): Query<HashMap<String, String>>,
    headers: HeaderMap,
) -> Response {
    // Another site's page could otherwise read this one, by pointing a name of its own at this address.
    let host = headers.get(header::HOST).and_then(|host| host.to_str().ok()?.split(':').next());
    if !matches!(host, Some("127.0.0.1" | "localhost")) {
        return (StatusCode::FORBIDDEN, "only localhost is served\n").into_response();
    }
    let policy =
        [(header::CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'")];
    match source.map().await {
        Ok(map) => {
            let (figures, remarks) = tokio::join!(source.figures(&map), source.remarks());
            (policy, Html(show::page(&map, &figures, &remarks, query.get("lose").map(String::as_str)))).into_response()
        }
        Err(error) => {
            (StatusCode::SERVICE_UNAVAILABLE, [(header::REFRESH, "3")], format!("{error:#}\n")).into_response()
        }
    }
}
