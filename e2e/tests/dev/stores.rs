use bytes::Bytes;
use larder_e2e::{
    block_on,
    dev::{Dev, cache, resource},
    keys,
    servers::Postgres,
    wait_until,
};
use larder_tiering::{Change, Objects, Stamp, Store, Stored};
use redis::TypedCommands;
use rustix::process::Signal;

async fn conforms(store: &dyn Store, neighbour: &dyn Store) {
    let item = |value: &'static str, expires_at| {
        let tags = ["NULL", "a/\"b\\, {c}'"].map(String::from).into_iter().take(value.len()).collect();
        Some(Stored { value: value.into(), is_hash: value.len() > 3, tags, expires_at, created_at: 1_800_000_000_001 })
    };
    let long: Bytes = std::iter::repeat_with(|| fastrand::u8(..)).take(32 << 10).collect();
    for key in ["".into(), "../'; DROP TABLE x; --\0\u{ff}".into(), long] {
        let write = async |epoch, version, item| {
            store.commit(&[Change { key: key.clone(), item, stamp: Stamp { epoch, version } }]).await.unwrap();
            store.load(&key).await.unwrap()
        };
        assert_eq!(store.load(&key).await.unwrap(), None);
        assert_eq!(write(2, 5, item("", Some(1_900_000_000_123))).await, item("", Some(1_900_000_000_123)));
        assert_eq!(neighbour.load(&key).await.unwrap(), None);
        assert_eq!(write(3, 1, item("newer", None)).await, item("newer", None));
        assert_eq!(write(2, 9, item("deposed", None)).await, item("newer", None));
        assert_eq!(write(3, 16, None).await, None);
        assert_eq!(write(3, 2, item("late", None)).await, None);
        assert!(write(4, 1, item("far", Some(i64::MAX as u64))).await.is_some());
    }
}

#[test]
fn in_every_store_any_key_is_safe_and_an_older_write_never_replaces_a_newer() {
    let (postgres, folder) = (Postgres::start(), tempfile::tempdir().unwrap());
    let table = |table: &str, cache: &str| larder_tiering::Postgres::new(&postgres.url(), table, cache).unwrap();
    let directory = |cache: &str| Objects::in_directory(folder.path(), cache).unwrap();
    postgres.sql("CREATE TABLE orders (id int)");
    block_on(async {
        conforms(&table("odd \"name\"", "a"), &table("odd \"name\"", "b")).await;
        conforms(&directory("a"), &directory("b")).await;
        assert!(table("orders", "a").prepare().await.unwrap_err().to_string().contains("was not made by Larder"));
    });
}

#[test]
fn stopping_every_member_stores_what_was_still_waiting() {
    let policy = resource("TierPolicy", "store", "maxDelay: 1h, tiers: [{objectStore: {url: 'file://items'}}]");
    let resources = cache("catalog", "tierPolicy: store, partitions: 64") + &policy;
    let mut dev = Dev::start(&resources, &["--members", "3"]);
    let mut connection = dev.members()[0].connect();
    keys::write(&mut connection, 0..301);
    connection.del(keys::name(300)).unwrap();
    connection.set_ex("brief", 1, 5000).unwrap();
    assert!(dev.interrupt().success());

    let dev = Dev::spawn(dev.folder.clone(), &resources, &["--members", "2"]).ready();
    let mut connection = dev.members()[1].connect();
    keys::assert_intact(&mut connection, 0..300);
    assert_eq!(connection.get(keys::name(300)).unwrap(), None);
    assert!((4000..=5000).contains(&connection.ttl("brief").unwrap().raw()));
}

#[test]
fn with_through_acknowledged_means_stored_and_a_failed_load_is_no_miss() {
    let mut postgres = Postgres::start();
    let dev = Dev::start(
        &(cache("catalog", "tierPolicy: store, partitions: 64") + &postgres.policy("write: Through")),
        &["--members", "3"],
    );
    keys::write(&mut dev.members()[0].connect(), 0..1000);
    assert_eq!(postgres.sql("SELECT count(*) FROM items"), "1000");

    dev.members().iter().for_each(|member| member.signal(Signal::KILL));
    wait_until("the members to be gone", || dev.members().is_empty());
    dev.ask(&["dev", "scale", "2"]).unwrap();
    postgres.stop();
    assert!(dev.members()[0].cli(&["GET", &keys::name(1)]).contains("the store could not be read"));
    postgres.resume();
    keys::assert_intact(&mut dev.members()[0].connect(), 0..1000);
}

#[test]
fn a_colocated_region_comes_and_goes_without_a_stale_value_or_a_lost_one() {
    let postgres = Postgres::start();
    let plain = cache("catalog", "tierPolicy: store, partitions: 64") + &postgres.policy("maxDelay: 1h");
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
