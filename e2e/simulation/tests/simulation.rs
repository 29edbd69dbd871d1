use std::time::Duration;

use larder_placement::{CacheSettings, MemberState, Replication};
use larder_simulation::{Host, REPLICAS, Sabotage, Setup, World, run_seed};

#[test]
fn histories_are_linearizable_under_seeded_faults() {
    for seed in 0..400 {
        if let Err(failure) = run_seed(seed, None) {
            panic!("replay with `make simulate SEED={seed} SEEDS=1`: {failure}");
        }
    }
}

#[test]
fn seeds_with_rare_cases_pass() {
    for (seed, case) in [
        (2002062, "an Async primary fails after the store has one half of a transfer"),
        (2000482, "a transaction waits for room, and has locked all that could be evicted"),
        (1001610, "a new member is full of replies for one that left before it came"),
        (5012456, "with readFrom: Primary, a promoted copy answers a retry while the old primary is still read"),
        (6000810, "a member is called down, up and down again, and has seen none of those maps"),
        (7017431, "a new copy has no room for a value in the log that has since been offloaded"),
        (10037523, "a value larger than the budget is loaded again and again while a copy is filled"),
        (11122478, "a write has what a load found, but a transaction ahead of it has begun another"),
        (13018769, "a commit is answered in its member's next term as primary, while another is under way"),
        (1000021790, "a write is applied, the only copy is lost, and its retry is refused"),
    ] {
        assert_eq!(run_seed(seed, None).err(), None, "{case}");
    }
}

#[test]
fn each_broken_rule_is_caught() {
    for sabotage in [Sabotage::PromoteOutOfSync, Sabotage::SkipLeaseWait, Sabotage::DropRequestIds] {
        let caught = |seed| run_seed(seed, Some(sabotage)).is_err_and(|failure| failure.starts_with("Violation"));
        assert!((0..400).any(caught), "{sabotage:?} went unnoticed");
    }
}

/// Every fourth seed has them.
#[test]
fn broken_rules_are_caught_in_collections_too() {
    for sabotage in [Sabotage::PromoteOutOfSync, Sabotage::DropRequestIds] {
        // The last two keys are plain.
        let is_of_collection = |failure: String| {
            failure.starts_with("Violation") && !failure.contains(":10\"") && !failure.contains(":11\"")
        };
        let caught = |seed| run_seed(seed, Some(sabotage)).is_err_and(is_of_collection);
        assert!((3..1600).step_by(4).any(caught), "{sabotage:?} went unnoticed");
    }
}

