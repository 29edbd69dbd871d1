//! The routes that speak of whole caches.

use std::convert::Infallible;

use axum::{
    Json,
    http::{HeaderMap, StatusCode},
    response::{
        IntoResponse, Response, Sse,
        sse::{Event, KeepAlive},
    },
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use bytes::Bytes;
use futures::StreamExt;
use larder_proto::cache::{
    CacheInfo, ClearRequest, CountRequest, CreateRegionRequest, DropRegionRequest, FlushRequest, ListCachesRequest,
    ListRegionsRequest, Notification, ScanRequest, WatchRequest,
};
use serde_json::{Value, json};

use super::{
    json::{data, item},
    query::Query,
    refusal::{Refusal, bad_request},
};
use crate::{front::api, walk::Walker};

fn info(cache: &CacheInfo) -> Value {
    json!({"name": cache.name, "redisDatabase": cache.redis_database, "regions": cache.regions})
}

pub async fn list(walker: &Walker) -> Result<Response, Refusal> {
    let caches = api::list_caches(walker, ListCachesRequest {}).await?.caches;
    Ok(Json(json!({"caches": Value::from_iter(caches.iter().map(info))})).into_response())
}

pub async fn describe(walker: &Walker, cache: String, mut query: Query) -> Result<Response, Refusal> {
    let filter = query.filter()?;
    query.finish()?;
    let items = api::count(walker, CountRequest { cache: cache.clone(), filter }).await?.items;
    let mut found = api::list_caches(walker, ListCachesRequest {})
        .await?
        .caches
        .iter()
        .find(|it| it.name == cache)
        .map(info)
        .unwrap_or_default();
    found["items"] = items.into();
    Ok(Json(found).into_response())
}

fn opaque(text: Option<Bytes>, name: &str) -> Result<Bytes, Refusal> {
    URL_SAFE_NO_PAD
        .decode(text.unwrap_or_default())
        .map(Bytes::from)
        .map_err(|_| bad_request(format!("invalid {name}")))
}

fn next(cursor: &[u8]) -> Option<String> {
    Some(URL_SAFE_NO_PAD.encode(cursor)).filter(|cursor| !cursor.is_empty())
}

pub async fn scan(walker: &Walker, cache: String, mut query: Query) -> Result<Response, Refusal> {
    let request = ScanRequest {
        cache,
        cursor: opaque(query.bytes("cursor"), "cursor")?,
        filter: query.filter()?,
        count: query.take("count")?.unwrap_or(0),
        with_items: query.take("items")?.unwrap_or_default(),
        max_bytes: query.take("maxBytes")?.unwrap_or(0),
    };
    query.finish()?;
    let page = api::scan(walker, request).await?;
    let keys = page.keys.iter().map(|key| {
        let mut json = json!({"region": key.region, "key": data(&key.key), "version": key.version.to_string()});
        if let Some(found) = &key.item {
            json["item"] = item(found);
        }
        if let Some(error) = &key.error {
            json["error"] = error.message.clone().into();
        }
        json
    });
    Ok(Json(json!({"keys": Value::from_iter(keys), "cursor": next(&page.cursor)})).into_response())
}

pub async fn list_regions(walker: &Walker, cache: String, mut query: Query) -> Result<Response, Refusal> {
    let cursor = opaque(query.bytes("cursor"), "cursor")?;
    let count = query.take("count")?.unwrap_or(0);
    query.finish()?;
    let page = api::list_regions(walker, ListRegionsRequest { cache, cursor, count }).await?;
    Ok(Json(json!({"regions": page.regions, "cursor": next(&page.cursor)})).into_response())
}

pub async fn create_region(walker: &Walker, cache: String, region: String) -> Result<Response, Refusal> {
    let is_new = api::create_region(walker, CreateRegionRequest { cache, region }).await?.created;
    Ok(if is_new { StatusCode::CREATED } else { StatusCode::NO_CONTENT }.into_response())
}

pub async fn drop_region(walker: &Walker, cache: String, region: String) -> Result<Response, Refusal> {
    Ok(Json(json!({"removed": api::drop_region(walker, DropRegionRequest { cache, region }).await?.removed}))
        .into_response())
}

pub async fn clear(walker: &Walker, cache: String, mut query: Query) -> Result<Response, Refusal> {
    let request = ClearRequest { cache, filter: query.filter()?, all: query.take("all")?.unwrap_or_default() };
    query.finish()?;
    Ok(Json(json!({"removed": api::clear(walker, request).await?.removed})).into_response())
}

pub async fn flush(walker: &Walker, cache: String) -> Result<Response, Refusal> {
    api::flush(walker, FlushRequest { cache }).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

pub async fn events(
    walker: &Walker,
    cache: String,
    mut query: Query,
    headers: &HeaderMap,
) -> Result<Response, Refusal> {
    // A client of server-sent events sends this by itself when it reconnects.
    let last = headers.get("last-event-id").map(|id| Bytes::copy_from_slice(id.as_bytes()));
    let request = WatchRequest {
        cache,
        region: query.take("region")?.unwrap_or_default(),
        key: query.bytes("key"),
        resumable: query.take("resumable")?.unwrap_or_default(),
        resume_from: opaque(last.or(query.bytes("resumeFrom")), "position")?,
    };
    query.finish()?;
    let event = |it: Notification| {
        let data = match it.version {
            0 => json!({}),
            version => json!({"region": it.region, "key": data(&it.key), "version": version.to_string()}),
        };
        let event = Event::default().event(it.kind().as_str_name().to_lowercase()).data(data.to_string());
        Ok::<_, Infallible>(next(&it.position).into_iter().fold(event, Event::id))
    };
    Ok(Sse::new(api::watch(walker, request).await?.map(event)).keep_alive(KeepAlive::default()).into_response())
}
