//! The member's own disk. It only extends a copy's memory: each copy decides for itself what goes there, so a
//! failover or a move loses nothing, and no other member needs to know.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use bytes::Bytes;
use larder_engine::{ItemRef, pin};
use larder_placement::{Cache, Shard, Time};
use larder_tiering::{Extent, Space};
use larder_values::{Held, Seq};
use parking_lot::Mutex;

use crate::{Contents, Current, Log, Now, Scope, Tier, held::contents::At};

/// After a write that failed or found no room, the disk counts as full for this long.
const REST: Duration = Duration::from_secs(1);

/// Names a read or a write of the disk. They must be carried out in the order in which they are asked for.
#[derive(Clone, Debug)]
pub struct DiskTicket {
    pub shard: Shard,
    pub key: Bytes,
    version: Seq,
    pub extent: Extent,
}

#[derive(Debug)]
pub enum DiskJob {
    Write(DiskTicket, Bytes),
    Read(DiskTicket),
}

#[derive(Default)]
pub struct Disk {
    pub space: Arc<Mutex<Space>>,
    /// The bytes of the writes and reads under way.
    pub writing: usize,
    pub reading: usize,
    pub full_until: Time,
    /// What the member's owner is yet to be asked for.
    pub jobs: VecDeque<DiskJob>,
}

impl Disk {
    /// Begins to write an item's value. It stays in memory until that is done. Returns whether there was room.
    pub fn spill(&mut self, shard: Shard, key: &[u8], item: Current, limit: u64, now: Time) -> bool {
        let value = item.held.exact(item.kind);
        let Some(extent) = self.space.lock().allocate(value.len() as u32, limit) else {
            self.full_until = now + REST;
            return false;
        };
        self.writing += value.len();
        let ticket = DiskTicket { shard, key: Bytes::copy_from_slice(key), version: item.version, extent };
        self.jobs.push_back(DiskJob::Write(ticket, value.into_owned().into()));
        true
    }

    /// Returns whether the item is on the disk, and if so has it read back.
    pub fn recall(&mut self, shard: Shard, contents: &mut Contents, item: ItemRef) -> bool {
        let Some(Current { tier: Tier::Disk(extent), version, .. }) = Current::of(item) else { return false };
        let key = Bytes::copy_from_slice(item.key());
        if contents.recalling.insert(key.clone()) {
            self.reading += extent.length as usize;
            self.jobs.push_back(DiskJob::Read(DiskTicket { shard, key, version, extent }));
        }
        true
    }

    /// Has that read back, since nothing more can be applied without it.
    pub fn recall_next(&mut self, scope: Scope, log: &mut Log) {
        if log.contents.tiers.on_disk > 0 {
            let items = log.contents.items.clone();
            let guard = pin();
            if let Some(item) = log.wanted_from_disk(&items, scope.cache, &guard) {
                self.recall(scope.shard, &mut log.contents, item);
            }
        }
    }

    /// `copy` is the ticket's, if the member still has it.
    pub fn handle_written(
        &mut self,
        copy: Option<(&Cache, &mut Log)>,
        ticket: &DiskTicket,
        value: &[u8],
        succeeded: bool,
        now: Now,
    ) {
        self.writing -= value.len();
        if !succeeded {
            self.full_until = now.time + REST;
        }
        // One that is on its way to the store would only be read back, if that fails.
        let copy = copy.filter(|(_, log)| succeeded && !log.contents.tracker.is_sent(&ticket.key));
        let moves = (Tier::Memory, Tier::Disk(ticket.extent));
        if copy.and_then(|(cache, log)| relocate(cache, log, ticket, value, moves, now)).is_none() {
            self.space.lock().free(ticket.extent);
        }
    }

    pub fn handle_read(&mut self, copy: Option<(&Cache, &mut Log)>, ticket: &DiskTicket, value: &[u8], now: Now) {
        self.reading -= ticket.extent.length as usize;
        if let Some((cache, log)) = copy {
            relocate(cache, log, ticket, value, (Tier::Disk(ticket.extent), Tier::Memory), now);
            log.contents.recalling.remove(&ticket.key);
        }
    }
}

/// Puts `value` in place of the stub, or the other way round, if the item is still as `from` says.
fn relocate(
    cache: &Cache,
    log: &mut Log,
    ticket: &DiskTicket,
    value: &[u8],
    (from, to): (Tier, Tier),
    now: Now,
) -> Option<()> {
    let items = log.contents.items.clone();
    let guard = pin();
    let item = items.table.get(cache.hash(&ticket.key), &ticket.key, &guard)?;
    let mut content = Current::of(item).filter(|found| {
        (found.version, found.tier) == (ticket.version, from)
            && (from != Tier::Memory || found.held.exact(found.kind) == value)
    })?;
    content.held = Held::Flat(value);
    content.tier = to;
    log.contents.relocate(At { cache, position: log.applied, now: now.unix_millis }, item, content);
    log.grown += if to == Tier::Memory { value.len() } else { 0 };
    Some(())
}
