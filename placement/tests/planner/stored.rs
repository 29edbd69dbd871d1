use larder_placement::stored::{DecodeError, decode, encode};

use crate::cluster::{Cluster, seeds};

#[test]
fn every_owner_is_derived_from_the_stored_form_alone() {
    for (seed, mut rng) in seeds(100) {
        let mut cluster = Cluster::uneven(&mut rng, 200, 200);
        cluster.replan();
        let mut map = cluster.map();
        // With one probe there are exceptions too.
        map.caches[0].settings.placement.probes = [1, 8][rng.usize(..2)];
        for partition in map.caches[0].partitions.iter_mut().filter(|partition| partition.in_sync.len() > 2) {
            partition.joining.extend(partition.in_sync.pop());
            partition.filling.extend(partition.in_sync.pop());
            (partition.epoch.0, partition.strict) = (rng.u64(..), rng.bool());
        }
        assert_eq!(decode(&encode(&map)).unwrap(), map, "seed {seed}");
    }
}

#[test]
fn exceptions_stay_within_two_percent_as_members_come_and_go() {
    for (seed, mut rng) in seeds(12) {
        let (zones, size) = ([1, 3][seed as usize % 2], [4, 20, 60][seed as usize % 3]);
        let mut cluster = Cluster::even(zones, zones * size, rng.usize(2..=3), 1024, seed);
        cluster.replan();
        for change in 0..10 {
            let share = cluster.exception_share();
            assert!(share <= 0.02, "seed {seed}, change {change}: {share}");
            let leaver = cluster.members.remove(rng.usize(..cluster.members.len()));
            cluster.replan();
            cluster.join(vec![leaver.position.labels[0].clone(), Some(format!("new{change}"))]);
            cluster.replan();
        }
    }
}

#[test]
fn a_damaged_or_newer_map_is_an_error() {
    let mut cluster = Cluster::even(3, 6, 2, 16, 1);
    cluster.replan();
    let map = cluster.map();
    let whole = encode(&map);
    for at in 0..whole.len() {
        assert!(decode(&whole[..at]).is_err());
        let mut flipped = whole.clone();
        flipped[at] ^= 0x10;
        assert!(decode(&flipped).ok().is_none_or(|read| read == map));
    }
    assert!(matches!(decode(b"LRDM\x02"), Err(DecodeError::Format(2))));
}

/// Probes, the key hash and the layout are all part of format 1, and stored maps must open in every later release.
#[test]
fn a_map_of_format_one_still_names_the_same_owners() {
    let map = decode(include_bytes!("data/format-1.map")).unwrap();
    let owners = map.caches[0].partitions.iter().flat_map(|partition| partition.holders());
    assert_eq!(owners.fold(0u64, |sum, id| sum.wrapping_mul(31).wrapping_add(id.0)), 14_637_189_311_333_914_452);
    assert_eq!(["key", "{tag}key"].map(|key| map.caches[0].route(key.as_bytes()).partition.0), [4, 70]);
}
