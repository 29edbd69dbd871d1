//! Nearly full members through rollouts, scaling and the loss of a zone, with no dedicated member to help.

use std::ops::Range;

use larder_e2e::{
    dev::{Dev, cache, resource},
    fill, wait_until,
    workload::Clients,
};

fn start(spec: &str, share: f64) -> (Dev, Range<usize>) {
    let cluster = resource("CacheCluster", "shop", "memory: 96Mi, dedicated: {maxAutomatic: 0}");
    let dev = Dev::start(&(cluster + &cache("sessions", &format!("partitions: 256, {spec}"))), &[]);
    let keys = fill::to_share(&mut dev.members()[0].connect(), share, || dev.fullness());
    (dev, keys)
}

/// Writes that need room on every member.
fn assert_writable(dev: &Dev, keys: &Range<usize>) {
    fill::write(&mut dev.members()[0].connect(), keys.end..keys.end + 100).unwrap();
}

fn roll_out(spec: &str) {
    let (dev, keys) = start(spec, 0.8);
    dev.ask(&["dev", "rollout"]).unwrap();
    dev.wait_healed(6);
    assert_eq!(fill::lost(&mut dev.members()[0].connect(), keys.clone()), 0);
    assert_writable(&dev, &keys);
}

#[test]
fn rollout_loses_nothing() {
    roll_out("eviction: None");
}

#[test]
fn rollout_evicts_nothing() {
    roll_out("eviction: Adaptive");
}

#[test]
fn scaling_in_gives_up_second_copies() {
    let (dev, keys) = start("eviction: None", 0.6);
    wait_until("status to say what the data needs", || dev.json(&["status"])["membersNeeded"] == 5);
    assert_eq!(dev.json(&["status"])["fewestMembers"], 2);
    assert!(dev.ask(&["status"]).unwrap().contains("The data needs 5 members for all its copies, and 2 for one copy"));

    let staying = &dev.members()[..3];
    let mut clients = Clients::start(staying, false);
    assert!(dev.ask(&["dev", "scale", "3"]).unwrap().contains("copies fit on no member"));
    clients.wait_for_progress(staying);
    clients.finish(&staying[0]).assert_flawless();
    assert_eq!(fill::lost(&mut staying[0].connect(), keys.clone()), 0);
    assert_writable(&dev, &keys);
}

#[test]
fn writes_go_on_after_a_zone_is_lost() {
    let (dev, keys) = start("eviction: None", 0.7);
    let others = dev.kill_zone("c");
    wait_until("the zone's members to be gone", || dev.members().len() == 4);
    // With the number that it has, this only waits for the copies to settle.
    dev.ask(&["dev", "scale", "4"]).unwrap();
    assert_writable(&dev, &keys);
    assert_eq!(fill::lost(&mut others[0].connect(), keys), 0);
}

#[test]
fn a_member_with_a_large_region_is_relieved() {
    let region = resource("CacheRegion", "large", "cache: sessions, keyPrefix: 'large:', colocate: true");
    let cluster = resource("CacheCluster", "shop", "memory: 96Mi");
    let dev = Dev::start(&(cluster + &cache("sessions", "partitions: 256, eviction: None") + &region), &[]);
    let mut connection = dev.members()[0].connect();
    let keys = fill::to_share(&mut connection, 0.5, || dev.fullness());
    let budget = dev.members()[0].metric("larder_budget_bytes") as usize;
    // With its share of the other keys, this is more than a member holds.
    for number in 0..budget * 6 / 10 / fill::VALUE_BYTES {
        let set = || redis::cmd("SET").arg(format!("large:{number}")).arg(vec![0u8; fill::VALUE_BYTES]).clone();
        if set().exec(&mut connection).is_err() {
            wait_until("room for the region", || set().exec(&mut connection).is_ok());
        }
    }
    assert_eq!(fill::lost(&mut connection, keys), 0);
    assert!(dev.dedicated().is_empty());
}
