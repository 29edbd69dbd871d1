//! Items that are written once to fill a cluster, and must all be there at the end.

use std::collections::BTreeMap;

use bytes::Bytes;
use larder_member::RequestId;
use larder_partition::{Command, Operation};
use larder_placement::MemberId;
use larder_values::{Expiry, Reply};

use crate::{clients::CACHE, process::Process};

/// One key in this many has the prefix of the region that some runs create and delete.
const IN_REGION: usize = 16;
const DAY_MILLIS: i64 = 86_400_000;
pub const REGION_PREFIX: &str = "queue:";

#[derive(Clone, Copy)]
pub struct Item {
    pub number: usize,
    pub length: usize,
    pub has_ttl: bool,
}

impl Item {
    pub fn key(self) -> Bytes {
        let prefix = if self.number.is_multiple_of(IN_REGION) { REGION_PREFIX } else { "item:" };
        format!("{prefix}{}", self.number).into()
    }

    pub fn value(self) -> Bytes {
        format!("{:01$}", self.number, self.length).into()
    }

    pub fn write(self) -> Operation {
        let expiry = if self.has_ttl { Expiry::After(DAY_MILLIS) } else { Expiry::Default };
        Operation { key: self.key(), command: Command::put(self.value(), expiry) }
    }

    pub fn read(self) -> Operation {
        Operation { key: self.key(), command: Command::Get }
    }
}

/// The requests for such items, which pass by the clients whose histories are checked.
#[derive(Default)]
pub struct Requests {
    waiting: BTreeMap<(MemberId, RequestId), Item>,
    answered: Vec<(Item, Reply)>,
    /// How many of the items were there when all were last read.
    pub present: usize,
}

impl Requests {
    pub fn submit(&mut self, process: &mut Process, item: Item, operation: Operation) {
        self.waiting.insert((process.id, process.member.submit(CACHE, operation)), item);
    }

    /// Gives back a reply that is to someone else's request.
    pub fn pass(&mut self, member: MemberId, request: RequestId, reply: Reply) -> Option<Reply> {
        let Some(item) = self.waiting.remove(&(member, request)) else { return Some(reply) };
        self.answered.push((item, reply));
        None
    }

    /// Every reply, once there is one for each request.
    pub fn take_all(&mut self) -> Option<Vec<(Item, Reply)>> {
        self.waiting.is_empty().then(|| std::mem::take(&mut self.answered))
    }
}
