use larder_e2e::{
    dev::{cache, resource},
    wait_until,
};
use serde_json::json;

use crate::harness::{IDLE, Namespace, pod_spec};

#[test]
fn the_api_server_refuses_a_bad_resource_and_names_the_cause() {
    let namespace = Namespace::new("validation");
    namespace.apply(include_str!("../../../examples/shop.yaml")).unwrap();
    namespace.apply(&resource("CacheRegion", "plain", "cache: a")).unwrap();
    for zone in ["a", "b"] {
        namespace.apply(&resource("CacheRegion", "near", &format!("cache: a, domain: {{zone: {zone}}}"))).unwrap();
    }
    let policy = |spec| resource("TierPolicy", "catalog-store", spec);
    let table = |more: &str| {
        resource(
            "TierPolicy",
            "table",
            &format!("tiers: [{{postgres: {{secretRef: {{name: db}}, table: t, {more}}}}}]"),
        )
    };
    for (manifest, cause) in [
        (cache("a", "copeis: 3"), r#"unknown field "spec.copeis""#),
        (cache("a", "ttl: 1d"), "must be a duration such as"),
        (cache("a", "copies: 0"), "spec.copies"),
        (cache("sessions", "partitions: 64"), "spec.partitions: Invalid value: 64: cannot be changed"),
        (resource("CacheCluster", "b", "memory: 1Mi"), "must be at least 64Mi"),
        (resource("CacheCluster", "b", "failureTimeout: 1ms"), "must be from 200ms to 5m"),
        (
            resource("CacheCluster", "b", "topology: {levels: [{name: a, nodeLabel: a}, {name: a, nodeLabel: b}]}"),
            "a name of its own",
        ),
        (resource("CacheRegion", "plain", "cache: a, keyPrefix: 'a:'"), "cannot be changed"),
        (cache("a", "maxStaleness: 1s"), "needs replication: Async"),
        (cache("a", "replication: Async, maxStaleness: 1ms"), "must be from 100ms to 1h"),
        (resource("TierPolicy", "d", "tiers: [{}]"), "give exactly one of disk, postgres and objectStore"),
        (resource("TierPolicy", "d", "write: Through, tiers: [{disk: {size: 1Gi}}]"), "needs a store"),
        (resource("TierPolicy", "d", "tiers: [{disk: {size: 1Gi}}, {disk: {size: 1Gi}}]"), "only the first tier"),
        (resource("TierPolicy", "d", "tiers: [{http: {url: 'http://a@b'}}]"), "without credentials or a query"),
        (
            resource("TierPolicy", "d", "tiers: [{http: {url: 'http://a'}}, {http: {url: 'http://b'}}]"),
            "the only store",
        ),
        (resource("TierPolicy", "d", "tiers: [{http: {url: 'http://a'}, moveDown: {after: 1h}}]"), "is for postgres"),
        (
            resource("TierPolicy", "d", "tiers: [{http: {url: 'http://a'}}], classes: [{tag: a, write: Never}]"),
            "Never is not for",
        ),
        (
            resource("TierPolicy", "d", "tiers: [{disk: {size: 1Gi}}], classes: [{tag: a, write: Through}]"),
            "need a store",
        ),
        (table("follow: true"), "needs a mapping"),
        (table("maxConnections: 1"), "greater than or equal to 2"),
        (table("mapping: {columns: [c]}"), "give exactly one of key and keys"),
        (table("mapping: {key: a, keys: [a, b], columns: [c]}"), "give exactly one of key and keys"),
        (table("mapping: {keys: [a, a], columns: [c]}"), "has a name twice"),
        (table("mapping: {keys: [a, b], columns: [b]}"), "must not have the key"),
        (policy("tiers: [{objectStore: {url: 'file://elsewhere'}}]"), "what is cached would not match the new store"),
    ] {
        let said = namespace.apply(&manifest).unwrap_err();
        assert!(said.contains(cause), "{said:?} lacks {cause:?}");
    }
    for more in ["", ", follow: true, maxConnections: 8"] {
        namespace.apply(&table(&format!("mapping: {{keys: [a, b], columns: [c]}}{more}"))).unwrap();
    }
    namespace.wait_condition("tierpolicy/catalog-store", "Ready", "StoreNotShared");
    namespace.wait_condition("cacheregion/admins", "Ready", "Applied");
}

#[test]
fn settings_that_do_nothing_get_a_warning_and_a_condition() {
    let namespace = Namespace::new("idle");
    let apply = |name: &str, spec: &str| namespace.apply_strictly(&resource("TierPolicy", name, spec));
    let bucket = "tiers: [{objectStore: {url: 's3://a'}}]";
    // The policy is taken without a warning until the API server trusts the webhook.
    let mut attempts = 1..;
    wait_until("a warning", || {
        let spec = format!("{bucket}, mode: Hierarchical, maxDelay: {}s", attempts.next().unwrap());
        apply("idle", &spec).is_err_and(|said| said.contains("does nothing without write: OnOffload"))
    });
    namespace.wait_condition("tierpolicy/idle", "Effective", "SettingsIgnored");
    let classes = format!("{bucket}, classes: [{{region: junk, write: Never}}], warmUp: {{when: Always}}");
    assert!(apply("idle", &classes).unwrap_err().contains("classes[0] matches nothing"));
    namespace.apply(&resource("CacheRegion", "junk", "cache: any, keyPrefix: 'junk:'")).unwrap();
    namespace.wait_condition("tierpolicy/idle", "Effective", "AllApply");

    for (spec, words) in [
        ("placement: {strategy: Nearest}", "copies on one host"),
        ("placement: {weights: false}", "also stops the balancer"),
        ("mode: Replicated, copies: 3", "copies: 3 does nothing with mode: Replicated"),
    ] {
        assert!(namespace.apply_strictly(&cache("odd", spec)).unwrap_err().contains(words), "{spec}");
    }
    namespace.wait_condition("namedcache/odd", "Effective", "SettingsSurprise");
    namespace.apply_strictly(&cache("odd", "mode: Replicated, replication: Async, maxStaleness: 1s")).unwrap();
    namespace.wait_condition("namedcache/odd", "Effective", "AllApply");

    assert!(apply("far", "tiers: [{http: {url: 'http://store.example'}}]").unwrap_err().contains("is not allowed"));
    namespace.wait_condition("tierpolicy/far", "Ready", "HostNotAllowed");
    apply("far", "tiers: [{http: {url: 'http://[::1]:8080/larder'}}]").unwrap();
    let tiers = |bounds: &str| {
        format!(
            "tiers: [{{postgres: {{secretRef: {{name: db}}, table: t}}, {bounds}}}, {{objectStore: {{url: 's3://a'}}}}]"
        )
    };
    ["", "moveDown: {over: 1Gi}"].into_iter().for_each(|bounds| _ = apply("two", &tiers(bounds)).unwrap());
    assert!(apply("two", &tiers("")).unwrap_err().contains("cannot be taken away"));
}

#[test]
fn resources_come_in_any_order_and_status_says_what_is_missing() {
    let namespace = Namespace::new("order");
    namespace.apply(&(cache("plain", "copies: 2") + &cache("stored", "tierPolicy: store, redisDatabase: 1"))).unwrap();
    namespace.wait_condition("namedcache/plain", "Ready", "NoMembers");
    namespace.wait_condition("namedcache/stored", "Ready", "TierPolicyMissing");
    wait_until("a default CacheCluster", || {
        namespace.kubectl(&["get", "cachecluster/shop", "-o=jsonpath={.spec.memory}"]) == Ok("256Mi".into())
    });

    namespace
        .apply(&resource("TierPolicy", "store", "tiers: [{postgres: {secretRef: {name: db}, table: t}}]"))
        .unwrap();
    namespace
        .kubectl(&["create", "secret", "generic", "db", "--from-literal=url=postgres://shop@postgres/postgres"])
        .unwrap();
    namespace.wait_condition("namedcache/stored", "Ready", "SecretMissing");
    namespace.kubectl(&["label", "secret", "db", "larder.dev/credentials=true"]).unwrap();
    namespace.wait_condition("tierpolicy/store", "Ready", "Resolved");
    namespace.kubectl(&["delete", "namedcache", "stored"]).unwrap();

    namespace.deploy("app", 1, IDLE, None);
    namespace.wait_condition("namedcache/plain", "Settled", "CopiesPending");
    namespace.kubectl(&["scale", "deployment/app", "--replicas=2"]).unwrap();
    namespace.wait_settled(2);

    let mut spec = pod_spec("for key in $(busybox seq 100); do redis-cli SET $key 1; done");
    spec["restartPolicy"] = "Never".into();
    let template = json!({"metadata": {"labels": {"larder.dev/cluster": "shop"}}, "spec": spec});
    namespace.apply(&json!({"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": "job"}, "spec": {"template": template}}).to_string()).unwrap();
    namespace.kubectl(&["wait", "--for=condition=Complete", "--timeout=2m", "job/job"]).unwrap();
    assert_eq!(namespace.exec("deployment/app", &["redis-cli", "DBSIZE"]).unwrap(), "100");

    // Only without automatic members does the data go with the last pod.
    let no_members = r#"--patch={"spec": {"dedicated": {"maxAutomatic": 0}}}"#;
    namespace.kubectl(&["patch", "cachecluster/shop", "--type=merge", no_members]).unwrap();
    namespace.wait_condition("cachecluster/shop", "UpToDate", "AsSpecified");
    namespace.kubectl(&["scale", "deployment/app", "--replicas=0"]).unwrap();
    wait_until("an Event to say that the data is gone", || {
        namespace.kubectl(&["get", "events"]).unwrap().contains("partitions lost every copy")
    });
}
