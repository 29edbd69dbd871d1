//! What members say to each other.
//!
//! The encoding is postcard, which knows a variant or field by its position. So an existing variant never changes:
//! a change is a new variant at the end, sent only while the map's protocol has it.

pub mod codec;

use std::time::Duration;

use bytes::Bytes;
use larder_partition::{
    Change, Command, Event, Operation, RequestOptions, WaitId, Whole,
    transactions::{Action, Intent, Work},
};
use larder_placement::{Cache, CacheId, Epoch, Group, MemberId, PartitionId, Shard, Time};
use larder_values::{Failure, Kind, Refusal, Reply, Retired, Seq, Verb, Wanted};
use serde::{Deserialize, Serialize};

/// Numbers one member's operations, in rising order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RequestId(pub u64);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Message {
    /// A heartbeat, and a request for a lease unless that is zero.
    Ping {
        sent: Time,
        lease: Duration,
        news: News,
    },
    /// `vouches` says that the sender counts the receiver as live.
    Pong {
        sent: Time,
        lease: Duration,
        vouches: bool,
        news: News,
    },
    WantMap,
    /// The map in its stored form.
    Map(Bytes),
    /// Ignored unless the receiver has the partition at the same epoch.
    Partition {
        shard: Shard,
        epoch: Epoch,
        body: Body,
    },
    Response {
        shard: Shard,
        epoch: Epoch,
        id: RequestId,
        outcome: Outcome,
    },
    /// From a member that is short of memory to the primaries of its copies. It asks for `evict` bytes of them.
    Pressure {
        limit: Limit,
        level: Level,
        evict: u64,
    },
    /// The same from one that is over a cache's target usage: the bytes to move out of its memory and off its disk.
    /// With none, it says that there is no room to prefetch into.
    Offload {
        cache: CacheId,
        bytes: [u64; 2],
    },
    /// From a primary to a listener.
    Events {
        shard: Shard,
        epoch: Epoch,
        events: Events,
    },
    /// Asks a member to answer once it knows that it has sent every event of the partitions that it leads.
    Vouch {
        cache: CacheId,
        sent: Time,
    },
    /// The answer, under the map of `epoch`.
    Vouched {
        cache: CacheId,
        epoch: Epoch,
        sent: Time,
    },
    /// Between the members' owners.
    Aside(Bytes),
    /// Some of a large value, which goes ahead of the message that has a void in its place.
    Load(Load),
    /// One more may be sent.
    Loaded(Lane),
    /// What a blocked client waits for is there. If that can be taken, the key's other writes wait for a moment.
    Woken {
        shard: Shard,
        epoch: Epoch,
        id: WaitId,
        key: Bytes,
    },
    /// Goes with `Vouched` where copies that lag are read: how far the sender has applied each partition of which the
    /// receiver has a copy.
    Reached {
        cache: CacheId,
        epoch: Epoch,
        sent: Time,
        applied: Vec<(PartitionId, Seq)>,
    },
}

