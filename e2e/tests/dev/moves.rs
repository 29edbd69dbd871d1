//! Regions that come and go while their keys are in use.

use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use larder_e2e::{
    block_on,
    dev::{Dev, Member, cache, resource},
    fill, keys, kinds,
    resp::Raw,
    servers::Postgres,
    wait_until,
    workload::Clients,
};
use larder_placement::{Cache, stored};
use larder_proto::cache::{GetRequest, PutRequest, cache_client::CacheClient};
use rustix::process::Signal;

fn colocated(name: &str, prefix: &str) -> String {
    resource("CacheRegion", name, &format!("cache: catalog, keyPrefix: '{prefix}', colocate: true"))
}

fn mapped(dev: &Dev) -> Cache {
    stored::decode(&std::fs::read(dev.path("state/map")).unwrap()).unwrap().caches.remove(0)
}

/// Waits until the map has so many regions, and their keys have moved.
fn wait_moved(dev: &Dev, regions: usize) {
    wait_until("the keys to move", || {
        let cache = mapped(dev);
        cache.regions.len() == regions && cache.moves.places.is_empty()
    });
}

fn apply(dev: &Dev, resources: &str) {
    assert!(dev.edit(resources).contains("Applied"));
    wait_moved(dev, resources.matches("CacheRegion").count());
}

fn wait_midway(dev: &Dev) {
    wait_until("some keys to have moved", || {
        mapped(dev).moves.current.is_some_and(|it| (1..70).contains(&it.percent()))
    });
}

/// How many partitions the first hundred keys lie in.
fn partitions(dev: &Dev) -> usize {
    let cache = mapped(dev);
    BTreeSet::from_iter((0..100).map(|number| cache.route(keys::name(number).as_bytes()).partition)).len()
}

/// Writes values of 10 kB.
fn write_ballast(member: &Member, prefix: &str, count: usize) {
    let value = "x".repeat(10_000);
    let commands = (0..count).map(|number| format!("SET {prefix}ballast:{number} {value}"));
    kinds::send_all(&mut Raw::connect(&member.redis), commands);
}

/// Runs `step` again and again beside `work`.
fn beside(mut step: impl FnMut() + Send, work: impl FnOnce()) {
    struct StopOnDrop<'a>(&'a AtomicBool);
    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !stop.load(Relaxed) {
                step();
            }
        });
        let _stop = StopOnDrop(&stop);
        work();
    });
}

#[test]
fn items_keep_everything_both_ways() {
    let plain = cache("catalog", "partitions: 64");
    let dev = Dev::start(&plain, &["--members", "3"]);
    let members = dev.members();
    let mut raw = Raw::connect(&members[0].redis);
    keys::write(&mut members[0].connect(), 0..2000);
    kinds::write(&mut raw, "key:small:", 5);
    kinds::write(&mut raw, "key:large:", 6000);
    let expected = ["key:small:", "key:large:"].map(|prefix| (prefix, kinds::read(&mut raw, prefix)));
    let put = || {
        let (cache, tags) = ("catalog".into(), vec!["sale".into()]);
        let request = PutRequest { cache, key: "key:tagged".into(), value: "v".into(), tags, ..Default::default() };
        let address = format!("http://{}", members[1].grpc);
        block_on(async {
            CacheClient::connect(address).await.unwrap().put(request).await.unwrap().into_inner().version
        })
    };
    let version = || {
        let request = GetRequest { cache: "catalog".into(), key: "key:tagged".into(), ..Default::default() };
        let address = format!("http://{}", members[2].grpc);
        block_on(async {
            CacheClient::connect(address).await.unwrap().get(request).await.unwrap().into_inner().version
        })
    };
    let mut written = put();

    for (resources, is_colocated) in [(plain.clone() + &colocated("keys", "key:"), true), (plain, false)] {
        let [mut untouched, mut absent] = [1, 2].map(|number| Raw::connect(&members[number].redis));
        assert_eq!([untouched.say("WATCH key:1"), absent.say("WATCH key:absent")], ["+OK", "+OK"]);
        assert_eq!([raw.say("SET key:absent 1"), raw.say("DEL key:absent")], ["+OK", ":1"]);
        apply(&dev, &resources);

        assert_eq!(partitions(&dev) == 1, is_colocated);
        keys::assert_intact(&mut members[1].connect(), 0..2000);
        for (prefix, expected) in &expected {
            kinds::assert_same(&mut raw, prefix, expected);
        }
        assert_eq!([members[2].say("DBSIZE"), members[2].say("LARDER.SCAN 0 TAG sale")], ["2013", "0 key:tagged"]);
        for (watcher, outcome) in [(&mut untouched, "*1 :1"), (&mut absent, "*-1")] {
            assert_eq!(["MULTI", "EXISTS key:1", "EXEC"].map(|command| watcher.say(command))[2], outcome);
        }
        assert_eq!(version(), written);
        assert!(std::mem::replace(&mut written, put()) < written);
    }
}

