//! The routes that speak of whole caches.

use std::convert::Infallible;

use axum::{
    Json,
    http::StatusCode,
    response::{
        IntoResponse, Response, Sse,
        sse::{Event, KeepAlive},
    },
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use futures::StreamExt;
use larder_proto::cache::{
    CacheInfo, ClearRequest, CountRequest, FlushRequest, ListCachesRequest, Notification, ScanRequest, WatchRequest,
};
use serde_json::{Value, json};

use super::{Query, Refusal, bad_request, json::data};
use crate::api::Api;

fn info(cache: &CacheInfo) -> Value {
    json!({"name": cache.name, "redisDatabase": cache.redis_database, "regions": cache.regions})
}

pub async fn list(api: &Api) -> Result<Response, Refusal> {
    let caches = api.list_caches(ListCachesRequest {}).await?.caches;
    Ok(Json(json!({"caches": Value::from_iter(caches.iter().map(info))})).into_response())
}

pub async fn describe(api: &Api, cache: String) -> Result<Response, Refusal> {
    let items = api.count(CountRequest { cache: cache.clone() }).await?.items;
    let mut found = api
        .list_caches(ListCachesRequest {})
        .await?
        .caches
        .iter()
        .find(|it| it.name == cache)
        .map(info)
        .unwrap_or_default();
    found["items"] = items.into();
    Ok(Json(found).into_response())
}

pub async fn scan(api: &Api, cache: String, mut query: Query) -> Result<Response, Refusal> {
    let cursor =
        URL_SAFE_NO_PAD.decode(query.bytes("cursor").unwrap_or_default()).map_err(|_| bad_request("invalid cursor"))?;
    let request =
        ScanRequest { cache, filter: query.filter()?, cursor: cursor.into(), count: query.take("count")?.unwrap_or(0) };
    query.finish()?;
    let page = api.scan(request).await?;
    let keys = page
        .keys
        .iter()
        .map(|key| json!({"region": key.region, "key": data(&key.key), "version": key.version.to_string()}));
    let cursor = Some(URL_SAFE_NO_PAD.encode(&page.cursor)).filter(|cursor| !cursor.is_empty());
    Ok(Json(json!({"keys": Value::from_iter(keys), "cursor": cursor})).into_response())
}

pub async fn clear(api: &Api, cache: String, mut query: Query) -> Result<Response, Refusal> {
    let request = ClearRequest { cache, filter: query.filter()?, all: query.take("all")?.unwrap_or_default() };
    query.finish()?;
    Ok(Json(json!({"removed": api.clear(request).await?.removed})).into_response())
}

pub async fn flush(api: &Api, cache: String) -> Result<Response, Refusal> {
    api.flush(FlushRequest { cache }).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

pub async fn events(api: &Api, cache: String, mut query: Query) -> Result<Response, Refusal> {
    let request = WatchRequest { cache, region: query.take("region")?.unwrap_or_default(), key: query.bytes("key") };
    query.finish()?;
    let event = |it: Notification| {
        let data = match it.version {
            0 => json!({}),
            version => json!({"region": it.region, "key": data(&it.key), "version": version.to_string()}),
        };
        Ok::<_, Infallible>(Event::default().event(it.kind().as_str_name().to_lowercase()).data(data.to_string()))
    };
    Ok(Sse::new(api.watch(request).await?.map(event)).keep_alive(KeepAlive::default()).into_response())
}
