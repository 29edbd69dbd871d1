//! Loads that fill a cold partition. Each is a load as any other, behind which the requests for its key wait, so it
//! cannot undo a write or a delete. The owner makes them in bulk.

use bytes::Bytes;
use larder_partition::{Fetched, Source};
use larder_placement::{CacheId, PartitionId, Shard};

use super::Member;
use crate::protocol::output::LoadTicket;

pub enum Warming {
    /// Answer it with [`Member::finish_warming`].
    Begun(LoadTicket),
    /// The key is known, or is another's to load.
    Needless,
    /// The key's partition cannot take it just now.
    Later,
}

impl Member {
    /// The cache's partitions that have begun from nothing with this member as their primary, since the last call.
    pub fn take_started(&mut self, cache: CacheId) -> Vec<PartitionId> {
        self.copies.started.extract_if(.., |shard| shard.cache == cache).map(|shard| shard.partition).collect()
    }

    /// How many bytes the cache may gain before it reaches its target.
    pub fn room_to_warm(&mut self, cache: CacheId) -> usize {
        self.assess();
        self.offloader.room(cache)
    }

    /// Whether the cache takes so much of the memory here that a warm-up may have to choose.
    pub fn is_filling_up(&self, cache: CacheId) -> bool {
        self.offloader.is_near_target(cache)
    }

    pub fn begin_warming(&mut self, cache: CacheId, key: &Bytes) -> Warming {
        let map = self.network.map.clone();
        let now = self.network.now.time;
        let cache = map.cache(cache).filter(|cache| !cache.is_fenced(key) && !cache.skips_store(key));
        let Some(shard) = cache.map(|cache| Shard { cache: cache.id, partition: cache.route(key).partition }) else {
            return Warming::Needless;
        };
        let Some((primary, mut context)) = self.copies.as_primary(&mut self.network, &map, shard) else {
            return Warming::Needless;
        };
        let trust = &context.ledger.log.contents.items.trust;
        if !primary.admits(&context) || trust.doubts(trust.session(), now) {
            Warming::Later
        } else if primary.begin_warming(&mut context, key) {
            Warming::Begun(LoadTicket {
                shard,
                epoch: context.scope.partition.epoch,
                key: key.clone(),
                is_prefetch: true,
            })
        } else {
            Warming::Needless
        }
    }

    /// With no item, nothing is concluded of the key. Returns whether it is worth beginning again.
    pub fn finish_warming(&mut self, ticket: &LoadTicket, item: Option<Fetched>) -> bool {
        let map = self.network.map.clone();
        let led = self.copies.as_primary(&mut self.network, &map, ticket.shard);
        let Some((primary, mut context)) = led.filter(|(_, context)| context.scope.partition.epoch == ticket.epoch)
        else {
            return item.is_some();
        };
        let is_turned_away = item.is_some() && (!primary.admits(&context) || context.shared.budget.are_all_full());
        match item.filter(|_| !is_turned_away) {
            Some(item) => primary.handle_loaded(&mut context, &ticket.key, Ok(Some(item)), None),
            None => primary.end_load(&mut context, &ticket.key, Source::Store),
        }
        self.copies.touch(ticket.shard);
        is_turned_away
    }
}
