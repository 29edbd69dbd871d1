//! One seeded run: a random cluster, random faults, then calm and the verdict.

use std::time::Duration;

use larder_coordinator::RegionSpec;
use larder_member::Config;
use larder_placement::{
    CacheSettings, Class, Eviction, Offload, ReadFrom, Region, Replication, Role, Rule, RuleAction, StoreWrites,
};

use crate::{
    Sabotage, Setup, World,
    clients::REGION_PREFIX,
    network::{API, Host, REPLICAS},
};

const FAULTS: usize = 14;
/// From this seed on there is always a store, and it is troubled throughout. Late answers are rare otherwise.
const TROUBLED_FROM: u64 = 1_000_000_000;
/// From this seed on the cluster is nearly full, and its pods are rolled, scaled and drained.
pub const CAPACITY_FROM: u64 = 2_000_000_000;
/// From this seed on, regions are edited before most faults. Every fifth of these seeds has a troubled store.
pub const MOVING_FROM: u64 = 3_000_000_000;

#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    pub operations: usize,
    pub transactions: usize,
    pub maps: usize,
    pub restarts: usize,
    /// How many slices of keys have changed partition.
    pub switches: u64,
}

fn setup(rng: &mut fastrand::Rng, needs_store: bool, sabotage: Option<Sabotage>) -> Setup {
    let mut settings = CacheSettings {
        replicated: rng.u8(..12) == 0,
        copies: [1, 2, 2, 2, 3, 3][rng.usize(..6)],
        replication: if rng.u8(..8) == 0 { Replication::Async } else { Replication::Sync },
        read_from: if rng.u8(..4) == 0 { ReadFrom::Primary } else { ReadFrom::Nearest },
        store: [StoreWrites::Behind, StoreWrites::Through, StoreWrites::OnOffload].get(rng.usize(..5)).copied(),
        hierarchical: rng.bool(),
        ..CacheSettings::default()
    };
    settings.store = settings.store.or(needs_store.then_some(StoreWrites::OnOffload));
    // Tiny chunks and logs make the paths common that are otherwise rare.
    let tiny = Config { chunk: 1, log_limit: 300, waiting_limit: 200, ..Config::default() };
    let mut config = if rng.bool() { tiny } else { Config::default() };
    let partitions = rng.usize(1..=6);
    // With a store, clients must not be able to tell that items are evicted.
    if settings.store.is_some() && rng.bool() {
        config.budget = 256 * partitions + rng.usize(400..1200);
    }
    // Nor that they are offloaded. Here even the shortest value is worth a stub.
    if rng.bool() || settings.store == Some(StoreWrites::OnOffload) {
        let disk = (settings.store.is_none() || rng.bool()).then(|| rng.u64(64..1200));
        let rules = Vec::from_iter(rng.bool().then(|| Rule {
            tag: None,
            region: None,
            key_prefix: Some("r1".into()),
            action: RuleAction::Archive,
        }));
        settings.offload = Some(Offload { target_usage: 0.2 + 0.7 * rng.f64(), disk, rules, ..Offload::default() });
        (config.disk, config.stub_from) = (u64::MAX, 1);
        match settings.store {
            Some(_) => config.budget = 256 * partitions + rng.usize(600..2400),
            None => (config.budget, settings.eviction) = (256 * partitions + 2400, Eviction::None),
        }
    }
    if settings.store.is_some() && partitions.is_multiple_of(3) {
        settings.classes =
            vec![Class { tag: None, region: None, key_prefix: Some("r2".into()), write: StoreWrites::Through }];
    }
    // Short timeouts make false alarms common.
    let failure_timeout = Duration::from_millis([100, 300, 1000, 2000][rng.usize(..4)]);
    Setup { settings, partitions, failure_timeout, config, sabotage }
}

pub fn run_seed(seed: u64, sabotage: Option<Sabotage>) -> Result<Stats, String> {
    if (CAPACITY_FROM..MOVING_FROM).contains(&seed) {
        return crate::capacity::run_seed(seed, sabotage);
    }
    let mut rng = fastrand::Rng::with_seed(seed);
    let has_moves = seed >= MOVING_FROM;
    let is_troubled = if has_moves { seed.is_multiple_of(5) } else { seed >= TROUBLED_FROM };
    let has_collections = seed % 4 == 3;
    let mut setup = setup(&mut rng, is_troubled, sabotage);
    if has_collections {
        // With a store, about half of them fit.
        let room = if setup.settings.store.is_some() { 80_000 } else { 1 << 30 };
        (setup.config.budget, setup.config.chunk) =
            (setup.config.budget.saturating_add(room), setup.config.chunk.max(2000));
    }
    let lags = (setup.settings.replication, setup.settings.read_from) == (Replication::Async, ReadFrom::Nearest);
    setup.settings.max_staleness = (lags && !seed.is_multiple_of(3)).then(|| Duration::from_millis(100 * (seed % 3)));
    let has_transactions = seed % 4 == 2;
    if has_transactions {
        // Without a store, all must fit but for what is on the disk.
        let room = if setup.settings.store.is_some() { rng.usize(8_000..60_000) } else { 400_000 };
        (setup.config.budget, setup.partitions) = (setup.config.budget.saturating_add(room), setup.partitions.max(2));
    }
    if has_moves {
        setup.partitions = setup.partitions.max(2);
        // A small window makes small slices.
        setup.config.window = if rng.bool() { 100 } else { setup.config.window };
    }
    let mut world = World::new(setup, rng.u64(..));
    // Without this draw, every seed would run another history than the one that it is pinned for.
    rng.usize(..4);
    (world.clients.collections, world.has_transactions) = (has_collections.then_some(seed / 4), has_transactions);
    (0..rng.usize(2..=6)).for_each(|number| _ = world.add(number % 3));
    world.clients_active = true;
    for _ in 0..FAULTS {
        world.run([rng.u64(..30), rng.u64(..300), rng.u64(..2000)][rng.usize(..3)]);
        if has_moves && rng.u8(..3) > 0 {
            world.edit_a_region(&mut rng);
            world.run_into_move(&mut rng);
        }
        fault(&mut world, &mut rng);
        if has_moves && rng.bool() {
            // Keys move only while their partitions are healthy.
            world.run(rng.u64(..1000));
            heal(&mut world);
        }
        world.store.troubled |= is_troubled;
    }
    world.run(rng.u64(..3000));
    heal(&mut world);
    for host in world.pods() {
        if !world.processes.contains_key(&host) {
            world.start(host);
        }
    }
    world.add(0);
    world.run(300);
    world.verify().map_err(|failure| format!("{failure}\n{:?}", world.setup))?;
    Ok(Stats {
        operations: world.clients.events.iter().map(Vec::len).sum(),
        transactions: world.transactions.committed,
        maps: world.maps,
        restarts: world.restarts,
        switches: world.map().caches[0].moves.switches,
    })
}

