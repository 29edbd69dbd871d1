//! Tells the processor what a member is about to need. None of this changes what the member does.
//!
//! Neighbouring operations are seldom in one partition, so a copy's own state is as likely to be out of the cache as
//! an item is.

use larder_engine::{pin, prefetch, prefetch_value};
use larder_placement::Shard;
use smallvec::SmallVec;

use crate::{Body, Member, Message, copy::Copy};

/// How many operations wait for memory together.
pub(crate) const TOGETHER: usize = 16;

impl Member {
    /// The copies, and some of the items that each is about to change.
    pub(crate) fn prefetch_copies(&self, shards: impl Iterator<Item = Shard>) {
        let copies = SmallVec::<[&Copy; TOGETHER]>::from_iter(shards.filter_map(|shard| self.copies.get(&shard)));
        // Each pass follows pointers that the one before asked for.
        copies.iter().for_each(|&copy| prefetch_value(copy));
        copies.iter().for_each(|copy| copy.prefetch());
        let staged = copies
            .iter()
            .map(|copy| &copy.log)
            .flat_map(|log| log.staged().take(4).map(|hash| (&log.contents.items.table, hash)));
        prefetch(staged, &pin());
    }

    /// The copies and the items that the messages speak of.
    pub(crate) fn prefetch_for(&self, messages: &[Message]) {
        let bodies = messages.iter().filter_map(|message| match message {
            Message::Partition { shard, body, .. } => Some((*shard, body)),
            _ => None,
        });
        for message in messages {
            if let Message::Response { shard, .. } = message {
                self.router.prefetch(*shard);
            }
        }
        self.prefetch_copies(bodies.clone().map(|(shard, _)| shard));
        let lookups = bodies.filter_map(|(shard, body)| {
            let Body::Request(request) = body else { return None };
            let hash = self.cx.map.cache(shard.cache)?.hash(&request.operation.key);
            Some((&self.copies.get(&shard)?.log.contents.items.table, hash))
        });
        prefetch(lookups, &pin());
    }
}
