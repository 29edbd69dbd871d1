//! What a partition remembers of acknowledged changes that its store has refused, so that a flush can tell of them.

use bytes::Bytes;
use larder_placement::MemberId;
use serde::{Deserialize, Serialize};

use crate::{Reply, RequestId, Seq, message::Answer};

/// Protocol 1 has no place for it, so it travels as a value in replies whose content older members ignore: that to a
/// flush, and in a snapshot one to this member, who does not exist.
const NO_ONE: MemberId = MemberId(0);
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

    pub(crate) fn to_reply(&self) -> Reply {
        Reply::Value(postcard::to_extend(self, vec![FORMAT]).ok().map(Into::into))
    }

    pub(crate) fn to_answer(&self) -> Answer {
        Answer { origin: NO_ONE, id: RequestId(0), floor: RequestId(0), reply: self.to_reply() }
    }

    /// Takes it out of a snapshot's answers.
    pub(crate) fn take_from(answers: &mut Vec<Answer>) -> Option<Box<Self>> {
        let carriers = answers.extract_if(.., |answer| answer.origin == NO_ONE);
        carriers.filter_map(|answer| Self::of_reply(&answer.reply)).last().map(Box::new)
    }
}
