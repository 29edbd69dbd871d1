//! What `kubectl` does to a cluster whose applications are at work.

use larder_e2e::{dev::cache, wait_until, workload::now};

use crate::{
    harness::{Namespace, OPERATOR_NAMESPACE, ZONES, kubectl, nodes_in},
    load::Load,
};

const SECOND: u64 = 1_000_000;

#[test]
fn a_rollout_a_scaling_and_a_drain_lose_nothing_and_show_no_error() {
    let namespace = Namespace::new("rollout");
    namespace.apply(&cache("sessions", "copies: 2")).unwrap();
    // Each application goes on writing for ten seconds after its pod is deleted.
    let mut load = Load::start(&namespace, "all 10");
    let (old, began) = (namespace.pods(), now());
    namespace.kubectl(&["rollout", "restart", "deployment/app"]).unwrap();
    namespace.kubectl(&["rollout", "status", "deployment/app", "--timeout=2m"]).unwrap();
    let new = load.wait_for_pods(6);
    assert!(old.iter().all(|pod| new.iter().all(|other| other.name != pod.name)
        && load.records.successes(&pod.name, began + 9 * SECOND) > 0));

    for replicas in [3, 6] {
        namespace.kubectl(&["scale", "deployment/app", &format!("--replicas={replicas}")]).unwrap();
        load.wait_for_pods(replicas);
    }
    for node in nodes_in(&ZONES[2]) {
        namespace
            .kubectl(&["drain", node, "--delete-emptydir-data", "--pod-selector=app=app", "--timeout=2m"])
            .unwrap();
    }
    assert!(load.wait_for_pods(6).iter().all(|pod| pod.zone != ZONES[2]));
    load.finish().assert_flawless();
}

#[test]
fn with_the_operator_away_for_a_minute_nothing_fails_and_nothing_moves_after() {
    let namespace = Namespace::new("away");
    namespace.apply(&cache("sessions", "copies: 2")).unwrap();
    let mut load = Load::start(&namespace, "all 0");
    namespace.wait_condition("namedcache/sessions", "Settled", "AsPlanned");
    let map_version = || namespace.get("configmap/larder-map-shop")["metadata"]["resourceVersion"].take();
    let (pods, version) = (namespace.pods(), map_version());

    let operator = |args: &[&str]| kubectl(OPERATOR_NAMESPACE, args).unwrap();
    operator(&["scale", "deployment/larder", "--replicas=0"]);
    wait_until("the operator to end", || operator(&["get", "pods", "-o", "name"]).is_empty());
    let mut pod = crate::admission::pod("late", crate::harness::IDLE);
    assert!(namespace.apply(&pod.to_string()).unwrap_err().contains("failed calling webhook"));
    pod["metadata"]["labels"].take();
    namespace.apply(&pod.to_string()).unwrap();
    load.work_for(&pods, 60);
    operator(&["scale", "deployment/larder", "--replicas=2"]);
    let is_back =
        |pod: &str| namespace.kubectl(&["logs", pod, "-c", "larder"]).unwrap().contains("reached the operator again");
    wait_until("every member to reach the operator", || pods.iter().all(|pod| is_back(&pod.name)));
    // Longer than the new operator would wait before it gave up on a member.
    load.work_for(&pods, 12);

    assert_eq!(map_version(), version);
    load.finish().assert_flawless();
}

#[test]
fn a_sidecar_that_is_killed_comes_back_as_a_new_member_and_only_its_own_pod_notices() {
    let namespace = Namespace::new("restart");
    namespace.apply(&cache("sessions", "copies: 2")).unwrap();
    let mut load = Load::start(&namespace, "all 0");
    let victim = namespace.pod_in(&ZONES[1]);
    namespace.signal(&victim, "-KILL", "larder-sidecar");
    wait_until("the restart", || {
        namespace.get(&format!("pod/{}", victim.name))["status"]["initContainerStatuses"][0]["restartCount"] == 1
    });
    load.wait_for_pods(6);
    let records = load.finish();
    records.assert_linearizable();
    assert!(records.errors().iter().all(|record| record.client == victim.name), "{:?}", records.errors());
}
