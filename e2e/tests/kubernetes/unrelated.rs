//! The operator at rest. This runs last, by its name, because it leaves 10,000 pods behind.

use std::collections::BTreeSet;

use larder_e2e::{dev::cache, wait_for, wait_until};
use serde_json::json;

use crate::{
    harness::{IDLE, Namespace, kubectl, leader, pod_spec},
    operator::{operator_metrics, resident},
};

/// How many writes the API server has had of each kind that the operator writes, apart from the Lease.
fn writes() -> Vec<String> {
    let kinds = [
        "cacheclusters",
        "namedcaches",
        "configmaps",
        "secrets",
        "mutatingwebhookconfigurations",
        "poddisruptionbudgets",
    ];
    let is_counted = |line: &&str| {
        let is_ours = kinds.iter().any(|kind| line.contains(&format!("resource=\"{kind}\"")))
            || line.contains("group=\"events.k8s.io\"");
        let is_annotation = line.contains("resource=\"pods\",scope=\"resource\",subresource=\"\",verb=\"PATCH\"");
        line.starts_with("apiserver_request_total")
            && (is_annotation || is_ours && !["GET", "LIST", "WATCH"].iter().any(|verb| line.contains(verb)))
    };
    kubectl("", &["get", "--raw", "/metrics"]).unwrap().lines().filter(is_counted).map(String::from).collect()
}

#[test]
fn bundled_a_settled_cluster_is_left_alone_whatever_else_is_created() {
    let namespace = Namespace::new("rest");
    namespace.apply(&cache("sessions", "copies: 2")).unwrap();
    namespace.deploy("app", 3, IDLE, None);
    namespace.wait_condition("namedcache/sessions", "Settled", "AsPlanned");
    let exported = operator_metrics()
        + &namespace
            .exec("deployment/app", &["busybox", "sh", "-c", "busybox wget -qO- $(busybox hostname -i):7603/metrics"])
            .unwrap();
    let charted = [
        include_str!("../../../charts/larder/files/alerts.yaml"),
        include_str!("../../../charts/larder/files/dashboard.json"),
    ]
    .concat();
    let names: BTreeSet<&str> = charted
        .split(|c: char| !c.is_ascii_lowercase() && c != '_')
        // Those of stores appear only with a store, and are checked with one under `larder dev`.
        .filter(|word| word.starts_with("larder_") && !word.starts_with("larder_store_"))
        .collect();
    assert!(names.len() > 10);
    names
        .iter()
        .for_each(|name| assert!(exported.contains(&format!("# TYPE {} ", name.trim_end_matches("_total"))), "{name}"));

    kubectl("", &["create", "namespace", "larder-e2e-unrelated"]).unwrap();
    wait_until("its ServiceAccount", || {
        kubectl("larder-e2e-unrelated", &["get", "serviceaccount/default", "configmap/kube-root-ca.crt"]).is_ok()
    });
    wait_until("the namespaces of earlier tests to end", || {
        !kubectl("", &["get", "namespaces"]).unwrap().contains("Terminating")
    });
    let before = wait_for("the writes to end", || Some(writes()).filter(|before| (0..12).all(|_| writes() == *before)));
    let memory = resident(&leader(), "VmRSS");
    let mut spec = pod_spec(IDLE);
    spec["schedulerName"] = "none".into();
    let unrelated = json!({"metadata": {"generateName": "unrelated-"}, "spec": spec});
    crate::harness::create_pods("larder-e2e-unrelated", vec![unrelated; 10_000]);
    assert_eq!(writes(), before);
    println!("the leader had {} KiB, and has {} KiB", memory >> 10, resident(&leader(), "VmRSS") >> 10);
    assert!(resident(&leader(), "VmRSS") < memory + (2 << 20));
}
