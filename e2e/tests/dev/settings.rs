//! Settings of a cache and its cluster that no other test drives.

use std::time::{Duration, Instant};

use larder_e2e::{
    dev::{Dev, cache, resource},
    keys, wait_until,
};
use redis::TypedCommands;
use rustix::process::Signal;

#[test]
fn with_a_bound_on_staleness_async_copies_are_read_in_their_pod() {
    let everywhere =
        |more: &str| cache("sessions", &format!("mode: Replicated, replication: Async, partitions: 64{more}"));
    let dev = Dev::start(&everywhere(""), &[]);
    let (reader, mut there) = (dev.members().remove(0), dev.members()[1].connect());
    let mut here = reader.connect();
    keys::write(&mut there, 0..600);
    let forwarded = |here: &mut redis::Connection| {
        let before = reader.metric("larder_peer_sent_requests");
        keys::assert_intact(here, 0..600);
        reader.metric("larder_peer_sent_requests") - before
    };
    assert!(forwarded(&mut here) > 400.0);
    assert!(dev.edit(&everywhere(", maxStaleness: 1m")).contains("Applied"));
    wait_until("reads to stay in the pod", || forwarded(&mut here) == 0.0);
    there.set("news", "fresh").unwrap();
    wait_until("a write to show", || here.get("news").unwrap().is_some());

    // What it reads after an invalidation must not be older than that.
    let mut tracking = larder_e2e::resp::Raw::connect(&reader.redis);
    ["HELLO 3", "CLIENT TRACKING ON"].into_iter().for_each(|command| _ = tracking.say(command));
    assert!(forwarded(&mut here) > 400.0);
}

#[test]
fn a_copy_whose_primary_is_silent_is_read_only_within_the_bound() {
    for (bound, is_read) in [("1h", true), ("200ms", false)] {
        let spec = format!("replication: Async, partitions: 1, maxStaleness: {bound}");
        let resources = resource("CacheCluster", "shop", "failureTimeout: 5m") + &cache("sessions", &spec);
        let dev = Dev::start(&resources, &["--members", "2"]);
        let name = dev.json(&["locate", "key"])["caches"][0]["copies"][0]["name"].take();
        let (primary, others): (Vec<_>, Vec<_>) = dev.members().into_iter().partition(|member| name == *member.name);
        let reader = &others[0];
        assert_eq!(primary[0].say("SET key old"), "OK");
        wait_until("a read to stay in the pod", || {
            let before = reader.metric("larder_peer_sent_requests");
            reader.say("GET key") == "old" && reader.metric("larder_peer_sent_requests") == before
        });
        primary[0].signal(Signal::STOP);
        let stopped = Instant::now();
        wait_until("the shorter bound to pass", || stopped.elapsed() > Duration::from_millis(400));
        let said = reader.say("GET key");
        assert!(if is_read { said == "old" } else { said.contains("did not answer in time") }, "{bound}: {said}");
    }
}

#[test]
fn settings_that_surprise_are_applied_with_a_warning() {
    let dev = Dev::start(&cache("sessions", "partitions: 16"), &["--members", "2"]);
    for (spec, words) in [
        ("placement: {strategy: Nearest}", "copies on one host"),
        ("placement: {weights: false}", "also stops the balancer"),
        ("mode: Replicated, copies: 3", "copies: 3 does nothing with mode: Replicated"),
        ("mode: Local, copies: 3", "copies: 3 does nothing with mode: Local"),
    ] {
        assert!(dev.edit(&cache("sessions", &format!("partitions: 16, {spec}"))).contains("Applied"));
        wait_until(words, || dev.output().contains(words));
    }
    assert!(dev.edit(&cache("sessions", "partitions: 16, maxStaleness: 1s")).contains("needs replication: Async"));
}

#[test]
fn placement_follows_its_strategy_its_probes_and_the_nodes_rules() {
    let rules = "topology: {nodeRules: [{matchLabels: {topology.kubernetes.io/zone: a}, failureProbability: 0.5}]}";
    let placed = |spec: &str| {
        resource("CacheCluster", "shop", rules) + &cache("sessions", &format!("partitions: 60, placement: {{{spec}}}"))
    };
    let dev = Dev::start(&placed("strategy: Nearest"), &[]);
    let of_cache = |name: &str| dev.json(&["status"])["caches"][0][name].take();
    assert_eq!((of_cache("survives"), of_cache("exceptions")), ("host".into(), 0.into()));
    dev.edit(&placed("strategy: Nearest, minSeparation: zone, probes: 1"));
    wait_until("copies in two zones", || of_cache("survives") == "zone" && of_cache("exceptions") != 0);

    let in_zone_a = || {
        let there = dev.members().into_iter().filter(|member| member.zone == "a");
        there.map(|member| member.metric("larder_copies{")).sum::<f64>()
    };
    for (spec, copies) in [("weights: false", 40.0), ("weights: true", 24.0), ("maxFailureProbability: 0.4", 0.0)] {
        dev.edit(&placed(spec));
        wait_until(spec, || in_zone_a() == copies);
    }
}

#[test]
fn a_member_over_a_threshold_of_load_or_latency_takes_no_copy() {
    for threshold in ["maxLoad: 0", "maxLatency: 0s"] {
        let sessions = |spec: &str| cache("sessions", &format!("partitions: 16, eviction: None, {spec}"));
        let dev = Dev::start(&sessions("copies: 1"), &["--members", "2"]);
        let of_cache = |name: &str| dev.json(&["status"])["caches"][0][name].take();
        let mut connection = dev.members()[0].connect();
        // A member has a rate to show once it has reported what it holds.
        wait_until("the members to report", || {
            keys::write(&mut connection, 0..500);
            dev.members().iter().all(|member| member.metric("larder_requests_per_second") > 0.0)
        });
        dev.edit(&sessions(&format!("copies: 2, placement: {{{threshold}}}")));
        wait_until("the edit", || of_cache("copiesWanted") == 32);
        assert_eq!((of_cache("copiesInSync"), of_cache("partitionsMoving")), (16.into(), 0.into()), "{threshold}");
        dev.edit(&sessions("copies: 2"));
        dev.wait_healed(2);
    }
}

#[test]
fn a_frozen_member_is_waited_for_as_long_as_the_failure_timeout_says() {
    let resources = |timeout: &str| {
        resource("CacheCluster", "shop", &format!("failureTimeout: {timeout}")) + &cache("sessions", "partitions: 1")
    };
    let dev = Dev::start(&resources("5m"), &["--members", "3"]);
    let primary = dev.json(&["locate", "key"])["caches"][0]["copies"][0]["name"].take();
    let (frozen, others): (Vec<_>, Vec<_>) = dev.members().into_iter().partition(|member| primary == *member.name);
    frozen[0].signal(Signal::STOP);
    assert!(others[0].say("SET key 1").contains("did not answer in time"));
    dev.edit(&resources("1s"));
    assert_eq!(others[0].say("SET key 1"), "OK");
}
