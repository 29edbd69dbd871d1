//! Transactions and scripts in six members with the default settings, beside Valkey with a replica.

use std::{
    thread,
    time::{Duration, Instant},
};

use larder_e2e::{apps::APPS, dev::resource, median, resp::Raw, run};

use crate::{
    ROUNDS, alternate,
    clients::{VALUE, benchmark, key},
    defaults::{KEYS, ordinary},
    subjects::Subject,
};

/// How many of what `work` counts are done in a second of the servers' CPU, as the median of alternating runs.
fn rates<const N: usize>(subjects: &[Subject; N], work: impl Fn(&Subject) -> usize) -> [f64; N] {
    let rate = |subject: &Subject| {
        let before = subject.cpu();
        work(subject) as f64 / (subject.cpu() - before)
    };
    let rounds = Vec::from_iter((0..ROUNDS).map(|_| subjects.each_ref().map(rate)));
    std::array::from_fn(|at| median(rounds.iter().map(|round| round[at]).collect()))
}

/// Has that many clients, spread over the addresses, each do a step for two seconds. Returns how many each did.
fn repeat(subject: &Subject, clients: usize, step: impl Fn(&mut Raw) + Sync) -> Vec<usize> {
    let (began, step) = (Instant::now(), &step);
    let converse = move |address: &String| {
        let mut raw = Raw::connect(address);
        (0..).take_while(|_| began.elapsed() < Duration::from_secs(2)).inspect(|_| step(&mut raw)).count()
    };
    thread::scope(|scope| {
        let clients =
            Vec::from_iter(subject.addresses.iter().cycle().take(clients).map(|it| scope.spawn(move || converse(it))));
        clients.into_iter().map(|client| client.join().unwrap()).collect()
    })
}

pub fn scripts() {
    let pair = [ordinary(""), Subject::valkey_with_replica()];
    let load = |subject: &Subject| {
        Raw::connect(&subject.addresses[0]).ask(&["SCRIPT", "LOAD", "return redis.call('incr', KEYS[1])"])
    };
    let script = format!("EVALSHA {} 1 key:__rand_int__", pair.each_ref().map(load)[0].0.trim_matches('\''));
    let [plain, scripted] = ["INCR key:__rand_int__", &script].map(|command| {
        alternate(pair.each_ref(), |_, subject| {
            benchmark(subject, &Vec::from_iter(command.split(' ')), KEYS, (50, 1), 30_000)
        })
    });
    println!("A one-key EVALSHA costs {:.2} times an INCR (target 2)", plain[0].rate / scripted[0].rate);
    println!("  Larder: {}\n    INCR: {}\n  Valkey: {}\n    INCR: {}", scripted[0], plain[0], scripted[1], plain[1]);
}

pub fn batches() {
    let (pair, value) = ([ordinary(""), Subject::valkey_with_replica()], "v".repeat(VALUE));
    for clients in [1, 6] {
        let [plain, wrapped] = [None, Some(["MULTI", "EXEC"])].map(|around| {
            let batch = |raw: &mut Raw| {
                let writes = (0..100).map(|_| format!("SET {} {value}", key(fastrand::usize(..KEYS))));
                let all = Vec::from_iter(
                    around.map(|it| it[0].into()).into_iter().chain(writes).chain(around.map(|it| it[1].into())),
                );
                raw.begin_all(&all);
                all.iter().for_each(|_| assert!(!raw.receive().to_string().contains('-')));
            };
            rates(&pair, |subject| repeat(subject, clients, batch).iter().sum())
        });
        let [ours, theirs] =
            [0, 1].map(|at| format!("{:.0} batches a CPU-second, and {:.0} without", wrapped[at], plain[at]));
        println!(
            "100 writes in a MULTI, {clients} clients: {:.2} times a pipeline's cost (target 3)",
            plain[0] / wrapped[0]
        );
        println!("  Larder: {ours}\n  Valkey: {theirs}");
    }
}

pub fn transfers() {
    let transfer = |raw: &mut Raw| {
        let from = fastrand::usize(..10);
        let (from, to) = (key(from), key((from + fastrand::usize(1..10)) % 10));
        let reply =
            raw.ask(&["EVAL", "redis.call('decr', KEYS[1]) return redis.call('incr', KEYS[2])", "2", &from, &to]);
        assert!(reply.0.starts_with(':'), "{reply}");
    };
    let pair = [ordinary(""), Subject::valkey_with_replica()];
    let [ours, theirs] = rates(&pair, |subject| repeat(subject, 50, transfer).iter().sum());
    let counts = repeat(&pair[0], 50, transfer);
    let (least, most) = (counts.iter().min().unwrap(), counts.iter().max().unwrap());
    println!("50 clients among 10 keys: {ours:.0} transfers a CPU-second beside {theirs:.0}, with no error");
    println!("  in 2 s each made from {least} to {most}");
}

pub fn bullmq() {
    let region = resource("CacheRegion", "bull", "cache: bench, keyPrefix: 'bull:', colocate: true");
    let subjects = [ordinary(""), ordinary(&region), Subject::valkey_with_replica()];
    for (at_once, jobs) in [(1, 1000), (50, 5000)] {
        let [apart, together, theirs] = rates(&subjects, |subject| {
            let mut rush = APPS.run("apps/with_bullmq.js");
            rush.args(["rush", &jobs.to_string(), &at_once.to_string()])
                .env("REDIS_URL", format!("redis://{}", subject.addresses[0]));
            run(&mut rush).map(|_| jobs).unwrap()
        });
        println!("BullMQ, {at_once} at once: Valkey does {theirs:.0} jobs a CPU-second");
        println!("  no region: {apart:.0}, {:.2} times (target 0.15)", apart / theirs);
        println!("  co-located: {together:.0}, {:.2} times (target 0.5)", together / theirs);
    }
}
