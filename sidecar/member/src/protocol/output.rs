//! What a member asks of its owner.

use bytes::Bytes;
use larder_partition::{DiskJob, Event};
use larder_placement::{CacheId, Epoch, MemberId, Shard};
use larder_values::Reply;

use crate::message::{Message, RequestId};

#[derive(Debug)]
pub enum Output {
    /// Messages to one peer must arrive in order. When some may be lost, both ends get `handle_link_reset`.
    Send(MemberId, Message),
    Reply(RequestId, Reply),
    /// Read the key from the cache's store, then call `handle_loaded`.
    Load(LoadTicket),
    /// Call `handle_disk_written` or `handle_disk_read` when the job is done.
    Disk(DiskJob),
    /// Of a cache that is listened to. `None` is a gap: some may have been missed.
    Events(CacheId, Option<Vec<Event>>),
    /// What came in a [`Message::Aside`].
    Aside(MemberId, Bytes),
}

/// Names a load from the store. Its result is ignored if the partition has changed meanwhile.
#[derive(Clone, Debug, PartialEq)]
pub struct LoadTicket {
    pub shard: Shard,
    pub epoch: Epoch,
    pub key: Bytes,
    pub(crate) is_prefetch: bool,
}

impl LoadTicket {
    /// Whether it began with no request waiting for it.
    pub fn is_prefetch(&self) -> bool {
        self.is_prefetch
    }
}
