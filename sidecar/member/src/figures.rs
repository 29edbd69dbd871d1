//! What a member says of itself, to the coordinator and in metrics.

use larder_placement::{Cache, Protocol, Report};

use crate::{
    holdings::holdings,
    protocol::{copies::Copies, network::Network, primary::Primary},
};

/// Sums over the copies of one cache.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub copies: usize,
    pub primaries: usize,
    pub items: usize,
    /// Items that have a TTL.
    pub expiring: usize,
    pub bytes: usize,
    /// The bytes of items that cannot be evicted: dirty ones, and those with `eviction: None`.
    pub lasting_bytes: usize,
    /// The values that stubs stand for, and the part of the disk that they take.
    pub offloaded_bytes: usize,
    pub disk_bytes: usize,
    /// As primary: changes that the store does not have.
    pub dirty: usize,
    /// As primary: requests that wait for the store or the disk to be read.
    pub load_waiters: usize,
    /// As primary of an `Async` cache: acknowledged writes that a secondary does not have.
    pub lag: u64,
    /// As primary: items, and those with a TTL.
    pub led_items: usize,
    pub led_expiring: usize,
    /// Transactions that hold locks, have prepared or are decided, and have not ended.
    pub unfinished: usize,
}

impl Totals {
    pub(crate) fn of(copies: &Copies, cache: &Cache) -> Self {
        let mut totals = Totals::default();
        let mut leaving = 0;
        let stored = cache.settings.store.is_some();
        for (_, copy) in copies.of_cache(cache.id) {
            let contents = &copy.ledger.log.contents;
            let intents = &copy.ledger.log.intents;
            let holders = |it: &Primary| it.participant.locks.holders.len();
            totals.unfinished += intents.decisions.len() + copy.primary().map_or(intents.prepared.len(), holders);
            totals.copies += 1;
            for (usage, group) in contents.usage.iter().zip(cache.groups()) {
                totals.lasting_bytes += usage.total() - usage.evictable(cache, group).unwrap_or(0);
            }
            totals.offloaded_bytes += contents.tiers.offloaded;
            totals.disk_bytes += contents.tiers.on_disk;
            leaving += contents.tiers.resident;
            totals.expiring += contents.expiring;
            totals.items += contents.items.table.len();
            totals.bytes += contents.memory();
            if let Some(primary) = copy.primary() {
                totals.primaries += 1;
                totals.led_items += contents.items.table.len().saturating_sub(contents.tombstones + contents.markers);
                totals.led_expiring += contents.expiring;
                totals.load_waiters += primary.load_waiters();
                totals.dirty += if stored { contents.tracker.dirty() + contents.awaiting_store } else { 0 };
                totals.lag += copy.ledger.log.applied.0.saturating_sub(primary.followers.commit.0);
            }
        }
        totals.lasting_bytes = totals.lasting_bytes.min(totals.bytes - leaving);
        totals
    }
}

pub fn report(network: &Network, copies: &Copies) -> Report {
    let map = &network.map;
    let peers = &network.peers;
    let unsettled = copies.all.iter().filter(|(_, copy)| copy.primary().is_some_and(|primary| !primary.is_settled()));
    let mut report = Report {
        epoch: map.epoch,
        unsettled: unsettled.map(|(&shard, _)| shard).collect(),
        silent: peers.silent(map, network.now.time),
        refused: peers.refused(),
        heard: peers.heard(map, network.now.time),
        protocol: Protocol::LATEST,
        holdings: Some(holdings(map, copies)),
        ..Report::default()
    };
    let mut lasting = 0;
    for totals in map.caches.iter().map(|cache| Totals::of(copies, cache)) {
        lasting += totals.lasting_bytes;
        report.dirty += totals.dirty as u64;
        report.bytes += totals.bytes as u64;
    }
    // A cache that evicts is always full, and no worse a place for a copy because of that.
    report.load.memory = lasting as f64 / copies.shared.config.budget as f64;
    report.load.latency = peers.median_round_trip();
    report
}
