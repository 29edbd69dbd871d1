//! More data than memory.

use std::{ops::Range, time::Instant};

use larder_e2e::{
    dev::{Dev, Member, resource},
    wait_until,
};
use rustix::process::Signal;

use super::{catalog, total};

const LIMIT: usize = 64 << 20;
const VALUE: usize = 20_000;

/// Values that do not compress, and that can be told from their keys.
struct Values(Vec<u8>);

impl Values {
    fn new() -> Self {
        Self(std::iter::repeat_with(|| fastrand::u8(..)).take(1 << 20).collect())
    }

    fn of(&self, key: usize) -> &[u8] {
        &self.0[key * 100_003 % (self.0.len() - VALUE)..][..VALUE]
    }

    fn write(&self, member: &Member, keys: Range<usize>) {
        let mut connection = member.connect();
        for batch in Vec::from_iter(keys).chunks(32) {
            let mut pipeline = redis::pipe();
            batch.iter().for_each(|&key| _ = pipeline.set(key, self.of(key)));
            pipeline.exec(&mut connection).unwrap();
        }
    }

    fn assert_intact(&self, member: &Member, keys: Range<usize>) {
        let mut connection = member.connect();
        for batch in Vec::from_iter(keys).chunks(32) {
            let values: Vec<redis::Value> = redis::cmd("MGET").arg(batch).query(&mut connection).unwrap();
            for (&key, value) in batch.iter().zip(values) {
                assert!(
                    matches!(&value, redis::Value::BulkString(found) if found == self.of(key)),
                    "{key}: {value:.200?}"
                );
            }
        }
    }
}

fn start(policy: &str, members: &str) -> Dev {
    // The figures are those of the application's members, so no other may have a say in what leaves.
    let cluster = resource("CacheCluster", "shop", "memory: 64Mi, dedicated: {maxAutomatic: 0}");
    let resources = cluster + &catalog(&resource("TierPolicy", "store", policy));
    Dev::start(&resources, &["--members", members])
}

fn assert_settles(dev: &Dev, target: f64) {
    let usage = |member: &Member| 100.0 * member.metric("larder_item_bytes") / member.metric("larder_budget_bytes");
    let mut steady = 0;
    wait_until("usage to settle", || {
        steady = if dev.members().iter().all(|member| (usage(member) - target).abs() <= 5.0) { steady + 1 } else { 0 };
        steady == 20
    });
    for member in dev.members() {
        println!("usage {:.1}% of a target of {target}%, peak {} MiB", usage(&member), member.memory("VmHWM") >> 20);
        assert!(member.memory("VmHWM") < LIMIT);
    }
}

