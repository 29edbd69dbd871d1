//! The typed operation that every front end produces.
//!
//! These types cross peer links, where a variant is known by its position: add new ones at the end.

pub mod step;

use bytes::Bytes;
use larder_placement::{Cache, Epoch, PartitionId, client_key};
use larder_values::{
    Content, ExpireIf, Expiry, Failure, HashCommand, Kind, MAX_KEY, MAX_VALUE, Meaning, Retired, Seq, SortedCommand,
    StringCommand, Tags, Value, Verb,
    hash::DeadlineCommand,
    list::ListCommand,
    sorted::geo::GeoCommand,
    stream::{GroupCommand, StreamCommand},
    string::{bits::BitCommand, sketch::SketchCommand},
};
use serde::{Deserialize, Serialize};

use self::step::Step;
use crate::{Filter, MAX_PROGRAM_BYTES, Whole, fits};

/// The most items that one scan of a partition looks at.
pub const MAX_PAGE: usize = 1000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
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
        if let Command::Step(step) = &self.command {
            let too_large = || Failure::PastLimit(format!("send {MAX_PROGRAM_BYTES} bytes to one partition").into());
            let operations = step.work().map_or(&[][..], |work| &work.operations);
            operations.iter().try_for_each(|operation| operation.check_limits(max_value))?;
            (step.fits() && self.key.is_empty() && step.size() <= MAX_PROGRAM_BYTES).then_some(()).ok_or_else(too_large)
        } else if let Command::Adopt(adoption) = &self.command {
            let all_fit = adoption.items.iter().all(|item| fits(&item.record.key, item.record.content.as_ref()));
            if all_fit && self.key.is_empty() { Ok(()) } else { Err(Failure::Unreadable) }
        } else if client_key(&self.key).len() > MAX_KEY {
            Err(Failure::KeyTooLarge(client_key(&self.key).len()))
        } else if self.value_len() > MAX_VALUE {
            Err(Failure::ValueTooLarge(self.value_len()))
        } else if self.value_len() > max_value {
            Err(Failure::TooLargeForMember { size: self.value_len(), limit: max_value })
        } else if self.command.tags().is_some_and(|tags| !tags.fit()) {
            Err(Failure::BadTags)
        } else {
            Ok(())
        }
    }

    pub fn value_len(&self) -> usize {
        match &self.command {
            Command::Set { value, .. } | Command::Put { value, .. } | Command::PutHash { value, .. } => value.len(),
            Command::Restore(content, ..) => content.value.len(),
            Command::Deserialize { payload, .. } => payload.len(),
            Command::Atomic(atomic) => atomic.program.len(),
            Command::Step(step) => step.size(),
            Command::Adopt(adoption) => adoption.size(),
            command => command.meaning().map_or(0, |(_, meaning)| meaning.size()),
        }
    }

    /// The partition of a command that speaks of one and not of a key. Only its primary answers.
    pub fn addressed(&self) -> Option<PartitionId> {
        match &self.command {
            Command::Scan(scan) | Command::ScanOwed(scan) => Some(scan.partition),
            Command::Step(step) => Some(step.partition),
            Command::Adopt(adoption) => Some(adoption.partition),
            Command::Flush(partition) | Command::Count(partition) | Command::Progress(partition) => Some(*partition),
            Command::Replay(partition, _) | Command::CountBuiltIn(partition) => Some(*partition),
            _ => None,
        }
    }

    /// `None` while its key is changing partition.
    pub fn partition(&self, cache: &Cache) -> Option<PartitionId> {
        let named = if let Command::Atomic(atomic) = &self.command { &atomic.keys[..] } else { &[] };
        let is_fenced =
            || cache.moves.current.is_some() && named.iter().chain([&self.key]).any(|key| cache.is_fenced(key));
        let by_key = || (!is_fenced()).then(|| cache.route(&self.key).partition);
        self.addressed().or_else(by_key)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Command {
    /// Replies [`larder_values::Reply::Value`].
    Get,
    /// Replies [`larder_values::Reply::Flag`].
    Exists,
    /// Replies [`larder_values::Reply::Ttl`].
    Ttl,
    /// Replies with the old [`larder_values::Reply::Value`] if `get` is set, and otherwise with whether it wrote.
    Set {
        value: Bytes,
        condition: Condition,
        expiry: Expiry,
        get: bool,
    },
    /// Replies with whether there was an item.
    Delete,
    /// Replies with the new [`larder_values::Reply::Integer`].
    Increment(i64),
    /// Replies with whether it changed the item.
    Expire(Expiry, ExpireIf),
    /// Replies [`larder_values::Reply::Item`], whatever its kind.
    Fetch,
    /// Replies with the new [`larder_values::Reply::Version`], or none if the condition does not hold.
    Put {
        value: Bytes,
        tags: Tags,
        condition: Condition,
        expiry: Expiry,
    },
    /// Deletes the item if it has that version, and replies with whether it did.
    DeleteIf(Seq, Verb),
    /// Replies [`larder_values::Reply::Kind`].
    Kind,
    Hash(HashCommand),
    /// Replies [`larder_values::Reply::Page`]. The operation's key plays no part.
    Scan(Box<Scan>),
    /// Replies once the store has every write that the partition has acknowledged.
    Flush(PartitionId),
    /// Removes the item if it has the filter's tags, and replies with whether it did. Unlike a delete, it leaves
    /// alone a store that the cache does not own.
    Clear(Box<Filter>),
    /// Replies with how many items the partition has in memory or on disk.
    Count(PartitionId),
    /// As `Ttl`, in Unix milliseconds.
    ExpiresAt,
    Retired(Retired),
    /// Replies with the item's version, never from a near cache.
    Version,
    /// As `Put`, with the packed fields of a hash, or with the whole of an item.
    PutHash {
        value: Bytes,
        tags: Tags,
        condition: Condition,
        expiry: Expiry,
    },
    Restore(Box<Content>, Condition, Verb),
    /// Replies with whether there is an item.
    Retag(Tags),
    String(StringCommand),
    /// On a set, which is a hash without values.
    Members(HashCommand),
    Sorted(Box<SortedCommand>),
    /// Replies [`larder_values::Reply::Program`]. The operation's key is one of the program's.
    Atomic(Box<Atomic>),
    List(ListCommand),
    Stream(Box<StreamCommand>),
    Group(Box<GroupCommand>),
    Geo(Box<GeoCommand>),
    Bits(BitCommand),
    Sketch(SketchCommand),
    Deadlines(DeadlineCommand),
    /// As `Fetch`, but never from a near cache, and a value that is not flat comes as it is, in a [`larder_values::Reply::Whole`].
    Borrow,
    /// As `Restore`, with such a value.
    Place(Box<Placed>),
    /// Replies [`larder_values::Reply::Facts`].
    Describe,
    /// The next two are Redis's `DUMP` and `RESTORE`.
    Serialize,
    Deserialize {
        payload: Bytes,
        expiry: Expiry,
        replace: bool,
    },
    /// Replies with two tokens: how far the partition's log is applied, and how far every copy has it.
    Progress(PartitionId),
    /// Of a transaction that spans partitions. The operation's key is empty.
    Step(Box<Step>),
    /// As `Version`. For an absent key the primary gives a mark, by which it can tell later whether that came and went.
    Watch,
    /// On a run-time region's marker: removes as many of its items as one program may, and the marker with the last.
    /// Replies with two tokens: how many, and 1 if the region is gone.
    DropRegion,
    /// Replies with the partition's events after that position, as a value, or with none if it has lost some.
    Replay(PartitionId, Seq),
    /// Protocol 3 begins here. The key's row has changed in a followed table. Replies [`larder_values::Reply::Heeded`].
    RowChanged,
    /// Takes in items whose keys are moving here, and replies once every copy has them. The operation's key is empty.
    Adopt(Box<Adoption>),
    /// As `Count`, with a token for each built-in database. A closed one counts the writes that may yet be made too.
    CountBuiltIn(PartitionId),
    /// Replies [`larder_values::Reply::Page`] with the matching items that the store lacks, by their position there. The
    /// page ends where its `next` says, and has none if the partition owes the store nothing at all.
    ScanOwed(Box<Scan>),
    /// Replies [`larder_values::Reply::Compared`]. It loads nothing.
    Compare(Box<Filter>),
    /// As `Set`, with a string that is too large to travel in one piece.
    SetOpen(Box<OpenString>),
}

/// The fields are those of [`Command::Set`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OpenString {
    pub value: Value,
    pub condition: Condition,
    pub expiry: Expiry,
    pub get: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Adoption {
    pub partition: PartitionId,
    /// The map in which their slice was fenced. In any other slice they may be out of date.
    pub slice: Epoch,
    pub items: Vec<Whole>,
}

impl Adoption {
    /// Roughly the memory that it takes, without values that travel apart.
    pub fn size(&self) -> usize {
        let size = |item: &Whole| item.record.key.len() + item.record.content.as_ref().map_or(0, Content::size);
        size_of_val(&*self.items) + self.items.iter().map(size).sum::<usize>()
    }

    /// The same with those values.
    pub fn weight(&self) -> usize {
        self.size() + self.items.iter().flat_map(|item| &item.open).map(Value::size).sum::<usize>()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Placed {
    /// `None` deletes.
    pub value: Option<Value>,
    /// The rest of the item, unless that is to be as for any new one.
    pub head: Option<Content>,
    pub condition: Condition,
    pub verb: Verb,
}

/// Commands that run as one, in one partition.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Atomic {
    pub keys: Vec<Bytes>,
    /// The program runs only if each of these keys has that version, or with `None` is absent, or fits the mark of [`Command::Watch`].
    pub watched: Vec<(Bytes, Option<Seq>)>,
    /// For the primary's [`crate::Interpreter`].
    pub program: Bytes,
    pub is_read: bool,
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

impl Command {
    pub fn put(value: Bytes, expiry: Expiry) -> Self {
        Self::Set { value, condition: Condition::Always, expiry, get: false }
    }

    /// The open value that the command brings, which travels apart from it.
    pub fn open_value(&mut self) -> Option<&mut Value> {
        match self {
            Self::Place(placed) => placed.value.as_mut(),
            Self::SetOpen(set) => Some(&mut set.value),
            _ => None,
        }
    }

    #[inline]
    pub fn is_read(&self) -> bool {
        match self {
            Self::Get | Self::Exists | Self::Ttl | Self::ExpiresAt | Self::Fetch | Self::Kind | Self::Version => true,
            Self::Scan(_) | Self::Flush(_) | Self::Count(_) | Self::Progress(_) | Self::Replay(..) => true,
            Self::Borrow | Self::Describe | Self::Serialize | Self::Watch | Self::CountBuiltIn(_) => true,
            Self::ScanOwed(_) | Self::Compare(_) => true,
            Self::Atomic(atomic) => atomic.is_read,
            _ => self.meaning().is_some_and(|(_, meaning)| meaning.is_read()),
        }
    }

    /// For a command that looks into a value: the kind that this must have, and what is done with it.
    #[inline]
    pub fn meaning(&self) -> Option<(Kind, &dyn Meaning)> {
        Some(match self {
            Self::String(command) => (Kind::String, command),
            Self::Bits(command) => (Kind::String, command),
            Self::Sketch(command) => (Kind::String, command),
            Self::Hash(command) => (Kind::Hash, command),
            Self::Deadlines(command) => (Kind::Hash, command),
            Self::Members(command) => (Kind::Set, command),
            Self::Sorted(command) => (Kind::SortedSet, &**command),
            Self::Geo(command) => (Kind::SortedSet, &**command),
            Self::List(command) => (Kind::List, command),
            Self::Stream(command) => (Kind::Stream, &**command),
            Self::Group(command) => (Kind::Stream, &**command),
            _ => return None,
        })
    }

    /// Whether no secondary can answer it, though it is a read.
    pub fn needs_primary(&self) -> bool {
        matches!(self, Self::Scan(_) | Self::Flush(_) | Self::Count(_) | Self::CountBuiltIn(_) | Self::Progress(_))
            || matches!(self, Self::Atomic(_) | Self::Step(_) | Self::Watch | Self::DropRegion | Self::Replay(..))
            || matches!(self, Self::Adopt(_) | Self::ScanOwed(_) | Self::Compare(_))
    }

    /// Whether it is a read that a write may be built on, which neither a near cache nor a copy that lags answers.
    pub fn needs_latest(&self) -> bool {
        matches!(self, Self::Version | Self::Borrow | Self::Describe)
    }

    /// Whether it is let in while memory is short, since it is part of taking things out.
    pub fn drains(&self) -> bool {
        self.meaning().is_some_and(|(_, meaning)| meaning.drains())
    }

    /// Whether a client that is blocked on the key may be woken by it.
    pub fn may_wake(&self) -> bool {
        match self {
            Self::List(command) => matches!(command, ListCommand::Push { .. }),
            Self::Sorted(command) => matches!(**command, SortedCommand::Add { .. } | SortedCommand::Increment(..)),
            Self::Stream(command) => matches!(**command, StreamCommand::Add { .. }),
            _ => false,
        }
    }

    /// Whether its reply may come in parts, to one who takes those.
    pub fn may_be_long(&self) -> bool {
        match self {
            Self::Get | Self::String(StringCommand::Range(..)) | Self::List(ListCommand::Range(..)) => true,
            Self::Hash(command) | Self::Members(command) => {
                matches!(command, HashCommand::List { .. } | HashCommand::Sample { .. })
            }
            Self::Sorted(command) => {
                use SortedCommand::*;
                matches!(**command, Range { .. } | RangeNames { .. } | Sample { .. })
            }
            Self::Stream(command) => matches!(**command, StreamCommand::Range { .. }),
            _ => false,
        }
    }

    fn tags(&self) -> Option<&Tags> {
        match self {
            Self::Put { tags, .. } | Self::PutHash { tags, .. } | Self::Retag(tags) => Some(tags),
            Self::Restore(content, ..) => Some(&content.tags),
            Self::Place(placed) => placed.head.as_ref().map(|head| &head.tags),
            _ => None,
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
