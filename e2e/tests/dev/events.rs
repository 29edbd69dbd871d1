//! Notifications, and the near cache that they keep fresh.

use std::{
    collections::BTreeSet,
    io::{BufRead, BufReader, Write},
    net::TcpStream,
    time::{Duration, Instant},
};

use larder_e2e::{
    PATIENCE,
    dev::{Dev, Member, cache, http, resource},
    keys,
    resp::Raw,
    wait_until,
};
use redis::TypedCommands;
use rustix::process::Signal;
use serde_json::Value;

/// Each server-sent event's name and data, after `ready`.
fn listen(member: &Member, query: &str) -> impl Iterator<Item = (String, Value)> + use<> {
    let mut events = follow(member, query, "").map(|(name, data, _)| (name, data));
    assert_eq!(events.next().unwrap().0, "ready");
    events
}

/// Each server-sent event's name, data and id. `headers` end with a line break.
fn follow(
    member: &Member,
    query: &str,
    headers: &str,
) -> impl Iterator<Item = (String, Value, Option<String>)> + use<> {
    let mut stream = TcpStream::connect(&member.http).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(stream, "GET /v1/caches/sessions/events?{query} HTTP/1.0\r\nHost: localhost\r\n{headers}\r\n").unwrap();
    let mut lines = BufReader::new(stream).lines().map(Result::unwrap);
    std::iter::from_fn(move || {
        let name = lines.find_map(|line| line.strip_prefix("event: ").map(String::from))?;
        let rest = Vec::from_iter(lines.by_ref().take_while(|line| !line.is_empty()));
        let field = |name: &str| rest.iter().find_map(|line| line.strip_prefix(name));
        Some((name, serde_json::from_str(field("data: ")?).unwrap(), field("id: ").map(String::from)))
    })
}

#[test]
fn a_subscriber_goes_on_at_another_member_from_where_it_was_or_is_told_of_the_gap() {
    let dev = Dev::start(&cache("sessions", "copies: 2"), &[]);
    let members = dev.members();
    let mut events = follow(&members[0], "resumable", "");
    assert_eq!(events.next().map(|(name, _, id)| (name, id.is_some())), Some(("ready".into(), true)));
    keys::write(&mut members[1].connect(), 0..2000);
    assert_eq!(events.by_ref().filter(|(name, ..)| name == "put").take(2000).count(), 2000);
    // The first may have been made just before the last event.
    let position = (0..2).map(|_| members[1].say("SET last 1")).filter_map(|_| events.find_map(|(.., id)| id)).last();
    let resume =
        |member: &Member| follow(member, "", &format!("Last-Event-ID: {}\r\n", position.as_ref().unwrap())).skip(1);

    members[0].signal(Signal::KILL);
    keys::write(&mut members[1].connect(), 2000..3000);
    let missed = resume(&members[2]).take_while(|(name, ..)| name != "checkpoint");
    let mut missed = BTreeSet::from_iter(missed.map(|(name, data, _)| data["key"].as_str().map_or(name, String::from)));
    missed.remove("last");
    assert_eq!(missed, BTreeSet::from_iter((2000..3000).map(keys::name)));

    dev.wait_healed(5);
    members[1..5].iter().for_each(|member| member.signal(Signal::KILL));
    wait_until("the partitions to start over", || members[5].metric("larder_partitions_lost_total") > 0.0);
    assert!(resume(&members[5]).take_while(|(name, ..)| name != "checkpoint").any(|(name, ..)| name == "gap"));
    let (status, _) = http(&members[5].http, "GET /v1/caches/sessions/events?resumeFrom=AAAA HTTP/1.1", b"");
    assert_eq!(status, 400);
}

#[test]
fn a_subscriber_hears_of_its_region_or_key_whatever_happens_to_it() {
    let region =
        resource("CacheRegion", "carts", "cache: sessions, keyPrefix: 'cart:', maxMemory: 64Ki, eviction: Adaptive");
    let dev = Dev::start(&(cache("sessions", "partitions: 1") + &region), &["--members", "3"]);
    let (mut carts, mut one) = (listen(&dev.members()[0], "region=carts"), listen(&dev.members()[1], "key=other"));
    let mut raw = Raw::connect(&dev.members()[2].redis);
    ["set cart:1 a", "set other b", "del cart:1", "set cart:2 c px 1"]
        .into_iter()
        .for_each(|command| _ = raw.say(command));
    let heard = carts
        .by_ref()
        .take(4)
        .map(|(name, data)| format!("{name} {} {}", data["region"], data["key"]).replace('"', ""));
    assert_eq!(Vec::from_iter(heard), ["put carts 1", "remove carts 1", "put carts 2", "expire carts 2"]);
    assert_eq!(one.next().unwrap().1["key"], "other");
    (0..100).for_each(|number| _ = raw.say(&format!("set cart:{number} {}", "v".repeat(2000))));
    assert!(carts.any(|(name, _)| name == "evict"));
}

