//! One entry of a partition's log.

use bytes::Bytes;
use larder_tiering::Fields;
use larder_values::{Content, Seq, Verb};
use serde::{Deserialize, Serialize};

use crate::Record;

pub struct Entry {
    pub key: Bytes,
    pub change: Change,
    /// What listeners are told, if anything.
    pub verb: Verb,
    /// The bytes that the log's owner keeps beside the entry.
    pub ballast: usize,
}

impl Entry {
    pub fn new(key: Bytes, change: Change, verb: Verb) -> Self {
        Self { key, change, verb, ballast: 0 }
    }

    pub fn size(&self) -> usize {
        size_of::<Self>() + self.key.len() + self.change.content().map_or(0, Content::size) + self.ballast
    }
}

/// Changes cross peer links, where a variant is known by its position: add new ones at the end.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Change {
    None,
    /// As in a [`Record`], with the entry's position as its version.
    Put {
        content: Option<Content>,
        dirty: Fields,
    },
    Drop,
    /// The store has that version.
    Stored(Seq),
    /// The item comes from the store, or leaves a stub there.
    Move(Box<Record>),
    /// The store will not take the item, for this reason, so it is dropped.
    Rejected(Box<str>),
}

impl Change {
    pub fn content(&self) -> Option<&Content> {
        match self {
            Self::Put { content, .. } => content.as_ref(),
            Self::Move(record) => record.content.as_ref(),
            _ => None,
        }
    }
}
