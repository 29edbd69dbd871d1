//! A store, a queue and a full cache under one fault after another. `make soak` runs it.

use std::time::{Duration, Instant};

use larder_e2e::{
    dev::{cache, resource, sum_of},
    queue, wait_until,
    workload::COUNTER,
};
use redis::TypedCommands;

use crate::{
    bundled::CONTROL,
    harness::{Namespace, Pod, ZONES, setting},
    load::{COLLECTOR_PORT, KEYS, Load},
    outages::{Fault, Outage, wait_for_replicas},
};

/// Six are rolled and killed. Three stay throughout, so that their memory can be watched.
const PODS: usize = 9;

fn resident_mebibytes(namespace: &Namespace, pod: &Pod) -> f64 {
    let metrics = namespace.exec(&pod.name, &["busybox", "wget", "-qO-", &format!("{}:7603/metrics", pod.address())]);
    sum_of(&metrics.unwrap(), "larder_resident_bytes").unwrap() / f64::from(1 << 20)
}

fn fault(namespace: &Namespace, load: &mut Load, number: usize) {
    // Postgres is in the first zone, and has only its pod's disk.
    let (pods, zone) = (namespace.pods(), &ZONES[1 + number / 5 % 2]);
    let victim = fastrand::choice(Vec::from_iter(pods.iter().filter(|pod| pod.name.starts_with("app")))).unwrap();
    let mut lose_zone = |fault: Fault, seconds: u64| {
        let _outage = Outage::begin(zone, fault);
        load.work_for(&Vec::from_iter(pods.iter().filter(|pod| pod.zone != *zone).cloned()), seconds);
    };
    match number % 5 {
        0 => {
            namespace.kubectl(&["rollout", "restart", "deployment/app"]).unwrap();
            namespace.kubectl(&["rollout", "status", "deployment/app", "--timeout=3m"]).unwrap();
        }
        1 => namespace.signal(victim, "-KILL", "larder-sidecar"),
        2 => lose_zone(Fault::Cut, 16),
        3 => _ = namespace.kubectl(&["delete", "pod", "--force", "--grace-period=0", &victim.name]).unwrap(),
        _ => lose_zone(Fault::Freeze, 5),
    }
}

#[test]
fn bundled_nothing_is_lost_and_memory_is_flat() {
    let length = Duration::from_secs(60 * setting("MINUTES").parse::<u64>().unwrap());
    let namespace = Namespace::new("soak");
    namespace.postgres();
    namespace.apply(include_str!("../../../examples/kubernetes.yaml")).unwrap();
    namespace.apply(&cache("jobs", "redisDatabase: 1, eviction: None")).unwrap();
    namespace.apply(&cache("pages", "redisDatabase: 2, eviction: Adaptive")).unwrap();
    namespace.apply(&resource("CacheRegion", "pages", "cache: pages, keyPrefix: 'page:', maxMemory: 16Mi")).unwrap();
    let mut load = Load::witnessed(&namespace, 6, "soak");
    namespace.deploy("steady", PODS - 6, &format!("exec larder-load soak {CONTROL}:{COLLECTOR_PORT}"), None);
    let steady = Vec::from_iter(load.wait_for_pods(PODS).into_iter().filter(|pod| pod.name.starts_with("steady")));

    let (began, mut sizes) = (Instant::now(), Vec::new());
    for number in (0..).take_while(|_| began.elapsed() < length) {
        wait_for_replicas();
        fault(&namespace, &mut load, number);
        let pods = load.wait_for_pods(PODS);
        load.work_for(&pods, 10);
        load.wait_for_pods(PODS);
        let each = Vec::from_iter(steady.iter().map(|pod| resident_mebibytes(&namespace, pod)));
        println!("{:.0?}, fault {number}: {each:.1?} MiB", began.elapsed());
        sizes.push(each.into_iter().fold(0.0, f64::max));
    }
    let records = load.finish();
    let (counter, (jobs, lost)) = namespace.with_redis(&steady[0], |connection| {
        let counter = connection.get(COUNTER).unwrap().unwrap();
        redis::cmd("SELECT").arg(1).exec(connection).unwrap();
        (counter, queue::audit(connection))
    });
    println!("{} calls, {} of them failed; {jobs} jobs", records.0.len(), records.errors().len());
    assert!(jobs > 1000 && lost.is_empty(), "{lost:?}");
    let stored = format!("SELECT convert_from(value, 'UTF8') FROM larder_catalog WHERE key = '{COUNTER}'");
    wait_until("the store to have the counter", || namespace.sql(&stored) == Ok(counter.clone()));
    let rows = namespace.sql("SELECT count(*) FROM larder_catalog WHERE key LIKE 'key:%' AND value IS NOT NULL");
    assert_eq!(rows, Ok(KEYS.to_string()));
    assert!(!namespace.kubectl(&["get", "events"]).unwrap().contains("PartitionsLost"));
    // The first third fills the caches.
    let [_, middle, last] =
        [0, 1, 2].map(|third| sizes[third * sizes.len() / 3..(third + 1) * sizes.len() / 3].to_vec());
    let [middle, last] = [middle, last].map(larder_e2e::median);
    assert!(last <= 1.1 * middle, "from {middle:.1} to {last:.1} MiB");
    records.assert_linearizable();
}
