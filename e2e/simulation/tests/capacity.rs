//! A nearly full cluster of six members through rollouts, scaling and the loss of a zone.

use larder_placement::Eviction;
use larder_simulation::{CAPACITY_FROM, Conditions, FullCluster, Sabotage, Strategy, run_seed};

/// New pods come only as old ones end, so the first of them are offered far more than they can hold.
const LATE_SURGE: Strategy = Strategy::Rolling { surge: 2, unavailable: 1, awaits_old: true };
const WITHOUT_DEDICATED: Conditions =
    Conditions { fill: 0.8, eviction: Eviction::None, has_ttls: false, max_automatic: 0, sabotage: None };

fn rollout(conditions: Conditions, strategy: Strategy) -> Result<(), String> {
    let mut cluster = FullCluster::new(conditions, 1)?;
    cluster.roll(strategy);
    cluster.verify(false)?;
    cluster.await_whole()
}

fn scale_to_three(conditions: Conditions) -> Result<(), String> {
    let mut cluster = FullCluster::new(Conditions { fill: 0.6, ..conditions }, 1)?;
    cluster.scale(3);
    cluster.verify(true)?;
    assert_eq!(cluster.write(40), Ok(40));
    Ok(())
}

#[track_caller]
fn assert_loss(verdict: Result<(), String>) {
    assert!(verdict.as_ref().is_err_and(|failure| failure.ends_with("was lost without a fault")), "{verdict:?}");
}

#[test]
fn rollouts_lose_and_evict_nothing() {
    for eviction in [Eviction::None, Eviction::Adaptive] {
        let conditions = Conditions { eviction, ..WITHOUT_DEDICATED };
        for strategy in [LATE_SURGE, Strategy::Rolling { surge: 0, unavailable: 1, awaits_old: true }] {
            assert_eq!(rollout(conditions, strategy), Ok(()), "{eviction:?}, {strategy:?}");
        }
    }
}

#[test]
fn scaling_in_keeps_last_copies_and_headroom() {
    assert_eq!(scale_to_three(WITHOUT_DEDICATED), Ok(()));
}

#[test]
fn planning_by_count_alone_is_caught() {
    let conditions = Conditions { sabotage: Some(Sabotage::IgnoreSizes), ..WITHOUT_DEDICATED };
    assert_loss(rollout(conditions, LATE_SURGE));
    assert_loss(scale_to_three(conditions));
}

#[test]
fn writes_go_on_after_a_zone_is_lost() {
    let mut cluster = FullCluster::new(Conditions { fill: 0.7, ..WITHOUT_DEDICATED }, 1).unwrap();
    let pods = cluster.kill_zone(2);
    cluster.run(20_000);
    // More than the headroom of the four that are left, so further copies have to give way.
    for _ in 0..20 {
        assert_eq!(cluster.write(8), Ok(8));
        cluster.run(300);
    }
    for pod in pods {
        cluster.world.start(pod);
    }
    assert_eq!(cluster.verify(true), Ok(()));
    assert_eq!(cluster.await_whole(), Ok(()));
}

#[test]
fn dedicated_members_replace_room_and_then_go() {
    let mut cluster = FullCluster::new(Conditions::default(), 1).unwrap();
    for (replicas, dedicated) in [(1, 5), (0, 6)] {
        cluster.scale(replicas);
        assert_eq!(cluster.verify(false), Ok(()));
        assert_eq!(cluster.dedicated(), dedicated);
    }
    cluster.scale(6);
    assert_eq!(cluster.await_whole(), Ok(()));
    cluster.roll(Strategy::Recreate);
    assert_eq!(cluster.verify(false), Ok(()));
}

#[test]
fn a_cache_that_fills_up_keeps_its_copies_and_gets_no_members() {
    let mut cluster = FullCluster::new(Conditions::default(), 1).unwrap();
    while cluster.write(16).unwrap() > 0 {
        cluster.run(100);
    }
    cluster.run(15_000);
    let health = cluster.world.health().unwrap();
    assert_eq!((cluster.dedicated(), health.copies), (0, health.wanted));
    cluster.roll(Strategy::Recreate);
    assert_eq!(cluster.verify(true), Ok(()));
}

#[test]
fn random_days_lose_nothing() {
    for seed in CAPACITY_FROM..CAPACITY_FROM + 12 {
        assert_eq!(run_seed(seed, None).map(drop), Ok(()), "seed {seed}");
    }
}
