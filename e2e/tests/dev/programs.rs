//! Transactions and scripts, where they differ from Redis's or must hold through faults.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use larder_e2e::{
    dev::{Dev, cache},
    resp::Raw,
    servers::Postgres,
    wait_until,
};
use rustix::process::Signal;

#[test]
fn what_needs_isolation_is_refused_across_partitions() {
    let dev = Dev::start(&cache("sessions", "partitions: 1024"), &["--members", "2"]);
    let mut raw = Raw::connect(&dev.members()[0].redis);
    for command in ["msetnx a 1 b 2", "eval return(1) 2 a b", "eval return(redis.call('get','b')) 1 a", "watch a b"] {
        assert!(raw.say(command).contains("one hash tag"), "{command}");
    }
    let replies = ["multi", "set a 1", "exec", "watch a", "multi", "set b 1", "exec", "exists a b"]
        .map(|command| raw.say(command));
    assert!(
        replies[2].starts_with("-EXECABORT") && replies[6].starts_with("-CROSSSLOT") && replies[7] == ":0",
        "{replies:?}"
    );
}

#[test]
fn a_script_that_passes_a_limit_is_stopped_and_changes_nothing() {
    let dev = Dev::start(&cache("sessions", "partitions: 16"), &["--members", "2"]);
    let mut raw = Raw::connect(&dev.members()[0].redis);
    let mut eval = |script: &str| raw.ask(&["eval", script, "1", "k"]).to_string();
    for (script, error) in [
        ("while true do end", "ran for over"),
        ("while true do pcall(function() while true do end end) end", "ran for over"),
        ("xpcall(error, function() while true do end end)", "ran for over"),
        ("local s = 'x' while true do s = s .. s end", "took over"),
        ("local t = {} t[1] = t return t", "took over"),
        ("local v = string.rep('v', 2^20) for i = 1, 99 do redis.call('set', KEYS[1], v) end", "may read and write"),
    ] {
        let said = eval(&format!("redis.call('set', KEYS[1], 1) {script}"));
        assert!(said.contains(error) && eval("return redis.call('exists', KEYS[1])") == ":0", "{script}: {said}");
    }
    assert!(eval("return string.find(string.rep('a', 5000), '.-.-.-.-b')").contains("would take too long"));
    assert!(eval("return string.match('', string.rep('a?', 100000))").contains("would take too long"));
    for name in ["os", "io", "loadstring", "dofile", "require", "debug", "getfenv", "coroutine", "newproxy"] {
        assert!(eval(&format!("return {name}")).contains("nonexistent global"), "{name}");
    }
    assert_eq!([eval("string.len = nil"), eval("return string.len('abc')")], ["$-1", ":3"]);
}

#[test]
fn a_transfer_between_two_keys_is_never_seen_half_done_through_failovers() {
    let dev = Dev::start(&cache("sessions", "partitions: 16, copies: 3"), &["--members", "5"]);
    let (members, stop) = (dev.members(), AtomicBool::new(false));
    let transfer = "redis.call('decr', KEYS[1]) return redis.call('incr', KEYS[2])";
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut raw = Raw::connect(&members[0].redis);
            for (count, tag) in
                (1..).flat_map(|count| (0..8).map(move |tag| (count, tag))).take_while(|_| !stop.load(Relaxed))
            {
                assert_eq!(
                    raw.ask(&["eval", transfer, "2", &format!("{{{tag}}}a"), &format!("{{{tag}}}b")]).0,
                    format!(":{count}")
                );
            }
        });
        let (mut raw, mut least) = (Raw::connect(&members[1].redis), 0);
        for victim in members[3..].iter().map(Some).chain([None]) {
            least += 20;
            wait_until("the writer to go on", || {
                let pairs = (0..8).map(|tag| raw.say(&format!("mget {{{tag}}}a {{{tag}}}b")).replace("$-1", "'0'"));
                let counts =
                    pairs.map(|pair| Vec::from_iter(pair.split('\'').filter_map(|part| part.parse::<i64>().ok())));
                writer.is_finished()
                    || counts.inspect(|pair| assert_eq!(pair[0], -pair[1])).all(|pair| pair[1] >= least)
            });
            victim.into_iter().for_each(|victim| victim.signal(Signal::KILL));
        }
        stop.store(true, Relaxed);
    });
}

#[test]
fn a_program_loads_what_it_needs_and_waits_for_the_store() {
    let postgres = Postgres::start();
    let dev =
        Dev::start(&(cache("catalog", "tierPolicy: store") + &postgres.policy("write: Through")), &["--members", "2"]);
    let mut raw = Raw::connect(&dev.members()[0].redis);
    raw.say("set first makes-the-table");
    postgres.sql("INSERT INTO items (cache, key, value) SELECT 'catalog', ('{t}' || n)::bytea, '2' FROM generate_series(1, 20) n");
    let sum = "local sum = 0 for n = 1, 60 do sum = sum + (redis.call('get', '{t}' .. n) or 0) end return redis.call('incrby', KEYS[1], sum)";
    assert_eq!(raw.ask(&["eval", sum, "1", "{t}sum"]).0, ":40");
    assert_eq!(postgres.sql("SELECT value = '40' FROM items WHERE key = '{t}sum'"), "t");
}
