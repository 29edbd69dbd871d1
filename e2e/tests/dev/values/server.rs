//! What libraries and dashboards ask of the server, and how many of them may be connected.

use larder_e2e::{allow_many_files, kinds::send_all, wait_until};

use super::{assert_peak_under, info, ordinary, to, wait_blocked, with_memory};

#[test]
fn info_describes_the_cache_at_every_member() {
    let dev = ordinary();
    let members = dev.members();
    let set = |number: usize| format!("SET key:{number} 1{}", if number < 100 { " EX 9000" } else { "" });
    send_all(&mut to(&members[0]), (0..300).map(set));
    for member in &members {
        wait_until("the keys to be counted", || info(member, "db0").starts_with("keys=300,expires=100,"));
        assert_eq!([info(member, "role"), info(member, "maxmemory_policy")], ["master", "volatile-lru"]);
    }
    assert!(to(&members[1]).say("ROLE").starts_with("*3 'master'"));
    assert_eq!(to(&members[1]).say("WAIT 1 0"), ":1");
    let sizes = members[2].cli(&["--memkeys"]);
    assert!(sizes.contains("Sampled 300 keys") && sizes.contains("300 strings"), "{sizes}");
}

#[test]
fn any_pattern_hears_events_once_they_are_configured_and_sharded_channels_cross_members() {
    let dev = ordinary();
    let members = dev.members();
    let (mut writer, mut listener, mut sharded) = (to(&members[0]), to(&members[1]), to(&members[2]));
    assert_eq!(listener.say("CONFIG SET notify-keyspace-events EA"), "+OK");
    listener.say("PSUBSCRIBE *");
    writer.say("SET foo 1");
    assert_eq!(listener.receive().to_string(), "*4 'pmessage' '*' '__keyevent@0__:set' 'foo'");

    assert_eq!(sharded.say("SSUBSCRIBE news"), "*3 'ssubscribe' 'news' :1");
    assert_eq!(writer.say("SPUBLISH news hello"), ":1");
    assert_eq!(sharded.receive().to_string(), "*3 'smessage' 'news' 'hello'");
}

#[test]
fn a_member_of_128_mib_serves_a_thousand_connections() {
    allow_many_files();
    let dev = with_memory(128, "eviction: LRU", "2");
    let (members, value) = (dev.members(), "x".repeat(10_000));
    let mut connections = Vec::from_iter((0..1000).map(|_| to(&members[0])));
    for round in 0..12 {
        for (number, connection) in connections.iter_mut().enumerate() {
            connection.begin_all(&[format!("SET {round}:{number} {value}"), format!("STRLEN {round}:{number}")]);
        }
        for connection in &mut connections {
            assert_eq!([connection.receive().0, connection.receive().0], ["+OK", ":10000"]);
        }
    }
    assert_peak_under(&members, 128);
}

#[test]
fn a_full_member_of_256_mib_holds_five_thousand_that_are_idle_or_blocked() {
    allow_many_files();
    let dev = with_memory(256, "copies: 2, eviction: Adaptive", "2");
    let (members, value) = (dev.members(), "x".repeat(50_000));
    send_all(&mut to(&members[1]), (0..4000).map(|number| format!("SET {number} {value}")));
    let mut connections = Vec::from_iter((0..5000).map(|_| to(&members[0])));
    let (idle, blocked) = connections.split_at_mut(2000);
    idle.iter_mut().for_each(|connection| assert_eq!(connection.say("PING"), "+PONG"));
    blocked
        .iter_mut()
        .enumerate()
        .for_each(|(number, connection)| connection.begin(&format!("BLPOP q{} 0", number % 100)));
    wait_blocked(&members[0], 3000);
    send_all(&mut idle[0], (0..3000).map(|number| format!("RPUSH q{} job", number % 100)));
    blocked.iter_mut().for_each(|connection| assert_eq!(connection.receive().1[1].0, "'job'"));
    assert_peak_under(&members, 256);
}
