//! What each setting of a TierPolicy promises.

use larder_e2e::{
    block_on,
    dev::{Dev, resource},
    keys,
    servers::{Postgres, S3},
    wait_until,
};
use larder_proto::cache::{ClearRequest, Filter, GetRequest, PutRequest, cache_client::CacheClient};
use redis::TypedCommands;

use super::{catalog, done, edit_everywhere, flush, replace_all, total};

fn survives_the_loss_of_every_member(policy: &str) {
    let dev = Dev::start(&catalog(&policy.replace("write:", "warmUp: {when: Never}, write:")), &["--members", "3"]);
    let grpc = async || CacheClient::connect(format!("http://{}", dev.members()[0].grpc)).await.unwrap();
    let mut connection = dev.members()[0].connect();
    keys::write(&mut connection, 1000..1500);
    assert_eq!(dev.members()[1].cli(&["FLUSHDB"]), "OK");
    keys::write(&mut connection, 0..501);
    connection.del(keys::name(500)).unwrap();
    connection.set_ex("brief", 1, 5000).unwrap();
    connection.hset("hash", "field", "value").unwrap();
    let put =
        PutRequest { cache: "catalog".into(), key: "tagged".into(), tags: vec!["a/b".into()], ..Default::default() };
    block_on(async { grpc().await.put(put).await.unwrap() });

    replace_all(&dev);
    assert_eq!(dev.members()[0].cli(&["DBSIZE"]), "503");
    let mut connection = dev.members()[1].connect();
    keys::assert_intact(&mut connection, 0..500);
    assert_eq!(dev.members()[0].cli(&["EXISTS", &keys::name(500), &keys::name(1000)]), "0");
    assert!((4800..=5000).contains(&connection.ttl("brief").unwrap().raw()));
    assert_eq!(connection.hget("hash", "field").unwrap().unwrap(), "value");
    block_on(async {
        let get = GetRequest { cache: "catalog".into(), key: "tagged".into(), ..Default::default() };
        assert_eq!(grpc().await.get(get).await.unwrap().into_inner().tags, ["a/b"]);
    });

    // None of what is removed now is in memory.
    replace_all(&dev);
    let clear = ClearRequest {
        cache: "catalog".into(),
        filter: Some(Filter { tags: vec!["a".into()], ..Default::default() }),
        all: false,
    };
    assert_eq!(block_on(async { grpc().await.clear(clear).await }).unwrap().into_inner().removed, 1);
    assert_eq!([dev.members()[0].cli(&["KEYS", "[bt]*"]), dev.members()[0].cli(&["FLUSHDB"])], ["brief", "OK"]);
    replace_all(&dev);
    assert_eq!([dev.members()[0].cli(&["DBSIZE"]), dev.members()[0].cli(&["EXISTS", "hash"])], ["0", "0"]);
}

#[test]
fn with_through_on_postgres_all_that_was_acknowledged_outlives_every_member() {
    survives_the_loss_of_every_member(&Postgres::start().policy("write: Through"));
}

#[test]
fn with_through_on_archives_all_that_was_acknowledged_outlives_every_member() {
    survives_the_loss_of_every_member(&S3::start().policy("write: Through"));
}

#[test]
fn writes_in_one_interval_make_one_commit() {
    let postgres = Postgres::start();
    let dev = Dev::start(
        &catalog(&postgres.policy("write: Through, interval: {floor: 3s, ceiling: 3s}")),
        &["--members", "1"],
    );
    let mut connection = dev.members()[0].connect();
    connection.set("first", "finds the store idle").unwrap();
    let replies: [String; 3] = redis::pipe().set("k", "a").set("k", "b").set("k", "c").query(&mut connection).unwrap();
    assert_eq!(
        (replies, postgres.sql("SELECT value = 'c' FROM items WHERE key = 'k'")),
        (["OK"; 3].map(Into::into), "t".into())
    );
    assert_eq!([total(&dev, "larder_store_commits_total"), total(&dev, "larder_store_items_total")], [2.0, 2.0]);
}

#[test]
fn on_offload_stores_only_what_leaves_memory_and_hierarchical_takes_it_back() {
    let postgres = Postgres::start();
    let policy =
        |rules: &str| {
            catalog(&postgres.policy(&format!(
                "write: OnOffload, mode: Hierarchical, maxDelay: 10ms, offload: {{rules: [{rules}]}}"
            )))
        };
    let mut dev = Dev::start(
        &policy("{keyPrefix: 'key:1', action: Pin}, {keyPrefix: 'key:', action: Archive}"),
        &["--members", "3"],
    );
    let (mut connection, stored) = (dev.members()[0].connect(), || postgres.sql("SELECT count(value) FROM items"));
    keys::write(&mut connection, 0..100);
    wait_until("what is not pinned to leave", || total(&dev, "larder_items") == 22.0);
    assert_eq!(stored(), "89");
    // A row whose item is read back just as the map changes stays in the store.
    edit_everywhere(&dev, &policy(""));
    wait_until("what is read to leave the store", || {
        keys::assert_intact(&mut connection, 0..100);
        stored() == "0"
    });
    assert!(dev.interrupt().success());
    assert_eq!(stored(), "100", "the last members to leave store everything");
}

