//! The commands on hashes, and on sets, which are hashes without values. `args` are those after the key.

use bytes::Bytes;
use larder_replication::{Command, HashCommand};

use super::Planned;
use crate::{
    Frame, Shape,
    parser::MAX_ARGUMENTS,
    words::{cursor, float, lower, number, pattern, scan_count, syntax_error, wrong_arity},
};

fn list(fields: bool, values: bool) -> HashCommand {
    HashCommand::List { fields, values }
}

/// A whole collection fits one reply, so every scan has one page, as Redis's do for small ones.
pub fn page(args: &[Bytes], width: usize, scores: bool) -> Result<Shape, Frame> {
    cursor(&args[0])?;
    let ((options, []), mut wanted) = (args[1..].as_chunks(), None) else { return Err(syntax_error()) };
    for [option, value] in options {
        match &*lower(option) {
            b"count" => _ = scan_count(value)?,
            b"match" => wanted = Some(pattern(value)?),
            _ => return Err(syntax_error()),
        }
    }
    Ok(Shape::Page { pattern: wanted, width, scores })
}

fn sample(count: Option<&Bytes>, width: usize) -> Result<Shape, Frame> {
    match count.map(|word| number(word)).transpose()? {
        Some(count) if count < -(MAX_ARGUMENTS as i64) => Err(Frame::error("ERR value is out of range")),
        count => Ok(Shape::Sample { count, width }),
    }
}

pub fn hash(name: &str, args: &[Bytes]) -> Result<Planned, Frame> {
    let set = |replace| match args.as_chunks() {
        (pairs, []) => Ok(HashCommand::Set { pairs: pairs.iter().cloned().map(Into::into).collect(), replace }),
        _ => Err(wrong_arity(name)),
    };
    let (command, shape) = match (name, args) {
        ("hset", _) => (set(true)?, Shape::Plain),
        ("hsetnx", _) => (set(false)?, Shape::Plain),
        ("hmset", _) => (set(true)?, Shape::Status),
        ("hget", _) => (HashCommand::Get(args.into()), Shape::First),
        ("hexists", _) => (HashCommand::Get(args.into()), Shape::Exists),
        ("hstrlen", _) => (HashCommand::Get(args.into()), Shape::Length),
        ("hmget", _) => (HashCommand::Get(args.into()), Shape::Plain),
        ("hdel", _) => (HashCommand::Delete(args.into()), Shape::Plain),
        ("hincrby", _) => (HashCommand::Increment(args[0].clone(), number(&args[1])?), Shape::Plain),
        ("hincrbyfloat", _) if float(&args[1])?.is_infinite() => {
            return Err(Frame::error("ERR value is NaN or Infinity"));
        }
        ("hincrbyfloat", _) => (HashCommand::AddDecimal(args[0].clone(), args[1].clone()), Shape::Plain),
        ("hlen", _) => (HashCommand::Count, Shape::Plain),
        ("hgetall", _) => (list(true, true), Shape::Map),
        ("hscan", _) => (list(true, true), page(args, 2, false)?),
        ("hrandfield", [] | [_]) => (list(true, false), sample(args.first(), 1)?),
        ("hrandfield", [count, option]) if lower(option) == b"withvalues" => {
            (list(true, true), sample(Some(count), 2)?)
        }
        ("hrandfield", _) => return Err(number(&args[0]).err().unwrap_or_else(syntax_error)),
        _ => (list(name == "hkeys", name == "hvals"), Shape::Plain),
    };
    Ok((Command::Hash(command), shape))
}

pub fn set(name: &str, args: &[Bytes]) -> Result<Planned, Frame> {
    let (command, shape) = match (name, args) {
        ("sadd", _) => {
            let pairs = args.iter().map(|member| (member.clone(), Bytes::new())).collect();
            (HashCommand::Set { pairs, replace: false }, Shape::Plain)
        }
        ("srem", _) => (HashCommand::Delete(args.into()), Shape::Plain),
        ("smembers", _) => (list(true, false), Shape::Set),
        ("sismember", _) => (HashCommand::Get(args.into()), Shape::Exists),
        ("smismember", _) => (HashCommand::Get(args.into()), Shape::EachExists),
        ("scard", _) => (HashCommand::Count, Shape::Plain),
        ("sscan", _) => (list(true, false), page(args, 1, false)?),
        ("srandmember", [] | [_]) => (list(true, false), sample(args.first(), 1)?),
        ("spop", []) => (HashCommand::Pop { count: 1, random: fastrand::u64(..) }, Shape::First),
        ("spop", [count]) => {
            let count = number(count).ok().and_then(|count| count.try_into().ok());
            let count = count.ok_or_else(|| Frame::error("ERR value is out of range, must be positive"))?;
            (HashCommand::Pop { count, random: fastrand::u64(..) }, Shape::Set)
        }
        _ => return Err(syntax_error()),
    };
    Ok((Command::Members(command), shape))
}
