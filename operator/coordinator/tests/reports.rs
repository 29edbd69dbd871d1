//! What the coordinator makes of members' reports. Here every copy catches up at once.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use larder_coordinator::{CacheSpec, Coordinator, Inputs, Pod};
use larder_placement::{CacheId, CacheSettings, ClusterMap, Level, Load, MemberId, Placement, Report, Time, Topology};

struct Cluster {
    coordinator: Coordinator,
    inputs: Inputs,
    loads: BTreeMap<u64, Load>,
    now: Time,
    /// How many copies have been begun.
    moves: usize,
}

impl Cluster {
    /// Member `n` is in zone `n % 3`, with `memories[n]` MiB.
    fn new(memories: &[u64], placement: Placement) -> Self {
        let settings = CacheSettings { placement, ..CacheSettings::default() };
        let inputs = Inputs {
            topology: Topology(vec![Level { name: "zone".into(), node_label: "zone".into() }]),
            failure_timeout: Duration::from_secs(2),
            caches: vec![CacheSpec {
                id: CacheId(1),
                name: "cache".into(),
                partitions: 120,
                settings,
                regions: Vec::new(),
            }],
            pods: BTreeMap::new(),
        };
        let coordinator = Coordinator::new(ClusterMap::default(), inputs.clone(), Time(0));
        let mut cluster = Self { coordinator, inputs, loads: BTreeMap::new(), now: Time(0), moves: 0 };
        memories.iter().for_each(|&memory| cluster.join(memory, Load::default()));
        cluster.run(2);
        cluster.moves = 0;
        cluster
    }

    fn join(&mut self, memory: u64, load: Load) {
        let number = self.loads.len() as u64;
        let pod = Pod { labels: Some(vec![Some((number % 3).to_string())]), memory: memory << 20, ..Pod::default() };
        self.inputs.pods.insert(number.to_string(), pod);
        self.coordinator.handle_inputs(self.inputs.clone());
        self.coordinator.handle_hello(MemberId(number), number.to_string(), String::new(), self.now);
        self.loads.insert(number, load);
    }

    fn run(&mut self, seconds: u64) {
        for _ in 0..4 * seconds {
            self.now = self.now + Duration::from_millis(250);
            let before = self.coordinator.map().clone();
            for (&number, &load) in &self.loads {
                self.coordinator.handle_report(
                    MemberId(number),
                    Report { epoch: before.epoch, load, ..Report::default() },
                    self.now,
                );
            }
            let Some(map) = self.coordinator.propose(self.now, 0) else { continue };
            for (now, was) in
                map.caches[0].partitions.iter().zip(before.caches.iter().flat_map(|cache| &cache.partitions))
            {
                self.moves += now.holders().filter(|&id| !was.has_holder(id)).count();
            }
            self.coordinator.handle_stored(Arc::new(map));
        }
    }

    /// The member's copies and primaries.
    fn share(&self, number: u64) -> (usize, usize) {
        let partitions = || self.coordinator.map().caches[0].partitions.iter();
        let id = MemberId(number);
        (
            partitions().filter(|p| p.in_sync.contains(&id)).count(),
            partitions().filter(|p| p.primary() == Some(id)).count(),
        )
    }
}

fn cpu(cpu: f64) -> Load {
    Load { cpu, ..Load::default() }
}

#[test]
fn members_get_copies_in_proportion_to_their_memory() {
    let cluster = Cluster::new(&[768, 768, 768, 256, 256, 256], Placement::default());
    assert_eq!([0, 1, 2, 3, 4, 5].map(|number| cluster.share(number).0), [60, 60, 60, 20, 20, 20]);
}

#[test]
fn a_hot_member_first_gives_up_primaries_then_copies_and_gets_them_back_when_it_has_long_been_cool() {
    let mut cluster = Cluster::new(&[256; 6], Placement::default());
    cluster.loads.insert(0, cpu(0.95));
    cluster.run(25);
    assert_eq!(cluster.share(0), (40, 20));
    cluster.run(110);
    assert!(cluster.share(0) <= (40, 1) && cluster.moves == 0, "{:?} after {} moves", cluster.share(0), cluster.moves);
    cluster.run(30);
    assert!(cluster.share(0).0 < 35 && cluster.moves > 0);

    cluster.loads.insert(0, cpu(0.6));
    cluster.run(5);
    let epoch = cluster.coordinator.map().epoch;
    cluster.run(600);
    assert_eq!(cluster.coordinator.map().epoch, epoch);
    cluster.loads.insert(0, cpu(0.1));
    cluster.run(1600);
    assert_eq!(cluster.share(0), (40, 20));
}

#[test]
fn load_that_is_steady_shared_or_brief_moves_nothing() {
    let mut cluster = Cluster::new(&[256; 6], Placement { max_load: Some(0.9), ..Placement::default() });
    let epoch = cluster.coordinator.map().epoch;
    for round in 0..60 {
        cluster
            .loads
            .iter_mut()
            .for_each(|(number, load)| *load = cpu([0.8, 0.88, 0.95][(number + round) as usize % 3]));
        cluster.run(5);
    }
    for round in 0..30 {
        cluster
            .loads
            .iter_mut()
            .for_each(|(&number, load)| *load = cpu(if (number, round % 2) == (0, 0) { 1.0 } else { 0.1 }));
        cluster.run(20);
    }
    assert_eq!(cluster.coordinator.map().epoch, epoch);
}

#[test]
fn a_member_that_reports_more_than_a_threshold_gets_no_copy_until_it_reports_less() {
    let placement =
        Placement { max_load: Some(0.9), max_latency: Some(Duration::from_millis(50)), ..Placement::default() };
    for load in [
        cpu(0.95),
        Load { memory: 0.95, ..Load::default() },
        Load { requests_per_second: 50_000.0, ..Load::default() },
        Load { latency: Duration::from_millis(60), ..Load::default() },
    ] {
        let mut cluster = Cluster::new(&[256], placement.clone());
        cluster.join(256, load);
        cluster.run(2);
        assert_eq!(cluster.coordinator.health(&cluster.coordinator.map().caches[0]).pending, 120, "{load:?}");
        cluster.loads.insert(1, Load::default());
        cluster.run(2);
        assert_eq!(cluster.share(1), (120, 60));
    }
}
