//! Skewed work on six members with default settings.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Instant,
};

use larder_e2e::{
    dev::{Dev, Member, cache, http},
    wait_for, wait_until,
};
use larder_placement::{ClusterMap, stored};

fn map(dev: &Dev) -> ClusterMap {
    stored::decode(&std::fs::read(dev.path("state/map")).unwrap()).unwrap()
}

/// What the busiest member serves of the next so many requests, over the mean.
fn unevenness(members: &[Member], requests: f64) -> f64 {
    let served = || Vec::from_iter(members.iter().map(|member| member.metric("larder_served_total")));
    let before = served();
    wait_for("requests to be served", || {
        let more = Vec::from_iter(served().into_iter().zip(&before).map(|(now, before)| now - before));
        let all = more.iter().sum::<f64>();
        (all >= requests).then(|| more.iter().copied().fold(0.0, f64::max) / (all / more.len() as f64))
    })
}

/// Every member's client asks for these keys in turn, and changes one in four.
fn work(member: &Member, keys: &[String], stop: &AtomicBool) {
    let (mut connection, mut pipeline) = (member.connect(), redis::pipe());
    for (number, key) in keys.iter().cycle().take(4 * keys.len()).enumerate() {
        pipeline.cmd(if number < keys.len() { "INCR" } else { "GET" }).arg(key);
    }
    while !stop.load(Relaxed) {
        pipeline.exec(&mut connection).unwrap();
    }
}

#[test]
fn busy_partitions_are_shown_and_spread_over_the_members_and_none_moves_twice() {
    let dev = Dev::start(&cache("sessions", "copies: 2"), &[]);
    let (members, first, stop) = (dev.members(), map(&dev), AtomicBool::new(false));
    let (cache, unlucky) = (&first.caches[0], first.members[0].id);
    let by_partition = (0..).map(|it| format!("<item>:{it}")).map(|key| (cache.route(key.as_bytes()).partition, key));
    let busy = BTreeMap::from_iter(
        by_partition.filter(|it| cache.partitions[it.0.index()].primary() == Some(unlucky)).take(30),
    );
    let keys = Vec::from_iter(busy.into_values());
    std::thread::scope(|scope| {
        let judge = scope.spawn(|| {
            let (began, at_first) = (Instant::now(), unevenness(&members, 5000.0));
            assert!(at_first > 2.5);
            let shown = wait_for("the busiest to be shown", || {
                dev.json(&["status"])["caches"][0]["busiest"][0]["keys"][0].as_str().map(String::from)
            });
            assert!(keys.contains(&shown) && dev.ask(&["status"]).unwrap().contains("BUSIEST KEYS"));
            let address = dev.output().split("http://").nth(1).unwrap().split('/').next().unwrap().to_owned();
            wait_until("the page to show them", || http(&address, "GET / HTTP/1.1", b"").1.contains("&lt;item&gt;:"));

            let mut seen = vec![first.caches[0].partitions.iter().map(|it| it.primary()).collect::<Vec<_>>()];
            let mut is_even = || {
                seen.push(map(&dev).caches[0].partitions.iter().map(|it| it.primary()).collect());
                let now = unevenness(&members, 20_000.0);
                println!("{:.1?}: {now:.2} times the mean, from {at_first:.2}", began.elapsed());
                now <= 1.25
            };
            wait_until("the members to be even, and stay so", || (0..5).all(|_| is_even()));
            let changes = |number: usize| seen.windows(2).filter(|pair| pair[0][number] != pair[1][number]).count();
            assert_eq!((0..cache.partitions.len()).map(changes).max(), Some(1));
        });
        members.iter().for_each(|member| _ = scope.spawn(|| work(member, &keys, &stop)));
        let verdict = judge.join();
        stop.store(true, Relaxed);
        verdict.unwrap();
    });
    let counts = Vec::from_iter(keys.iter().map(|key| members[0].cli(&["GET", key])));
    assert!(counts.iter().all(|count| *count == counts[0]), "{counts:?}");
}
