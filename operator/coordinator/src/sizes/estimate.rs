//! Holdings for a member that has not given them: one whose report has yet to reach this replica, or one on peer
//! protocol 2, which reports only its totals.

use larder_placement::{Cache, ClusterMap, Holdings, MemberId, Report, Size};

/// What a sidecar usually takes from the part of its memory that items may have.
const OVERHEAD: u64 = 24 << 20;

pub(super) fn holdings(map: &ClusterMap, member: MemberId, memory: u64, report: Option<&Report>) -> Holdings {
    let budget = (memory / 100 * 78).saturating_sub(OVERHEAD).max(memory / 8);
    let mut holdings = Holdings { budget, partitions: Vec::new() };
    let Some(report) = report else { return holdings };
    let shards = || map.caches.iter().flat_map(Cache::shards);
    let copies = shards().filter(|(_, partition)| partition.has_voter(member)).count();
    let protected = report.bytes.min((report.load.memory * budget as f64) as u64);
    let each = Size { bytes: report.bytes, protected, unstored: report.bytes }.share(copies);
    for (shard, _) in shards().filter(|(_, partition)| partition.primary() == Some(member)) {
        let is_stored = map.cache(shard.cache).is_some_and(|cache| cache.settings.writes_store());
        holdings.partitions.push((shard, if is_stored { Size { unstored: 0, ..each } } else { each }));
    }
    holdings
}
