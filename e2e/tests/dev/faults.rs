//! Members that leave, die and freeze. There is no store, which would hide a loss.

use std::sync::Arc;

use larder_e2e::{
    dev::{Dev, cache, connect, resource},
    free_ports, keys, wait_for, wait_until,
    workload::Clients,
};
use redis::TypedCommands;
use rustix::process::Signal;

fn six_members() -> Dev {
    Dev::start(&cache("sessions", "copies: 2"), &[])
}

#[test]
fn two_rollouts_keep_every_key_and_every_copy_without_any_being_read() {
    let dev = six_members();
    let old = dev.members();
    keys::write(&mut old[0].connect(), 0..50_000);
    (0..2).for_each(|_| _ = dev.ask(&["dev", "rollout"]).unwrap());
    let new = dev.members();
    assert!(new.len() == 6 && new.iter().all(|member| old.iter().all(|other| other.pid != member.pid)));
    assert_eq!(new.iter().map(|member| member.metric("larder_items{")).sum::<f64>(), 100_000.0);
    keys::assert_intact(&mut new[3].connect(), 0..50_000);
}

#[test]
fn halving_the_cluster_in_one_step_under_writes_shows_no_client_an_error() {
    let dev = six_members();
    let staying = &dev.members()[..3];
    keys::write(&mut staying[0].connect(), 0..10_000);
    let mut clients = Clients::start(staying, false);
    dev.ask(&["dev", "scale", "3"]).unwrap();
    clients.wait_for_progress(staying);
    clients.finish(&staying[0]).assert_flawless();
    assert_eq!(dev.members().len(), 3);
    keys::assert_intact(&mut staying[1].connect(), 0..10_000);
}

#[test]
fn each_zone_can_be_killed_in_turn() {
    let dev = six_members();
    keys::write(&mut dev.members()[0].connect(), 0..10_000);
    for zone in ["a", "b", "c"] {
        let survivors = dev.kill_zone(zone);
        keys::assert_intact(&mut survivors[0].connect(), 0..10_000);
        dev.wait_healed(4);
        dev.ask(&["dev", "scale", "6"]).unwrap();
    }
    assert_eq!(dev.members().iter().map(|member| member.metric("larder_items{")).sum::<f64>(), 20_000.0);
}

#[test]
fn histories_are_linearizable_through_a_kill_and_a_freeze() {
    kill_and_freeze(&six_members());
}

#[test]
fn members_have_a_thread_for_each_core_and_keep_the_same_promises() {
    let dev = Dev::start(&(resource("CacheCluster", "shop", "cpu: 3") + &cache("sessions", "copies: 2")), &[]);
    let threads = std::fs::read_dir(format!("/proc/{}/task", dev.members()[0].pid)).unwrap().flatten();
    let names = threads.filter_map(|thread| std::fs::read_to_string(thread.path().join("comm")).ok());
    assert!(names.filter(|name| name.starts_with("tokio")).count() >= 3);
    kill_and_freeze(&dev);
}

#[test]
fn each_pair_of_members_has_one_connection() {
    let dev = six_members();
    let members = dev.members();
    members.iter().for_each(|member| keys::write(&mut member.connect(), 0..1000));
    // Five ports listen, one socket leads to the operator, and the rest to peers.
    wait_until("the clients' connections to close", || members.iter().all(|member| member.local_ports().len() == 11));
}

fn kill_and_freeze(dev: &Dev) {
    let members = dev.members();
    let (killed, frozen, others) = (&members[0], &members[1], &members[2..]);
    let mut clients = Clients::start(&members, false);
    killed.signal(Signal::KILL);
    dev.wait_healed(5);
    clients.wait_for_progress(&members[1..]);

    frozen.signal(Signal::STOP);
    clients.wait_for_progress(others);
    let is_down = |member: &serde_json::Value| member["name"] == *frozen.name && member["state"] == "down";
    wait_until("the frozen member to be set aside", || {
        dev.json(&["status"])["members"].as_array().unwrap().iter().any(is_down)
    });
    frozen.signal(Signal::CONT);
    dev.wait_healed(5);
    clients.wait_for_progress(&members[1..]);

    let records = clients.finish(frozen);
    records.assert_linearizable();
    assert!(
        records.errors().iter().all(|record| [&killed.name, &frozen.name].contains(&&record.client)),
        "{:?}",
        records.errors()
    );
}

