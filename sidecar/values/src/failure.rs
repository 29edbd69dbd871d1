//! Why an operation has failed. As with replies, new variants go at the end.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    MAX_KEY, MAX_VALUE, Retired,
    limits::{MAX_TAG, MAX_TAG_PARTS, MAX_TAGS},
};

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
    #[error(
        "command not allowed when used memory > 'maxmemory'. Raise the CacheCluster's memory or the region's \
         maxMemory, or let any item be evicted with `eviction: Adaptive` in the NamedCache"
    )]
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
    #[error("this failure is no longer used")]
    Retired(Retired),
    #[error("the value has changed, and the copy that had begun the reply is gone")]
    Unlent,
    /// The next two end one attempt at a transaction, which is then made again.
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
    /// Only in protocol 3.
    #[error("the database is being given to another cache; nothing was changed")]
    DatabaseClosed,
}

impl Failure {
    /// Whether a write that ends in it may have been made all the same, in whole or in part.
    pub fn leaves_doubt(&self) -> bool {
        matches!(self, Self::Busy | Self::TimedOut | Self::Rejected(_) | Self::Unreadable)
    }

    /// The member cannot hold what a command needs while it runs.
    pub fn no_work_memory() -> Self {
        Self::worded(
            "OOM the command needs more memory than this member has free; nothing was changed. \
             Ask for less at a time, or raise the CacheCluster's memory",
        )
    }

    pub fn worded(text: impl std::fmt::Display) -> Self {
        Self::Worded(text.to_string().into())
    }
}
