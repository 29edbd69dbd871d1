//! The commands on hashes.

use bytes::Bytes;
use larder_replication::{Command, HashCommand};

use super::{
    data::{number, wrong_arity},
    frame::Frame,
    shape::Shape,
};

/// `args` are those after the key, and fit the command's arity.
pub fn plan(name: &str, args: &[Bytes]) -> Result<(Command, Shape), Frame> {
    let set = |replace| match args.as_chunks() {
        (pairs, []) => Ok(HashCommand::Set { pairs: pairs.iter().cloned().map(Into::into).collect(), replace }),
        _ => Err(wrong_arity(name)),
    };
    let (command, shape) = match name {
        "hset" => (set(true)?, Shape::Plain),
        "hsetnx" => (set(false)?, Shape::Plain),
        "hmset" => (set(true)?, Shape::Status),
        "hget" => (HashCommand::Get(args.into()), Shape::First),
        "hexists" => (HashCommand::Get(args.into()), Shape::Exists),
        "hmget" => (HashCommand::Get(args.into()), Shape::Plain),
        "hdel" => (HashCommand::Delete(args.into()), Shape::Plain),
        "hincrby" => (HashCommand::Increment(args[0].clone(), number(&args[1])?), Shape::Plain),
        "hlen" => (HashCommand::Count, Shape::Plain),
        "hgetall" => (HashCommand::List { fields: true, values: true }, Shape::Pairs),
        _ => (HashCommand::List { fields: name == "hkeys", values: name == "hvals" }, Shape::Plain),
    };
    Ok((Command::Hash(command), shape))
}
