//! What members say to each other past their state machines.
//!
//! All of it is in postcard, so new variants go at the end. A member ignores what it cannot read.

use std::time::Duration;

use bytes::Bytes;
use larder_member::Message;
use larder_placement::{CacheId, Epoch, MemberId, PartitionId, Time};
use larder_redis::script::registry::{Entry, Name};
use larder_stores::http::{Answer, Route};
use larder_values::Retired;
use serde::{Deserialize, Serialize};

use crate::core::Core;

#[derive(Serialize, Deserialize)]
pub enum Note {
    /// The answer repeats the question's number.
    Ask(u64, Question),
    Answer(u64, Counts),
    Stores(StoreNote),
}

impl Note {
    pub fn encode(&self) -> Message {
        Message::Aside(encode(self))
    }

    pub fn send(&self, core: &Core, to: MemberId) {
        core.send([(to, &self.encode())]);
    }
}

pub fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_stdvec(value).expect("plain data always encodes").into()
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Question {
    /// A channel and a payload.
    Publish(Bytes, Bytes),
    /// The channels that match a pattern, those of these names, or all patterns.
    Channels(Bytes),
    Subscribers(Vec<Bytes>),
    Patterns,
    RetiredLoad(Retired),
    RetiredFlush(Retired),
    /// `CONFIG SET notify-keyspace-events`, from a sidecar of 0.1.0.
    KeyspaceEvents(Bytes),
    /// The next three are as for plain channels.
    PublishToShard(Bytes, Bytes),
    Shards(Bytes),
    ShardSubscribers(Vec<Bytes>),
    /// The numbers that `INFO` adds up.
    Figures,
    /// Another `CONFIG SET` from a sidecar of 0.1.0.
    Encoding(String, i64),
    Registry(RegistryQuestion),
    /// A whole cache has been cleared.
    Flushed,
}

impl Question {
    /// About the bytes of its payload.
    pub fn size(&self) -> usize {
        match self {
            Self::Publish(_, payload) | Self::PublishToShard(_, payload) => payload.len(),
            Self::Registry(RegistryQuestion::Put(entry)) => entry.source.as_ref().map_or(0, Bytes::len),
            _ => 0,
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub enum RegistryQuestion {
    Put(Entry),
    /// The names and stamps of all entries, unless they have this digest.
    Catalog(u64),
    Entry(Name),
}

/// Names, each with a number.
pub type Counts = Vec<(Bytes, u64)>;

/// The same on every member.
pub type DatabaseId = u64;

/// Why a relayed call has no answer.
#[derive(Serialize, Deserialize)]
pub enum Unanswered {
    /// Another member may do better.
    Away,
    TimedOut,
    Failed(String),
}

#[derive(Serialize, Deserialize)]
pub enum StoreNote {
    /// `since` is in Unix milliseconds, and the answer repeats it.
    WantSeat {
        database: DatabaseId,
        since: u64,
    },
    SeatIsFree {
        database: DatabaseId,
        since: u64,
    },
    /// To the member that listens to the database. `sent` is by the asker's clock, and the answer repeats it.
    WantAssurance {
        database: DatabaseId,
        sent: Time,
    },
    /// For each cache: its session, and how long ago that was last known to have missed nothing.
    Assurance {
        database: DatabaseId,
        sent: Time,
        caches: Vec<(CacheId, u64, Duration)>,
    },
    /// A change that had been in conflict for so long has been stored, so others may soon be.
    Resolved {
        cache: CacheId,
        after: Duration,
    },
    /// The receiver holds these partitions in the map of that epoch, and they are being warmed up. Without one, that is over.
    Cold {
        cache: CacheId,
        partitions: Vec<PartitionId>,
        cold_in: Option<Epoch>,
    },
    /// A call for the receiver's application, since the sender's is not there.
    Relay {
        id: u64,
        cache: CacheId,
        route: Route,
        body: Bytes,
    },
    Relayed {
        id: u64,
        result: Result<Answer, Unanswered>,
    },
}

impl StoreNote {
    pub fn send(self, core: &Core, to: MemberId) {
        Note::Stores(self).send(core, to);
    }
}
