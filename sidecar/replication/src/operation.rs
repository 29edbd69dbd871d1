//! The typed operation that every front end produces, and its reply.
//!
//! These types cross peer links, where a variant is known by its position: add new ones at the end.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub const MAX_KEY: usize = 32 << 10;
pub const MAX_VALUE: usize = 8 << 20;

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

    pub fn check_limits(&self) -> Result<(), Failure> {
        if self.key.len() > MAX_KEY {
            Err(Failure::KeyTooLarge(self.key.len()))
        } else if self.value_len() > MAX_VALUE {
            Err(Failure::ValueTooLarge(self.value_len()))
        } else {
            Ok(())
        }
    }

    fn value_len(&self) -> usize {
        if let Command::Set { value, .. } = &self.command { value.len() } else { 0 }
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
    Set { value: Bytes, condition: Condition, expiry: Expiry, get: bool },
    /// Replies with whether there was an item.
    Delete,
    /// Replies with the new [`Reply::Integer`].
    Increment(i64),
    /// Replies with whether it changed the item.
    Expire(Expiry, ExpireIf),
}

impl Command {
    pub fn put(value: Bytes, expiry: Expiry) -> Self {
        Self::Set { value, condition: Condition::Always, expiry, get: false }
    }

    pub fn is_read(&self) -> bool {
        matches!(self, Self::Get | Self::Exists | Self::Ttl)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Condition {
    Always,
    IfAbsent,
    IfPresent,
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
}
