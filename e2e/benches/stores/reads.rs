//! What a cold start and the clearing of a tag cost.

use std::{
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    thread::{scope, sleep},
    time::{Duration, Instant},
};

use larder_e2e::{
    dev::{Dev, cache, connect},
    keys, median,
    servers::{Postgres, S3},
    tagged, wait_until,
};
use redis::TypedCommands;

use crate::{KEYS, key};

/// Each client makes a call every millisecond, if it can.
const CLIENTS: usize = 6;
const WINDOW: Duration = Duration::from_millis(500);
const LOADS: &str = "larder_store_items_total{action=\"load\"";

/// Reads at one member, from the moment that it listens.
fn read(dev: &Dev, at: usize, stop: &AtomicBool, reads: &AtomicUsize) {
    let mut connection = loop {
        match dev.members().get(at).map(|member| connect(&member.redis)) {
            Some(Ok(connection)) => break connection,
            _ => sleep(Duration::from_millis(5)),
        }
    };
    while !stop.load(Relaxed) {
        let began = Instant::now();
        reads.fetch_add(usize::from(connection.hget(key(), "name").is_ok_and(|name| name.is_some())), Relaxed);
        sleep(Duration::from_millis(1).saturating_sub(began.elapsed()));
    }
}

/// Returns once nine reads in ten are hits. Before the loss all were, since everything fits.
fn until_warm(dev: &Dev) -> (Duration, usize) {
    dev.members().iter().for_each(|member| member.signal(rustix::process::Signal::KILL));
    wait_until("the members to be gone", || dev.members().is_empty());
    let (stop, reads, began) = (AtomicBool::new(false), AtomicUsize::new(0), Instant::now());
    scope(|scope| {
        let (stop, reads) = (&stop, &reads);
        (0..CLIENTS).for_each(|at| _ = scope.spawn(move || read(dev, at, stop, reads)));
        dev.ask(&["dev", "scale", &CLIENTS.to_string()]).unwrap();
        let count = || (reads.load(Relaxed), dev.members().iter().map(|member| member.metric(LOADS)).sum::<f64>());
        loop {
            let before = count();
            sleep(WINDOW);
            let now = count();
            if now.0 > before.0 + 500 && now.1 - before.1 <= 0.1 * (now.0 - before.0) as f64 {
                stop.store(true, Relaxed);
                return (began.elapsed(), now.0);
            }
        }
    })
}

/// How many the server has had, once Larder's sessions have ended and so reported theirs.
pub fn transactions(postgres: &Postgres) -> f64 {
    wait_until("Larder's sessions to end", || {
        postgres.sql("SELECT count(*) FROM pg_stat_activity WHERE application_name = 'larder'") == "0"
    });
    postgres.sql("SELECT xact_commit FROM pg_stat_database WHERE datname = 'postgres'").parse().unwrap()
}

/// In the tables the hottest keys are the lowest and the oldest, so the warm-up comes to them last.
pub fn after_a_loss() {
    let postgres = Postgres::start();
    postgres.sql(&format!(
        "CREATE TABLE products AS SELECT lpad(n::text, 6, '0') AS sku, repeat('v', 100) AS name FROM generate_series(0, {KEYS}) AS n;
         ALTER TABLE products ADD PRIMARY KEY (sku)"
    ));
    for (name, table) in [
        ("Larder's table", "table: items"),
        ("A mapped table", "table: products, mapping: {key: sku, columns: [name]}"),
    ] {
        let [warm, cold] = ["", "warmUp: {when: Never}"].map(|spec| {
            let resources =
                cache("catalog", "tierPolicy: store") + &postgres.policy(spec).replace("table: items", table);
            let dev = Dev::start(&resources, &[]);
            if name.starts_with("Larder") && dev.members()[0].say("DBSIZE") == "0" {
                postgres.sql(
                    r"INSERT INTO items (cache, key, kind, value)
                      SELECT 'catalog', sku::bytea, 'hash', '\x000000046e616d6500000064' || name::bytea FROM products",
                );
            }
            let before = transactions(&postgres);
            let (took, reads) = until_warm(&dev);
            drop(dev);
            let queries = transactions(&postgres) - before;
            println!("{name}, {spec:?}: {took:.1?}, {reads} reads, {queries} queries");
            queries
        });
        println!("  {:.1} times fewer queries (target 5)", cold / warm);
    }
}

pub fn clearing_a_tag() {
    let (postgres, s3) = (Postgres::start(), S3::start());
    for (name, policy) in [("Postgres", postgres.policy("")), ("S3", s3.policy("")), ("No store", String::new())] {
        let dev =
            Dev::start(&(cache("catalog", if policy.is_empty() { "" } else { "tierPolicy: store" }) + &policy), &[]);
        let (member, mut filled) = (&dev.members()[0], 1000);
        for size in [100_000, 1_000_000] {
            keys::write(&mut member.connect(), std::mem::replace(&mut filled, size)..size);
            let clear = |_| {
                tagged::write(member, 0..100, &["some/tag"]);
                assert_eq!(member.say("LARDER.FLUSH"), "OK");
                let began = Instant::now();
                assert_eq!(tagged::clear(member, tagged::any_of(&["some"])), 100);
                1e3 * began.elapsed().as_secs_f64()
            };
            println!("{name}, 100 of {size} items: {:.0} ms", median((0..7).map(clear).collect()));
        }
    }
}
