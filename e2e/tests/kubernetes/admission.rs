//! Which pods get in, and what they get.

use larder_e2e::{
    dev::{cache, resource},
    wait_until,
};
use serde_json::{Value, json};

use crate::harness::{IDLE, Namespace, pod_spec};

pub fn pod(name: &str, script: &str) -> Value {
    json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name, "labels": {"larder.dev/cluster": "shop"}}, "spec": pod_spec(script)})
}

#[test]
fn a_pod_under_a_quota_starts_once_its_cache_answers_and_finds_it_by_its_environment() {
    let namespace = Namespace::new("quota");
    namespace
        .kubectl(&[
            "create",
            "quota",
            "all",
            "--hard=requests.cpu=2,limits.cpu=4,requests.memory=2Gi,limits.memory=2Gi",
        ])
        .unwrap();
    let mut app = pod("app", &format!("redis-cli -u $LARDER_REDIS_URL SET started 1 | busybox grep OK && {IDLE}"));
    let container = &mut app["spec"]["containers"][0];
    (container["ports"], container["resources"]) =
        (json!([{"containerPort": 6379}]), json!({"limits": {"cpu": "100m", "memory": "64Mi"}}));
    assert!(namespace.apply(&app.to_string()).unwrap_err().contains("the annotation larder.dev/redis-port"));
    app["metadata"]["annotations"] = json!({"larder.dev/redis-port": "16379", "larder.dev/memory": "100Mi"});
    let mut on_the_host = app.clone();
    on_the_host["spec"]["hostNetwork"] = true.into();
    assert!(namespace.apply(&on_the_host.to_string()).unwrap_err().contains("open to everything on the node"));

    wait_until("the quota to be counted", || namespace.apply(&app.to_string()).is_ok());
    wait_until("the sidecar to join", || {
        namespace.kubectl(&["logs", "app", "-c", "larder"]).is_ok_and(|log| log.contains(r#""message":"joined""#))
    });
    namespace.apply(&cache("sessions", "copies: 1")).unwrap();
    namespace.kubectl(&["wait", "--for=condition=Ready", "--timeout=2m", "pod/app"]).unwrap();
    assert_eq!(namespace.exec("app", &["redis-cli", "-p", "16379", "GET", "started"]).unwrap(), "1");
    let mut made = namespace.get("pod/app");
    assert_eq!(made["status"]["containerStatuses"][0]["restartCount"], 0);
    assert_eq!(made["spec"]["initContainers"][0]["resources"]["limits"]["memory"], "100Mi");

    // The webhook's own output, sent again.
    made["metadata"] = json!({"name": "again", "labels": made["metadata"]["labels"]});
    made["spec"]["nodeName"] = "nowhere".into();
    namespace.apply(&made.to_string()).unwrap();
    assert_eq!(namespace.get("pod/again")["spec"], made["spec"]);
    namespace.kubectl(&["delete", "pod/again", "--force"]).unwrap();
}

#[test]
fn dedicated_members_keep_the_data_and_a_change_that_needs_new_pods_shows_as_pending() {
    let namespace = Namespace::new("dedicated");
    let policy = resource("TierPolicy", "room", "tiers: [{disk: {size: 64Mi}}], offload: {rules: [{action: Archive}]}");
    namespace
        .apply(&(policy + &cache("sessions", "tierPolicy: room") + &resource("CacheCluster", "shop", "memory: 128Mi")))
        .unwrap();
    namespace.deploy("app", 1, IDLE, None);
    let value = "v".repeat(500);
    namespace.exec("deployment/app", &["redis-cli", "SET", "kept", &value]).unwrap();
    namespace.kubectl(&["scale", "cachecluster/shop", "--replicas=3"]).unwrap();
    namespace.wait_settled(4);
    let zones = namespace.pods().into_iter().filter(|pod| pod.name.starts_with("larder-shop-")).map(|pod| pod.zone);
    assert_eq!(std::collections::BTreeSet::from_iter(zones).len(), 3);
    assert_eq!(namespace.get("poddisruptionbudget/larder-shop")["spec"]["maxUnavailable"], 1);
    namespace.wait_condition("tierpolicy/room", "Reachable", "Answering");

    namespace
        .kubectl(&["patch", "cachecluster/shop", "--type=merge", r#"--patch={"spec": {"memory": "96Mi"}}"#])
        .unwrap();
    let pending = || namespace.wait_condition("cachecluster/shop", "UpToDate", "RestartPending")["message"].to_string();
    wait_until("only the application's pod to be pending", || {
        pending().contains("1 pods") && pending().contains("app-")
    });
    namespace.kubectl(&["scale", "deployment/app", "--replicas=0"]).unwrap();
    namespace.wait_condition("cachecluster/shop", "UpToDate", "AsSpecified");
    namespace.wait_settled(3);
    namespace.deploy("app", 1, IDLE, None);
    assert_eq!(namespace.exec("deployment/app", &["redis-cli", "GET", "kept"]).unwrap(), value);
    assert!(
        namespace.larder(&["status"])["members"]
            .as_array()
            .unwrap()
            .iter()
            .any(|member| member["load"]["hitRatio"] == 1.0)
    );
    namespace.kubectl(&["delete", "cachecluster/shop"]).unwrap();
}
