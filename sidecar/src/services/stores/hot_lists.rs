//! Tells a store that Larder owns which items are used, since it sees only writes and misses.
//!
//! A member that is filling up keeps a list of each partition's hottest keys in the store, as an
//! item of the cache `CACHE_heat`. A warm-up begins with those. A table whose rows move down hears of uses directly.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::FutureExt;
use larder_engine::{Cursor, ItemRef, pin};
use larder_partition::{Current, Items, Tier};
use larder_placement::{Cache, Shard};
use larder_stores::{Change, Fields, Head, Store, StoreError, Stored};
use larder_tiering::{Heat, Moment};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};
use xxhash_rust::xxh3::xxh3_64;

use super::link::{Link, READ_TIMEOUT, Use};
use crate::clock;

/// The kind of the items. The number is that of the format: postcard of [`HotKey`]s, the hottest first.
const KIND: &str = "heat/1";
/// A list ends before it takes more. Lists are stored together until they do.
const LIST_BYTES: usize = 256 << 10;
const LONGEST_KEY: usize = 512;
/// The most that an entry of a list takes besides its key.
const BESIDES_KEY: usize = 16;
/// A list that is not written again is of a partition that no longer exists.
const LIST_LASTS: Duration = Duration::from_secs(30 * 24 * 3600);
/// What one key counts for in a round: a member deals with 5,000 in a second.
const EACH: Duration = Duration::from_micros(200);
/// The pause between rounds is an eighth of the member's age, within these bounds.
const PAUSE: std::ops::RangeInclusive<Duration> = Duration::from_secs(2)..=Duration::from_secs(600);
/// About how many uses one call reports.
const USES: usize = 2000;

#[derive(Serialize, Deserialize)]
pub(super) struct HotKey {
    pub key: Bytes,
    /// About the bytes of the value.
    pub length: u32,
    /// The item's heat, as the Unix millisecond at which it decays to that of one use.
    pub warm_until: u64,
}

/// An item of another format gives no keys.
pub(super) fn decode(item: &Stored) -> Vec<HotKey> {
    (item.head.kind == KIND).then(|| postcard::from_bytes(&item.value).ok()).flatten().unwrap_or_default()
}

fn hottest(items: &Items, half_life: Duration, now: u64) -> Vec<HotKey> {
    let guard = pin();
    let moment = Moment::at(now, half_life);
    let keep_hottest = |found: &mut Vec<(f64, ItemRef)>| {
        found.sort_by(|a, b| b.0.total_cmp(&a.0));
        found.truncate(LIST_BYTES / BESIDES_KEY);
    };
    let is_at_hand = |item: &ItemRef| Current::of(*item).is_some_and(|it| !matches!(it.tier, Tier::Store { .. }));
    let mut found = Vec::new();
    for item in items.table.iter(Cursor::default(), &guard).filter(is_at_hand) {
        found.push((Heat(item.heat()).crf(moment), item));
        if found.len() >= 2 * LIST_BYTES / BESIDES_KEY {
            keep_hottest(&mut found);
        }
    }
    keep_hottest(&mut found);

    let mut list = Vec::new();
    let mut bytes = 0;
    for (_, item) in found.into_iter().filter(|(_, item)| item.key().len() <= LONGEST_KEY) {
        bytes += item.key().len() + BESIDES_KEY;
        if bytes > LIST_BYTES {
            break;
        }
        list.push(HotKey {
            key: Bytes::copy_from_slice(item.key()),
            length: Current::of(item).map_or(0, Current::length) as u32,
            warm_until: Heat(item.heat()).to_millis(now, half_life),
        });
    }
    list
}

/// Adds the keys that a client has used after that Unix millisecond, and returns where to go on. Being loaded or first
/// written is no use.
fn add_used(items: &Items, from: Cursor, since: u64, keys: &mut Vec<Bytes>) -> Option<Cursor> {
    let mut steps = 0;
    items.table.iter(from, &pin()).batch(|item| {
        let (used_at, count) = items.clock.uses(item);
        if count > 0 && used_at.is_none_or(|at| at >= since) && item.key().len() <= LONGEST_KEY {
            keys.push(Bytes::copy_from_slice(item.key()));
        }
        steps += 1;
        steps < USES
    })
}

struct Lister {
    link: Arc<Link>,
    /// The hash of each list as it was last stored.
    stored: HashMap<Bytes, u64>,
}

