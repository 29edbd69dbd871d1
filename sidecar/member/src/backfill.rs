//! Gives a store the items that were in memory before it came to be owed them, a few at a time.

use larder_placement::{Cache, Protocol, Shard};

use crate::protocol::{copies::Copies, network::Network};

/// No more items are made dirty while a member has this many due for the store. So the store's own pace sets that of
/// the backfill, and clients' changes never queue behind more than this.
const MOST_DUE: usize = 4096;
/// How many items of a cache one round looks at.
const STEPS: usize = 20_000;

pub fn round(network: &mut Network, copies: &mut Copies) {
    let map = network.map.clone();
    if map.protocol >= Protocol::V3 {
        for cache in map.caches.iter().filter(|cache| cache.settings.writes_store()) {
            advance(network, copies, cache);
        }
    }
}

fn advance(network: &mut Network, copies: &mut Copies, cache: &Cache) {
    let map = network.map.clone();
    let mut due = 0;
    let mut shards = Vec::<Shard>::new();
    for (shard, copy) in copies.of_cache(cache.id).filter(|(_, copy)| copy.primary().is_some()) {
        let contents = &copy.ledger.log.contents;
        due += contents.tracker.due();
        if contents.awaiting_store > 0 {
            shards.push(shard);
        }
    }
    let mut allowance = MOST_DUE.saturating_sub(due);
    let mut steps = STEPS;
    for shard in shards {
        if allowance == 0 || steps == 0 {
            break;
        }
        let Some((primary, mut context)) = copies.as_primary(network, &map, shard) else { continue };
        if primary.has_room(&context) {
            primary.writer.commits.backfill(&mut context.write_context(), &mut allowance, &mut steps);
            copies.touch(shard);
        }
    }
}
