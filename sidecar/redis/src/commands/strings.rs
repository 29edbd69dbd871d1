//! The commands on strings.

use std::ops::RangeInclusive;

use bytes::Bytes;
use larder_partition::{Command, Condition, Operation};
use larder_values::string::common;
use larder_values::{Expiry, Failure, Kind, StringCommand, Tags};

use super::{Call, Spec, expiry::Unit, read, write};
use crate::{
    Derive, Frame, Gather, Plan, Shape, failed,
    steps::{Derived, Reads},
    words::{lower, number, refusal, syntax_error, texts},
};

pub const COMMANDS: &[Spec] = &[
    read("get", 2, |it| it.one(Command::Get, Shape::Plain)),
    write("set", -3, set),
    write("setnx", 3, |it| set_if(it, Condition::IfAbsent, false)),
    write("setex", 4, |it| set_expiring(it, false)),
    write("psetex", 4, |it| set_expiring(it, true)),
    write("getset", 3, |it| set_if(it, Condition::Always, true)),
    write("getdel", 2, |it| string(it, StringCommand::Take)),
    write("getex", -2, |it| it.one(getex(it.rest(), it.now)?, Shape::Plain)),
    read("mget", -2, get_each).keys(1, -1, 1),
    write("mset", -3, set_each).keys(1, -1, 2),
    write("msetnx", -3, |it| Ok(Plan::SetAllNew(it.pairs(0)?.collect()))).keys(1, -1, 2),
    write("incr", 2, |it| it.one(Command::Increment(1), Shape::Plain)),
    write("decr", 2, |it| it.one(Command::Increment(-1), Shape::Plain)),
    write("incrby", 3, |it| it.one(Command::Increment(number(&it.args[1])?), Shape::Plain)),
    write("decrby", 3, decrement),
    write("incrbyfloat", 3, |it| string(it, StringCommand::AddDecimal(it.word(1)))),
    write("append", 3, |it| string(it, StringCommand::Append(it.word(1)))),
    read("strlen", 2, |it| string(it, StringCommand::Length)),
    read("getrange", 4, get_range),
    read("substr", 4, get_range),
    write("setrange", 4, set_range),
    read("lcs", -3, longest_common).keys(1, 2, 1),
    write("larder.set", -3, set),
];

fn string(call: Call, command: StringCommand) -> Result<Plan, Frame> {
    call.one(Command::String(command), Shape::Plain)
}

fn set(call: Call) -> Result<Plan, Frame> {
    call.one(set_with_options(call.name, &call.args[1], &call.args[2..], call.now)?, Shape::Status)
}

fn set_if(call: Call, condition: Condition, get: bool) -> Result<Plan, Frame> {
    call.one(Command::Set { value: call.word(1), condition, expiry: Expiry::Default, get }, Shape::Plain)
}

fn set_expiring(call: Call, in_millis: bool) -> Result<Plan, Frame> {
    let expiry = Unit { in_millis, absolute: false }.expiry(call.name, &call.args[1], 1, call.now)?;
    call.one(Command::put(call.word(2), expiry), Shape::Status)
}

fn get_each(call: Call) -> Result<Plan, Frame> {
    let get = |key: &Bytes| Operation { key: key.clone(), command: Command::Get };
    Ok(Plan::Each(call.args.iter().map(get).collect(), Gather::Values))
}

fn set_each(call: Call) -> Result<Plan, Frame> {
    let set = |(key, value)| Operation { key, command: Command::put(value, Expiry::Default) };
    Ok(Plan::Each(call.pairs(0)?.map(set).collect(), Gather::Ok))
}

fn decrement(call: Call) -> Result<Plan, Frame> {
    let by = number(&call.args[1])?.checked_neg().ok_or_else(|| refusal("decrement would overflow"))?;
    call.one(Command::Increment(by), Shape::Plain)
}

fn get_range(call: Call) -> Result<Plan, Frame> {
    string(call, StringCommand::Range(number(&call.args[1])?, number(&call.args[2])?))
}

fn set_range(call: Call) -> Result<Plan, Frame> {
    let offset = u64::try_from(number(&call.args[1])?).map_err(|_| refusal("offset is out of range"))?;
    string(call, StringCommand::Overwrite(offset, call.word(2)))
}

