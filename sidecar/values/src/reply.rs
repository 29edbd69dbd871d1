//! What an operation comes to. As with operations, new variants go at the end.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    Content, Kind, MAX_KEY, MAX_VALUE, Seq,
    limits::{MAX_TAG, MAX_TAG_PARTS, MAX_TAGS},
};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listed {
    pub key: Bytes,
    pub kind: Kind,
    pub version: Seq,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    Value(Option<Bytes>),
    Flag(bool),
    Integer(i64),
    Ttl(Ttl),
    Failed(Failure),
    Item(Option<Box<(Content, Seq)>>),
    Version(Option<Seq>),
    Kind(Option<Kind>),
    Values(Vec<Option<Bytes>>),
    /// `next` is `None` at the partition's end.
    Page {
        keys: Vec<Listed>,
        next: Option<u64>,
    },
    /// What the interpreter gave, or `None` if a watched key had changed.
    Program(Option<Bytes>),
}

impl Reply {
    /// The bytes of the values in it.
    pub fn size(&self) -> usize {
        match self {
            Self::Value(Some(value)) | Self::Program(Some(value)) => value.len(),
            Self::Item(Some(item)) => item.0.size(),
            Self::Values(values) => {
                values.iter().map(|value| size_of::<Bytes>() + value.as_ref().map_or(0, Bytes::len)).sum()
            }
            _ => 0,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ttl {
    NoItem,
    Forever,
    Millis(u64),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Failure {
    #[error("value is not an integer or out of range")]
    NotAnInteger,
    #[error("increment or decrement would overflow")]
    Overflow,
    #[error("the key has {0} bytes, and the limit is {MAX_KEY}")]
    KeyTooLarge(usize),
    #[error("the value has {0} bytes, and the limit is {MAX_VALUE}")]
    ValueTooLarge(usize),
    #[error("command not allowed when used memory > 'maxmemory'.")]
    OutOfMemory,
    #[error("the cache has been deleted")]
    CacheDeleted,
    #[error("too many operations are waiting for this key's partition; a write may or may not have been applied")]
    Busy,
    #[error("the key's partition, or its store, did not answer in time; a write may or may not have been applied")]
    TimedOut,
    #[error("the store could not be read: {0}")]
    Store(String),
    #[error("Operation against a key holding the wrong kind of value")]
    WrongKind,
    #[error("hash value is not an integer")]
    FieldNotAnInteger,
    #[error(
        "there may be {MAX_TAGS} tags, each of at most {MAX_TAG} bytes and {MAX_TAG_PARTS} parts, with no part empty"
    )]
    BadTags,
    #[error("invalid cursor")]
    BadCursor,
    #[error("the value has {size} bytes, and this member's memory allows {limit}; raise the CacheCluster's memory")]
    TooLargeForMember { size: usize, limit: usize },
    #[error("the store refused a change to this key, which has been undone: {0}")]
    Rejected(String),
    #[error("the cache's TierPolicy does not exist, so nothing can be changed")]
    NoPolicy,
    #[error("the cache is a mapped table, which takes only hashes whose fields are among its columns")]
    NotARow,
    #[error("value is not a valid float")]
    NotAFloat,
    #[error("hash value is not a float")]
    FieldNotAFloat,
    #[error("increment would produce NaN or Infinity")]
    NotFinite,
    #[error("resulting score is not a number (NaN)")]
    NotAScore,
    #[error("these keys must be in one partition: name them all, and give them one hash tag, as in {{user1}}:cart")]
    Apart,
    #[error("{0}")]
    Program(String),
    /// Only the member that was asked to flush says this. It never crosses a link.
    #[error(
        "the store has refused {count} acknowledged changes, which have been undone; the last was to \"{key}\": {reason}"
    )]
    Refused { count: u64, key: Box<str>, reason: Box<str> },
}
