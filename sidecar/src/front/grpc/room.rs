//! Has a call wait for its share of memory: before the rest of a large request is read, and before a value is.

use std::sync::Arc;

use axum::{
    body::{Body, Bytes},
    extract::{Request, State},
    middleware::Next,
    response::Response,
};
use futures::{StreamExt, stream};
use http_body_util::BodyExt;
use tokio::time::timeout;

use crate::{
    core::Core,
    front::held_room::HeldRoom,
    memory::{ReplyRoom, SLOW_CLIENT, Share},
};

/// A gRPC message begins with a flag and its length.
const PREFIX: usize = 5;

pub async fn make_room(State(core): State<Arc<Core>>, request: Request, next: Next) -> Response {
    // The other services' messages are small, and their streams may be idle for long.
    if !request.uri().path().starts_with("/larder.") {
        return next.run(request).await;
    }
    let (parts, body) = request.into_parts();
    let mut rest = body.into_data_stream();
    let mut first = Vec::new();
    while first.len() < PREFIX
        && let Ok(Some(Ok(bytes))) = timeout(SLOW_CLIENT, rest.next()).await
    {
        first.extend_from_slice(&bytes);
    }
    let length = first.get(1..PREFIX).and_then(|length| length.try_into().ok()).map_or(0, u32::from_be_bytes) as usize;
    // One that has all arrived has nothing to wait for.
    let _share = if length + PREFIX > first.len() { core.memory.requests.take(length).await } else { Share::default() };
    let rest = tokio_stream::StreamExt::timeout(rest, SLOW_CLIENT).map(|bytes| bytes.map_err(axum::Error::new)?);
    let reads = ["/Get", "/Batch"].iter().any(|call| parts.uri.path().ends_with(call));
    let call =
        next.run(Request::from_parts(parts, Body::from_stream(stream::iter([Ok(Bytes::from(first))]).chain(rest))));
    if !reads {
        return call.await;
    }
    let (response, shares) = ReplyRoom::run(&core.memory, call).await;
    let room = HeldRoom::new(shares);
    // The closure lives as long as the body does.
    response.map(|body| {
        Body::new(body.map_err(move |error| {
            let _held = &room;
            error
        }))
    })
}
