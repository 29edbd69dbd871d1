//! A client's TTL ends an item in a user's store too. The cache's own TTL never does.

use larder_e2e::{
    dev::{Dev, Member, cache, resource},
    resp::Raw,
    wait_until,
};
use redis::TypedCommands;
use serde_json::{Value, json};
use std::time::{Duration, Instant};

use super::{ITEMS, application::server::Application, catalog, db, done, flush, on_table, shop, total};

fn wait_gone(member: &Member, key: &str) {
    wait_until("the TTL to pass", || member.say(&format!("EXISTS {key}")) == "0");
}

#[test]
fn an_application_that_keeps_only_values_has_them_deleted() {
    let app = Application::start();
    app.state().kept_fields = vec!["value", "fields", "kind"];
    let rule = "maxDelay: 10ms, offload: {rules: [{keyPrefix: cold, action: Archive}]}";
    let dev = Dev::start(&catalog(&app.policy(rule)), &["--members", "3"]);
    let member = &dev.members()[0];
    for command in ["SET lock mine NX EX 5", "SET cold 1 EX 5", "SET unread 1 EX 5", "SET saved 1 EX 5"] {
        assert_eq!(member.say(command), "OK");
    }
    assert_eq!(member.say("PERSIST saved"), "1");
    // The queue gets its TTL in a transaction over several partitions.
    redis::pipe().atomic().rpush("queue", 1).expire("queue", 5).set("other", 1).exec(&mut member.connect()).unwrap();
    // Neither an offload nor a flush makes the cache forget the time.
    wait_until("the offload", || total(&dev, "larder_offloaded_bytes") > 0.0);
    assert_eq!(member.say("FLUSHDB"), "OK");
    assert_eq!(app.state().item("unread"), json!({"value": "1"}));
    assert_eq!(member.say("GET cold"), "1");
    assert!((0..=5).contains(&member.say("TTL cold").parse::<i64>().unwrap()));

    wait_gone(member, "lock cold queue");
    assert_eq!(member.say("SET lock yours NX"), "OK");
    wait_until("the deletes", || ["cold", "unread", "queue"].iter().all(|key| app.state().item(key).is_null()));
    assert_eq!([member.say("GET saved"), member.say("EXPIRE saved -1")], ["1", "1"]);
    flush(&dev);
    assert_eq!(app.state().item("saved"), Value::Null);
}

#[test]
fn a_ttl_outlives_every_member_if_the_application_gives_back_tags_or_the_time() {
    for kept in ["tags", "expiresAtMillis"] {
        let app = Application::start();
        app.state().kept_fields = vec!["value", kept];
        let dev = Dev::start(&catalog(&app.policy("write: Through, warmUp: {when: Never}")), &["--members", "2"]);
        let member = &dev.members()[0];
        assert_eq!(member.say("SET lasting 1 EXAT 4102444800"), "OK");
        assert_eq!(member.say("SET session s EX 2"), "OK");
        let written = Instant::now();
        dev.replace_all(0);
        wait_until("the TTL to pass", || written.elapsed() > Duration::from_secs(2));
        assert_eq!(app.state().item("session")["value"], "s");
        dev.ask(&["dev", "scale", "2"]).unwrap();
        let member = &dev.members()[0];
        let found = ["EXISTS session", "EXPIRETIME lasting", "LARDER.TAGS lasting"].map(|read| member.say(read));
        assert_eq!(found, ["0", "4102444800", ""], "{kept}");
        wait_until("the delete", || app.state().item("session").is_null());
    }
}

#[test]
fn sessions_beyond_memory_keep_their_ttl_and_are_never_refused() {
    let app = Application::start();
    app.state().kept_fields = vec!["value"];
    let resources = resource("CacheCluster", "shop", "memory: 64Mi, dedicated: {maxAutomatic: 0}");
    let dev = Dev::start(&(resources + &catalog(&app.policy("maxDelay: 10ms"))), &["--members", "1"]);
    let mut connection = dev.members()[0].connect();
    let value = "v".repeat(20_000);
    for number in 0..2500 {
        connection.set_ex(number, &value, 3600).unwrap();
    }
    for number in (0..2500).step_by(25) {
        assert!(connection.get(number).unwrap().is_some_and(|found| found == value), "{number}");
        assert!(connection.ttl(number).unwrap().raw() > 3000, "{number}");
    }
    assert!(done(&dev, "load") > 30);
}

