//! What users stored with a release must open whole in every later one. If a test here fails, add a migration.

mod v0_1_0;

use std::{process::Command, sync::Arc};

use larder_coordinator::{CacheSpec, Inputs, Pod, RegionSpec, is_too_old};
use larder_e2e::{
    dev::{Dev, secret},
    keys, run,
    servers::Postgres,
};
use larder_placement::{ClusterMap, stored};

const HERE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/dev/released");

/// What `catalog` and `media` were given after `key:0` to `key:49`: a command, one that reads its effect, and the reply.
const WRITES: [(&str, &str, &str); 8] = [
    ("HSET hash a 1 b 2", "HGETALL hash", "a 1 b 2"),
    ("SADD set a b", "SMISMEMBER set a b c", "1 1 0"),
    ("ZADD ranking 1.5 a 2 b", "ZRANGE ranking 0 -1 WITHSCORES", "a 1.5 b 2"),
    ("SET lasting 1 EXAT 4102444800", "EXPIRETIME lasting", "4102444800"),
    ("SET key:48 replaced", "GET key:48", "replaced"),
    ("DEL key:49", "EXISTS key:49", "0"),
    ("INCRBY counter 41", "INCR counter", "42"),
    ("SET Grüße ☃", "GET Grüße", "☃"),
];

#[test]
fn its_resources_tables_and_archives_open_whole_and_take_new_writes() {
    let (postgres, folder) = (Postgres::start(), Arc::new(tempfile::tempdir().unwrap()));
    postgres.sql(include_str!("postgres.sql"));
    std::fs::create_dir(folder.path().join("state")).unwrap();
    run(Command::new("cp").args(["-r", &format!("{HERE}/archives")]).arg(folder.path().join("state"))).unwrap();
    let resources = include_str!("resources.yaml").to_owned() + &secret("db", &[("url", &postgres.url())]);
    let start = || Dev::spawn(folder.clone(), &resources, &["--members", "3"]).ready();
    let say = |dev: &Dev, database: &str, command: &str| dev.members()[0].say(&format!("-n {database} {command}"));

    let mut dev = start();
    for database in ["1", "2"] {
        let address = format!("{}/{database}", dev.members()[1].redis);
        keys::assert_intact(&mut larder_e2e::dev::connect(&address).unwrap(), 0..48);
        WRITES.iter().for_each(|(write, read, reply)| assert_eq!(say(&dev, database, read), *reply, "after {write}"));
        assert_eq!(say(&dev, database, "DBSIZE"), "55");
        assert_eq!([say(&dev, database, "SET key:49 back"), say(&dev, database, "DEL key:0")], ["OK", "1"]);
    }
    // `stock` was given HSET 1 stock 7, HSET 3 name pan and DEL 2, each of which left a fence.
    assert_eq!([say(&dev, "3", "HGETALL 1"), say(&dev, "3", "EXISTS 2")], ["name kettle stock 7", "0"]);
    assert_eq!([say(&dev, "3", "HINCRBY 1 stock 1"), say(&dev, "3", "HSET 2 name pot")], ["8", "1"]);
    assert!(dev.interrupt().success());

    let dev = start();
    for database in ["1", "2"] {
        let found = ["GET key:49", "EXISTS key:0", "GET counter"].map(|read| say(&dev, database, read));
        assert_eq!(found, ["back", "0", "42"]);
    }
    assert_eq!(postgres.sql("SELECT * FROM stock ORDER BY id"), "1|kettle|8\n2|pot|\n3|pan|");
}

/// The inputs from which the map was made, as far as it tells.
fn inputs(map: &ClusterMap) -> Inputs {
    let cache = |cache: &larder_placement::Cache| CacheSpec {
        id: cache.id,
        name: cache.name.clone(),
        partitions: cache.partitions.len(),
        settings: cache.settings.clone(),
        is_deleted: false,
        regions: Vec::from_iter(
            cache.regions.iter().map(|it| RegionSpec { region: it.clone(), colocate: it.home.is_some() }),
        ),
    };
    let pod = |member: &larder_placement::Member| {
        let (labels, memory) = (Some(member.position.labels.clone()), member.memory);
        (
            member.uid.clone(),
            Pod { name: member.name.clone(), node: member.node.clone(), labels, memory, ..Pod::default() },
        )
    };
    Inputs {
        topology: map.topology.clone(),
        failure_timeout: map.failure_timeout,
        caches: map.caches.iter().map(cache).collect(),
        pods: map.members.iter().map(pod).collect(),
        ..Inputs::default()
    }
}

#[test]
fn map_of_protocol_one_opens_and_is_left_alone() {
    let map = stored::decode(include_bytes!("map")).unwrap();
    assert_eq!(Vec::from_iter(map.caches.iter().map(|cache| &*cache.name)), ["catalog", "media", "sessions", "stock"]);
    // As the release's `larder locate` had them.
    for (key, partition, owners) in [("cart:7", 20, ["shop-3", "shop-2"]), ("admin:1", 12, ["shop-3", "shop-5"])] {
        let cache = map.cache_named("sessions").unwrap();
        let found = cache.route(key.as_bytes()).partition;
        let names = cache.partitions[found.index()].holders().map(|id| &*map.member(id).unwrap().name);
        assert_eq!((found.0, Vec::from_iter(names)), (partition, owners.to_vec()));
    }
    assert!(is_too_old(&map, &inputs(&map)));
}
