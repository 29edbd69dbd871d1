//! What an operation comes to. As with operations, new variants go at the end.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    Content, Facts, Kind, MAX_KEY, MAX_VALUE, Seq, Value,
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
    /// A reply with a structure of its own.
    Tokens(Vec<Token>),
    Part(Box<Part>),
    /// As `Item`, for a value that is not flat. That of the content is empty.
    Whole(Box<(Content, Seq, Value)>),
    Facts(Option<Box<Facts>>),
    /// The reply has this many bytes, which is more than the caller has room for. The request is still open.
    TooLong(u64),
    /// To a step of a transaction.
    Many(#[serde(deserialize_with = "crate::unnested")] Vec<Reply>),
}

/// An array or a map is followed by the tokens of its elements. A map's number is that of its pairs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Token {
    Null,
    NullArray,
    Integer(i64),
    Bulk(Bytes),
    /// A fraction, written out.
    Decimal(Bytes),
    Array(u32),
    Map(u32),
}

impl Token {
    pub fn size(&self) -> usize {
        size_of::<Self>() + if let Self::Bulk(bytes) | Self::Decimal(bytes) = self { bytes.len() } else { 0 }
    }
}

/// Some of a long reply. Asking again with `version` and `next` gives more of the same.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    pub version: Seq,
    /// The bytes or elements of the whole reply.
    pub total: u64,
    pub next: Option<u64>,
    pub piece: Piece,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Piece {
    Bytes(Bytes),
    Values(Vec<Option<Bytes>>),
    /// One array.
    Tokens(Vec<Token>),
}

impl From<Piece> for Reply {
    fn from(piece: Piece) -> Self {
        match piece {
            Piece::Bytes(bytes) => Self::Value(Some(bytes)),
            Piece::Values(values) => Self::Values(values),
            Piece::Tokens(tokens) => Self::Tokens(tokens),
        }
    }
}

fn size_of_values(values: &[Option<Bytes>]) -> usize {
    values.iter().map(|value| size_of::<Bytes>() + value.as_ref().map_or(0, Bytes::len)).sum()
}

impl Reply {
    /// The bytes of the values in it.
    pub fn size(&self) -> usize {
        match self {
            Self::Value(Some(value)) | Self::Program(Some(value)) => value.len(),
            Self::Item(Some(item)) => item.0.size(),
            Self::Values(values) => size_of_values(values),
            Self::Tokens(tokens) => tokens.iter().map(Token::size).sum(),
            Self::Part(part) => match &part.piece {
                Piece::Bytes(bytes) => bytes.len(),
                Piece::Values(values) => size_of_values(values),
                Piece::Tokens(tokens) => tokens.iter().map(Token::size).sum(),
            },
            Self::Whole(whole) => whole.0.size() + whole.2.size(),
            Self::Many(replies) => replies.iter().map(Self::size).sum(),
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
    /// One of Redis's errors, with its code.
    #[error("{0}")]
    Worded(Box<str>),
    #[error(
        "the value would take {size} bytes, and this member's memory allows {limit}; raise the CacheCluster's memory"
    )]
    Overgrown { size: usize, limit: usize },
    #[error("the reply would take over {0} bytes; ask for less at a time")]
    ReplyTooLong(usize),
    #[error("this needs every sidecar of the cluster to be of a later release; finish the rollout")]
    OldSidecars,
    #[error("the value has changed, and the copy that had begun the reply is gone")]
    Unlent,
    /// These two end one attempt at a transaction, which is then made again.
    #[error("an older transaction has the key")]
    Contended(Bytes),
    #[error("the transaction has lost its locks")]
    Unlocked,
    #[error("a transaction or script may {0}; nothing was changed")]
    PastLimit(Box<str>),
    #[error("the primary's reply cannot be read; a write may or may not have been applied")]
    Unreadable,
    #[error("no such region")]
    NoRegion,
}

impl Failure {
    /// Whether a write that ends in it may have been made all the same, in whole or in part.
    pub fn leaves_doubt(&self) -> bool {
        matches!(self, Self::Busy | Self::TimedOut | Self::Rejected(_) | Self::Unreadable)
    }

    pub fn worded(text: impl std::fmt::Display) -> Self {
        Self::Worded(text.to_string().into())
    }
}
