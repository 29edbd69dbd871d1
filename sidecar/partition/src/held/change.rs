//! One entry of a partition's log.

use bytes::Bytes;
use larder_tiering::Fields;
use larder_values::{Content, Seq, Value, Verb};
use serde::{Deserialize, Serialize};

use crate::{Record, Whole, transactions::Intent};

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
        let beside = match &self.change {
            Change::Edit(edit) => size_of::<Edit>() + edit.edits.len() + edit.swelling,
            Change::PutOpen(whole) | Change::MoveOpen(whole) => whole.open.as_ref().map_or(0, Value::size),
            Change::Intent(intent) => intent.size(),
            _ => 0,
        };
        size_of::<Self>() + self.key.len() + self.change.content().map_or(0, Content::size) + beside + self.ballast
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
    Edit(Box<Edit>),
    /// As `Put` and `Move`, with a value that is not flat.
    PutOpen(Box<Whole>),
    MoveOpen(Box<Whole>),
    /// A step of a transaction. The entry's key is empty.
    Intent(Box<Intent>),
    /// Protocol 3 begins here. Changes nothing, and has this position, so that those before it are never used.
    Skip(Seq),
    /// The item stays as it is, and the store is now owed it.
    Owed,
}

/// A change within a value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Edit {
    /// The version that it changes, or `None` if it begins with nothing. A copy that is being filled may have a later
    /// version, or none yet, and leaves it out.
    pub base: Option<Seq>,
    /// The item afterwards, but for its value.
    pub head: Content,
    pub edits: Bytes,
    pub dirty: Fields,
    /// The primary has worked out the new value already, and how much that has grown beyond the edits' own bytes.
    #[serde(skip)]
    pub result: Option<Value>,
    #[serde(skip)]
    pub swelling: usize,
}

impl Change {
    /// The change's position in a log that ends at `previous`.
    #[inline]
    pub fn position_after(&self, previous: Seq) -> Seq {
        if let Self::Skip(to) = self { previous.next().max(*to) } else { previous.next() }
    }

    pub fn content(&self) -> Option<&Content> {
        match self {
            Self::Put { content, .. } => content.as_ref(),
            Self::Move(record) => record.content.as_ref(),
            Self::Edit(edit) => Some(&edit.head),
            Self::PutOpen(whole) | Self::MoveOpen(whole) => whole.record.content.as_ref(),
            _ => None,
        }
    }

    pub fn moving(whole: Whole) -> Self {
        if whole.open.is_some() { Self::MoveOpen(Box::new(whole)) } else { Self::Move(Box::new(whole.record)) }
    }

    pub fn is_move(&self) -> bool {
        matches!(self, Self::Move(_) | Self::MoveOpen(_))
    }

    /// What the store is owed of the key afterwards, if it puts or drops that.
    pub fn dirty(&self) -> Option<Fields> {
        match self {
            Self::Put { dirty, .. } => Some(*dirty),
            Self::Move(record) => Some(record.dirty),
            Self::Edit(edit) => Some(edit.dirty),
            Self::PutOpen(whole) | Self::MoveOpen(whole) => Some(whole.record.dirty),
            Self::Drop => Some(Fields::NONE),
            Self::None | Self::Stored(_) | Self::Rejected(_) | Self::Intent(_) | Self::Skip(_) | Self::Owed => None,
        }
    }

    /// Without what only the primary keeps.
    pub fn for_follower(&self) -> Self {
        let Self::Edit(edit) = self else { return self.clone() };
        let head = edit.head.clone();
        let edits = edit.edits.clone();
        Self::Edit(Box::new(Edit { base: edit.base, head, edits, dirty: edit.dirty, result: None, swelling: 0 }))
    }
}