#[test]
fn of_members_that_start_at_once_exactly_one_wins_a_set_nx() {
    let port = free_ports(6);
    let _dev = Dev::spawn(
        Arc::new(tempfile::tempdir().unwrap()),
        &cache("locks", "copies: 2"),
        &["--port", &port.to_string()],
    );
    let race =
        |port: u16| wait_for("a member", || connect(&format!("127.0.0.1:{port}")).ok()).set_nx("leader", port).unwrap();
    let racers: Vec<_> = (port..port + 6).map(|port| std::thread::spawn(move || race(port))).collect();
    assert_eq!(racers.into_iter().map(|racer| usize::from(racer.join().unwrap())).sum::<usize>(), 1);
}

#[test]
fn with_a_copy_in_each_zone_reads_of_settled_keys_cross_no_zone() {
    let dev = Dev::start(
        &(cache("nearest", "copies: 3") + &cache("primary", "copies: 3, readFrom: Primary, redisDatabase: 1")),
        &[],
    );
    let members = dev.members();
    let crossed = |level: &str| -> f64 {
        members
            .iter()
            .map(|member| member.metric(&format!("larder_peer_sent_requests_total{{level=\"{level}\"}}")))
            .sum()
    };
    let connect = |member: usize, database: u8| connect(&format!("{}/{database}", members[member].redis)).unwrap();
    (0..2).for_each(|database| keys::write(&mut connect(0, database), 0..2000));
    wait_until("every copy to apply the writes", || {
        members.iter().map(|member| member.metric("larder_items{")).sum::<f64>() == 12_000.0
    });

    let (zones, hosts) = (crossed("zone"), crossed("host"));
    (0..6).for_each(|member| keys::assert_intact(&mut connect(member, 0), 0..2000));
    assert_eq!((crossed("zone") - zones, crossed("host") - hosts), (0.0, 6000.0));
    (0..6).for_each(|member| keys::assert_intact(&mut connect(member, 1), 0..2000));
    assert_eq!(crossed("zone") - zones, 8000.0);
}

#[test]
fn a_member_that_was_frozen_for_seconds_gets_only_what_it_missed() {
    let dev = six_members();
    let members = dev.members();
    let (away, mut connection) = (&members[5], members[0].connect());
    dev.wait_healed(6);
    keys::write(&mut connection, 0..10_000);
    let (held, filled) = (away.metric("larder_copies{"), away.metric("larder_copies_filled_total"));
    away.signal(Signal::STOP);
    keys::write(&mut connection, 10_000..12_000);
    connection.del(Vec::from_iter((0..1000).map(keys::name))).unwrap();
    away.signal(Signal::CONT);
    wait_until("its copies to be back", || away.metric("larder_copies_resumed_total") > 0.0);
    dev.wait_healed(6);
    // Balance may give it a few others, and a partition that was changing as it froze starts over.
    let (resumed, whole) =
        (away.metric("larder_copies_resumed_total"), away.metric("larder_copies_filled_total") - filled);
    assert!(resumed >= 0.95 * held && whole <= 0.05 * held, "of {held}, {resumed} resumed and {whole} whole");

    // Now what it has is all that is left of the copies that it shared with that zone.
    dev.kill_zone(&members[0].zone);
    keys::assert_intact(&mut away.connect(), 1000..12_000);
    assert_eq!(away.say("DBSIZE"), "11000");
}