fn longest_common(call: Call) -> Result<Plan, Frame> {
    let mut only_length = false;
    let mut places = false;
    let mut with_lengths = false;
    let mut shortest = 0;
    let mut options = call.args[2..].iter();
    while let Some(option) = options.next() {
        match &*lower(option) {
            b"len" => only_length = true,
            b"idx" => places = true,
            b"withmatchlen" => with_lengths = true,
            b"minmatchlen" => shortest = number(options.next().ok_or_else(syntax_error)?)?.max(0) as usize,
            _ => return Err(syntax_error()),
        }
    }
    if only_length && places {
        return Err(refusal("If you want both the length and indexes, please just use IDX."));
    }
    const ANY: &[Kind] = &[Kind::String, Kind::Hash, Kind::Set, Kind::SortedSet, Kind::List, Kind::Stream];
    Ok(Derive::plan(None, &call.args[..2], ANY, Reads::All, move |values, limit| {
        if values.iter().any(|value| value.kind() != Kind::String) {
            return Err(Failure::worded("ERR The specified keys must contain string values"));
        }
        let common = common::longest(&values[0], &values[1], limit)?;
        let integer = |it: usize| Frame::Integer(it as i64);
        let stretch = |ranges: &[RangeInclusive<usize>; 2]| {
            let length = ranges[0].clone().count();
            let ends = ranges.iter().map(|range| Frame::Array(vec![integer(*range.start()), integer(*range.end())]));
            (length >= shortest).then(|| Frame::Array(ends.chain(with_lengths.then(|| integer(length))).collect()))
        };
        Ok(Derived::Say(if places {
            let matches = Frame::Array(common.stretches.iter().filter_map(stretch).collect());
            Frame::map([("matches", matches), ("len", integer(common.bytes.len()))])
        } else if only_length {
            integer(common.bytes.len())
        } else {
            Frame::bulk(common.bytes)
        }))
    }))
}

/// The options that SET and GETEX share: a time, or else `other`, which is KEEPTTL or PERSIST.
#[derive(Default)]
struct Time<'a> {
    given: Option<(Unit, &'a Bytes)>,
    other: bool,
}

impl<'a> Time<'a> {
    fn take(&mut self, option: &[u8], other: &[u8], rest: &mut impl Iterator<Item = &'a Bytes>) -> Result<(), Frame> {
        match Unit::of_option(option) {
            Some(unit) if !self.other && self.given.is_none_or(|(earlier, _)| earlier == unit) => {
                self.given = Some((unit, rest.next().ok_or_else(syntax_error)?));
            }
            None if option == other && self.given.is_none() => self.other = true,
            _ => return Err(syntax_error()),
        }
        Ok(())
    }

    fn expiry(self, name: &str, other: Expiry, now: u64) -> Result<Option<Expiry>, Frame> {
        self.given.map_or(Ok(self.other.then_some(other)), |(unit, word)| unit.expiry(name, word, 1, now).map(Some))
    }
}

fn set_with_options(name: &str, value: &Bytes, options: &[Bytes], now: u64) -> Result<Command, Frame> {
    let mut condition = Condition::Always;
    let mut get = false;
    let mut time = Time::default();
    let mut tags = &[][..];
    let mut options = options.iter();
    while let Some(option) = options.next() {
        match &*lower(option) {
            b"nx" if condition != Condition::IfPresent => condition = Condition::IfAbsent,
            b"xx" if condition != Condition::IfAbsent => condition = Condition::IfPresent,
            b"get" if name == "set" => get = true,
            b"tags" if name != "set" => tags = std::mem::take(&mut options).as_slice(),
            option => time.take(option, b"keepttl", &mut options)?,
        }
    }
    let value = value.clone();
    let expiry = time.expiry(name, Expiry::Keep, now)?.unwrap_or(Expiry::Default);
    Ok(match tags {
        [] => Command::Set { value, condition, expiry, get },
        _ => Command::Put {
            value,
            tags: Tags::new(&texts(tags)?).map_err(|failure| failed(&failure))?,
            condition,
            expiry,
        },
    })
}

fn getex(options: &[Bytes], now: u64) -> Result<Command, Frame> {
    let mut time = Time::default();
    let mut options = options.iter();
    while let Some(option) = options.next() {
        time.take(&lower(option), b"persist", &mut options)?;
    }
    Ok(time
        .expiry("getex", Expiry::Never, now)?
        .map_or(Command::Get, |expiry| Command::String(StringCommand::GetExpire(expiry))))
}
