//! What an item holds, inside a table and outside.

use std::borrow::Cow;

use bytes::Bytes;
use larder_engine::Queues;
use larder_engine::{Item, ItemRef, Meta, is_beneath, unpack_tags};
use larder_placement::{Cache, client_key};
use larder_tiering::Tracker;
use larder_tiering::{Extent, Fields};
use larder_values::{Content, Held, Kind, MAX_KEY, Reply, Seq, Tags, Value};
use serde::{Deserialize, Serialize};

/// The low bits of an item's flags are its kind.
const KIND: u8 = 7;
const DIRTY: u8 = 8;
const DELETED: u8 = 16;
/// In place of its value, a stub has the value's length and, if that is on the disk, its offset.
const STUB: u8 = 32;
/// As [`Fields::UNSAVED`].
const UNSAVED: u8 = 64;
/// As [`Content::has_own_ttl`].
const OWN_TTL: u8 = 128;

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
    pub held: Held<'a>,
    tags: &'a [u8],
    pub expires_at: Option<u64>,
    pub has_own_ttl: bool,
    pub created_at: u64,
    pub version: Seq,
    pub tier: Tier,
    /// As [`is_unsaved`].
    pub is_unsaved: bool,
}

impl<'a> Current<'a> {
    /// `None` for a tombstone.
    #[inline(always)]
    pub fn of(item: ItemRef<'a>) -> Option<Self> {
        let Meta { version, expires_at, created_at, flags, .. } = item.meta();
        let kind = Kind::numbered(flags & KIND)?;
        let (held, tier) = match item.attachment() {
            Some(value) => (Held::Open(value), Tier::Memory),
            None if flags & STUB != 0 => (Held::Flat(&[]), Tier::of_stub(item.value())),
            None if kind == Kind::String => (Held::Flat(item.value()), Tier::Memory),
            None => (Held::Packed(item.value()), Tier::Memory),
        };
        (flags & DELETED == 0).then(|| Self {
            kind,
            held,
            tags: item.packed_tags(),
            expires_at: Some(expires_at).filter(|&at| at != 0),
            has_own_ttl: flags & OWN_TTL != 0,
            created_at,
            version: Seq(version),
            tier,
            is_unsaved: flags & UNSAVED != 0,
        })
    }

    pub fn of_content(content: &'a Content, version: Seq) -> Self {
        let Content { kind, expires_at, has_own_ttl, created_at, .. } = *content;
        let held = Held::Flat(&content.value);
        let tags = content.tags.packed();
        Self { kind, held, tags, expires_at, has_own_ttl, created_at, version, tier: Tier::Memory, is_unsaved: false }
    }

    /// With `open` in place of its value, if there is one.
    pub fn or_open(self, open: Option<&'a Value>) -> Self {
        Self { held: open.map_or(self.held, Held::Open), ..self }
    }

    pub fn open(self) -> Option<&'a Value> {
        if let Held::Open(value) = self.held { Some(value) } else { None }
    }

    pub fn flat(self) -> Cow<'a, [u8]> {
        self.held.flat(self.kind)
    }

    /// When the next of its fields expires.
    #[inline]
    pub fn next_deadline(self) -> Option<u64> {
        self.open()?.next_deadline()
    }

    #[inline]
    pub fn has_expired_fields(self, unix_millis: u64) -> bool {
        self.next_deadline().is_some_and(|at| at <= unix_millis)
    }

    /// The value's length, wherever it is.
    pub fn length(self) -> usize {
        match self.tier {
            Tier::Memory => self.held.length(),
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
        let Self { kind, expires_at, has_own_ttl, created_at, .. } = self;
        Content { kind, value, tags: Tags::from_packed(self.tags), expires_at, created_at, has_own_ttl }
    }

    pub fn to_content(self) -> Content {
        self.with_value(self.flat().into_owned().into())
    }

    /// As [`Current::to_content`], but a value that is open and not small stays so, beside an empty one.
    pub fn to_parts(self) -> (Content, Option<Value>) {
        match self.open().filter(|value| !value.is_small()) {
            Some(value) => (self.with_value(Bytes::new()), Some(value.clone())),
            None => (self.to_content(), None),
        }
    }

    /// The reply to [`crate::Command::Borrow`].
    pub fn borrowed(self) -> Reply {
        match self.to_parts() {
            (content, Some(open)) => Reply::Whole(Box::new((content, self.version, open))),
            (content, None) => Reply::Item(Some(Box::new((content, self.version)))),
        }
    }

    pub fn to_item(self, cache: &Cache, key: &[u8], dirty: Fields) -> Item {
        let mut stub = [0; 12];
        stub[..4].copy_from_slice(&(self.length() as u32).to_le_bytes());
        let value = match self.tier {
            Tier::Memory => self.held.settle(self.kind),
            Tier::Store { .. } => Ok(Cow::Borrowed(&stub[..4])),
            Tier::Disk(extent) => {
                stub[4..].copy_from_slice(&extent.offset.to_le_bytes());
                Ok(Cow::Borrowed(&stub[..]))
            }
        };
        let standing = match dirty {
            Fields::NONE => 0,
            Fields::UNSAVED => UNSAVED,
            _ => DIRTY,
        };
        let own_ttl = if self.has_own_ttl { OWN_TTL } else { 0 };
        let flags = self.kind as u8 | standing | own_ttl | if self.tier == Tier::Memory { 0 } else { STUB };
        let version = self.version.0;
        let expires_at = self.expires_at.map_or(0, |at| at.max(1));
        let created_at = self.created_at;
        let has_heat = cache.settings.offload.is_some();
        let meta = Meta { version, expires_at, created_at, flags, has_heat };
        match value {
            Ok(bytes) => Item::new(key, &bytes, self.tags, meta),
            Err(open) => {
                let size = open.size();
                Item::with_attachment(key, open, size, self.tags, meta)
            }
        }
    }
}

