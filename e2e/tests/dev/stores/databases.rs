//! Built-in databases in a cache that has a store.

use larder_e2e::{
    dev::{Dev, cache, connect, resource},
    keys, kinds,
    servers::Postgres,
    wait_until,
};

use super::{ITEMS, catalog, db, flush, on_table, replace_all, shop};
use crate::databases::select;

fn keeps_every_database(policy: &str) {
    let resources = catalog(policy);
    let mut dev = Dev::start(&resources, &["--members", "2"]);
    let address = dev.members().remove(0).redis;
    for database in [0, 1, 15] {
        select(&address, database).say(&format!("SET name {database}"));
    }
    keys::write(&mut connect(&format!("{address}/1")).unwrap(), 0..100);
    kinds::write(&mut select(&address, 2), "kind:", 20);
    let expected = kinds::read(&mut select(&address, 2), "kind:");
    assert!(dev.interrupt().success());

    let dev = Dev::spawn(dev.folder.clone(), &resources, &["--members", "2"]).ready();
    let address = dev.members().remove(0).redis;
    let ask_each = |command: &str| [0, 1, 3, 15].map(|database| select(&address, database).say(command));
    assert_eq!(ask_each("DBSIZE"), [":1", ":101", ":0", ":1"]);
    assert_eq!(ask_each("KEYS n*"), ["*1 'name'", "*1 'name'", "*0", "*1 'name'"]);
    assert_eq!(ask_each("GET name"), ["'0'", "'1'", "$-1", "'15'"]);
    keys::assert_intact(&mut connect(&format!("{address}/1")).unwrap(), 0..100);
    kinds::assert_same(&mut select(&address, 2), "kind:", &expected);

    select(&address, 0).say("FLUSHDB");
    select(&address, 15).say("FLUSHDB");
    assert_eq!(ask_each("DBSIZE"), [":0", ":101", ":0", ":0"]);
    select(&address, 3).say("FLUSHALL");
    assert_eq!(ask_each("DBSIZE"), [":0"; 4]);
}

#[test]
fn own_table_keeps_every_database() {
    let postgres = Postgres::start();
    keeps_every_database(&postgres.policy("warmUp: {when: Never}"));
}

#[test]
fn archives_keep_every_database() {
    keeps_every_database(&resource("TierPolicy", "store", "tiers: [{objectStore: {url: 'file://archives'}}]"));
}

#[test]
fn stored_keys_refuse_a_claim() {
    let postgres = Postgres::start();
    let resources = catalog(&postgres.policy("warmUp: {when: Never}"));
    let dev = Dev::start(&resources, &["--members", "2"]);
    select(&dev.members()[0].redis, 1).say("SET job waiting");
    flush(&dev);
    replace_all(&dev);

    // Both claims are judged by one finding.
    let claims = cache("one", "redisDatabase: 1, partitions: 4") + &cache("two", "redisDatabase: 2, partitions: 4");
    dev.edit(&(resources + &claims));
    dev.wait_warning("Database 1 is built in");
    wait_until("the empty database to be given", || !dev.warnings().concat().contains("Database 2"));
    assert_eq!(select(&dev.members()[0].redis, 1).say("GET job"), "'waiting'");
}

#[test]
fn mapped_table_gets_only_its_own_database() {
    let postgres = shop();
    let table = format!("{ITEMS}, follow: true");
    let dev = Dev::start(&(on_table(0, &table, "write: Through") + &db(&postgres.url())), &["--members", "2"]);
    let before = postgres.sql("TABLE items");
    let [mut zero, mut one] = [0, 1].map(|database| select(&dev.members()[0].redis, database));
    assert_eq!([zero.say("HGET 1 name"), one.say("HGET 1 name")], ["'old'", "$-1"]);

    kinds::write(&mut one, "kind:", 20);
    let expected = kinds::read(&mut one, "kind:");
    assert_eq!([one.say("HSET 1 name mine"), one.say("DEL 2"), one.say("MSETNX a 1 b 2")], [":1", ":0", ":1"]);
    assert_eq!([one.say("EXPIRE a -1"), one.say("EXISTS a b")], [":1", ":1"]);
    zero.say("FLUSHDB");
    assert_eq!([zero.say("HGET 1 name"), one.say("HGET 1 name")], ["'old'", "'mine'"]);
    kinds::assert_same(&mut one, "kind:", &expected);
    assert_eq!([one.say("FLUSHDB"), one.say("DBSIZE")], ["+OK", ":0"]);
    assert_eq!(postgres.sql("TABLE items"), before);
}

#[test]
fn full_cache_keeps_what_its_table_does_not_have() {
    let postgres = shop();
    let resources = on_table(0, ITEMS, "") + &db(&postgres.url()) + &resource("CacheCluster", "shop", "memory: 64Mi");
    let dev = Dev::start(&resources, &["--members", "1"]);
    let mut client = select(&dev.members()[0].redis, 1);
    let value = "v".repeat(100 << 10);
    let written = (0..1000).take_while(|number| client.say(&format!("SET job:{number} {value}")) == "+OK").count();
    assert!((10..1000).contains(&written), "{written}");
    assert_eq!(client.say("DBSIZE"), format!(":{written}"));
}
