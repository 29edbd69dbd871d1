//! Collections in six members with the default settings, beside Valkey.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread::{self, sleep},
    time::{Duration, Instant},
};

use larder_e2e::{
    dev::{Dev, cache},
    kinds::{KINDS, adding, send_all},
    median,
    resp::Raw,
    servers::Postgres,
    wait_until,
};
use rustix::process::Signal;

use crate::subjects::Subject;

const SIZES: [usize; 2] = [100, 200_000];
const OPERATIONS: usize = 10_000;

fn pair() -> [Subject; 2] {
    [Subject::larder("redisDatabase: 0", 6, "256Mi"), Subject::valkey()]
}

/// The command of that number in a run that leaves the collection about as large as it was.
fn operation(kind: &str, is_change: bool, key: &str, size: usize, number: usize) -> String {
    let at = number / 2 * 7919 % size;
    let element = format!("element:{at:08}");
    match (kind, is_change, number.is_multiple_of(2)) {
        ("string", true, _) if size == SIZES[0] && number.is_multiple_of(500) => {
            format!("SET {key} {}", "x".repeat(16 * size))
        }
        ("string", true, _) => format!("APPEND {key} x"),
        ("string", ..) => format!("GETRANGE {key} {} {}", at * 16, at * 16 + 15),
        ("hash", true, _) => format!("HSET {key} {element} value:{:010}", fastrand::u32(..)),
        ("hash", ..) => format!("HGET {key} {element}"),
        ("set", true, true) => format!("SREM {key} {element}"),
        ("set", true, false) => format!("SADD {key} {element}"),
        ("set", ..) => format!("SISMEMBER {key} {element}"),
        ("zset", true, _) => format!("ZADD {key} {}.5 {element}", fastrand::u32(..1_000_000)),
        ("zset", ..) => format!("ZSCORE {key} {element}"),
        ("list", true, true) => format!("RPUSH {key} {element}"),
        ("list", true, false) => format!("LPOP {key}"),
        ("list", ..) => format!("LINDEX {key} {at}"),
        (_, true, _) => format!("XADD {key} MAXLEN {size} * field {element}"),
        _ => format!("XRANGE {key} {0} {0}", at + 1),
    }
}

/// Microseconds of the servers' CPU for each operation, at each size.
fn costs(subject: &Subject, kind: &str, is_change: bool) -> [f64; 2] {
    let mut connection = Raw::connect(&subject.addresses[0]);
    let mut cost = |size: usize| {
        let (key, before) = (format!("{{one}}{kind}:{size}"), subject.cpu());
        for first in (0..OPERATIONS).step_by(16) {
            send_all(&mut connection, (first..first + 16).map(|number| operation(kind, is_change, &key, size, number)));
        }
        (subject.cpu() - before) * 1e6 / OPERATIONS as f64
    };
    let (small, large) = (0..5).map(|_| SIZES.map(&mut cost).into()).unzip();
    [median(small), median(large)]
}

pub fn growth() {
    let pair = pair();
    for kind in KINDS {
        for (subject, size) in pair.iter().flat_map(|subject| SIZES.map(|size| (subject, size))) {
            let key = format!("{{one}}{kind}:{size}");
            send_all(&mut Raw::connect(&subject.addresses[0]), (0..size).map(|number| adding(kind, &key, number)));
        }
        for (name, is_change) in [("lookup", false), ("change", true)] {
            let [ours, theirs] = pair.each_ref().map(|subject| costs(subject, kind, is_change));
            println!(
                "{kind} {name}: {ours:.1?} µs, {:.2} times (target 1.5). Valkey: {theirs:.1?}, {:.2} times",
                ours[1] / ours[0],
                theirs[1] / theirs[0]
            );
        }
    }
}

pub fn bytes_per_element() {
    const ELEMENTS: usize = 1_200_000;
    for (kind, size) in KINDS[1..].iter().flat_map(|kind| [20, SIZES[1]].map(|size| (kind, size))) {
        let [ours, theirs] = pair().map(|subject| {
            let mut connection = Raw::connect(&subject.addresses[0]);
            // This pages the code in, and opens the links.
            send_all(&mut connection, (0..20_000).map(|number| adding(kind, &format!("warm:{}", number / 20), number)));
            let before = subject.resident();
            let add = |number: usize| adding(kind, &format!("key:{}", number / size), number % size);
            send_all(&mut connection, (0..ELEMENTS).map(add));
            // Both give their buffers back within this time.
            sleep(Duration::from_secs(2));
            (subject.resident() - before) as f64 / ELEMENTS as f64
        });
        let ours = ours / 2.0;
        println!("{kind} of {size}: {ours:.1} bytes beside {theirs:.1}: {:.2} times (target 1.1)", ours / theirs);
    }
}

