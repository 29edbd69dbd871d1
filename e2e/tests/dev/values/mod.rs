//! Values of every kind: waited for, large, moved, stored and imported.

mod blocking;
mod eviction;
mod import;
mod large;
mod lifecycle;
mod server;

use larder_e2e::{
    dev::{Dev, Member, cache, resource},
    resp::Raw,
    wait_until,
};

use crate::memory::{MIB, assert_peak_under};

/// Six members with the default settings.
pub fn ordinary() -> Dev {
    Dev::start(&cache("zero", "redisDatabase: 0"), &[])
}

pub fn with_memory(mebibytes: usize, spec: &str, members: &str) -> Dev {
    let cluster = resource("CacheCluster", "shop", &format!("memory: {mebibytes}Mi"));
    Dev::start(&(cluster + &cache("zero", spec)), &["--members", members])
}

pub fn to(member: &Member) -> Raw {
    Raw::connect(&member.redis)
}

fn info(member: &Member, field: &str) -> String {
    let all = member.cli(&["INFO", "everything"]);
    let value = all.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
    value.unwrap_or_else(|| panic!("no {field} in {all}")).trim().into()
}

pub fn wait_blocked(member: &Member, clients: usize) {
    let blocked = || member.cli(&["CLIENT", "LIST"]).matches(" flags=b ").count();
    wait_until("the clients to block", || blocked() == clients);
}
