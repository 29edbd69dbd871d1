//! The commands that touch keys, each turned into typed operations.

use bytes::Bytes;
use larder_placement::CacheId;
use larder_replication::{Command, Condition, ExpireIf, Expiry, Failure, Operation, integer};

use super::{
    frame::Frame,
    hashes,
    pipeline::{Pipeline, Step},
    scan::Walk,
    shape::Shape,
};
use crate::clock;

/// Each name with Redis's arity: the number of words, or the negated least number.
pub const COMMANDS: &[(&str, i64)] = &[
    ("get", 2),
    ("set", -3),
    ("mget", -2),
    ("mset", -3),
    ("setnx", 3),
    ("setex", 4),
    ("psetex", 4),
    ("del", -2),
    ("unlink", -2),
    ("exists", -2),
    ("incr", 2),
    ("decr", 2),
    ("incrby", 3),
    ("decrby", 3),
    ("expire", -3),
    ("pexpire", -3),
    ("expireat", -3),
    ("pexpireat", -3),
    ("persist", 2),
    ("ttl", 2),
    ("pttl", 2),
    ("type", 2),
    ("scan", -2),
    ("keys", 2),
    ("dbsize", 1),
    ("flushdb", -1),
    ("larder.flush", 1),
    ("hset", -4),
    ("hsetnx", 4),
    ("hmset", -4),
    ("hget", 3),
    ("hmget", -3),
    ("hexists", 3),
    ("hdel", -3),
    ("hincrby", 4),
    ("hlen", 2),
    ("hgetall", 2),
    ("hkeys", 2),
    ("hvals", 2),
];

pub fn wrong_arity(name: &str) -> Frame {
    Frame::error(format_args!("ERR wrong number of arguments for '{name}' command"))
}

pub fn syntax_error() -> Frame {
    Frame::error("ERR syntax error")
}

pub fn number(word: &[u8]) -> Result<i64, Frame> {
    integer(word).ok_or_else(|| Frame::error(format_args!("ERR {}", Failure::NotAnInteger)))
}

/// A client's word as it may stand in an error.
pub fn quoted(word: &[u8]) -> String {
    String::from_utf8_lossy(&word[..word.len().min(128)]).into_owned()
}