#[test]
fn a_row_with_its_own_ttl_is_deleted_and_lends_a_new_one_nothing() {
    let postgres = shop();
    let resources = on_table(0, ITEMS, "write: Through, warmUp: {when: Never}") + &db(&postgres.url());
    let dev = Dev::start(&resources, &["--members", "2"]);
    let mut raw = Raw::connect(&dev.members()[0].redis);
    for command in ["EXPIRE 1 1", "EXPIRE 2 -1", "EXPIRE 3 1000", "PERSIST 3", "EXPIREAT 4 4102444800"] {
        assert_eq!(raw.say(command), ":1", "{command}");
    }
    let ids = || postgres.sql("SELECT string_agg(id::text, ' ' ORDER BY id) FROM items WHERE id <= 8");
    wait_until("the deletes", || ids() == "3 4 5 6 7 8");

    // Rows 5 to 8 expire while no member is there.
    (5..=8).for_each(|id| assert_eq!(raw.say(&format!("EXPIRE {id} 3")), ":1"));
    let written = Instant::now();
    dev.replace_all(0);
    wait_until("the TTL to pass", || written.elapsed() > Duration::from_secs(3));
    assert_eq!(ids(), "3 4 5 6 7 8");
    dev.ask(&["dev", "scale", "2"]).unwrap();
    let member = &dev.members()[0];
    assert_eq!(["EXISTS 5", "HSET 6 name fresh", "EXPIRETIME 4"].map(|it| member.say(it)), ["0", "1", "4102444800"]);
    redis::pipe().atomic().hset(7, "name", "fresh").hset(9, "name", "x").exec(&mut member.connect()).unwrap();
    wait_until("the row that no one reads to go", || ids() == "3 4 6 7");
    assert_eq!(postgres.sql("SELECT name, stock, note FROM items WHERE id IN (6, 7)"), "fresh||new\nfresh||new");
    assert_eq!(postgres.sql("SELECT count(*) FROM larder_fences WHERE target LIKE 'deadline%'"), "1");
}

#[test]
fn the_caches_own_ttl_deletes_nothing() {
    let (postgres, app) = (shop(), Application::start());
    let resources = cache("catalog", "redisDatabase: 1, tierPolicy: store, partitions: 64, ttl: 1s")
        + &app.policy("write: Through")
        + &on_table(0, ITEMS, "write: Through").replace("partitions:", "ttl: 1s, partitions:")
        + &db(&postgres.url());
    let dev = Dev::start(&resources, &["--members", "2"]);
    let member = &dev.members()[0];
    assert_eq!([member.say("HSET 1 name kept"), member.say("-n 1 SET key kept")], ["0", "OK"]);
    assert_eq!(app.state().item("key"), json!({"value": "kept"}));
    wait_until("both to leave memory", || total(&dev, "larder_items") == 0.0);
    assert_eq!([member.say("HGET 1 name"), member.say("-n 1 GET key")], ["kept", "kept"]);
}

#[test]
fn a_row_is_cached_for_five_minutes_by_default() {
    let postgres = shop();
    let dev = Dev::start(&(on_table(0, ITEMS, "") + &db(&postgres.url())), &["--members", "2"]);
    assert!((200..=300).contains(&dev.members()[0].say("TTL 1").parse::<i64>().unwrap()));
}

#[test]
fn a_row_whose_columns_are_all_null_is_deleted() {
    let postgres = shop();
    postgres.sql("UPDATE items SET name = NULL, stock = NULL WHERE id <= 20");
    let dev = Dev::start(&(on_table(0, ITEMS, "write: Through") + &db(&postgres.url())), &["--members", "2"]);
    let member = &dev.members()[0];
    member.say("DEL 1");
    member.connect().del(Vec::from_iter(2..=10)).unwrap();
    redis::pipe().atomic().del(Vec::from_iter(11..=20)).exec(&mut member.connect()).unwrap();
    assert_eq!(postgres.sql("SELECT min(id) FROM items"), "21");
}
