//! Collections and replies that are a large part of a member's memory.

use std::thread;

use larder_e2e::{
    dev::{Dev, cache},
    kinds::{adding, send_all},
    resp::Raw,
    servers::Postgres,
    wait_until,
};

use super::{MIB, assert_peak_under, to, with_memory};

/// An element of a kilobyte.
fn element(number: usize) -> String {
    format!("{number:08}").repeat(128)
}

fn assert_whole(connection: &mut Raw, elements: usize) {
    connection.begin("LRANGE large 0 -1");
    let reply = connection.receive();
    assert_eq!(reply.0, format!("*{elements}"));
    assert!(reply.1.iter().enumerate().all(|(number, found)| found.0.trim_matches('\'') == element(number)));
}

#[test]
fn a_list_of_50_mib_is_moved_stored_loaded_and_deleted_within_the_default_limit() {
    const ELEMENTS: usize = 50 << 10;
    let postgres = Postgres::start();
    let dev =
        Dev::start(&(cache("zero", "tierPolicy: store") + &postgres.policy("write: Behind")), &["--members", "3"]);
    send_all(&mut to(&dev.members()[0]), (0..ELEMENTS).map(|number| format!("RPUSH large {}", element(number))));
    wait_until("the flush", || dev.members()[0].say("LARDER.FLUSH") == "OK");
    assert_peak_under(&dev.members(), 256);
    dev.ask(&["dev", "rollout"]).unwrap();
    dev.members().iter().for_each(|member| assert_whole(&mut to(member), ELEMENTS));
    assert_peak_under(&dev.members(), 256);

    dev.replace_all(3);
    let members = dev.members();
    assert_whole(&mut to(&members[0]), ELEMENTS);
    assert_eq!(members[1].say("DEL large"), "1");
    wait_until("the memory to go back", || members.iter().all(|member| member.memory("RssAnon") < 40 * MIB));
    assert_peak_under(&members, 256);
}

#[test]
fn a_sorted_set_grows_to_200_000() {
    let dev = with_memory(256, "copies: 2", "3");
    let members = dev.members();
    let hundred = |first: usize| String::from_iter((first..first + 100).map(|number| format!(" {number} m{number}")));
    send_all(&mut to(&members[0]), (0..200_000).step_by(100).map(|first| format!("ZADD ranking{}", hundred(first))));
    let mut connection = to(&members[1]);
    assert_eq!(connection.say("ZRANK ranking m123456"), ":123456");
    assert_eq!(connection.say("ZRANGE ranking (199998 +inf BYSCORE"), "*1 'm199999'");

    // A change travels alone.
    let sent = || members.iter().map(|member| member.metric("larder_peer_sent_bytes_total")).sum::<f64>();
    let before = sent();
    send_all(&mut connection, (0..100).map(|number| adding("zset", "ranking", number)));
    assert!(sent() - before < 1e6, "{}", sent() - before);

    let (mut cursor, mut seen) = ("0".to_owned(), std::collections::HashSet::new());
    loop {
        let page = connection.ask(&["ZSCAN", "ranking", &cursor, "COUNT", "1000"]);
        assert!(page.1[1].1.len() < 10_000);
        seen.extend(page.1[1].1.iter().step_by(2).map(|member| member.0.clone()));
        cursor = page.1[0].0.trim_matches('\'').into();
        if cursor == "0" {
            break assert_eq!(seen.len(), 200_100);
        }
    }
}

#[test]
fn a_small_collection_is_scanned_in_pages_where_redis_would_do_that() {
    let dev = with_memory(256, "", "1");
    let mut connection = to(&dev.members()[0]);
    for (width, pages) in [(64, vec![72]), (65, vec![50, 22]), (8, vec![50, 50, 29])] {
        let members = String::from_iter((0..pages.iter().sum::<usize>()).map(|number| format!(" {number:m>width$}")));
        connection.say(&format!("SADD {width}{members}"));
        let mut cursor = "0".to_owned();
        for count in pages {
            let page = connection.ask(&["SSCAN", &width.to_string(), &cursor, "COUNT", "50"]);
            cursor = page.1[0].0.trim_matches('\'').into();
            assert_eq!(page.1[1].1.len(), count);
        }
        assert_eq!(cursor, "0");
    }
}

#[test]
fn a_rough_trim_keeps_few_further_entries_if_they_are_large() {
    let dev = with_memory(256, "", "1");
    let mut connection = to(&dev.members()[0]);
    for (size, length) in [(1, ":50"), (5000, ":10")] {
        send_all(&mut connection, (0..50).map(|_| format!("XADD {size} MAXLEN ~ 10 * field {}", "v".repeat(size))));
        assert_eq!(connection.say(&format!("XLEN {size}")), length);
    }
    send_all(&mut connection, (0..200).map(|_| "XADD 1 * field v".into()));
    assert_eq!(["XTRIM 1 MAXLEN 220", "XTRIM 1 MAXLEN ~ 100"].map(|trim| connection.say(trim)), [":30", ":70"]);
}

#[test]
fn a_collection_stops_at_a_quarter_of_memory_and_the_refused_write_changes_nothing() {
    let dev = with_memory(96, "copies: 2", "3");
    let mut connection = to(&dev.members()[0]);
    let fields = |batch: usize| String::from_iter((0..64).map(|it| format!(" {batch}:{it} {}", element(it))));
    let mut replies = (0..1000).map(|batch| (batch, connection.say(&format!("HSET large{}", fields(batch)))));
    let (batches, refusal) = replies.find(|(_, reply)| reply != ":64").unwrap();
    assert!(refusal.starts_with('-') && refusal.contains("this member's memory allows"), "{refusal}");
    assert!((18 * MIB..=24 * MIB).contains(&(batches << 16)), "{batches}");
    assert_eq!(connection.say("HLEN large"), format!(":{}", batches * 64));
    assert_eq!(connection.say(&format!("HEXISTS large {batches}:0")), ":0");
    assert_eq!(connection.say("HDEL large 0:0 0:1"), ":2");
    assert_eq!(connection.ask(&["HGETALL", "large"]).1.len(), (batches * 64 - 2) * 2);
    assert_peak_under(&dev.members(), 96);
}

#[test]
fn many_reads_of_large_values_at_once_after_only_small_ones_stay_under_the_limit() {
    let dev = with_memory(128, "copies: 1", "2");
    let members = dev.members();
    let mut writer = to(&members[0]);
    // Each grows by small steps, so that no member has seen a large request or reply.
    for key in 0..8 {
        send_all(&mut writer, (0..1900).map(|number| format!("APPEND text:{key} {}", element(number))));
        send_all(&mut writer, (0..4000).map(|number| format!("RPUSH list:{key} {}", element(number))));
    }
    let mut readers = Vec::from_iter((0..160).map(|_| to(&members[1])));
    for (number, reader) in readers.iter_mut().enumerate() {
        let key = number / 2 % 8;
        reader.begin(&if number % 2 == 0 { format!("GET text:{key}") } else { format!("LRANGE list:{key} 0 -1") });
    }
    thread::scope(|scope| {
        for mut reader in readers {
            scope.spawn(move || {
                let reply = reader.receive();
                assert!(reply.0.len() == 1900 * 1024 + 2 || reply.1.len() == 4000, "{:.200}", reply.0);
            });
        }
    });
    assert_peak_under(&members, 128);
}