impl Lister {
    /// The partitions that this member leads, except those that are still being warmed up.
    fn warm_shards(&self, cache: &Cache) -> Vec<Shard> {
        let cold = self.link.cold_partitions.with(cache.id, |warm_up| match warm_up.is_under_way {
            true => warm_up.led.clone(),
            false => Default::default(),
        });
        let led = cache.shards().filter(|(_, partition)| partition.primary() == Some(self.link.core.id()));
        led.map(|(shard, _)| shard).filter(|shard| !cold.contains(&shard.partition)).collect()
    }

    fn items(&self, shard: Shard) -> Option<Arc<Items>> {
        self.link.core.turn(|state| state.member.led_items(shard))
    }

    async fn store(&mut self, store: &dyn Store, changes: Vec<Change>) -> Result<(), StoreError> {
        let stamp = self.link.core.turn(|state| state.member.next_stamp());
        self.link.call(Use::Heat, READ_TIMEOUT, |_| store.commit(stamp, &changes)).await?;
        self.stored.extend(changes.into_iter().filter_map(|change| Some((change.key, xxh3_64(&change.item?.value)))));
        Ok(())
    }

    async fn write_lists(&mut self, store: &dyn Store, cache: &Cache) -> Result<(), StoreError> {
        let Some(offload) = &cache.settings.offload else { return Ok(()) };
        let mut changes = Vec::new();
        let mut bytes = 0;
        let mut keys = 0;
        for shard in self.warm_shards(cache) {
            let Some(items) = self.items(shard) else { continue };
            let now = clock::unix_millis();
            let list = hottest(&items, offload.half_life, now);
            drop(items);
            let key = Bytes::from(shard.partition.0.to_string());
            let value = Bytes::from(postcard::to_stdvec(&list).expect("plain data always encodes"));
            if !list.is_empty() && self.stored.get(&key) != Some(&xxh3_64(&value)) {
                bytes += value.len();
                keys += list.len();
                let expires_at = Some(now + LIST_LASTS.as_millis() as u64);
                let head = Head { kind: KIND.into(), expires_at, created_at: now, ..Head::default() };
                changes.push(Change { key, item: Some(Stored { head, value }), fields: Fields::WHOLE });
            }
            if bytes >= LIST_BYTES {
                bytes = 0;
                self.store(store, std::mem::take(&mut changes)).await?;
            }
            sleep(EACH * list.len() as u32).await;
        }
        if !changes.is_empty() {
            self.store(store, changes).await?;
        }
        self.link.core.metrics.count_store("heat", "ok", keys);
        Ok(())
    }

    async fn report(&self, keys: Vec<Bytes>) -> Result<(), StoreError> {
        self.link.call(Use::Heat, READ_TIMEOUT, |store| store.note_uses(&keys)).await?;
        sleep(EACH * keys.len() as u32).await;
        Ok(())
    }

    async fn report_uses(&self, cache: &Cache, since: u64) -> Result<(), StoreError> {
        let mut keys = Vec::new();
        for shard in self.warm_shards(cache) {
            let mut rest = Some(Cursor::default());
            while let Some(from) = rest {
                rest = self.items(shard).and_then(|items| add_used(&items, from, since, &mut keys));
                if keys.len() >= USES {
                    self.report(std::mem::take(&mut keys)).await?;
                }
                tokio::task::yield_now().await;
            }
        }
        if keys.is_empty() { Ok(()) } else { self.report(keys).await }
    }
}

pub(super) async fn run(link: Arc<Link>) {
    let (Some(lists), Ok(opened)) = (link.hot_lists(), &link.opened) else { return };
    let mut lister = Lister { link: link.clone(), stored: HashMap::new() };
    let began = Instant::now();
    let mut reported_at = 0;
    loop {
        let pause = (began.elapsed() / 8).clamp(*PAUSE.start(), *PAUSE.end());
        sleep(opened.store.wants_uses_every().map_or(pause, |most| pause.min(most).max(*PAUSE.start()))).await;
        let map = link.core.map();
        let Some(cache) = map.cache(link.cache).filter(|_| !link.is_failing()) else { continue };
        let now = clock::unix_millis();
        if opened.store.wants_uses_every().is_some() && lister.report_uses(cache, reported_at).await.is_ok() {
            reported_at = now;
        }
        if link.core.turn(|state| state.member.is_filling_up(link.cache)) {
            // The next round makes up for a failure.
            _ = lister.write_lists(lists, cache).await;
            if link.is_steward() {
                _ = link.call(Use::Heat, READ_TIMEOUT, |_| lists.tidy(now).boxed()).await;
            }
        }
    }
}
