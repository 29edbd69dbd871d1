use std::collections::BTreeSet;

use larder_e2e::{block_on, keys, wait_until};
use larder_proto::cache::{GetRequest, cache_client::CacheClient};

use crate::harness::{IDLE, Namespace, ZONES};

#[test]
fn kubectl_apply_gives_an_application_a_replicated_cache_on_localhost() {
    let namespace = Namespace::new("story");
    namespace.postgres();
    namespace.apply(include_str!("../../../examples/kubernetes.yaml")).unwrap();
    namespace.deploy("app", 6, IDLE, None);

    namespace.wait_settled(6);
    namespace.wait_condition("namedcache/catalog", "Separated", "AsAsked");
    let row = namespace.kubectl(&["get", "namedcaches", "--no-headers"]).unwrap();
    assert_eq!(row.split_whitespace().take(5).collect::<Vec<_>>(), ["catalog", "shop", "0", "True", "zone"]);
    wait_until("each pod to have its own scale unit, with an ordinal for its zone", || {
        let pods = namespace.pods();
        let units = pods.iter().filter_map(|pod| {
            Some((&pod.zone, pod.object["metadata"]["annotations"]["larder.dev/scale-unit"].as_str()?))
        });
        let zones: BTreeSet<_> = units.clone().map(|(zone, unit)| (zone, &unit[..3])).collect();
        units.map(|(_, unit)| unit).collect::<BTreeSet<_>>().len() == 6 && zones.len() == 3
    });
    let [a, b, c] = ZONES.each_ref().map(|zone| namespace.pod_in(zone));
    assert_eq!(a.object["spec"]["initContainers"][0]["restartPolicy"], "Always");
    for zone in &*ZONES {
        assert_eq!(namespace.larder(&["what-if", &format!("zone={zone}")])["caches"][0]["partitionsLost"], 0);
    }

    assert_eq!(namespace.exec(&a.name, &["redis-cli", "SET", "sku-1", "kettle"]).unwrap(), "OK");
    assert_eq!(namespace.exec(&b.name, &["redis-cli", "GET", "sku-1"]).unwrap(), "kettle");
    let grpc = namespace.forward(&c, 7600);
    let reply = block_on(async {
        let mut client = CacheClient::connect(format!("http://{}", grpc.address)).await.unwrap();
        client.get(GetRequest { cache: "catalog".into(), key: "sku-1".into(), ..Default::default() }).await.unwrap()
    });
    assert_eq!(reply.into_inner().value.unwrap(), "kettle");
    let stored = "SELECT convert_from(value, 'UTF8') FROM larder_catalog WHERE key = 'sku-1'";
    wait_until("the value to reach Postgres", || namespace.sql(stored).is_ok_and(|value| value == "kettle"));
    namespace.sql("INSERT INTO larder_catalog (cache, key, value) VALUES ('catalog', 'sku-2', 'toaster')").unwrap();
    assert_eq!(namespace.exec(&c.name, &["redis-cli", "GET", "sku-2"]).unwrap(), "toaster");

    // With Postgres gone, an answer can only come from memory.
    namespace.kubectl(&["delete", "pod", "postgres"]).unwrap();
    namespace.with_redis(&c, |connection| keys::write(connection, 0..5000));
    namespace.kill_zone(&c.zone);
    namespace.with_redis(&a, |connection| keys::assert_intact(connection, 0..5000));
    wait_until("the zone's members to be gone", || {
        namespace.larder(&["status"])["members"]
            .as_array()
            .unwrap()
            .iter()
            .all(|member| member["labels"]["zone"] != *c.zone)
    });
    namespace.wait_settled(6);
    // Only rebuilt copies can get the cache through the loss of a second zone.
    namespace.kill_zone(&b.zone);
    namespace.with_redis(&a, |connection| keys::assert_intact(connection, 0..5000));
}
