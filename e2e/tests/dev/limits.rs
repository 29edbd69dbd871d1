//! Each limit of a Redis connection is met with a refusal, in bounded memory.

use std::io::Write;

use larder_e2e::{
    allow_many_files,
    dev::{Dev, cache, resource},
    resp::Raw,
    wait_until,
};

#[test]
fn a_client_that_passes_a_limit_is_refused_and_the_member_stays_within_its_memory() {
    let dev = Dev::start(
        &(resource("CacheCluster", "shop", "memory: 64Mi") + &cache("sessions", "partitions: 16")),
        &["--members", "1"],
    );
    let member = dev.members().remove(0);
    let send = |bytes: &[u8]| {
        let mut raw = Raw::connect(&member.redis);
        raw.0.get_mut().write_all(bytes).unwrap();
        raw
    };
    assert!(send(b"*2\r\n$3\r\nGET\r\n$536870913\r\n").receive().0.contains("invalid bulk length"));
    let too_wide = format!("*1048577\r\n{}", "$1\r\nk\r\n".repeat(1_048_577));
    assert!(send(too_wide.as_bytes()).receive().0.contains("the limit is 1048576"));
    assert!(send(b"SETRANGE k 536870000 v\r\n").receive().0.contains("memory allows 16777216"));

    let (mut raw, value) = (send(b"MULTI\r\n"), "v".repeat(100_000));
    assert!((0..200).any(|_| raw.ask(&["SET", "k", &value]).0.contains("more memory than this member has free")));
    drop(raw);

    // It never reads, so its pipeline is taken in up to the limit, and then it is hung up on.
    let (mut raw, gets) = (Raw::connect(&member.redis), "GET large\r\n".repeat(10_000));
    raw.ask(&["SET", "large", &value]);
    assert!((0..2000).any(|_| raw.0.get_mut().write_all(gets.as_bytes()).is_err()));

    allow_many_files();
    let most = (64 << 20) / (32 << 10);
    let mut crowd: Vec<Raw> = (0..=most).map(|_| Raw::connect(&member.redis)).collect();
    assert_eq!(crowd[most].receive().0, "-ERR max number of clients reached");
    assert_eq!(crowd[0].say("PING"), "+PONG");
    drop(crowd);
    wait_until("there to be room again", || member.cli(&["PING"]) == "PONG");
    assert!(member.memory("VmHWM") < 64 << 20);
}
