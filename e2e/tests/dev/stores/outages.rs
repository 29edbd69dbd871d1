//! What goes on while a store is down.

use larder_e2e::{
    dev::{Dev, resource},
    servers::Postgres,
    wait_until,
};
use redis::TypedCommands;
use rustix::process::Signal;
use std::time::{Duration, Instant};

use super::{ITEMS, catalog, db, done, flush, on_table, rows, shop, total};

fn value(number: usize) -> String {
    format!("{number:020000}")
}

#[test]
fn changes_wait_on_every_copys_disk_until_it_is_full() {
    let mut postgres = Postgres::start();
    let resources = resource("CacheCluster", "shop", "memory: 64Mi, dedicated: {maxAutomatic: 0}")
        + &catalog(&postgres.policy("").replace("tiers: [", "tiers: [{disk: {size: 100Mi}}, "));
    let dev = Dev::start(&resources, &["--members", "2"]);
    assert_eq!(dev.members()[0].say("DBSIZE"), "0");
    postgres.stop();
    let mut connection = dev.members()[0].connect();
    let refusal = (0..10_000).find_map(|number| Some((number, connection.set(number, value(number)).err()?)));
    let (taken, error) = refusal.expect("200 MB do not fit");
    assert!(taken * 20_000 > 90 << 20 && error.code() == Some("OOM"), "{taken}: {error}");
    assert!(dev.members().iter().all(|member| member.metric("larder_disk_bytes") > f64::from(90 << 20)));

    dev.members()[0].signal(Signal::KILL);
    wait_until("the member to be gone", || dev.members().len() == 1);
    assert_eq!(dev.members()[0].say("STRLEN 7"), "20000");
    postgres.resume();
    wait_until("the changes to be stored", || total(&dev, "larder_dirty_items") == 0.0 && rows(&postgres) == taken);
    let whole = "SELECT count(*) FROM items WHERE encode(value, 'escape') = lpad(encode(key, 'escape'), 20000, '0')";
    assert_eq!(postgres.sql(whole), taken.to_string());
}

#[test]
fn keys_that_are_known_to_be_absent_need_no_load() {
    let mut postgres = Postgres::start();
    let dev = Dev::start(&catalog(&postgres.policy("")), &["--members", "2"]);
    let member = &dev.members()[0];
    for command in ["GET asked", "SET deleted 1", "SET expired 1 PX 2000", "SET back 1", "DEL deleted back"] {
        member.say(command);
    }
    flush(&dev);
    assert_eq!(member.say("SET back 2"), "OK");
    flush(&dev);
    wait_until("the expiry", || total(&dev, "larder_items") == 2.0);
    let learnt = Instant::now();
    postgres.stop();
    wait_until("the usual memory of absence to pass", || learnt.elapsed() > Duration::from_millis(1100));
    assert!(member.say("GET unknown").contains("the store could not be read"));
    let replies =
        ["EXISTS asked", "SET deleted again NX", "INCR expired", "GET back"].map(|command| member.say(command));
    assert_eq!(replies, ["0", "OK", "1", "2"]);
}

#[test]
fn keys_that_a_table_cannot_have_need_no_load() {
    let mut postgres = shop();
    let dev = Dev::start(&(on_table(0, ITEMS, "") + &db(&postgres.url())), &["--members", "1"]);
    let member = &dev.members()[0];
    assert_eq!((member.say("EXISTS 1"), done(&dev, "load")), ("1".into(), 1));
    postgres.stop();
    assert!(member.say("EXISTS 2").contains("the store could not be read"));
    assert_eq!(["SET lock:1 mine NX", "INCR visits", "EXISTS a b c"].map(|it| member.say(it)), ["OK", "1", "0"]);
}
