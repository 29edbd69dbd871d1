//! How planning time and the stored map grow with the cluster: 16,384 partitions of 3 copies in 3 zones.

use std::{collections::BTreeMap, time::Instant};

use larder_placement::{
    Cache, CacheId, ClusterMap, Epoch, Level, Member, MemberId, Owners, Partition, Position, Strategy, Topology,
    planner::{Candidate, Rules, plan},
    stored,
    weights::Weights,
};

const PARTITIONS: usize = 16_384;
const NOW: u64 = 1_800_000_000_000;

/// Names, UIDs and addresses are as random as a real cluster's, since they make up most of the stored map.
fn cluster(size: usize, rack_size: usize, rng: &mut fastrand::Rng) -> ClusterMap {
    let levels = [("region", "region"), ("zone", "zone"), ("rack", "rack"), ("host", "kubernetes.io/hostname")];
    let topology = Topology(levels.map(|(name, label)| Level { name: name.into(), node_label: label.into() }).to_vec());
    let member = |i: usize| {
        let node = format!("ip-10-{}-{}-{}.ec2.internal", i % 3, rng.u8(..), rng.u8(..));
        let labels =
            ["us-east-1".into(), format!("us-east-1{}", i % 3), format!("rack-{}", i / 3 / rack_size), node.clone()];
        let hex = format!("{:032x}", rng.u128(..));
        Member {
            id: MemberId(rng.u64(..)),
            name: format!("shop-7d9f8b6c5-{}", (0..5).map(|_| rng.lowercase()).collect::<String>()),
            uid: [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-"),
            node,
            address: format!("10.{}.{}.{}:7602", rng.u8(64..68), rng.u8(..), rng.u8(..)),
            since: Epoch(NOW + rng.u64(..600) * 997),
            position: Position::new(labels.map(Some).to_vec()),
            memory: 256 << 20,
            ..Member::default()
        }
    };
    let mut members: Vec<Member> = (0..size).map(member).collect();
    members.sort_by_key(|member| member.id);
    topology.assign(members.iter_mut().map(|member| &mut member.position));
    topology.seat(members.iter_mut().map(|member| (&mut member.position, true)));
    ClusterMap { topology, members, ..ClusterMap::default() }
}

/// The result, and the median of five runs in milliseconds.
fn timed<T>(work: impl Fn() -> T) -> (T, f64) {
    let mut runs: Vec<(T, f64)> =
        (0..5).map(|_| Instant::now()).map(|start| (work(), start.elapsed().as_secs_f64() * 1e3)).collect();
    runs.sort_by(|a, b| a.1.total_cmp(&b.1));
    runs.swap_remove(2)
}

fn main() {
    let mut rng = fastrand::Rng::with_seed(1);
    println!("members  domains     full plan  after a failure  stored map  exceptions");
    for (domains, rack_size) in [("zones", usize::MAX), ("racks of 40", 40)] {
        for size in [500, 1000, 2000, 5000] {
            let mut map = cluster(size, rack_size, &mut rng);
            let candidate = |m: &Member| Candidate {
                id: m.id,
                position: m.position.clone(),
                weights: Weights::EQUAL,
                outgoing: false,
            };
            let candidates: Vec<Candidate> = map.members.iter().map(candidate).collect();
            let rules = Rules {
                cache: CacheId(1),
                copies: Some(3),
                strategy: Strategy::Farthest,
                min_separation: None,
                probes: 8,
                domain_depth: map.topology.domain_depth(),
                pins: BTreeMap::new(),
                rebalance: true,
            };
            let (first, full) = timed(|| plan(&candidates, &rules, &vec![Owners::new(); PARTITIONS]));
            let (_, again) = timed(|| plan(&candidates[1..], &rules, &first.partitions));
            let partition = |in_sync| Partition {
                in_sync,
                epoch: Epoch(NOW + rng.u64(..600) * 997),
                origin: Epoch(NOW),
                ..Partition::default()
            };
            let partitions = first.partitions.into_iter().map(partition).collect();
            map.caches.push(Cache { id: rules.cache, partitions, ..Cache::default() });
            let kib = stored::encode(&map).len() / 1024;
            let share = 100.0 * map.exceptions(&map.caches[0]) as f64 / (3 * PARTITIONS) as f64;
            println!("{size:>7}  {domains:<11} {full:>6.0} ms {again:>13.1} ms {kib:>7} KiB {share:>10.2}%");
        }
    }
}
