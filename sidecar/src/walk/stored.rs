//! Pages of a cache that owns its store.
//!
//! A walk of everything flushes first. One by tag or region stores nothing: it lays what memory still owes the store over
//! what the store lists.

use std::collections::BTreeMap;

use bytes::Bytes;
use larder_engine::is_beneath;
use larder_partition::{Command, Filter, Operation, Scan};
use larder_placement::{BuiltIn, Cache, PartitionId, Protocol, RuntimeRegion, StoreWrites};
use larder_stores::{Head, Wanted, position};
use larder_values::{Failure, Listed, Reply, Seq};

use super::partitions::{Page, Walker, between_moves, drain, partitions};
use crate::{clock, services::stores};

/// The keys from some position on, up to `end` or without one to the last.
struct Stretch<T> {
    keys: BTreeMap<Bytes, T>,
    end: Option<u64>,
}

/// Whether the filter is answered without a flush. A run-time region's flush is of one partition.
pub fn is_selective(walker: &Walker, filter: &Filter) -> bool {
    let is_narrow = !filter.tags.is_empty() || (!filter.is_everything() && filter.runtime_region().is_none());
    is_narrow && walker.core.map().protocol >= Protocol::V3
}

fn narrowed(cache: &Cache, filter: &Filter) -> Wanted {
    let within = cache.groups().filter(|&group| filter.region().is_some_and(|it| cache.is_within(group, it)));
    let prefixes = within.filter_map(|group| Some(cache.lineage(group).next()?.prefix.clone()));
    let prefixes = prefixes.chain(filter.runtime_region().map(RuntimeRegion::prefix));
    let prefixes = prefixes.chain(filter.built_in().unwrap_or_default().iter().map(BuiltIn::prefix)).collect();
    Wanted { tags: filter.tags.clone(), all_tags: filter.all_tags, prefixes }
}

/// Whether a class has been given to the item since it was stored.
fn is_unstored(cache: &Cache, key: &[u8], head: &Head) -> bool {
    let has = |wanted: &str| head.tags.iter().any(|tag| is_beneath(tag.as_bytes(), wanted.as_bytes()));
    cache.class(key, |_, tag| has(tag)) == Some(StoreWrites::Never)
}

struct Search<'a> {
    walker: &'a Walker,
    cache: &'a Cache,
    filter: &'a Filter,
    from: u64,
    count: usize,
}

impl Search<'_> {
    async fn list_store(&self) -> Result<Stretch<Head>, Failure> {
        let Self { walker, cache, filter, from, count } = *self;
        let page = walker.stores.list(cache.id, &narrowed(cache, filter), from, count).await.map_err(Failure::Store)?;
        let now = clock::unix_millis();
        let wanted = page.keys.into_iter().filter(|(key, head)| {
            head.expires_at.is_none_or(|at| at > now)
                && filter.takes_key(cache, key)
                && !cache.skips_store(key)
                && filter.takes_tag_list(&head.tags)
        });
        Ok(Stretch { keys: wanted.collect(), end: page.next })
    }

    /// The matches that only memory has as they are. `None` if the store is owed nothing at all.
    async fn list_owed(&self) -> Result<Option<Stretch<Listed>>, Failure> {
        let numbers = partitions(self.cache, self.filter);
        let count = (2 * self.count / numbers.len() + 8) as u32;
        let scan = |number| {
            let scan =
                Scan { partition: PartitionId(number as u16), from: self.from, count, filter: self.filter.clone() };
            (self.cache.id, Operation { key: Bytes::new(), command: Command::ScanOwed(Box::new(scan)) })
        };
        let ask = || self.walker.core.run_all(numbers.clone().map(scan).collect());
        let mut keys = BTreeMap::new();
        let mut end = None;
        for reply in between_moves(self.walker, self.cache.id, ask).await? {
            let Reply::Page { keys: more, next } = reply else { return Err(Failure::Unreadable) };
            keys.extend(more.into_iter().map(|listed| (listed.key.clone(), listed)));
            end = earlier(end, next);
        }
        Ok(end.map(|end| Stretch { keys, end: Some(end).filter(|&end| end < u64::MAX) }))
    }

    /// Removes the keys of which memory says something else than the store, or which the walk of memory has listed.
    async fn drop_overridden(&self, stored: &mut Stretch<Head>, is_any_owed: bool) -> Result<(), Failure> {
        let is_in_doubt = |(key, head): &(&Bytes, &Head)| is_any_owed || is_unstored(self.cache, key, head);
        let doubted = Vec::from_iter(stored.keys.iter().filter(is_in_doubt).map(|(key, _)| key.clone()));
        let compare = |key: &Bytes| {
            (self.cache.id, Operation { key: key.clone(), command: Command::Compare(Box::new(self.filter.clone())) })
        };
        for (key, reply) in doubted.iter().zip(self.walker.core.run_all(doubted.iter().map(compare).collect()).await?) {
            let Reply::Compared(in_memory) = reply else { return Err(Failure::Unreadable) };
            if in_memory.is_some_and(|matches| !matches || is_unstored(self.cache, key, &stored.keys[key])) {
                stored.keys.remove(key);
            }
        }
        Ok(())
    }
}

fn earlier(one: Option<u64>, other: Option<u64>) -> Option<u64> {
    one.into_iter().chain(other).min()
}

pub async fn page(walker: &Walker, cache: &Cache, from: u64, count: usize, filter: &Filter) -> Result<Page, Failure> {
    let search = Search { walker, cache, filter, from, count };
    // Memory comes first, since a change leaves it only for the store.
    let mut owed = None;
    if is_selective(walker, filter) {
        owed = search.list_owed().await?;
    } else if from == 0 || cache.settings.hierarchical {
        // Items that are read back may leave a hierarchical store, until a flush holds them there.
        drain(walker, cache.id, filter).await?;
    }
    let mut stored = search.list_store().await?;
    if walker.core.map().protocol >= Protocol::V3 {
        search.drop_overridden(&mut stored, owed.is_some()).await?;
    }
    if owed.is_some() && !stored.keys.is_empty() {
        // A delete may have been stored between the listing and the comparison.
        let again = search.list_store().await?;
        stored.keys.retain(|key, _| again.keys.contains_key(key));
        stored.end = earlier(stored.end, again.end);
    }

    let most = if owed.is_some() { count } else { usize::MAX };
    let Stretch { mut keys, end } = owed.unwrap_or(Stretch { keys: BTreeMap::new(), end: None });
    for (key, head) in stored.keys {
        keys.entry(key.clone()).or_insert(Listed {
            key,
            kind: stores::kind(&head).unwrap_or_default(),
            version: Seq(0),
        });
    }
    let mut found = Vec::from_iter(keys.into_values().map(|listed| (position(&listed.key), listed)));
    found.sort_unstable_by_key(|(position, _)| *position);
    let first_left = found.get(most).map(|(position, _)| *position).filter(|&position| position > from);
    let end = earlier(earlier(end, stored.end), first_left);
    found.retain(|(position, _)| end.is_none_or(|end| *position < end));
    Ok((found.into_iter().map(|(_, listed)| listed).collect(), end.unwrap_or(0)))
}
