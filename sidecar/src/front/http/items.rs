//! The routes that speak of single items.

use axum::{
    Json,
    body::{Body, Bytes, HttpBody, to_bytes},
    http::{HeaderMap, HeaderName, StatusCode, header},
    response::{AppendHeaders, IntoResponse, Response},
};
use larder_proto::cache::{
    BatchRequest, Call, DeleteRequest, ExpireRequest, Field, GetRequest, GetResponse, IncrementRequest, PutRequest,
    call::Request, outcome::Response as Outcome,
};
use larder_values::MAX_VALUE;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::{
    json::{self, Data},
    query::Query,
    refusal::{Refusal, bad_request},
};
use crate::{
    clock,
    front::{
        api::{self, ApiError},
        held_room::HeldRoom,
    },
    memory::{ReplyRoom, SLOW_CLIENT, Share},
    walk::Walker,
};

const IN_A_HEADER: &AsciiSet = &CONTROLS.add(b'%').add(b',').add(b' ');

/// A body that keeps its share of memory until it has been sent.
struct Holding {
    body: Bytes,
    _room: HeldRoom,
}

impl AsRef<[u8]> for Holding {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

/// A precondition: `Some(None)` for `*`, and otherwise the one version that it names.
fn condition(headers: &HeaderMap, name: HeaderName) -> Result<Option<Option<u64>>, Refusal> {
    let parse = |text: &str| match text.trim() {
        "*" => Some(None),
        tag => tag.trim_matches('"').parse().ok().filter(|&version| version > 0).map(Some),
    };
    let invalid = || bad_request(format_args!("{name} must be * or one ETag of this cache"));
    headers.get(&name).map(|value| value.to_str().ok().and_then(parse).ok_or_else(invalid)).transpose()
}

fn etag(version: u64) -> (&'static str, String) {
    ("etag", format!("\"{version}\""))
}

/// Seconds, which may have a fraction, as milliseconds.
fn millis(seconds: Option<f64>) -> Result<u64, Refusal> {
    let millis = seconds.map(|seconds| (seconds * 1e3).ceil());
    millis.map_or(Ok(0), |millis| {
        (millis >= 1.0).then_some(millis as u64).ok_or_else(|| bad_request("ttl must be above 0"))
    })
}

fn found(item: GetResponse, room: Vec<Share>) -> Response {
    let ttl = Some(item.expires_at_millis)
        .filter(|&at| at > 0)
        .map(|at| at.saturating_sub(clock::unix_millis()) as f64 / 1e3);
    let mut headers =
        Vec::from_iter([etag(item.version)].into_iter().chain(ttl.map(|ttl| ("larder-ttl", ttl.to_string()))));
    headers.extend(item.tags.iter().map(|tag| ("larder-tag", utf8_percent_encode(tag, IN_A_HEADER).to_string())));
    let (kind, body) = item.value.clone().map_or_else(
        || ("application/json", json::item(&item).to_string().into()),
        |value| ("application/octet-stream", value),
    );
    (
        [(header::CONTENT_TYPE, kind)],
        AppendHeaders(headers),
        Bytes::from_owner(Holding { body, _room: HeldRoom::new(room) }),
    )
        .into_response()
}

pub async fn handle(
    walker: &Walker,
    method: &str,
    (cache, key): (String, Bytes),
    mut query: Query,
    headers: &HeaderMap,
    body: Body,
) -> Result<Response, Refusal> {
    let region = query.take("region")?.unwrap_or_default();
    let missing = || Refusal(StatusCode::NOT_FOUND, "no such key".into());
    let done = |existed: bool| existed.then(|| StatusCode::NO_CONTENT.into_response()).ok_or_else(missing);
    match (method, condition(headers, header::IF_MATCH)?, condition(headers, header::IF_NONE_MATCH)?) {
        ("GET", wanted, unwanted) => {
            query.finish()?;
            let (item, room) =
                ReplyRoom::run(&walker.core.memory, api::get(walker, GetRequest { cache, key, region })).await;
            let item = item?;
            let is = |condition: Option<u64>| condition.is_none_or(|version| version == item.version);
            match item.version {
                0 => Err(missing()),
                _ if !wanted.is_none_or(is) => Err(ApiError::Changed.into()),
                version if unwanted.is_some_and(is) => Ok((StatusCode::NOT_MODIFIED, [etag(version)]).into_response()),
                _ => Ok(found(item, room)),
            }
        }
        ("PUT", wanted, unwanted @ None) | ("PUT", wanted @ None, unwanted @ Some(None)) => {
            let ttl_millis = millis(query.take("ttl")?)?;
            let tags = query.tags()?;
            query.finish()?;
            let (value, _share) = receive(walker, body).await?;
            let if_version = wanted.flatten().or(unwanted.map(|_| 0));
            let request = PutRequest {
                cache,
                key,
                value,
                ttl_millis,
                region,
                tags,
                if_version,
                if_present: wanted.is_some(),
                fields: Vec::new(),
            };
            Ok((StatusCode::NO_CONTENT, [etag(api::put(walker, request).await?.version)]).into_response())
        }
        ("DELETE", wanted, None) => {
            query.finish()?;
            done(api::delete(walker, DeleteRequest { cache, key, region, if_version: wanted.flatten() }).await?.existed)
        }
        ("POST", None, None) => {
            let by = query.take("increment")?.ok_or_else(|| bad_request("POST needs the parameter increment"))?;
            query.finish()?;
            Ok(Json(json!({"value": api::increment(walker, IncrementRequest { cache, key, region, by }).await?.value}))
                .into_response())
        }
        ("PATCH", None, None) => {
            let ttl: String = query.take("ttl")?.ok_or_else(|| bad_request("PATCH needs the parameter ttl"))?;
            let ttl_millis = millis((ttl != "none").then(|| ttl.parse().unwrap_or(0.0)))?;
            query.finish()?;
            done(api::expire(walker, ExpireRequest { cache, key, region, ttl_millis }).await?.existed)
        }
        _ => Err(bad_request(format_args!("{method} does not take that precondition"))),
    }
}

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct JsonField {
    name: Data,
    value: Data,
}

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct JsonCall {
    op: String,
    key: Data,
    #[serde(default)]
    region: String,
    #[serde(default)]
    value: Data,
    #[serde(default)]
    fields: Vec<JsonField>,
    #[serde(default)]
    tags: Vec<String>,
    ttl: Option<f64>,
    if_version: Option<String>,
    by: Option<i64>,
}

impl JsonCall {
    fn call(self, cache: String) -> Result<Call, Refusal> {
        let key = self.key.0;
        let region = self.region;
        let ttl_millis = millis(self.ttl)?;
        let if_version =
            self.if_version.map(|text| text.parse().map_err(|_| bad_request("ifVersion is not valid"))).transpose()?;
        let request = match &*self.op {
            "put" => {
                let fields = self.fields.into_iter().map(|it| Field { name: it.name.0, value: it.value.0 }).collect();
                Request::Put(PutRequest {
                    cache,
                    key,
                    value: self.value.0,
                    ttl_millis,
                    region,
                    tags: self.tags,
                    if_version,
                    fields,
                    if_present: false,
                })
            }
            "delete" => Request::Delete(DeleteRequest { cache, key, region, if_version }),
            _ if if_version.is_some() => return Err(bad_request("only put and delete take ifVersion")),
            "get" => Request::Get(GetRequest { cache, key, region }),
            "increment" => Request::Increment(IncrementRequest { cache, key, region, by: self.by.unwrap_or(1) }),
            "expire" => Request::Expire(ExpireRequest { cache, key, region, ttl_millis }),
            _ => return Err(bad_request("op must be get, put, delete, increment or expire")),
        };
        Ok(Call { request: Some(request) })
    }
}

pub async fn batch(walker: &Walker, cache: String, body: Body) -> Result<Response, Refusal> {
    let (body, _share) = receive(walker, body).await?;
    let calls = serde_json::from_slice::<Vec<JsonCall>>(&body).map_err(bad_request)?;
    let calls = calls.into_iter().map(|call| call.call(cache.clone())).collect::<Result<_, _>>()?;
    let (batch, room) = ReplyRoom::run(&walker.core.memory, api::batch(walker, BatchRequest { calls })).await;
    let batch = batch?;
    let outcomes = batch.outcomes.into_iter().filter_map(|outcome| outcome.response).map(|outcome| match outcome {
        Outcome::Get(item) => json!({"item": (item.version > 0).then(|| json::item(&item))}),
        Outcome::Put(put) => json!({"version": put.version.to_string()}),
        Outcome::Delete(deleted) => json!({"existed": deleted.existed}),
        Outcome::Expire(expired) => json!({"existed": expired.existed}),
        Outcome::Increment(sum) => json!({"value": sum.value}),
        Outcome::Error(error) => {
            json!({"error": error.message, "code": format!("{:?}", tonic::Code::from(error.code))})
        }
    });
    let body = Holding { body: Value::from_iter(outcomes).to_string().into(), _room: HeldRoom::new(room) };
    Ok(([(header::CONTENT_TYPE, "application/json")], Bytes::from_owner(body)).into_response())
}

/// The body, with the share of memory that it has waited for.
async fn receive(walker: &Walker, body: Body) -> Result<(Bytes, Share), Refusal> {
    let too_large = || {
        Refusal(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body is incomplete, or over the limit of {MAX_VALUE} bytes"),
        )
    };
    let too_slow = |_| Refusal(StatusCode::REQUEST_TIMEOUT, format!("the body did not arrive within {SLOW_CLIENT:?}"));
    let length = Some(body.size_hint().upper().unwrap_or(MAX_VALUE as u64))
        .filter(|&it| it <= MAX_VALUE as u64)
        .ok_or_else(too_large)?;
    let share = walker.core.memory.requests.take(length as usize).await;
    Ok((timeout(SLOW_CLIENT, to_bytes(body, MAX_VALUE)).await.map_err(too_slow)?.map_err(|_| too_large())?, share))
}
