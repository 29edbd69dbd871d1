//! The commands on strings.

use bytes::Bytes;
use larder_replication::{Command, Condition, Expiry, Operation, StringCommand, Tags};

use super::{expiry::Unit, one};
use crate::{
    Frame, Gather, Plan, Shape, failed,
    words::{lower, number, syntax_error, texts, wrong_arity},
};

pub fn plan(name: &str, args: &[Bytes], now: u64) -> Result<Plan, Frame> {
    let pairs =
        || if let (pairs, []) = args.as_chunks::<2>() { Ok(pairs.iter().cloned()) } else { Err(wrong_arity(name)) };
    let set = |condition, get| Command::Set { value: args[1].clone(), condition, expiry: Expiry::Default, get };
    let command = match name {
        "mget" => {
            let get = |key: &Bytes| Operation { key: key.clone(), command: Command::Get };
            return Ok(Plan::Each(args.iter().map(get).collect(), Gather::Values));
        }
        "mset" => {
            let set = |[key, value]: [Bytes; 2]| Operation { key, command: Command::put(value, Expiry::Default) };
            return Ok(Plan::Each(pairs()?.map(set).collect(), Gather::Ok));
        }
        "msetnx" => return Ok(Plan::SetAllNew(pairs()?.map(Into::into).collect())),
        "set" | "larder.set" => {
            return Ok(one(&args[0], (set_with_options(name, &args[1], &args[2..], now)?, Shape::Status)));
        }
        "setex" | "psetex" => {
            let expiry = Unit { in_millis: name == "psetex", absolute: false }.expiry(name, &args[1], 1, now)?;
            return Ok(one(&args[0], (Command::put(args[2].clone(), expiry), Shape::Status)));
        }
        "get" => Command::Get,
        "setnx" => set(Condition::IfAbsent, false),
        "getset" => set(Condition::Always, true),
        "getdel" => Command::String(StringCommand::Take),
        "getex" => getex(&args[1..], now)?,
        "incr" => Command::Increment(1),
        "decr" => Command::Increment(-1),
        "incrby" => Command::Increment(number(&args[1])?),
        "decrby" => Command::Increment(
            number(&args[1])?.checked_neg().ok_or_else(|| Frame::error("ERR decrement would overflow"))?,
        ),
        "incrbyfloat" => Command::String(StringCommand::AddDecimal(args[1].clone())),
        "append" => Command::String(StringCommand::Append(args[1].clone())),
        "strlen" => Command::String(StringCommand::Length),
        "setrange" => {
            let offset = u64::try_from(number(&args[1])?).map_err(|_| Frame::error("ERR offset is out of range"))?;
            Command::String(StringCommand::Overwrite(offset, args[2].clone()))
        }
        _ => Command::String(StringCommand::Range(number(&args[1])?, number(&args[2])?)),
    };
    Ok(one(&args[0], (command, Shape::Plain)))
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
    let (mut condition, mut get, mut time, mut tags) = (Condition::Always, false, Time::default(), &[][..]);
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
    let (value, expiry) = (value.clone(), time.expiry(name, Expiry::Keep, now)?.unwrap_or(Expiry::Default));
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
    let (mut time, mut options) = (Time::default(), options.iter());
    while let Some(option) = options.next() {
        time.take(&lower(option), b"persist", &mut options)?;
    }
    Ok(time
        .expiry("getex", Expiry::Never, now)?
        .map_or(Command::Get, |expiry| Command::String(StringCommand::GetExpire(expiry))))
}
