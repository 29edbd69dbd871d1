//! Eviction, and the memory that the processes really take.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use larder_e2e::{
    block_on,
    dev::{Dev, Member, cache, resource},
    flood::flood,
    wait_until,
};
use larder_proto::cache::{GetRequest, PutRequest, cache_client::CacheClient};
use redis::{Connection, TypedCommands};

pub const MIB: usize = 1 << 20;

fn cluster(mebibytes: usize) -> String {
    resource("CacheCluster", "shop", &format!("memory: {mebibytes}Mi"))
}

fn fill(
    connection: &mut Connection,
    prefix: &str,
    keys: std::ops::Range<usize>,
    size: usize,
) -> redis::RedisResult<()> {
    let value = vec![1u8; size];
    keys.collect::<Vec<_>>().chunks(50).try_for_each(|batch| {
        let mut pipeline = redis::pipe();
        batch.iter().for_each(|number| _ = pipeline.set(format!("{prefix}{number}"), &value));
        pipeline.exec(connection)
    })
}

/// How many of the keys are there. Asking is a use of them.
fn present(connection: &mut Connection, prefix: &str, keys: std::ops::Range<usize>) -> usize {
    redis::cmd("EXISTS")
        .arg(keys.map(|number| format!("{prefix}{number}")).collect::<Vec<_>>())
        .query(connection)
        .unwrap()
}

#[track_caller]
pub fn assert_peak_under(members: &[Member], mebibytes: usize) {
    let peaks: Vec<usize> = members.iter().map(|member| member.memory("VmHWM") / MIB).collect();
    println!("peak resident MiB, of {mebibytes}: {peaks:?}");
    assert!(peaks.iter().all(|&peak| peak < mebibytes), "{peaks:?}");
}

#[test]
fn a_gibibyte_of_all_sizes_during_a_rebalance_stays_under_the_limit() {
    let dev = Dev::start(&(cluster(128) + &cache("sessions", "eviction: Adaptive")), &[]);
    let (members, written) = (dev.members(), AtomicUsize::new(0));
    let addresses: Vec<String> = members[..4].iter().map(|member| member.redis.clone()).collect();
    std::thread::scope(|scope| {
        scope.spawn(|| flood(&addresses, 64, 1024 * MIB, &written));
        wait_until("the members to fill", || written.load(Relaxed) > 300 * MIB);
        assert_peak_under(&members, 128);
        ["4", "6"].into_iter().for_each(|count| _ = dev.ask(&["dev", "scale", count]).unwrap());
    });
    assert!(members[..4].iter().all(|member| member.metric("larder_evicted_items_total") > 0.0));
    assert_peak_under(&dev.members(), 128);
}

#[test]
fn most_of_the_limit_holds_items_and_memory_that_is_freed_goes_back() {
    const SIZE: usize = 3000;
    const KEYS: usize = 100_000;
    let dev = Dev::start(&(cluster(256) + &cache("sessions", "eviction: Adaptive")), &["--members", "2"]);
    let members = dev.members();
    let mut connection = members[0].connect();
    fill(&mut connection, "", 0..KEYS, SIZE).unwrap();
    assert_peak_under(&members, 256);
    let share = members[1].metric("larder_items{") * SIZE as f64 / (256 * MIB - members[1].memory("RssFile")) as f64;
    println!("values alone take {:.1}% of what the program's code leaves of the limit", 100.0 * share);
    assert!(share >= 0.6, "{share}");

    (0..KEYS).collect::<Vec<_>>().chunks(1000).for_each(|batch| _ = connection.del(batch).unwrap());
    wait_until("the memory to go back", || members.iter().all(|member| member.memory("VmRSS") < 50 * MIB));
}

#[test]
fn large_values_over_many_grpc_calls_stay_under_the_limit() {
    let kept = resource("CacheRegion", "kept", "cache: sessions, keyPrefix: read, eviction: None");
    let dev =
        Dev::start(&(cluster(96) + &cache("sessions", "copies: 1, eviction: Adaptive") + &kept), &["--members", "1"]);
    block_on(async {
        let client = CacheClient::connect(format!("http://{}", dev.members()[0].grpc)).await.unwrap();
        let (mut calls, value) = (tokio::task::JoinSet::new(), bytes::Bytes::from(vec![1; MIB]));
        for (number, mut client) in std::iter::repeat_n(client, 200).enumerate() {
            let put = PutRequest {
                cache: "sessions".into(),
                key: number.to_string().into(),
                value: value.clone(),
                ..Default::default()
            };
            calls.spawn(async move { client.put(put).await.unwrap() });
        }
        assert_eq!(calls.join_all().await.len(), 200);
        let mut calls = tokio::task::JoinSet::new();
        for _ in 0..4 {
            let client = CacheClient::connect(format!("http://{}", dev.members()[0].grpc)).await.unwrap();
            let put =
                PutRequest { cache: "sessions".into(), key: "read".into(), value: value.clone(), ..Default::default() };
            client.clone().put(put).await.unwrap();
            for mut client in std::iter::repeat_n(client, 64) {
                let get = GetRequest { cache: "sessions".into(), key: "read".into(), ..Default::default() };
                calls.spawn(async move { client.get(get).await.unwrap().into_inner().value.map(|value| value.len()) });
            }
        }
        assert_eq!(calls.join_all().await, [Some(MIB); 256]);
    });
    assert_peak_under(&dev.members(), 96);
}

