//! One page of a partition's keys.

use larder_engine::{Cursor, ItemRef, pin};
use larder_placement::{Cache, POSITION_BITS, PartitionId, RuntimeRegion, STAMP_BITS};
use larder_values::{Listed, Reply, Seq, Token};

use crate::{Among, Command, Current, Event, Log, MAX_PAGE, Scan, is_unstored};

const PAGE_BYTES: usize = 64 << 10;

/// The reply to a command that looks at the whole partition. Every copy has the log up to `commit`.
pub fn survey(cache: &Cache, log: &Log, commit: Seq, command: &Command, unix_millis: u64) -> Option<Reply> {
    match command {
        Command::Scan(wanted) => Some(scan(cache, log, wanted, unix_millis)),
        Command::Count(partition) => Some(count(cache, *partition, log, unix_millis)),
        Command::Progress(_) => {
            Some(Reply::Tokens([log.applied, commit].map(|seq| Token::Integer(seq.0 as i64)).into()))
        }
        Command::Replay(_, after) => {
            let events = log.events_after(*after);
            Some(Reply::Value(events.and_then(|events| postcard::to_allocvec(&events).ok()).map(Into::into)))
        }
        _ => None,
    }
}

/// The events in a reply to [`Command::Replay`].
pub fn replayed(reply: &Reply) -> Option<Vec<Event>> {
    if let Reply::Value(Some(bytes)) = reply { postcard::from_bytes(bytes).ok() } else { None }
}

/// Where a key with this hash comes in a scan of its partition.
pub fn position_of(hash: u64) -> u64 {
    Cursor::of(hash).0 >> (64 - POSITION_BITS + STAMP_BITS) << STAMP_BITS
}

fn scan(cache: &Cache, log: &Log, scan: &Scan, unix_millis: u64) -> Reply {
    let (guard, table, filter) = (pin(), &log.contents.items.table, &scan.filter);
    let from = Cursor(scan.from << (64 - POSITION_BITS));
    let items: Box<dyn Iterator<Item = ItemRef>> = if filter.tags.is_empty() {
        Box::new(table.iter(from, &guard))
    } else {
        let next = |from: Cursor| log.contents.tags.next(&filter.tags, filter.all_tags, from);
        let positions = std::iter::successors(next(from), move |last| next(Cursor(last.0.checked_add(1)?)));
        Box::new(positions.flat_map(|position| table.with_hash(position.hash(), &guard)))
    };
    let is_wanted = |key: &[u8], item: &Current| {
        let is_in = filter.takes_key(cache, key) && (filter.among != Among::Unstored || is_unstored(cache, key, *item));
        is_in
            && !cache.is_stray(scan.partition, key)
            && filter.takes_tags(|tag| item.has_tag(tag))
            && !item.is_expired(unix_millis)
    };
    let (mut keys, mut bytes, mut last) = (Vec::new(), 0, None);
    for (looked_at, item) in items.enumerate() {
        let position = position_of(table.hash(item));
        let is_full = keys.len() >= scan.count.max(1) as usize || looked_at >= MAX_PAGE || bytes >= PAGE_BYTES;
        // A cursor cannot point between two items of one position.
        if last.replace(position) != Some(position) && is_full {
            return Reply::Page { keys, next: Some(position) };
        }
        if let Some(Current { kind, version, .. }) = Current::of(item).filter(|found| is_wanted(item.key(), found)) {
            bytes += item.key().len();
            keys.push(Listed { key: item.key().to_vec().into(), kind, version });
        }
    }
    Reply::Page { keys, next: None }
}

/// As in Redis, the count of a large table includes expired items that are yet to be found.
fn count(cache: &Cache, partition: PartitionId, log: &Log, unix_millis: u64) -> Reply {
    let (contents, table) = (&log.contents, &log.contents.items.table);
    let may_have_strays = cache.moves.current.as_ref().is_some_and(|current| current.involves(partition));
    if !may_have_strays && contents.tracker.dirty() == 0 && (contents.expiring == 0 || table.len() > 64) {
        return Reply::Integer((table.len() - contents.markers) as i64);
    }
    let guard = pin();
    let items = table.iter(Cursor::default(), &guard).filter(|item| !RuntimeRegion::is_marker(item.key()));
    let own = items.filter(|item| !cache.is_stray(partition, item.key()));
    let live = own.filter_map(Current::of).filter(|item| !item.is_expired(unix_millis));
    Reply::Integer(live.count() as i64)
}
