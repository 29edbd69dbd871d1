//! An item as it travels and is stored.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::Tags;

/// A position in a partition's log. An item's version is the position of the entry that wrote it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Seq(pub u64);

impl Seq {
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    #[default]
    String,
    /// The value is the fields and their values in turn, each with its length in four bytes before it.
    Hash,
    /// As a hash whose values are empty.
    Set,
    /// As a hash whose values are scores, in order.
    SortedSet,
}

impl Kind {
    pub const ALL: [Self; 4] = [Self::String, Self::Hash, Self::Set, Self::SortedSet];

    /// Redis's name for it, which is also what stores keep.
    pub fn name(self) -> &'static str {
        ["string", "hash", "set", "zset"][self as usize]
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.name() == name)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Content {
    pub kind: Kind,
    pub value: Bytes,
    pub tags: Tags,
    /// Both in Unix milliseconds.
    pub expires_at: Option<u64>,
    pub created_at: u64,
}

impl Content {
    pub fn size(&self) -> usize {
        self.value.len() + self.tags.packed().len()
    }
}
