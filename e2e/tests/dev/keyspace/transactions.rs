//! What holds across partitions while nothing fails.

use std::thread;

use larder_e2e::{
    dev::{Dev, cache, resource},
    kinds::{adding, send_all},
    servers::Postgres,
    wait_for, wait_until,
};

use super::{eval, exec, numbers};
use crate::values::{ordinary, to, wait_blocked, with_memory};

#[test]
fn every_command_over_several_keys_works_without_hash_tags() {
    let dev = Dev::start(&(cache("zero", "redisDatabase: 0") + &cache("one", "redisDatabase: 1")), &[]);
    let (mut raw, mut other) = (to(&dev.members()[0]), to(&dev.members()[1]));
    assert_eq!(["MSETNX a 1 b 2", "MSETNX c 3 b 4", "EXISTS c"].map(|it| raw.say(it)), [":1", ":0", ":0"]);
    let mixed =
        ["INCR a", "RENAME a moved", "PING", "LPUSH b x", "SELECT 1", "SET a there", "KEYS *", "SELECT 0", "DBSIZE"];
    let wrong = "-WRONGTYPE Operation against a key holding the wrong kind of value";
    assert_eq!(exec(&mut raw, &mixed), format!("*9 :2 +OK +PONG {wrong} +OK +OK *1 'a' +OK :2"));
    assert_eq!(exec(&mut raw, &["SET early 1", "FLUSHDB", "SET late 1", "KEYS *"]), "*4 +OK +OK +OK *1 'late'");

    let built = "for i = 1, 30 do redis.call('set', 'item:' .. i, i) end redis.call('del', 'item:7') return #redis.call('keys', 'item:*')";
    assert_eq!(eval(&mut raw, built, &[]), ":29");
    let walk = "local from, count = '0', 0
        repeat
            local page = redis.call('scan', from, 'match', 'item:*')
            from = page[1]
            for _, key in ipairs(page[2]) do count = count + redis.call('del', key) end
        until from == '0'
        redis.call('select', 1)
        return {count, redis.call('get', 'a')}";
    assert_eq!([eval(&mut other, walk, &[]), other.say("KEYS *")], ["*2 :29 'there'", "*1 'late'"]);

    // These are too large to come to the coordinator, or to go between members in one message.
    for key in ["left", "right"] {
        send_all(&mut raw, (0..20_000).map(|number| adding("set", key, number + key.len())));
    }
    let large =
        ["SADD left new", "SINTERSTORE both left right", "RENAME left kept", "SPOP both", "SCARD both", "SCARD kept"];
    assert!(exec(&mut other, &large).ends_with(":19998 :20001"));
    assert_eq!(raw.say("SINTERCARD 2 both kept"), ":19998");
}

#[test]
fn multi_is_atomic_or_refused() {
    let dev = Dev::start(&cache("zero", "redisDatabase: 0"), &["--members", "2"]);
    let mut raw = to(&dev.members()[0]);
    let mut assert_refused = |earlier: &str, command: &str, cause: &str| {
        assert_eq!(["MULTI", earlier, "SET a 1"].map(|it| raw.say(it)), ["+OK", "+QUEUED", "+QUEUED"]);
        let refusal = raw.say(command);
        assert!(refusal.contains(cause), "{command}: {refusal}");
        assert!(raw.say("EXEC").starts_with("-EXECABORT"));
        assert_eq!(raw.say("DBSIZE"), ":0");
    };
    for command in
        ["LARDER.CREATEREGION t", "LARDER.DROPREGION t", "LARDER.SCANREGIONS 0", "LARDER.SCAN 0", "LARDER.CLEAR TAG a"]
    {
        assert_refused("PING", command, "not allowed inside a transaction");
    }
    assert_refused("FUNCTION FLUSH", "FCALL f 0", "after it has changed the libraries");

    // A script that is loaded later in the transaction must not run after it, on its own.
    let sha = raw.say("SCRIPT LOAD return(redis.call('incr','late'))");
    raw.say("SCRIPT FLUSH");
    let call = format!("EVALSHA {} 0", sha.trim_matches('\''));
    let replies = exec(&mut raw, &[&call, "SCRIPT LOAD return(redis.call('incr','late'))", "EXISTS late"]);
    assert!(replies.starts_with("*3 -NOSCRIPT") && replies.ends_with(":0"), "{replies}");
}

