//! A cold start from a store of ten times the memory, whose hot keys were written first, beside the last release.

use std::{
    path::Path,
    process::Command,
    sync::Arc,
    thread::sleep,
    time::{Duration, Instant},
};

use larder_e2e::{
    dev::{Dev, cache, installed_with, released, resource},
    median, program,
    servers::Postgres,
    wait_until,
};
use redis::TypedCommands;

use crate::{KEYS, key, reads::transactions};

const MEMORY: usize = 64 << 20;
const VALUE: usize = 10 * MEMORY / KEYS as usize;
/// The client makes at most so many reads in a second, and a hit ratio is that of so many.
const READS: u32 = 1000;
const SETTLING: usize = 40;
const TRIALS: usize = 3;

fn hit_ratio(dev: &Dev) -> f64 {
    let members = dev.members();
    let loads = || members.iter().map(|it| it.metric("larder_store_items_total{action=\"load\"")).sum::<f64>();
    let (before, began, mut connection) = (loads(), Instant::now(), members[0].connect());
    for read in 1..=READS {
        assert!(connection.get(key()).unwrap().is_some());
        sleep((Duration::from_secs(1) * read / READS).saturating_sub(began.elapsed()));
    }
    1.0 - (loads() - before) / f64::from(READS)
}

/// The queries from the loss of every member until 90% of the earlier hit ratio.
fn trial(sidecar: &Path) -> f64 {
    let (postgres, programs) = (Postgres::start(), installed_with(sidecar));
    let resources = resource("CacheCluster", "shop", "memory: 64Mi, dedicated: {maxAutomatic: 0}")
        + &cache("catalog", "tierPolicy: store")
        + &postgres.policy("");
    let larder = Command::new(programs.path().join("larder"));
    let dev = Dev::spawn_with(larder, Arc::new(tempfile::tempdir().unwrap()), &resources, &["--members", "2"]).ready();
    let mut connection = dev.members()[0].connect();
    let value = "v".repeat(VALUE);
    for first in (0..KEYS).step_by(100) {
        let mut pipeline = redis::pipe();
        (first..first + 100).for_each(|rank| _ = pipeline.set(format!("{rank:06}"), &value));
        wait_until("room", || pipeline.exec(&mut connection).is_ok());
    }
    let ratios = Vec::from_iter((0..SETTLING).map(|_| hit_ratio(&dev)));
    let earlier = median(ratios[SETTLING - 10..].into());

    dev.replace_all(0);
    let before = transactions(&postgres);
    let began = Instant::now();
    dev.ask(&["dev", "scale", "2"]).unwrap();
    let windows = (1..=600).find(|_| hit_ratio(&dev) >= 0.9 * earlier).expect("the hit ratio comes back");
    let took = began.elapsed();
    dev.replace_all(0);
    let queries = transactions(&postgres) - before;
    println!("  hit ratio {earlier:.2}; back after {took:.1?}, {} reads and {queries} queries", windows * READS);
    queries
}

pub fn beside_the_release() {
    for (name, sidecar) in [("0.1.0", released("larder-sidecar")), ("This tree", program("larder-sidecar"))] {
        println!("{name}: {} queries", median((0..TRIALS).map(|_| trial(&sidecar)).collect()));
    }
}
