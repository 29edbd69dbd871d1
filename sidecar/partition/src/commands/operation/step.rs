//! What a transaction asks of one partition. As with operations, new variants go at the end.

use bytes::Bytes;
use larder_placement::{Epoch, MemberId, PartitionId, Shard, client_key};
use larder_values::{MAX_KEY, Reply, Seq, Token, Value};
use serde::{Deserialize, Serialize};

use super::Operation;
use crate::transactions::Write;

/// One try at a transaction. A member numbers its attempts in rising order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct AttemptId {
    pub origin: MemberId,
    pub number: u64,
}

/// When a transaction's first attempt began, in Unix microseconds. The lowest has the right of way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Age(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Mode {
    Shared,
    Exclusive,
}

/// How long a step waits for a lock that an older transaction has. For a younger one's it always waits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Patience {
    #[default]
    None,
    Short,
    /// Only for an attempt's first lock: no one can be waiting for it yet.
    Endless,
}

/// The partition whose log will have the decision. That can be made only in this epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Decider {
    pub shard: Shard,
    pub epoch: Epoch,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step {
    pub partition: PartitionId,
    pub attempt: AttemptId,
    pub action: Action,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Action {
    Work(Work),
    /// Makes the prepared writes or drops them, and frees the locks. The deciding partition forgets its decision.
    Resolve {
        commits: bool,
    },
    /// Replies with whether the attempt has committed. If it has not, it never will.
    Inquire(Epoch),
    /// Replies once the store has these keys, or has refused one since that Unix millisecond.
    Confirm {
        keys: Vec<Bytes>,
        since: u64,
    },
}

/// One unbroken stay of an attempt at a partition. A first step that was sent twice may have begun two, and what was
/// read in one says nothing of the other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Visit {
    pub epoch: Epoch,
    pub number: u64,
}

impl Visit {
    /// With the primary's Unix milliseconds.
    pub fn to_reply(self, now: u64) -> Reply {
        Reply::Tokens([self.epoch.0, self.number, now].map(|number| Token::Integer(number as i64)).into())
    }

    pub fn of_reply(reply: &Reply) -> Option<(Self, u64)> {
        let Reply::Tokens(tokens) = reply else { return None };
        let [Token::Integer(epoch), Token::Integer(number), Token::Integer(now)] = tokens[..] else { return None };
        Some((Self { epoch: Epoch(epoch as u64), number: number as u64 }, now as u64))
    }
}

/// A step's parts are done in this order. The reply is [`Reply::Many`]: the [`Visit`], a copy for each lock if those are
/// wanted, the reply to each operation, and unless it holds on the key of each write.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Work {
    /// How many the attempt has had at this partition before.
    pub number: u32,
    /// What the reply to the first of those has said. The primary fills it in for that one, which may have to wait.
    pub visit: Option<Visit>,
    pub age: Age,
    pub patience: Patience,
    pub locks: Vec<(Bytes, Mode)>,
    /// Items up to this size are wanted, so that the coordinator can run commands on them.
    pub copy_up_to: Option<u32>,
    /// As in [`crate::Atomic`].
    pub watched: Vec<(Bytes, Option<Seq>)>,
    /// What the coordinator has done to its copies.
    pub writes: Vec<(Bytes, Write)>,
    #[serde(deserialize_with = "larder_values::unnested")]
    pub operations: Vec<Operation>,
    pub then: Then,
    /// Why the load that it has waited for failed.
    #[serde(skip)]
    pub load_failure: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Then {
    #[default]
    Hold,
    /// `is_complete` says that the attempt has all its locks everywhere, so that anyone may wait for it.
    Prepare { decider: Decider, is_complete: bool },
    /// Makes the writes, and so decides for the partitions that have prepared some. Without an epoch none has prepared.
    Commit { epoch: Option<Epoch>, writers: Vec<Shard> },
}

impl Step {
    pub fn work(&self) -> Option<&Work> {
        if let Action::Work(work) = &self.action { Some(work) } else { None }
    }

    /// Whether it waits while memory is short, as a write does. What a transaction has locked cannot be evicted, so
    /// one that waited at every step could wait for ever.
    pub fn waits_for_room(&self) -> bool {
        self.work().is_some_and(|work| {
            let is_first = work.number == 0 && !matches!(work.then, Then::Commit { epoch: Some(_), .. });
            is_first && work.locks.iter().any(|(_, mode)| *mode == Mode::Exclusive)
        })
    }

    /// Roughly the memory that it takes, without values that travel apart.
    pub fn size(&self) -> usize {
        let Some(Work { locks, watched, writes, operations, .. }) = self.work() else { return 0 };
        let keys = locks.iter().map(|(key, _)| key).chain(watched.iter().map(|(key, _)| key));
        keys.map(|key| size_of::<Bytes>() + key.len()).sum::<usize>()
            + writes.iter().map(|(key, write)| key.len() + write.size()).sum::<usize>()
            + operations.iter().map(Operation::size).sum::<usize>()
    }

    /// Whether a table could hold what it would write.
    pub fn fits(&self) -> bool {
        self.work().is_none_or(|work| {
            work.locks.iter().all(|(key, _)| client_key(key).len() <= MAX_KEY)
                && work.writes.iter().all(|(_, write)| write.fits())
        })
    }

    pub fn each_value(&mut self, visit: &mut impl FnMut(&mut Value)) {
        let Action::Work(work) = &mut self.action else { return };
        work.writes.iter_mut().flat_map(|(_, write)| write.value_mut()).for_each(&mut *visit);
        for operation in &mut work.operations {
            if let Some(value) = operation.command.open_value() {
                visit(value);
            }
        }
    }
}
