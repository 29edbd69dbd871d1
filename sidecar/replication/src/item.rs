//! What an item holds, inside a table and outside.

use bytes::Bytes;
use larder_engine::{Item, ItemRef, Meta, is_beneath, unpack_tags};
use larder_placement::Cache;
use larder_tiering::{Extent, Fields};
use serde::{Deserialize, Serialize};

use crate::{Failure, MAX_KEY, Seq};

pub const MAX_TAGS: usize = 32;
pub const MAX_TAG: usize = 255;
pub const MAX_TAG_PARTS: usize = 8;

/// The low bits of an item's flags are its kind.
const KIND: u8 = 3;
const DIRTY: u8 = 4;
const DELETED: u8 = 8;
/// In place of its value, a stub has the value's length and, if that is on the disk, its offset.
const STUB: u8 = 16;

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
    const ALL: [Self; 4] = [Self::String, Self::Hash, Self::Set, Self::SortedSet];

    /// Redis's name for it, which is also what stores keep.
    pub fn name(self) -> &'static str {
        ["string", "hash", "set", "zset"][self as usize]
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.name() == name)
    }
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
        unpack_tags(&self.0).map(|tag| String::from_utf8_lossy(tag).into_owned()).collect()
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
        Current { kind, value: &self.value, tags: &self.tags.0, expires_at, created_at, version, tier: Tier::Memory }
    }
}

/// Where an item's value is. Whether it is on the disk is each copy's own affair.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tier {
    Memory,
    Disk(Extent),
    Store { length: u32 },
}

impl Tier {
    fn of_stub(stub: &[u8]) -> Self {
        let length = stub.first_chunk().map_or(0, |length| u32::from_le_bytes(*length));
        match stub.get(4..).and_then(<[u8]>::first_chunk) {
            Some(offset) => Self::Disk(Extent { offset: u64::from_le_bytes(*offset), length }),
            None => Self::Store { length },
        }
    }
}

/// An item's content, borrowed from wherever it is.
#[derive(Clone, Copy)]
pub(crate) struct Current<'a> {
    pub kind: Kind,
    /// Empty unless it is in memory.
    pub value: &'a [u8],
    tags: &'a [u8],
    pub expires_at: Option<u64>,
    pub created_at: u64,
    pub version: Seq,
    pub tier: Tier,
}

impl<'a> Current<'a> {
    /// `None` for a tombstone.
    #[inline(always)]
    pub fn of(item: ItemRef<'a>) -> Option<Self> {
        let Meta { version, expires_at, created_at, flags, .. } = item.meta();
        let (value, tier) =
            if flags & STUB == 0 { (item.value(), Tier::Memory) } else { (&[][..], Tier::of_stub(item.value())) };
        (flags & DELETED == 0).then(|| Self {
            kind: Kind::ALL[usize::from(flags & KIND)],
            value,
            tags: item.packed_tags(),
            expires_at: Some(expires_at).filter(|&at| at != 0),
            created_at,
            version: Seq(version),
            tier,
        })
    }

    /// One without tags.
    pub fn string(value: &'a [u8], expires_at: Option<u64>, created_at: u64, version: Seq) -> Self {
        Self { kind: Kind::String, value, tags: &[], expires_at, created_at, version, tier: Tier::Memory }
    }

    /// The value's length, wherever it is.
    pub fn length(self) -> usize {
        match self.tier {
            Tier::Memory => self.value.len(),
            Tier::Disk(Extent { length, .. }) | Tier::Store { length } => length as usize,
        }
    }

    pub fn is_expired(self, unix_millis: u64) -> bool {
        self.expires_at.is_some_and(|at| at <= unix_millis)
    }

    /// Whether it has a tag at or beneath `query`.
    pub fn has_tag(self, query: &str) -> bool {
        unpack_tags(self.tags).any(|tag| is_beneath(tag, query.as_bytes()))
    }

    pub fn with_value(self, value: Bytes) -> Content {
        let Self { kind, expires_at, created_at, .. } = self;
        Content { kind, value, tags: Tags(Bytes::copy_from_slice(self.tags)), expires_at, created_at }
    }

    pub fn to_content(self) -> Content {
        self.with_value(Bytes::copy_from_slice(self.value))
    }

    pub fn to_item(self, cache: &Cache, key: &[u8], dirty: bool) -> Item {
        let mut stub = [0; 12];
        stub[..4].copy_from_slice(&(self.length() as u32).to_le_bytes());
        let value = match self.tier {
            Tier::Memory => self.value,
            Tier::Store { .. } => &stub[..4],
            Tier::Disk(extent) => {
                stub[4..].copy_from_slice(&extent.offset.to_le_bytes());
                &stub
            }
        };
        let flags = self.kind as u8 | if dirty { DIRTY } else { 0 } | if self.tier == Tier::Memory { 0 } else { STUB };
        let (version, expires_at) = (self.version.0, self.expires_at.map_or(0, |at| at.max(1)));
        let (created_at, has_heat) = (self.created_at, cache.settings.offload.is_some());
        Item::new(key, value, self.tags, Meta { version, expires_at, created_at, flags, has_heat })
    }
}

/// It hides the stored item until the delete is committed.
pub(crate) fn tombstone(key: &[u8], version: Seq) -> Item {
    Item::new(key, &[], &[], Meta { version: version.0, flags: DELETED | DIRTY, ..Meta::default() })
}

pub(crate) fn is_dirty(item: ItemRef) -> bool {
    item.meta().flags & DIRTY != 0
}

/// An item outside a table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub key: Bytes,
    /// `None` for a tombstone.
    pub content: Option<Content>,
    pub version: Seq,
    pub dirty: Fields,
    /// For a stub: the length of the value, which only the store has.
    pub archived: Option<u32>,
}

/// Whether a table could hold it. One from a peer is asked before it is believed.
pub(crate) fn fits(key: &[u8], content: Option<&Content>) -> bool {
    key.len() <= MAX_KEY && content.is_none_or(|content| content.tags.fit())
}

impl Record {
    /// The item must not be on the disk.
    pub(crate) fn of(item: ItemRef, dirty: Fields) -> Self {
        let current = Current::of(item);
        Self {
            key: Bytes::copy_from_slice(item.key()),
            content: current.map(Current::to_content),
            version: Seq(item.meta().version),
            dirty,
            archived: current.filter(|item| item.tier != Tier::Memory).map(|item| item.length() as u32),
        }
    }

    pub(crate) fn stub(key: &[u8], item: Current) -> Self {
        let (key, content) = (Bytes::copy_from_slice(key), Some(item.with_value(Bytes::new())));
        Self { key, content, version: item.version, dirty: Fields::NONE, archived: Some(item.length() as u32) }
    }

    pub(crate) fn as_current(&self) -> Option<Current<'_>> {
        let tier = self.archived.map_or(Tier::Memory, |length| Tier::Store { length });
        self.content.as_ref().map(|content| Current { tier, ..content.as_current(self.version) })
    }
}