#[test]
fn what_only_a_prefetch_or_a_warm_up_has_read_stays_in_a_hierarchical_store() {
    let postgres = Postgres::start();
    let policy =
        |rules: &str| {
            catalog(&postgres.policy(&format!(
                "write: OnOffload, mode: Hierarchical, maxDelay: 10ms, offload: {{rules: [{rules}]}}"
            )))
        };
    let dev = Dev::start(&policy("{keyPrefix: 'key:', action: Archive}"), &[]);
    let (mut connection, value) = (dev.members()[0].connect(), "v".repeat(1000));
    (0..100).for_each(|number| connection.set(keys::name(number), &value).unwrap());
    wait_until("stubs to be left", || total(&dev, "larder_offloaded_bytes") == 200_000.0);
    edit_everywhere(&dev, &policy(""));
    wait_until("the prefetch", || total(&dev, "larder_offloaded_bytes") == 0.0 && done(&dev, "load") >= 100);
    assert_eq!(total(&dev, "larder_dirty_items"), 0.0);
    replace_all(&dev);
    wait_until("the warm-up", || total(&dev, "larder_items") == 200.0);
    assert_eq!(total(&dev, "larder_dirty_items"), 0.0);
    flush(&dev);
    assert_eq!((done(&dev, "commit"), &*postgres.sql("SELECT count(value) FROM items")), (0, "100"));
}

#[test]
fn settings_that_do_nothing_are_accepted_with_a_warning() {
    let policy =
        |spec: &str| resource("TierPolicy", "store", &format!("tiers: [{{objectStore: {{url: 'file://a'}}}}], {spec}"));
    let rules = "offload: {rules: [{region: here, action: Pin}, {region: gone, action: Pin}]}";
    let region = resource("CacheRegion", "here", "cache: catalog, keyPrefix: 'a:'");
    let dev = Dev::start(&(catalog(&policy(&format!("mode: Hierarchical, {rules}"))) + &region), &["--members", "1"]);
    let said = dev.output();
    assert!(
        said.contains("does nothing without write: OnOffload") && said.contains("rules[1] matches nothing"),
        "{said}"
    );
    assert_eq!(said.matches("warning").count(), 2, "{said}");
    assert!(!dev.edit(&catalog(&policy("mode: Hierarchical, write: OnOffload"))).contains("warning"));
}

#[test]
fn credentials_come_only_from_a_labelled_secret_and_are_rotated_live() {
    let postgres = Postgres::start();
    let resources = catalog(&postgres.policy("write: Through"));
    let dev = Dev::start(&resources.replace("larder.dev/credentials", "other"), &["--members", "2"]);
    assert!(dev.members()[0].cli(&["GET", "k"]).contains("no Secret called db with the label larder.dev/credentials"));
    dev.edit(&resources);
    let (pids, mut connection) = (|| Vec::from_iter(dev.members().iter().map(|it| it.pid)), dev.members()[0].connect());
    let before = pids();
    keys::write(&mut connection, 0..100);
    postgres.sql(
        "CREATE ROLE heir SUPERUSER LOGIN; SET ROLE heir; ALTER ROLE shop NOLOGIN;
                  SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'larder'",
    );
    wait_until("the old role to be refused", || {
        dev.members()[0].cli(&["GET", "k"]).contains("not permitted to log in")
    });
    dev.edit(&resources.replace("shop:hunter2", "heir:swordfish"));
    keys::write(&mut connection, 100..200);
    assert!(pids() == before && !dev.logs().contains("hunter2") && !dev.logs().contains("swordfish"));
}

#[test]
fn a_colocated_region_comes_and_goes_without_a_stale_value_or_a_lost_one() {
    let postgres = Postgres::start();
    let plain = catalog(&postgres.policy("maxDelay: 1h"));
    let colocated =
        plain.clone() + &resource("CacheRegion", "keys", "cache: catalog, keyPrefix: 'key:', colocate: true");
    let dev = Dev::start(&plain, &["--members", "3"]);
    let mut connection = dev.members()[0].connect();
    for (round, resources) in (1..).zip([&colocated, &plain, &colocated]) {
        (0..50).for_each(|number| assert_eq!(connection.incr(keys::name(number), 1).unwrap(), round));
        dev.edit(resources);
        wait_until("the region to apply", || {
            dev.json(&["locate", "key:1"])["caches"][0]["region"].is_null() == (*resources == plain)
        });
    }
    assert_eq!(connection.get(keys::name(7)).unwrap().unwrap(), "3");
}
