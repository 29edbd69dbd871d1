//! The operator's own life: its leader's death, its certificates, its rest and its chart.

use std::process::Command;

use larder_e2e::{
    dev::{cache, sum_of},
    run, wait_until,
};
use serde_json::{Value, json};

use crate::{
    admission::pod,
    harness::{IDLE, Namespace, OPERATOR_NAMESPACE, ROOT, ZONES, helm, install, kubectl, leader},
    load::Load,
};

pub fn operator_metrics() -> String {
    kubectl(
        "",
        &["get", "--raw", &format!("/api/v1/namespaces/{OPERATOR_NAMESPACE}/pods/{}:8080/proxy/metrics", leader())],
    )
    .unwrap()
}

#[test]
fn bundled_killing_the_leader_in_mid_rebalance_loses_nothing_and_the_next_finishes() {
    let namespace = Namespace::new("leader");
    namespace.apply(&cache("sessions", "copies: 2")).unwrap();
    let (mut load, dying) = (Load::start(&namespace, "all 0"), leader());
    let pid = crate::harness::pid_of(&dying);
    namespace.kubectl(&["scale", "deployment/app", "--replicas=8"]).unwrap();
    // It is held still while the map is looked at, so that it cannot finish in between.
    let signal = |name: &str| run(Command::new("kill").args([name, &pid])).unwrap();
    wait_until("copies to be moving", || {
        signal("-STOP");
        let is_moving = namespace.larder(&["status"])["caches"][0]["partitionsMoving"] != 0;
        signal(if is_moving { "-KILL" } else { "-CONT" });
        is_moving
    });
    load.wait_for_pods(8);
    load.finish().assert_flawless();
}

#[test]
fn every_certificate_outlives_its_lifetime_with_no_restart_and_no_failed_call() {
    let namespace = Namespace::new("certificates");
    kubectl(OPERATOR_NAMESPACE, &["delete", "secret/larder-authority"]).unwrap();
    install(ROOT, json!({"certificates": {"lifetime": "9s", "authorityLifetime": "21s"}}));
    namespace.apply(&cache("sessions", "copies: 2")).unwrap();
    let mut load = Load::start(&namespace, "all 0");
    load.work_for(&namespace.pods(), 22);
    // New pods need the webhook, the control stream and new links to old peers.
    namespace.kubectl(&["scale", "deployment/app", "--replicas=7"]).unwrap();
    load.wait_for_pods(7);
    // A pod works before the kubelet has written its status.
    namespace.kubectl(&["rollout", "status", "deployment/app", "--timeout=2m"]).unwrap();
    assert!(namespace.pods().iter().all(|pod| pod.object["status"]["initContainerStatuses"][0]["restartCount"] == 0));
    assert!(!namespace.kubectl(&["get", "events"]).unwrap().contains("FailedCreate"));
    load.finish().assert_flawless();
    drop(namespace);
    install(ROOT, json!({}));
}

#[test]
fn a_pod_without_its_own_token_cannot_join() {
    let (namespace, other) = (Namespace::new("tokens"), Namespace::new("tokens-other"));
    _ = [&namespace, &other].map(|it| it.apply(&cache("sessions", "copies: 1")).unwrap());
    namespace.deploy("app", 1, IDLE, None);
    other.deploy("app", 1, IDLE, None);
    namespace.exec("deployment/app", &["redis-cli", "SET", "secret", "ours"]).unwrap();
    assert_eq!(other.exec("deployment/app", &["redis-cli", "GET", "secret"]).unwrap(), "");

    let (member, stranger) = (namespace.pods().remove(0), other.pods().remove(0));
    let token =
        |from: &Namespace, flags: &[&str]| from.kubectl(&[&["create", "token", "default"], flags].concat()).unwrap();
    let bound = ["--audience=larder.dev", "--bound-object-kind=Pod", "--bound-object-name", &stranger.name];
    for (name, token, outcome) in [
        ("none", "none".into(), "the token is not valid"),
        ("for-the-api", token(&namespace, &[]), "the token is not valid"),
        ("unbound", token(&namespace, &bound[..1]), "not bound to a pod"),
        ("borrowed", token(&other, &bound), "the token is that of a pod at another address"),
    ] {
        namespace.kubectl(&["create", "secret", "generic", name, &format!("--from-literal=token={token}")]).unwrap();
        let mut forged = pod(name, IDLE);
        forged["spec"]["initContainers"] = member.object["spec"]["initContainers"].clone();
        forged["spec"]["volumes"]
            .as_array_mut()
            .unwrap()
            .push(json!({"name": "larder-token", "secret": {"secretName": name}}));
        namespace.apply(&forged.to_string()).unwrap();
        wait_until(name, || namespace.kubectl(&["logs", name, "-c", "larder"]).is_ok_and(|log| log.contains(outcome)));
    }
    assert!([&namespace, &other].iter().all(|it| it.larder(&["status"])["members"].as_array().unwrap().len() == 1));
}

