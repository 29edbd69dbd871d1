//! Pages of whole items, which end at a number of bytes.

use bytes::Bytes;
use futures::{StreamExt, stream};
use larder_partition::{Command, Filter, Operation};
use larder_placement::Cache;
use larder_proto::cache as proto;
use larder_values::{Content, Failure, Held, Kind, Reply, Seq, fields};

use super::{pages::cursor_at, partitions::Walker};

const USUAL_BYTES: usize = 1 << 20;
/// How many items are read at once. The number grows while they are small.
const WIDEST: usize = 64;

/// A key with its item, or with why that is too large for any reply.
pub type Found = (Bytes, Result<(Content, Seq), Failure>);

/// Reads the items of the page that began at `cursor` and has `keys`, until they take `bytes`, or with 0 the usual.
/// The first is returned whatever its size. If some do not fit, it gives the cursor to go on from.
pub async fn read(
    walker: &Walker,
    cache: &Cache,
    (cursor, keys): (u64, Vec<Bytes>),
    filter: &Filter,
    bytes: usize,
) -> Result<(Vec<Found>, Option<u64>), Failure> {
    let limit = (if bytes == 0 { USUAL_BYTES } else { bytes }).min(walker.core.memory.max_value());
    let mut keys = Vec::from_iter(keys.into_iter().map(|key| (cursor_at(cache, cursor, &key), key)));
    keys.sort();
    let mut found = Vec::new();
    let mut taken = 0;
    let mut largest = 0;
    let mut last = cursor;
    let mut rest = &keys[..];
    while !rest.is_empty() {
        let width = (limit.saturating_sub(taken) / largest.max(1)).min(2 * found.len()).clamp(1, WIDEST);
        let wave = rest.split_off(..width.min(rest.len())).unwrap_or_default();
        let fetch = |(_, key): &(u64, Bytes)| {
            walker.core.run(cache.id, Operation { key: key.clone(), command: Command::Fetch })
        };
        let mut replies = stream::iter(Vec::from_iter(wave.iter().map(fetch))).buffered(width);
        for (place, key) in wave {
            let item = match replies.next().await {
                Some(Ok(Reply::Item(Some(item)))) if has_tags(&item.0, filter) => Ok(*item),
                Some(Err(failure @ Failure::ReplyTooLong(_))) => Err(failure),
                Some(Err(failure)) => return Err(failure),
                _ => continue,
            };
            let size = key.len() + item.as_ref().map_or(0, |item| item.0.size());
            // A cursor cannot point between two items of one position.
            if taken + size > limit && !found.is_empty() && *place > last {
                return Ok((found, Some(*place)));
            }
            taken += size;
            largest = largest.max(size);
            last = *place;
            found.push((key.clone(), item));
        }
    }
    walker.core.memory.note_size(taken);
    Ok((found, None))
}

/// The item may have been written since it was listed.
fn has_tags(item: &Content, filter: &Filter) -> bool {
    filter.tags.is_empty() || filter.takes_tag_list(&item.tags.to_vec())
}

/// The elements of a collection, as gRPC gives them.
pub fn fields_of(item: &Content) -> Vec<proto::Field> {
    let field = |(name, value): (&[u8], &[u8])| proto::Field {
        name: item.value.slice_ref(name),
        value: match value.try_into() {
            Ok(score) if item.kind == Kind::SortedSet => f64::from_be_bytes(score).to_string().into(),
            _ => item.value.slice_ref(value),
        },
    };
    let mut all = Vec::new();
    match item.kind {
        Kind::String | Kind::Stream => {}
        _ if item.is_classic() => all.extend(fields(&item.value).map(field)),
        kind => Held::Flat(&item.value).open(kind).each(|first, second| {
            let [name, value] =
                if kind == Kind::List { [second, first] } else { [first, second] }.map(Bytes::copy_from_slice);
            all.push(proto::Field { name, value });
        }),
    }
    all
}
