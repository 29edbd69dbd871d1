//! Versions and heat outlive memory in the stores that Larder owns.

use larder_e2e::{
    block_on,
    dev::{Dev, Member, resource},
    fill,
    servers::{Postgres, S3},
    wait_until,
};
use larder_proto::cache::{GetRequest, PutRequest, cache_client::CacheClient};

use super::{catalog, done, flush, total};

fn version(member: &Member, key: &'static str) -> u64 {
    block_on(async {
        let mut client = CacheClient::connect(format!("http://{}", member.grpc)).await.unwrap();
        let request = GetRequest { cache: "catalog".into(), key: key.into(), ..Default::default() };
        client.get(request).await.unwrap().into_inner().version
    })
}

/// The new version, if the condition holds.
fn put(member: &Member, key: &'static str, if_version: Option<u64>) -> Option<u64> {
    block_on(async {
        let mut client = CacheClient::connect(format!("http://{}", member.grpc)).await.unwrap();
        let request = PutRequest {
            cache: "catalog".into(),
            key: key.into(),
            value: "small".into(),
            if_version,
            ..Default::default()
        };
        client.put(request).await.ok().map(|reply| reply.into_inner().version)
    })
}

const AT_ONCE: &str = "maxDelay: 10ms, offload: {rules: [{keyPrefix: cold, action: Archive}]}";

fn wait_offloaded(dev: &Dev) {
    wait_until("the offload", || total(dev, "larder_items") == 0.0);
}

fn compare_and_set_holds_across_an_offload(policy: &str) -> Dev {
    let dev = Dev::start(&catalog(policy), &["--members", "2"]);
    let first = put(&dev.members()[0], "cold", None).unwrap();
    wait_offloaded(&dev);
    let second = put(&dev.members()[0], "cold", Some(first)).expect("there was no rival");
    wait_offloaded(&dev);
    assert_eq!(put(&dev.members()[0], "cold", Some(first)), None);
    dev.replace_all(2);
    assert_eq!(version(&dev.members()[0], "cold"), second);
    dev
}

#[test]
fn a_table_keeps_versions() {
    let postgres = Postgres::start();
    let dev = compare_and_set_holds_across_an_offload(&postgres.policy(AT_ONCE));
    let member = &dev.members()[0];
    // By hand, and as a member of 0.1.0 writes it.
    for change in ["value = 'other'", "tags = '{other}', version = version + 1"] {
        let before = put(member, "cold", None).unwrap();
        wait_offloaded(&dev);
        postgres.sql(&format!("UPDATE items SET {change} WHERE key = 'cold'"));
        assert_eq!(put(member, "cold", Some(before)), None, "{change}");
    }
    let seen = version(member, "cold");
    wait_offloaded(&dev);
    assert!(put(member, "cold", Some(seen)).is_some());
}

#[test]
fn archives_keep_versions() {
    compare_and_set_holds_across_an_offload(&S3::start().policy(AT_ONCE));
}

fn what_was_read_is_warmed_before_what_was_written_last(policy: &str) {
    let resources = resource("CacheCluster", "shop", "memory: 64Mi") + &catalog(policy);
    let dev = Dev::start(&resources, &["--members", "2"]);
    let mut connection = dev.members()[0].connect();
    for keys in [0..100, 100..4000] {
        fill::write(&mut connection, keys).unwrap();
        flush(&dev);
    }
    let read = |dev: &Dev| assert_eq!(fill::lost(&mut dev.members()[0].connect(), 0..100), 0);
    (0..5).for_each(|_| read(&dev));
    // Two rounds of lists are waited for, since the first may have begun before the reads.
    let enough = done(&dev, "heat") + total(&dev, "larder_item_bytes") as usize / fill::VALUE_BYTES;
    wait_until("the lists", || {
        read(&dev);
        done(&dev, "heat") >= enough
    });

    dev.replace_all(2);
    wait_until("the warm-up", || dev.fullness() > 0.5);
    read(&dev);
    assert!(done(&dev, "load") < 10, "{} were cold", done(&dev, "load"));
}

#[test]
fn a_table_is_warmed_by_use() {
    what_was_read_is_warmed_before_what_was_written_last(&Postgres::start().policy(""));
}

#[test]
fn archives_are_warmed_by_use() {
    what_was_read_is_warmed_before_what_was_written_last(&S3::start().policy(""));
}

#[test]
fn a_row_that_memory_answers_for_does_not_move_down() {
    let postgres = Postgres::start();
    let tiers = "table: items}, moveDown: {after: 10s}}, {objectStore: {url: 'file://items'}}";
    let dev = Dev::start(&catalog(&postgres.policy("").replace("table: items}}", tiers)), &["--members", "2"]);
    let member = &dev.members()[0];
    for key in ["read", "unread"] {
        assert_eq!(member.say(&format!("SET {key} 1")), "OK");
        flush(&dev);
    }
    let in_table =
        || postgres.sql("SELECT encode(key, 'escape') FROM items WHERE cache = 'catalog' AND value IS NOT NULL");
    wait_until("a row to move", || member.say("GET read") == "1" && !in_table().contains("unread"));
    assert_eq!((in_table(), done(&dev, "load")), ("read".into(), 0));
}
