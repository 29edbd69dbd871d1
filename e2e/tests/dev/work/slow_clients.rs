//! Clients that read late, or never.

use larder_e2e::{fill, resp::Raw, wait_until};

use super::{evicted, start};
use crate::{
    memory::{MIB, assert_peak_under},
    values::to,
};

fn subscribed(mut raw: Raw) -> Raw {
    raw.say("SUBSCRIBE news");
    raw
}

#[test]
fn subscribers_that_read_late_get_every_message() {
    let dev = start(256, 2);
    let members = dev.members();
    let mut publisher = to(&members[1]);
    let mut subscribers = Vec::from_iter((0..50).map(|_| subscribed(to(&members[0]))));
    let message = "m".repeat(MIB);
    for _ in 0..12 {
        assert_eq!(publisher.ask(&["PUBLISH", "news", &message]).0, ":50");
    }
    // One copy of the messages, and a little for each subscriber.
    assert!(members[0].socket_bytes() < 8 * MIB, "{}", members[0].socket_bytes());
    assert_peak_under(&members, 80);

    for subscriber in &mut subscribers[..3] {
        for _ in 0..12 {
            assert_eq!(subscriber.receive().1[2].0.len(), MIB + 2);
        }
    }
}

#[test]
fn pipelined_messages_keep_their_order() {
    let dev = start(256, 2);
    let members = dev.members();
    let mut publisher = to(&members[0]);
    let mut subscribers = Vec::from_iter(members.iter().map(|member| subscribed(to(member))));
    let command = |number| if number % 700 == 0 { "INCR count".into() } else { format!("PUBLISH news {number}") };
    publisher.begin_all(&Vec::from_iter((0..5000).map(command)));
    for number in 0..5000 {
        if number % 700 == 0 {
            assert_eq!(publisher.receive().0, format!(":{}", number / 700 + 1));
            continue;
        }
        assert_eq!(publisher.receive().0, ":2");
        for subscriber in &mut subscribers {
            assert_eq!(subscriber.receive().1[2].0, format!("'{number}'"));
        }
    }
}

#[test]
fn a_long_pipeline_may_be_sent_before_any_reply_is_read() {
    const PAIRS: usize = 30_000;
    let dev = start(256, 1);
    let mut raw = to(&dev.members()[0]);
    let set = format!("SET key {}", "v".repeat(1000));
    raw.begin_all(&Vec::from_iter((0..PAIRS).flat_map(|_| [set.clone(), "GET key".into()])));
    for _ in 0..PAIRS {
        assert_eq!(raw.receive().0, "+OK");
        assert_eq!(raw.receive().0.len(), 1002);
    }
}

#[test]
fn clients_that_do_not_read_hold_up_no_other() {
    let dev = start(256, 1);
    let member = &dev.members()[0];
    let mut raw = to(member);
    raw.ask(&["SET", "large", &"v".repeat(MIB)]);
    let mut stalled = Vec::from_iter((0..20).map(|_| to(member)));
    for client in &mut stalled {
        client.begin_all(&vec!["GET large".into(); 10]);
    }
    wait_until("their sockets to fill", || member.socket_bytes() > 20 * (16 << 10));
    assert_eq!(raw.say("GET large").len(), MIB + 2);
    // If the read had had to wait for their memory, they would have been disconnected for it.
    for client in &mut stalled {
        for _ in 0..10 {
            assert_eq!(client.receive().0.len(), MIB + 2);
        }
    }
}

#[test]
fn items_take_back_what_clients_have_borrowed() {
    let dev = start(256, 1);
    let members = dev.members();
    let mut stalled = to(&members[0]);
    let mut queuing = to(&members[0]);
    let set = ["SET", "large", &"v".repeat(MIB)];
    stalled.ask(&set);
    stalled.begin_all(&vec!["GET large".into(); 20]);
    queuing.say("MULTI");
    for _ in 0..60 {
        stalled.send(&set);
        assert_eq!(queuing.ask(&set).0, "+QUEUED");
    }

    let keys = fill::to_share(&mut members[0].connect(), 0.9, || dev.fullness());
    assert!(queuing.say("EXEC").starts_with("-EXECABORT"));
    assert_eq!(evicted(&members), 0.0);
    assert_eq!(fill::lost(&mut members[0].connect(), keys), 0);
    assert_peak_under(&members, 256);
}
