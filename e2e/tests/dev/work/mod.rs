//! Work never costs data: wide commands, large values, slow readers and many connections.

mod random;
mod sizes;
mod slow_clients;

use larder_e2e::{
    dev::{Dev, Member, cache, resource},
    resp::Raw,
};

/// Any item may be evicted, so that any shortage shows.
fn start(mebibytes: usize, members: usize) -> Dev {
    let cluster = resource("CacheCluster", "shop", &format!("memory: {mebibytes}Mi"));
    Dev::start(
        &(cluster + &cache("sessions", "eviction: Adaptive, partitions: 64")),
        &["--members", &members.to_string()],
    )
}

fn evicted(members: &[Member]) -> f64 {
    members.iter().map(|member| member.metric("larder_evicted_items_total")).sum()
}

/// The command's name, and then `count` words that end in their numbers.
fn wide(command: &[&str], prefix: &str, count: usize) -> Vec<String> {
    command.iter().map(ToString::to_string).chain((0..count).map(|number| format!("{prefix}{number}"))).collect()
}

/// Makes a set of about that many bytes. Two such sets have half of their members in common.
fn make_set(raw: &mut Raw, key: &str, bytes: usize) -> usize {
    const MEMBER: usize = 1000;
    const AT_ONCE: usize = 200;
    let batches = bytes / MEMBER / AT_ONCE;
    for batch in 0..batches {
        let owner = if batch % 2 == 0 { "both" } else { key };
        let prefix = format!("{owner}:{batch}:{}", "m".repeat(MEMBER));
        assert_eq!(raw.ask(&wide(&["SADD", key], &prefix, AT_ONCE)).0, format!(":{AT_ONCE}"));
    }
    batches.div_ceil(2) * AT_ONCE
}
