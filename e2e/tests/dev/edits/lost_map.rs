//! The stored map is deleted, or restored from an old backup.

use larder_e2e::{keys, wait_for, wait_until};
use rustix::process::Signal;

use super::operator::{Replica, World, catalog};

/// A cluster with keys, its leader, and a map from before its members were replaced.
fn filled() -> (World, Replica, Vec<u8>) {
    let (mut world, leader) = World::start(catalog(None));
    keys::write(&mut world.sidecars[0].connect(), 0..1000);
    let backup = world.stored_map().unwrap();
    for _ in 0..2 {
        world.add_pod();
        leader.wait_settled(4);
        world.remove_pod(0);
        leader.wait_settled(3);
    }
    (world, leader, backup)
}

/// The map is stored again, and is good for a failover.
#[track_caller]
fn assert_recovered(world: &mut World, leader: &Replica) {
    let members = world.sidecars.len();
    leader.wait_settled(members);
    wait_until("the map to be stored", || {
        world.stored_map().is_some_and(|map| larder_placement::stored::decode(&map).unwrap() == *leader.summary().map)
    });
    world.remove_pod(0);
    leader.wait_settled(members - 1);
    keys::assert_intact(&mut world.sidecars[0].connect(), 0..1000);
}

#[test]
fn a_running_leader_stores_its_map_again() {
    let (mut world, leader, backup) = filled();
    world.replace_map(None);
    wait_until("the map to be made again", || world.stored_map().is_some());
    world.replace_map(Some(backup));
    assert_recovered(&mut world, &leader);
}

#[test]
fn a_restarted_operator_takes_the_map_from_members() {
    let (mut world, leader, _) = filled();
    drop(leader);
    world.replace_map(None);
    let leader = world.replica(0).leading();
    assert_recovered(&mut world, &leader);
}

#[test]
fn a_restarted_operator_does_not_act_on_a_backup() {
    let (mut world, leader, backup) = filled();
    drop(leader);
    world.replace_map(Some(backup));
    // A new pod and a new spec each call for a change of the map, before any old member has spoken.
    let mut edited = catalog(None);
    std::sync::Arc::make_mut(&mut edited.caches[0]).spec.copies = 3;
    world.apply(edited);
    world.add_pod();
    let leader = world.replica(0).leading();
    assert_recovered(&mut world, &leader);
}

#[test]
fn a_standby_takes_over_without_a_stored_map() {
    let (mut world, leader, _) = filled();
    let standby = world.replica(1);
    drop(leader);
    world.replace_map(None);
    assert_recovered(&mut world, &standby.leading());
}

#[test]
fn no_map_is_made_while_a_pod_is_silent() {
    let (mut world, leader) = World::start(catalog(None));
    keys::write(&mut world.sidecars[0].connect(), 0..1000);
    drop(leader);
    world.replace_map(None);
    world.sidecars[2].signal(Signal::STOP);
    let leader = world.replica(0).leading();
    let failure = wait_for("status to name only the silent pod", || {
        let others = &world.sidecars[..2];
        leader.summary().failure.clone().filter(|it| others.iter().all(|other| !it.message.contains(&other.name)))
    });
    assert_eq!(failure.reason, "MapMissing");
    assert!(failure.message.contains(&world.sidecars[2].name), "{}", failure.message);
    assert_eq!(world.stored_map(), None);

    world.remove_pod(2);
    assert_recovered(&mut world, &leader);
}
