//! Partitions that start empty are filled from the store.

use larder_e2e::{
    dev::{Dev, cache, resource},
    keys,
    servers::{Postgres, S3},
    wait_until,
};
use redis::TypedCommands;

use super::{ITEMS, catalog, db, done, flush, on_table, shop, total};

const COUNT: usize = 10_000;

fn is_filled_without_a_miss(policy: &str, wait_for_rest: impl Fn()) {
    let dev = Dev::start(&(cache("catalog", "tierPolicy: store") + policy), &[]);
    keys::write(&mut dev.members()[0].connect(), 0..COUNT + 1);
    dev.members()[0].connect().del(keys::name(COUNT)).unwrap();
    flush(&dev);
    wait_for_rest();
    dev.replace_all(6);
    wait_until("every copy to be filled", || total(&dev, "larder_items") == 2.0 * COUNT as f64);
    keys::assert_intact(&mut dev.members()[3].connect(), 0..COUNT);
    assert_eq!(done(&dev, "load"), 0);
    assert_eq!(dev.members()[0].say(&format!("EXISTS {}", keys::name(COUNT))), "0");
}

#[test]
fn by_default_from_postgres() {
    is_filled_without_a_miss(&Postgres::start().policy(""), || ());
}

#[test]
fn by_default_from_archives() {
    let s3 = S3::start();
    let archives = || std::fs::read_dir(s3.folder().join("catalog")).unwrap().count();
    is_filled_without_a_miss(&s3.policy(""), || wait_until("small archives to be merged", || archives() < 8));
}

#[test]
fn a_table_of_yours_is_left_cold_until_a_loss_unless_it_is_asked_for() {
    let postgres = shop();
    postgres.sql(
        "CREATE TABLE pairs (a text, b int, v text, PRIMARY KEY (a, b)); CREATE VIEW viewed AS TABLE items;
         INSERT INTO pairs SELECT 'x:' || n % 3, n, 'v' FROM generate_series(1, 5000) AS n",
    );
    let resources = on_table(0, ITEMS, "")
        + &on_table(1, "table: pairs, mapping: {keys: [a, b], columns: [v]}", "warmUp: {when: Always}")
        + &on_table(2, ITEMS, "warmUp: {when: Never}")
        + &on_table(3, &ITEMS.replace("items", "viewed"), "warmUp: {when: Always}");
    let dev = Dev::start(&(resources + &db(&postgres.url())), &[]);
    let sizes = || [0, 1, 2, 3].map(|database| dev.members()[0].say(&format!("-n {database} DBSIZE")));
    wait_until("the one that asks for it", || sizes() == ["0", "5000", "0", "0"]);
    dev.replace_all(6);
    wait_until("those that allow it", || sizes() == ["100", "5000", "0", "0"]);
    let reads = ["HGETALL 7", r"-n 1 HGET x\:1:4 v"].map(|read| dev.members()[1].say(read));
    assert_eq!((reads, done(&dev, "load")), (["name old stock 100", "v"].map(String::from), 0));
}

#[test]
fn the_newest_come_first_at_the_given_rate_and_status_says_how_far_it_is() {
    let postgres = Postgres::start();
    let dev = Dev::start(&catalog(&postgres.policy("warmUp: {rate: 200}")), &["--members", "2"]);
    for numbers in [0..COUNT - 1000, COUNT - 1000..COUNT] {
        keys::write(&mut dev.members()[0].connect(), numbers);
        flush(&dev);
    }
    let began = std::time::Instant::now();
    dev.replace_all(2);
    assert!(dev.wait_warning("Warming up").contains("partitions are being filled"));
    let cached = || total(&dev, "larder_items") as usize / 2;
    wait_until("the newest tenth", || cached() >= 1300);
    assert!(done(&dev, "warm") as f64 <= 200.0 * (began.elapsed().as_secs_f64() + 1.0));
    keys::assert_intact(&mut dev.members()[0].connect(), COUNT - 1000..COUNT);
    assert!(done(&dev, "load") < 300, "{} of the newest were cold", done(&dev, "load"));

    // It goes on under new settings, and through a rollout and a death, while keys that it has yet to reach are changed.
    let mut connection = dev.members()[0].connect();
    (0..100).for_each(|number| connection.set(keys::name(number), "newer").unwrap());
    connection.del(Vec::from_iter((100..200).map(keys::name))).unwrap();
    dev.ask(&["dev", "rollout"]).unwrap();
    dev.members()[0].signal(rustix::process::Signal::KILL);
    wait_until("the member to be gone", || dev.members().len() == 1);
    assert!(total(&dev, "larder_items") < 0.9 * COUNT as f64);
    dev.edit(&catalog(&postgres.policy("")));
    wait_until("the rest", || total(&dev, "larder_items") == (COUNT - 100) as f64);
    wait_until("status to say so", || dev.warnings().iter().all(|it| !it.contains("Warming")));
    let values: Vec<Option<String>> =
        dev.members()[0].connect().mget(Vec::from_iter((0..200).map(keys::name))).unwrap();
    assert_eq!(values, [vec![Some("newer".into()); 100], vec![None; 100]].concat());
}

#[test]
fn it_stops_at_the_target_usage() {
    let postgres = Postgres::start();
    let resources =
        resource("CacheCluster", "shop", "memory: 64Mi") + &catalog(&postgres.policy("offload: {targetUsage: 40}"));
    let dev = Dev::start(&resources, &["--members", "2"]);
    assert_eq!(dev.members()[0].say("DBSIZE"), "0");
    postgres.sql("INSERT INTO items (cache, key, value) SELECT 'catalog', n::text::bytea, repeat('v', 5000)::bytea FROM generate_series(1, 20000) AS n");
    dev.replace_all(2);
    let usage = || total(&dev, "larder_item_bytes") / total(&dev, "larder_budget_bytes");
    wait_until("the warm-up to stop", || usage() > 0.33 && dev.warnings().is_empty());
    assert!(usage() < 0.45 && done(&dev, "warm") < 5000, "{} with {} items", usage(), done(&dev, "warm"));
}
