//! What an item holds, inside a table and outside.

use bytes::Bytes;
use larder_engine::{Item, ItemRef, Meta, is_beneath, unpack_tags};
use larder_placement::Cache;
use larder_tiering::{Extent, Fields};
use larder_values::{Content, Kind, MAX_KEY, Seq, Tags};
use serde::{Deserialize, Serialize};

/// The low bits of an item's flags are its kind.
const KIND: u8 = 3;
const DIRTY: u8 = 4;
const DELETED: u8 = 8;
/// In place of its value, a stub has the value's length and, if that is on the disk, its offset.
const STUB: u8 = 16;

/// Where an item's value is. Whether it is on the disk is each copy's own affair.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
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
pub struct Current<'a> {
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

    pub fn of_content(content: &'a Content, version: Seq) -> Self {
        let Content { kind, expires_at, created_at, .. } = *content;
        let (value, tags) = (&content.value, content.tags.packed());
        Self { kind, value, tags, expires_at, created_at, version, tier: Tier::Memory }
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
        Content { kind, value, tags: Tags::from_packed(self.tags), expires_at, created_at }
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
pub fn tombstone(key: &[u8], version: Seq) -> Item {
    Item::new(key, &[], &[], Meta { version: version.0, flags: DELETED | DIRTY, ..Meta::default() })
}

pub fn is_dirty(item: ItemRef) -> bool {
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
pub fn fits(key: &[u8], content: Option<&Content>) -> bool {
    key.len() <= MAX_KEY && content.is_none_or(|content| content.tags.fit())
}

impl Record {
    /// The item must not be on the disk.
    pub fn of(item: ItemRef, dirty: Fields) -> Self {
        let current = Current::of(item);
        Self {
            key: Bytes::copy_from_slice(item.key()),
            content: current.map(Current::to_content),
            version: Seq(item.meta().version),
            dirty,
            archived: current.filter(|item| item.tier != Tier::Memory).map(|item| item.length() as u32),
        }
    }

    pub fn stub(key: &[u8], item: Current) -> Self {
        let (key, content) = (Bytes::copy_from_slice(key), Some(item.with_value(Bytes::new())));
        Self { key, content, version: item.version, dirty: Fields::NONE, archived: Some(item.length() as u32) }
    }

    pub fn as_current(&self) -> Option<Current<'_>> {
        let tier = self.archived.map_or(Tier::Memory, |length| Tier::Store { length });
        self.content.as_ref().map(|content| Current { tier, ..Current::of_content(content, self.version) })
    }
}
