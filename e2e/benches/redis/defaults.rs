//! What a user of the defaults gets: six members, beside Valkey with a replica and beside a proxy with the same hops.

use std::{
    process::Command,
    thread::{self, sleep},
    time::{Duration, Instant},
};

use larder_e2e::{
    chart,
    dev::{cache, installed_with, released},
    kinds::send_all,
    median,
    resp::Raw,
};

use crate::{
    alternate,
    clients::{Batches, Run, VALUE, benchmark, key, load, read_lightly},
    subjects::{Subject, pin, pin_clients},
};

pub const KEYS: usize = 100_000;
/// Connections and the length of their pipelines.
const LOADS: [(usize, usize); 3] = [(1, 1), (50, 1), (50, 16)];
/// How many commands a run has, for each load.
const COUNTS: [usize; 3] = [5_000, 20_000, 160_000];

pub fn ordinary(more: &str) -> Subject {
    of_size(6, more)
}

fn of_size(members: usize, more: &str) -> Subject {
    Subject::cluster(&(cache("bench", "redisDatabase: 0") + more), members, "256Mi")
}

pub fn filled(subject: Subject, keys: usize) -> Subject {
    load(&subject.addresses[0], (0..keys).map(key));
    subject
}

struct Row {
    name: &'static str,
    /// They run one after the other, with `|` between their words. `#` is a random number, and `$` a value.
    commands: &'static [&'static str],
    targets: Option<[f64; 3]>,
}

const MGET: &str = "MGET|key:#|key:#|key:#|key:#|key:#|key:#|key:#|key:#|key:#|key:#";
const ROWS: [Row; 8] = [
    Row { name: "GET", commands: &["GET|key:#"], targets: Some([0.35, 0.7, 1.0]) },
    Row { name: "MGET of 10", commands: &[MGET], targets: Some([0.15, 0.6, 0.8]) },
    Row { name: "SET", commands: &["SET|key:#|$"], targets: Some([0.33, 0.55, 0.7]) },
    Row { name: "INCR", commands: &["INCR|count:#"], targets: Some([0.33, 0.55, 0.6]) },
    Row { name: "HSET", commands: &["HSET|hash:#|field|$"], targets: Some([0.33, 0.55, 0.7]) },
    Row {
        name: "One-key EVAL",
        commands: &["EVAL|return redis.call('incr', KEYS[1])|1|count:#"],
        targets: Some([0.3, 0.5, 0.5]),
    },
    Row { name: "LPUSH, RPOP", commands: &["LPUSH|list:#|$", "RPOP|list:#"], targets: None },
    Row { name: "ZADD", commands: &["ZADD|zset:#|#|member"], targets: None },
];

impl Row {
    fn run(&self, subject: &Subject, load: (usize, usize), count: usize) -> Run {
        let count = count / self.commands.len() / if self.commands == [MGET] && load.0 > 1 { 4 } else { 1 };
        let run = |command: &&str| {
            let command = command.replace('#', "__rand_int__").replace('$', &"v".repeat(VALUE));
            benchmark(subject, &Vec::from_iter(command.split('|')), KEYS, load, count)
        };
        Run::together(&Vec::from_iter(self.commands.iter().map(run)))
    }
}

/// `ROWS` in the environment chooses among them, as in `ROWS=GET,SET`.
/// `ROWS` may name some.
fn chosen_rows() -> impl Iterator<Item = &'static Row> {
    ROWS.iter().filter(|row| std::env::var("ROWS").map_or(true, |all| all.split(',').any(|it| it == row.name)))
}

/// The same rows, beside the sidecar of the last release.
pub fn beside_release() {
    let programs = installed_with(&released("larder-sidecar"));
    let larder = Command::new(programs.path().join("larder"));
    let of_release = Subject::started_by(larder, "memory: 256Mi", &cache("bench", "redisDatabase: 0"), 6);
    let subjects = [ordinary(""), of_release].map(|subject| filled(subject, KEYS));
    println!("| Command | Connections x pipeline | Ratio | This tree | The release |");
    for row in chosen_rows() {
        for (load, count) in LOADS.into_iter().zip(COUNTS) {
            let [ours, theirs] = alternate(subjects.each_ref(), |_, subject| row.run(subject, load, count));
            println!("| {} | {} x {} | {:.2} | {ours} | {theirs} |", row.name, load.0, load.1, ours.rate / theirs.rate);
        }
    }
}

pub fn table() {
    let subjects = [ordinary(""), Subject::valkey_with_replica(), Subject::valkeys_behind_nutcracker()];
    let (subjects, mut bars) = (subjects.map(|subject| filled(subject, KEYS)), Vec::new());
    println!("| Command | Connections x pipeline | Ratio | Target | Proxy's ratio | Larder | Valkey | Proxy |");
    for row in chosen_rows() {
        for (at, (load, count)) in LOADS.into_iter().zip(COUNTS).enumerate() {
            let [ours, valkey, proxy] = alternate(subjects.each_ref(), |_, subject| row.run(subject, load, count));
            let (ratio, target) = (ours.rate / valkey.rate, row.targets.map(|targets| targets[at]));
            let (name, shown) = (row.name, target.map(|it| it.to_string()).unwrap_or_default());
            let (connections, pipeline, of_proxy) = (load.0, load.1, proxy.rate / valkey.rate);
            println!(
                "| {name} | {connections} x {pipeline} | {ratio:.2} | {shown} | {of_proxy:.2} | {ours} | {valkey} | {proxy} |"
            );
            bars.extend(target.map(|target| (format!("{name}, {connections} x {pipeline}"), ratio, target)));
        }
    }
    let title = "Six members divided by Valkey with a replica, for the same CPU. The marks are the targets";
    chart::save("redis.svg", &chart::bars(title, &bars));
}

