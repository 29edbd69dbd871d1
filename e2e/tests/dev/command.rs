//! `larder dev` itself, and the commands that ask it.

use std::{net::TcpListener, sync::Arc};

use larder_e2e::{
    dev::{Dev, cache, connect, http, resource},
    free_ports, wait_until,
};
use rustix::process::Signal;

#[test]
fn the_example_runs_on_the_ports_asked_for_and_leaves_no_process_behind() {
    let (port, example) = (free_ports(6), include_str!("../../../examples/shop.yaml"));
    let mut dev = Dev::start(example, &["--port", &port.to_string()]);
    let members = dev.members();
    assert_eq!(members[5].redis, format!("127.0.0.1:{}", port + 5));
    assert_eq!(members[0].cli(&["SET", "admin:1", "x"]), "OK");
    assert!((7100..=7200).contains(&members[5].cli(&["TTL", "admin:1"]).parse::<i64>().unwrap()));
    assert!(
        dev.ask(&["dev", "-f", dev.path("resources.yaml").to_str().unwrap(), "--port=0"])
            .unwrap_err()
            .contains("another `larder dev`")
    );
    assert!(dev.interrupt().success());
    assert!(members.iter().all(|member| connect(&member.redis).is_err()) && !dev.path("state/members.json").exists());

    let dev = Dev::spawn(dev.folder.clone(), example, &["--members", "2"]).ready();
    let members = dev.members();
    dev.signal(Signal::KILL);
    wait_until("the members to end with it", || members.iter().all(|member| connect(&member.redis).is_err()));
    assert!(dev.ask(&["status"]).unwrap_err().contains("no `larder dev` runs in"));
}

#[test]
fn a_taken_port_is_named_with_the_flag() {
    let port = free_ports(6);
    let _taken = TcpListener::bind(("127.0.0.1", port + 2)).unwrap();
    let mut dev =
        Dev::spawn(Arc::new(tempfile::tempdir().unwrap()), &cache("a", "copies: 1"), &["--port", &port.to_string()]);
    assert!(!dev.child.wait().unwrap().success());
    assert!(
        dev.output().contains(&format!("port {} is taken", port + 2)) && dev.output().contains("--port"),
        "{}",
        dev.output()
    );
}

#[test]
fn edits_apply_while_it_runs_and_locate_and_what_if_tell_the_truth() {
    let sessions = |spec| cache("sessions", &format!("partitions: 64, {spec}"));
    let dev = Dev::start(&sessions("copies: 1"), &[]);
    let members = dev.members();
    members[0].cli(&["SET", "early", "1"]);
    assert_eq!(dev.json(&["status"])["caches"][0]["survives"], "none");
    assert!(dev.ask(&["what-if", "zone=a"]).unwrap().contains("% of the keys are lost"));
    assert!(dev.ask(&["what-if", "zone=d"]).unwrap_err().contains(r#"they have ["a", "b", "c"]"#));

    let region =
        resource("CacheRegion", "pinned", "cache: sessions, keyPrefix: 'p:', colocate: true, domain: {zone: c}");
    dev.edit(
        &(sessions("copies: 2") + &region + &cache("everywhere", "mode: Replicated, partitions: 8, redisDatabase: 3")),
    );
    let locate = |key: &str| dev.json(&["locate", key, "--cache", "sessions"])["caches"][0].take();
    wait_until("the region to be pinned", || {
        locate("p:1")["region"] == "pinned" && locate("p:1")["copies"][0]["labels"]["zone"] == "c"
    });
    dev.wait_healed(6);
    assert_eq!(locate("p:1")["partition"], locate("p:2")["partition"]);
    assert_eq!(dev.json(&["what-if", "zone=a"])["caches"][1]["partitionsLost"], 0);

    let located = locate("early");
    for member in &members {
        let holds = located["copies"].as_array().unwrap().iter().any(|copy| copy["name"] == *member.name);
        wait_until("only the located members to hold the key", || {
            member.metric("larder_items{cache=\"sessions\"}") == f64::from(holds)
        });
    }
    wait_until("the new cache to have its number", || {
        http(&members[0].http, "GET /v1/caches HTTP/1.1", b"").1.contains(r#""redisDatabase":3"#)
    });
    members[0].cli(&["-n", "3", "SET", "a", "1"]);
    wait_until("every member to hold it", || {
        members.iter().all(|member| member.metric("larder_items{cache=\"everywhere\"}") == 1.0)
    });
}