/// A tombstone hides the stored item until the delete is committed.
pub fn tombstone(key: &[u8], version: Seq) -> Item {
    Item::new(key, &[], &[], Meta { version: version.0, flags: DELETED | DIRTY, ..Meta::default() })
}

pub fn is_dirty(item: ItemRef) -> bool {
    item.meta().flags & DIRTY != 0
}

/// Whether the item is clean though no store has it as it is: it was written while none was to be given it.
pub fn is_unsaved(item: ItemRef) -> bool {
    item.meta().flags & UNSAVED != 0
}

/// What gives a copy of the item the same flags.
pub(crate) fn standing(item: ItemRef) -> Fields {
    match (is_dirty(item), is_unsaved(item)) {
        (true, _) => Fields::WHOLE,
        (false, true) => Fields::UNSAVED,
        (false, false) => Fields::NONE,
    }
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
    client_key(key).len() <= MAX_KEY && content.is_none_or(|content| content.tags.fit())
}

impl Record {
    pub fn stub(key: &[u8], item: Current) -> Self {
        let key = Bytes::copy_from_slice(key);
        let content = Some(item.with_value(Bytes::new()));
        Self { key, content, version: item.version, dirty: Fields::NONE, archived: Some(item.length() as u32) }
    }

    pub fn as_current(&self) -> Option<Current<'_>> {
        let tier = self.archived.map_or(Tier::Memory, |length| Tier::Store { length });
        self.content.as_ref().map(|content| Current { tier, ..Current::of_content(content, self.version) })
    }
}

/// A record whose value may be open. That of its content is then empty.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Whole {
    pub record: Record,
    pub open: Option<Value>,
}

impl Whole {
    /// The item must not be on the disk.
    pub fn of(item: ItemRef, dirty: Fields) -> Self {
        let current = Current::of(item);
        let (content, open) = current.map(Current::to_parts).unzip();
        let record = Record {
            key: Bytes::copy_from_slice(item.key()),
            content,
            version: Seq(item.meta().version),
            dirty,
            archived: current.filter(|item| item.tier != Tier::Memory).map(|item| item.length() as u32),
        };
        Self { record, open: open.flatten() }
    }

    /// `None` if the two disagree on the kind, as they might from a peer.
    pub fn as_current(&self) -> Option<Current<'_>> {
        let agrees = |item: &Current| self.open.as_ref().is_none_or(|open| open.kind() == item.kind);
        self.record.as_current().filter(agrees).map(|item| item.or_open(self.open.as_ref()))
    }
}

/// The content in the classic form, if it has one of at most `limit` bytes.
pub fn classic(content: &Content, open: Option<&Value>, limit: usize) -> Option<Content> {
    // An open value never takes four times the bytes of its classic form, unless both are small.
    let value = match open {
        Some(open) if open.size() / 4 > limit.max(1 << 16) => return None,
        Some(open) => Held::Open(open).flat(content.kind).into_owned().into(),
        None => content.value.clone(),
    };
    let fits = open.is_none() || value.len() <= limit;
    Some(Content { value, ..content.clone() }).filter(|it| fits && it.is_classic())
}

/// An item's own memory, and its share of the queues and lists.
pub fn charge(item: ItemRef) -> usize {
    item.size() + Queues::BYTES_PER_ITEM + if is_dirty(item) { Tracker::BYTES_PER_KEY + item.key().len() } else { 0 }
}
