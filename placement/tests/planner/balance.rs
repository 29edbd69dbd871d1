use std::collections::BTreeMap;

use larder_placement::{Position, weights::Weights};

use crate::cluster::{Cluster, range, seeds};

/// The shape of the tree beneath a unit, with its labels forgotten.
fn shape(members: &[&Position], depth: usize) -> String {
    if depth == members[0].labels.len() {
        return members.len().to_string();
    }
    let mut units: BTreeMap<_, Vec<&Position>> = BTreeMap::new();
    members.iter().for_each(|member| units.entry(&member.labels[depth]).or_default().push(member));
    let mut shapes: Vec<String> = units.values().map(|unit| shape(unit, depth + 1)).collect();
    shapes.sort();
    format!("({})", shapes.join(" "))
}

/// Members are equal when their units have the same shape at every level.
fn equals(cluster: &Cluster) -> Vec<Vec<usize>> {
    let all: Vec<&Position> = cluster.members.iter().map(|member| &member.position).collect();
    let mut shapes = BTreeMap::new();
    let mut classes: BTreeMap<Vec<String>, Vec<usize>> = BTreeMap::new();
    for (index, member) in all.iter().enumerate() {
        let of_unit = |depth: usize| {
            let path = &member.labels[..depth];
            let unit = || all.iter().copied().filter(|other| other.labels.starts_with(path)).collect::<Vec<_>>();
            shapes.entry(path).or_insert_with(|| shape(&unit(), depth)).clone()
        };
        classes.entry((1..=member.labels.len()).map(of_unit).collect()).or_default().push(index);
    }
    classes.into_values().collect()
}

fn assert_even(cluster: &Cluster, seed: u64) {
    let (copies, primaries) = (cluster.copies(), cluster.counts(1));
    for class in equals(cluster) {
        assert!(range(class.iter().map(|&i| copies[i])) <= 1, "seed {seed}: copies {copies:?} of {class:?}");
        assert!(range(class.iter().map(|&i| primaries[i])) <= 1, "seed {seed}: primaries {primaries:?} of {class:?}");
    }
}

#[test]
fn equal_members_differ_by_one_copy_and_one_primary_at_most() {
    for (seed, mut rng) in seeds(100) {
        let partitions = [16, 271, 1024][rng.usize(..3)];
        let mut cluster = Cluster::uneven(&mut rng, 200, partitions);
        cluster.replan();
        assert_even(&cluster, seed);
        let twin = cluster.members[rng.usize(..cluster.members.len())].position.labels.clone();
        cluster.join(twin);
        cluster.replan();
        assert_even(&cluster, seed);
        cluster.members.swap_remove(rng.usize(..cluster.members.len()));
        cluster.replan();
        assert_even(&cluster, seed);
    }
}

#[test]
fn even_clusters_are_even_throughout() {
    for (seed, mut rng) in seeds(40) {
        let zones = rng.usize(1..=5);
        let mut cluster = Cluster::even(zones, zones * rng.usize(1..=40), rng.usize(1..=3), 1024, seed);
        cluster.replan();
        assert!(range(cluster.copies()) <= 1 && range(cluster.counts(1)) <= 1, "seed {seed}");
    }
}

#[test]
fn members_get_copies_in_proportion_to_their_weight() {
    let mut cluster = Cluster::even(3, 6, 2, 900, 1);
    for member in &mut cluster.members[..3] {
        member.weights = Weights { keep: 2.0, accept: 2.0, lead: 2.0, ..Weights::EQUAL };
    }
    cluster.replan();
    assert_eq!(cluster.copies(), [400, 400, 400, 200, 200, 200]);
    assert_eq!(cluster.counts(1), [200, 200, 200, 100, 100, 100]);
}
