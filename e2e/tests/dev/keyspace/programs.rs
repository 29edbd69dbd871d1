//! Transactions and scripts within one partition, and the limits of scripts.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use larder_e2e::{
    dev::{Dev, cache},
    resp::Raw,
    servers::Postgres,
    wait_until,
};
use rustix::process::Signal;

#[test]
fn a_script_that_passes_a_limit_is_stopped_and_changes_nothing() {
    let dev = Dev::start(&cache("sessions", "partitions: 16"), &["--members", "2"]);
    let mut raw = Raw::connect(&dev.members()[0].redis);
    let mut eval = |script: &str| raw.ask(&["eval", script, "1", "k"]).to_string();
    for (script, error) in [
        // Each way of catching an error is tried, and none may get past the limit.
        (
            "while true do pcall(xpcall, error, function()
                while true do coroutine.resume(coroutine.create(function() while true do end end)) end
             end) end",
            "ran for over",
        ),
        ("local s = 'x' while true do s = s .. s end", "took over"),
        ("local t = {} t[1] = t return t", "took over"),
        ("local v = string.rep('v', 2^20) for i = 1, 99 do redis.call('set', KEYS[1], v) end", "may read and write"),
    ] {
        let said = eval(&format!("redis.call('set', KEYS[1], 1) {script}"));
        assert!(said.contains(error) && eval("return redis.call('exists', KEYS[1])") == ":0", "{script}: {said}");
    }
    assert!(eval("return string.find(string.rep('a', 5000), '.-.-.-.-b')").contains("would take too long"));
    assert!(eval("return string.match('', string.rep('a?', 100000))").contains("would take too long"));
    for name in
        ["io", "os.execute or nothing", "dofile", "loadfile", "require", "debug", "getfenv", "newproxy", "print"]
    {
        assert!(eval(&format!("return {name}")).contains("nonexistent global"), "{name}");
    }
    assert!(eval("string.len = nil").contains("readonly table") && eval("return string.len('abc')") == ":3");
    // More than Rust can hold of Lua's values at once.
    assert_eq!(
        eval(
            "local all = {} for i = 1, 7900 do all[i] = 'e' .. i end return redis.call('rpush', KEYS[1], unpack(all))"
        ),
        ":7900"
    );
    let deep = "local t = {} for i = 1, 998 do t = {t} end return #cjson.encode(cjson.decode(cjson.encode(t)))";
    assert_eq!(eval(deep), ":1998");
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

#[test]
fn the_scripts_of_a_pipeline_seem_to_run_in_order_whichever_keys_they_touch() {
    const OWN: &str = "return redis.call('incr', KEYS[1])";
    // This one is too long for its primary, and so runs after the others that were sent with it.
    const SLOW: &str = "for i = 1, 3e6 do end return redis.call('incr', KEYS[1])";
    const STRAY: &str = "return redis.call('incr', KEYS[1]:sub(2))";
    let dev = crate::values::ordinary();
    let (mut raw, mut counts, mut expected) = (Raw::connect(&dev.members()[0].redis), [0; 30], Vec::new());
    let mut pipeline = redis::pipe();
    for round in 0..600 {
        let (number, script) = (
            fastrand::usize(..30),
            if round % 200 == 50 {
                SLOW
            } else if round % 9 == 0 {
                STRAY
            } else {
                OWN
            },
        );
        pipeline
            .cmd("EVAL")
            .arg(script)
            .arg(1)
            .arg(format!("{}count:{number}", if script == STRAY { "-" } else { "" }));
        counts[number] += 1;
        expected.push(counts[number]);
    }
    assert_eq!(pipeline.query::<Vec<i64>>(&mut dev.members()[1].connect()).unwrap(), expected);
    assert_eq!(raw.say("INCR count:0"), format!(":{}", counts[0] + 1));
}

#[test]
fn pipelined_scripts_do_not_share_a_limit_on_messages() {
    let dev = Dev::start(&cache("sessions", "partitions: 16"), &["--members", "2"]);
    let mut raw = Raw::connect(&dev.members()[0].redis);
    let mut subscriber = Raw::connect(&dev.members()[1].redis);
    subscriber.say("SUBSCRIBE news");
    let script = "for i = 1, ARGV[1] do redis.call('publish', 'news', ('m'):rep(ARGV[2])) end return redis.call('incr', KEYS[1])";
    let sha = dev.members()[0].cli(&["SCRIPT", "LOAD", script]);
    raw.begin_all(&vec![format!("EVALSHA {sha} 1 count 20 1"); 64]);
    for number in 1..=64 {
        assert_eq!(raw.receive().0, format!(":{number}"));
    }
    for _ in 0..64 * 20 {
        assert_eq!(subscriber.receive().to_string(), "*3 'message' 'news' 'm'");
    }

    // A script that is past the limit by itself fails alone.
    raw.begin_all(&[format!("EVALSHA {sha} 1 count 100 100000"), format!("EVALSHA {sha} 1 count 0 0")]);
    assert!(raw.receive().0.contains("none of its changes were made"));
    assert_eq!(raw.receive().0, ":65");
}
