//! What the coordinator makes of members' reports. Here every copy catches up at once.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use larder_coordinator::{CacheSpec, Coordinator, Inputs, Pod};
use larder_placement::{CacheId, CacheSettings, ClusterMap, Level, Load, MemberId, Placement, Report, Time, Topology};

struct Cluster {
    coordinator: Coordinator,
    inputs: Inputs,
    loads: BTreeMap<u64, Load>,
    /// The members that send no reports, and the peers that each of the others does not hear.
    frozen: Vec<u64>,
    silent: BTreeMap<u64, Vec<MemberId>>,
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
                is_deleted: false,
                id: CacheId(1),
                name: "cache".into(),
                partitions: 120,
                settings,
                regions: Vec::new(),
            }],
            ..Inputs::default()
        };
        let coordinator = Coordinator::new(ClusterMap::default(), inputs.clone(), Time(0));
        let (loads, frozen, silent) = Default::default();
        let mut cluster = Self { coordinator, inputs, loads, frozen, silent, now: Time(0), moves: 0 };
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
        self.rounds(4 * seconds);
    }

    fn rounds(&mut self, count: u64) {
        for _ in 0..count {
            self.now = self.now + Duration::from_millis(250);
            let before = self.coordinator.map().clone();
            for (&number, &load) in self.loads.iter().filter(|(number, _)| !self.frozen.contains(number)) {
                let silent = self.silent.get(&number).cloned().unwrap_or_default();
                self.coordinator.handle_report(
                    MemberId(number),
                    Report { epoch: before.epoch, load, silent, ..Report::default() },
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

    fn accuse(&mut self, witness: u64, accused: u64) {
        self.silent.entry(witness).or_default().push(MemberId(accused));
    }

    fn down(&self) -> Vec<u64> {
        self.loads.keys().copied().filter(|&number| !self.coordinator.map().is_live(MemberId(number))).collect()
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

#[test]
fn a_member_that_is_the_first_to_miss_a_frozen_zone_is_not_called_down_for_it() {
    let mut cluster = Cluster::new(&[256; 6], Placement::default());
    cluster.frozen.push(2);
    cluster.rounds(1);
    cluster.frozen.push(5);
    cluster.rounds(2);
    cluster.accuse(1, 2);
    cluster.rounds(2);
    cluster.accuse(1, 5);
    for _ in 0..8 {
        cluster.rounds(1);
        assert!(!cluster.down().contains(&1));
    }
    assert_eq!(cluster.down(), [2, 5]);
}

#[test]
fn of_members_that_go_on_reporting_the_one_in_most_disputes_is_called_down() {
    let mut cluster = Cluster::new(&[256; 6], Placement::default());
    cluster.accuse(1, 2);
    cluster.accuse(1, 5);
    cluster.run(1);
    assert_eq!((cluster.down(), cluster.share(1)), (vec![1], (0, 0)));
}

#[test]
fn a_copy_that_may_come_back_is_not_given_up_for_one_that_has_fallen_silent() {
    let mut cluster = Cluster::new(&[256; 6], Placement::default());
    let partitions = |cluster: &Cluster| cluster.coordinator.map().caches[0].partitions.clone();
    let pair = partitions(&cluster)[0].in_sync.clone();
    let (first, second) = (pair[0].0, pair[1].0);
    let witness = (0..6).find(|number| ![first, second].contains(number)).unwrap();
    cluster.frozen.push(first);
    cluster.rounds(3);
    cluster.frozen.push(second);
    cluster.rounds(5);
    cluster.accuse(witness, first);
    cluster.rounds(1);
    assert_eq!(cluster.down(), [first]);
    cluster.accuse(witness, second);
    cluster.rounds(3);
    assert_eq!((cluster.down().len(), &partitions(&cluster)[0].in_sync), (2, &pair));

    cluster.frozen = vec![second];
    cluster.silent.insert(witness, vec![MemberId(second)]);
    cluster.run(5);
    assert_eq!(cluster.down(), [second]);
    assert!(!cluster.coordinator.map().caches[0].has_restarted);
}
