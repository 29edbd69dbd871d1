//! Reads that need no lock.

use std::sync::Arc;

use larder_engine::{Guard, pin, preload, preload_value};
use larder_partition::{Command, Current, Items, Now, Operation, RequestOptions, Tier};
use larder_placement::{Cache, CacheId, ClusterMap, Route, Shard};
use larder_values::{Held, Kind, Reply};

/// The map and this member's tables at one moment. An old view is safe to use: it only answers less.
#[derive(Default)]
pub struct View {
    pub map: Arc<ClusterMap>,
    /// As the map orders caches and partitions.
    pub(crate) tables: Vec<Vec<Option<Arc<Items>>>>,
}

impl View {
    /// `None` if this member has no copy of the key.
    #[inline]
    pub fn locate<'a>(&'a self, cache: CacheId, key: &'a [u8]) -> Option<Local<'a>> {
        let (cache, tables) = self.map.caches.iter().zip(&self.tables).find(|(found, _)| found.id == cache)?;
        let route = cache.route(key);
        Local::new(cache, route, tables.get(route.partition.index())?.as_ref()?, key)
    }
}

/// A key's place in a copy on this member. It answers reads when that is as good as asking the primary, given a
/// time that was taken after they arrived.
pub struct Local<'a> {
    cache: &'a Cache,
    route: Route,
    items: &'a Items,
    key: &'a [u8],
}

impl<'a> Local<'a> {
    #[inline]
    fn new(cache: &'a Cache, route: Route, items: &'a Items, key: &'a [u8]) -> Option<Self> {
        preload_value(items);
        preload_value(&cache.partitions[route.partition.index()]);
        (!cache.is_fenced(key)).then_some(Self { cache, route, items, key })
    }

    /// Brings their items into the processor's cache.
    pub fn preload<'b>(places: impl IntoIterator<Item = &'b Self>)
    where
        'a: 'b,
    {
        preload(places.into_iter().map(|place| (&place.items.table, place.route.hash)), &pin());
    }

    pub fn shard(&self) -> Shard {
        self.cache.shard(self.route.partition)
    }

    /// Whether only the store could have the value.
    pub fn needs_load(&self) -> bool {
        let guard = pin();
        let is_stub = |item| Current::of(item).is_some_and(|it| matches!(it.tier, Tier::Store { .. }));
        !self.cache.skips_store(self.key) && self.items.table.get(self.route.hash, self.key, &guard).is_none_or(is_stub)
    }

    /// `operation` is on this key.
    pub fn read(&self, operation: &Operation, now: Now) -> Option<Reply> {
        self.read_on(operation, RequestOptions::NONE, now)
    }

    /// `None` also if the reply is too long.
    pub fn read_on(&self, operation: &Operation, options: RequestOptions, now: Now) -> Option<Reply> {
        self.items
            .read_if_open(self.cache, self.route, operation, options, now)
            .filter(|reply| options.has_room_for(reply))
    }

    /// What this copy has now, which may be out of date. The caller must check the version.
    pub fn peek(&self, operation: &Operation, now: Now) -> Option<Reply> {
        self.items.read(self.cache, self.route.hash, operation, RequestOptions::NONE, now)
    }

    /// As a read of [`Command::Get`] that does not fail, with no copy of the value.
    #[inline]
    pub fn string<'g>(&'g self, now: Now, guard: &'g Guard) -> Option<Option<&'g [u8]>> {
        let find = || self.items.find(self.cache, (self.route.hash, self.key), &Command::Get, now, guard);
        let found = self.items.is_open(self.cache, self.route, now.time).then(find)??;
        match found.map(|item| (item.kind, item.held)) {
            Some((Kind::String, Held::Flat(bytes))) => Some(Some(bytes)),
            other => other.is_none().then_some(None),
        }
    }
}
