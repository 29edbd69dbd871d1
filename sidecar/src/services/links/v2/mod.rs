//! The bridge to sidecars of Larder 0.1.0, which speak peer protocol 2. Nothing else knows how that differs.
//!
//! The handshake says which protocol a connection has, and the bridge rewrites each batch that crosses an old one.
//! Protocol 2 has the same encoding, but hides some meanings in other values:
//!
//! | Protocol 3 | Protocol 2 |
//! |---|---|
//! | `Command::RowChanged`, `Reply::Heeded` | A clear of the region `""`, and an empty page |
//! | `Among::Unstored`, `Among::Markers` | The regions `"/"` and `"*"` |
//! | `Reply::Refused` | A value, in reply to a flush |
//! | A snapshot's `refusal` | That value as a kept answer to member 0 |
//! | A program | The same, and a byte 1 |
//!
//! Whatever else is new is not sent while the map's protocol is 2.

mod forms;
mod incoming;
mod outgoing;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use larder_member::RequestId;
use larder_placement::Shard;

/// One connection's translator.
#[derive(Default)]
pub struct Bridge {
    /// The flushes that may yet be answered here. Only the request tells a refusal from an item's value.
    flushes: BTreeSet<(Shard, RequestId)>,
}

impl Bridge {
    /// The peer's batch as this member can read it.
    pub fn incoming(&mut self, batch: &[u8]) -> postcard::Result<Vec<u8>> {
        incoming::rewrite(&self.flushes, batch)
    }

    /// The batch as the peer can read it.
    pub fn outgoing(&mut self, batch: &[u8]) -> postcard::Result<Vec<u8>> {
        outgoing::rewrite(&mut self.flushes, batch)
    }
}
