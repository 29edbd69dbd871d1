//! What a partition remembers of acknowledged changes that its store has refused, so that a flush can tell of them.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::Seq;

const KEY_BYTES: usize = 200;

/// The last refusal, and how many there have been.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refusal {
    pub count: u64,
    pub position: Seq,
    /// In Unix milliseconds.
    pub at: u64,
    /// The start of the key, if that is long.
    pub key: Bytes,
    pub reason: String,
}

impl Refusal {
    /// A new copy may be given entries that its snapshot has counted already.
    pub fn note(&mut self, position: Seq, at: u64, key: &[u8], reason: &str) {
        if position > self.position {
            let key = Bytes::copy_from_slice(&key[..key.len().min(KEY_BYTES)]);
            *self = Self { count: self.count + 1, position, at, key, reason: reason.into() };
        }
    }
}
