//! Deleting a cache, or what it depends on.

use std::sync::atomic::Ordering::SeqCst;

use larder_e2e::{
    dev::{Dev, cache, resource},
    keys,
    servers::Postgres,
    wait_for, wait_until,
};
use larder_operator::resolve::Resources;
use rustix::process::Signal;
use serde_json::json;

use super::{
    edit_and_settle,
    operator::{World, catalog},
    stored,
};

/// `larder dev` takes no file without a cache.
fn other() -> String {
    cache("other", "redisDatabase: 1, partitions: 4")
}

fn with_catalog(policy: &str) -> String {
    other() + &cache("catalog", "redisDatabase: 0, tierPolicy: store, partitions: 32") + policy
}

fn has_catalog(dev: &Dev) -> bool {
    dev.json(&["status"])["caches"].as_array().unwrap().iter().any(|cache| cache["name"] == "catalog")
}

#[test]
fn a_cache_deleted_with_its_policy_and_secret_stores_everything() {
    for write in ["write: Behind, maxDelay: 1h", "write: OnOffload, classes: [{keyPrefix: 'key:999', write: Never}]"] {
        let postgres = Postgres::start();
        let dev = Dev::start(&with_catalog(&postgres.policy(write)), &["--members", "3"]);
        keys::write(&mut dev.members()[0].connect(), 0..1000);
        assert!(stored(&postgres) < 900, "the keys must be dirty");
        dev.edit(&other());
        wait_until("the cache to go", || !has_catalog(&dev));
        assert_eq!(stored(&postgres), if write.contains("Never") { 999 } else { 1000 });
    }
}

#[test]
fn a_deleted_cache_outlasts_an_outage_and_a_rollout_and_holds_up_its_successor() {
    let mut postgres = Postgres::start();
    let resources = with_catalog(&postgres.policy("write: OnOffload"));
    let dev = Dev::start(&resources, &["--members", "2"]);
    keys::write(&mut dev.members()[0].connect(), 0..1000);
    postgres.stop();
    dev.edit(&other());
    wait_until("a warning", || dev.output().contains("The deleted cache catalog stays until its changes are stored"));
    dev.ask(&["dev", "rollout"]).unwrap();
    dev.edit(&resources);
    postgres.resume();
    wait_until("the new cache to take writes", || dev.members()[0].say("SET new 1") == "OK");
    keys::assert_intact(&mut dev.members()[0].connect(), 0..1000);
}

#[test]
fn unstored_changes_are_given_up_on_request() {
    let mut postgres = Postgres::start();
    let dev = Dev::start(&with_catalog(&postgres.policy("write: OnOffload")), &["--members", "1"]);
    keys::write(&mut dev.members()[0].connect(), 0..10);
    postgres.stop();
    dev.edit(&other());
    let token =
        wait_for("the warning", || Some(dev.output().split_once("larder.dev/discard=")?.1.get(..16)?.to_owned()));
    assert!(dev.output().contains("10 are left") && has_catalog(&dev));
    let annotated = format!("name: shop, annotations: {{larder.dev/discard: '{token}'}}");
    dev.edit(&(other() + &resource("CacheCluster", "shop", "").replace("name: shop", &annotated)));
    wait_until("the cache to go", || !has_catalog(&dev));
}

#[test]
fn a_deletion_while_the_operator_is_away_stores_everything() {
    let mut postgres = Postgres::start();
    let (mut world, leader) = World::start(catalog(Some((&postgres.url(), json!({"write": "OnOffload"})))));
    keys::write(&mut world.sidecars[0].connect(), 0..1000);
    postgres.stop();
    drop(leader);
    world.apply(Resources::default());
    let leader = world.replica(0).leading();
    wait_until("the deletion to be overdue", || {
        leader.summary().holdups.caches.get("catalog").is_some_and(|it| it.message.contains("1000 are left"))
    });

    drop(leader);
    world.remove_pod(0);
    postgres.resume();
    let leader = world.replica(0).leading();
    leader.wait_settled(2);
    wait_until("the cache to go", || leader.summary().map.caches.is_empty());
    assert_eq!(stored(&postgres), 1000);
}

#[test]
fn members_of_a_deleted_namespace_store_everything() {
    let postgres = Postgres::start();
    let (mut world, _leader) = World::start(catalog(Some((&postgres.url(), json!({"write": "OnOffload"})))));
    keys::write(&mut world.sidecars[0].connect(), 0..1000);
    world.api.refuses_maps.store(true, SeqCst);
    world.replace_map(None);
    world.apply(Resources::default());
    for sidecar in &world.sidecars {
        sidecar.signal(Signal::TERM);
    }
    wait_until("every key to be stored", || stored(&postgres) == 1000);
}

#[test]
fn a_policy_made_again_with_another_table_is_refused() {
    let postgres = Postgres::start();
    let policy = postgres.policy("write: OnOffload");
    let dev = Dev::start(&with_catalog(&policy), &["--members", "2"]);
    let member = dev.members().remove(0);
    keys::write(&mut member.connect(), 0..500);
    edit_and_settle(&dev, &with_catalog(""));
    wait_until("what was dirty to be stored", || stored(&postgres) == 500);

    dev.edit(&with_catalog(&policy.replace("table: items", "table: others")));
    dev.wait_warning("The cache's items are in: postgres table items");
    assert!(member.say("SET new 1").contains("TierPolicy"));
    keys::assert_intact(&mut member.connect(), 0..500);

    dev.edit(&with_catalog(""));
    edit_and_settle(&dev, &with_catalog(&policy));
    assert_eq!(member.say("SET new 1"), "OK");
    assert_eq!(postgres.sql("SELECT to_regclass('others') IS NULL"), "t");
}

#[test]
fn a_disk_keeps_its_items_when_it_shrinks_or_its_policy_is_deleted() {
    let resources = |size: &str| {
        let policy = format!("tiers: [{{disk: {{size: {size}}}}}], offload: {{rules: [{{action: Archive}}]}}");
        resource("TierPolicy", "store", &policy)
    };
    let catalog = cache("catalog", "tierPolicy: store, partitions: 8, eviction: None");
    let dev = Dev::start(&(catalog.clone() + &resources("64Mi")), &["--members", "2"]);
    let member = dev.members().remove(0);
    let value = "v".repeat(10_000);
    for number in 0..300 {
        redis::cmd("SET").arg(number).arg(&value).exec(&mut member.connect()).unwrap();
    }
    wait_until("values to be on disk", || member.metric("larder_disk_bytes") > 2e6);
    for policy in [resources("1Mi"), String::new()] {
        dev.edit(&(catalog.clone() + &policy));
        dev.ask(&["dev", "scale", "2"]).unwrap();
        let values: Vec<Option<String>> =
            redis::cmd("MGET").arg(Vec::from_iter(0..300)).query(&mut member.connect()).unwrap();
        assert!(values.iter().all(|found| found.as_ref() == Some(&value)));
    }
}