#[test]
fn the_largest_values_stay_under_the_limit_and_larger_ones_are_refused() {
    let dev = Dev::start(&(cluster(128) + &cache("sessions", "eviction: Adaptive")), &["--members", "3"]);
    let (members, value) = (dev.members(), vec![1u8; 2 * MIB]);
    let work = |number: usize| {
        let mut connection = members[number % 3].connect();
        for round in 0..20 {
            connection.set(number * 20 + round, &value).unwrap();
            redis::cmd("GET").arg(number * 20 + round).exec(&mut connection).unwrap();
        }
    };
    std::thread::scope(|scope| (0..12).for_each(|number| _ = scope.spawn(move || work(number))));
    assert_peak_under(&members, 128);
    let error = members[0].connect().set("large", vec![1u8; 33 * MIB]).unwrap_err();
    assert!(error.to_string().contains("this member's memory allows"), "{error}");
}

#[test]
fn without_eviction_a_full_cache_refuses_writes_and_goes_on_serving() {
    let dev = Dev::start(&(cluster(96) + &cache("sessions", "eviction: None")), &["--members", "3"]);
    let mut connection = dev.members()[0].connect();
    let refusal =
        (0..1000).find_map(|number| connection.set(number, vec![0u8; 100_000]).err().map(|error| (number, error)));
    let (written, error) = refusal.expect("the limit was passed");
    assert!(written >= 400 && error.code() == Some("OOM"), "after {written}: {error}");
    assert_eq!(present(&mut connection, "", 0..written), written);
    assert_peak_under(&dev.members(), 96);
    assert_eq!(connection.del((0..written).collect::<Vec<_>>()).unwrap(), written);
    wait_until("there to be room again", || connection.set("again", 1).is_ok());
}

#[test]
fn each_region_keeps_to_its_own_limit_by_its_own_policy() {
    let region = |name: &str, spec: &str| {
        resource("CacheRegion", name, &format!("cache: sessions, keyPrefix: '{name}:', {spec}"))
    };
    let limited = ["LRU", "LFU", "Adaptive", "None"]
        .map(|policy| region(&policy.to_lowercase(), &format!("eviction: {policy}, maxMemory: 1Mi")));
    let resources = cache("sessions", "partitions: 16") + &limited.concat() + &region("nested", "parent: none");
    let dev = Dev::start(&resources, &["--members", "2"]);
    // Half of the reads through either member are answered by a secondary.
    let (mut reader, mut writer) = (dev.members()[0].connect(), dev.members()[1].connect());
    fill(&mut writer, "other:", 0..500, 4000).unwrap();

    // About 250 items fit. Keys 0 to 50 are read often, and then a scan of 400 comes through.
    for (prefix, kept) in [("lru:", 0), ("lfu:", 50), ("adaptive:", 50)] {
        fill(&mut writer, prefix, 0..50, 3900).unwrap();
        let sent = || dev.members()[0].metric("larder_peer_sent_bytes_total");
        (0..40).for_each(|_| assert_eq!(present(&mut reader, prefix, 0..50), 50));
        // Once later reads have been reported, so have these.
        let before = sent();
        (0..4).for_each(|_| _ = present(&mut reader, "other:", 0..500));
        wait_until("the reads to be reported", || sent() > before + 4000.0);
        for batch in (50..450).step_by(10) {
            fill(&mut writer, prefix, batch..batch + 10, 3900).unwrap();
        }
        assert_eq!(
            (present(&mut reader, prefix, 0..50), present(&mut reader, prefix, 440..450)),
            (kept, 10),
            "{prefix}"
        );
        assert!((150..=270).contains(&present(&mut reader, prefix, 0..450)), "{prefix}");
    }

    fill(&mut writer, "none:", 0..150, 3900).unwrap();
    let refused = (0..500).find(|&number| fill(&mut writer, "nested:", number..number + 1, 3900).is_err());
    assert!(refused.is_some_and(|number| (80..140).contains(&number)), "{refused:?}");
    assert_eq!((present(&mut reader, "none:", 0..150), present(&mut reader, "other:", 0..500)), (150, 500));
}
