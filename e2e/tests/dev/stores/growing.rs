//! Tiers that are added to a cache which is running.

use larder_e2e::{
    dev::{Dev, cache, resource, secret},
    keys, kinds,
    resp::Raw,
    servers::Postgres,
    wait_until,
    workload::Clients,
};
use rustix::process::Signal;

use super::{catalog, edit_everywhere, flush, replace_all, rows, total};

const COUNT: usize = 30_000;

#[test]
fn a_first_store_is_given_what_is_in_memory_under_load_and_through_a_failover() {
    let postgres = Postgres::start();
    let dev = Dev::start(&cache("catalog", "partitions: 64"), &["--members", "3"]);
    let members = dev.members();
    keys::write(&mut members[0].connect(), 0..COUNT);
    let mut raw = Raw::connect(&members[0].redis);
    kinds::write(&mut raw, "kind:", 20_000);
    let expected = kinds::read(&mut raw, "kind:");
    assert_eq!(raw.say("SET lasting 1 EXAT 4102444800"), "+OK");
    assert_eq!(members[0].cli(&["SCRIPT", "LOAD", "return 41"]).len(), 40);
    // Until its policy is there, the cache goes on without one.
    assert!(dev.edit(&catalog("")).contains("pplied"));
    assert_eq!(raw.say("SET meanwhile 1"), "+OK");

    let mut clients = Clients::start(&members[..2], false);
    let slow = "CREATE TRIGGER slow AFTER INSERT ON items EXECUTE FUNCTION slow()";
    postgres.sql(
        "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(0.5); RETURN NULL; END'",
    );
    edit_everywhere(&dev, &catalog(&postgres.policy("")));
    wait_until("the table", || postgres.try_sql(slow).is_ok());
    dev.wait_warning("items are left");
    assert!(rows(&postgres) < COUNT);
    members[2].signal(Signal::KILL);
    clients.wait_for_progress(&members[..2]);
    postgres.sql("DROP TRIGGER slow ON items");
    wait_until("the rest", || {
        dev.warnings().iter().all(|it| !it.contains("items are left")) && rows(&postgres) > COUNT
    });
    clients.finish(&members[0]).assert_flawless();

    flush(&dev);
    wait_until("the script", || postgres.sql("SELECT count(*) FROM items WHERE cache = 'catalog_scripts'") == "1");
    replace_all(&dev);
    let member = &dev.members()[0];
    keys::assert_intact(&mut member.connect(), 0..COUNT);
    kinds::assert_same(&mut Raw::connect(&member.redis), "kind:", &expected);
    assert_eq!([member.say("EXPIRETIME lasting"), member.say("GET meanwhile")], ["4102444800", "1"]);
}

#[test]
fn a_full_cache_that_is_given_a_store_drops_nothing_before_it_is_stored() {
    let postgres = Postgres::start();
    let cluster = resource("CacheCluster", "shop", "memory: 128Mi");
    let dev = Dev::start(&(cluster.clone() + &cache("catalog", "partitions: 64")), &["--members", "2"]);
    let mut connection = dev.members()[0].connect();
    let written = larder_e2e::fill::to_share(&mut connection, 0.85, || dev.fullness());
    edit_everywhere(&dev, &(cluster + &catalog(&postgres.policy(""))));
    wait_until("the offload", || dev.fullness() < 0.75 && rows(&postgres) == written.len());
    assert_eq!(larder_e2e::fill::lost(&mut connection, written), 0);
}

#[test]
fn a_disk_and_a_further_store_are_added() {
    let postgres = Postgres::start();
    let with = |tiers: &str| {
        resource("CacheCluster", "shop", "memory: 64Mi")
            + &catalog(&resource("TierPolicy", "store", &format!("tiers: [{tiers}]")))
            + &secret("db", &[("url", &postgres.url())])
    };
    let (bucket, table) = ("{objectStore: {url: 'file://items'}}", "{postgres: {secretRef: {name: db}, table: items}}");
    let dev = Dev::start(&with(bucket), &["--members", "2"]);
    let mut connection = dev.members()[0].connect();
    keys::write(&mut connection, 0..2000);
    flush(&dev);
    assert!(dev.edit(&with(&format!("{table}, {bucket}"))).contains("cannot be changed"));
    edit_everywhere(&dev, &with(&format!("{bucket}, {table}")));
    wait_until("the further store", || rows(&postgres) == 2000);

    edit_everywhere(&dev, &with(&format!("{{disk: {{size: 1Gi}}}}, {bucket}, {table}")));
    larder_e2e::fill::write(&mut connection, 0..2000).unwrap();
    wait_until("the disk", || total(&dev, "larder_disk_bytes") > 0.0);
    keys::assert_intact(&mut connection, 0..2000);
}