/// `name` is one of [`COMMANDS`], and `args` fit its arity. After an error, nothing has been added.
pub fn plan(name: &str, args: &[Bytes], cache: CacheId, pipeline: &mut Pipeline) -> Result<(), Frame> {
    let step = |key: &Bytes, command, shape| Step::Run(cache, Operation { key: key.clone(), command }, shape);
    let (command, shape) = match name {
        "mget" => {
            pipeline.push(Step::Say(Frame::ArrayOf(args.len())));
            args.iter().for_each(|key| pipeline.push(step(key, Command::Get, Shape::Lenient)));
            return Ok(());
        }
        "del" | "unlink" | "exists" => {
            let command = if name == "exists" { Command::Exists } else { Command::Delete };
            args.iter().for_each(|key| pipeline.push(step(key, command.clone(), Shape::Counted)));
            pipeline.push(Step::Total { as_ok: false });
            return Ok(());
        }
        "mset" => {
            let (pairs, []) = args.as_chunks() else { return Err(wrong_arity(name)) };
            for [key, value] in pairs {
                pipeline.push(step(key, Command::put(value.clone(), Expiry::Default), Shape::Counted));
            }
            pipeline.push(Step::Total { as_ok: true });
            return Ok(());
        }
        "scan" | "keys" | "dbsize" | "flushdb" | "larder.flush" => {
            return Walk::parse(name, args).map(|walk| pipeline.push(Step::Scan(cache, Box::new(walk))));
        }
        _ if name.starts_with('h') => hashes::plan(name, &args[1..])?,
        "type" => (Command::Kind, Shape::Plain),
        "get" => (Command::Get, Shape::Plain),
        "set" => (set(&args[1], &args[2..])?, Shape::Status),
        "setnx" => (set(&args[1], &["NX".into()])?, Shape::Plain),
        "setex" | "psetex" => {
            let expiry = expiry(name, &args[1], Unit::of(name == "psetex", false), 1)?;
            (Command::put(args[2].clone(), expiry), Shape::Status)
        }
        "incr" => (Command::Increment(1), Shape::Plain),
        "decr" => (Command::Increment(-1), Shape::Plain),
        "incrby" => (Command::Increment(number(&args[1])?), Shape::Plain),
        "decrby" => {
            let by = number(&args[1])?.checked_neg().ok_or_else(|| Frame::error("ERR decrement would overflow"))?;
            (Command::Increment(by), Shape::Plain)
        }
        "persist" => (Command::Expire(Expiry::Never, ExpireIf { has_one: true, ..ExpireIf::default() }), Shape::Plain),
        "ttl" => (Command::Ttl, Shape::Seconds),
        "pttl" => (Command::Ttl, Shape::Plain),
        _ => {
            let when = expire_if(&args[2..])?;
            let unit = Unit::of(name.starts_with('p'), name.ends_with("at"));
            (Command::Expire(expiry(name, &args[1], unit, i64::MIN)?, when), Shape::Plain)
        }
    };
    pipeline.push(step(&args[0], command, shape));
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
struct Unit {
    millis: i64,
    absolute: bool,
}

impl Unit {
    fn of(in_millis: bool, absolute: bool) -> Self {
        Self { millis: if in_millis { 1 } else { 1000 }, absolute }
    }
}

fn expiry(name: &str, word: &[u8], unit: Unit, least: i64) -> Result<Expiry, Frame> {
    let base = if unit.absolute { 0 } else { clock::now().unix_millis as i64 };
    let millis = Some(number(word)?).filter(|&count| count >= least).and_then(|count| count.checked_mul(unit.millis));
    let millis = millis.filter(|millis| millis.checked_add(base).is_some());
    let millis = millis.ok_or_else(|| Frame::error(format_args!("ERR invalid expire time in '{name}' command")))?;
    Ok(if unit.absolute { Expiry::At(millis) } else { Expiry::After(millis) })
}

fn set(value: &Bytes, options: &[Bytes]) -> Result<Command, Frame> {
    let (mut condition, mut get, mut keep, mut time) = (Condition::Always, false, false, None::<(Unit, &Bytes)>);
    let mut options = options.iter();
    while let Some(option) = options.next() {
        match &*option.to_ascii_lowercase() {
            b"nx" if condition != Condition::IfPresent => condition = Condition::IfAbsent,
            b"xx" if condition != Condition::IfAbsent => condition = Condition::IfPresent,
            b"get" => get = true,
            b"keepttl" if time.is_none() => keep = true,
            option @ (b"ex" | b"px" | b"exat" | b"pxat") if !keep => {
                let unit = Unit::of(option[0] == b'p', option.len() == 4);
                let word = options.next().filter(|_| time.is_none_or(|(earlier, _)| earlier == unit));
                time = Some((unit, word.ok_or_else(syntax_error)?));
            }
            _ => return Err(syntax_error()),
        }
    }
    let expiry = match time {
        Some((unit, word)) => expiry("set", word, unit, 1)?,
        None if keep => Expiry::Keep,
        None => Expiry::Default,
    };
    Ok(Command::Set { value: value.clone(), condition, expiry, get })
}

fn expire_if(options: &[Bytes]) -> Result<ExpireIf, Frame> {
    let mut when = ExpireIf::default();
    for option in options {
        match &*option.to_ascii_lowercase() {
            b"nx" => when.has_none = true,
            b"xx" => when.has_one = true,
            b"gt" => when.later = true,
            b"lt" => when.sooner = true,
            _ => return Err(Frame::error(format_args!("ERR Unsupported option {}", quoted(option)))),
        }
    }
    if when.has_none && (when.has_one || when.later || when.sooner) {
        Err(Frame::error("ERR NX and XX, GT or LT options at the same time are not compatible"))
    } else if when.later && when.sooner {
        Err(Frame::error("ERR GT and LT options at the same time are not compatible"))
    } else {
        Ok(when)
    }
}
