//! One page of a partition's keys.

use larder_engine::{Cursor, Guard, ItemRef, pin};
use larder_placement::{BUILT_IN_DATABASES, BuiltIn, Cache, POSITION_BITS, PartitionId, RuntimeRegion, STAMP_BITS};
use larder_tiering::position;
use larder_values::{Listed, Reply, Seq, Token};

use crate::{Command, Current, Event, Filter, Log, MAX_PAGE, Scan, awaits_store, is_dirty, is_unstored};

const PAGE_BYTES: usize = 64 << 10;

/// The reply to a command that looks at the whole partition. Every copy has the log up to `commit`.
pub fn survey(cache: &Cache, log: &Log, commit: Seq, command: &Command, unix_millis: u64) -> Option<Reply> {
    match command {
        Command::Scan(wanted) => Some(scan(cache, log, wanted, unix_millis)),
        Command::Count(partition) => Some(count(cache, *partition, log, unix_millis)),
        Command::CountBuiltIn(_) => Some(count_built_in(cache, log, unix_millis)),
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

type Candidates<'a> = Box<dyn Iterator<Item = ItemRef<'a>> + 'a>;

/// The items from `from` on that may have the filter's tags.
fn candidates<'a>(log: &'a Log, filter: &'a Filter, from: Cursor, guard: &'a Guard) -> Candidates<'a> {
    let table = &log.contents.items.table;
    if filter.tags.is_empty() {
        return Box::new(table.iter(from, guard));
    }
    let next = |from: Cursor| log.contents.tags.next(&filter.tags, filter.all_tags, from);
    let positions = std::iter::successors(next(from), move |last| next(Cursor(last.0.checked_add(1)?)));
    Box::new(positions.flat_map(|position| table.with_hash(position.hash(), guard)))
}

fn matches(cache: &Cache, scan: &Scan, key: &[u8], item: Current, unix_millis: u64) -> bool {
    scan.filter.takes_key(cache, key)
        && !cache.is_stray(scan.partition, key)
        && scan.filter.takes_tags(|tag| item.has_tag(tag))
        && !item.is_expired(unix_millis)
}

/// The reply to [`Command::ScanOwed`].
pub fn scan_owed(cache: &Cache, log: &Log, scan: &Scan, unix_millis: u64) -> Reply {
    let contents = &log.contents;
    let guard = pin();
    if contents.tracker.dirty() + contents.awaiting_store == 0 {
        return Reply::Page { keys: Vec::new(), next: None };
    }
    let has_better_index = !scan.filter.tags.is_empty() && contents.tracker.dirty() > MAX_PAGE;
    let items: Candidates = if has_better_index || contents.awaiting_store > 0 {
        candidates(log, &scan.filter, Cursor::default(), &guard)
    } else {
        Box::new(contents.tracker.dirty_keys().filter_map(|key| contents.get(cache, key, &guard)))
    };
    let mut found = Vec::new();
    for item in items.filter(|&item| is_dirty(item) || awaits_store(cache, item)) {
        let key = item.key();
        let is_wanted = |it: &Current| matches(cache, scan, key, *it, unix_millis) && !is_unstored(cache, key, *it);
        if let Some(content) = Current::of(item).filter(is_wanted) {
            found.push((position(key), key, content));
        }
    }
    found.retain(|&(position, ..)| position >= scan.from);
    found.sort_unstable_by_key(|&(position, ..)| position);
    let mut keys = Vec::new();
    let mut bytes = 0;
    for (position, key, Current { kind, version, .. }) in found {
        if keys.len() >= scan.count.max(1) as usize || bytes >= PAGE_BYTES {
            return Reply::Page { keys, next: Some(position) };
        }
        bytes += key.len();
        keys.push(Listed { key: key.to_vec().into(), kind, version });
    }
    Reply::Page { keys, next: Some(u64::MAX) }
}

fn scan(cache: &Cache, log: &Log, scan: &Scan, unix_millis: u64) -> Reply {
    let guard = pin();
    let table = &log.contents.items.table;
    let filter = &scan.filter;
    let has_none = |database| log.contents.built_in.of(database).items == 0;
    if filter.built_in().is_some_and(|databases| databases.iter().all(has_none)) {
        return Reply::Page { keys: Vec::new(), next: None };
    }
    let items = candidates(log, filter, Cursor(scan.from << (64 - POSITION_BITS)), &guard);
    let is_wanted = |key: &[u8], item: &Current| {
        (!filter.is_unstored() || is_unstored(cache, key, *item)) && matches(cache, scan, key, *item, unix_millis)
    };
    let mut keys = Vec::new();
    let mut bytes = 0;
    let mut last = None;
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

/// Counts as [`count`] does. The reply has no tokens if every count is 0.
fn count_built_in(cache: &Cache, log: &Log, unix_millis: u64) -> Reply {
    let census = &log.contents.built_in;
    let table = &log.contents.items.table;
    let mut counts = [0; BUILT_IN_DATABASES as usize];
    if census.total().expiring == 0 || table.len() > 64 {
        for database in BuiltIn::all() {
            counts[database.index()] = census.of(database).items as i64;
        }
    } else {
        for item in table.iter(Cursor::default(), &pin()) {
            let is_live = Current::of(item).is_some_and(|item| !item.is_expired(unix_millis));
            if let Some(database) = BuiltIn::of_key(item.key()).filter(|_| is_live) {
                counts[database.index()] += 1;
            }
        }
    }
    if !cache.hosted.closed.is_empty() {
        // These were accepted before the database was closed, and nothing refuses them any more.
        let staged = log.after(log.applied).map(|entry| &entry.key).filter(|key| log.is_staged(key));
        let prepared = log.intents.prepared.values().flat_map(|prepared| &prepared.amendments);
        for key in staged.chain(prepared.map(|amendment| &amendment.key)) {
            if let Some(database) = BuiltIn::of_key(key).filter(|&database| cache.hosted.closed.contains(database)) {
                counts[database.index()] += 1;
            }
        }
    }
    let is_empty = counts.iter().all(|&count| count == 0);
    Reply::Tokens(if is_empty { Vec::new() } else { counts.map(Token::Integer).into() })
}

/// As in Redis, the count of a large table includes expired items that are yet to be found.
fn count(cache: &Cache, partition: PartitionId, log: &Log, unix_millis: u64) -> Reply {
    let contents = &log.contents;
    let table = &log.contents.items.table;
    let may_have_strays = cache.moves.current.as_ref().is_some_and(|current| current.involves(partition));
    if !may_have_strays && contents.tracker.dirty() == 0 && (contents.expiring == 0 || table.len() > 64) {
        return Reply::Integer((table.len() - contents.markers - contents.built_in.total().items) as i64);
    }
    let guard = pin();
    let items = table.iter(Cursor::default(), &guard).filter(|item| !RuntimeRegion::is_marker(item.key()));
    let own = items.filter(|item| BuiltIn::of_key(item.key()).is_none() && !cache.is_stray(partition, item.key()));
    let live = own.filter_map(Current::of).filter(|item| !item.is_expired(unix_millis));
    Reply::Integer(live.count() as i64)
}