/// Every fourth seed has them too.
#[test]
fn broken_rules_of_transactions_are_caught() {
    for sabotage in [Sabotage::NoReadLocks, Sabotage::ForgetDecision, Sabotage::UnreplicatedPrepare] {
        let caught =
            |seed| run_seed(seed, Some(sabotage)).is_err_and(|it| it.starts_with("Violation among transactions"));
        assert!((2..1600).step_by(4).any(caught), "{sabotage:?} went unnoticed");
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in [6, 7] {
        assert_eq!(format!("{:?}", run_seed(seed, None)), format!("{:?}", run_seed(seed, None)));
    }
}

fn settled(members: usize, setup: Setup, seed: u64) -> World {
    let mut world = World::new(setup, seed);
    (0..members).for_each(|number| _ = world.add(number % 3));
    assert!(world.run_until(World::is_settled));
    world.clients_active = true;
    world.run(500);
    world
}

/// Replaces every pod as a Deployment does, with 25% surge and 25% unavailable. The scheduler keeps the zones even.
fn roll(world: &mut World, rng: &mut fastrand::Rng) {
    let mut old = world.pods();
    rng.shuffle(&mut old);
    let replicas = old.len();
    world.edit(|inputs| inputs.pods.values_mut().for_each(|pod| pod.outgoing = true));
    // Each new pod, with when its sidecar starts and when its application is ready.
    let mut new: Vec<(Host, u64, u64)> = Vec::new();
    while !old.is_empty() || new.iter().any(|&(.., ready)| ready >= world.now) {
        while new.len() < replicas && old.len() + new.len() < replicas + replicas.div_ceil(4) {
            let starts = world.now / 50 * 50 + 50 * rng.u64(10..60);
            new.push((world.create_pod(new.len() % 3, Default::default()), starts, starts + rng.u64(500..4000)));
        }
        let ready = new.iter().filter(|&&(host, _, ready)| ready <= world.now && world.has_joined(host)).count();
        while old.len() + ready > replicas - replicas / 4
            && let Some(host) = old.pop()
        {
            world.delete(host, rng.u64(..1000));
        }
        world.run(50 - world.now % 50);
        for &(host, starts, _) in &new {
            if starts == world.now {
                world.start(host);
            }
        }
    }
    assert!(world.run_until(World::is_settled));
}

#[test]
fn a_rollout_of_thirty_pods_copies_the_data_at_most_1_3_times() {
    for seed in 0..4 {
        let copies = 2 + seed as usize % 2;
        let settings = CacheSettings { copies, ..CacheSettings::default() };
        let mut world = settled(30, Setup { settings, partitions: 256, ..Setup::default() }, seed);
        let before = world.copies_made;
        roll(&mut world, &mut fastrand::Rng::with_seed(seed));
        let times = (world.copies_made - before) as f64 / (256 * copies) as f64;
        println!("seed {seed}: the data was copied {times:.3} times");
        assert!((1.0..=1.3).contains(&times), "seed {seed}: {times}");
        assert_eq!((world.verify(), world.clients.errors, world.restarts), (Ok(()), 0, 0), "seed {seed}");
    }
}

#[test]
fn a_rollout_loses_nothing_even_with_one_copy_or_async_replication() {
    for seed in 0..20 {
        let replication = [Replication::Sync, Replication::Async][seed as usize % 2];
        let settings = CacheSettings { copies: 1 + seed as usize % 3, replication, ..CacheSettings::default() };
        let mut world = settled(6, Setup { settings, ..Setup::default() }, seed);
        roll(&mut world, &mut fastrand::Rng::with_seed(seed));
        assert_eq!((world.verify(), world.clients.errors, world.restarts), (Ok(()), 0, 0), "seed {seed}");
    }
}

#[test]
fn with_the_operator_away_for_a_minute_nothing_fails_and_nothing_moves_after() {
    for (seed, members) in [1, 2, 3, 6].into_iter().enumerate() {
        let mut world = settled(members, Setup::default(), seed as u64);
        let maps = world.maps;
        world.stop_operator(60_000);
        world.run(75_000);
        assert_eq!((world.verify(), world.clients.errors, world.maps), (Ok(()), 0, maps));
        assert!(world.clients.longest_write < 100, "a write took {} ms", world.clients.longest_write);
    }
}

#[test]
fn neither_a_stalled_machine_nor_a_slow_member_sets_off_a_failover() {
    let mut world = settled(6, Setup::default(), 1);
    let before = world.map().clone();
    for _ in 0..5 {
        (0..6).chain(REPLICAS).for_each(|host| world.pause(host, 4000));
        world.run(5000);
    }
    world.wires.slow.insert(0, 400);
    world.run(20_000);
    assert!(world.map().members.iter().all(|member| member.state == MemberState::Up));
    assert_eq!(world.map().caches, before.caches);
    assert_eq!(world.verify(), Ok(()));
}

#[test]
fn of_two_members_that_cannot_hear_each_other_one_is_set_aside_until_they_can() {
    let mut world = settled(6, Setup::default(), 1);
    world.wires.cut.extend([(0, 1), (0, 2), (0, 4)]);
    world.run(20_000);
    let down: Vec<_> = world.map().members.iter().filter(|member| !member.is_live()).map(|m| m.name.clone()).collect();
    assert_eq!((down, world.restarts), (vec!["pod-0".to_owned()], 0));
    world.wires.cut.clear();
    assert_eq!(world.verify(), Ok(()));
}

#[test]
fn a_write_that_timed_out_behind_a_cut_is_not_applied_when_that_heals() {
    for seed in 0..10 {
        let mut world = settled(6, Setup::default(), seed);
        world.clients_active = false;
        world.run(500);
        world.wall_off(0);
        world.clients_active = true;
        world.run(15_000);
        world.clients_active = false;
        world.run(12_000);
        assert!(world.clients.errors > 0);
        // With the failed calls struck out, the history must still explain every value.
        world.clients.events.iter_mut().for_each(|events| events.retain(|event| event.ended.is_some()));
        world.wires = Default::default();
        assert_eq!(world.verify(), Ok(()), "seed {seed}");
    }
}

#[test]
fn an_idle_cluster_of_forty_notices_the_loss_of_a_zone_within_four_seconds() {
    let mut world = settled(40, Setup { partitions: 256, ..Setup::default() }, 1);
    world.clients_active = false;
    world.run(5000);
    (0..40).step_by(3).for_each(|host| world.pause(host, 20_000));
    world.run(4000);
    assert_eq!(world.map().members.iter().filter(|member| !member.is_live()).count(), 14);
}

#[test]
fn a_member_that_was_away_for_seconds_is_sent_only_the_log_that_it_missed() {
    for (seed, copies) in [(1, 2), (2, 2), (3, 3)] {
        let settings = CacheSettings { copies, ..CacheSettings::default() };
        let mut world = settled(6, Setup { settings, partitions: 48, ..Setup::default() }, seed);
        let [filled, _] = world.copies_received(0);
        world.pause(0, 6000);
        world.run(5900);
        assert!(world.map().members.iter().any(|member| !member.is_live()));
        assert_eq!(world.verify(), Ok(()));
        assert_eq!(world.copies_received(0), [filled, 8 * copies as u64], "seed {seed}");
    }
}

#[test]
fn a_member_that_was_away_for_longer_than_the_log_is_kept_is_sent_whole_copies() {
    let mut world = settled(6, Setup { partitions: 48, ..Setup::default() }, 1);
    let [filled, _] = world.copies_received(0);
    world.pause(0, 40_000);
    world.run(40_000);
    assert_eq!(world.verify(), Ok(()));
    assert_eq!(world.copies_received(0), [filled + 16, 0]);
}

#[test]
fn copies_that_lag_are_read_but_never_beyond_the_bound() {
    let verdict = |judged_by: u64| {
        let (replication, max_staleness) = (Replication::Async, Some(Duration::from_millis(300)));
        let settings = CacheSettings { replicated: true, replication, max_staleness, ..CacheSettings::default() };
        let mut world = settled(4, Setup { settings, ..Setup::default() }, 1);
        world.clients.staleness = judged_by;
        for delay in [20, 80, 250, 0] {
            world.wires.slow.insert(0, delay);
            world.run(3000);
        }
        world.verify()
    };
    assert_eq!(verdict(300), Ok(()));
    assert!(verdict(0).is_err_and(|failure| failure.starts_with("Violation")));
}
