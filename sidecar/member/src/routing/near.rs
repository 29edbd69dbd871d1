//! The near cache: items that this pod has read and that other members hold.
//!
//! An entry is served while it is known to have been right less than `maxStaleness` ago: when its fetch began, or
//! when its primary last vouched that every event had been sent. So a lost invalidation can only shorten its life.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use bytes::Bytes;
use larder_partition::{Current, Form, Limits, Operation, RequestOptions, Setting};
use larder_placement::{BuiltIn, Cache, CacheId, ClusterMap, PartitionId, Shard, Time};
use larder_values::{Content, Reply, Seq};
use rustc_hash::FxHashMap;

use super::{
    listen::{Listening, ask_to_vouch},
    router::Router,
};
use crate::{
    message::{Body, RequestId},
    protocol::{network::Network, output::Output},
};

/// What an entry takes besides its key and content.
const ENTRY_BYTES: usize = 320;
/// A primary hears that an entry is in use this often, or it would evict the hottest items.
const REPORT_USE: Duration = Duration::from_secs(1);
const MAX_USED: usize = 1024;

struct Entry {
    /// The fetch that it comes from. An invalidation removes the entry, so that a slow fetch finds none to fill.
    fetch: RequestId,
    item: Option<Box<(Content, Seq)>>,
    fetched_at: Time,
    reported_at: Time,
    /// The generation of the key's partition's line, and whether the line was heard when the fetch began.
    generation: u32,
    is_covered: bool,
    is_used: bool,
}

#[derive(Default)]
struct Entries {
    by_key: FxHashMap<Bytes, Entry>,
    /// In the order of eviction, with one more round for an entry that has been used.
    queue: VecDeque<(Bytes, RequestId)>,
    bytes: usize,
    read_at: Time,
    asked_at: Time,
    used: Vec<(PartitionId, u64)>,
}

/// An operation whose reply concerns the near cache.
enum Pending {
    Read(CacheId, Operation),
    /// `None` for a program or a transaction, which may write any key of its partition.
    Write(Shard, Option<Bytes>),
}

pub struct Near {
    limits: Limits,
    caches: BTreeMap<CacheId, Entries>,
    pending: FxHashMap<RequestId, Pending>,
    pub hits: u64,
    /// The bytes that all near caches together may take now.
    pub room: usize,
}

impl Entries {
    fn remove(&mut self, key: &[u8]) {
        if let Some(Entry { item: Some(item), .. }) = self.by_key.remove(key) {
            self.bytes -= ENTRY_BYTES + key.len() + item.0.size();
        }
    }

    fn shrink_to(&mut self, limit: usize) {
        while self.bytes > limit
            && let Some((key, fetch)) = self.queue.pop_front()
        {
            match self
                .by_key
                .get_mut(&key)
                .filter(|entry| entry.fetch == fetch)
                .map(|entry| std::mem::take(&mut entry.is_used))
            {
                Some(true) => self.queue.push_back((key, fetch)),
                Some(false) => self.remove(&key),
                None => {}
            }
        }
        if self.queue.len() > self.by_key.len() * 3 / 2 + 16 {
            self.queue.retain(|(key, fetch)| self.by_key.get(key).is_some_and(|entry| entry.fetch == *fetch));
        }
    }
}

impl Near {
    pub fn new(room: usize, limits: Limits) -> Self {
        Self { limits, caches: BTreeMap::new(), pending: FxHashMap::default(), hits: 0, room }
    }

    pub fn bytes(&self) -> usize {
        self.caches.values().map(|entries| entries.bytes).sum()
    }

    pub fn invalidate(&mut self, cache: CacheId, key: &[u8]) {
        if let Some(entries) = self.caches.get_mut(&cache) {
            entries.remove(key);
        }
    }

    /// An entry is vouched for by its key's partition, which knows nothing of changes made in an earlier one.
    pub fn handle_map(&mut self, map: &ClusterMap, before: &ClusterMap) {
        let switches = |map: &ClusterMap, id| map.cache(id).map(|cache| cache.moves.switches);
        for (&id, entries) in &mut self.caches {
            if switches(map, id) != switches(before, id) {
                *entries = Entries::default();
            }
        }
    }

