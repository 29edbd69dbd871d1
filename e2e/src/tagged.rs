//! Items with tags, which only gRPC and HTTP can give.

use std::ops::Range;

use futures::{StreamExt, stream};
use larder_proto::cache::{ClearRequest, Filter, PutRequest, cache_client::CacheClient};

use crate::{block_on, dev::Member, keys};

/// Writes those of [`keys`] to the cache `catalog`.
pub fn write(member: &Member, numbers: Range<usize>, tags: &[&str]) {
    block_on(async {
        let client = CacheClient::connect(format!("http://{}", member.grpc)).await.unwrap();
        let put = async |number| {
            let (key, value) = (keys::name(number).into(), keys::value(number).into());
            let tags = tags.iter().map(|&tag| tag.into()).collect();
            client
                .clone()
                .put(PutRequest { cache: "catalog".into(), key, value, tags, ..Default::default() })
                .await
                .unwrap();
        };
        stream::iter(numbers).for_each_concurrent(32, put).await;
    });
}

pub fn any_of(tags: &[&str]) -> Filter {
    Filter { tags: tags.iter().map(|&tag| tag.into()).collect(), ..Filter::default() }
}

/// Returns how many items it has removed.
pub fn clear(member: &Member, filter: Filter) -> u64 {
    block_on(async {
        let mut client = CacheClient::connect(format!("http://{}", member.grpc)).await.unwrap();
        let request = ClearRequest { cache: "catalog".into(), filter: Some(filter), all: false };
        client.clear(request).await.unwrap().into_inner().removed
    })
}