#[test]
fn a_subscriber_misses_nothing_through_a_failover_and_is_told_when_a_partition_is_lost() {
    let dev = Dev::start(&cache("sessions", "partitions: 64"), &["--members", "4", "--zones", "4"]);
    let members = dev.members();
    let (mut events, mut unheard) = (listen(&members[0], ""), BTreeSet::from_iter((0..6000).map(keys::name)));
    std::thread::scope(|scope| {
        scope.spawn(|| keys::write(&mut members[1].connect(), 0..6000));
        while !unheard.is_empty() {
            let (name, data) = events.next().unwrap();
            assert_eq!(name, "put");
            if unheard.remove(data["key"].as_str().unwrap()) && unheard.len() == 5000 {
                members[3].signal(Signal::KILL);
            }
        }
    });
    dev.wait_healed(3);
    members[1..3].iter().for_each(|member| member.signal(Signal::KILL));
    assert_eq!(events.next().unwrap().0, "gap");
}

#[test]
fn a_subscriber_that_does_not_read_is_told_of_the_gap_in_bounded_memory() {
    let dev = Dev::start(
        &(resource("CacheCluster", "shop", "memory: 64Mi") + &cache("sessions", "partitions: 16")),
        &["--members", "1"],
    );
    let member = dev.members().remove(0);
    let (mut events, mut channel, mut writer) = (listen(&member, ""), Raw::connect(&member.redis), member.connect());
    channel.say("subscribe news");
    for _ in 0..4000 {
        writer.set("k".repeat(30_000), 1).unwrap();
        writer.publish("news", "m".repeat(30_000)).unwrap();
    }
    assert!(member.memory("VmHWM") < 64 << 20 && events.any(|(name, _)| name == "gap"));
    // The subscriber is disconnected, which may be in the middle of a message.
    let received = std::io::copy(&mut channel.0, &mut std::io::sink()).unwrap();
    assert!(received < 4000 * 30_000, "{received}");
}

#[test]
fn a_near_cache_answers_in_the_pod_is_invalidated_and_reads_its_own_writes() {
    for spec in
        ["copies: 1, nearCache: {maxMemory: 1Mi, maxStaleness: 1h}", "mode: Local, nearCache: {maxStaleness: 1h}"]
    {
        let dev = Dev::start(&cache("sessions", &format!("partitions: 64, {spec}")), &["--members", "3"]);
        let (reader, mut here, mut there) =
            (dev.members().remove(0), dev.members()[0].connect(), dev.members()[1].connect());
        keys::write(&mut there, 0..300);
        wait_until("reads to stay in the pod", || {
            let before = reader.metric("larder_peer_sent_requests");
            keys::assert_intact(&mut here, 0..300);
            reader.metric("larder_peer_sent_requests") == before
        });
        for key in (0..30).map(keys::name) {
            here.set(&key, "mine").unwrap();
            assert_eq!(here.get(&key).unwrap().unwrap(), "mine");
            there.set(&key, "theirs").unwrap();
            wait_until("the invalidation", || here.get(&key).unwrap().unwrap() == "theirs");
        }
        keys::write(&mut there, 0..10_000);
        keys::assert_intact(&mut here, 0..10_000);
        assert_eq!(reader.metric("larder_near_bytes") <= f64::from(1 << 20), spec.contains("1Mi"));
    }
}

#[test]
fn a_pod_that_hears_nothing_serves_nothing_staler_than_the_bound() {
    let bound = Duration::from_millis(300);
    let dev = Dev::start(
        &cache("sessions", "partitions: 16, copies: 1, nearCache: {maxStaleness: 300ms}"),
        &["--members", "2"],
    );
    let (members, mut here) = (dev.members(), dev.members()[0].connect());
    let is_remote =
        |key: &String| dev.json(&["locate", key])["caches"][0]["copies"][0]["name"] == members[1].name.as_str();
    let key = (0..).map(keys::name).find(is_remote).unwrap();
    here.set(&key, "old").unwrap();
    wait_until("the near cache to answer", || here.get(&key).is_ok() && members[0].metric("larder_near_hits") > 0.0);
    members[1].signal(Signal::STOP);
    let cut = Instant::now();
    here.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
    while let Some(began) = Some(Instant::now()).filter(|_| here.get(&key).is_ok()) {
        assert!(began < cut + bound);
    }
    members[1].signal(Signal::CONT);
}