/// Messages keep their order within a lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Lane {
    pub shard: Shard,
    pub epoch: Epoch,
    pub traffic: Traffic,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Traffic {
    Log,
    Requests,
    Responses,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Load {
    pub lane: Lane,
    /// Which of the message's values it belongs to, and which of that one's loads it is.
    pub value: u32,
    pub index: u32,
    pub is_last: bool,
    pub kind: Kind,
    pub runs: Bytes,
}

impl Message {
    pub fn encode(&self, buffer: &mut Vec<u8>) {
        codec::append(self, buffer);
    }

    /// The first message of `bytes`, and what follows it.
    pub fn decode(bytes: &[u8]) -> Result<(Self, &[u8]), postcard::Error> {
        postcard::take_from_bytes(bytes)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Events {
    /// The event before these, or `None` in the answer to [`Body::Listen`].
    pub after: Option<Seq>,
    pub through: Seq,
    /// `None` if some are lost.
    pub events: Option<Vec<Event>>,
}

/// A bound on one member's memory.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Limit {
    Member,
    Region(CacheId, String),
}

impl Limit {
    /// Without a group: whether it covers any of the cache's.
    pub(crate) fn covers(&self, cache: &Cache, group: Option<Group>) -> bool {
        let Self::Region(id, region) = self else { return true };
        *id == cache.id && group.is_none_or(|group| cache.is_within(group, region))
    }
}

/// What should become of writes that add to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Level {
    #[default]
    Accept,
    Wait,
    Refuse,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct News {
    /// The sender's map.
    pub epoch: Epoch,
    /// The sender's clock.
    pub time: Time,
    /// The sender will never again send a request below this.
    pub floor: RequestId,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Body {
    /// The short form of `RequestOn`, for [`RequestOptions::NONE`].
    Request(Request),
    /// With `whole`, the entries reach to the end of the primary's log, and may replace what the follower has.
    Append {
        first: Seq,
        entries: Vec<Entry>,
        commit: Seq,
        whole: bool,
        /// Someone listens to the partition's events.
        is_heard: bool,
    },
    Ack(Seq),
    /// The follower has missed something. With `lost`, it has nothing that entries could be added to.
    Gap {
        lost: bool,
    },
    /// Starts a new copy. The log goes on from `start`, and the items come in chunks alongside it.
    Snapshot {
        attempt: u64,
        start: Seq,
        done: Vec<Answer>,
        last_event: Seq,
        refusal: Option<Box<Refusal>>,
    },
    Retired(Retired),
    ChunkAck {
        attempt: u64,
    },
    /// The hashes of keys that a secondary has answered reads of, or the primary would evict the hottest.
    Used(Vec<u64>),
    /// Asks for the events after that position, or from now on, for as long as the epoch lasts.
    Listen(Option<Seq>),
    Unlisten,
    RequestOn(Request, RequestOptions),
    /// Some of a snapshot's items.
    Chunk {
        attempt: u64,
        index: u64,
        items: Vec<Whole>,
    },
    /// A client waits at the key, for as long as the epoch lasts or until it is woken. With `None` it no longer does.
    Await {
        id: WaitId,
        key: Bytes,
        wanted: Option<Wanted>,
    },
    /// The unfinished transactions of a snapshot, between its start and its first chunk.
    Intents {
        attempt: u64,
        intents: Vec<Intent>,
    },
    /// Likewise the events that it keeps for listeners, which are all of those after a position.
    History {
        attempt: u64,
        after: Seq,
        events: Vec<Event>,
    },
    /// In place of a snapshot, for a member that has been away. It is answered as a chunk is, or with a gap.
    Resume {
        attempt: u64,
        missed: Box<Missed>,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Missed {
    /// The last epoch in which the receiver was in sync. A log of that epoch is the sender's as far as `agreed`.
    pub left_in: Epoch,
    pub agreed: Seq,
    /// The log goes on after these, which are encoded one after another.
    pub first: Seq,
    pub entries: Bytes,
}

impl Body {
    pub fn request(&self) -> Option<&Request> {
        if let Self::Request(request) | Self::RequestOn(request, _) = self { Some(request) } else { None }
    }
}

/// A request as a copy has it.
pub struct Call {
    pub from: MemberId,
    pub request: Request,
    pub options: RequestOptions,
}

impl Call {
    pub fn work_mut(&mut self) -> Option<&mut Work> {
        let Command::Step(step) = &mut self.request.operation.command else { return None };
        if let Action::Work(work) = &mut step.action { Some(work) } else { None }
    }

    pub fn answer(&self, reply: Reply) -> Answer {
        let is_withheld = !self.options.has_room_for(&reply);
        Answer { origin: self.from, id: self.request.id, floor: self.request.floor, reply, is_withheld }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Request {
    pub id: RequestId,
    /// The sender's oldest unanswered request to this partition.
    pub floor: RequestId,
    /// An earlier attempt may have been applied.
    pub retry: bool,
    /// When, by the receiver's clock, the sender gives up. A write that was held up until then, as behind a cut, would
    /// replace newer ones.
    pub expires: Time,
    pub operation: Operation,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Outcome {
    Reply(Reply),
    /// A secondary cannot answer this read.
    AskPrimary,
    /// The key is no longer this partition's, and the request was not applied.
    Moved,
    /// The write had expired, and this attempt was not applied. The receiver's clock shows this time.
    Late(Time),
    /// There is no room for the write to wait in. It and the sender's later ones to this partition were dropped.
    Later,
}

impl Outcome {
    pub(crate) fn failed(failure: Failure) -> Self {
        Self::Reply(Reply::Failed(failure))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub key: Bytes,
    pub change: Change,
    /// What listeners are told, if anything.
    pub verb: Verb,
    /// Every copy keeps the reply to a write, so that whichever is promoted can answer a retry with it.
    pub answer: Option<Answer>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Answer {
    pub origin: MemberId,
    pub id: RequestId,
    pub floor: RequestId,
    pub reply: Reply,
    /// The caller has no room for it yet.
    #[serde(skip)]
    pub is_withheld: bool,
}

impl Answer {
    pub(crate) fn outcome(self) -> Outcome {
        let is_too_long = self.is_withheld && !matches!(self.reply, Reply::Failed(_));
        Outcome::Reply(if is_too_long { Reply::TooLong(self.reply.size() as u64) } else { self.reply })
    }

    pub(crate) fn size(&self) -> usize {
        size_of::<Self>() + self.reply.size()
    }
}
