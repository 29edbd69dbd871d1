//! The commands that a connection runs by itself, and scripts.

use super::{Access, Call, Group, Spec, other, read};
use crate::{Frame, Plan, script};

pub const GROUPS: [(Group, &[Spec]); 6] = [
    (Group::Cache, CACHE),
    (Group::Transaction, TRANSACTIONS),
    (Group::Script, SCRIPTS),
    (Group::Channel, CHANNELS),
    (Group::Connection, CONNECTION),
    (Group::Server, SERVER),
];

const fn whole(access: Access, name: &'static str, arity: i64) -> Spec {
    Spec { access, ..other(name, arity) }
}

const CACHE: &[Spec] = &[
    whole(Access::Read, "scan", -2),
    whole(Access::Read, "keys", 2),
    whole(Access::Read, "dbsize", 1),
    whole(Access::Read, "randomkey", 1),
    whole(Access::Write, "flushdb", -1),
    whole(Access::Write, "flushall", -1),
    other("wait", 3),
    whole(Access::Read, "larder.scan", -2),
    whole(Access::Write, "larder.clear", -3),
    other("larder.flush", 1),
    other("larder.regions", 1),
    whole(Access::Write, "larder.createregion", 2),
    whole(Access::Write, "larder.dropregion", 2),
    whole(Access::Read, "larder.scanregions", -2),
];

const TRANSACTIONS: &[Spec] =
    &[other("multi", 1), other("exec", 1), other("discard", 1), other("watch", -2).keys(1, -1, 1), other("unwatch", 1)];

fn eval(call: Call) -> Result<Plan, Frame> {
    script::plan(call.name, call.args)
}

const SCRIPTS: &[Spec] = &[
    Spec { access: Access::Other, ..read("eval", -3, eval).counted() },
    Spec { access: Access::Other, ..read("evalsha", -3, eval).counted() },
    read("eval_ro", -3, eval).counted(),
    read("evalsha_ro", -3, eval).counted(),
    other("script", -2),
    Spec { access: Access::Other, ..read("fcall", -3, eval).counted() },
    read("fcall_ro", -3, eval).counted(),
    other("function", -2),
];

const CHANNELS: &[Spec] = &[
    other("publish", 3),
    other("subscribe", -2),
    other("unsubscribe", -1),
    other("psubscribe", -2),
    other("punsubscribe", -1),
    other("spublish", 3),
    other("ssubscribe", -2),
    other("sunsubscribe", -1),
    other("pubsub", -2),
];

const CONNECTION: &[Spec] = &[
    other("hello", -1),
    other("auth", -2),
    other("acl", -2),
    other("ping", -1),
    other("echo", 2),
    other("select", 2),
    other("client", -2),
    other("reset", 1),
    other("quit", -1),
];

const SERVER: &[Spec] = &[
    other("info", -1),
    other("config", -2),
    other("command", -1),
    other("slowlog", -2),
    other("role", 1),
    other("time", 1),
    other("cluster", -2),
];
