//! The typed operation that every front end produces, and its reply.
//!
//! These types cross peer links, where a variant is known by its position: add new ones at the end.

use bytes::Bytes;
use larder_placement::{Cache, PartitionId};
use serde::{Deserialize, Serialize};

use crate::{
    Content, HashCommand, Kind, Seq, Tags,
    item::{MAX_TAG, MAX_TAG_PARTS, MAX_TAGS},
};

pub const MAX_KEY: usize = 32 << 10;
pub const MAX_VALUE: usize = 8 << 20;
/// The most items that one scan of a partition looks at.
pub const MAX_PAGE: usize = 1000;
/// A position within a partition has this many bits, which leaves the rest of a 64-bit cursor to the partition.
pub const POSITION_BITS: u32 = 50;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Operation {
    pub key: Bytes,
    pub command: Command,
}

impl Operation {
    /// Roughly the memory that it takes while it waits.
    pub fn size(&self) -> usize {
        128 + self.key.len() + self.value_len()
    }

    /// `max_value` is what the member's memory allows.
    pub fn check_limits(&self, max_value: usize) -> Result<(), Failure> {
        if self.key.len() > MAX_KEY {
            Err(Failure::KeyTooLarge(self.key.len()))
        } else if self.value_len() > MAX_VALUE {
            Err(Failure::ValueTooLarge(self.value_len()))
        } else if self.value_len() > max_value {
            Err(Failure::TooLargeForMember { size: self.value_len(), limit: max_value })
        } else if matches!(&self.command, Command::Put { tags, .. } if !tags.fit()) {
            Err(Failure::BadTags)
        } else {
            Ok(())
        }
    }

    pub fn value_len(&self) -> usize {
        match &self.command {
            Command::Set { value, .. } | Command::Put { value, .. } => value.len(),
            Command::Hash(command) => command.size(),
            _ => 0,
        }
    }

    /// The partition of a command that speaks of one and not of a key. Only its primary answers.
    pub(crate) fn addressed(&self) -> Option<PartitionId> {
        match &self.command {
            Command::Scan(scan) => Some(scan.partition),
            Command::Flush(partition) | Command::Count(partition) => Some(*partition),
            _ => None,
        }
    }

    /// `None` while its key is changing partition.
    pub(crate) fn partition(&self, cache: &Cache) -> Option<PartitionId> {
        let by_key = || (!cache.is_fenced(&self.key)).then(|| cache.route(&self.key).partition);
        self.addressed().or_else(by_key)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Command {
    /// Replies [`Reply::Value`].
    Get,
    /// Replies [`Reply::Flag`].
    Exists,
    /// Replies [`Reply::Ttl`].
    Ttl,
    /// Replies with the old [`Reply::Value`] if `get` is set, and otherwise with whether it wrote.
    Set {
        value: Bytes,
        condition: Condition,
        expiry: Expiry,
        get: bool,
    },
    /// Replies with whether there was an item.
    Delete,
    /// Replies with the new [`Reply::Integer`].
    Increment(i64),
    /// Replies with whether it changed the item.
    Expire(Expiry, ExpireIf),
    /// Replies [`Reply::Item`], whatever its kind.
    Fetch,
    /// Replies with the new [`Reply::Version`], or none if the condition does not hold.
    Put {
        value: Bytes,
        tags: Tags,
        condition: Condition,
        expiry: Expiry,
    },
    /// Deletes the item if it has that version, and replies with whether it did.
    DeleteIf(Seq),
    /// Replies [`Reply::Kind`].
    Kind,
    Hash(HashCommand),
    /// Replies [`Reply::Page`]. The operation's key plays no part.
    Scan(Box<Scan>),
    /// Replies once the store has every write that the partition has acknowledged.
    Flush(PartitionId),
    /// Removes the item if it has the filter's tags, and replies with whether it did. Unlike a delete, it leaves
    /// alone a store that the cache does not own.
    Clear(Box<Filter>),
    /// Replies with how many items the partition has in memory or on disk.
    Count(PartitionId),
}

/// Asks for some of the keys that one partition has in memory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scan {
    pub partition: PartitionId,
    /// A position in hash order, which is the same in every copy and whatever becomes of the table.
    pub from: u64,
    pub count: u32,
    pub filter: Filter,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Filter {
    /// With the regions nested in it.
    pub region: Option<String>,
    /// An item must have a tag at or beneath any of these, or each with `all_tags`.
    pub tags: Vec<String>,
    pub all_tags: bool,
}

impl Filter {
    /// `has` says whether the item has a tag at or beneath the one given.
    pub fn takes_tags(&self, has: impl Fn(&String) -> bool) -> bool {
        if self.all_tags || self.tags.is_empty() { self.tags.iter().all(has) } else { self.tags.iter().any(has) }
    }

    pub fn takes_key(&self, cache: &Cache, key: &[u8]) -> bool {
        self.region.as_ref().is_none_or(|region| cache.is_within(cache.group(key), region))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listed {
    pub key: Bytes,
    pub kind: Kind,
    pub version: Seq,
}

impl Command {
    pub fn put(value: Bytes, expiry: Expiry) -> Self {
        Self::Set { value, condition: Condition::Always, expiry, get: false }
    }

    pub fn is_read(&self) -> bool {
        match self {
            Self::Hash(command) => command.is_read(),
            _ => matches!(
                self,
                Self::Get
                    | Self::Exists
                    | Self::Ttl
                    | Self::Fetch
                    | Self::Kind
                    | Self::Scan(_)
                    | Self::Flush(_)
                    | Self::Count(_)
            ),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Condition {
    Always,
    IfAbsent,
    IfPresent,
    IfVersion(Seq),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expiry {
    /// The TTL of the key's region or cache, if there is one.
    Default,
    /// That of the item which is there.
    Keep,
    Never,
    /// Milliseconds from now.
    After(i64),
    /// Unix milliseconds.
    At(i64),
}

/// All that are set must hold. An item without a TTL counts as expiring last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ExpireIf {
    pub has_none: bool,
    pub has_one: bool,
    pub later: bool,
    pub sooner: bool,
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
}
