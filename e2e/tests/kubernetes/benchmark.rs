//! The longest that a writer in a living pod waits. `make bench-kubernetes` runs this, and `make e2e` does not.

use std::time::Duration;

use larder_e2e::{
    dev::cache,
    workload::{now, report_median},
};

use crate::{
    bundled::Cut,
    harness::{Namespace, Pod, ZONES},
    load::Load,
};

#[test]
fn failover() {
    let namespace = Namespace::new("failover");
    namespace.apply(&cache("sessions", "copies: 2")).unwrap();
    let mut load = Load::with_keys(&namespace, "writes 0", 10_000);
    // `fault` returns what undoes it. Then the victim is replaced, so that no restart is ever backed off.
    let mut measure = |name: &str, target: u64, fault: &dyn Fn(&Pod) -> Option<Cut>| {
        report_median(name, Duration::from_millis(target), || {
            let victim = namespace.pod_in(&ZONES[2]);
            let others: Vec<Pod> = namespace.pods().into_iter().filter(|pod| pod.name != victim.name).collect();
            let began = now();
            let cut = fault(&victim);
            load.wait_for_progress(&others);
            let wait = load.records.longest_write(began, &victim.name);
            _ = namespace.kubectl(&["delete", "pod", &victim.name, "--grace-period=1"]);
            drop(cut);
            load.wait_for_pods(6);
            wait
        });
    };
    let signal = |victim: &Pod, signal| {
        namespace.signal(victim, signal, "larder-sidecar");
        None
    };
    println!();
    measure("kill -9", 400, &|victim| signal(victim, "-KILL"));
    measure("freeze", 3000, &|victim| signal(victim, "-STOP"));
    measure("cut off", 3000, &|victim| Some(Cut::new("node3", victim.object["status"]["podIP"].as_str().unwrap())));
    measure("handover", 100, &|victim| namespace.kubectl(&["delete", "pod", &victim.name]).map(|_| None).unwrap());
    assert!(load.finish().0.len() > 1000);
}
