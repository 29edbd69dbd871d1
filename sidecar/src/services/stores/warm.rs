//! Fills partitions that have started empty. Every primary walks the keys that were hottest, and then the store's newest,
//! and loads its own in bulk.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use bytes::Bytes;
use larder_engine::pin;
use larder_member::{LoadTicket, Warming};
use larder_proto::control::WarmUp;
use larder_stores::{Recent, StoreError, pieces::IN_PIECES};
use larder_tiering::{Heat, Moment};
use tokio::{
    sync::Notify,
    time::{Instant, sleep},
};

use super::{
    cold_partitions::{self, WarmUpState},
    hot_lists::{self, HotKey},
    items,
    link::{Link, READ_TIMEOUT, Use},
};
use crate::clock;

/// How many keys one listing gives, and one load asks for.
const PAGE: usize = 4000;
const BATCH: usize = 500;
/// What an item takes besides its key and value.
const OVERHEAD: usize = 64;
/// How often it looks whether what it waits for has come, and for how long it waits for a partition.
const LOOK_AGAIN: Duration = Duration::from_millis(50);
const PATIENCE: Duration = Duration::from_secs(10);
/// A member that is full waits this long for others to join and take some of its partitions.
const FULL_FOR: Duration = Duration::from_secs(60);
/// After so many failures in a row of a store that otherwise works, the rest is left to misses.
const MOST_FAILURES: u32 = 3;
/// A member rests after a listing for as long as that took, times the number of members, but at most this many.
const MOST_RESTS: u32 = 8;

/// The hottest sixteenth of every list comes first, then the rest of the hottest quarter, and then all others.
const BANDS: [std::ops::Range<usize>; 3] = [0..1, 1..4, 4..16];
/// How many lists one call asks for, and the bytes that it loads of them.
const LISTS: usize = 256;
const LISTS_BYTES: usize = 1 << 20;

/// Loads that have begun. Requests wait behind them, so dropping this ends those that are left.
struct Begun<'a> {
    link: &'a Link,
    loads: VecDeque<(LoadTicket, usize)>,
}

impl Drop for Begun<'_> {
    fn drop(&mut self) {
        let loads = self.loads.drain(..);
        self.link.core.turn(|state| loads.for_each(|(ticket, _)| _ = state.member.finish_warming(&ticket, None)));
    }
}

/// Why a walk does not go on.
enum Halt {
    /// The walk is to start over, if any partition is cold.
    Changed,
    Full,
    Failed(StoreError),
}

struct Warmer {
    link: Arc<Link>,
    settings: Option<WarmUp>,
}

impl Warmer {
    fn with_state<T>(&self, change: impl FnOnce(&mut WarmUpState) -> T) -> T {
        self.link.cold_partitions.with(self.link.cache, change)
    }

    async fn wait_for_room(&self) -> Result<usize, Halt> {
        let began = Instant::now();
        loop {
            if self.with_state(|warm_up| warm_up.has_grown || warm_up.led.is_empty()) {
                return Err(Halt::Changed);
            }
            match self.link.core.turn(|state| state.member.room_to_warm(self.link.cache)) {
                0 if began.elapsed() >= FULL_FOR => return Err(Halt::Full),
                0 => self.with_state(|warm_up| warm_up.is_under_way = false),
                room => return Ok(room),
            }
            sleep(5 * LOOK_AGAIN).await;
        }
    }

