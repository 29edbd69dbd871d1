//! Regions that clients make, and regions that are kept to a zone.

use std::collections::{BTreeMap, BTreeSet};

use larder_e2e::{
    block_on,
    dev::{Dev, Member, cache, http, resource},
    keys,
    resp::Raw,
    servers::Postgres,
    wait_until,
};
use larder_proto::cache::{
    CreateRegionRequest, DropRegionRequest, GetRequest, ListRegionsRequest, PutRequest, cache_client::CacheClient,
};
use rustix::process::Signal;
use tonic::Code;

fn names(member: &Member) -> Vec<String> {
    let (mut connection, mut cursor, mut all) = (member.connect(), 0u64, Vec::new());
    loop {
        let (next, names): (u64, Vec<String>) =
            redis::cmd("LARDER.SCANREGIONS").arg(cursor).arg("COUNT").arg(1000).query(&mut connection).unwrap();
        all.extend(names);
        if next == 0 {
            return all;
        }
        cursor = next;
    }
}

fn put(region: &str, key: &str) -> PutRequest {
    let key = key.to_owned().into();
    PutRequest { cache: "catalog".into(), region: region.into(), key, value: "v".into(), ..Default::default() }
}

#[test]
fn a_hundred_thousand_regions_leave_the_map_as_it_is_and_outlast_a_member() {
    const COUNT: usize = 100_000;
    let dev = Dev::start(&cache("catalog", "copies: 2"), &[]);
    let (members, map) = (dev.members(), || std::fs::read(dev.path("state/map")).unwrap());
    dev.wait_healed(6);
    let before = map();
    std::thread::scope(|scope| {
        for (first, member) in members.iter().cycle().take(120).enumerate() {
            scope.spawn(move || {
                let mut raw = Raw::connect(&member.redis);
                for number in (first..COUNT).step_by(120) {
                    assert_eq!(raw.say(&format!("LARDER.CREATEREGION tenant-{number}")), ":1");
                }
            });
        }
    });
    assert!(map() == before && members[0].say("DBSIZE") == "0" && members[0].say("KEYS *").is_empty());
    members[5].signal(Signal::KILL);
    let all = names(&members[1]);
    assert_eq!((all.len(), BTreeSet::from_iter(&all).len()), (COUNT, COUNT));
}

