//! The calls on single items.

use std::collections::HashSet;

use bytes::Bytes;
use futures::{StreamExt, stream};
use larder_partition::{Command, Condition, Operation, RequestOptions};
use larder_proto::cache::{
    self as proto, BatchRequest, BatchResponse, DeleteRequest, DeleteResponse, ExpireRequest, ExpireResponse,
    GetRequest, GetResponse, IncrementRequest, IncrementResponse, PutRequest, PutResponse, call::Request,
    outcome::Response,
};
use larder_values::{Content, ExpireIf, Expiry, Kind, Reply, Seq, Tags, Verb, pack};

use super::{error::ApiError, names::find_cache, regions::Within};
use crate::walk::{Walker, items::fields_of};

const MAX_BATCH: usize = 1000;
const AT_ONCE: usize = 16;

fn after(millis: u64, otherwise: Expiry) -> Result<Expiry, ApiError> {
    let millis = i64::try_from(millis).map_err(|_| ApiError::Invalid("the TTL is out of range".into()))?;
    Ok(if millis == 0 { otherwise } else { Expiry::After(millis) })
}

pub(super) fn whole((item, Seq(version)): (Content, Seq)) -> GetResponse {
    GetResponse {
        value: (item.kind == Kind::String).then(|| item.value.clone()),
        fields: fields_of(&item),
        version,
        tags: item.tags.to_vec(),
        created_at_millis: item.created_at,
        expires_at_millis: item.expires_at.unwrap_or(0),
        kind: item.kind.name().into(),
    }
}

async fn run(walker: &Walker, cache: &str, region: &str, key: Bytes, command: Command) -> Result<Reply, ApiError> {
    let map = walker.core.map();
    let cache = find_cache(walker, &map, cache)?;
    let within = Within::named(cache, region)?;
    let options = RequestOptions { in_region: within.at_run_time.is_some(), ..RequestOptions::NONE };
    let reply = walker.core.run_on(cache.id, Operation { key: within.key(&key), command }, options).await;
    reply.map_err(|failure| within.explain(failure))
}

pub async fn get(walker: &Walker, GetRequest { cache, key, region }: GetRequest) -> Result<GetResponse, ApiError> {
    let Reply::Item(Some(found)) = run(walker, &cache, &region, key, Command::Fetch).await? else {
        return Ok(GetResponse::default());
    };
    Ok(whole(*found))
}

pub async fn put(walker: &Walker, request: PutRequest) -> Result<PutResponse, ApiError> {
    let PutRequest { cache, key, value, ttl_millis, region, tags, if_version, fields, if_present } = request;
    let condition = match (if_version, if_present) {
        (None, false) => Condition::Always,
        (None, true) => Condition::IfPresent,
        (Some(0), false) => Condition::IfAbsent,
        (Some(version), _) => Condition::IfVersion(Seq(version)),
    };
    let tags = Tags::new(&tags)?;
    let expiry = after(ttl_millis, Expiry::Default)?;
    let command = if fields.is_empty() {
        Command::Put { value, tags, condition, expiry }
    } else if value.is_empty()
        && HashSet::<&Bytes>::from_iter(fields.iter().map(|field| &field.name)).len() == fields.len()
    {
        Command::PutHash {
            value: pack(fields.iter().map(|field| (&*field.name, &*field.value)))?,
            tags,
            condition,
            expiry,
        }
    } else {
        return Err(ApiError::Invalid("give either a value, or fields whose names differ".into()));
    };
    match run(walker, &cache, &region, key, command).await? {
        Reply::Version(Some(Seq(version))) => Ok(PutResponse { version }),
        _ => Err(if condition == Condition::IfAbsent { ApiError::Exists } else { ApiError::Changed }),
    }
}

pub async fn delete(
    walker: &Walker,
    DeleteRequest { cache, key, region, if_version }: DeleteRequest,
) -> Result<DeleteResponse, ApiError> {
    let command = if_version.map_or(Command::Delete, |version| Command::DeleteIf(Seq(version), Verb::Delete));
    match run(walker, &cache, &region, key, command).await? == Reply::Flag(true) {
        false if if_version.is_some() => Err(ApiError::Changed),
        existed => Ok(DeleteResponse { existed }),
    }
}

pub async fn increment(
    walker: &Walker,
    IncrementRequest { cache, key, region, by }: IncrementRequest,
) -> Result<IncrementResponse, ApiError> {
    let reply = run(walker, &cache, &region, key, Command::Increment(by)).await?;
    Ok(IncrementResponse { value: if let Reply::Integer(sum) = reply { sum } else { 0 } })
}

pub async fn expire(
    walker: &Walker,
    ExpireRequest { cache, key, region, ttl_millis }: ExpireRequest,
) -> Result<ExpireResponse, ApiError> {
    let command = Command::Expire(after(ttl_millis, Expiry::Never)?, ExpireIf::default());
    Ok(ExpireResponse { existed: run(walker, &cache, &region, key, command).await? == Reply::Flag(true) })
}

async fn run_call(walker: &Walker, request: Option<Request>) -> Result<Response, ApiError> {
    match request.ok_or_else(|| ApiError::Invalid("the call is empty, or of a kind that is not known".into()))? {
        Request::Get(request) => get(walker, request).await.map(Response::Get),
        Request::Put(request) => put(walker, request).await.map(Response::Put),
        Request::Delete(request) => delete(walker, request).await.map(Response::Delete),
        Request::Increment(request) => increment(walker, request).await.map(Response::Increment),
        Request::Expire(request) => expire(walker, request).await.map(Response::Expire),
    }
}

pub async fn batch(walker: &Walker, BatchRequest { calls }: BatchRequest) -> Result<BatchResponse, ApiError> {
    if calls.len() > MAX_BATCH {
        return Err(ApiError::Invalid(format!("a batch is limited to {MAX_BATCH} calls")));
    }
    let key = |call: &proto::Call| match call.request.as_ref()? {
        Request::Get(GetRequest { key, region, .. })
        | Request::Put(PutRequest { key, region, .. })
        | Request::Delete(DeleteRequest { key, region, .. })
        | Request::Increment(IncrementRequest { key, region, .. })
        | Request::Expire(ExpireRequest { key, region, .. }) => Some((key.clone(), region.clone())),
    };
    // Calls that may speak of one item take turns.
    let keys: HashSet<_> = calls.iter().filter_map(key).collect();
    let are_apart = keys.len() == calls.len() && HashSet::<&String>::from_iter(keys.iter().map(|it| &it.1)).len() <= 1;
    let calls: Vec<_> = calls.into_iter().map(|call| run_call(walker, call.request)).collect();
    let limit = walker.core.memory.max_value();
    let mut bytes = 0;
    let outcome = |mut result: Result<Response, ApiError>| {
        if let Ok(Response::Get(found)) = &result {
            let size = found.value.as_ref().map_or(0, Bytes::len)
                + found.fields.iter().map(|it| it.name.len() + it.value.len()).sum::<usize>();
            result = if bytes > limit { Err(ApiError::BatchFull(limit)) } else { result };
            bytes += size;
        }
        proto::Outcome { response: Some(result.unwrap_or_else(|error| Response::Error(error.into()))) }
    };
    let outcomes = stream::iter(calls).buffered(if are_apart { AT_ONCE } else { 1 }).map(outcome).collect().await;
    walker.core.memory.note_size(bytes);
    Ok(BatchResponse { outcomes })
}
