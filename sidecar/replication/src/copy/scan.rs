//! One page of a partition's keys.

use larder_engine::{Cursor, ItemRef, is_beneath, pin};
use larder_placement::Cache;

use super::log::Log;
use crate::{Listed, MAX_PAGE, POSITION_BITS, Reply, Scan, item::Current};

const PAGE_BYTES: usize = 64 << 10;

pub(super) fn scan(cache: &Cache, log: &Log, scan: &Scan, unix_millis: u64) -> Reply {
    let (guard, table, filter) = (pin(), &log.items.table, &scan.filter);
    let from = Cursor(scan.from << (64 - POSITION_BITS));
    let items: Box<dyn Iterator<Item = ItemRef>> = if filter.tags.is_empty() {
        Box::new(table.iter(from, &guard))
    } else {
        let next = |from: Cursor| log.tags.next(&filter.tags, filter.all_tags, from);
        let positions = std::iter::successors(next(from), move |last| next(Cursor(last.0.checked_add(1)?)));
        Box::new(positions.flat_map(|position| table.with_hash(position.hash(), &guard)))
    };
    let is_wanted = |item: ItemRef| {
        let mut has = filter.tags.iter().map(|query| item.tags().any(|tag| is_beneath(tag, query.as_bytes())));
        (if filter.all_tags || filter.tags.is_empty() { has.all(|has| has) } else { has.any(|has| has) })
            && filter.region.as_ref().is_none_or(|region| cache.is_within(cache.group(item.key()), region))
            && !item.is_expired(unix_millis)
    };
    let (mut keys, mut bytes, mut last) = (Vec::new(), 0, None);
    for (looked_at, item) in items.enumerate() {
        let position = Cursor::of(item).0 >> (64 - POSITION_BITS);
        let is_full = keys.len() >= scan.count.max(1) as usize || looked_at >= MAX_PAGE || bytes >= PAGE_BYTES;
        // A cursor cannot point between two items of one position.
        if last.replace(position) != Some(position) && is_full {
            return Reply::Page { keys, next: Some(position) };
        }
        if let Some(Current { kind, version, .. }) = Current::of(item).filter(|_| is_wanted(item)) {
            bytes += item.key().len();
            keys.push(Listed { key: item.key().to_vec().into(), kind, version });
        }
    }
    Reply::Page { keys, next: None }
}
