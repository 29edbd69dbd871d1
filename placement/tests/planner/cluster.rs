//! Made-up clusters for the planner to work on.

use std::collections::{BTreeMap, HashMap};

use larder_placement::{
    Cache, CacheId, ClusterMap, Epoch, Level, Member, MemberId, Owners, Partition, Position, Strategy, Topology,
    planner::{Candidate, Plan, Rules, plan},
    weights::Weights,
};

#[derive(Clone)]
pub struct Cluster {
    pub topology: Topology,
    pub members: Vec<Candidate>,
    pub rules: Rules,
    pub owners: Vec<Owners>,
    joined: u64,
}

impl Cluster {
    /// The last level is the host.
    pub fn new(levels: usize, copies: usize, partitions: usize, seed: u64) -> Self {
        let level = |i: usize| Level {
            name: format!("level{i}"),
            node_label: if i + 1 == levels { "kubernetes.io/hostname".into() } else { format!("label{i}") },
        };
        let topology = Topology((0..levels).map(level).collect());
        let rules = Rules {
            cache: CacheId(seed),
            copies: Some(copies),
            strategy: Strategy::Farthest,
            min_separation: None,
            probes: 8,
            domain_depth: topology.domain_depth(),
            pins: BTreeMap::new(),
            rebalance: true,
        };
        Self { topology, members: Vec::new(), rules, owners: vec![Owners::new(); partitions], joined: 0 }
    }

    /// One member at each path of labels, such as `a/rack1/host1`. A `?` is a missing label.
    pub fn of(paths: &[&str], copies: usize) -> Self {
        let mut cluster = Self::new(paths[0].split('/').count(), copies, 240, 1);
        for path in paths {
            cluster.join(path.split('/').map(|label| (label != "?").then(|| label.to_owned())).collect());
        }
        cluster
    }

    /// Zones of equal size, each member on a host of its own.
    pub fn even(zones: usize, members: usize, copies: usize, partitions: usize, seed: u64) -> Self {
        let mut cluster = Self::new(2, copies, partitions, seed);
        (0..members).for_each(|member| _ = cluster.join_zone(member % zones));
        cluster
    }

    pub fn uneven(rng: &mut fastrand::Rng, max_members: usize, partitions: usize) -> Self {
        let mut cluster = Self::new(rng.usize(1..=6), rng.usize(1..=4), partitions, rng.u64(..));
        let widths: Vec<u32> = cluster.topology.0.iter().map(|_| rng.u32(1..=5)).collect();
        let missing = if rng.bool() { 0.0 } else { 0.15 };
        let most = rng.usize(1..=max_members);
        for _ in 0..rng.usize(most.div_ceil(2)..=most) {
            let mut label =
                |width: u32| (rng.f64() >= missing).then(|| rng.u32(..width).min(rng.u32(..=width)).to_string());
            cluster.join(widths.iter().map(|&width| label(width)).collect());
        }
        cluster
    }

    pub fn join(&mut self, labels: Vec<Option<String>>) -> MemberId {
        self.joined += 1;
        let id = MemberId::of("pod", self.joined);
        self.members.push(Candidate { id, position: Position::new(labels), weights: Weights::EQUAL, outgoing: false });
        id
    }

    pub fn join_zone(&mut self, zone: usize) -> MemberId {
        self.join(vec![Some(format!("zone{zone}")), Some(format!("host{}", self.joined))])
    }

    /// Plans, adopts the plan and returns how many copies that makes anew.
    pub fn replan(&mut self) -> usize {
        let plan = self.plan();
        let new = |(after, before): (&Owners, &Owners)| after.iter().filter(|id| !before.contains(id)).count();
        let moved = plan.partitions.iter().zip(&self.owners).map(new).sum();
        self.owners = plan.partitions;
        moved
    }

    pub fn plan(&mut self) -> Plan {
        self.topology.assign(self.members.iter_mut().map(|member| &mut member.position));
        self.topology.seat(self.members.iter_mut().map(|member| (&mut member.position, !member.outgoing)));
        plan(&self.members, &self.rules, &self.owners)
    }

    pub fn position(&self, id: MemberId) -> &Position {
        &self.members.iter().find(|member| member.id == id).unwrap().position
    }

    /// In how many units of each level `owners` lie.
    pub fn spread(&self, owners: &[MemberId]) -> Vec<usize> {
        let distinct = |depth: usize| {
            let paths = owners.iter().map(|&id| &self.position(id).labels[..depth]);
            paths.collect::<std::collections::BTreeSet<_>>().len()
        };
        (1..=self.topology.0.len()).map(distinct).collect()
    }

    /// For each member in turn: on how many partitions it is among the first `rank` owners.
    pub fn counts(&self, rank: usize) -> Vec<usize> {
        let mut counts: HashMap<MemberId, usize> = HashMap::new();
        self.owners
            .iter()
            .flat_map(|owners| owners.iter().take(rank))
            .for_each(|&id| *counts.entry(id).or_default() += 1);
        self.members.iter().map(|member| counts.get(&member.id).copied().unwrap_or(0)).collect()
    }

    pub fn copies(&self) -> Vec<usize> {
        self.counts(usize::MAX)
    }

    pub fn map(&self) -> ClusterMap {
        let member = |c: &Candidate| Member { id: c.id, position: c.position.clone(), ..Member::default() };
        let mut members: Vec<Member> = self.members.iter().map(member).collect();
        members.sort_by_key(|member| member.id);
        let partition =
            |owners: &Owners| Partition { in_sync: owners.clone(), epoch: Epoch(1), ..Partition::default() };
        let partitions = self.owners.iter().map(partition).collect();
        let caches = vec![Cache { id: self.rules.cache, partitions, ..Cache::default() }];
        ClusterMap { topology: self.topology.clone(), members, caches, ..ClusterMap::default() }
    }

    pub fn exception_share(&self) -> f64 {
        let map = self.map();
        map.exceptions(&map.caches[0]) as f64 / self.copies().iter().sum::<usize>() as f64
    }
}

pub fn range(counts: impl IntoIterator<Item = usize> + Clone) -> usize {
    counts.clone().into_iter().max().unwrap() - counts.into_iter().min().unwrap()
}

/// `LARDER_SEEDS` multiplies the number of cases.
pub fn seeds(count: u64) -> impl Iterator<Item = (u64, fastrand::Rng)> {
    let times = std::env::var("LARDER_SEEDS").map_or(1, |times| times.parse().unwrap());
    (0..count * times).map(|seed| (seed, fastrand::Rng::with_seed(seed)))
}
