//! A nearly full cache with default settings, through all that `kubectl` does to its pods on an ordinary day.

use std::ops::Range;

use larder_e2e::{
    dev::{cache, resource},
    fill, keys, wait_until,
};
use serde_json::json;

use crate::{
    harness::{IDLE, Namespace},
    load::Load,
};

/// One change to the pods of some Deployments.
#[derive(Clone, Copy, Debug)]
pub enum Change {
    Rollout,
    RolloutWithoutSurge,
    Recreate,
    /// To so many pods in all.
    Scale(usize),
}

pub const ORDINARY_DAY: [Change; 6] = [
    Change::Rollout,
    Change::RolloutWithoutSurge,
    Change::Scale(1),
    Change::Scale(0),
    Change::Scale(6),
    Change::Recreate,
];

impl Change {
    /// Returns how many pods there will be. The Deployments have six between them, unless they are scaled.
    pub fn make(self, namespace: &Namespace, deployments: &[&str]) -> usize {
        let strategy = match self {
            Self::Rollout => json!({"type": "RollingUpdate"}),
            Self::RolloutWithoutSurge => json!({"rollingUpdate": {"maxSurge": 0, "maxUnavailable": 1}}),
            Self::Recreate => json!({"type": "Recreate", "rollingUpdate": null}),
            Self::Scale(pods) => {
                for (index, name) in deployments.iter().enumerate() {
                    let replicas = (pods + deployments.len() - 1 - index) / deployments.len();
                    namespace.kubectl(&["scale", "deployment", name, &format!("--replicas={replicas}")]).unwrap();
                }
                return pods;
            }
        };
        let patch = json!({"spec": {"strategy": strategy}}).to_string();
        namespace
            .kubectl(&[&["patch", "--type=merge", "--patch", &patch, "deployment"], deployments].concat())
            .unwrap();
        namespace.kubectl(&[&["rollout", "restart", "deployment"], deployments].concat()).unwrap();
        for name in deployments {
            namespace.kubectl(&["rollout", "status", "deployment", name, "--timeout=3m"]).unwrap();
        }
        6
    }
}

/// Fills 85% of the members' budgets with items that have no TTL.
pub fn fill_up(namespace: &Namespace, database: u32) -> Range<usize> {
    let pods = namespace.app_pods();
    let fullness = || fill::fullness(pods.iter().map(|pod| namespace.metrics(pod)));
    namespace.with_redis(&pods[0], |connection| {
        redis::cmd("SELECT").arg(database).exec(connection).unwrap();
        fill::to_share(connection, 0.85, fullness)
    })
}

#[track_caller]
pub fn assert_kept(namespace: &Namespace, database: u32, keys: Range<usize>) {
    let lost = namespace.with_redis(&namespace.app_pods()[0], |connection| {
        redis::cmd("SELECT").arg(database).exec(connection).unwrap();
        fill::lost(connection, keys)
    });
    assert_eq!(lost, 0);
    assert!(!namespace.kubectl(&["get", "events"]).unwrap().contains("PartitionsLost"));
}

pub fn outlive_an_ordinary_day(memory: &str) {
    let namespace = Namespace::new(&format!("full-{}", memory.to_lowercase()));
    let cluster = resource("CacheCluster", "shop", &format!("memory: {memory}"));
    namespace.apply(&(cluster + &cache("sessions", "redisDatabase: 0"))).unwrap();
    let mut load = Load::start(&namespace, "all 0");
    let keys = fill_up(&namespace, 0);
    wait_until("status to say what the data needs", || {
        namespace.get("cachecluster/shop")["status"]["fewestMembers"] == 3
    });
    assert_eq!(namespace.larder(&["status"])["fewestMembers"], 3);
    for change in ORDINARY_DAY {
        println!("{change:?}");
        load.wait_for_pods(change.make(&namespace, &["app"]));
    }
    wait_until("the dedicated members to go", || namespace.pods().len() == 6);
    assert_kept(&namespace, 0, keys);
    load.finish().assert_flawless();
}

#[test]
fn a_full_cache_outlives_rollouts_and_scaling() {
    outlive_an_ordinary_day("96Mi");
}

#[test]
fn a_quota_that_stops_dedicated_members_is_an_event() {
    let namespace = Namespace::new("quota");
    let quota = json!({"apiVersion": "v1", "kind": "ResourceQuota", "metadata": {"name": "few"}, "spec": {"hard": {"pods": "1"}}});
    namespace.apply(&quota.to_string()).unwrap();
    namespace.apply(&cache("sessions", "redisDatabase: 0")).unwrap();
    namespace.deploy("app", 1, IDLE, None);
    let pod = namespace.pods().remove(0);
    namespace.with_redis(&pod, |connection| keys::write(connection, 0..1000));
    let refusal = namespace.wait_condition("cachecluster/shop", "UpToDate", "DedicatedRefused");
    assert!(refusal["message"].as_str().unwrap().contains("exceeded quota"), "{refusal}");
    namespace.wait_event("The dedicated members cannot start");

    // With the second copy in place, the only pod's sidecar may die.
    namespace.kubectl(&["delete", "resourcequota", "few"]).unwrap();
    namespace.wait_settled(2);
    namespace.signal(&pod, "-KILL", "larder-sidecar");
    wait_until("the restart", || {
        let sidecar = namespace.get(&format!("pod/{}", pod.name))["status"]["initContainerStatuses"][0].take();
        sidecar["restartCount"] == 1 && sidecar["started"] == true
    });
    namespace.with_redis(&pod, |connection| keys::assert_intact(connection, 0..1000));
}
