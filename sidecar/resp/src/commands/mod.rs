//! Every command that there is.

mod expiry;
mod hashes;
mod keys;
mod sorted;
mod strings;

use std::sync::LazyLock;

use bytes::Bytes;
use rustc_hash::FxHashMap;

use crate::{
    Frame, Plan,
    words::{quoted, wrong_arity},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    String,
    Key,
    Hash,
    Set,
    SortedSet,
    /// The groups from here on are not planned: they speak of a whole cache, the connection or the server.
    Cache,
    Transaction,
    Script,
    Channel,
    Connection,
    Server,
}

#[derive(Clone, Copy, Debug)]
pub struct Spec {
    pub name: &'static str,
    /// The number of words, or the negated least number.
    pub arity: i64,
    pub group: Group,
}

/// Each name is followed by its arity.
const TABLE: [(Group, &str); 11] = [
    (
        Group::String,
        "get 2 set -3 setnx 3 setex 4 psetex 4 getset 3 getdel 2 getex -2 mget -2 mset -3 msetnx -3 incr 2 decr 2 \
        incrby 3 decrby 3 incrbyfloat 3 append 3 strlen 2 getrange 4 substr 4 setrange 4 larder.set -3",
    ),
    (
        Group::Key,
        "del -2 unlink -2 exists -2 touch -2 type 2 rename 3 renamenx 3 copy -3 move 3 expire -3 pexpire -3 \
        expireat -3 pexpireat -3 persist 2 ttl 2 pttl 2 expiretime 2 pexpiretime 2 larder.tag -2 larder.tags 2",
    ),
    (
        Group::Hash,
        "hset -4 hsetnx 4 hmset -4 hget 3 hmget -3 hexists 3 hstrlen 3 hdel -3 hincrby 4 hincrbyfloat 4 hlen 2 \
        hgetall 2 hkeys 2 hvals 2 hrandfield -2 hscan -3",
    ),
    (Group::Set, "sadd -3 srem -3 smembers 2 sismember 3 smismember -3 scard 2 spop -2 srandmember -2 sscan -3"),
    (
        Group::SortedSet,
        "zadd -4 zincrby 4 zrem -3 zscore 3 zmscore -3 zcard 2 zcount 4 zrank 3 zrevrank 3 zrange -4 \
        zrevrange -4 zrangebyscore -4 zrevrangebyscore -4 zremrangebyscore 4 zremrangebyrank 4 zscan -3",
    ),
    (
        Group::Cache,
        "scan -2 keys 2 dbsize 1 randomkey 1 flushdb -1 flushall -1 larder.scan -2 larder.clear -3 \
        larder.flush 1 larder.regions 1",
    ),
    (Group::Transaction, "multi 1 exec 1 discard 1 watch -2 unwatch 1"),
    (Group::Script, "eval -3 evalsha -3 eval_ro -3 evalsha_ro -3 script -2"),
    (Group::Channel, "publish 3 subscribe -2 unsubscribe -1 psubscribe -2 punsubscribe -1 pubsub -2"),
    (Group::Connection, "ping -1 echo 2 select 2 hello -1 auth -2 client -2 quit -1 reset 1"),
    (Group::Server, "info -1 config -2 command -1 time 1 cluster -2"),
];

pub static COMMANDS: LazyLock<Vec<Spec>> = LazyLock::new(|| {
    let specs = |(group, list): (Group, &'static str)| {
        let mut words = list.split_whitespace();
        std::iter::from_fn(move || Some(Spec { name: words.next()?, arity: words.next()?.parse().ok()?, group }))
    };
    TABLE.into_iter().flat_map(specs).collect()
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
    pub fn is_planned(self) -> bool {
        (self.group as u8) < Group::Cache as u8 || matches!(self.name, "eval" | "eval_ro")
    }

    /// `args` fit the arity, and `now` is in Unix milliseconds.
    pub fn plan(self, args: &[Bytes], now: u64) -> Result<Plan, Frame> {
        match self.group {
            Group::String => strings::plan(self.name, args, now),
            Group::Key => keys::plan(self.name, args, now),
            Group::Hash => hashes::hash(self.name, &args[1..]).map(|it| one(&args[0], it)),
            Group::Set => hashes::set(self.name, &args[1..]).map(|it| one(&args[0], it)),
            Group::SortedSet => sorted::plan(self.name, &args[1..]).map(|it| one(&args[0], it)),
            _ if self.is_planned() => crate::script::plan(args, self.name == "eval_ro"),
            _ => Err(Frame::error("ERR This Redis command is not allowed from script")),
        }
    }
}

type Planned = (larder_replication::Command, crate::Shape);

fn one(key: &Bytes, (command, shape): Planned) -> Plan {
    Plan::One(larder_replication::Operation { key: key.clone(), command }, shape)
}
