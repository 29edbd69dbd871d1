//! The sizes of the partitions that a member leads, by which the operator places their copies.

use larder_partition::Contents;
use larder_placement::{Cache, ClusterMap, Holdings, Size};

use crate::{config::Config, protocol::copies::Copies};

/// The most partitions in one report, which keeps that under the operator's limit for a message.
const MAX_PARTITIONS: usize = 100_000;

pub fn holdings(map: &ClusterMap, copies: &Copies) -> Holdings {
    let config = &copies.shared.config;
    let mut partitions = Vec::new();
    for (&shard, copy) in &copies.all {
        let contents = &copy.ledger.log.contents;
        if copy.primary().is_some()
            && !contents.items.table.is_empty()
            && let Some(cache) = map.cache(shard.cache)
        {
            partitions.push((shard, size(cache, contents, config)));
        }
    }
    partitions.truncate(MAX_PARTITIONS);
    Holdings { budget: config.budget as u64, partitions }
}

fn size(cache: &Cache, contents: &Contents, config: &Config) -> Size {
    let mut total = 0;
    let mut protected = 0;
    let mut unstored = 0;
    for (usage, group) in contents.usage.iter().zip(cache.groups()) {
        total += usage.total();
        protected += usage.total() - usage.evictable(cache, group).unwrap_or(0);
        unstored += if cache.settings.writes_store() { usage.unstored() } else { usage.total() };
    }
    let memory = contents.memory() as f64;
    let tiers = &contents.tiers;
    // What can be offloaded needs room only in memory and on the disk together.
    let disk = cache.settings.offload.as_ref().and_then(|offload| offload.disk).unwrap_or(0).min(config.disk) as f64;
    let in_memory = config.budget as f64 / (config.budget as f64 + disk).max(1.0);
    let stays_in_memory = memory - tiers.resident as f64;
    // Tables and indexes shrink with the items, so each part of the items counts with its share of those.
    let part = |bytes: usize| {
        let share = bytes as f64 / total.max(1) as f64;
        let with_disk = if disk > 0.0 { (memory + tiers.on_disk as f64) * share * in_memory } else { 0.0 };
        (memory * share).min(stays_in_memory).max(with_disk).ceil() as u64
    };
    let size = Size { bytes: memory as u64, protected: part(protected), unstored: part(unstored) };
    Size { bytes: size.bytes.max(size.protected), ..size }
}