#[test]
fn a_large_region_moves_under_writes_and_scans() {
    let plain = cache("catalog", "partitions: 64, eviction: None");
    let dev = Dev::start(&plain, &["--members", "3"]);
    let members = dev.members();
    write_ballast(&members[0], "register:", 2500);
    let mut clients = Clients::start(&members, false);
    let mut scanner = members[1].connect();
    let scan = || {
        let all = redis::cmd("SCAN").cursor_arg(0).arg("MATCH").arg("*ballast*").arg("COUNT").arg(200).clone();
        assert_eq!(BTreeSet::<String>::from_iter(all.iter(&mut scanner).unwrap().map(Result::unwrap)).len(), 2500);
        assert_eq!(redis::cmd("KEYS").arg("*ballast*").query::<Vec<String>>(&mut scanner).unwrap().len(), 2500);
        // The clients have 64 keys at most.
        assert!((2500..=2564).contains(&redis::cmd("DBSIZE").query::<usize>(&mut scanner).unwrap()));
    };
    beside(scan, || {
        apply(&dev, &(plain.clone() + &colocated("registers", "register:")));
        apply(&dev, &plain);
    });
    assert!(mapped(&dev).moves.switches > 10);
    clients.wait_for_progress(&members);
    clients.finish(&members[0]).assert_flawless();
}

#[test]
fn a_blocked_worker_gets_every_job_in_order() {
    let plain = cache("catalog", "partitions: 16");
    let dev = Dev::start(&plain, &["--members", "3"]);
    let members = dev.members();
    let [mut producer, mut worker] = [0, 1].map(|number| Raw::connect(&members[number].redis));
    let mut count = 0;
    let one_job = || {
        worker.begin("BLMOVE bull:mail:wait bull:mail:active LEFT RIGHT 0");
        let push = format!("RPUSH bull:mail:wait {count}");
        kinds::send_all(&mut producer, ["MULTI", "INCR bull:mail:id", &push, "EXEC"].map(String::from));
        assert_eq!(worker.receive().0, format!("'{count}'"));
        count += 1;
    };
    let mut idle = Raw::connect(&members[2].redis);
    idle.begin("BLPOP bull:mail:marker 0");
    beside(one_job, || {
        for _ in 0..2 {
            apply(&dev, &(plain.clone() + &colocated("mail", "bull:mail:")));
            apply(&dev, &plain);
        }
    });
    assert_eq!(members[0].say("RPUSH bull:mail:marker wake"), "1");
    assert_eq!(idle.receive().to_string(), "*2 'bull:mail:marker' 'wake'");
    assert_eq!(
        ["GET bull:mail:id", "LLEN bull:mail:active"].map(|it| members[2].say(it)),
        [0; 2].map(|_| count.to_string())
    );
}

#[test]
fn pipelined_writes_keep_their_order() {
    let plain = cache("catalog", "partitions: 16");
    let dev = Dev::start(&plain, &["--members", "3"]);
    let mut raw = Raw::connect(&dev.members()[0].redis);
    let mut count = 0;
    let increments = vec!["INCR key:counter".to_owned(); 20];
    raw.begin_all(&increments);
    // Some writes are always on their way.
    let step = || {
        raw.begin_all(&increments);
        for _ in &increments {
            count += 1;
            assert_eq!(raw.receive().0, format!(":{count}"));
        }
    };
    beside(step, || {
        for _ in 0..2 {
            apply(&dev, &(plain.clone() + &colocated("keys", "key:")));
            apply(&dev, &plain);
        }
    });
}

#[test]
fn a_nearly_full_cache_evicts_nothing() {
    // The budget varies by a megabyte or two. In 64Mi that alone would use up the 20% that the test leaves free.
    let plain = resource("CacheCluster", "shop", "memory: 96Mi") + &cache("catalog", "partitions: 64, eviction: LRU");
    let dev = Dev::start(&plain, &["--members", "2"]);
    dev.wait_healed(2);
    let members = dev.members();
    let count = (members[0].metric("larder_budget_bytes") * 0.25) as usize / 10_000;
    write_ballast(&members[0], "key:", count);
    let filling = fill::to_share(&mut members[0].connect(), 0.8, || dev.fullness());

    apply(&dev, &(plain.clone() + &colocated("ballast", "key:ballast:")));
    apply(&dev, &plain);
    assert_eq!(members[1].say("DBSIZE"), (count + filling.len()).to_string());
}