#[test]
fn ten_times_the_clusters_memory_goes_to_archives_and_comes_back() {
    let policy =
        |target: u32| format!("offload: {{targetUsage: {target}}}, tiers: [{{objectStore: {{url: 'file://items'}}}}]");
    let (dev, values, count) = (start(&policy(50), "2"), Values::new(), 10 * 2 * LIMIT / VALUE);
    values.write(&dev.members()[0], 0..count);
    values.assert_intact(&dev.members()[1], 0..count);
    assert_settles(&dev, 50.0);
    let loads = total(&dev, r#"larder_store_items_total{action="load""#);
    dev.edit(&std::fs::read_to_string(dev.path("resources.yaml")).unwrap().replace(&policy(50), &policy(80)));
    assert_settles(&dev, 80.0);
    assert!(total(&dev, r#"larder_store_items_total{action="load""#) > loads, "the room is filled by prefetching");
}

#[test]
fn what_is_used_stays_in_memory_while_a_scan_passes_through() {
    let (dev, values) = (start("tiers: [{objectStore: {url: 'file://items'}}]", "2"), Values::new());
    values.write(&dev.members()[0], 0..50);
    (0..10).for_each(|_| dev.members().iter().for_each(|member| values.assert_intact(member, 0..50)));
    values.write(&dev.members()[0], 50..4000);
    assert_settles(&dev, 70.0);
    let loads = || total(&dev, r#"larder_store_items_total{action="load""#);
    let before = loads();
    values.assert_intact(&dev.members()[1], 0..50);
    assert!(loads() - before < 10.0 && total(&dev, "larder_offloaded_bytes") > 0.0, "{} loads", loads() - before);
}

#[test]
fn what_is_used_leaves_all_the_same_if_only_its_size_counts_or_uses_are_soon_forgotten() {
    for (offload, leaves) in [("sizeWeight: 0", false), ("sizeWeight: 1", true), ("sizeWeight: 0, halfLife: 1s", true)]
    {
        let policy = format!("offload: {{{offload}}}, tiers: [{{objectStore: {{url: 'file://items'}}}}]");
        let (dev, values) = (start(&policy, "1"), Values::new());
        let (member, mut written) = (dev.members().remove(0), 0);
        let loads = || member.metric(r#"larder_store_items_total{action="load""#);
        let mut connection = member.connect();
        redis::cmd("SET").arg("large").arg(&values.0[..400_000]).exec(&mut connection).unwrap();
        (0..4).for_each(|_| redis::cmd("GET").arg("large").exec(&mut connection).unwrap());
        let began = Instant::now();
        // Newer items pass through for some half-lives.
        while written < 3000 || (offload.contains("halfLife") && began.elapsed().as_secs() < 5) {
            values.write(&member, written..written + 100);
            // While the store is behind, only clean items can leave, whatever these settings say.
            redis::cmd("LARDER.FLUSH").exec(&mut connection).unwrap();
            written += 100;
        }
        assert_settles(&dev, 70.0);
        let before = loads();
        redis::cmd("GET").arg("large").exec(&mut connection).unwrap();
        assert_eq!(loads() > before, leaves, "{offload}");
    }
}

#[test]
fn a_disk_adds_room_that_outlives_a_rollout_and_a_death() {
    let (dev, values, count) = (start("tiers: [{disk: {size: 1Gi}}]", "2"), Values::new(), 2 * LIMIT / VALUE);
    values.write(&dev.members()[0], 0..count);
    assert_settles(&dev, 70.0);
    dev.ask(&["dev", "rollout"]).unwrap();
    dev.members()[0].signal(Signal::KILL);
    wait_until("the member to be gone", || dev.members().len() == 1);
    values.assert_intact(&dev.members()[0], 0..count);
    assert_settles(&dev, 70.0);
    assert_eq!(dev.members()[0].cli(&["FLUSHDB"]), "OK");
    assert_eq!(total(&dev, "larder_disk_bytes"), 0.0);
}

#[test]
fn a_full_disk_passes_items_on_to_the_store_or_else_evicts() {
    let chain =
        "mode: Hierarchical, write: OnOffload, tiers: [{disk: {size: 40Mi}}, {objectStore: {url: 'file://items'}}]";
    let (dev, values) = (start(chain, "2"), Values::new());
    values.write(&dev.members()[0], 0..1500);
    assert_settles(&dev, 70.0);
    assert!(total(&dev, "larder_disk_bytes") > 0.0 && total(&dev, "larder_store_commits_total") == 0.0);
    values.write(&dev.members()[0], 1500..6000);
    values.assert_intact(&dev.members()[1], 0..6000);
    assert_eq!(dev.members()[0].cli(&["DBSIZE"]), "6000");

    let resources = resource("CacheCluster", "shop", "memory: 64Mi")
        + &larder_e2e::dev::cache("catalog", "tierPolicy: store, partitions: 64, eviction: Adaptive")
        + &resource("TierPolicy", "store", "tiers: [{disk: {size: 40Mi}}]");
    let dev = Dev::start(&resources, &["--members", "2"]);
    values.write(&dev.members()[0], 0..6000);
    assert!(total(&dev, "larder_evicted_items") > 0.0 && total(&dev, "larder_evicted_lasting_items") > 0.0);
    assert!(dev.members().iter().all(|it| (30 << 20..=40 << 20).contains(&(it.metric("larder_disk_bytes") as usize))));
}
