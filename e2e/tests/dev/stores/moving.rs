//! A table in front of a bucket.

use larder_e2e::{
    block_on,
    dev::{Dev, resource, secret},
    keys, kinds,
    resp::Raw,
    servers::Postgres,
    tagged, wait_until,
};
use larder_stores::{
    Bounds, KEEP_MARKERS, Stamp, Store, Tiered,
    archives::{Address, Archives, Bucket},
    postgres::Owned,
};
use redis::TypedCommands;

use super::{
    catalog,
    conformance::{self, change, conforms, database, item, unix_millis},
    flush, replace_all,
};

fn resources(postgres: &Postgres, bounds: &str) -> String {
    let tiers = format!(
        "{{postgres: {{secretRef: {{name: db}}, table: items}}, {bounds}}}, {{objectStore: {{url: 'file://far'}}}}"
    );
    catalog(&resource("TierPolicy", "store", &format!("warmUp: {{when: Never}}, tiers: [{tiers}]")))
        + &secret("db", &[("url", &postgres.url())])
}

fn near(postgres: &Postgres) -> usize {
    postgres.sql("SELECT count(value) FROM items WHERE cache = 'catalog'").parse().unwrap()
}

#[test]
fn the_oldest_move_down_past_a_size_and_a_read_brings_one_back() {
    let postgres = Postgres::start();
    let dev = Dev::start(&resources(&postgres, "moveDown: {over: 1Gi}"), &[]);
    tagged::write(&dev.members()[0], 0..10, &["a"]);
    for numbers in [10..1000, 1000..1400] {
        keys::write(&mut dev.members()[0].connect(), numbers);
        flush(&dev);
    }
    let archives = std::fs::read_dir(dev.path("state/far/catalog")).into_iter().flatten().flatten();
    assert_eq!((near(&postgres), archives.filter(|it| it.path().extension().is_some()).count()), (1400, 0));
    dev.edit(&resources(&postgres, "moveDown: {over: 100Ki}"));
    wait_until("the table to shrink", || near(&postgres) <= 500);
    assert_eq!(postgres.sql("SELECT count(value) FROM items WHERE length(key) = 8"), "400", "the newest stay");
    assert!(dev.edit(&resources(&postgres, "")).contains("moveDown cannot be taken away"));

    dev.edit(&resources(&postgres, "moveDown: {over: 1Gi}"));
    replace_all(&dev);
    let (member, before) = (&dev.members()[0], near(&postgres));
    assert_eq!((member.say("DBSIZE"), near(&postgres)), ("1400".into(), before));
    assert_eq!(tagged::clear(member, tagged::any_of(&["a"])), 10);
    flush(&dev);
    assert_eq!(member.say("EXISTS key:0 key:9"), "0", "the table's deletes hide what the bucket still has");
    keys::assert_intact(&mut member.connect(), 10..1400);
    assert_eq!((near(&postgres), &*member.say("DBSIZE")), (1390, "1390"));
}

#[test]
fn a_mirror_becomes_tiers_and_a_crash_in_mid_move_loses_nothing_and_brings_nothing_back() {
    let postgres = Postgres::start();
    let dev = Dev::start(&resources(&postgres, ""), &[]);
    keys::write(&mut dev.members()[0].connect(), 0..100);
    flush(&dev);
    // A move stops here, after its archive is written and before the table gives its rows up.
    postgres.sql(
        "CREATE TABLE gate AS SELECT true AS is_shut;
         CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             WHILE current_query() LIKE 'UPDATE%' AND (TABLE gate) LOOP PERFORM pg_sleep(0.02); END LOOP; RETURN NULL; END $$;
         CREATE TRIGGER hold BEFORE UPDATE ON items EXECUTE FUNCTION hold()",
    );
    keys::write(&mut dev.members()[0].connect(), 100..200);
    dev.edit(&resources(&postgres, "moveDown: {after: 1s}"));
    let held = || postgres.sql("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'");
    wait_until("a move to be under way", || held() != "0");
    let mut connection = dev.members()[1].connect();
    connection.del(["key:0", "key:100"].as_slice()).unwrap();
    connection.pset_ex("key:1", "brief", 1).unwrap();
    connection.set("key:101", "newer").unwrap();
    kinds::write(&mut Raw::connect(&dev.members()[0].redis), "large:", 20_000);
    let large = kinds::read(&mut Raw::connect(&dev.members()[0].redis), "large:");
    flush(&dev);

    let assert_whole = || {
        replace_all(&dev);
        let member = &dev.members()[0];
        assert_eq!(
            ["DBSIZE", "EXISTS key:0 key:1 key:100", "GET key:101"].map(|it| member.say(it)),
            ["203", "0", "newer"]
        );
        [2..100, 102..200].into_iter().for_each(|numbers| keys::assert_intact(&mut member.connect(), numbers));
        kinds::assert_same(&mut Raw::connect(&member.redis), "large:", &large);
    };
    assert_whole();
    postgres.sql("UPDATE gate SET is_shut = false");
    let left = "SELECT count(*) FROM items WHERE cache = 'catalog' AND kind NOT IN ('moved', 'buried')";
    wait_until("everything to move down", || postgres.sql(left) == "0");
    // As a day later.
    postgres.sql("DELETE FROM items WHERE kind IN ('moved', 'buried')");
    assert_whole();
}

#[test]
fn it_conforms_and_a_row_that_the_bucket_would_answer_otherwise_for_stays() {
    let (postgres, folder) = (Postgres::start(), tempfile::tempdir().unwrap());
    let address = Address { url: format!("file://{}", folder.path().display()), ..Address::default() };
    let open = |cache: &str| -> Box<dyn Store> {
        let bucket = Archives::new(Bucket::open(&address, cache).unwrap(), 256 << 10);
        let bounds = Bounds { age: None, size: Some(0) };
        let store = Tiered::new(Owned::new(database(&postgres), "items".into(), cache), bucket, bounds, true);
        Box::new(store)
    };
    block_on(async {
        open("a").verify(true).await.unwrap();
        conforms(&open).await;
        let (store, reader, stamp) = (open("c"), open("c"), |epoch| Stamp { epoch, version: 1 });
        assert_eq!(reader.load(b"k", 1).await.unwrap(), None);
        store.commit(stamp(5), &[change("k", item(b"first"))]).await.unwrap();
        assert!(store.tidy(unix_millis()).await.unwrap());
        assert_eq!(reader.load(b"k", 1).await.unwrap(), item(b"first"), "though another member has moved it");
        store.settle(stamp(2), &[change("k", item(b"over it"))], &[5]).await.unwrap();
        open("c").tidy(unix_millis() + 2 * KEEP_MARKERS.as_millis() as u64).await.unwrap();
        assert_eq!(reader.load(b"k", 1).await.unwrap(), item(b"over it"));
        assert_eq!(conformance::keys(&*reader, 10).await, ["k"]);
    });
}