#[test]
fn a_move_survives_a_kill_and_being_undone() {
    let plain = resource("CacheCluster", "shop", "memory: 128Mi") + &cache("catalog", "partitions: 16, eviction: None");
    let with_region = plain.clone() + &colocated("keys", "key:");
    let dev = Dev::start(&plain, &["--members", "4"]);
    dev.wait_healed(4);
    keys::write(&mut dev.members()[0].connect(), 0..2000);
    write_ballast(&dev.members()[0], "key:", 1500);

    dev.edit(&with_region);
    wait_midway(&dev);
    apply(&dev, &plain);
    assert!(partitions(&dev) > 1);

    dev.edit(&with_region);
    wait_midway(&dev);
    let map = stored::decode(&std::fs::read(dev.path("state/map")).unwrap()).unwrap();
    let destination = map.caches[0].partitions[map.caches[0].regions[0].home.unwrap().index()].primary().unwrap();
    let (killed, others): (Vec<_>, Vec<_>) =
        dev.members().into_iter().partition(|member| member.name == map.member(destination).unwrap().name);
    killed[0].signal(Signal::KILL);
    wait_moved(&dev, 1);
    assert_eq!((partitions(&dev), others[0].say("DBSIZE")), (1, "3500".into()));
    keys::assert_intact(&mut others[0].connect(), 0..2000);
}

#[test]
fn a_region_that_does_not_fit_is_held_back() {
    let plain = resource("CacheCluster", "shop", "memory: 64Mi")
        + &cache("catalog", "partitions: 64, copies: 1, eviction: LRU");
    let dev = Dev::start(&plain, &["--members", "4"]);
    dev.wait_healed(4);
    let members = dev.members();
    let count = (members[0].metric("larder_budget_bytes") * 1.2) as usize / 10_000;
    write_ballast(&members[0], "key:", count);
    keys::write(&mut members[0].connect(), 0..100);

    dev.edit(&(plain + &colocated("keys", "key:")));
    assert!(dev.wait_warning("cannot move yet").contains("would need room"));
    keys::write(&mut members[1].connect(), 100..200);
    assert_eq!(members[2].say("DBSIZE"), (count + 200).to_string());

    kinds::send_all(
        &mut Raw::connect(&members[0].redis),
        (100..count).map(|number| format!("DEL key:ballast:{number}")),
    );
    wait_moved(&dev, 1);
    assert_eq!((partitions(&dev), members[2].say("DBSIZE")), (1, "300".into()));
    keys::assert_intact(&mut members[3].connect(), 0..200);
}

#[test]
fn unstored_changes_move_while_the_store_is_down() {
    let mut postgres = Postgres::start();
    let plain = cache("catalog", "tierPolicy: store, partitions: 16") + &postgres.policy("write: OnOffload");
    let dev = Dev::start(&plain, &["--members", "3"]);
    let member = &dev.members()[0];
    keys::write(&mut member.connect(), 0..500);
    assert_eq!(["SET key:deleted 1", "LARDER.FLUSH", "DEL key:deleted"].map(|it| member.say(it)), ["OK", "OK", "1"]);
    keys::write(&mut member.connect(), 500..1000);

    postgres.stop();
    apply(&dev, &(plain + &colocated("keys", "key:")));
    assert_eq!(member.say("EXISTS key:deleted"), "0");
    postgres.resume();
    wait_until("a flush", || member.say("LARDER.FLUSH") == "OK");

    dev.replace_all(2);
    let member = &dev.members()[0];
    keys::assert_intact(&mut member.connect(), 0..1000);
    assert_eq!([member.say("EXISTS key:deleted"), member.say("DBSIZE")], ["0", "1000"]);
}

#[test]
fn regions_reached_by_name_keep_their_keys() {
    let plain = cache("catalog", "partitions: 16");
    let named = plain.clone() + &resource("CacheRegion", "carts", "cache: catalog, colocate: true");
    let dev = Dev::start(&named, &["--members", "2"]);
    let member = &dev.members()[0];
    for command in ["SET \u{1}carts\u{1}7 full", "LARDER.CREATEREGION tenant", "SET {tenant}:cart full"] {
        assert!(!member.say(command).contains("ERR"));
    }
    apply(&dev, &plain);
    apply(&dev, &named);
    assert_eq!(member.say("LARDER.SCAN 0 REGION carts"), "0 \u{1}carts\u{1}7");

    dev.edit(&(named + &colocated("braces", "{")));
    dev.wait_warning("The run-time region tenant");
    wait_until("no more to be made", || member.say("LARDER.CREATEREGION tenant").contains("about to take its keys"));
    assert_eq!([member.say("GET {tenant}:cart"), member.say("LARDER.DROPREGION tenant")], ["full", "1"]);
}