#[test]
fn a_region_is_one_and_the_same_through_redis_grpc_and_http() {
    let declared = resource("CacheRegion", "declared", "cache: catalog");
    let dev = Dev::start(&(cache("catalog", "ttl: 1h") + &declared), &[]);
    let members = dev.members();
    let web = |request: &str| {
        let (method, path) = request.split_once(' ').unwrap();
        http(&members[2].http, &format!("{method} /v1/caches/catalog/{path} HTTP/1.1"), b"")
    };
    assert_eq!([web("PUT regions/a:1").0, web("PUT regions/a:1").0, web("PUT regions/%7Ba").0], [201, 204, 400]);
    assert!(members[0].say("LARDER.CREATEREGION declared").contains("the CacheRegion declared has this name"));
    block_on(async {
        let mut client = CacheClient::connect(format!("http://{}", members[1].grpc)).await.unwrap();
        assert_eq!(client.put(put("b", "cart")).await.unwrap_err().code(), Code::NotFound);
        let create = CreateRegionRequest { cache: "catalog".into(), region: "b".into() };
        assert!(client.create_region(create).await.unwrap().into_inner().created);
        for region in ["a:1", "b"] {
            client.put(put(region, "cart")).await.unwrap();
        }
        let list = ListRegionsRequest { cache: "catalog".into(), ..Default::default() };
        assert_eq!(client.list_regions(list).await.unwrap().into_inner().regions.len(), 2);
        assert_eq!(members[0].say("GET {b}:cart"), "v");
        assert_eq!(members[0].say("RPUSH {b}:queue x"), "1");
        assert_eq!(members[3].say("LARDER.SCAN 0 REGION a:1"), "0 {a:1}:cart");
        assert!(web("GET keys?region=a:1").1.contains(r#""key":"cart""#));

        let before = members[1].metric("larder_operations_total");
        let drop = || DropRegionRequest { cache: "catalog".into(), region: "b".into() };
        assert_eq!(client.drop_region(drop()).await.unwrap().into_inner().removed, 2);
        assert_eq!(members[1].metric("larder_operations_total") - before, 1.0);
        assert_eq!(client.drop_region(drop()).await.unwrap_err().code(), Code::NotFound);
        let get = GetRequest { cache: "catalog".into(), region: "b".into(), key: "cart".into() };
        assert_eq!(client.get(get).await.unwrap_err().code(), Code::NotFound);
    });
    assert_eq!([members[0].say("KEYS *"), members[0].say("FLUSHDB")], ["{a:1}:cart", "OK"]);
    assert_eq!(web("GET regions").1, r#"{"cursor":null,"regions":["a:1"]}"#);

    // These are too many for one step.
    let mut pipeline = redis::pipe();
    (0..20_000).for_each(|number| _ = pipeline.set(format!("{{a:1}}:{number}"), 1));
    pipeline.exec(&mut members[0].connect()).unwrap();
    assert_eq!(web("DELETE regions/a:1").1, r#"{"removed":20000}"#);
    assert_eq!([members[0].say("DBSIZE"), members[0].say("LARDER.DROPREGION a:1")], ["0", "ERR no such region"]);
}

#[test]
fn no_write_that_races_with_a_drop_outlives_it() {
    let dev = Dev::start(&cache("catalog", "partitions: 16"), &["--members", "3"]);
    let members = dev.members();
    for _ in 0..5 {
        members[0].say("LARDER.CREATEREGION busy");
        std::thread::scope(|scope| {
            for member in &members {
                scope.spawn(|| {
                    block_on(async {
                        let mut client = CacheClient::connect(format!("http://{}", member.grpc)).await.unwrap();
                        while client.put(put("busy", &fastrand::u64(..).to_string())).await.is_ok() {}
                    })
                });
            }
            wait_until("some writes", || members[0].say("DBSIZE") != "0");
            members[1].say("LARDER.DROPREGION busy").parse::<u64>().unwrap();
        });
        assert_eq!(members[0].say("DBSIZE"), "0");
    }
}

#[test]
fn a_region_is_not_evicted_with_its_items() {
    let dev = Dev::start(
        &(resource("CacheCluster", "shop", "memory: 64Mi") + &cache("catalog", "partitions: 4, eviction: LRU")),
        &["--members", "1"],
    );
    let member = &dev.members()[0];
    assert_eq!([member.say("LARDER.CREATEREGION old"), member.say("SET {old}:key 1")], ["1", "OK"]);
    let (mut connection, mut numbers) = (member.connect(), 0..);
    wait_until("all that was there to be evicted", || {
        for number in numbers.by_ref().take(100) {
            redis::cmd("SET").arg(number).arg(&[0u8; 50_000][..]).exec(&mut connection).unwrap();
        }
        member.metric("larder_evicted_items_total") > 500.0
    });
    assert_eq!((member.say("EXISTS {old}:key"), names(member)), ("0".into(), vec!["old".into()]));
}

#[test]
fn with_a_store_a_region_outlives_every_member_and_is_dropped_there_too() {
    let postgres = Postgres::start();
    let policy = postgres.policy("warmUp: {when: Never}, write: Through");
    let dev = Dev::start(&(cache("catalog", "tierPolicy: store, partitions: 16") + &policy), &["--members", "2"]);
    for command in ["LARDER.CREATEREGION a", "LARDER.CREATEREGION b", "MSET {a}:1 x {a}:2 x {b}:1 x"] {
        assert!(!dev.members()[0].say(command).contains("ERR"));
    }
    dev.replace_all(2);
    let member = &dev.members()[0];
    assert_eq!([member.say("LARDER.CREATEREGION a"), member.say("LARDER.DROPREGION a")], ["0", "2"]);
    dev.replace_all(2);
    let member = &dev.members()[0];
    assert_eq!(http(&member.http, "GET /v1/caches/catalog/keys/1?region=b HTTP/1.1", b""), (200, "x".into()));
    assert_eq!((member.say("KEYS *"), names(member)), ("{b}:1".into(), vec!["b".into()]));
}

#[test]
fn a_region_with_a_domain_is_led_by_all_members_of_that_zone_and_follows_it() {
    let resources = |zone: &str| {
        cache("catalog", "copies: 2")
            + &resource("CacheRegion", "near", &format!("cache: catalog, keyPrefix: 'key:', domain: {{zone: {zone}}}"))
    };
    let dev = Dev::start(&resources("b"), &[]);
    let is_led_evenly = |zone: &str, count: usize| {
        let map = larder_placement::stored::decode(&std::fs::read(dev.path("state/map")).unwrap()).unwrap();
        let (cache, mut led) = (&map.caches[0], BTreeMap::<_, BTreeSet<_>>::new());
        for partition in (0..3000).map(|number| cache.route(keys::name(number).as_bytes()).partition) {
            let primary = map.member(cache.partitions[partition.index()].primary().unwrap()).unwrap();
            led.entry(primary.name.clone()).or_default().insert(partition);
        }
        let there = BTreeSet::from_iter(dev.members().into_iter().filter(|it| it.zone == zone).map(|it| it.name));
        led.keys().eq(&there) && there.len() == count && led.values().all(|led| led.len().abs_diff(64 / count) <= 1)
    };
    wait_until("zone b to lead", || is_led_evenly("b", 2));
    keys::write(&mut dev.members()[0].connect(), 0..3000);
    assert!(dev.ask(&["locate", "key:1"]).unwrap().contains("among the 64 of the region near"));

    dev.ask(&["dev", "scale", "9"]).unwrap();
    wait_until("a third member to lead", || is_led_evenly("b", 3));
    assert!(dev.edit(&resources("c")).contains("Applied"));
    wait_until("zone c to lead", || is_led_evenly("c", 3));
    dev.wait_healed(9);
    keys::assert_intact(&mut dev.kill_zone("c")[0].connect(), 0..3000);
    dev.wait_warning("outside its domain");
}
