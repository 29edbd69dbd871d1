//! The member's own disk. It only extends a copy's memory: each copy decides for itself what goes there, so a
//! failover or a move loses nothing, and no other member needs to know.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use larder_engine::{ItemRef, pin};
use larder_placement::{Shard, Time};
use larder_tiering::{Extent, Space};
use parking_lot::Mutex;

use crate::{
    Member, Output, Seq,
    context::Context,
    copy::{At, Contents},
    item::{Current, Tier},
    member::scope,
};

/// After a write that failed or found no room, the disk counts as full for this long.
const REST: Duration = Duration::from_secs(1);

/// Names a read or a write of the disk. They must be carried out in the order in which they are asked for.
#[derive(Clone, Debug)]
pub struct DiskTicket {
    shard: Shard,
    key: Bytes,
    version: Seq,
    pub extent: Extent,
}

#[derive(Default)]
pub(crate) struct Disk {
    pub space: Arc<Mutex<Space>>,
    /// The bytes of the writes and reads under way.
    pub writing: usize,
    pub reading: usize,
    pub full_until: Time,
}

impl Context {
    /// Begins to write an item's value. It stays in memory until that is done. Returns whether there was room.
    pub fn spill(&mut self, shard: Shard, key: &[u8], item: Current) -> bool {
        let quotas = self.map.caches.iter().filter_map(|cache| cache.settings.offload.as_ref()?.disk);
        let limit = quotas.fold(0, u64::saturating_add).min(self.config.disk);
        let Some(extent) = self.disk.space.lock().allocate(item.value.len() as u32, limit) else {
            self.disk.full_until = self.now.time + REST;
            return false;
        };
        self.disk.writing += item.value.len();
        let ticket = DiskTicket { shard, key: Bytes::copy_from_slice(key), version: item.version, extent };
        self.out.push_back(Output::WriteDisk(ticket, Bytes::copy_from_slice(item.value)));
        true
    }

    /// Returns whether the item is on the disk, and if so has it read back.
    pub fn recall(&mut self, shard: Shard, contents: &mut Contents, item: ItemRef) -> bool {
        let Some(Current { tier: Tier::Disk(extent), version, .. }) = Current::of(item) else { return false };
        let key = Bytes::copy_from_slice(item.key());
        if contents.recalling.insert(key.clone()) {
            self.disk.reading += extent.length as usize;
            self.out.push_back(Output::ReadDisk(DiskTicket { shard, key, version, extent }));
        }
        true
    }
}

impl Member {
    /// Puts `value` in place of the stub, or the other way round, if the item is still as `from` says.
    fn relocate(&mut self, ticket: &DiskTicket, value: &[u8], from: Tier, to: Tier) -> Option<()> {
        let (cache, copy) = (self.cx.map.cache(ticket.shard.cache)?, self.copies.get_mut(&ticket.shard)?);
        let (items, guard) = (copy.log.contents.items.clone(), pin());
        let item = items.table.get(cache.hash(&ticket.key), &ticket.key, &guard)?;
        let mut content = Current::of(item).filter(|found| {
            (found.version, found.tier) == (ticket.version, from) && (from != Tier::Memory || found.value == value)
        })?;
        (content.value, content.tier) = (value, to);
        let at = At { cache, position: copy.log.applied, now: self.cx.now.unix_millis };
        copy.log.contents.relocate(at, item, content);
        copy.log.grown += if to == Tier::Memory { value.len() } else { 0 };
        self.touch(ticket.shard);
        Some(())
    }

    pub fn handle_disk_written(&mut self, ticket: &DiskTicket, value: &[u8], succeeded: bool) {
        self.cx.disk.writing -= value.len();
        self.offloader.is_due |= self.cx.disk.writing == 0;
        if !succeeded {
            self.cx.disk.full_until = self.cx.now.time + REST;
        }
        // One that has been called for meanwhile would only be read back.
        let is_due = self.copies.get(&ticket.shard).is_some_and(|copy| copy.log.contents.tracker.is_due(&ticket.key));
        if !succeeded || is_due || self.relocate(ticket, value, Tier::Memory, Tier::Disk(ticket.extent)).is_none() {
            self.cx.disk.space.lock().free(ticket.extent);
        }
    }

    /// There is no failed read: a member that has lost part of a copy must end, and leave it to the others.
    pub fn handle_disk_read(&mut self, ticket: &DiskTicket, value: &[u8]) {
        self.cx.disk.reading -= ticket.extent.length as usize;
        self.relocate(ticket, value, Tier::Disk(ticket.extent), Tier::Memory);
        let map = self.cx.map.clone();
        let Some((scope, copy)) = scope(&map, ticket.shard).zip(self.copies.get_mut(&ticket.shard)) else { return };
        copy.log.contents.recalling.remove(&ticket.key);
        self.cx.commits_due |= copy.log.contents.tracker.is_due(&ticket.key);
        if let Some((primary, log)) = copy.as_primary() {
            primary.handle_recalled(&mut self.cx, scope, log, &ticket.key);
            // At once, before the offloader can take the chunk's items away again.
            if primary.is_filling() && log.contents.recalling.is_empty() {
                self.upkeep.chunks_due = true;
                self.send_chunks();
            }
        }
        self.touch(ticket.shard);
    }
}
