//! Scripts and functions belong to the cluster, not to the member that was given them.

use larder_e2e::{
    dev::{Dev, cache},
    wait_until,
};
use rustix::process::Signal;

use crate::values::to;

fn library(name: &str, reply: &str) -> String {
    format!(
        "#!lua name={name}\nredis.register_function('{name}', function(keys, args)
            redis.call('set', keys[1], args[1]) redis.call('set', 'beside:' .. keys[1], args[1]) return '{reply}' end)"
    )
}

#[test]
fn they_outlive_every_member_that_was_there_and_what_was_removed_stays_so() {
    let dev = Dev::start(&cache("zero", "partitions: 64"), &["--members", "2"]);
    let first = dev.members();
    let mut raw = to(&first[0]);
    let flushed = first[0].cli(&["SCRIPT", "LOAD", "return 1"]);
    raw.say("SCRIPT FLUSH");
    let sha = first[0].cli(&["SCRIPT", "LOAD", "return redis.call('incr', KEYS[1])"]);
    for name in ["kept", "deleted"] {
        assert_eq!(raw.ask(&["FUNCTION", "LOAD", &library(name, "old")]).0, format!("'{name}'"));
    }
    to(&first[1]).ask(&["FUNCTION", "LOAD", "REPLACE", &library("kept", "new")]);
    raw.say("FUNCTION DELETE deleted");

    for (count, old) in first.iter().enumerate() {
        dev.ask(&["dev", "scale", "3"]).unwrap();
        dev.wait_healed(3);
        old.signal(Signal::TERM);
        dev.wait_healed(2);
        let mut raw = to(dev.members().last().unwrap());
        assert_eq!(raw.say(&format!("EVALSHA {sha} 1 count")), format!(":{}", count + 1));
        assert_eq!([raw.say("FCALL kept 1 key value"), raw.say("GET beside:key")], ["'new'", "'value'"]);
        assert_eq!(
            [raw.say("FCALL deleted 0"), raw.say(&format!("SCRIPT EXISTS {flushed}"))],
            ["-ERR Function not found", "*1 :0"]
        );
    }
}

#[test]
fn a_member_that_was_away_catches_up() {
    let dev = Dev::start(&cache("zero", "partitions: 64"), &["--members", "3"]);
    let members = dev.members();
    members[2].signal(Signal::STOP);
    wait_until("it to be called down", || dev.json(&["status"])["members"].to_string().contains("down"));
    to(&members[0]).ask(&["FUNCTION", "LOAD", &library("late", "here")]);
    members[2].signal(Signal::CONT);
    wait_until("it to have the function", || to(&members[2]).say("FCALL late 1 key value") == "'here'");
}

#[test]
fn settings_reach_members_that_join_later() {
    let dev = Dev::start(&cache("zero", "partitions: 16"), &["--members", "2"]);
    let first = dev.members();
    assert_eq!(to(&first[0]).say("CONFIG SET notify-keyspace-events E$ hash-max-ziplist-entries 7"), "+OK");
    dev.ask(&["dev", "scale", "4"]).unwrap();
    for member in first {
        member.signal(Signal::TERM);
    }
    dev.wait_healed(2);

    let later = &dev.members()[0];
    let mut subscriber = to(later);
    subscriber.say("PSUBSCRIBE *");
    let mut raw = to(later);
    assert_eq!(raw.say("CONFIG GET notify-keyspace-events"), "*2 'notify-keyspace-events' '$E'");
    assert_eq!(raw.say("CONFIG GET hash-max-listpack-entries"), "*2 'hash-max-listpack-entries' '7'");
    raw.say("SET key 1");
    assert_eq!(subscriber.receive().to_string(), "*4 'pmessage' '*' '__keyevent@0__:set' 'key'");
}

#[test]
fn loading_a_library_runs_no_lua_on_a_thread_that_serves() {
    let dev = Dev::start(&cache("zero", "partitions: 16"), &["--members", "2"]);
    let members = dev.members();
    // In clock ticks, of the main thread and of the whole process.
    let cpu = |stat: String| {
        let text = std::fs::read_to_string(stat).unwrap();
        text.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum::<u64>()
    };
    let serving = |pid| cpu(format!("/proc/{pid}/task/{pid}/stat"));
    let whole = |pid| cpu(format!("/proc/{pid}/stat"));
    let before = Vec::from_iter(members.iter().map(|member| [serving(member.pid), whole(member.pid)]));

    let source = library("slow", "done") + " for i = 1, 1000000 do end";
    let mut raw = to(&members[0]);
    let peer = members[1].pid;
    while whole(peer) < before[1][1] + 100 {
        assert_eq!(raw.ask(&["FUNCTION", "LOAD", "REPLACE", &source]).0, "'slow'");
    }
    for (member, [serving_before, whole_before]) in members.iter().zip(before) {
        assert!(2 * (serving(member.pid) - serving_before) < whole(member.pid) - whole_before);
    }
    assert_eq!(to(&members[1]).say("FCALL slow 1 key value"), "'done'");
}
