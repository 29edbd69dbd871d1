//! The transactions that span partitions, from what members say of theirs.

use std::collections::BTreeMap;

use larder_crds::Spanning;
use larder_placement::Cache;

use crate::cluster::Summary;

const SHOWN: usize = 5;

/// The prefix that a region could have.
fn common(prefixes: &[String]) -> Option<&String> {
    prefixes.first().filter(|prefix| prefixes.len() == 1 && !prefix.is_empty())
}

fn advice(cache: &Cache, prefixes: &[String]) -> String {
    let Some(prefix) = common(prefixes) else {
        return "No region can hold these keys together until the application gives them one prefix.".into();
    };
    match cache.regions.iter().find(|region| region.prefix == *prefix) {
        Some(region) => format!("Set colocate: true in the CacheRegion {}.", region.name),
        None => format!("Apply a CacheRegion with {{cache: {}, keyPrefix: {prefix:?}, colocate: true}}.", cache.name),
    }
}

/// The most frequent first. The counts are coarse, or the status would be written anew all the time.
pub fn spanning(cache: &Cache, summary: &Summary) -> Vec<Spanning> {
    let mut counts = BTreeMap::<&[String], u64>::new();
    for span in summary.reports.values().flat_map(|report| &report.spans).filter(|span| span.cache == cache.id) {
        let count = counts.entry(&span.prefixes).or_default();
        *count = count.saturating_add(span.per_minute);
    }
    counts.retain(|prefixes, _| common(prefixes).is_none_or(|prefix| cache.colocated(prefix.as_bytes()).is_none()));
    let describe = |(prefixes, count): (&[String], u64)| {
        let count = u32::try_from(count).unwrap_or(u32::MAX);
        let per_minute = count - count % 10u32.pow(count.max(1).ilog10());
        Spanning { prefixes: prefixes.into(), per_minute, advice: advice(cache, prefixes) }
    };
    let mut all = Vec::from_iter(counts.into_iter().map(describe));
    all.sort_by_key(|spanning| std::cmp::Reverse(spanning.per_minute));
    all.truncate(SHOWN);
    all
}
