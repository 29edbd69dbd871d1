//! The operator's own faults, in a cluster with default settings: twelve members in three zones.

use larder_placement::MemberState;
use larder_simulation::{API, Host, REPLICAS, Sabotage, Setup, World};

const MEMBERS: usize = 12;

fn settled(seed: u64) -> World {
    sabotaged(None, seed)
}

fn sabotaged(sabotage: Option<Sabotage>, seed: u64) -> World {
    let mut world = World::new(Setup { partitions: 64, sabotage, ..Setup::default() }, seed);
    (0..MEMBERS).for_each(|number| _ = world.add(number % 3));
    assert!(world.run_until(World::is_settled));
    world.clients_active = true;
    // The fault falls anywhere between two heartbeats and two renewals.
    world.run(3000 + seed * 137 % 1000);
    world
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    PowerLoss,
    Freeze,
    Cut,
    CutButForTheApi,
}

const FAULTS: [Fault; 4] = [Fault::PowerLoss, Fault::Freeze, Fault::Cut, Fault::CutButForTheApi];

/// The leader's node, which has `pods` too, is away for half a minute. Those pods' applications are not judged.
fn lose_the_leaders_node(world: &mut World, fault: Fault, pods: &[Host]) {
    const SPAN: u64 = 30_000;
    let leader = world.leader();
    let node = [pods, &[leader]].concat();
    pods.iter().for_each(|&pod| world.excuse(pod));
    match fault {
        Fault::Freeze => node.iter().for_each(|&host| world.pause(host, SPAN)),
        _ => world.isolate(&node),
    }
    match fault {
        Fault::PowerLoss => {
            world.stop_replica(leader, SPAN);
            pods.iter().for_each(|&pod| world.kill(pod));
        }
        Fault::CutButForTheApi => world.wires.cut.retain(|&(from, to)| from != API && to != API),
        Fault::Freeze | Fault::Cut => {}
    }
    world.run(SPAN);
    world.wires = Default::default();
    if let Fault::PowerLoss = fault {
        pods.iter().for_each(|&pod| world.start(pod));
    }
}

#[test]
fn the_loss_of_the_leaders_node_costs_no_key_no_error_and_under_five_seconds() {
    for seed in 0..32 {
        let (mut world, fault) = (settled(seed), FAULTS[seed as usize % 4]);
        let zone: &[Host] = if seed < 24 { &[0, 3, 6, 9] } else { &[] };
        lose_the_leaders_node(&mut world, fault, zone);
        assert_eq!((world.verify(), world.restarts, world.clients.errors), (Ok(()), 0, 0), "seed {seed}: {fault:?}");
        println!("seed {seed}, {fault:?}: {} ms", world.clients.longest_write);
        assert!(world.clients.longest_write < 5000, "seed {seed}: {fault:?}");
    }
}

fn outlast_tokens(mut world: World) -> (Result<(), String>, usize, usize) {
    world.stop_api(20_000);
    // The kubelets replace the tokens one by one, and until then these members cannot say hello.
    for pod in 0..5 {
        world.expire_token(pod, 40_000 + 5000 * pod as u64);
        world.break_streams(pod);
    }
    world.run(62_000);
    (world.verify(), world.restarts, world.clients.errors)
}

fn is_violation(verdict: Result<(), String>) -> bool {
    verdict.is_err_and(|failure| failure.starts_with("Violation"))
}

#[test]
fn tokens_that_expire_while_the_api_server_is_away_cost_nothing() {
    for seed in 0..3 {
        assert_eq!(outlast_tokens(settled(seed)), (Ok(()), 0, 0), "seed {seed}");
    }
    assert!(is_violation(outlast_tokens(sabotaged(Some(Sabotage::TrustSilence), 0)).0));
}

#[test]
fn members_cut_off_with_a_deposed_leader_have_stopped_before_their_partitions_start_over() {
    let verdict = |sabotage, seed| {
        let mut world = sabotaged(sabotage, seed);
        lose_the_leaders_node(&mut world, Fault::Cut, &[0, 1, 3, 4, 5]);
        assert!(world.restarts > 0);
        world.verify()
    };
    (0..6).for_each(|seed| assert_eq!(verdict(None, seed), Ok(()), "seed {seed}"));
    assert!((0..6).any(|seed| is_violation(verdict(Some(Sabotage::ForgetPredecessor), seed))));
}

#[test]
fn members_that_only_the_operator_hears_keep_their_last_copies() {
    let mut world = settled(1);
    (0..MEMBERS).for_each(|pod| world.wires.divide(&[pod], &Vec::from_iter(pod + 1..MEMBERS)));
    world.run(40_000);
    world.wires = Default::default();
    assert_eq!((world.verify(), world.restarts), (Ok(()), 0));
}

#[test]
fn a_leader_that_hears_everyone_keeps_the_lease() {
    let mut world = settled(1);
    let leader = world.leader();
    let standby = REPLICAS.into_iter().find(|&replica| replica != leader).unwrap();
    world.isolate(&[standby, API]);
    world.wires.cut.retain(|&(from, to)| from != leader && to != leader);
    world.wall_off(0);
    for _ in 0..200 {
        world.run(100);
        assert_eq!(world.leader(), leader);
    }
}

#[test]
fn when_most_members_die_the_rest_go_on_with_what_they_hold() {
    let mut world = settled(1);
    let dead = Vec::from_iter((0..MEMBERS).filter(|pod| pod % 3 != 0));
    world.isolate(&dead);
    dead.iter().for_each(|&pod| world.kill(pod));
    world.run(6000);
    assert_eq!(world.map().members.iter().filter(|member| member.state == MemberState::Up).count(), 4);
}
