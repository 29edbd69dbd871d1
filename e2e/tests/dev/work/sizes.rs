//! Commands that are large in a cache with room for them.

use std::{collections::HashSet, thread};

use larder_e2e::{allow_many_files, keys};
use redis::{IntegerReplyOrNoOp, TypedCommands};

use super::{evicted, make_set, start, wide};
use crate::{
    memory::{MIB, assert_peak_under},
    values::to,
};

#[test]
fn reading_large_sets_evicts_nothing() {
    let dev = start(256, 3);
    let members = dev.members();
    let mut raw = to(&members[0]);
    keys::write(&mut members[0].connect(), 0..1000);
    let common = make_set(&mut raw, "a", 40_000_000);
    make_set(&mut raw, "b", 40_000_000);
    for member in &members {
        assert_eq!(to(member).say("SINTERCARD 2 a b"), format!(":{common}"));
    }
    assert_eq!(evicted(&members), 0.0);
    assert_peak_under(&members, 256);
}

#[test]
fn many_wide_commands_at_once_stay_under_the_limit() {
    allow_many_files();
    let dev = start(96, 1);
    let member = &dev.members()[0];
    let delete = wide(&["DEL"], "", 1000);
    let mut crowd = Vec::from_iter((0..400).map(|_| to(member)));
    for raw in &mut crowd {
        raw.send(&delete);
    }
    for raw in &mut crowd {
        assert_eq!(raw.receive().0, ":0");
    }
    assert_peak_under(&dev.members(), 96);
}

#[test]
fn wide_commands_and_long_replies_are_taken() {
    let dev = start(256, 1);
    let member = &dev.members()[0];
    let mut raw = to(member);
    keys::write(&mut member.connect(), 0..150_000);
    assert_eq!(raw.ask(&["KEYS", "*"]).1.len(), 150_000);
    assert_eq!(raw.ask(&wide(&["DEL"], "key:", 100_000)).0, ":100000");
    assert_eq!(raw.ask(&wide(&["HSET", "hash"], "", 100_000)).0, ":50000");
}

#[test]
fn a_command_past_a_limit_leaves_the_connection_open() {
    let dev = start(64, 1);
    let mut raw = to(&dev.members()[0]);
    let too_large = ["RPUSH", "key", &"v".repeat(20 * MIB)];
    assert!(raw.ask(&too_large).0.starts_with("-ERR the value has 20971520 bytes"));
    assert!(raw.ask(&["SET", "key", too_large[2]]).0.contains("this member's memory allows 16777216"));
    assert!(raw.ask(&wide(&["DEL"], "", 300_000)).0.starts_with("-OOM the command needs more memory"));

    raw.say("MULTI");
    raw.say("SET key 1");
    assert!(raw.ask(&too_large).0.starts_with('-'));
    assert!(raw.say("EXEC").starts_with("-EXECABORT"));
    assert_eq!(raw.say("EXISTS key"), ":0");
    assert_peak_under(&dev.members(), 64);
}

#[test]
fn keys_with_one_hash_tag_are_read_like_any_others() {
    let dev = start(256, 2);
    let member = &dev.members()[0];
    let mut raw = to(member);
    raw.say("MSET {user}a 1 {user}b 1");
    let local_reads = || member.metric("larder_local_reads_total");
    let before = local_reads();
    larder_e2e::wait_until("a local read", || {
        raw.say("MGET {user}a {user}b") == "*2 '1' '1'" && local_reads() > before
    });

    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut raw = to(&dev.members()[1]);
            for number in 0..2000 {
                raw.say(&format!("MSET {{user}}a {number} {{user}}b {number}"));
            }
        });
        while !writer.is_finished() {
            let values = raw.ask(&["MGET", "{user}a", "{user}b"]).1;
            assert_eq!(values[0], values[1]);
        }
    });

    let read = wide(&["MGET"], "{user}", 20);
    let value = "v".repeat(MIB);
    for key in &read[1..] {
        raw.ask(&["SET", key, &value]);
    }
    let reply = raw.ask(&read);
    assert_eq!(reply.0, "*20");
    assert!(reply.1.iter().all(|found| found.0.len() == MIB + 2));
}

#[test]
fn strings_of_up_to_a_quarter_of_memory_are_taken() {
    let dev = start(256, 3);
    let members = dev.members();
    let value = |bytes: usize| Vec::from_iter((0..bytes).map(|index| (index % 251) as u8));
    let large = value(5_000_000);
    for (index, member) in members.iter().enumerate() {
        let mut connection = member.connect();
        assert_eq!(connection.set_nx("once", &large), Ok(index == 0));
        redis::pipe().atomic().set_ex("expiring", &large, 1000).incr("count", 1).exec(&mut connection).unwrap();
        assert!(matches!(connection.ttl("expiring"), Ok(IntegerReplyOrNoOp::IntegerReply(900..))));
        assert!(redis::cmd("GET").arg("expiring").query(&mut connection) == Ok(large.clone()));
    }

    let largest = value(64 * MIB);
    members[0].connect().set("largest", &largest).unwrap();
    assert!(redis::cmd("GET").arg("largest").query(&mut members[1].connect()) == Ok(largest));
    assert_eq!(evicted(&members), 0.0);
    assert_peak_under(&members, 256);
}

#[test]
fn xread_returns_all_that_it_is_asked_for() {
    let dev = start(128, 1);
    let mut raw = to(&dev.members()[0]);
    let add = format!("XADD stream * field {}", "v".repeat(1000));
    raw.begin_all(&vec![add; 6000]);
    for _ in 0..6000 {
        raw.receive();
    }
    for (command, count) in [("XREAD COUNT 5000 STREAMS stream 0", 5000), ("XREAD STREAMS stream 0", 6000)] {
        raw.begin(command);
        let entries = &raw.receive().1[0].1[1].1;
        assert_eq!(HashSet::<&String>::from_iter(entries.iter().map(|entry| &entry.1[0].0)).len(), count);
        assert_eq!(entries.len(), count);
    }
}

#[test]
fn a_large_set_is_not_copied_to_meet_a_small_one() {
    let dev = start(256, 3);
    let members = dev.members();
    let mut raw = to(&members[0]);
    raw.ask(&wide(&["SADD", "set"], "member:", 50_000));
    let scored = (0..50_000).flat_map(|number| [number.to_string(), format!("member:{number}")]);
    raw.ask(&Vec::from_iter(["ZADD".into(), "sorted".into()].into_iter().chain(scored)));
    raw.say("SADD small member:7 other member:49999");

    let sent = || members.iter().map(|member| member.metric("larder_peer_sent_bytes_total")).sum::<f64>();
    let before = sent();
    for member in &members {
        let mut raw = to(member);
        assert_eq!(raw.say("SINTERSTORE result set small"), ":2");
        assert_eq!(raw.say("SMISMEMBER result member:7 member:49999"), "*2 :1 :1");
        assert_eq!(raw.say("SDIFF small set"), "*1 'other'");
        assert_eq!(raw.say("ZINTERCARD 3 sorted small set"), ":2");
        assert_eq!(raw.say("ZDIFF 2 small sorted"), "*1 'other'");
        assert!(raw.say("SINTER small sorted").starts_with("-WRONGTYPE"));
    }
    assert!(sent() - before < 300_000.0, "{}", sent() - before);
}
