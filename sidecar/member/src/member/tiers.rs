//! The stores and the disk.

use std::sync::Arc;

use larder_partition::{Assurance, Commit, Committed, DiskTicket, Fetched, Items};
use larder_placement::{CacheId, Shard};
use larder_tiering::Stamp;

use super::Member;
use crate::{
    protocol::output::LoadTicket,
    stores::{self, Backlog, Retaken},
};

impl Member {
    /// `result` has what is stored, or why it could not be read.
    pub fn handle_loaded(&mut self, ticket: &LoadTicket, result: Result<Option<Fetched>, String>) {
        self.finish_load(ticket, result, None);
    }

    /// The store has nothing under the key, and for this reason never can.
    pub fn handle_bad_key(&mut self, ticket: &LoadTicket, reason: &str) {
        self.finish_load(ticket, Ok(None), Some(reason));
    }

    /// With a reason, changes that the cache's store would be owed are refused.
    pub fn set_unwritable(&mut self, cache: CacheId, reason: Option<String>) {
        self.copies.shared.budget.unwritable.remove(&cache);
        self.copies.shared.budget.unwritable.extend(reason.map(|reason| (cache, reason)));
    }

    /// While a store is failing, keys that it was known to lack are not asked for again.
    pub fn set_store_failing(&mut self, cache: CacheId, is_failing: bool) {
        let failing = &mut self.copies.shared.budget.failing;
        if is_failing {
            failing.insert(cache);
        } else {
            failing.remove(&cache);
        }
    }

    /// Whether reads that have come already may yet need loads.
    pub fn is_holding_reads(&self, cache: CacheId) -> bool {
        self.copies.of_cache(cache).any(|(_, copy)| copy.is_holding_reads())
    }

    /// The table of a partition that this member leads. It can be read without the member.
    pub fn led_items(&self, shard: Shard) -> Option<Arc<Items>> {
        let copy = self.copies.all.get(&shard).filter(|copy| copy.primary().is_some())?;
        Some(copy.ledger.log.contents.items.clone())
    }

    /// The rows of a cache that follows its table are served only as far as the last assurance covers them.
    pub fn set_following(&mut self, cache: CacheId, follows: bool, assurance: Option<Assurance>) {
        self.copies.shared.budget.trust.entry(cache).or_default().set(follows, assurance);
    }

    fn finish_load(&mut self, ticket: &LoadTicket, result: Result<Option<Fetched>, String>, fault: Option<&str>) {
        let map = self.network.map.clone();
        if ticket.is_prefetch {
            self.copies.shared.prefetching -= 1;
            self.offloader.handle_prefetched(result.is_ok(), self.network.now.time);
        }
        if let Some((primary, mut context)) = self.copies.as_primary(&mut self.network, &map, ticket.shard)
            && context.scope.partition.epoch == ticket.epoch
        {
            primary.handle_loaded(&mut context, &ticket.key, result, fault);
            self.copies.touch(ticket.shard);
        }
    }

    /// Makes every change that its primaries have due, whatever the policy.
    pub fn store_everything(&mut self) {
        stores::call_all(&self.network, &mut self.copies);
    }

    pub fn backlog(&self, cache: CacheId) -> Backlog {
        stores::backlog(&self.network, &self.copies, cache)
    }

    /// How many items of the partitions that it leads were there before the store, and are yet to be made dirty.
    pub fn awaiting_store(&self, cache: CacheId) -> usize {
        let led = self.copies.of_cache(cache).filter(|(_, copy)| copy.primary().is_some());
        led.map(|(_, copy)| copy.ledger.log.contents.awaiting_store).sum()
    }

    /// About `room` bytes of a cache's dirty items, none of which is in another commit. Answer for each with
    /// [`Member::handle_committed`].
    pub fn take_commits(&mut self, cache: CacheId, room: usize) -> (Stamp, Vec<Commit>) {
        let batch = stores::take_commits(&mut self.network, &mut self.copies, cache, room);
        (self.next_stamp(), batch)
    }

    /// For commits that have been taken again, in the same turn.
    pub fn next_stamp(&mut self) -> Stamp {
        self.batches += 1;
        Stamp { epoch: self.network.map.epoch.0, version: self.batches }
    }

    /// Takes an unanswered commit again, with what has changed since.
    pub fn retake_commit(&mut self, commit: &Commit) -> Retaken {
        stores::retake(&mut self.network, &mut self.copies, commit)
    }

    /// Returns whether the change is given up, and the item with it.
    pub fn handle_committed(&mut self, commit: &Commit, outcome: Committed) -> bool {
        let is_rejected = matches!(outcome, Committed::Rejected(_));
        stores::handle_committed(&mut self.network, &mut self.copies, commit, outcome) && is_rejected
    }

    pub fn handle_disk_written(&mut self, ticket: &DiskTicket, value: &[u8], succeeded: bool) {
        let disk = &mut self.copies.shared.budget.disk;
        let log = self.copies.all.get_mut(&ticket.shard);
        let copy = self.network.map.cache(ticket.shard.cache).zip(log.map(|copy| &mut copy.ledger.log));
        disk.handle_written(copy, ticket, value, succeeded, self.network.now);
        self.offloader.is_due |= disk.writing == 0;
        self.copies.touch(ticket.shard);
    }

    /// There is no failed read: a member that has lost part of a copy must end, and leave it to the others.
    pub fn handle_disk_read(&mut self, ticket: &DiskTicket, value: &[u8]) {
        self.copies.handle_disk_read(&mut self.network, ticket, value);
    }
}
