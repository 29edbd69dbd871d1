use larder_e2e::{
    dev::{cache, resource, sum_of},
    wait_until,
};

use crate::harness::{IDLE, Namespace};

#[test]
fn a_gibibyte_during_a_rebalance_is_evicted_and_no_sidecar_is_killed() {
    let namespace = Namespace::new("memory");
    namespace
        .apply(&(resource("CacheCluster", "shop", "memory: 128Mi") + &cache("sessions", "eviction: Adaptive")))
        .unwrap();
    namespace.wait_condition("cachecluster/shop", "Ready", "NoMembers");
    namespace.deploy("app", 4, IDLE, None);
    namespace.wait_settled(4);
    let pods = namespace.pods();
    assert!(namespace.kubectl(&["logs", &pods[0].name, "-c", "larder"]).unwrap().contains(r#""memory":134217728"#));
    let evicted = || {
        let metrics = namespace.exec(
            &pods[0].name,
            &[
                "busybox",
                "wget",
                "-qO-",
                &format!("http://{}:7603/metrics", pods[0].object["status"]["podIP"].as_str().unwrap()),
            ],
        );
        sum_of(&metrics.unwrap(), "larder_evicted_items_total").unwrap() > 0.0
    };
    std::thread::scope(|scope| {
        pods.iter()
            .for_each(|pod| _ = scope.spawn(|| namespace.exec(&pod.name, &["larder-load", "flood", "256"]).unwrap()));
        wait_until("eviction to begin", evicted);
        namespace.deploy("app", 6, IDLE, None);
    });
    namespace.wait_settled(6);
    assert!(namespace.pods().iter().all(|pod| pod.object["status"]["initContainerStatuses"][0]["restartCount"] == 0));
}
