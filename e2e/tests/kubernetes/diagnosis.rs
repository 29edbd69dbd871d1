//! A cluster that cannot work says why.

use larder_e2e::{dev::cache, keys, wait_until};
use serde_json::json;

use crate::{
    admission::pod,
    bundled::Cut,
    harness::{IDLE, NODES, Namespace, ZONES, pod_spec},
};

#[test]
fn a_mistyped_label_a_late_label_and_a_map_that_cannot_be_stored_are_named() {
    let namespace = Namespace::new("causes");
    namespace.kubectl(&["create", "quota", "maps", "--hard=configmaps=1"]).unwrap();
    wait_until("the quota to be full", || namespace.get("quota/maps")["status"]["used"]["configmaps"] == "1");
    namespace.apply(&cache("sessions", "copies: 1")).unwrap();
    let mut typo = pod("typo", IDLE);
    typo["metadata"]["labels"]["larder.dev/cluster"] = "shpo".into();
    namespace.apply(&typo.to_string()).unwrap();
    let condition = namespace.wait_condition("namedcache/sessions", "Ready", "MapNotStored");
    assert!(condition["message"].as_str().unwrap().contains("exceeded quota: maps"), "{condition}");
    namespace.kubectl(&["delete", "quota/maps"]).unwrap();
    namespace.wait_condition("namedcache/sessions", "Mapped", "Stored");

    namespace
        .apply(
            &json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "late"}, "spec": pod_spec(IDLE)})
                .to_string(),
        )
        .unwrap();
    namespace.kubectl(&["label", "pod/late", "larder.dev/cluster=shop"]).unwrap();
    namespace.wait_condition("cachecluster/shop", "UpToDate", "SidecarMissing");
    namespace.wait_event("No NamedCache in this namespace has cluster: shpo");
    namespace.wait_event("The clusters that have a cache: shop");
}

#[test]
fn bundled_blocked_ports_are_named_and_cost_no_data() {
    let namespace = Namespace::new("policy");
    namespace.apply(include_str!("../../../examples/network-policy.yaml")).unwrap();
    namespace.apply(&cache("sessions", "redisDatabase: 0")).unwrap();
    namespace.deploy("app", 3, IDLE, None);
    namespace.wait_settled(3);
    let member = namespace.pod_in(&ZONES[0]);
    namespace.with_redis(&member, |connection| keys::write(connection, 0..5000));

    // This cluster's network enforces no NetworkPolicy, so the nodes do what one would that lacks a port.
    let blocked = Vec::from_iter(NODES.iter().map(|(node, _)| Cut::rules(node, "forward", "tcp dport 7602 drop;")));
    let condition = namespace.wait_condition("namedcache/sessions", "Connected", "PeersUnreachable");
    assert!(condition["message"].as_str().unwrap().contains(":7602"), "{condition}");
    namespace.wait_event("Members cannot reach each other");
    let closed = NODES.iter().map(|(node, _)| Cut::rules(node, "forward", "ct state new tcp dport 7604 drop;"));
    let (closed, mut verbose) = (Vec::from_iter(closed), pod("verbose", IDLE));
    verbose["metadata"]["annotations"] = json!({"larder.dev/log-level": "debug"});
    namespace.apply(&verbose.to_string()).unwrap();
    namespace.wait_condition("cachecluster/shop", "Connected", "OperatorUnreachable");

    drop((blocked, closed));
    namespace.wait_settled(4);
    namespace.wait_condition("namedcache/sessions", "Connected", "AllJoined");
    namespace.with_redis(&member, |connection| keys::assert_intact(connection, 0..5000));
    namespace.kubectl(&["delete", "pod", &member.name]).unwrap();
    wait_until("a line of debugging", || {
        namespace.kubectl(&["logs", "verbose", "-c", "larder"]).unwrap().contains("DEBUG")
    });
}