/// Valkey answers before its replica has a write, unless it is asked to wait.
pub fn waiting() {
    let (mut ours, theirs) = (filled(ordinary(""), KEYS), filled(Subject::valkey_with_replica(), KEYS));
    ours.addresses.truncate(1);
    let keys = Vec::from_iter((0..KEYS).map(key));
    for load in LOADS {
        let run = |at, subject: &Subject| Batches { keys: &keys, writes: true, waits: at == 2, load }.run(subject);
        let [ours, plain, waiting] = alternate([&ours, &theirs, &theirs], run);
        println!("SET, {load:?}: {:.2} times Valkey with WAIT 1", ours.rate / waiting.rate);
        println!("  Larder: {ours}\n  Valkey: {plain}\n  with WAIT 1: {waiting}");
    }
}

/// With eight clients on each member, so that each has as much to do at either size.
pub fn members() {
    let (pair, keys) = ([6, 24].map(|size| filled(of_size(size, ""), KEYS)), Vec::from_iter((0..KEYS).map(key)));
    let [few, many] = alternate(pair.each_ref(), |_, subject| {
        Batches { keys: &keys, writes: true, waits: false, load: (8 * subject.pids.len(), 16) }.run(subject)
    });
    println!("A pipelined SET at 24 members costs {:.2} times one at 6 (target 1.5)", few.rate / many.rate);
    println!("  6:  {few}\n  24: {many}");
}

pub fn idle() {
    let pair = [of_size(40, ""), Subject::valkey()];
    // The members go on pinging and giving memory back for a few seconds after the last move.
    sleep(Duration::from_secs(5));
    let shares = Vec::from_iter((0..3).map(|_| {
        let (before, began) = (pair.each_ref().map(Subject::cpu), Instant::now());
        sleep(Duration::from_secs(5));
        [0, 1].map(|at| 100.0 * (pair[at].cpu() - before[at]) / began.elapsed().as_secs_f64())
    }));
    for (at, name) in ["An idle member of 40 (targets 16 and 0.3)", "Valkey"].into_iter().enumerate() {
        let (count, share) = (pair[at].pids.len() as f64, median(shares.iter().map(|it| it[at]).collect()));
        let mebibytes = pair[at].resident() as f64 / f64::from(1 << 20);
        println!("{name}: {:.1} MiB and {:.2}% of a core", mebibytes / count, share / count);
    }
}

/// The member may use both cores, which it shares with a client that does not look at its replies. The shorter those
/// are, the less that takes.
pub fn threads() {
    let pair = [1, 2].map(|cpu| Subject::with_cluster(&format!("cpu: {cpu}"), &cache("bench", "copies: 1"), 1));
    pair.iter().flat_map(|subject| &subject.pids).chain([&std::process::id()]).for_each(|&pid| pin(pid, "0,1"));
    for value in [VALUE, 8].map(|length| "v".repeat(length)) {
        let writes = || (0..KEYS).map(|number| format!("SET {} {value}", key(number)));
        pair.iter().for_each(|subject| send_all(&mut Raw::connect(&subject.addresses[0]), writes()));
        let [one, two] = alternate(pair.each_ref(), |_, subject| {
            let (before, began) = (subject.cpu(), Instant::now());
            let reads: usize = thread::scope(|scope| {
                let clients = Vec::from_iter((0..4).map(|_| scope.spawn(|| read_lightly(subject, KEYS, value.len()))));
                clients.into_iter().map(|client| client.join().unwrap()).sum()
            });
            let [rate, wall_rate] =
                [subject.cpu() - before, began.elapsed().as_secs_f64()].map(|time| reads as f64 / time);
            Run { rate, wall_rate, ..Run::default() }
        });
        let (length, ratio, cores) = (value.len(), two.wall_rate / one.wall_rate, two.wall_rate / two.rate);
        let [one, two] = [one, two].map(|run| run.wall_rate / 1e3);
        println!(
            "Reads of {length} bytes: {one:.0}k a second on one thread, {two:.0}k on two with {cores:.2} cores: {ratio:.2} times (target 1.5)"
        );
    }
    pin_clients();
}

/// In six members, for each of its two copies. Valkey has no replica.
pub fn bytes_per_item() {
    let keys = 10 * KEYS;
    let measure = |subject: Subject, copies: usize| {
        let before = subject.resident();
        let subject = filled(subject, keys);
        // Both give their buffers back within this time.
        sleep(Duration::from_secs(5));
        (subject.resident() - before) as f64 / (keys * copies) as f64
    };
    let alone = measure(Subject::cluster(&cache("bench", "copies: 1"), 1, "1Gi"), 1);
    let (six, valkey) = (measure(ordinary(""), 2), measure(Subject::valkey(), 1));
    println!("Bytes an item (target 150): {alone:.1} in one member, {six:.1} in six, {valkey:.1} in Valkey");
}