fn heal(world: &mut World) {
    world.wires = Default::default();
    world.store.troubled = false;
    world.control.api.expired.clear();
}

/// A node with a replica of the operator and about a third of the pods dies, freezes or is cut off.
fn lose_node(world: &mut World, replica: Host, pods: &[Host], rng: &mut fastrand::Rng) {
    let on_node = Vec::from_iter(pods.iter().copied().filter(|_| rng.u8(..3) == 0));
    let (all, span) = ([&on_node[..], &[replica]].concat(), rng.u64(..12_000));
    match rng.u8(..4) {
        0 => all.iter().for_each(|&host| world.pause(host, span)),
        1 => {
            world.isolate(&all);
            world.stop_replica(replica, span);
            on_node.iter().for_each(|&pod| world.kill(pod));
        }
        2 => world.isolate(&all),
        _ => world.isolate(&[&all[..], &[API]].concat()),
    }
    world.run(rng.u64(..=span));
}

fn fault(world: &mut World, rng: &mut fastrand::Rng) {
    let pods = world.pods();
    let Some([one, other]) = rng.choice(&pods).zip(rng.choice(&pods)).map(|(&a, &b)| [a, b]) else {
        world.add(0);
        return;
    };
    let span = [rng.u64(..300), rng.u64(..5000)][rng.usize(..2)];
    let kind = rng.u8(..26);
    let replica = if rng.u8(..4) == 0 { REPLICAS[rng.usize(..2)] } else { world.leader() };
    world.trace(|| format!("fault {kind} on pod {one}, with pod {other} and {span} ms"));
    match kind {
        0 => world.kill(one),
        1 | 2 => world.start(one),
        3 | 4 => world.pause(if rng.u8(..6) == 0 { replica } else { one }, span),
        5 => world.wires.cut.extend((one != other).then_some((one, other))),
        6 => world.wires.cut.extend([(one, replica), (replica, one)].into_iter().filter(|_| rng.u8(..4) > 0)),
        7 | 8 => {
            let (mut apart, mut rest): (Vec<Host>, Vec<Host>) =
                pods.iter().partition(|&&host| host == one || rng.u8(..4) == 0);
            for replica in REPLICAS {
                if rng.u8(..4) == 0 { &mut apart } else { &mut rest }.push(replica);
            }
            // Half of the time, both sides reach the API server.
            rest.extend(rng.bool().then_some(API));
            world.wires.divide(&apart, &rest);
        }
        9 | 10 => heal(world),
        11 => _ = world.wires.slow.insert([one, one, replica, API][rng.usize(..4)], rng.u64(..400)),
        12 => {
            for _ in 0..12 {
                world.reset_link(pods[rng.usize(..pods.len())], pods[rng.usize(..pods.len())]);
                world.run(rng.u64(..15));
            }
        }
        13 if rng.bool() => world.stop_operator(span),
        13 => world.stop_replica(replica, span),
        14 => _ = world.add(rng.usize(..3)),
        15 => {
            let host = world.create_pod(rng.usize(..3), Role::Client);
            world.start(host);
        }
        16 => world.delete(one, span),
        17 => {
            world.delete(one, 0);
            world.add(rng.usize(..3));
        }
        18 => world.store.troubled = true,
        19 | 20 => world.wall_off(one),
        21 => lose_node(world, replica, &pods, rng),
        22 => world.stop_api(3 * span),
        23 => {
            for &pod in pods.iter().filter(|&&pod| pod == one || rng.u8(..3) == 0) {
                world.expire_token(pod, 30_000);
                world.break_streams(pod);
            }
            // Long enough, at times, for the operator to give up on them.
            world.run(3 * span);
        }
        24 => world.wires.divide(&[replica], &[API]),
        _ if world.setup.settings.store.is_some() && rng.bool() => world.edit(|inputs| {
            let region =
                RegionSpec { region: Region { prefix: REGION_PREFIX.into(), ..Region::default() }, colocate: true };
            let regions = &mut inputs.caches[0].regions;
            *regions = if regions.is_empty() { vec![region] } else { Vec::new() };
        }),
        _ => world.edit(|inputs| inputs.caches[0].settings.copies = rng.usize(1..=3)),
    }
}
