//! The dedicated members that start by themselves when the application's pods cannot hold the data.

use larder_e2e::{
    dev::{Dev, cache, resource},
    fill, keys, wait_until,
};
use rustix::process::Signal;

fn scale(dev: &Dev, members: usize) {
    dev.ask(&["dev", "scale", &members.to_string()]).unwrap();
}

#[test]
fn a_full_cache_outlives_scaling_to_zero() {
    let dev =
        Dev::start(&(resource("CacheCluster", "shop", "memory: 96Mi") + &cache("sessions", "partitions: 256")), &[]);
    let keys = fill::to_share(&mut dev.members()[0].connect(), 0.85, || dev.fullness());
    // Enough to be on every member, so that any eviction takes some.
    let sessions = 0..1000;
    keys::write_expiring(&mut dev.members()[0].connect(), sessions.clone());
    assert!(dev.dedicated().is_empty());

    scale(&dev, 1);
    assert_eq!(dev.dedicated().len(), 5);
    scale(&dev, 0);
    assert_eq!(dev.dedicated().len(), 6);
    scale(&dev, 6);
    wait_until("the dedicated members to go", || dev.dedicated().is_empty());
    dev.wait_healed(6);

    let mut connection = dev.members()[0].connect();
    assert_eq!(fill::lost(&mut connection, keys), 0);
    keys::assert_intact(&mut connection, sessions);
}

#[test]
fn an_only_pod_gets_a_second_copy_once_it_has_data() {
    let mut dev = Dev::start(&cache("sessions", "copies: 2"), &["--members=1"]);
    scale(&dev, 0);
    assert!(dev.dedicated().is_empty());
    scale(&dev, 1);

    keys::write(&mut dev.members()[0].connect(), 0..2000);
    wait_until("the second copies", || dev.json(&["status"])["caches"][0]["survives"] == "zone");
    assert_eq!(dev.dedicated().len(), 1);
    dev.members()[0].signal(Signal::KILL);
    wait_until("the member to be gone", || dev.members().is_empty());
    scale(&dev, 1);
    keys::assert_intact(&mut dev.members()[0].connect(), 0..2000);
    assert!(dev.interrupt().success());
}

#[test]
fn the_bound_holds_and_lowering_it_loses_nothing() {
    let resources = |most: u32| {
        resource("CacheCluster", "shop", &format!("dedicated: {{maxAutomatic: {most}}}"))
            + &cache("sessions", "copies: 2")
    };
    let dev = Dev::start(&resources(1), &["--members=3"]);
    keys::write(&mut dev.members()[0].connect(), 0..2000);
    scale(&dev, 0);
    assert_eq!(dev.dedicated().len(), 1);

    assert!(dev.edit(&resources(0)).contains("Applied"));
    scale(&dev, 2);
    keys::assert_intact(&mut dev.members()[0].connect(), 0..2000);
    wait_until("the dedicated member to go", || dev.dedicated().is_empty());
    scale(&dev, 0);
    assert!(dev.dedicated().is_empty());
}

#[test]
fn members_that_are_asked_for_run_in_an_empty_cluster() {
    let cluster = resource("CacheCluster", "shop", "dedicated: {replicas: 2}");
    let dev = Dev::start(&(cluster + &cache("sessions", "copies: 2")), &["--members=1"]);
    assert_eq!(dev.dedicated().len(), 2);
    dev.wait_healed(1);
}
