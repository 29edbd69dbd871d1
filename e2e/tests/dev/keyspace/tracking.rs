//! `CLIENT TRACKING`, with the reader at one member and the writer at another.

use larder_e2e::{dev::Member, resp::Raw};
use rustix::process::Signal;

use super::{eval, exec};
use crate::values::{ordinary, to, with_memory};

const ALL: &str = ">2 'invalidate' _";

fn tracking(member: &Member, options: &str) -> Raw {
    let mut raw = to(member);
    raw.say("HELLO 3");
    assert_eq!(raw.say(format!("CLIENT TRACKING ON {options}").trim()), "+OK");
    raw
}

#[track_caller]
fn assert_told(raw: &mut Raw, key: &str) {
    assert_eq!(raw.receive().to_string(), format!(">2 'invalidate' *1 '{key}'"));
}

/// Keys with one hash tag are announced in order, so a later one shows that an earlier one was not.
#[test]
fn each_mode_tells_of_its_own_keys_and_no_others() {
    let dev = ordinary();
    let members = dev.members();
    let mut writer = to(&members[1]);
    let mut write = |keys: &str| keys.split(' ').for_each(|key| _ = writer.say(&format!("INCR {key}")));

    let mut raw = tracking(&members[0], "");
    raw.say("MGET {a}once {a}last");
    assert_eq!(eval(&mut raw, "return redis.call('exists', '{a}unnamed')", &[]), ":0");
    write("{a}unread {a}once {a}once {a}unnamed {a}last");
    ["{a}once", "{a}unnamed", "{a}last"].iter().for_each(|key| assert_told(&mut raw, key));
    members[2].say("SET soon 1 PX 300");
    raw.say("GET soon");
    assert_told(&mut raw, "soon");

    let mut raw = tracking(&members[0], "OPTIN");
    raw.say("GET {b}out");
    raw.say("CLIENT CACHING YES");
    exec(&mut raw, &["PTTL {b}in", "GET {b}in"]);
    raw.say("GET {b}after");
    write("{b}out {b}after {b}in");
    assert_told(&mut raw, "{b}in");

    let mut raw = tracking(&members[0], "OPTOUT");
    ["CLIENT CACHING NO", "GET {c}out", "GET {c}in"].iter().for_each(|command| _ = raw.say(command));
    write("{c}out {c}in");
    assert_told(&mut raw, "{c}in");

    let mut raw = tracking(&members[0], "BCAST PREFIX {d}x PREFIX {d}y NOLOOP");
    assert_eq!(["SET {d}x-own 1", "SETNX {d}x-own 2", "DEL {d}x-none"].map(|it| raw.say(it)), ["+OK", ":0", ":0"]);
    write("{d}z {d}x-none {d}x-own {d}y");
    ["{d}x-none", "{d}x-own", "{d}y"].iter().for_each(|key| assert_told(&mut raw, key));

    let (mut listener, mut raw) = (to(&members[0]), to(&members[0]));
    let id = listener.say("CLIENT ID");
    listener.say("SUBSCRIBE __redis__:invalidate");
    assert_eq!(raw.say(&format!("CLIENT TRACKING ON REDIRECT {}", &id[1..])), "+OK");
    raw.say("GET e");
    write("e");
    assert_eq!(listener.receive().to_string(), "*3 'message' '__redis__:invalidate' *1 'e'");
    members[3].say("FLUSHALL");
    assert_eq!(listener.receive().to_string(), "*3 'message' '__redis__:invalidate' $-1");
}

#[test]
fn no_change_goes_untold_through_a_failover_and_a_deaf_member_has_all_dropped() {
    let dev = ordinary();
    let (members, keys) = (dev.members(), Vec::from_iter((0..200).map(|number| format!("key:{number}"))));
    let (mut reader, mut writer) = (tracking(&members[0], ""), to(&members[1]));
    reader.say(&format!("MGET {}", keys.join(" ")));
    for (at, key) in keys.iter().enumerate() {
        (at == 100).then(|| members[5].signal(Signal::KILL));
        assert_eq!(writer.say(&format!("SET {key} 1")), "+OK");
    }
    let mut untold =
        std::collections::BTreeSet::from_iter(keys.iter().map(|key| format!(">2 'invalidate' *1 '{key}'")));
    while !untold.is_empty() {
        let told = reader.receive().to_string();
        untold.retain(|notice| told != ALL && *notice != told);
    }

    dev.wait_healed(5);
    let mut reader = tracking(&members[0], "");
    reader.say("GET key:1");
    members[1..5].iter().for_each(|member| member.signal(Signal::STOP));
    assert_eq!(reader.receive().to_string(), ALL);
}

#[test]
fn a_client_that_wants_no_replies_is_told_all_the_same() {
    let dev = with_memory(256, "", "1");
    let mut raw = tracking(&dev.members()[0], "BCAST");
    raw.begin_all(&["CLIENT REPLY OFF".into(), "SET key 1".into()]);
    assert_told(&mut raw, "key");
}
