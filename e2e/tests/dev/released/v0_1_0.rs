//! What release 0.1.0 stored.

use std::{process::Command, sync::Arc, time::Duration};

use larder_coordinator::{Coordinator, is_too_old};
use larder_e2e::{
    dev::{Dev, connect, secret},
    keys, kinds,
    resp::Raw,
    run,
    servers::Postgres,
};
use larder_placement::{ClusterMap, Protocol, Report, Time, stored};

use super::{HERE, inputs};

/// The databases of `catalog` (a table), `media` (archives) and `ledger` (a table whose rows have moved to archives).
/// Each was given `key:0` to `key:49`, then [`SIZES`] and [`WRITES`].
const DATABASES: [u8; 3] = [1, 2, 4];

/// For [`kinds::write`].
const SIZES: [(&str, usize); 2] = [("small:", 10), ("medium:", 600)];

/// `large:list` and `large:string` were given this many elements, and so are stored in pieces.
const LARGE: usize = 20_000;

/// A command, one that reads its effect, and the reply.
const WRITES: [(&str, &str, &str); 8] = [
    ("HSET fields a 1", "HGET fields a", "'1'"),
    ("HEXPIREAT fields 4102444800 FIELDS 1 a", "HEXPIRETIME fields FIELDS 1 a", "*1 :4102444800"),
    ("PFADD sketch a b c", "PFCOUNT sketch", ":3"),
    ("GEOADD places 13.4 52.5 berlin", "GEOSEARCH places FROMLONLAT 13 52 BYRADIUS 99 km", "*1 'berlin'"),
    ("LARDER.SET tagged 1 TAGS books/fiction", "LARDER.TAGS tagged", "*1 'books/fiction'"),
    ("LARDER.CREATEREGION tenant", "LARDER.CREATEREGION tenant", ":0"),
    ("SET key:48 replaced", "GET key:48", "'replaced'"),
    ("DEL key:49", "EXISTS key:49", ":0"),
];

fn select(dev: &Dev, database: u8) -> Raw {
    let mut connection = Raw::connect(&dev.members()[0].redis);
    assert_eq!(connection.say(&format!("SELECT {database}")), "+OK");
    connection
}

fn assert_large_values(connection: &mut Raw, count: usize) {
    let elements = Vec::from_iter((0..count).map(|number| format!("element:{number:08}")));
    assert!(connection.say("GET large:string") == format!("'{}'", elements.concat()));
    assert!(connection.say("LRANGE large:list 0 -1") == format!("*{count} '{}'", elements.join("' '")));
}

/// The names on all pages of a scan.
fn scan_all(connection: &mut Raw, command: &str) -> String {
    let (name, options) = command.split_once(" 0 ").unwrap();
    let mut cursor = "0".to_owned();
    let mut found = Vec::new();
    loop {
        let page = connection.ask(&Vec::from_iter([name, &cursor].into_iter().chain(options.split(' '))));
        found.extend(page.1[1].1.iter().map(|key| key.0.clone()));
        cursor = page.1[0].0.replace('\'', "");
        if cursor == "0" {
            return found.join(" ");
        }
    }
}

