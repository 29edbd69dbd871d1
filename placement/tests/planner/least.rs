//! The fewest copies that any plan must make, as a minimum-cost flow that shares no code with the planner.

use std::collections::{BTreeMap, VecDeque};

use larder_placement::Owners;

use crate::cluster::Cluster;

#[derive(Default)]
struct Network {
    /// Target, capacity and cost. An edge's reverse is its neighbour in the list.
    edges: Vec<(usize, i64, i64)>,
    from: Vec<Vec<usize>>,
}

impl Network {
    fn vertex(&mut self) -> usize {
        self.from.push(Vec::new());
        self.from.len() - 1
    }

    fn edge(&mut self, from: usize, to: usize, cost: i64) -> usize {
        for (from, edge) in [(from, (to, 1, cost)), (to, (from, 0, -cost))] {
            self.from[from].push(self.edges.len());
            self.edges.push(edge);
        }
        self.edges.len() - 2
    }

    /// Sends one unit along the cheapest path.
    fn augment(&mut self, source: usize, sink: usize) {
        let mut best = vec![(i64::MAX, usize::MAX); self.from.len()];
        best[source].0 = 0;
        let mut queue = VecDeque::from([source]);
        while let Some(at) = queue.pop_front() {
            for &edge in &self.from[at] {
                let (to, capacity, cost) = self.edges[edge];
                if capacity > 0 && best[at].0 + cost < best[to].0 {
                    best[to] = (best[at].0 + cost, edge);
                    queue.extend((to != sink).then_some(to));
                }
            }
        }
        let mut at = sink;
        while at != source {
            let edge = best[at].1;
            self.edges[edge].1 -= 1;
            self.edges[edge ^ 1].1 += 1;
            at = self.edges[edge ^ 1].0;
        }
    }
}

/// Among the plans with the best spread, and of those the most even, the fewest copies that are not in `before`.
pub fn least_movement(cluster: &Cluster, before: &[Owners]) -> usize {
    const BALANCE: i64 = 1 << 12;
    const CROWDING: i64 = 1 << 26;
    const SHARING: i64 = 1 << 48;
    let copies = cluster.rules.copies.unwrap().min(cluster.members.len());
    let levels = cluster.topology.0.len();
    let mut network = Network::default();
    let sink = network.vertex();
    let members: Vec<usize> = cluster.members.iter().map(|_| network.vertex()).collect();
    for &member in &members {
        (0..before.len()).for_each(|held| _ = network.edge(member, sink, held as i64 * BALANCE));
    }
    let mut new_copies = Vec::new();
    for owners in before {
        let root = network.vertex();
        let mut units = BTreeMap::new();
        for (candidate, &member) in cluster.members.iter().zip(&members) {
            let mut parent = root;
            for level in 0..levels {
                parent = *units.entry(&candidate.position.labels[..=level]).or_insert_with(|| {
                    let unit = network.vertex();
                    for there in 0..copies as i64 {
                        network.edge(
                            parent,
                            unit,
                            there.min(1) * SHARING + ((there * CROWDING) << (3 * (levels - level))),
                        );
                    }
                    unit
                });
            }
            let is_new = !owners.contains(&candidate.id);
            let edge = network.edge(parent, member, i64::from(is_new));
            new_copies.extend(is_new.then_some(edge));
        }
        (0..copies).for_each(|_| network.augment(root, sink));
    }
    new_copies.into_iter().filter(|&edge| network.edges[edge].1 == 0).count()
}
