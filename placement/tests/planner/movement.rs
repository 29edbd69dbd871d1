use crate::{
    cluster::{Cluster, seeds},
    least::least_movement,
};

fn join_or_leave(cluster: &mut Cluster, rng: &mut fastrand::Rng) {
    let member = rng.usize(..cluster.members.len());
    if rng.bool() && cluster.members.len() > 1 {
        cluster.members.remove(member);
    } else {
        let mut labels = cluster.members[member].position.labels.clone();
        let level = rng.usize(..2 * labels.len());
        labels.iter_mut().skip(level).take(1).for_each(|label| *label = Some("new".into()));
        cluster.join(labels);
    }
}

#[test]
fn a_join_or_leave_moves_within_a_tenth_of_the_least_possible() {
    let mut exact = 0;
    for (seed, mut rng) in seeds(120) {
        let mut cluster = Cluster::uneven(&mut rng, 200, 256);
        cluster.replan();
        for _ in 0..3 {
            join_or_leave(&mut cluster, &mut rng);
            let (before, held) = (cluster.owners.clone(), cluster.copies());
            let moved = cluster.replan();
            // No plan with these counts does with less. Only where that bound is too low is the flow worth its time.
            let mut least = cluster.copies().iter().zip(held).map(|(after, before)| after.saturating_sub(before)).sum();
            if moved * 10 > least * 11 {
                least = least_movement(&cluster, &before);
                exact += 1;
            }
            assert!(moved * 10 <= least * 11, "seed {seed}: moved {moved}, least {least}");
        }
    }
    assert!(exact > 0, "no case was hard enough to need the exact bound");
}

#[test]
fn in_an_even_cluster_little_but_the_leavers_or_the_joiners_copies_moves() {
    for (seed, mut rng) in seeds(40) {
        let mut cluster = Cluster::even(3, 3 * rng.usize(2..=30), rng.usize(2..=3), 1024, seed);
        cluster.replan();
        let leaver = rng.usize(..cluster.members.len());
        let held = cluster.copies()[leaver];
        cluster.members.remove(leaver);
        assert!(cluster.replan() * 10 <= held * 11, "seed {seed}");
        cluster.join_zone(leaver % 3);
        assert!(cluster.replan() * 10 <= cluster.copies().last().unwrap() * 11, "seed {seed}");
    }
}

#[test]
fn planning_again_changes_nothing_and_the_order_of_members_does_not_matter() {
    for (seed, mut rng) in seeds(150) {
        let mut cluster = Cluster::uneven(&mut rng, 200, 128);
        if seed % 3 == 0 {
            cluster.rules.strategy = larder_placement::Strategy::Nearest;
            cluster.rules.min_separation = Some(rng.usize(..cluster.topology.0.len()));
        }
        if seed % 2 == 0 {
            for weights in cluster.members.iter_mut().map(|member| &mut member.weights) {
                weights.keep = f64::from(rng.u8(1..=4));
                (weights.accept, weights.lead) = (weights.keep / f64::from(rng.u8(1..=2)), weights.keep);
            }
        }
        for _ in 0..2 {
            let plan = cluster.plan();
            rng.shuffle(&mut cluster.members);
            assert!(cluster.plan() == plan, "seed {seed}");
            cluster.replan();
            assert!(cluster.plan() == plan, "seed {seed}");
            join_or_leave(&mut cluster, &mut rng);
        }
    }
}
