//! A mistake in a resource never makes a running cache less safe.

use std::{collections::BTreeMap, sync::Arc};

use larder_coordinator::plan_offline;
use larder_operator::resolve::{Holdups, Resources};
use larder_placement::{ClusterMap, Eviction};
use serde_json::{Value, json};

fn object<K: serde::de::DeserializeOwned>(name: &str, spec: Value) -> Arc<K> {
    Arc::new(serde_json::from_value(json!({"metadata": {"name": name}, "spec": spec})).unwrap())
}

fn resources(zone_name: &str, zone_label: &str, placement: Value) -> Resources {
    let levels = json!([{"name": zone_name, "nodeLabel": zone_label}, {"name": "host", "nodeLabel": "host"}]);
    Resources {
        clusters: vec![object("shop", json!({"topology": {"levels": levels}}))],
        caches: vec![object(
            "a",
            json!({"cluster": "shop", "partitions": 64, "eviction": "LRU", "placement": placement}),
        )],
        ..Resources::default()
    }
}

fn near(level: &str) -> Value {
    json!({"strategy": "Nearest", "minSeparation": level})
}

/// What follows from `before` with two pods on each of four hosts. A pod's name begins with its zone.
fn settle(resources: &Resources, before: &ClusterMap) -> (ClusterMap, Holdups) {
    let mut resolved = resources.resolve("shop", None);
    for host in ["a1", "a2", "b1", "b2"] {
        let labels = BTreeMap::from([("zone".into(), host[..1].into()), ("host".into(), host.into())]);
        for name in [format!("{host}-x"), format!("{host}-y")] {
            let pod = resolved.pod(&name, host, Some(&labels));
            resolved.inputs.pods.insert(name, pod);
        }
    }
    let holdups = resolved.continue_from(before);
    (plan_offline(&resolved.inputs, before), holdups)
}

fn spans_zones(map: &ClusterMap) -> bool {
    let zone = |id| map.member(id).unwrap().name.chars().next();
    map.caches[0].partitions.iter().all(|partition| zone(partition.in_sync[0]) != zone(partition.in_sync[1]))
}

fn sound_map() -> ClusterMap {
    let (map, _) = settle(&resources("zone", "zone", near("zone")), &ClusterMap::default());
    assert!(spans_zones(&map));
    map
}

#[test]
fn misspelt_min_separation() {
    assert!(spans_zones(&settle(&resources("zone", "zone", near("zome")), &sound_map()).0));
}

#[test]
fn renamed_level() {
    assert!(spans_zones(&settle(&resources("area", "zone", near("zone")), &sound_map()).0));
}

#[test]
fn misspelt_node_label() {
    let (map, holdups) = settle(&resources("zone", "zome", near("zone")), &sound_map());
    assert!(spans_zones(&map));
    assert_eq!(map.topology, sound_map().topology);
    assert!(holdups.topology.unwrap().message.contains("the label zome"));
}

#[test]
fn misspelt_domain() {
    for domain in [json!({"zome": "a"}), json!({"zone": "nowhere"})] {
        let mut resources = resources("zone", "zone", near("zone"));
        resources.regions.push(object("r", json!({"cache": "a", "keyPrefix": "r:", "domain": domain})));
        assert!(spans_zones(&settle(&resources, &sound_map()).0));
    }
}

#[test]
fn misspelt_parent() {
    let mut resources = resources("zone", "zone", json!({}));
    resources.regions.push(object("jobs", json!({"cache": "a", "keyPrefix": "jobs:", "eviction": "None"})));
    resources.regions.push(object("mail", json!({"cache": "a", "keyPrefix": "mail:", "parent": "jbos"})));
    let cache = settle(&resources, &sound_map()).0.caches.remove(0);
    assert_eq!(cache.eviction(cache.group(b"mail:1")), Eviction::None);
}