/// Prints how long calls on other keys, through the first member, take during `work`.
fn watch(name: &str, dev: &Dev, work: impl FnOnce()) {
    let (mut connection, is_done) = (Raw::connect(&dev.members()[0].redis), AtomicBool::new(false));
    let mut times = thread::scope(|scope| {
        let timing = scope.spawn(|| {
            let numbers = (0..).take_while(|_| !is_done.load(Relaxed));
            Vec::from_iter(numbers.map(|number: usize| {
                sleep(Duration::from_micros(500));
                let (began, key) = (Instant::now(), number / 2 % 5000);
                send_all(
                    &mut connection,
                    [if number.is_multiple_of(2) { format!("SET {key} 1") } else { format!("GET {key}") }],
                );
                began.elapsed()
            }))
        });
        work();
        is_done.store(true, Relaxed);
        timing.join().unwrap()
    });
    times.sort();
    let (p99, longest) = (times[times.len() * 99 / 100], times[times.len() - 1]);
    println!("{name}: p99 {p99:.1?} (target 10 ms), at most {longest:.1?}, of {} calls", times.len());
}

pub fn large() {
    let postgres = Postgres::start();
    let resources = cache("other", "redisDatabase: 0") + &cache("large", "redisDatabase: 1, tierPolicy: store");
    let dev = Dev::start(&(resources + &postgres.policy("write: Behind")), &[]);
    dev.members().iter().for_each(|member| crate::subjects::pin(member.pid as u32, "0,1"));
    let mut connection = Raw::connect(&dev.members()[0].redis);
    let value = || String::from_iter(std::iter::repeat_with(fastrand::alphanumeric).take(240));
    connection.say("SELECT 1");
    send_all(&mut connection, (0..200_000).map(|number| format!("HSET {{a}}first field:{number} {}", value())));
    let mut run = |command: &str| {
        send_all(&mut connection, [command.into()]);
        wait_until("the flush", || connection.say("LARDER.FLUSH") == "+OK");
    };
    run("PING");
    watch("At rest", &dev, || sleep(Duration::from_secs(2)));
    watch("While 50 MiB are stored", &dev, || run("RENAME {a}first {a}second"));
    watch("While 50 MiB are moved", &dev, || {
        let holds = |member: &&larder_e2e::dev::Member| member.metric("larder_item_bytes") > 40e6;
        dev.members()[1..].iter().find(holds).unwrap().signal(Signal::TERM);
        dev.wait_healed(5);
    });
    watch("While 50 MiB are deleted", &dev, || (run("DEL {a}second"), sleep(Duration::from_millis(500))).0);
}

/// Other keys' calls to the member that runs a long command. Each command runs three times.
pub fn long_commands() {
    let dev = Dev::start(&cache("bench", "redisDatabase: 0"), &[]);
    for member in dev.members() {
        crate::subjects::pin(member.pid as u32, "0,1");
    }
    let mut connection = Raw::connect(&dev.members()[0].redis);
    for key in ["left", "right"] {
        send_all(&mut connection, (0..400_000).map(|number| format!("ZADD {key} {number} m{number}")));
    }
    send_all(&mut connection, (0..300_000).map(|_| format!("RPUSH list {}", fastrand::u32(..))));
    let value = "v".repeat(50_000_000);
    watch("At rest", &dev, || sleep(Duration::from_secs(2)));
    for (name, words) in [
        ("ZUNIONSTORE of two sets of 400,000", &["ZUNIONSTORE", "result", "2", "left", "right"][..]),
        ("SORT of 300,000", &["SORT", "list"]),
        ("SET of 50 MB", &["SET", "string", &value]),
    ] {
        watch(name, &dev, || {
            for _ in 0..3 {
                let reply = connection.ask(words);
                assert!(!reply.0.starts_with('-'), "{reply}");
            }
        });
        connection.say("DEL result string");
    }
}
