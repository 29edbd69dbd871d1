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

mod incoming;
mod outgoing;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use larder_placement::{MemberId, Shard};
use larder_replication::{Answer, Body, Entry, Message, RequestId};
use larder_values::Reply;

/// The protocol's name in a handshake.
pub const NAME: &[u8] = b"larder-peer/2";

const CHANGED_ROW: &str = "";
const UNSTORED: &str = "/";
const MARKERS: &str = "*";
const HEEDED: Reply = Reply::Page { keys: Vec::new(), next: None };
/// The first byte of a refusal that travels as a value.
const REFUSAL_FORMAT: u8 = 1;
const NO_ONE: MemberId = MemberId(0);

/// One connection's translator.
#[derive(Default)]
pub struct Bridge {
    /// The flushes that may yet be answered here. Only the request tells a refusal from an item's value.
    flushes: BTreeSet<(Shard, RequestId)>,
}

/// Visits the replies that copies keep for retries, all of which are replies to writes.
fn each_answer(message: &mut Message, mut visit: impl FnMut(&mut Answer)) -> postcard::Result<()> {
    let Message::Partition { body, .. } = message else { return Ok(()) };
    match body {
        Body::Append { entries, .. } => entries.iter_mut().filter_map(|entry| entry.answer.as_mut()).for_each(visit),
        Body::Snapshot { done, .. } => done.iter_mut().for_each(visit),
        Body::Resume { missed, .. } => {
            let mut rest = &missed.entries[..];
            let mut rewritten = Vec::with_capacity(rest.len());
            while !rest.is_empty() {
                let (mut entry, after) = postcard::take_from_bytes::<Entry>(rest)?;
                if let Some(answer) = &mut entry.answer {
                    visit(answer);
                }
                rewritten = postcard::to_extend(&entry, rewritten)?;
                rest = after;
            }
            missed.entries = rewritten.into();
        }
        _ => {}
    }
    Ok(())
}
