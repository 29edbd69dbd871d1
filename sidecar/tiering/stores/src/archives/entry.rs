//! One item of an archive, or its delete.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Head, Stamp, Stored, store::unix_millis};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub key: Bytes,
    pub stamp: Stamp,
    /// The head of a delete has the time of the delete as its expiry.
    pub head: Head,
    /// The value's length, or `None` for a delete.
    pub length: Option<u32>,
    /// Empty in the blocks of heads.
    pub value: Bytes,
}

impl Entry {
    /// With no item, a delete.
    pub(crate) fn new(key: Bytes, stamp: Stamp, item: Option<&Stored>) -> Self {
        let marker =
            || Stored { head: Head { expires_at: Some(unix_millis()), ..Head::default() }, ..Stored::default() };
        let Stored { head, value } = item.cloned().unwrap_or_else(marker);
        Self { key, stamp, head, length: item.map(|_| value.len() as u32), value }
    }

    /// `None` for a delete.
    pub(super) fn into_item(self) -> Option<Stored> {
        self.length.map(|_| Stored { head: self.head, value: self.value })
    }

    pub fn size(&self) -> usize {
        let tags: usize = self.head.tags.iter().map(|tag| size_of::<String>() + tag.len()).sum();
        size_of::<Self>() + self.key.len() + tags + self.length.unwrap_or(0) as usize
    }
}