    /// Begins loads from the front of `keys`, for about `room` bytes. Those that have to wait go to the back.
    fn begin(&self, keys: &mut VecDeque<(Bytes, usize)>, mut room: usize) -> Begun<'_> {
        let link = &*self.link;
        let mut loads = VecDeque::new();
        link.core.turn(|state| {
            for _ in 0..keys.len() {
                let Some((key, size)) = keys.pop_front_if(|_| room > 0 && loads.len() < BATCH) else { break };
                match state.member.begin_warming(link.cache, &key) {
                    Warming::Begun(ticket) => {
                        room = room.saturating_sub(key.len() + size + OVERHEAD);
                        loads.push_back((ticket, size));
                    }
                    Warming::Later => keys.push_back((key, size)),
                    Warming::Needless => {}
                }
            }
        });
        Begun { link, loads }
    }

    /// Returns how many items it has loaded. Keys that are worth another try go to the back of `keys`.
    async fn load(&self, mut begun: Begun<'_>, keys: &mut VecDeque<(Bytes, usize)>) -> Result<usize, StoreError> {
        let link = &*self.link;
        let core = &self.link.core;
        let asked = Vec::from_iter(begun.loads.iter().map(|(ticket, _)| ticket.key.clone()));
        let epoch = begun.loads.iter().map(|(ticket, _)| ticket.epoch.0).max().unwrap_or(0);
        let found = link.call(Use::Warm, READ_TIMEOUT, |store| store.load_all(&asked, epoch)).await?;
        let mut loaded = Vec::new();
        for ((ticket, _), item) in begun.loads.iter().zip(found) {
            // To read a value in pieces would hold up the requests for all the other keys.
            loaded.push(match item.filter(|item| !item.head.kind.ends_with(IN_PIECES)) {
                Some(item) => items::load(link, ticket, item).await.ok().map(|it| it.fetched),
                None => None,
            });
        }
        let count = loaded.iter().flatten().count();
        let before = keys.len();
        core.turn(|state| {
            for ((ticket, size), item) in begun.loads.drain(..loaded.len()).zip(loaded) {
                if state.member.finish_warming(&ticket, item) {
                    keys.push_back((ticket.key, size));
                }
            }
        });
        let count = count - (keys.len() - before);
        core.metrics.count_store("warm", "ok", count);
        Ok(count)
    }

    /// `each` is the time that one item counts for.
    async fn load_page(&self, mut keys: VecDeque<(Bytes, usize)>, each: Duration) -> Result<(), Halt> {
        let memory = &self.link.core.memory;
        let mut stuck_since = None;
        let most = BATCH.min((Duration::from_millis(250).div_duration_f64(each) as usize).max(1));
        while !keys.is_empty() && stuck_since.is_none_or(|since: Instant| since.elapsed() < PATIENCE) {
            let room = self.wait_for_room().await?.min(memory.max_batch() / 4);
            let began = Instant::now();
            let share = memory.room_for_load().await;
            let mut part = VecDeque::from_iter(keys.drain(..most.min(keys.len())));
            let begun = self.begin(&mut part, room);
            let left = keys.len();
            let count =
                if begun.loads.is_empty() { 0 } else { self.load(begun, &mut part).await.map_err(Halt::Failed)? };
            drop(share);
            keys.extend(part);
            self.with_state(|it| {
                (it.loaded, it.is_under_way) = (it.loaded + count as u64, it.is_under_way || count > 0)
            });
            let is_stuck = count == 0 && keys.len() > left;
            stuck_since = is_stuck.then(|| stuck_since.unwrap_or(began));
            sleep(if is_stuck { LOOK_AGAIN } else { (each * count as u32).saturating_sub(began.elapsed()) }).await;
        }
        Ok(())
    }

    /// Loads those of the keys that belong to this member's cold partitions.
    async fn load_own(&self, keys: impl Iterator<Item = (Bytes, usize)>) -> Result<(), Halt> {
        let map = self.link.core.map();
        let cold = self.with_state(|warm_up| warm_up.led.clone());
        let cache = map.cache(self.link.cache).ok_or(Halt::Changed)?;
        let limit = self.link.core.memory.max_value();
        let is_own = |(key, size): &(Bytes, usize)| *size <= limit && cold.contains(&cache.route(key).partition);
        let each = Duration::from_secs(self.members().into()) / self.settings.map_or(1, |it| it.rate.max(1));
        self.load_page(keys.filter(is_own).collect(), each).await
    }

    fn members(&self) -> u32 {
        self.link.core.map().members.iter().filter(|it| it.stores() && it.is_live()).count().max(1) as u32
    }

    /// Gives items the heat that they had, so that what is loaded after them does not push them out.
    fn restore_heat(&self, keys: &[HotKey]) {
        let core = &self.link.core;
        let map = self.link.core.map();
        let Some((cache, offload)) =
            map.cache(self.link.cache).and_then(|it| Some((it, it.settings.offload.as_ref()?)))
        else {
            return;
        };
        let now = Moment::at(clock::unix_millis(), offload.half_life);
        core.turn(|state| {
            let guard = pin();
            for HotKey { key, warm_until, .. } in keys {
                let route = cache.route(key);
                let Some(items) = state.member.led_items(cache.shard(route.partition)) else { continue };
                let earlier = Heat::new(Moment::at(*warm_until, offload.half_life));
                let item = items.table.get(route.hash, key, &guard);
                if let Some(item) = item.filter(|item| Heat(item.heat()).crf(now) < earlier.crf(now)) {
                    item.set_heat(earlier.0);
                }
            }
        });
    }

    /// A key's partition differs from cache to cache, so every member reads all the lists.
    async fn walk_hot_lists(&self) -> Result<(), Halt> {
        let link = &*self.link;
        let Some(store) = link.hot_lists() else { return Ok(()) };
        let mut names = Vec::new();
        let mut from = Some(0);
        while let Some(position) = from {
            let page =
                link.call(Use::Warm, READ_TIMEOUT, |_| store.list(position, PAGE)).await.map_err(Halt::Failed)?;
            names.extend(page.keys.into_iter().map(|(name, _)| name));
            from = page.next;
        }
        for band in BANDS {
            let mut keys = Vec::new();
            let mut unread = names.clone();
            while !unread.is_empty() {
                let group = unread.split_off(unread.len().saturating_sub(LISTS));
                let found = link.call(Use::Warm, READ_TIMEOUT, |_| store.fetch_many(&group, 0, LISTS_BYTES)).await;
                let found = found.map_err(Halt::Failed)?;
                if found.iter().any(Option::is_some) {
                    unread.extend(group.into_iter().zip(&found).filter(|(_, it)| it.is_none()).map(|(name, _)| name));
                }
                for item in found.into_iter().filter_map(|found| found?.into_item()) {
                    let mut list = hot_lists::decode(&item);
                    let [start, end] = [band.start, band.end].map(|sixteenths| (list.len() * sixteenths).div_ceil(16));
                    keys.extend(list.drain(start..end));
                }
                if keys.len() >= PAGE || unread.is_empty() {
                    self.load_own(keys.iter().map(|hot| (hot.key.clone(), hot.length as usize))).await?;
                    // An item is in its table once the other copies have it.
                    sleep(LOOK_AGAIN).await;
                    self.restore_heat(&std::mem::take(&mut keys));
                }
            }
        }
        Ok(())
    }

    /// Goes on from `cursor` to the end of the store.
    async fn walk(&self, cursor: &mut Option<Bytes>, failures: &mut u32) -> Result<(), Halt> {
        let link = &*self.link;
        if cursor.is_none() {
            self.wait_for_room().await?;
            self.walk_hot_lists().await?;
        }
        loop {
            self.wait_for_room().await?;
            let began = Instant::now();
            let recent = link.call(Use::Warm, READ_TIMEOUT, |store| store.recent(cursor.as_deref(), PAGE)).await;
            let Recent { keys, next } = recent.map_err(Halt::Failed)?;
            let took = began.elapsed();
            self.load_own(keys.into_iter()).await?;
            *cursor = next;
            *failures = 0;
            if cursor.is_none() {
                return Ok(());
            }
            sleep((took * self.members().min(MOST_RESTS)).saturating_sub(began.elapsed())).await;
        }
    }

    async fn warm(&self) {
        let mut cursor = None;
        let mut failures = 0;
        self.with_state(|warm_up| warm_up.has_grown = false);
        loop {
            match self.walk(&mut cursor, &mut failures).await {
                Ok(()) | Err(Halt::Changed | Halt::Full) => break,
                Err(Halt::Failed(error)) if failures >= MOST_FAILURES => {
                    tracing::warn!(cache = self.link.name, %error, "the warm-up is given up");
                    break;
                }
                Err(Halt::Failed(_)) => sleep(Duration::from_secs(1)).await,
            }
            while self.link.is_failing() {
                sleep(Duration::from_secs(1)).await;
            }
            failures += 1;
        }
        cold_partitions::finish(&self.link.core, &self.link.cold_partitions, self.link.cache);
    }
}

pub(super) async fn run(link: Arc<Link>, settings: Option<WarmUp>) {
    let warmer = Warmer { link: link.clone(), settings };
    let due = Notify::new();
    let warm = async {
        link.tried().await;
        loop {
            due.notified().await;
            while warmer.with_state(|warm_up| !warm_up.led.is_empty()) {
                warmer.warm().await;
            }
        }
    };
    tokio::select! {
        biased;
        _ = cold_partitions::follow(&link.core, &link.cold_partitions, link.cache, settings, &due) => {}
        _ = warm => {}
    }
}