#[test]
fn stores_open_whole_and_take_new_writes() {
    let postgres = Postgres::start();
    postgres.restore(format!("{HERE}/0.1.0/postgres.sql.gz").as_ref());
    let folder = Arc::new(tempfile::tempdir().unwrap());
    let state = folder.path().join("state");
    std::fs::create_dir(&state).unwrap();
    run(Command::new("cp").args(["-r", &format!("{HERE}/0.1.0/archives")]).arg(&state)).unwrap();
    let resources = include_str!("0.1.0/resources.yaml").to_owned() + &secret("db", &[("url", &postgres.url())]);
    let start = || Dev::spawn(folder.clone(), &resources, &["--members", "3"]).ready();

    let mut dev = start();
    // Database 0 has no store, and shows what the same commands come to.
    let expected = SIZES.map(|(prefix, elements)| {
        let mut connection = select(&dev, 0);
        kinds::write(&mut connection, prefix, elements);
        kinds::read(&mut connection, prefix)
    });
    for database in DATABASES {
        let mut connection = select(&dev, database);
        keys::assert_intact(&mut connect(&format!("{}/{database}", dev.members()[1].redis)).unwrap(), 0..48);
        for ((prefix, _), expected) in SIZES.iter().zip(&expected) {
            kinds::assert_same(&mut connection, prefix, expected);
        }
        assert_large_values(&mut connection, LARGE);
        for (write, read, reply) in WRITES {
            assert_eq!(connection.say(read), reply, "after {write} in database {database}");
        }
        assert_eq!(scan_all(&mut connection, "LARDER.SCAN 0 TAG books"), "'tagged'");
        assert_eq!(scan_all(&mut connection, "LARDER.SCANREGIONS 0 COUNT 100"), "'tenant'");
        assert_eq!(connection.say("DBSIZE"), ":67");
        assert!(connection.say("INFO memory").contains("allkeys-lru"), "the stored policy is kept");
        let more = ["list", "string"].map(|kind| kinds::adding(kind, &format!("large:{kind}"), LARGE));
        kinds::send_all(&mut connection, more.into_iter().chain(["DEL key:0".into()]));
    }
    assert_eq!(scan_all(&mut select(&dev, 2), "LARDER.SCAN 0 REGION numbered").split(' ').count(), 48);
    // `stock` was given HSET a:1 stock 7, HSET b:3 name pan and DEL a:2, each of which left a fence.
    let mut stock = select(&dev, 3);
    let replies = ["HINCRBY a:1 stock 1", "HGET b:3 name", "HSET a:2 name pot"].map(|command| stock.say(command));
    assert_eq!(replies, [":8", "'pan'", ":1"]);
    assert!(dev.interrupt().success());

    let dev = start();
    for database in DATABASES {
        let mut connection = select(&dev, database);
        assert_large_values(&mut connection, LARGE + 1);
        assert_eq!(connection.say("EXISTS key:0 key:1"), ":1");
    }
    assert_eq!(postgres.sql("SELECT * FROM stock ORDER BY id"), "a|1|kettle|8\na|2|pot|\nb|3|pan|");
}

fn holders(map: &ClusterMap, key: &str) -> (u16, Vec<String>) {
    let cache = map.cache_named("sessions").unwrap();
    let partition = cache.route(key.as_bytes()).partition;
    let names = cache.partitions[partition.index()].holders().map(|id| map.member(id).unwrap().name.clone());
    (partition.0, names.collect())
}

#[test]
fn new_operator_takes_the_map_over_and_moves_nothing() {
    let map = stored::decode(include_bytes!("0.1.0/map")).unwrap();
    // As the release's `larder locate` had them.
    assert_eq!(holders(&map, "cart:7"), (20, vec!["shop-5".into(), "shop-3".into()]));
    assert_eq!(holders(&map, "admin:1"), (12, vec!["shop-4".into(), "shop-3".into()]));
    assert_eq!(holders(&map, "local:1"), (0, vec!["shop-0".into(), "shop-5".into()]));
    assert!(map.protocol == Protocol::V2 && !is_too_old(&map, &inputs(&map)));

    let mut coordinator = Coordinator::new(map.clone(), inputs(&map), Time(0));
    for member in &map.members {
        coordinator.handle_hello(member.id, member.uid.clone(), member.address.clone(), Time(0));
    }
    for now in (1..=60).map(|step| Time(0) + step * Duration::from_millis(250)) {
        for member in &map.members {
            let report = Report { epoch: map.epoch, protocol: Protocol::V2, ..Report::default() };
            assert!(coordinator.handle_report(member.id, report, now));
        }
        // The release has not noted how much memory the cluster has.
        if let Some(next) = coordinator.propose(now, 0) {
            assert_eq!(next.reserve.automatic, 0);
            assert!(ClusterMap { epoch: map.epoch, reserve: map.reserve, ..next } == map);
        }
    }
}
