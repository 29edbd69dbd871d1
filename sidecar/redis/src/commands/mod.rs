//! Every command that there is. Each is declared once, and `COMMAND`, routing and the manual's table come from that.

mod bits;
mod expiry;
mod geo;
mod hashes;
mod keys;
mod lists;
mod others;
mod sets;
mod sorted;
pub(crate) mod streams;
mod strings;

use std::{sync::LazyLock, time::Duration};

use bytes::Bytes;
use larder_partition::{Command, Operation};
use larder_values::Kind;
use rustc_hash::FxHashMap;

use crate::{
    Frame, Plan, Shape, Take,
    steps::Taking,
    words::{quoted, wrong_arity},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    String,
    Key,
    Hash,
    Set,
    SortedSet,
    /// The commands of these six are not planned: they speak of a whole cache, the connection or the server.
    Cache,
    Transaction,
    Script,
    Channel,
    Connection,
    Server,
    List,
    Stream,
    Bitmap,
    HyperLogLog,
    Geo,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    /// The command's name does not say whether it writes.
    Other,
}

type Planner = fn(Call) -> Result<Plan, Frame>;

#[derive(Clone, Copy, Debug)]
pub struct Spec {
    pub name: &'static str,
    /// The number of words, or the negated least number.
    pub arity: i64,
    pub group: Group,
    pub access: Access,
    /// The places of the first and last key, where a negative one counts from the end, and the step between them.
    pub keys: [i8; 3],
    /// There are keys that only planning it finds.
    pub has_movable_keys: bool,
    pub may_block: bool,
    planner: Option<Planner>,
}

/// One use of a command. `args` fit its arity.
#[derive(Clone, Copy)]
pub(crate) struct Call<'a> {
    pub name: &'static str,
    pub args: &'a [Bytes],
    /// Unix milliseconds.
    pub now: u64,
}

/// One that the connection runs by itself.
const fn other(name: &'static str, arity: i64) -> Spec {
    let group = Group::Server;
    let access = Access::Other;
    Spec { name, arity, group, access, keys: [0; 3], has_movable_keys: false, may_block: false, planner: None }
}

/// Unless it says otherwise, its one key is its first argument.
const fn read(name: &'static str, arity: i64, planner: Planner) -> Spec {
    Spec { access: Access::Read, keys: [1, 1, 1], planner: Some(planner), ..other(name, arity) }
}

const fn write(name: &'static str, arity: i64, planner: Planner) -> Spec {
    Spec { access: Access::Write, ..read(name, arity, planner) }
}

pub static COMMANDS: LazyLock<Vec<Spec>> = LazyLock::new(|| {
    let planned = [
        (Group::String, strings::COMMANDS),
        (Group::Bitmap, bits::BITMAPS),
        (Group::HyperLogLog, bits::SKETCHES),
        (Group::Hash, hashes::COMMANDS),
        (Group::List, lists::COMMANDS),
        (Group::Set, sets::COMMANDS),
        (Group::SortedSet, sorted::COMMANDS),
        (Group::Geo, geo::COMMANDS),
        (Group::Stream, streams::COMMANDS),
        (Group::Key, keys::COMMANDS),
    ];
    let groups = planned.into_iter().chain(others::GROUPS);
    groups.flat_map(|(group, specs)| specs.iter().map(move |&spec| Spec { group, ..spec })).collect()
});

static BY_NAME: LazyLock<FxHashMap<&[u8], Spec>> =
    LazyLock::new(|| COMMANDS.iter().map(|spec| (spec.name.as_bytes(), *spec)).collect());

/// The command that `words` begin with, if they fit its arity. There is at least one word.
pub fn lookup(words: &[Bytes]) -> Result<Spec, Frame> {
    let Some(&spec) = BY_NAME.get(&*crate::words::lower(&words[0])) else {
        let mut arguments = String::new();
        for word in &words[1..] {
            if arguments.len() < 128 {
                arguments += &format!("'{}' ", quoted(&word[..word.len().min(128 - arguments.len())]));
            }
        }
        let name = quoted(&words[0]);
        return Err(Frame::error(format_args!("ERR unknown command '{name}', with args beginning with: {arguments}")));
    };
    let count = words.len() as i64;
    if count < spec.arity.abs() || (spec.arity > 0 && count > spec.arity) {
        Err(wrong_arity(spec.name))
    } else {
        Ok(spec)
    }
}

impl Spec {
    const fn keys(self, first: i8, last: i8, step: i8) -> Self {
        Self { keys: [first, last, step], ..self }
    }

    const fn movable(self) -> Self {
        Self { has_movable_keys: true, ..self }
    }

    /// The command's only keys follow their number.
    const fn counted(self) -> Self {
        self.keys(0, 0, 0).movable()
    }

    const fn blocking(self) -> Self {
        Self { may_block: true, ..self }
    }

    pub fn is_planned(self) -> bool {
        self.planner.is_some()
    }

    /// Whether it goes over a whole cache, and can do that within a transaction or script.
    pub fn is_walk(&self) -> bool {
        matches!(self.name, "scan" | "keys" | "dbsize" | "randomkey" | "flushdb" | "flushall")
    }

    /// `args` fit the arity, and `now` is in Unix milliseconds.
    pub fn plan(self, args: &[Bytes], now: u64) -> Result<Plan, Frame> {
        let planner = self.planner.ok_or_else(|| Frame::error("ERR This Redis command is not allowed from script"))?;
        planner(Call { name: self.name, args, now })
    }
}

impl<'a> Call<'a> {
    /// The arguments after the key.
    fn rest(self) -> &'a [Bytes] {
        &self.args[1..]
    }

    fn word(self, index: usize) -> Bytes {
        self.args[index].clone()
    }

    /// One operation on its first argument.
    fn one(self, command: Command, shape: Shape) -> Result<Plan, Frame> {
        Ok(Plan::One(Operation { key: self.word(0), command }, shape))
    }

    /// For a command that has `absent` as its reply if there is no item, whatever its other arguments are.
    fn once_found(
        self,
        kind: Kind,
        absent: Frame,
        planner: impl FnOnce(Self) -> Result<Plan, Frame>,
    ) -> Result<Plan, Frame> {
        planner(self).or_else(|error| self.one(Command::Kind, Shape::Refusal(kind, [absent, error].into())))
    }

    /// The arguments from that one on, in pairs.
    fn pairs(self, from: usize) -> Result<impl Iterator<Item = (Bytes, Bytes)> + 'a, Frame> {
        let (pairs, []) = self.args[from..].as_chunks::<2>() else { return Err(wrong_arity(self.name)) };
        Ok(pairs.iter().cloned().map(Into::into))
    }
}

fn take(taking: Taking, timeout: Option<Duration>) -> Result<Plan, Frame> {
    Ok(Plan::Take(Box::new(Take(taking)), timeout))
}
