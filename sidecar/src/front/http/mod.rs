//! The HTTP front end. `openapi.json` is its contract.

mod caches;
mod items;
mod json;
mod query;
mod refusal;

use std::sync::Arc;

use axum::{
    Router,
    extract::{Request, State},
    http::{HeaderMap, Method, StatusCode, header, uri::Authority},
    response::{IntoResponse, Response},
    serve::Listener,
};
use percent_encoding::percent_decode_str;
use tokio::net::TcpListener;

use self::{query::Query, refusal::Refusal};
use super::limited::Limited;
use crate::{core::Core, walk::Walker};

struct Incoming(TcpListener, Arc<Core>);

impl Listener for Incoming {
    type Io = Limited;
    type Addr = ();

    async fn accept(&mut self) -> (Limited, ()) {
        loop {
            let (stream, _) = Listener::accept(&mut self.0).await;
            if let Ok(stream) = Limited::admit(stream, &self.1) {
                return (stream, ());
            }
        }
    }

    fn local_addr(&self) -> std::io::Result<()> {
        Ok(())
    }
}

pub async fn serve(listener: TcpListener, walker: Walker) {
    let core = walker.core.clone();
    // The path is taken apart by hand, because a key need not be UTF-8.
    let routes = Router::new().fallback(handle).with_state(walker);
    if let Err(error) = axum::serve(Incoming(listener, core), routes).await {
        tracing::error!(%error, "the HTTP server stopped");
    }
}

/// A page in a browser names its origin, or, having rebound its own name to this address, that name as the host.
fn is_from_a_page(headers: &HeaderMap) -> bool {
    let host = headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let is_local = |host: Authority| {
        let name = host.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost") || name.parse::<std::net::IpAddr>().is_ok()
    };
    headers.contains_key(header::ORIGIN)
        || headers.get("sec-fetch-site").is_some_and(|site| site != "none")
        || !host.is_some_and(is_local)
}

async fn handle(State(walker): State<Walker>, request: Request) -> Result<Response, Refusal> {
    let (head, body) = request.into_parts();
    if is_from_a_page(&head.headers) {
        let cause = "requests from web pages, or for a host other than localhost, are refused";
        return Err(Refusal(StatusCode::FORBIDDEN, cause.into()));
    }
    let query = Query::parse(head.uri.query().unwrap_or_default());
    let parts = Vec::from_iter(head.uri.path().splitn(6, '/'));
    let cache =
        parts.get(3).map(|cache| percent_decode_str(cache).decode_utf8_lossy().into_owned()).unwrap_or_default();
    let method = if head.method == Method::HEAD { "GET" } else { head.method.as_str() };
    let allow =
        |methods: &'static str| Ok((StatusCode::METHOD_NOT_ALLOWED, [(header::ALLOW, methods)]).into_response());
    let mut response = match (method, parts.get(1..).unwrap_or_default()) {
        ("GET", ["v1", "openapi.json"]) => {
            Ok(([(header::CONTENT_TYPE, "application/json")], include_str!("openapi.json")).into_response())
        }
        ("GET", ["v1", "caches"]) => caches::list(&walker).await,
        ("GET", ["v1", "caches", _]) => caches::describe(&walker, cache, query).await,
        ("GET", ["v1", "caches", _, "keys"]) => caches::scan(&walker, cache, query).await,
        ("DELETE", ["v1", "caches", _, "keys"]) => caches::clear(&walker, cache, query).await,
        ("GET", ["v1", "caches", _, "events"]) => caches::events(&walker, cache, query, &head.headers).await,
        ("GET", ["v1", "caches", _, "regions"]) => caches::list_regions(&walker, cache, query).await,
        ("PUT" | "DELETE", ["v1", "caches", _, "regions", region]) => {
            let region = percent_decode_str(region).decode_utf8_lossy().into_owned();
            query.finish()?;
            match method {
                "PUT" => caches::create_region(&walker, cache, region).await,
                _ => caches::drop_region(&walker, cache, region).await,
            }
        }
        ("POST", ["v1", "caches", _, "flush"]) => caches::flush(&walker, cache).await,
        ("POST", ["v1", "caches", _, "batch"]) => items::batch(&walker, cache, body).await,
        ("GET" | "PUT" | "DELETE" | "POST" | "PATCH", ["v1", "caches", _, "keys", key]) => {
            items::handle(&walker, method, (cache, percent_decode_str(key).collect()), query, &head.headers, body).await
        }
        (_, ["v1", "openapi.json" | "caches"] | ["v1", "caches", _] | ["v1", "caches", _, "events" | "regions"]) => {
            allow("GET, HEAD")
        }
        (_, ["v1", "caches", _, "keys"]) => allow("GET, HEAD, DELETE"),
        (_, ["v1", "caches", _, "regions", _]) => allow("PUT, DELETE"),
        (_, ["v1", "caches", _, "flush" | "batch"]) => allow("POST"),
        (_, ["v1", "caches", _, "keys", _]) => allow("GET, HEAD, PUT, DELETE, POST, PATCH"),
        _ => Err(Refusal(StatusCode::NOT_FOUND, "there is no such path; see /v1/openapi.json".into())),
    }?;
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, header::HeaderValue::from_static("nosniff"));
    Ok(response)
}
