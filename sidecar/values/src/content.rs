//! An item as it travels and is stored.

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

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
    Hash,
    Set,
    SortedSet,
    List,
    Stream,
}

impl Kind {
    /// The kinds that have a classic form.
    pub const ALL: [Self; 4] = [Self::String, Self::Hash, Self::Set, Self::SortedSet];
    const EVERY: [Self; 6] = [Self::String, Self::Hash, Self::Set, Self::SortedSet, Self::List, Self::Stream];

    /// Redis's name for it.
    pub fn name(self) -> &'static str {
        ["string", "hash", "set", "zset", "list", "stream"][self as usize]
    }

    pub fn is_classic(self) -> bool {
        Self::ALL.contains(&self)
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::EVERY.into_iter().find(|kind| kind.name() == name)
    }

    #[inline]
    pub fn numbered(number: u8) -> Option<Self> {
        Self::EVERY.get(usize::from(number)).copied()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Content {
    pub kind: Kind,
    /// In one of the flat forms of [`crate::Held::Flat`].
    pub value: Bytes,
    pub tags: Tags,
    /// Both in Unix milliseconds.
    pub expires_at: Option<u64>,
    pub created_at: u64,
    /// A client has given the TTL, and not the cache or a region. It is set only from peer protocol 3 on.
    pub has_own_ttl: bool,
}

/// Between peers, this bit of the kind's byte is `has_own_ttl`.
const OWN_TTL: u8 = 0x40;

impl Serialize for Content {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let kind = self.kind as u8 | if self.has_own_ttl { OWN_TTL } else { 0 };
        (kind, &self.value, &self.tags, self.expires_at, self.created_at).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Content {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (byte, value, tags, expires_at, created_at): (u8, _, _, _, _) = Deserialize::deserialize(deserializer)?;
        let kind = Kind::numbered(byte & !OWN_TTL).ok_or_else(|| D::Error::custom("unknown kind"))?;
        Ok(Self { kind, value, tags, expires_at, created_at, has_own_ttl: byte & OWN_TTL != 0 })
    }
}

impl Content {
    /// Whether the value is a string or in the classic form.
    pub fn is_classic(&self) -> bool {
        self.kind == Kind::String || (self.kind.is_classic() && !crate::form::is_general(&self.value))
    }

    pub fn size(&self) -> usize {
        self.value.len() + self.tags.packed().len()
    }
}
