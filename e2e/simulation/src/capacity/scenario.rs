//! One seeded run of a [`FullCluster`].

use larder_coordinator::RegionSpec;
use larder_placement::Region;

use super::{Conditions, FullCluster, MEMBERS, Strategy, ballast::REGION_PREFIX};
use crate::{Sabotage, Stats};

const EVENTS: usize = 5;

pub fn run_seed(seed: u64, sabotage: Option<Sabotage>) -> Result<Stats, String> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let max_automatic = if rng.u8(..4) == 0 { 0 } else { 100 };
    let conditions = Conditions { fill: 0.5 + 0.45 * rng.f64(), max_automatic, sabotage, ..Conditions::default() };
    let has_faults = rng.bool();
    let mut cluster = FullCluster::new(conditions, rng.u64(..))?;
    for _ in 0..EVENTS {
        let is_gentle = change(&mut cluster, &mut rng);
        cluster.run(rng.u64(..6000));
        if has_faults && rng.bool() {
            fault(&mut cluster, &mut rng);
        }
        // Without dedicated members, it is for the user to leave enough pods at all times.
        if max_automatic == 0 || (is_gentle && rng.bool()) {
            cluster.settle()?;
        }
        cluster.fleet.closed.clear();
    }
    cluster.scale(MEMBERS);
    cluster.verify(has_faults || max_automatic == 0 || cluster.world.map().caches[0].settings.copies > 2)?;
    let world = &cluster.world;
    Ok(Stats {
        operations: world.clients.events.iter().map(Vec::len).sum(),
        transactions: 0,
        maps: world.maps,
        restarts: world.restarts,
        switches: world.map().caches[0].moves.switches,
    })
}

/// Does what a user might on an ordinary day. Returns whether the cluster keeps its room.
fn change(cluster: &mut FullCluster, rng: &mut fastrand::Rng) -> bool {
    let has_reserve = cluster.conditions.max_automatic > 0;
    let kind = rng.u8(..8);
    cluster.world.trace(|| format!("change {kind}"));
    match kind {
        0 => cluster.roll(Strategy::Rolling { surge: 2, unavailable: 1, awaits_old: rng.bool() }),
        1 => cluster.roll(Strategy::Rolling { surge: 0, unavailable: 1, awaits_old: rng.bool() }),
        2 if has_reserve => cluster.roll(Strategy::Recreate),
        3 if has_reserve => cluster.scale(rng.usize(..2)),
        2..=4 => cluster.scale(if has_reserve { rng.usize(2..=8) } else { rng.usize(4..=8) }),
        5 => cluster.drain(rng.usize(..3)),
        6 => cluster.world.edit(|inputs| inputs.caches[0].settings.copies = rng.usize(1..=2)),
        _ => cluster.world.edit(|inputs| {
            let region = Region { prefix: REGION_PREFIX.into(), ..Region::default() };
            let regions = &mut inputs.caches[0].regions;
            *regions = if regions.is_empty() { vec![RegionSpec { region, colocate: true }] } else { Vec::new() };
        }),
    }
    !(2..=4).contains(&kind)
}

fn fault(cluster: &mut FullCluster, rng: &mut fastrand::Rng) {
    let pods = cluster.world.pods();
    let kind = rng.u8(..4);
    cluster.world.trace(|| format!("fault {kind}"));
    let victims = match kind {
        0 => cluster.kill_zone(rng.usize(..3)),
        1 => {
            let leader = cluster.world.leader();
            cluster.world.stop_replica(leader, rng.u64(..10_000));
            Vec::new()
        }
        _ => {
            let running = pods.into_iter().filter(|host| cluster.world.processes.contains_key(host));
            let victim = rng.choice(running.collect::<Vec<_>>());
            victim.inspect(|&host| cluster.crash(host)).into_iter().collect()
        }
    };
    cluster.run(rng.u64(..15_000));
    for host in victims {
        // The fleet may have started this sidecar meanwhile. Starting it again would be a crash that is not recorded.
        if cluster.world.pods().contains(&host) && !cluster.world.processes.contains_key(&host) {
            cluster.world.start(host);
        }
    }
}
