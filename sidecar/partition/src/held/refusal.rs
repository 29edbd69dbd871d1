//! What a partition remembers of acknowledged changes that its store has refused, so that a flush can tell of them.

use bytes::Bytes;
use larder_values::{Reply, Seq};
use serde::{Deserialize, Serialize};

const FORMAT: u8 = 1;
const KEY_BYTES: usize = 200;

/// The last refusal, and how many there have been.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refusal {
    pub count: u64,
    pub position: Seq,
    /// In Unix milliseconds.
    pub at: u64,
    /// Its start, if it is long.
    pub key: Bytes,
    pub reason: String,
}

impl Refusal {
    /// A new copy may be given entries that its snapshot has counted already.
    pub(crate) fn note(&mut self, position: Seq, at: u64, key: &[u8], reason: &str) {
        if position > self.position {
            let key = Bytes::copy_from_slice(&key[..key.len().min(KEY_BYTES)]);
            *self = Self { count: self.count + 1, position, at, key, reason: reason.into() };
        }
    }

    /// What the reply to a [`crate::Command::Flush`] tells.
    pub fn of_reply(reply: &Reply) -> Option<Self> {
        let Reply::Value(Some(bytes)) = reply else { return None };
        postcard::from_bytes(bytes.strip_prefix(&[FORMAT])?).ok()
    }

    /// Members of the first release ignore what the reply to a flush holds.
    pub fn to_reply(&self) -> Reply {
        Reply::Value(postcard::to_extend(self, vec![FORMAT]).ok().map(Into::into))
    }
}
