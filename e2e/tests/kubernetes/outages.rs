//! Whole zones go, with whatever of the operator the chart has put there. Kubernetes' objects are left alone.

use std::{collections::BTreeSet, time::Duration};

use larder_e2e::{
    dev::cache,
    keys, wait_until,
    workload::{Records, now},
};
use larder_simulation::history::Call;

use crate::{
    bundled::on_node,
    harness::{Namespace, OPERATOR_NAMESPACE, Pod, ZONES, kubectl, leader_pod, nodes_in, replicas},
    load::{COLLECTOR_PORT, KEYS, Load},
};

const PODS: usize = 12;
/// Longer than the operator waits for a member that it does not hear, and then for that member's standing to end.
const OUTAGE_SECONDS: u64 = 16;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    PowerLoss,
    Freeze,
    Cut,
    CutButForTheApi,
}

/// A zone is away until this is dropped.
pub struct Outage(&'static str);

impl Outage {
    pub fn begin(zone: &str, fault: Fault) -> Self {
        let (outage, collector) = (Self(nodes_in(zone).next().unwrap()), COLLECTOR_PORT.to_string());
        let (action, ports) = match fault {
            Fault::PowerLoss => ("kill", collector),
            Fault::Freeze => ("freeze", collector),
            Fault::Cut => ("cut", collector),
            Fault::CutButForTheApi => ("cut", collector + ", 6443"),
        };
        on_node(action, outage.0, &[&ports]).unwrap();
        outage
    }
}

impl Drop for Outage {
    fn drop(&mut self) {
        _ = on_node("start", self.0, &[]);
    }
}

/// Waits until both replicas answer, and asserts that the chart has kept them apart.
pub fn wait_for_replicas() {
    let answers = |pod: &Pod| {
        let path = format!("/api/v1/namespaces/{OPERATOR_NAMESPACE}/pods/{}:8080/proxy/metrics", pod.name);
        kubectl("", &["get", "--raw", &path, "--request-timeout=2s"]).is_ok()
    };
    wait_until("both replicas of the operator", || replicas().len() == 2 && replicas().iter().all(answers));
    assert_eq!(BTreeSet::from_iter(replicas().into_iter().map(|pod| pod.zone)).len(), 2);
}

/// What the applications in the other zones met with.
#[derive(Debug)]
pub struct Outcome {
    pub longest_wait: Duration,
    pub errors: usize,
    pub lost: usize,
}

fn outcome(records: &Records, pods: &[Pod], span: std::ops::Range<u64>, lost: usize) -> Outcome {
    let theirs = records.0.iter().filter(|record| pods.iter().any(|pod| pod.name == record.client));
    let calls = Vec::from_iter(theirs.filter(|record| record.ended >= span.start && record.began < span.end));
    let waits = calls.iter().filter(|record| record.call != Call::Get).map(|record| record.ended - record.began);
    let errors = calls.iter().filter(|record| record.seen.is_err()).count();
    Outcome { longest_wait: Duration::from_micros(waits.max().unwrap()), errors, lost }
}

fn lose_zone(namespace: &Namespace, load: &mut Load, zone: &str, fault: Fault) -> Outcome {
    wait_until("status to promise it", || namespace.get("namedcache/sessions")["status"]["survives"] == "zone");
    let others = Vec::from_iter(namespace.pods().into_iter().filter(|pod| pod.zone != zone));
    let (had_leader, began) = (leader_pod().zone == zone, now());
    let outage = Outage::begin(zone, fault);
    load.work_for(&others, OUTAGE_SECONDS);
    let lost = namespace.with_redis(&others[0], |connection| keys::lost(connection, 0..KEYS)).len();
    wait_until("the copies to be rebuilt", || namespace.get("namedcache/sessions")["status"]["copiesInSync"] == 2048);
    assert!(namespace.pods().iter().all(|pod| pod.object["metadata"]["deletionTimestamp"].is_null()));
    drop(outage);

    wait_for_replicas();
    wait_until("the zone's members", || namespace.get("cachecluster/shop")["status"]["members"] == PODS);
    load.wait_for_pods(PODS);
    let ended = now();
    load.wait_for_progress(&others);
    let outcome = outcome(&load.records, &others, began..ended, lost);
    println!("zone {zone}{}, {fault:?}: {outcome:.2?}", if had_leader { " with the leader" } else { "" });
    outcome
}

/// Takes a zone down for each fault: the leader's if `each_zone` is false, and otherwise the leader's and then the
/// others. All that any application saw, in those zones too, must be linearizable.
pub fn round(name: &str, faults: &[Fault], each_zone: bool) -> Vec<Outcome> {
    let namespace = Namespace::new(name);
    namespace.apply(&cache("sessions", "redisDatabase: 0")).unwrap();
    let (mut load, mut spared) = (Load::witnessed(&namespace, PODS, "witness"), ZONES.to_vec());
    wait_for_replicas();
    let outage = |fault: &Fault| {
        let zone = Some(leader_pod().zone).filter(|zone| spared.contains(zone)).unwrap_or_else(|| spared[0].clone());
        spared.retain(|other| !each_zone || *other != zone);
        lose_zone(&namespace, &mut load, &zone, *fault)
    };
    let outcomes = Vec::from_iter(faults.iter().map(outage));
    assert!(outcomes.iter().all(|outcome| (outcome.lost, outcome.errors) == (0, 0)), "{outcomes:?}");
    load.finish().assert_linearizable();
    outcomes
}

#[test]
fn bundled_the_leaders_zone_is_cut_off_and_loses_power_with_no_key_lost_and_no_error() {
    round("outage", &[Fault::CutButForTheApi, Fault::PowerLoss], false);
}
