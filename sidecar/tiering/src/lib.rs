//! What goes to the tiers below memory, and when. There is no I/O or clock here; the stores are `larder-stores`.
#![forbid(unsafe_code)]

mod heat;
mod interval;
mod space;
mod tracker;
mod window;

pub use heat::{Heat, Moment, fair_value};
pub use interval::{Interval, Tuning};
pub use space::{Extent, Space};
pub use tracker::{Fields, Tracker};
pub use window::{Discriminant, Window};

/// Every store lists its keys in this order: the first eight bytes of their SHA-256.
pub fn position(key: &[u8]) -> u64 {
    let digest = ring::digest::digest(&ring::digest::SHA256, key);
    digest.as_ref().first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
}

/// Orders the commits of one key, across failovers too: the epoch of the sender's map, then a count of its own.
///
/// In one epoch a key has one primary, and a member that has a later map no longer commits what it has lost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub struct Stamp {
    pub epoch: u64,
    pub version: u64,
}