    /// As [`Router::submit`], for a cache that has a near cache.
    pub fn submit(
        &mut self,
        network: &mut Network,
        (router, listening): (&mut Router, &mut Listening),
        cache: &Cache,
        staleness: Duration,
        (operation, options): (Operation, RequestOptions),
    ) -> RequestId {
        let route = cache.route(&operation.key);
        let now = network.now;
        let me = network.me;
        let partition = &cache.partitions[route.partition.index()];
        if !operation.command.is_read() {
            let key = (!operation.command.needs_primary()).then(|| operation.key.clone());
            let shard = cache.shard(operation.addressed().unwrap_or(route.partition));
            let id = router.submit(network, cache.id, operation, options);
            self.pending.insert(id, Pending::Write(shard, key));
            return id;
        }
        let is_local = partition.primary() == Some(me)
            || (partition.in_sync.contains(&me) && cache.settings.reads_from_secondaries());
        if is_local
            || options.in_region
            || BuiltIn::of_key(&operation.key).is_some()
            || operation.command.needs_primary()
            || operation.command.needs_latest()
            || matches!(options.form, Form::Resume(..))
        {
            return router.submit(network, cache.id, operation, options);
        }
        let count = self.caches.len();
        self.caches.entry(cache.id).or_default();
        if self.caches.len() > count {
            self.listen(network, listening);
        }
        let line = listening.lines[&cache.id][route.partition.index()];
        let entries = self.caches.entry(cache.id).or_default();
        entries.read_at = now.time;
        // What another's store has may change with no event.
        let is_vouched_for = cache.settings.store.is_none() || cache.settings.owns_store();
        let found = entries.by_key.get_mut(&operation.key);
        let is_fetching = found.as_ref().is_some_and(|entry| entry.item.is_none());
        if let Some(Entry { item: Some(item), fetched_at, reported_at, generation, is_covered, is_used, .. }) = found
            && *generation == line.generation
            && now.time
                < (*fetched_at).max(if *is_covered && is_vouched_for { line.complete_at } else { Time(0) }) + staleness
            && item.0.expires_at.is_none_or(|at| at > now.unix_millis)
            && item.0.value.len() <= options.room as usize
        {
            if now.time >= *reported_at + REPORT_USE && entries.used.len() < MAX_USED {
                entries.used.push((route.partition, route.hash));
                *reported_at = now.time;
            }
            *is_used = true;
            self.hits += 1;
            let id = router.next_id();
            let setting = Setting::of_read(&operation.key, now.unix_millis, &self.limits, RequestOptions::NONE);
            network.out.push_back(Output::Reply(
                id,
                operation.command.run(Some(Current::of_content(&item.0, item.1)), setting).0,
            ));
            return id;
        }
        let options = RequestOptions { wants_item: true, ..options };
        let fetch = router.submit(network, cache.id, operation.clone(), options);
        if !is_fetching {
            let fetched_at = now.time;
            let generation = line.generation;
            let is_covered = line.heard.is_some();
            let entry =
                Entry { fetch, item: None, fetched_at, reported_at: now.time, generation, is_covered, is_used: false };
            entries.remove(&operation.key);
            entries.by_key.insert(Bytes::copy_from_slice(&operation.key), entry);
        }
        self.pending.insert(fetch, Pending::Read(cache.id, operation));
        fetch
    }

    fn listen(&self, network: &mut Network, listening: &mut Listening) {
        listening.near = self.caches.keys().copied().collect();
        listening.update_lines(network, &network.map.clone());
    }

    /// Every reply passes through here on its way out, so a pod reads its own writes.
    #[inline]
    pub fn pass(&mut self, network: &Network, listening: &mut Listening, id: RequestId, reply: Reply) -> Reply {
        match (!self.pending.is_empty()).then(|| self.pending.remove(&id)).flatten() {
            None => {}
            Some(Pending::Write(shard, Some(key))) => self.invalidate(shard.cache, &key),
            Some(Pending::Write(shard, None)) => {
                listening.lines.entry(shard.cache).and_modify(|lines| lines[shard.partition.index()].generation += 1);
            }
            Some(Pending::Read(cache, operation)) => return self.fill(network, cache, id, &operation, reply),
        }
        reply
    }

    fn limit(&self, network: &Network, cache: CacheId) -> usize {
        let asked =
            network.map.cache(cache).and_then(|cache| cache.settings.near_cache).map_or(0, |near| near.max_memory);
        (asked as usize).min(self.room / self.caches.len().max(1))
    }

    fn fill(
        &mut self,
        network: &Network,
        cache: CacheId,
        fetch: RequestId,
        Operation { key, command }: &Operation,
        reply: Reply,
    ) -> Reply {
        let setting = Setting::of_read(key, network.now.unix_millis, &self.limits, RequestOptions::NONE);
        let limit = self.limit(network, cache);
        let (reply, item) = match reply {
            Reply::Item(item) => {
                (command.run(item.as_ref().map(|item| Current::of_content(&item.0, item.1)), setting).0, item)
            }
            other => (other, None),
        };
        let Some(entries) = self.caches.get_mut(&cache) else { return reply };
        if entries.by_key.get(key).is_some_and(|entry| entry.fetch == fetch)
            && let Some((key, entry)) = entries.by_key.remove_entry(key)
            && let Some(item) = item.filter(|item| item.0.size() <= limit / 4)
        {
            let size = ENTRY_BYTES + key.len() + item.0.size();
            entries.bytes += size;
            entries.queue.push_back((key.clone(), fetch));
            entries.by_key.insert(key, Entry { item: Some(item), ..entry });
            entries.shrink_to(limit);
        }
        reply
    }

    /// Reports uses, and while a near cache is being read has the primaries vouch for it.
    pub fn tend(&mut self, network: &mut Network, listening: &mut Listening) {
        let map = network.map.clone();
        let now = network.now.time;
        let count = self.caches.len();
        self.caches.retain(|&id, _| map.cache(id).is_some_and(|cache| cache.settings.near_cache.is_some()));
        if self.caches.len() < count {
            self.listen(network, listening);
        }
        for (cache, near) in map.caches.iter().filter_map(|cache| Some((cache, cache.settings.near_cache?))) {
            let limit = self.limit(network, cache.id);
            let Some(entries) = self.caches.get_mut(&cache.id) else { continue };
            entries.shrink_to(limit);
            for (number, hash) in entries.used.drain(..) {
                let partition = &cache.partitions[number.index()];
                if let Some(to) = partition.primary() {
                    network.tell(to, cache.shard(number), partition.epoch, Body::Used(vec![hash]));
                }
            }
            if now >= entries.asked_at + near.max_staleness / 3 && now < entries.read_at + 10 * near.max_staleness {
                entries.asked_at = now;
                ask_to_vouch(network, cache.id);
            }
        }
    }
}
