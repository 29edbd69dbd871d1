//! The API server goes away, or only its connections do.

use std::{process::Command, time::Instant};

use larder_e2e::{dev::cache, run, wait_until};

use crate::{
    bundled::{Cut, on_node},
    harness::{IDLE, Namespace, Pod, ZONES, leader_pod},
    load::Load,
};

/// The API server refuses it as it would one that has expired, until the kubelet next writes the file.
fn spoil_token(pod: &Pod) {
    let uid = pod.object["metadata"]["uid"].as_str().unwrap();
    let file = format!("/var/lib/kubelet/pods/{uid}/volumes/kubernetes.io~projected/larder-token/token");
    on_node("enter", &pod.node(), &["sh", "-c", &format!("echo expired >{file}")]).unwrap();
}

#[test]
fn bundled_members_whose_tokens_ran_out_while_the_api_server_was_away_keep_their_data() {
    let namespace = Namespace::new("expiry");
    namespace.apply(&cache("sessions", "redisDatabase: 0")).unwrap();
    let mut load = Load::witnessed(&namespace, 6, "witness");
    // They hold both copies of some partitions, and the operator hears most other members.
    let (pods, refused) = (namespace.pods(), [&ZONES[0], &ZONES[1]].map(|zone| namespace.pod_in(zone)));
    let away = Cut::rules("control", "input", "iifname br0 tcp dport 6443 drop;");
    let streams = refused.each_ref().map(|pod| Cut::ports(&pod.node(), &pod.address(), "7604"));
    let work_for = |load: &mut Load, seconds: u64| {
        for _ in 0..seconds / 2 {
            refused.iter().for_each(spoil_token);
            load.work_for(&pods, 2);
        }
    };
    work_for(&mut load, 10);
    drop((away, streams));

    wait_until("the operator to refuse them", || {
        refused.iter().for_each(spoil_token);
        refused
            .iter()
            .all(|pod| namespace.kubectl(&["logs", &pod.name, "-c", "larder"]).unwrap().contains("token is not valid"))
    });
    // Longer than the operator waits for them, and then for their standing to end.
    work_for(&mut load, 16);
    // A change to a pod has the kubelet write its volumes again.
    namespace.kubectl(&["annotate", "pods", "--all", "tokens=renewed"]).unwrap();
    load.wait_for_pods(6);
    load.finish().assert_flawless();
    assert!(!namespace.kubectl(&["get", "events"]).unwrap().contains("PartitionsLost"));
}

#[test]
fn bundled_the_leader_notices_when_its_connections_to_the_api_server_vanish() {
    let namespace = Namespace::new("blind");
    namespace.apply(&cache("sessions", "copies: 1")).unwrap();
    namespace.deploy("app", 1, IDLE, None);
    namespace.wait_condition("namedcache/sessions", "Settled", "AsPlanned");
    // As when one of several API servers loses power: new connections reach another.
    let leader = leader_pod().address();
    let sockets = run(Command::new("ss").args(["-Htn", "sport", ":6443", "dst", &leader])).unwrap();
    let ports = Vec::from_iter(sockets.lines().map(|line| line.trim().rsplit(':').next().unwrap()));
    assert!(ports.len() > 8, "{sockets}");
    let ports = ports.join(", ");
    let _cuts = [
        Cut::rules("control", "input", &format!("ip saddr {leader} tcp sport {{ {ports} }} drop;")),
        Cut::rules("control", "output", &format!("ip daddr {leader} tcp dport {{ {ports} }} drop;")),
    ];
    let began = Instant::now();
    namespace.apply(&cache("later", "copies: 1, redisDatabase: 1")).unwrap();
    namespace.wait_condition("namedcache/later", "Ready", "Serving");
    println!("a new cache was ready after {:.1?}", began.elapsed());
}