#[test]
fn watch_notices_any_change_to_any_of_its_keys_and_no_other() {
    let dev = ordinary();
    let (mut watcher, mut other) = (to(&dev.members()[0]), to(&dev.members()[1]));
    other.say("SET present 1");
    for (watched, between, is_run) in [
        ("present absent", &[][..], true),
        ("present absent", &["SET present 1"], false),
        ("present absent", &["SET absent 1", "DEL absent"], false),
        ("{t}absent", &["RPUSH {t}absent x", "LPOP {t}absent"], false),
        ("{t}absent absent", &["SET {t}neighbour 1", "DEL {t}neighbour", "DEL absent"], true),
        ("present absent", &["MSETNX absent 1 other 1", "RENAME absent other"], false),
    ] {
        for target in ["{t}result", "elsewhere"] {
            assert_eq!(watcher.say(&format!("WATCH {watched}")), "+OK");
            between.iter().for_each(|command| assert!(!other.say(command).starts_with('-')));
            let (reply, count) = (exec(&mut watcher, &[format!("INCR {target}")]), other.say(&format!("DEL {target}")));
            assert_eq!([reply, count], if is_run { ["*1 :1", ":1"] } else { ["*-1", ":0"] }, "{watched} {between:?}");
            other.say("DEL other");
        }
    }
}

const TRANSFER: &str = "local from = tonumber(redis.call('get', KEYS[1]) or 0)
    redis.call('set', KEYS[1], from - 1) return redis.call('incr', KEYS[2])";

#[test]
fn fifty_clients_that_transfer_among_ten_keys_all_get_on() {
    let dev = ordinary();
    let (members, accounts) = (dev.members(), Vec::from_iter((0..10).map(|number| format!("account:{number}"))));
    let audit = Vec::from_iter(accounts.iter().map(|account| format!("GET {account}")));
    thread::scope(|scope| {
        for client in 0..50 {
            let (mut raw, accounts, audit) = (to(&members[client % 6]), &accounts, &audit);
            scope.spawn(move || {
                for round in 0..20 {
                    let from = fastrand::usize(..10);
                    let (to, from) = (&accounts[(from + fastrand::usize(1..10)) % 10], &accounts[from]);
                    let reply = match (client + round) % 4 {
                        0 => eval(&mut raw, TRANSFER, &[from, to]),
                        1 => exec(&mut raw, &[format!("DECR {from}"), format!("INCR {to}")]),
                        2 => wait_for("a transfer that no other gets in the way of", || {
                            raw.say(&format!("WATCH {from} {to}"));
                            let [a, b] =
                                [from, to].map(|key| numbers(&raw.say(&format!("GET {key}"))).pop().unwrap_or(0));
                            Some(exec(&mut raw, &[format!("SET {from} {}", a - 1), format!("SET {to} {}", b + 1)]))
                                .filter(|it| it != "*-1")
                        }),
                        _ => Some(exec(&mut raw, audit))
                            .inspect(|it| assert_eq!(numbers(it).iter().sum::<i64>(), 0, "{it}"))
                            .unwrap(),
                    };
                    assert!(!reply.contains("ERR"), "{reply}");
                }
            });
        }
    });
    assert_eq!(numbers(&exec(&mut to(&members[0]), &audit)).iter().sum::<i64>(), 0);
}

#[test]
fn a_blocked_client_never_sees_a_push_before_the_writes_that_went_ahead_of_it() {
    let dev = ordinary();
    let (members, jobs) = (dev.members(), 600);
    thread::scope(|scope| {
        for (member, queue) in members[1..].iter().zip(["even", "odd"]) {
            scope.spawn(move || {
                let mut raw = to(member);
                for _ in 0..jobs / 2 {
                    let number = numbers(&raw.say(&format!("BLMOVE {queue} taken LEFT LEFT 0")))[0];
                    assert_eq!(raw.say(&format!("GET job:{number}")), "'body'");
                }
            });
            wait_blocked(member, 1);
        }
        // Short pipelines go in turns, and long ones as a transaction.
        let (mut raw, mut numbers) = (to(&members[0]), 0..jobs);
        for length in [1; 200].into_iter().chain([20; 20]) {
            let job = |number: usize| {
                [format!("SET job:{number} body"), format!("RPUSH {} {number}", ["even", "odd"][number % 2])]
            };
            send_all(&mut raw, numbers.by_ref().take(length).flat_map(job));
        }
    });
    assert_eq!(members[0].say("LLEN taken"), jobs.to_string());
}

