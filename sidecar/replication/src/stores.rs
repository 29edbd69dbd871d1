//! The calls by which a member's owner connects it to the stores.

use larder_placement::CacheId;

use crate::{
    Commit, Content, LoadTicket, Member,
    copy::{Copy, Scope},
    member::scope,
};

impl Member {
    /// `result` has what is stored, or why it could not be read.
    pub fn handle_loaded(&mut self, ticket: &LoadTicket, result: Result<Option<Content>, String>) {
        let map = self.cx.map.clone();
        if let Some(scope) = scope(&map, ticket.shard).filter(|scope| scope.partition.epoch == ticket.epoch)
            && let Some((primary, log)) = self.copies.get_mut(&ticket.shard).and_then(Copy::as_primary)
        {
            primary.handle_loaded(&mut self.cx, scope, log, &ticket.key, result);
            self.touch(ticket.shard);
        }
    }

    /// About `room` bytes of a cache's dirty items. Answer for each with [`Member::handle_committed`] before asking
    /// again, so that no key has two commits in flight.
    pub fn take_commits(&mut self, cache: CacheId, mut room: usize) -> Vec<Commit> {
        let (map, mut batch) = (self.cx.map.clone(), Vec::new());
        let Some(cache) = map.cache(cache).filter(|_| self.cx.has_standing()) else { return batch };
        // Starting elsewhere each time gives every partition its turn under a backlog.
        let start = self.upkeep.next_turn() % cache.partitions.len().max(1);
        for (shard, partition) in cache.shards().skip(start).chain(cache.shards().take(start)) {
            if let Some((primary, log)) = self.copies.get_mut(&shard).and_then(Copy::as_primary)
                && primary.is_current()
            {
                primary.take_commits(Scope { shard, cache, partition }, log, &mut batch, &mut room);
            }
        }
        batch
    }

    pub fn handle_committed(&mut self, commit: Commit, stored: bool) {
        let map = self.cx.map.clone();
        if let Some(scope) = scope(&map, commit.shard).filter(|scope| scope.partition.epoch == commit.epoch)
            && let Some((primary, log)) = self.copies.get_mut(&commit.shard).and_then(Copy::as_primary)
        {
            primary.handle_committed(&mut self.cx, scope, log, commit.record, stored);
            self.touch(commit.shard);
        }
    }
}
