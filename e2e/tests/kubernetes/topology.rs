use larder_e2e::{
    dev::{cache, larder, resource},
    keys, run, wait_until,
};

use crate::harness::{IDLE, NODES, Namespace, ZONE, ZONES, kubectl, nodes_in};

fn survives(namespace: &Namespace, level: &str) {
    wait_until(&format!("status to say that it survives {level}"), || {
        namespace.get("namedcache/sessions")["status"]["survives"] == level
    });
}

#[test]
fn status_says_when_a_zone_loss_is_survived_and_then_it_is() {
    let namespace = Namespace::new("second-zone");
    namespace.apply(&cache("sessions", "placement: {minSeparation: zone}")).unwrap();
    namespace.deploy("first", 4, IDLE, Some(&ZONES[1]));
    namespace.wait_settled(4);
    namespace.with_redis(&namespace.pod_in(&ZONES[1]), |connection| keys::write(connection, 0..5000));
    let condition = namespace.wait_condition("namedcache/sessions", "Separated", "TooFewUnits");
    assert!(condition["message"].as_str().unwrap().starts_with("The loss of a zone is not survived"), "{condition}");
    assert_ne!(namespace.get("namedcache/sessions")["status"]["survives"], "zone");

    namespace.deploy("second", 2, IDLE, Some(&ZONES[2]));
    survives(&namespace, "zone");
    namespace.wait_condition("namedcache/sessions", "Separated", "AsAsked");
    namespace.kill_zone(&ZONES[1]);
    namespace.with_redis(&namespace.pod_in(&ZONES[2]), |connection| keys::assert_intact(connection, 0..5000));
}

#[test]
fn copies_follow_node_labels_that_change() {
    const ROOM: &str = "e2e.larder.dev/room";
    let namespace = Namespace::new("labels");
    let levels =
        format!("topology: {{levels: [{{name: room, nodeLabel: {ROOM}}}, {{name: zone, nodeLabel: {ZONE}}}]}}");
    namespace.apply(&(resource("CacheCluster", "shop", &levels) + &cache("sessions", "copies: 2"))).unwrap();
    namespace.deploy("app", 3, IDLE, None);
    survives(&namespace, "zone");
    namespace.wait_condition("cachecluster/shop", "NodesLabelled", "LabelMissing");
    let pod = namespace.pod_in(&ZONES[0]);
    namespace.with_redis(&pod, |connection| keys::write(connection, 0..5000));

    for (zone, room) in ZONES.iter().zip(["east", "east", "west"]) {
        nodes_in(zone).for_each(|node| {
            _ = namespace.kubectl(&["label", "--overwrite", "node", node, &format!("{ROOM}={room}")]).unwrap()
        });
    }
    survives(&namespace, "room");
    namespace.wait_condition("cachecluster/shop", "NodesLabelled", "AllLevels");
    namespace.wait_settled(3);
    assert_eq!(namespace.larder(&["what-if", "room=west"])["caches"][0]["copiesLost"], 1024);
    NODES.iter().for_each(|(node, _)| _ = namespace.kubectl(&["label", "node", node, &format!("{ROOM}-")]).unwrap());
    survives(&namespace, "zone");
    namespace.with_redis(&pod, |connection| keys::assert_intact(connection, 0..5000));
}

#[test]
fn larder_plan_reads_what_kubectl_prints() {
    let folder = tempfile::tempdir().unwrap();
    let (resources, nodes) = (folder.path().join("cache.yaml"), folder.path().join("nodes"));
    std::fs::write(&resources, cache("sessions", "copies: 2")).unwrap();
    for format in ["yaml", "json"] {
        std::fs::write(&nodes, kubectl("default", &["get", "nodes", "-l", ZONE, "-o", format]).unwrap()).unwrap();
        let plan = run(larder().args(["plan", "-o", "json", "-f"]).arg(&resources).arg("--nodes").arg(&nodes)).unwrap();
        let plan: serde_json::Value = serde_json::from_str(&plan).unwrap();
        assert!(plan["members"].as_array().unwrap().len() == NODES.len() && plan["caches"][0]["survives"] == "zone");
    }
}
