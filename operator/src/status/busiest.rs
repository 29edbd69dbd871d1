//! A cache's busiest partitions and keys, from what members say of their clients.

use std::{cmp::Reverse, collections::BTreeMap};

use larder_crds::Busy;
use larder_placement::{Cache, PartitionId};

use crate::cluster::Summary;

/// How many partitions are shown, and how many keys of each.
const SHOWN: (usize, usize) = (5, 3);
/// With fewer requests a second, a partition is of no interest.
const LEAST: u32 = 100;

fn most_first<T>(counts: BTreeMap<T, u32>, shown: usize) -> impl Iterator<Item = (T, u32)> {
    let mut all = Vec::from_iter(counts);
    all.sort_by_key(|&(_, count)| Reverse(count));
    all.into_iter().take(shown)
}

fn add<T: Ord>(mut counts: BTreeMap<T, u32>, (name, count): (T, u32)) -> BTreeMap<T, u32> {
    counts.entry(name).and_modify(|sum| *sum = sum.saturating_add(count)).or_insert(count);
    counts
}

pub fn busiest(cache: &Cache, summary: &Summary) -> Vec<Busy> {
    let heats = || summary.reports.values().filter_map(|report| report.heat.as_ref());
    let partitions = heats().flat_map(|heat| &heat.partitions).filter(|it| it.shard.cache == cache.id);
    let rates =
        partitions.map(|it| (it.shard.partition, it.reads.saturating_add(it.writes))).fold(BTreeMap::new(), add);
    let describe = |(partition, rate): (PartitionId, u32)| {
        let keys = heats().flat_map(|heat| &heat.keys).filter(|it| it.shard == cache.shard(partition));
        let keys = most_first(keys.map(|it| (&it.key, it.requests)).fold(BTreeMap::new(), add), SHOWN.1);
        let per_second = rate - rate % 10u32.pow(rate.ilog10() - 1);
        Busy { partition: partition.0.into(), per_second, keys: keys.map(|(key, _)| key.clone()).collect() }
    };
    most_first(rates, SHOWN.0).filter(|&(_, rate)| rate >= LEAST).map(describe).collect()
}
