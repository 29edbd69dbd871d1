//! Deletions and resizes that only a real API server and kubelet can show.

use larder_e2e::{
    dev::{cache, resource, secret},
    keys, wait_until,
};
use serde_json::json;

use crate::harness::{IDLE, Namespace};

#[test]
fn a_deleted_map_is_made_again() {
    let namespace = Namespace::new("lost-map");
    namespace.apply(&cache("sessions", "partitions: 64")).unwrap();
    namespace.deploy("app", 3, IDLE, None);
    namespace.wait_settled(3);
    namespace.with_redis(&namespace.pods()[0], |redis| keys::write(redis, 0..1000));
    namespace.kubectl(&["delete", "configmap/larder-map-shop"]).unwrap();
    wait_until("the map", || namespace.kubectl(&["get", "configmap/larder-map-shop"]).is_ok());
    namespace.deploy("app", 2, IDLE, None);
    namespace.wait_settled(2);
    wait_until("the third pod to end", || namespace.pods().len() == 2);
    namespace.with_redis(&namespace.pods()[0], |redis| keys::assert_intact(redis, 0..1000));
}

#[test]
fn a_deleted_cache_waits_for_its_store() {
    let namespace = Namespace::new("deleted-cache");
    namespace.postgres();
    let url = "postgres://shop:change-me@postgres/postgres";
    let tiers = "write: OnOffload, tiers: [{postgres: {secretRef: {name: db}, table: items}}]";
    let policy = resource("TierPolicy", "store", tiers) + &secret("db", &[("url", url)]);
    namespace.apply(&(cache("catalog", "partitions: 64, tierPolicy: store") + &policy)).unwrap();
    namespace.deploy("app", 2, IDLE, None);
    namespace.wait_settled(2);
    namespace.wait_condition("tierpolicy/store", "Reachable", "Answering");
    namespace.with_redis(&namespace.pods()[0], |redis| keys::write(redis, 0..1000));

    // A trigger that needs a missing table, as in the middle of a migration, holds up every write.
    let obstruct = "CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS \
                    $$ BEGIN INSERT INTO audit_log DEFAULT VALUES; RETURN NEW; END $$; \
                    CREATE TRIGGER audit BEFORE INSERT ON items FOR EACH ROW EXECUTE FUNCTION audit()";
    namespace.sql(obstruct).unwrap();
    namespace
        .kubectl(&[
            "delete",
            "secret/db",
            "tierpolicy/store",
            "namedcache/catalog",
            "cachecluster/shop",
            "--ignore-not-found",
        ])
        .unwrap();
    namespace.wait_event("The deleted cache catalog stays until its changes are stored");
    namespace.sql("CREATE TABLE audit_log ()").unwrap();
    wait_until("every key to be stored", || namespace.sql("SELECT count(value) FROM items").unwrap() == "1000");
}

#[test]
fn a_sidecar_follows_a_resize_in_place() {
    let namespace = Namespace::new("resize");
    namespace.apply(&cache("sessions", "partitions: 64")).unwrap();
    namespace.deploy("app", 2, IDLE, None);
    namespace.wait_settled(2);
    let pod = namespace.pods().remove(0);
    for mebibytes in [512, 128] {
        let memory = json!({"memory": format!("{mebibytes}Mi")});
        let sidecar = json!({"name": "larder", "resources": {"requests": memory, "limits": memory}});
        let patch = json!({"spec": {"initContainers": [sidecar]}}).to_string();
        namespace.kubectl(&["patch", "pod", &pod.name, "--subresource=resize", "--patch", &patch]).unwrap();
        wait_until("the sidecar to follow", || {
            let log = namespace.kubectl(&["logs", &pod.name, "-c", "larder"]).unwrap();
            log.contains(&format!(r#""memory":{}"#, mebibytes << 20))
        });
    }
    assert_eq!(namespace.get(&format!("pod/{}", pod.name))["status"]["initContainerStatuses"][0]["restartCount"], 0);
}

#[test]
fn tiers_can_be_added_but_not_changed() {
    let namespace = Namespace::new("tiers");
    let [disk, first, second] =
        ["{disk: {size: 1Gi}}", "{objectStore: {url: 's3://a'}}", "{objectStore: {url: 's3://b'}}"];
    let apply =
        |tiers: &[&str]| namespace.apply(&resource("TierPolicy", "store", &format!("tiers: [{}]", tiers.join(", "))));
    for tiers in [&[first][..], &[disk, first], &[disk, first, second]] {
        apply(tiers).unwrap();
    }
    for tiers in [&[first, second][..], &[disk, first], &[disk, second, first]] {
        assert!(apply(tiers).unwrap_err().contains("cannot be changed"), "{tiers:?}");
    }
    namespace.apply(&cache("sessions", "partitions: 8")).unwrap();
    namespace.apply(&cache("sessions", "partitions: 8, tierPolicy: store")).unwrap();
    for spec in ["partitions: 8", "partitions: 8, tierPolicy: other"] {
        assert!(namespace.apply(&cache("sessions", spec)).unwrap_err().contains("cannot be changed"), "{spec}");
    }
}

#[test]
fn the_account_of_a_store_cannot_be_changed() {
    let namespace = Namespace::new("account");
    let policy = |account: &str| {
        resource("TierPolicy", "store", &format!("tiers: [{{objectStore: {{url: 'az://a', account: {account}}}}}]"))
    };
    namespace.apply(&policy("first")).unwrap();
    assert!(namespace.apply(&policy("second")).unwrap_err().contains("cannot be changed"));
}
