//! The commands on hashes.

use bytes::Bytes;
use larder_partition::Command;
use larder_values::hash::DeadlineCommand;
use larder_values::{ExpireIf, HashCommand};

use super::{Call, Spec, expiry::Unit, read, write};
use crate::{
    Frame, Plan, Shape,
    words::{at_least, cursor, float, lower, number, pattern, refusal, scan_count, signed, syntax_error},
};

pub const COMMANDS: &[Spec] = &[
    write("hset", -4, |it| set(it, true, Shape::Plain)),
    write("hsetnx", 4, |it| set(it, false, Shape::Plain)),
    write("hmset", -4, |it| set(it, true, Shape::Status)),
    read("hget", 3, |it| get(it, Shape::First)),
    read("hmget", -3, |it| get(it, Shape::Plain)),
    read("hexists", 3, |it| get(it, Shape::Exists)),
    read("hstrlen", 3, |it| get(it, Shape::Length)),
    write("hdel", -3, |it| hash(it, HashCommand::Delete(it.rest().into()), Shape::Plain)),
    write("hincrby", 4, |it| hash(it, HashCommand::Increment(it.word(1), number(&it.args[2])?), Shape::Plain)),
    write("hincrbyfloat", 4, add_decimal),
    read("hlen", 2, |it| hash(it, HashCommand::Count, Shape::Plain)),
    read("hgetall", 2, |it| hash(it, HashCommand::List { fields: true, values: true }, Shape::Map)),
    read("hkeys", 2, |it| hash(it, HashCommand::List { fields: true, values: false }, Shape::Plain)),
    read("hvals", 2, |it| hash(it, HashCommand::List { fields: false, values: true }, Shape::Plain)),
    read("hrandfield", -2, sample),
    read("hscan", -3, scan),
    write("hexpire", -6, expire),
    write("hpexpire", -6, expire),
    write("hexpireat", -6, expire),
    write("hpexpireat", -6, expire),
    write("hpersist", -5, |it| deadlines(it, DeadlineCommand::Clear(fields(it.rest(), TOO_FEW)?))),
    read("httl", -5, time_left),
    read("hpttl", -5, time_left),
    read("hexpiretime", -5, time_left),
    read("hpexpiretime", -5, time_left),
];

/// In Unix milliseconds, as in Redis.
const LATEST_DEADLINE: u64 = (1 << 46) - 1;
const TOO_FEW: &str = "Number of fields must be a positive integer";

/// What the scans of a hash, a set and a sorted set are given.
pub struct Scanning {
    pub cursor: u64,
    pub count: u64,
    pub pattern: Option<Bytes>,
    pub with_values: bool,
}

impl Scanning {
    pub fn of(call: Call) -> Result<Self, Frame> {
        let mut it = Self { cursor: cursor(&call.args[1])?, count: 10, pattern: None, with_values: true };
        let mut options = call.args[2..].iter();
        while let Some(option) = options.next() {
            match (&*lower(option), call.name) {
                (b"count", _) => it.count = scan_count(options.next().ok_or_else(syntax_error)?)? as u64,
                (b"match", _) => it.pattern = Some(pattern(options.next().ok_or_else(syntax_error)?)?),
                (b"novalues", "hscan") | (b"noscores", "zscan") => it.with_values = false,
                (b"novalues", _) => return Err(refusal("NOVALUES option can only be used in HSCAN")),
                _ => return Err(syntax_error()),
            }
        }
        Ok(it)
    }
}

/// The count, if there is one, and whether `option` follows it.
pub fn sampling(args: &[Bytes], option: &[u8]) -> Result<(Option<i64>, bool), Frame> {
    let count = args.first().map(|word| signed(word)).transpose()?;
    match args {
        [] | [_] => Ok((count, false)),
        [_, word] if lower(word) != option => Err(syntax_error()),
        [_, _] if count.is_some_and(|count| count.abs() > i64::MAX / 2) => Err(refusal("value is out of range")),
        [_, _] => Ok((count, true)),
        _ => Err(syntax_error()),
    }
}

fn hash(call: Call, command: HashCommand, shape: Shape) -> Result<Plan, Frame> {
    call.one(Command::Hash(command), shape)
}

fn set(call: Call, replace: bool, shape: Shape) -> Result<Plan, Frame> {
    hash(call, HashCommand::Set { pairs: call.pairs(1)?.collect(), replace }, shape)
}

fn get(call: Call, shape: Shape) -> Result<Plan, Frame> {
    hash(call, HashCommand::Get(call.rest().into()), shape)
}

fn add_decimal(call: Call) -> Result<Plan, Frame> {
    if float(&call.args[2])?.is_infinite() {
        return Err(refusal("value is NaN or Infinity"));
    }
    hash(call, HashCommand::AddDecimal(call.word(1), call.word(2)), Shape::Plain)
}

fn sample(call: Call) -> Result<Plan, Frame> {
    let (count, values) = sampling(call.rest(), b"withvalues")?;
    let shape = count.map_or(Shape::First, |_| if values { Shape::Pairs } else { Shape::Plain });
    hash(call, HashCommand::Sample { count: count.unwrap_or(1), random: fastrand::u64(..), values }, shape)
}

fn scan(call: Call) -> Result<Plan, Frame> {
    let Scanning { cursor, count, pattern, with_values: values } = Scanning::of(call)?;
    let shape = Shape::Scanned { pattern, width: 1 + usize::from(values), scores: false };
    hash(call, HashCommand::Scan { cursor, count, values }, shape)
}

fn deadlines(call: Call, command: DeadlineCommand) -> Result<Plan, Frame> {
    call.one(Command::Deadlines(command), Shape::Plain)
}

/// `FIELDS`, their number, and they.
fn fields(words: &[Bytes], too_few: &str) -> Result<Vec<Bytes>, Frame> {
    if lower(&words[0]) != b"fields" {
        return Err(refusal("Mandatory argument FIELDS is missing or not at the right position"));
    }
    if at_least(&words[1], 1, too_few)? != words.len() as u64 - 2 {
        return Err(refusal("The `numfields` parameter must match the number of arguments"));
    }
    Ok(words[2..].into())
}

fn unit(call: Call) -> Unit {
    Unit { in_millis: call.name.starts_with("hp"), absolute: call.name.ends_with("at") || call.name.ends_with("time") }
}

fn expire(call: Call) -> Result<Plan, Frame> {
    let Unit { in_millis, absolute } = unit(call);
    let count = u64::try_from(number(&call.args[1])?).map_err(|_| refusal("invalid expire time, must be >= 0"))?;
    let millis = count.saturating_mul(if in_millis { 1 } else { 1000 });
    if millis.saturating_add(if absolute { 0 } else { call.now }) > LATEST_DEADLINE {
        return Err(refusal(format_args!("invalid expire time in '{}' command", call.name)));
    }
    let when = super::expiry::expire_if(&call.args[2..3]).unwrap_or_default();
    let words = &call.args[if when == ExpireIf::default() { 2 } else { 3 }..];
    let fields = fields(words, "Parameter `numFields` should be greater than 0")?;
    deadlines(call, DeadlineCommand::Set { fields, millis, absolute, when })
}

fn time_left(call: Call) -> Result<Plan, Frame> {
    let Unit { in_millis, absolute } = unit(call);
    deadlines(call, DeadlineCommand::Get { fields: fields(call.rest(), TOO_FEW)?, in_millis, absolute })
}
