//! What an item holds, inside a table and outside.

use bytes::Bytes;
use larder_engine::{Item, ItemRef, Meta};
use serde::{Deserialize, Serialize};

use crate::{Failure, MAX_KEY, Seq};

pub const MAX_TAGS: usize = 32;
pub const MAX_TAG: usize = 255;
pub const MAX_TAG_PARTS: usize = 8;

const DIRTY: u8 = 1;
const DELETED: u8 = 2;
const HASH: u8 = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    #[default]
    String,
    /// The value is the fields and their values in turn, each with its length in four bytes before it.
    Hash,
}

/// Packed as the engine keeps them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tags(Bytes);

impl Tags {
    pub fn new(tags: &[String]) -> Result<Self, Failure> {
        let is_valid = |tag: &String| {
            tag.len() <= MAX_TAG
                && !tag.contains('\0')
                && (1..).zip(tag.split('/')).all(|(n, part)| n <= MAX_TAG_PARTS && !part.is_empty())
        };
        if tags.len() > MAX_TAGS || !tags.iter().all(is_valid) {
            return Err(Failure::BadTags);
        }
        let distinct = tags.iter().enumerate().filter(|&(index, tag)| !tags[..index].contains(tag));
        Ok(Self(distinct.flat_map(|(_, tag)| [tag.len() as u8].into_iter().chain(tag.bytes())).collect()))
    }

    pub fn to_vec(&self) -> Vec<String> {
        let mut rest = &*self.0;
        let next = || {
            let length = usize::from(*rest.split_off_first()?);
            Some(String::from_utf8_lossy(rest.split_off(..length)?).into_owned())
        };
        std::iter::from_fn(next).collect()
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn fit(&self) -> bool {
        self.len() <= MAX_TAGS * (MAX_TAG + 1)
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
    pub(crate) fn size(&self) -> usize {
        self.value.len() + self.tags.len()
    }

    pub(crate) fn as_current(&self, version: Seq) -> Current<'_> {
        let Self { kind, expires_at, created_at, .. } = *self;
        Current { kind, value: &self.value, tags: &self.tags.0, expires_at, created_at, version }
    }
}

/// An item's content, borrowed from wherever it is.
#[derive(Clone, Copy)]
pub(crate) struct Current<'a> {
    pub kind: Kind,
    pub value: &'a [u8],
    tags: &'a [u8],
    pub expires_at: Option<u64>,
    pub created_at: u64,
    pub version: Seq,
}

impl<'a> Current<'a> {
    /// `None` for a tombstone.
    pub fn of(item: ItemRef<'a>) -> Option<Self> {
        let Meta { version, expires_at, created_at, flags } = item.meta();
        (flags & DELETED == 0).then(|| Self {
            kind: if flags & HASH == 0 { Kind::String } else { Kind::Hash },
            value: item.value(),
            tags: item.packed_tags(),
            expires_at: Some(expires_at).filter(|&at| at != 0),
            created_at,
            version: Seq(version),
        })
    }

    pub fn with_value(self, value: Bytes) -> Content {
        let Self { kind, expires_at, created_at, .. } = self;
        Content { kind, value, tags: Tags(Bytes::copy_from_slice(self.tags)), expires_at, created_at }
    }

    pub fn to_content(self) -> Content {
        self.with_value(Bytes::copy_from_slice(self.value))
    }
}

pub(crate) fn is_dirty(item: ItemRef) -> bool {
    item.meta().flags & DIRTY != 0
}

/// An item outside a table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub key: Bytes,
    /// `None` for a tombstone, which hides the stored item until the delete is committed.
    pub content: Option<Content>,
    pub version: Seq,
    pub dirty: bool,
}

/// Whether a table could hold it. One from a peer is asked before it is believed.
pub(crate) fn fits(key: &[u8], content: Option<&Content>) -> bool {
    key.len() <= MAX_KEY && content.is_none_or(|content| content.tags.fit())
}

impl Record {
    pub(crate) fn of(item: ItemRef) -> Self {
        let content = Current::of(item).map(Current::to_content);
        Self {
            key: Bytes::copy_from_slice(item.key()),
            content,
            version: Seq(item.meta().version),
            dirty: is_dirty(item),
        }
    }

    pub(crate) fn to_item(&self, hash: u64) -> Item {
        let tombstone = Content::default();
        let Content { kind, value, tags, expires_at, created_at } = self.content.as_ref().unwrap_or(&tombstone);
        let flags = [(self.dirty, DIRTY), (self.content.is_none(), DELETED), (*kind == Kind::Hash, HASH)];
        let flags = flags.into_iter().filter(|(set, _)| *set).map(|(_, flag)| flag).sum();
        let meta =
            Meta { version: self.version.0, expires_at: expires_at.unwrap_or(0), created_at: *created_at, flags };
        Item::new(hash, &self.key, value, &tags.0, meta)
    }
}
