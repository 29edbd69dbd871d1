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

/// Orders the commits of one key, across failovers too: the epoch of the sender's map, then a count of its own.
///
/// In one epoch a key has one primary, and a member that has a later map no longer commits what it has lost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub struct Stamp {
    pub epoch: u64,
    pub version: u64,
}
