//! What subscribers are told of a change.

use bytes::Bytes;
use larder_values::{Seq, Verb};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub key: Bytes,
    /// The version of the item which was put, or else a number in the same rising order.
    pub version: Seq,
    pub verb: Verb,
    /// There is no item afterwards.
    pub removed: bool,
}

impl Event {
    /// The memory that it takes.
    pub fn size(&self) -> usize {
        size_of::<Self>() + 32 + self.key.len()
    }
}
