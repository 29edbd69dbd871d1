//! Tells the processor what a member is about to need. None of this changes what the member does.
//!
//! Neighbouring operations are seldom in one partition, so a copy's own state is as likely to be out of the cache as
//! an item is.

use larder_engine::{pin, preload, preload_value};
use larder_placement::{CacheId, Shard};
use smallvec::SmallVec;

use crate::{
    Body, Member, Message, Operation,
    copy::{Copy, Primary},
};

/// How many operations wait for memory together.
pub(crate) const TOGETHER: usize = 16;

impl Member {
    pub(crate) fn preload_copies(&self, shards: impl Iterator<Item = Shard>) -> SmallVec<[&Copy; TOGETHER]> {
        let copies = SmallVec::<[&Copy; TOGETHER]>::from_iter(shards.filter_map(|shard| self.copies.get(&shard)));
        // Each pass follows pointers that the one before asked for.
        copies.iter().for_each(|&copy| preload_value(copy));
        copies.iter().for_each(|copy| copy.preload());
        copies
    }

    /// The router's queues for operations that are about to be submitted.
    pub fn preload_routes<'a>(&self, operations: impl Iterator<Item = (CacheId, &'a Operation)>) {
        let shard = |(cache, operation): (CacheId, &Operation)| {
            Some(Shard { cache, partition: operation.partition(self.cx.map.cache(cache)?)? })
        };
        self.router.preload(&SmallVec::<[Shard; TOGETHER]>::from_iter(operations.take(4 * TOGETHER).filter_map(shard)));
    }

    /// The queues, the copies and the items that the messages speak of.
    pub(crate) fn preload_for(&self, messages: &[Message]) {
        let (mut answered, mut bodies) = (SmallVec::<[_; TOGETHER]>::new(), SmallVec::<[_; TOGETHER]>::new());
        for message in messages {
            match message {
                Message::Response { shard, .. } => answered.push(*shard),
                Message::Partition { shard, body, .. } if self.copies.contains_key(shard) => {
                    bodies.push((*shard, body))
                }
                _ => {}
            }
        }
        self.router.preload(&answered);
        let copies = self.preload_copies(bodies.iter().map(|&(shard, _)| shard));
        let mut lookups = SmallVec::<[_; 2 * TOGETHER]>::new();
        for ((_, body), copy) in bodies.iter().zip(copies) {
            let table = &copy.log.contents.items.table;
            copy.primary().into_iter().for_each(Primary::preload);
            match body {
                Body::Request(request) => lookups.push((table, table.hash_key(&request.operation.key))),
                // Anything else may commit what is staged.
                _ => lookups.extend(copy.log.staged().take(4).map(|hash| (table, hash))),
            }
        }
        preload(lookups.iter().copied(), &pin());
    }
}
