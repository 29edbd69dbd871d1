use std::time::Duration;

use larder_placement::{
    PartitionId, Placement, Strategy, safety,
    weights::{Admission, Condition, Weights},
};

use crate::cluster::{Cluster, range};

#[test]
fn nearest_takes_another_zone_of_the_same_region_and_still_fills_a_new_region() {
    let mut cluster = Cluster::of(&["east/a/1", "east/a/2", "east/b/3", "east/b/4"], 2);
    (cluster.rules.strategy, cluster.rules.min_separation) = (Strategy::Nearest, Some(1));
    cluster.replan();
    for (zone, host) in [("c", "5"), ("c", "6"), ("d", "7"), ("d", "8")] {
        cluster.join(["west", zone, host].map(|label| Some(label.into())).to_vec());
    }
    cluster.replan();
    assert!(cluster.owners.iter().all(|owners| cluster.spread(owners) == [1, 2, 2]));
    assert!(range(cluster.copies()) <= 1, "{:?}", cluster.copies());
}

#[test]
fn when_no_member_is_far_enough_the_best_there_is_takes_the_copy() {
    let mut cluster = Cluster::of(&["a/1", "a/1", "a/2"], 2);
    (cluster.rules.strategy, cluster.rules.min_separation) = (Strategy::Nearest, Some(0));
    cluster.replan();
    assert!(cluster.owners.iter().all(|owners| cluster.spread(owners) == [1, 2]));
    let map = cluster.map();
    assert_eq!(safety::too_near(&map, &map.caches[0], 0), 240);
    assert_eq!(safety::survives(&map, &map.caches[0]), Some(1));
}

#[test]
fn when_the_farthest_is_overloaded_the_next_farthest_is_used_until_it_recovers() {
    let mut cluster = Cluster::of(&["a/r1/1", "a/r1/2", "a/r2/3", "b/r1/4"], 2);
    cluster.members[3].weights.admission = Admission::Closed;
    cluster.replan();
    assert_eq!(cluster.copies(), [120, 120, 240, 0]);
    cluster.members[3].weights.admission = Admission::Open;
    cluster.replan();
    assert_eq!(cluster.copies(), [80, 80, 80, 240]);
    cluster.members[3].weights.admission = Admission::Closed;
    assert_eq!(cluster.replan(), 0);
}

#[test]
fn a_copy_that_fits_nowhere_is_pending_until_there_is_room() {
    let mut cluster = Cluster::of(&["a/1", "b/2"], 2);
    cluster.members.iter_mut().for_each(|member| member.weights.admission = Admission::Closed);
    assert_eq!(cluster.plan().pending.len(), 240);
    cluster.replan();
    assert_eq!(cluster.copies(), [120, 120]);
    cluster.members.iter_mut().for_each(|member| member.weights.admission = Admission::Open);
    assert_eq!(cluster.plan().pending, []);
}

#[test]
fn a_member_too_likely_to_fail_gives_its_copies_up() {
    let mut cluster = Cluster::even(3, 6, 2, 240, 1);
    cluster.replan();
    let placement = Placement { max_failure_probability: Some(0.01), ..Placement::default() };
    let spot = Condition { memory: 256 << 20, failure_probability: 0.05, ..Condition::default() };
    cluster.members[0].weights = Weights::of(&spot, &placement, Duration::ZERO);
    cluster.replan();
    assert_eq!(cluster.copies(), [0, 96, 96, 96, 96, 96]);
}

#[test]
fn load_latency_and_failure_probability_lower_a_share_unless_weights_are_off() {
    let well = Condition { memory: 256 << 20, ..Condition::default() };
    for poorly in [
        Condition { load: 0.95, ..well },
        Condition { latency: Duration::from_millis(80), ..well },
        Condition { failure_probability: 0.5, ..well },
    ] {
        for (weights, expected) in [(true, [100, 200]), (false, [150, 150])] {
            let mut cluster = Cluster::even(1, 2, 1, 300, 1);
            let placement = Placement { weights, ..Placement::default() };
            cluster.members[0].weights = Weights::of(&poorly, &placement, Duration::ZERO);
            cluster.replan();
            assert_eq!(cluster.copies(), expected, "{poorly:?}");
        }
    }
}

#[test]
fn a_pinned_partition_is_led_from_its_domain_and_still_spread() {
    let mut cluster = Cluster::even(3, 9, 2, 30, 1);
    cluster.replan();
    let zone: Vec<_> = cluster.members.iter().step_by(3).map(|member| member.id).collect();
    cluster.rules.pins = (0..8).map(|partition| (PartitionId(partition), zone.clone())).collect();
    cluster.replan();
    assert!(cluster.owners[..8].iter().all(|owners| zone.contains(&owners[0]) && cluster.spread(owners) == [2, 2]));
    assert_eq!(cluster.plan().partitions, cluster.owners);
}

#[test]
fn partitions_with_one_domain_are_shared_by_its_members_as_those_come() {
    let mut cluster = Cluster::even(3, 6, 2, 256, 1);
    let mut zone: Vec<_> = cluster.members.iter().step_by(3).map(|member| member.id).collect();
    for expected in [&[8, 8][..], &[5, 5, 6], &[4, 4, 4, 4]] {
        cluster.rules.pins = (0..16).map(|partition| (PartitionId(partition), zone.clone())).collect();
        cluster.replan();
        let led = |id| cluster.owners[..16].iter().filter(|owners| owners[0] == id).count();
        let mut counts = Vec::from_iter(zone.iter().copied().map(led));
        counts.sort_unstable();
        assert_eq!(counts, expected);
        assert!(cluster.owners.iter().all(|owners| cluster.spread(owners) == [2, 2]));
        assert_eq!(cluster.plan().partitions, cluster.owners);
        zone.push(cluster.join_zone(0));
    }
}

#[test]
fn a_replicated_cache_is_on_every_member_with_even_primaries() {
    let mut cluster = Cluster::even(2, 20, 1, 100, 1);
    cluster.rules.copies = None;
    cluster.replan();
    assert_eq!((cluster.copies(), cluster.counts(1)), (vec![100; 20], vec![5; 20]));
}

#[test]
fn a_missing_label_proves_no_separation() {
    let survives = |paths: &[&str], copies| {
        let mut cluster = Cluster::of(paths, copies);
        cluster.replan();
        let map = cluster.map();
        safety::survives(&map, &map.caches[0])
    };
    assert_eq!(survives(&["a/1", "b/2"], 2), Some(0));
    assert_eq!(survives(&["a/1", "?/2"], 2), Some(1));
    assert_eq!(survives(&["a/1", "a/1"], 2), Some(2));
    assert_eq!(survives(&["a/1", "b/2"], 1), None);
}
