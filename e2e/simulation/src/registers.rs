//! A value of each kind as a register of one number, so that one checker judges them all. Each is large enough, at
//! times, to be changed in place, which puts edits into the log and sends whole values beside it.

use bytes::Bytes;
use larder_partition::Command;
use larder_redis::{Frame, Plan, Shape, lookup};
use larder_values::{Content, Held, Kind, Reply, Value, dump, integer};

use crate::history::{Call, Seen};

const KINDS: [Kind; 6] = [Kind::Hash, Kind::SortedSet, Kind::List, Kind::Stream, Kind::String, Kind::Set];
/// A hash or sorted set has its number under this name, among others. The number of the rest is their length.
const NAME: &[u8] = b"n";
const ELEMENT: usize = 3000;

#[derive(Clone, Copy)]
pub struct Register(Kind);

/// A string of under 16 KiB as Redis's dumps have it.
fn dumped(bytes: &[u8]) -> Vec<u8> {
    [&(0x4000 | bytes.len() as u16).to_be_bytes(), bytes].concat()
}

impl Register {
    /// Two keys have each kind but one, which `turn` chooses. The last two stay plain numbers.
    pub fn of(key: usize, turn: u64) -> Option<Self> {
        let left_out = KINDS[turn as usize % KINDS.len()];
        KINDS.into_iter().filter(|&kind| kind != left_out).nth(key / 2).map(Self)
    }

    fn is_named(self) -> bool {
        matches!(self.0, Kind::Hash | Kind::SortedSet)
    }

    /// The nearest call that this kind has.
    pub fn fit(self, call: Call) -> Call {
        match call {
            Call::Set(_) | Call::SetIfAbsent(_) if self.0 == Kind::Stream => Call::Increment,
            Call::Increment if self.0 == Kind::Set => Call::Add,
            Call::Set(value) if !self.is_named() => Call::Set(value / 1000 % 7 + 1),
            Call::SetIfAbsent(value) if !self.is_named() => Call::SetIfAbsent(value / 1000 % 7 + 1),
            call => call,
        }
    }

    fn payload(self, number: i64) -> Vec<u8> {
        let padding = |byte: u8| dumped(&[byte; ELEMENT]);
        let pairs = |own: Vec<u8>, other: Vec<u8>| {
            let others = Vec::from_iter((0..(number / 1000 % 7) as u8).flat_map(|byte| [padding(byte), other.clone()]));
            [vec![1 + (number / 1000 % 7) as u8], dumped(NAME), own, others.concat()].concat()
        };
        let body = match self.0 {
            Kind::Hash => [vec![4], pairs(dumped(number.to_string().as_bytes()), dumped(b"x"))].concat(),
            Kind::SortedSet => [vec![5], pairs((number as f64).to_le_bytes().into(), vec![0; 8])].concat(),
            Kind::Set => [vec![2, number as u8], Vec::from_iter((0..number as u8).map(padding)).concat()].concat(),
            _ => [vec![1, number as u8], padding(b'x').repeat(number as usize)].concat(),
        };
        dump::seal(body, 9)
    }

    /// No two calls have the same `moment`.
    pub fn command(self, call: Call, moment: u64, now: u64) -> (Command, Shape) {
        let (line, last) = match (call, self.0) {
            (Call::Get, Kind::Hash) => ("HGET k n", None),
            (Call::Get, Kind::SortedSet) => ("ZSCORE k n", None),
            (Call::Get, Kind::List) => ("LLEN k", None),
            (Call::Get, Kind::Stream) => ("XLEN k", None),
            (Call::Get, Kind::Set) => ("SCARD k", None),
            (Call::Get, _) => ("STRLEN k", None),
            (Call::Increment, Kind::Hash) => ("HINCRBY k n 1", None),
            (Call::Increment, Kind::SortedSet) => ("ZINCRBY k 1 n", None),
            (Call::Increment, Kind::List) => ("LPUSH k", Some(vec![b'x'; ELEMENT])),
            (Call::Increment, Kind::Stream) => ("XADD k 0-* field", Some(vec![b'x'; ELEMENT])),
            (Call::Increment, _) => ("APPEND k", Some(vec![b'x'; ELEMENT])),
            (Call::Add, _) => ("SADD k", Some([&moment.to_be_bytes()[..], &[b'x'; ELEMENT]].concat())),
            (Call::Set(number), Kind::String) => ("SET k", Some(vec![b'x'; ELEMENT * number as usize])),
            (Call::SetIfAbsent(number), Kind::String) => ("SETNX k", Some(vec![b'x'; ELEMENT * number as usize])),
            (Call::Set(number) | Call::SetIfAbsent(number), _) => ("RESTORE k 0", Some(self.payload(number))),
            (Call::Delete | Call::Loss, _) => return (Command::Delete, Shape::Plain),
        };
        let mut words = Vec::from_iter(line.split(' ').map(Bytes::from).chain(last.map(Bytes::from)));
        words.extend((matches!(call, Call::Set(_)) && self.0 != Kind::String).then(|| "REPLACE".into()));
        match lookup(&words).and_then(|spec| spec.plan(&words[1..], now)) {
            Ok(Plan::One(operation, shape)) => (operation.command, shape),
            _ => panic!("{line} is one operation"),
        }
    }

    fn of_length(self, length: i64) -> Option<i64> {
        (length > 0).then_some(if self.0 == Kind::String { length / ELEMENT as i64 } else { length })
    }

    /// `None` for an error that leaves open whether the call took effect.
    pub fn seen(self, call: Call, shape: Shape, reply: &Reply) -> Option<Seen> {
        let gives_number = matches!(call, Call::Get | Call::Increment);
        Some(match shape.frame(reply.clone()) {
            Frame::Error(text) if text.starts_with("BUSYKEY") => Seen::Flag(false),
            Frame::Error(_) => return None,
            Frame::Integer(flag) if !gives_number => Seen::Flag(flag == 1),
            _ if !gives_number => Seen::Flag(true),
            Frame::Integer(length) if !self.is_named() => Seen::Value(self.of_length(length)),
            Frame::Integer(number) => Seen::Value(Some(number)),
            Frame::Double(score) => Seen::Value(Some(score as i64)),
            Frame::Bulk(text) | Frame::Decimal(text) => Seen::Value(integer(text.strip_prefix(b"0-").unwrap_or(&text))),
            Frame::Null => Seen::Value(None),
            other => panic!("{other:?} answers {call:?}"),
        })
    }

    /// The number of an item in the store.
    pub fn stored(self, (content, open): &(Content, Option<Value>)) -> Option<i64> {
        let value = open.as_ref().map_or(Held::Flat(&content.value), Held::Open).try_open(self.0)?;
        if !self.is_named() {
            return self.of_length(value.count() as i64);
        }
        let mut found = None;
        value.each(|name, number| found = found.or(integer(number).filter(|_| name == NAME)));
        found
    }
}
