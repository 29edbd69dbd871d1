//! Which peer protocol a cluster speaks as sidecars of two releases come and go.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use larder_coordinator::{CacheSpec, Coordinator, Inputs, Pod, RegionSpec, is_too_old};
use larder_placement::{ClusterMap, Member, MemberId, Protocol, Region, Report, Time};

struct Cluster {
    coordinator: Coordinator,
    spoken: BTreeMap<MemberId, Protocol>,
}

fn inputs(pods: &[&str]) -> Inputs {
    let pod = Pod { labels: Some(Vec::new()), ..Pod::default() };
    let pods = pods.iter().map(|uid| (uid.to_string(), pod.clone())).collect();
    Inputs { failure_timeout: Duration::from_secs(2), pods, ..Inputs::default() }
}

impl Cluster {
    fn new(map: ClusterMap) -> Self {
        Self { coordinator: Coordinator::new(map, inputs(&["a", "b"]), Time(0)), spoken: BTreeMap::new() }
    }

    /// Starts a sidecar in the pod, which replaces the one that ran there.
    fn start(&mut self, id: u64, pod: &str, spoken: Protocol) {
        self.coordinator.handle_hello(MemberId(id), pod.into(), String::new(), Time(0));
        self.spoken.insert(MemberId(id), spoken);
    }

    /// The map's protocol and members.
    fn settle(&mut self) -> (Protocol, Vec<u64>) {
        for _ in 0..10 {
            for (&id, &protocol) in &self.spoken {
                let report = Report { epoch: self.coordinator.map().epoch, protocol, ..Report::default() };
                self.coordinator.handle_report(id, report, Time(0));
            }
            if let Some(map) = self.coordinator.propose(Time(0), 0) {
                self.coordinator.handle_stored(Arc::new(map));
            }
        }
        let map = self.coordinator.map();
        (map.protocol, map.members.iter().map(|member| member.id.0).collect())
    }
}

#[test]
fn protocol_rises_when_the_last_old_member_ends() {
    let mut cluster = Cluster::new(ClusterMap::default());
    cluster.start(1, "a", Protocol::V2);
    cluster.start(2, "b", Protocol::V3);
    assert_eq!(cluster.settle(), (Protocol::V2, vec![1, 2]));
    cluster.start(3, "a", Protocol::V2);
    assert_eq!(cluster.settle(), (Protocol::V2, vec![2, 3]), "an old sidecar that restarts joins again");
    cluster.start(4, "a", Protocol::V3);
    assert_eq!(cluster.settle(), (Protocol::V3, vec![2, 4]));
}

#[test]
fn keys_move_only_once_the_last_old_member_has_ended() {
    let with_regions = |regions| {
        let cache = CacheSpec { partitions: 4, regions, ..CacheSpec::default() };
        Inputs { caches: vec![cache], ..inputs(&["a", "b"]) }
    };
    let mut cluster = Cluster::new(ClusterMap::default());
    cluster.coordinator.handle_inputs(with_regions(Vec::new()));
    cluster.start(1, "a", Protocol::V2);
    cluster.start(2, "b", Protocol::V3);
    cluster.settle();

    let region = Region { prefix: "a:".into(), ..Region::default() };
    cluster.coordinator.handle_inputs(with_regions(vec![RegionSpec { region, colocate: true }]));
    cluster.settle();
    let cache = &cluster.coordinator.map().caches[0];
    assert!(cache.regions.is_empty() && cache.moves.is_default());

    cluster.start(3, "a", Protocol::V3);
    cluster.settle();
    assert!(cluster.coordinator.map().caches[0].moves.current.is_some());
}

#[test]
fn late_old_sidecar_does_not_join() {
    let mut cluster = Cluster::new(ClusterMap::default());
    cluster.start(1, "a", Protocol::V3);
    cluster.settle();
    cluster.start(2, "b", Protocol::V2);
    assert_eq!(cluster.settle(), (Protocol::V3, vec![1]));
}

#[test]
fn sidecar_does_not_join_before_its_protocol_is_known() {
    let mut cluster = Cluster::new(ClusterMap::default());
    cluster.coordinator.handle_hello(MemberId(1), "a".into(), String::new(), Time(0));
    assert_eq!(cluster.settle(), (Protocol::V2, vec![]));
    cluster.spoken.insert(MemberId(1), Protocol(1));
    assert_eq!(cluster.settle(), (Protocol::V2, vec![]));
}

#[test]
fn protocol_one_is_left_alone_while_its_pods_exist() {
    let member = Member { uid: "old".into(), protocol: Protocol(1), ..Member::default() };
    let map = ClusterMap { protocol: Protocol(1), members: vec![member], ..ClusterMap::default() };
    assert!(is_too_old(&map, &inputs(&["old", "a"])));
    assert!(!is_too_old(&map, &inputs(&["a"])));

    // An operator that restarts must not take the new members for old ones.
    let mut cluster = Cluster::new(map);
    cluster.start(1, "a", Protocol::V3);
    cluster.settle();
    assert!(!is_too_old(cluster.coordinator.map(), &inputs(&["a"])));
}