pub fn resident(pod: &str, figure: &str) -> usize {
    larder_e2e::memory(&crate::harness::pid_of(pod), figure)
}

#[test]
fn the_chart_upgrades_its_crds_keeps_to_listed_namespaces_and_leaves_cleanly() {
    let (namespace, unlisted) = (Namespace::new("chart"), Namespace::new("chart-unlisted"));
    // An older chart, whose NamedCache has no nearCache.
    let older = tempfile::tempdir().unwrap();
    run(Command::new("cp").args(["-r", &format!("{ROOT}/charts")]).arg(older.path())).unwrap();
    let definition = older.path().join("charts/larder/files/crds/namedcaches.yaml");
    std::fs::write(&definition, std::fs::read_to_string(&definition).unwrap().replace("nearCache", "unused")).unwrap();
    install(older.path().to_str().unwrap(), json!({}));
    let near = cache("sessions", "copies: 1, nearCache: {maxStaleness: 2s}");
    assert!(namespace.apply(&near).unwrap_err().contains("unknown field"));

    install(
        ROOT,
        json!({"watchNamespaces": [namespace.0], "networkPolicy": {"enabled": true}, "monitoring": {"dashboard": true}}),
    );
    wait_until("the new field", || namespace.apply(&near).is_ok());
    namespace.deploy("app", 2, IDLE, None);
    namespace.wait_settled(2);
    wait_until("the near cache to be used", || {
        namespace
            .exec(
                "deployment/app",
                &["sh", "-c", "for k in a b c d e f g h; do redis-cli SET $k 1; redis-cli -r 2 GET $k; done"],
            )
            .unwrap();
        let metrics = ["sh", "-c", "busybox wget -qO- $(busybox hostname -i):7603/metrics"];
        sum_of(&namespace.exec("deployment/app", &metrics).unwrap(), "larder_near_hits_total").unwrap() > 0.0
    });
    let account = format!("--as=system:serviceaccount:{OPERATOR_NAMESPACE}:larder");
    assert!(unlisted.kubectl(&["auth", "can-i", "list", "secrets", &account]).is_err());
    unlisted.apply(&pod("plain", IDLE).to_string()).unwrap();
    assert_eq!(unlisted.get("pod/plain")["spec"]["initContainers"], Value::Null);

    run(helm().args(["uninstall", "larder", "--wait"])).unwrap();
    assert_eq!(namespace.get("namedcache/sessions")["spec"]["nearCache"]["maxStaleness"], "2s");
    namespace.kubectl(&["delete", "pods,deployments", "--all", "--grace-period=1"]).unwrap();
    namespace.kubectl(&["delete", "namespace", &namespace.0, "--timeout=2m"]).unwrap();

    let plain = include_str!("../../../install.yaml")
        .replace("larder:0.2.0", &format!("localhost/larder:{}", crate::harness::setting("LARDER_E2E_TAG")));
    let system = std::mem::ManuallyDrop::new(Namespace(OPERATOR_NAMESPACE.into()));
    system.apply(&plain).unwrap();
    system.kubectl(&["rollout", "status", "deployment/larder", "--timeout=2m"]).unwrap();
    unlisted.apply(&cache("sessions", "copies: 1")).unwrap();
    unlisted.deploy("app", 1, IDLE, Some(&ZONES[0]));
    drop(unlisted);
    let kinds = "deployments,services,poddisruptionbudgets,serviceaccounts,roles,rolebindings,clusterroles,clusterrolebindings,mutatingwebhookconfigurations";
    system.kubectl(&["delete", kinds, "-l", "app.kubernetes.io/name=larder"]).unwrap();
    install(ROOT, json!({}));
}
