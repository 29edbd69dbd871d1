//! The applications beside the members, and the record of what they saw.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use bytes::Bytes;
use larder_member::RequestId;
use larder_partition::{Command, Condition, Operation};
use larder_placement::{CacheId, MemberId};
use larder_redis::Shape;
use larder_values::{Expiry, Failure, Reply, integer};

use crate::{
    history::{Call, Event, Seen},
    process::Process,
    registers::Register,
};

pub const CACHE: CacheId = CacheId(1);
pub const KEYS: usize = 12;
/// A third of the keys fall under the prefix of the region that some runs create and delete.
pub const REGION_PREFIX: &str = "r0:";

pub fn key(number: usize) -> Bytes {
    format!("r{}:{number}", number % 3).into()
}

fn plain(call: Call) -> Command {
    let set = |value: i64, condition| Command::Set {
        value: value.to_string().into(),
        condition,
        expiry: Expiry::Default,
        get: false,
    };
    match call {
        Call::Get => Command::Get,
        Call::Set(value) => set(value, Condition::Always),
        Call::SetIfAbsent(value) => set(value, Condition::IfAbsent),
        Call::Increment => Command::Increment(1),
        Call::Add => unreachable!("only a set is added to"),
        Call::Delete | Call::Loss => Command::Delete,
    }
}

#[derive(Default)]
pub struct Clients {
    /// By key.
    pub events: [Vec<Event>; KEYS],
    /// Writes that ended in a refusal. One that spans the loss of its partition may have been stored before that.
    pub refused: [Vec<Event>; KEYS],
    /// Orders events that happen within one simulated millisecond.
    pub moment: u64,
    pub errors: usize,
    /// With it most keys hold collections, and it chooses their kinds.
    pub collections: Option<u64>,
    /// The longest that an answered write took, in milliseconds.
    pub longest_write: u64,
    /// By how many milliseconds a read may be out of date, and the first moment of each of the last so many.
    pub staleness: u64,
    moments: VecDeque<u64>,
    /// The members whose errors and waits are not counted.
    pub(crate) excused: BTreeSet<MemberId>,
    waiting: BTreeMap<(MemberId, RequestId), Request>,
}

struct Request {
    key: usize,
    /// Its place among the key's events.
    event: usize,
    made: u64,
    /// How a register's reply is read.
    shape: Shape,
}

impl Clients {
    pub fn next_moment(&mut self) -> u64 {
        self.moment += 1;
        self.moment
    }

    /// Call it at the start of each millisecond.
    pub fn tick(&mut self) {
        self.moments.push_back(self.moment);
        self.moments.drain(..self.moments.len().saturating_sub(self.staleness as usize + 1));
    }

    /// A read that may be stale is judged as though it had begun that much earlier.
    pub fn start_of_read(&self, began: u64) -> u64 {
        self.moments.front().copied().filter(|_| self.staleness > 0).unwrap_or(began)
    }

    pub fn register(&self, number: usize) -> Option<Register> {
        Register::of(number, self.collections?)
    }

    pub fn unanswered(&self, member: MemberId) -> impl Iterator<Item = Call> + '_ {
        let requests = self.waiting.range((member, RequestId(0))..=(member, RequestId(u64::MAX)));
        requests.map(|(_, request)| self.events[request.key][request.event].call)
    }

    /// A reader and a writer act side by side, so reads go on while writes are held up.
    pub fn act(&mut self, process: &mut Process, now: u64, rng: &mut fastrand::Rng) {
        let reads = self.unanswered(process.id).filter(|&call| call == Call::Get).count();
        let value = self.moment as i64 * 1000;
        let call = match rng.u8(..20) {
            0..10 if reads < 3 => Call::Get,
            _ if self.unanswered(process.id).count() > reads => return,
            0..10 => return,
            10..15 => Call::Increment,
            15..18 => Call::Set(value),
            18 => Call::SetIfAbsent(value),
            _ => Call::Delete,
        };
        self.call(process, rng.usize(..KEYS), call, now);
    }

    pub fn call(&mut self, process: &mut Process, number: usize, call: Call, now: u64) {
        let register = self.register(number);
        let call = register.map_or(call, |register| register.fit(call));
        let began = self.next_moment();
        let (command, shape) = match register {
            Some(register) => register.command(call, began, process.clock.read(now).unix_millis),
            None => (plain(call), Shape::Plain),
        };
        let operation = Operation { key: key(number), command };
        let began = if call == Call::Get { self.start_of_read(began) } else { began };
        self.events[number].push(Event { call, began, ended: None });
        let request = Request { key: number, event: self.events[number].len() - 1, made: now, shape };
        match process
            .view
            .locate(CACHE, &operation.key)
            .and_then(|place| place.read(&operation, process.clock.read(now)))
        {
            Some(reply) => self.finish(process.id, request, &reply, now),
            None => _ = self.waiting.insert((process.id, process.member.submit(CACHE, operation)), request),
        }
    }

    pub fn handle_reply(&mut self, member: MemberId, id: RequestId, reply: &Reply, now: u64) {
        let request = self.waiting.remove(&(member, id)).expect("each request is answered once");
        self.finish(member, request, reply, now);
    }

    fn finish(&mut self, member: MemberId, request: Request, reply: &Reply, now: u64) {
        let Request { key, event, made, shape } = request;
        let counts = !self.excused.contains(&member);
        let of_register =
            self.register(key).and_then(|register| register.seen(self.events[key][event].call, shape, reply));
        let seen = match reply {
            _ if let Some(seen) = of_register => seen,
            Reply::Value(value) => Seen::Value(value.as_deref().and_then(integer)),
            Reply::Integer(sum) => Seen::Value(Some(*sum)),
            Reply::Flag(flag) => Seen::Flag(*flag),
            // A refusal changes nothing, like a read that no one saw.
            Reply::Failed(Failure::OutOfMemory) => {
                let ended = Some((self.next_moment(), Seen::Flag(false)));
                self.refused[key].push(Event { ended, ..self.events[key][event] });
                return self.events[key][event].call = Call::Get;
            }
            _ => return self.errors += usize::from(counts),
        };
        if counts && self.events[key][event].call != Call::Get {
            self.longest_write = self.longest_write.max(now - made);
        }
        self.events[key][event].ended = Some((self.next_moment(), seen));
    }
}
