use larder_placement::MemberId;

use crate::cluster::{Cluster, seeds};

fn assert_every_partition(mut cluster: Cluster, spread: &[usize]) {
    cluster.replan();
    cluster.owners.iter().for_each(|owners| assert_eq!(cluster.spread(owners), spread));
}

#[test]
fn three_copies_lie_in_three_zones() {
    assert_every_partition(Cluster::even(3, 7, 3, 240, 1), &[3, 3]);
}

#[test]
fn in_one_zone_copies_lie_in_both_racks() {
    assert_every_partition(Cluster::of(&["a/r1/1", "a/r1/2", "a/r1/3", "a/r2/4"], 2), &[1, 2, 2]);
}

#[test]
fn without_labels_copies_lie_on_different_hosts() {
    assert_every_partition(Cluster::of(&["?/?/1", "?/?/1", "?/?/1", "?/?/2"], 2), &[1, 1, 2]);
}

#[test]
fn spread_wins_over_balance() {
    let mut cluster = Cluster::of(&["a/1", "a/2", "a/3", "a/4", "b/5", "b/6"], 2);
    cluster.replan();
    assert_eq!(cluster.copies(), [60, 60, 60, 60, 120, 120]);
    assert_every_partition(cluster, &[2, 2]);
}

/// The most units of each level that any choice of members reaches, found by trying them all.
fn brute_force(cluster: &Cluster, copies: usize) -> Vec<usize> {
    let mut best = vec![0; cluster.topology.0.len()];
    for choice in (0u32..1 << cluster.members.len()).filter(|choice| choice.count_ones() as usize == copies) {
        let chosen = cluster.members.iter().enumerate().filter(|(i, _)| choice >> i & 1 == 1);
        let ids: Vec<MemberId> = chosen.map(|(_, member)| member.id).collect();
        best.iter_mut().zip(cluster.spread(&ids)).for_each(|(best, units)| *best = units.max(*best));
    }
    best
}

fn check_through_changes(max_members: usize, cases: u64, best: impl Fn(&Cluster, usize) -> Vec<usize>) {
    for (seed, mut rng) in seeds(cases) {
        let mut cluster = Cluster::uneven(&mut rng, max_members, 48);
        for _ in 0..4 {
            cluster.replan();
            let copies = cluster.rules.copies.unwrap().min(cluster.members.len());
            let best = best(&cluster, copies);
            for owners in &cluster.owners {
                assert!((1..owners.len()).all(|i| !owners[..i].contains(&owners[i])), "seed {seed}");
                assert_eq!((owners.len(), cluster.spread(owners)), (copies, best.clone()), "seed {seed}");
            }
            // A node is labelled anew, which is both a leave and a join as far as spread goes.
            let member = rng.usize(..cluster.members.len());
            let position = &mut cluster.members[member].position;
            let level = rng.usize(..position.labels.len());
            position.labels[level] = Some(rng.u32(..6).to_string());
            position.unit.0.clear();
        }
    }
}

#[test]
fn no_choice_of_members_spreads_a_partition_better() {
    check_through_changes(10, 300, brute_force);
}

#[test]
fn large_clusters_use_as_many_units_of_each_level_as_there_are() {
    check_through_changes(200, 100, |cluster, copies| {
        let everyone: Vec<MemberId> = cluster.members.iter().map(|member| member.id).collect();
        cluster.spread(&everyone).into_iter().map(|units| units.min(copies)).collect()
    });
}
