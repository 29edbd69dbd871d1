//! Keys that move because regions are edited.

use larder_member::Config;
use larder_placement::{CacheSettings, Replication};
use larder_simulation::{MOVING_FROM, Setup, World, run_seed};

#[test]
fn moves_are_linearizable_under_faults() {
    let mut switches = 0;
    for seed in MOVING_FROM..MOVING_FROM + 60 {
        match run_seed(seed, None) {
            Ok(stats) => switches += stats.switches,
            Err(failure) => panic!("replay with `make simulate SEED={seed} SEEDS=1`: {failure}"),
        }
    }
    assert!(switches > 200, "only {switches} slices have moved");
}

#[test]
fn without_faults_clients_see_only_a_short_pause() {
    for seed in 0..8 {
        let replication = [Replication::Sync, Replication::Async][seed as usize % 2];
        let settings = CacheSettings { replication, ..CacheSettings::default() };
        let config = Config { window: 100, ..Config::default() };
        let mut world = World::new(Setup { settings, config, ..Setup::default() }, seed);
        let mut rng = fastrand::Rng::with_seed(seed);
        for zone in 0..3 {
            world.add(zone);
        }
        assert!(world.run_until(World::is_settled));
        world.clients_active = true;
        world.has_transactions = seed % 4 >= 2;
        for _ in 0..10 {
            world.edit_a_region(&mut rng);
            world.run_into_move(&mut rng);
        }
        assert_eq!((world.verify(), world.clients.errors), (Ok(()), 0), "seed {seed}");
        assert!(world.map().caches[0].moves.switches > 0, "seed {seed}");
        assert!(world.clients.longest_write < 500, "seed {seed}: a write took {} ms", world.clients.longest_write);
    }
}
