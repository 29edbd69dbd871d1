//! Faults that need a hand on the nodes themselves, and so the bundled cluster.

use std::process::Command;

use larder_e2e::{
    dev::cache,
    keys, run, wait_until,
    workload::{COUNTER, now},
};
use redis::TypedCommands;

use crate::{
    harness::{Namespace, ZONES, setting},
    load::Load,
};

/// The address of the control host, on which the tests run.
pub const CONTROL: &str = "10.77.0.254";

/// Runs the cluster's script on the node of that name.
pub fn on_node(action: &str, node: &str, arguments: &[&str]) -> Result<String, String> {
    run(Command::new(setting("LARDER_E2E_CLUSTER")).args([action, node.trim_start_matches("node")]).args(arguments))
}

/// Firewall rules on one host, until this is dropped.
pub struct Cut(String);

impl Cut {
    /// Drops what the node forwards to or from peers, the operator and Postgres. `addresses` is one pod's, or the
    /// range of all the node's pods. Among themselves they still talk.
    pub fn new(node: &str, addresses: &str) -> Self {
        Self::ports(node, addresses, "5432, 7602, 7604")
    }

    pub fn ports(node: &str, addresses: &str, ports: &str) -> Self {
        let ways = [
            format!("ip saddr {addresses} ip daddr != {addresses}"),
            format!("ip daddr {addresses} ip saddr != {addresses}"),
        ];
        let rule = |way: &String| format!("{way} tcp dport {{ {ports} }} drop; {way} tcp sport {{ {ports} }} drop; ");
        Self::rules(node, "forward", &String::from_iter(ways.iter().map(rule)))
    }

    /// `host` is a node or `control`.
    pub fn rules(host: &str, hook: &str, rules: &str) -> Self {
        let cut = Self(format!("--net=/run/netns/tc-{host}"));
        let table = format!("table ip cut {{ chain {hook}_cut {{ type filter hook {hook} priority 0; {rules} }}; }}");
        run(Command::new("nsenter").args([&cut.0, "nft", &table])).unwrap();
        cut
    }
}

impl Drop for Cut {
    fn drop(&mut self) {
        _ = run(Command::new("nsenter").args([&self.0, "nft", "delete table ip cut"]));
    }
}

#[test]
fn a_zone_that_is_cut_off_refuses_to_serve_and_its_writes_never_arrive() {
    let namespace = Namespace::new("cut");
    namespace.postgres();
    namespace.apply(include_str!("../../../examples/kubernetes.yaml")).unwrap();
    namespace.apply(&cache("plain", "redisDatabase: 1")).unwrap();
    let mut load = Load::start(&namespace, "all 0");
    let (apart, rest): (Vec<_>, Vec<_>) = namespace.pods().into_iter().partition(|pod| pod.zone == ZONES[2]);
    let plain = |connection: &mut redis::Connection| redis::cmd("SELECT").arg(1).exec(connection).unwrap();
    namespace.with_redis(&rest[0], |connection| (plain(connection), keys::write(connection, 0..5000)));

    let cut = Cut::new("node3", "10.78.3.0/24");
    namespace.wait_settled(4);
    let since = now();
    let refusal = namespace.exec(&apart[0].name, &["redis-cli", "SET", "from-the-cut-side", "1"]).unwrap();
    assert!(refusal.contains("did not answer in time"), "{refusal}");
    load.wait_for_progress(&rest);
    assert!(apart.iter().all(|pod| load.records.successes(&pod.name, since) == 0));
    drop(cut);

    load.wait_for_pods(6);
    let records = load.finish();
    records.assert_linearizable();
    assert!(
        records.errors().iter().all(|record| apart.iter().any(|pod| pod.name == record.client)),
        "{:?}",
        records.errors()
    );
    let counter = namespace.with_redis(&apart[0], |connection| connection.get(COUNTER).unwrap().unwrap());
    let stored = |key: &str| {
        namespace.sql(&format!("SELECT convert_from(value, 'UTF8') FROM larder_catalog WHERE key = '{key}'")).unwrap()
    };
    wait_until("the store to have the counter", || stored(COUNTER) == counter);
    assert_eq!(stored("from-the-cut-side"), "");
    namespace.with_redis(&apart[0], |connection| (plain(connection), keys::assert_intact(connection, 0..5000)));
}
