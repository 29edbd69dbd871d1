//! Which partitions are still cold. A primary tells its other copies, so that whichever succeeds it goes on warming.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use larder_placement::{Cache, CacheId, Epoch, MemberId, PartitionId};
use larder_proto::control::WarmUp;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::{core::Core, services::notes::StoreNote};

#[derive(Default)]
pub struct WarmUpState {
    /// Each with a map in which this member holds it.
    held: BTreeMap<PartitionId, Epoch>,
    /// The cold partitions that this member leads, and the holders that it has told.
    pub led: BTreeSet<PartitionId>,
    told: BTreeSet<(MemberId, PartitionId)>,
    /// This member has come to lead some since its walk began.
    pub has_grown: bool,
    /// The walk has found something, and there is room for it.
    pub is_under_way: bool,
    pub loaded: u64,
}

/// Each cache's cold partitions, which outlast a change to a store's settings.
#[derive(Default)]
pub struct ColdPartitions {
    caches: Mutex<HashMap<CacheId, WarmUpState>>,
    heard: Notify,
}

fn by_member(pairs: impl IntoIterator<Item = (MemberId, PartitionId)>) -> BTreeMap<MemberId, Vec<PartitionId>> {
    let mut lists = BTreeMap::<_, Vec<_>>::new();
    for (member, partition) in pairs {
        lists.entry(member).or_default().push(partition);
    }
    lists
}

impl WarmUpState {
    /// Returns the holders that are yet to be told.
    fn handle_map(&mut self, cache: &Cache, epoch: Epoch, me: MemberId) -> Vec<(MemberId, PartitionId)> {
        let holders = |id: PartitionId| cache.partitions.get(id.index()).into_iter().flat_map(|it| it.holders());
        self.held.retain(|&id, since| epoch < *since || holders(id).any(|holder| holder == me));
        let led = BTreeSet::from_iter(self.held.keys().copied().filter(|&id| holders(id).next() == Some(me)));
        // A handover may have passed through all its maps since the last look.
        let others = led.union(&self.led).flat_map(|&id| holders(id).filter(|&it| it != me).map(move |it| (it, id)));
        let others = BTreeSet::from_iter(others);
        let untold = Vec::from_iter(others.difference(&self.told).copied());
        self.has_grown |= !led.is_subset(&self.led);
        self.told = others.into_iter().filter(|(_, id)| led.contains(id)).collect();
        self.led = led;
        untold
    }
}

impl ColdPartitions {
    pub fn with<T>(&self, cache: CacheId, change: impl FnOnce(&mut WarmUpState) -> T) -> T {
        change(self.caches.lock().entry(cache).or_default())
    }

    /// Without an epoch, they are warm.
    pub fn handle_note(&self, cache: CacheId, partitions: Vec<PartitionId>, cold_in: Option<Epoch>) {
        self.with(cache, |warm_up| match cold_in {
            Some(epoch) => warm_up.held.extend(partitions.into_iter().map(|partition| (partition, epoch))),
            None => partitions.iter().for_each(|partition| _ = warm_up.held.remove(partition)),
        });
        self.heard.notify_waiters();
    }

    pub fn keep_only(&self, caches: &[CacheId]) {
        self.caches.lock().retain(|cache, _| caches.contains(cache));
    }

    /// How many partitions are being warmed up, and how many items have been loaded.
    pub fn progress(&self, cache: CacheId) -> (u64, u64) {
        let of = |it: &WarmUpState| (if it.is_under_way { it.led.len() as u64 } else { 0 }, it.loaded);
        self.caches.lock().get(&cache).map(of).unwrap_or_default()
    }
}

/// Keeps up with the map and with what others say, and rings `due` when this member has come to lead a cold partition.
pub async fn follow(
    core: &Core,
    cold_partitions: &ColdPartitions,
    id: CacheId,
    settings: Option<WarmUp>,
    due: &Notify,
) -> ! {
    loop {
        let heard = cold_partitions.heard.notified();
        let (map, started) = core.turn(|state| (state.member.map().clone(), state.member.take_started(id)));
        if let Some(cache) = map.cache(id) {
            let untold = cold_partitions.with(id, |warm_up| {
                if settings.is_some_and(|it| cache.has_restarted || !it.only_after_loss) {
                    warm_up.held.extend(started.into_iter().map(|partition| (partition, map.epoch)));
                } else if settings.is_none() {
                    *warm_up = WarmUpState { loaded: warm_up.loaded, ..WarmUpState::default() };
                }
                let untold = warm_up.handle_map(cache, map.epoch, core.id());
                if !warm_up.led.is_empty() {
                    due.notify_one();
                }
                untold
            });
            for (holder, partitions) in by_member(untold) {
                StoreNote::Cold { cache: id, partitions, cold_in: Some(map.epoch) }.send(core, holder);
            }
        }
        tokio::select! {
            () = heard => {}
            () = core.map_after(&map) => {}
        }
    }
}

/// The walk is over for the partitions that this member leads, unless it has come to lead more meanwhile.
pub fn finish(core: &Core, cold_partitions: &ColdPartitions, cache: CacheId) {
    let told = cold_partitions.with(cache, |warm_up| {
        if warm_up.has_grown {
            return BTreeSet::new();
        }
        for partition in &std::mem::take(&mut warm_up.led) {
            _ = warm_up.held.remove(partition);
        }
        warm_up.is_under_way = false;
        std::mem::take(&mut warm_up.told)
    });
    for (holder, partitions) in by_member(told) {
        StoreNote::Cold { cache, partitions, cold_in: None }.send(core, holder);
    }
}