#[test]
fn what_passes_a_limit_changes_nothing() {
    let dev = with_memory(128, "redisDatabase: 0", "3");
    let (member, value) = (&dev.members()[0], "v".repeat(1 << 20));
    let mut raw = to(member);
    let refusal = eval(
        &mut raw,
        "redis.call('set', 'first', 1) local all = {} for round = 1, 30 do
        for i = 1, 5000 do all[i] = round .. ':' .. i end redis.call('del', unpack(all)) end",
        &[],
    );
    assert!(refusal.contains("nothing was changed") && raw.say("EXISTS first") == ":0", "{refusal}");

    let writes = |count: usize| Vec::from_iter((0..count).map(|number| format!("SET key:{number} 1")));
    assert!(exec(&mut raw, &writes(30_000)).contains("nothing was changed"));
    assert_eq!(raw.say("DBSIZE"), ":0");
    assert!(exec(&mut raw, &writes(15_000)).starts_with("*15000 +OK"));
    assert_eq!(raw.say("DBSIZE"), ":15000");

    raw.say(&format!("SET large {value}"));
    let reads = [&["INCR count"][..], &["GET large"; 40]].concat();
    raw.say("WATCH count");
    assert!(exec(&mut raw, &reads).contains("nothing was changed"));
    assert!(exec(&mut raw, &reads).contains("nothing was changed"));
    assert_eq!(raw.say("EXISTS count"), ":0");
    crate::memory::assert_peak_under(&dev.members(), 128);
}

#[test]
fn a_transaction_loads_what_it_needs_and_under_through_waits_for_the_store() {
    let postgres = Postgres::start();
    let dev =
        Dev::start(&(cache("catalog", "tierPolicy: store") + &postgres.policy("write: Through")), &["--members", "3"]);
    let mut raw = to(&dev.members()[0]);
    raw.say("SET first makes-the-table");
    postgres.sql(
        "INSERT INTO items (cache, key, value) SELECT 'catalog', n::text::bytea, '2' FROM generate_series(1, 20) n",
    );
    let sum = "local sum = 0 for n = 1, 30 do sum = sum + (redis.call('get', n) or 0) end return redis.call('incrby', 'sum', sum)";
    assert_eq!([eval(&mut raw, sum, &[]), exec(&mut raw, &["DECR 1", "INCR 21", "DEL 2"])], [":40", "*3 :1 :1 :1"]);
    let stored =
        "SELECT string_agg(encode(value, 'escape'), ' ' ORDER BY key) FROM items WHERE key IN ('1', '2', '21', 'sum')";
    assert_eq!(postgres.sql(stored), "1 1 40");
}

#[test]
fn status_names_the_region_that_makes_transactions_local() {
    let resources = cache("jobs", "redisDatabase: 0");
    let dev = Dev::start(&resources, &["--members", "3"]);
    let member = &dev.members()[0];
    let mut raw = to(member);
    let mut work = || {
        (0..20).for_each(|id| _ = exec(&mut raw, &[format!("SET queue:mail:{id} x"), "INCR queue:mail:count".into()]))
    };
    let spanning = || dev.json(&["status"])["caches"][0]["spanning"].take();
    let spanned = || member.metric("larder_transactions_total");
    work();
    assert!(spanned() >= 15.0, "{}", spanned());
    wait_until("status to name the prefix", || spanning()[0]["prefixes"][0] == "queue:mail:");
    let advice = r#"{cache: jobs, keyPrefix: "queue:mail:", colocate: true}"#;
    assert!(dev.ask(&["status"]).unwrap().contains(advice));

    dev.edit(&(resources + &resource("CacheRegion", "mail", &advice[1..advice.len() - 1])));
    wait_until("the advice to go", || spanning()[0].is_null() && member.say("LARDER.REGIONS").contains("mail"));
    // The advice goes when it is followed. Transactions span partitions until the region's keys have moved too.
    wait_until("a round with no transaction that spans partitions", || {
        let before = spanned();
        work();
        spanned() == before
    });
}
