//! The HTTP front end.

use std::sync::Arc;

use axum::{
    Router,
    body::{Body, Bytes, HttpBody, to_bytes},
    extract::State,
    http::{HeaderMap, Method, StatusCode, Uri, header, uri::Authority},
    response::{IntoResponse, Response},
};
use larder_replication::{Command, Expiry, Failure, MAX_VALUE, Operation, Reply};
use percent_encoding::percent_decode_str;
use tokio::{net::TcpListener, time::timeout};

use crate::{
    driver::{Driver, RunError},
    memory::{SLOW_CLIENT, Share},
};

type Refusal = (StatusCode, String);

/// A value that keeps its share of memory until it has been sent.
struct Holding<R> {
    value: Bytes,
    _room: R,
}

impl<R> AsRef<[u8]> for Holding<R> {
    fn as_ref(&self) -> &[u8] {
        &self.value
    }
}

pub async fn serve(listener: TcpListener, driver: Arc<Driver>) {
    // The path is taken apart by hand, because a key need not be UTF-8.
    if let Err(error) = axum::serve(listener, Router::new().fallback(handle).with_state(driver)).await {
        tracing::error!(%error, "the HTTP server stopped");
    }
}

fn refuse(status: StatusCode, cause: impl std::fmt::Display) -> Refusal {
    (status, format!("{cause}\n"))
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

async fn handle(
    State(driver): State<Arc<Driver>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Refusal> {
    if is_from_a_page(&headers) {
        return Err(refuse(
            StatusCode::FORBIDDEN,
            "requests from web pages, or for a host other than localhost, are refused",
        ));
    }
    let (cache, key) = uri
        .path()
        .strip_prefix("/v1/caches/")
        .and_then(|rest| rest.split_once("/keys/"))
        .ok_or_else(|| refuse(StatusCode::NOT_FOUND, "the path must be /v1/caches/CACHE/keys/KEY"))?;
    if uri.query().is_some() {
        return Err(refuse(StatusCode::BAD_REQUEST, "there are no query parameters; write a ? in a key as %3F"));
    }
    let cache = driver.cache(&driver.view().map, &percent_decode_str(cache).decode_utf8_lossy()).map(|cache| cache.id);
    let cache = cache.map_err(|error| refuse(status(&error), error))?;
    let length = body.size_hint().upper().map_or(MAX_VALUE, |length| length as usize);
    let _share = if length > 0 { driver.memory.requests.take(length).await } else { Share::default() };
    let command = match method {
        Method::GET | Method::HEAD => Command::Get,
        Method::DELETE => Command::Delete,
        Method::PUT => {
            let too_large = |_| {
                refuse(
                    StatusCode::PAYLOAD_TOO_LARGE,
                    format_args!("the value is incomplete, or over the limit of {MAX_VALUE} bytes"),
                )
            };
            let too_slow = |_| {
                refuse(StatusCode::REQUEST_TIMEOUT, format_args!("the value did not arrive within {SLOW_CLIENT:?}"))
            };
            Command::put(
                timeout(SLOW_CLIENT, to_bytes(body, MAX_VALUE)).await.map_err(too_slow)?.map_err(too_large)?,
                Expiry::Default,
            )
        }
        _ => return Ok((StatusCode::METHOD_NOT_ALLOWED, [(header::ALLOW, "GET, HEAD, PUT, DELETE")]).into_response()),
    };
    let operation = Operation { key: percent_decode_str(key).collect(), command };
    let room = if operation.command.is_read() { Some(driver.memory.room_for_reply().await) } else { None };
    match driver.run(cache, operation).await {
        Ok(Reply::Value(Some(value))) => {
            Ok(([(header::X_CONTENT_TYPE_OPTIONS, "nosniff")], Bytes::from_owner(Holding { value, _room: room }))
                .into_response())
        }
        Ok(Reply::Flag(true)) => Ok(StatusCode::NO_CONTENT.into_response()),
        Ok(_) => Err(refuse(StatusCode::NOT_FOUND, "no such key")),
        Err(error) => Err(refuse(status(&error), error)),
    }
}

fn status(error: &RunError) -> StatusCode {
    match error {
        RunError::UnknownCache { .. } | RunError::Failed(Failure::CacheDeleted) => StatusCode::NOT_FOUND,
        RunError::Failed(Failure::KeyTooLarge(_)) => StatusCode::URI_TOO_LONG,
        RunError::Failed(Failure::ValueTooLarge(_) | Failure::TooLargeForMember { .. }) => {
            StatusCode::PAYLOAD_TOO_LARGE
        }
        RunError::Failed(Failure::BadTags | Failure::BadCursor) => StatusCode::BAD_REQUEST,
        RunError::Failed(
            Failure::NotAnInteger
            | Failure::FieldNotAnInteger
            | Failure::Overflow
            | Failure::WrongKind
            | Failure::Rejected(_)
            | Failure::NoPolicy
            | Failure::NotARow,
        ) => StatusCode::CONFLICT,
        RunError::Failed(Failure::OutOfMemory) => StatusCode::INSUFFICIENT_STORAGE,
        RunError::Failed(Failure::TimedOut) => StatusCode::GATEWAY_TIMEOUT,
        RunError::Failed(Failure::Busy | Failure::Store(_)) => StatusCode::SERVICE_UNAVAILABLE,
    }
}
