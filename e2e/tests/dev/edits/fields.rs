//! Edits of the fields that move copies or change what is stored.

use larder_e2e::{
    dev::{Dev, cache, resource},
    keys,
    servers::Postgres,
    wait_until,
};

use super::{edit_and_settle, stored};

/// Writes 200 more keys right before each edit, and reads all of them after it.
fn assert_kept_through(dev: &Dev, edits: impl IntoIterator<Item = String>) -> usize {
    let mut count = 0;
    for resources in edits {
        keys::write(&mut dev.members()[0].connect(), count..count + 200);
        count += 200;
        edit_and_settle(dev, &resources);
        let lost = keys::lost(&mut dev.members()[1].connect(), 0..count);
        assert!(lost.is_empty(), "{} keys are lost after {resources}", lost.len());
    }
    count
}

#[test]
fn edits_of_a_cache_keep_its_items() {
    let sessions = |spec: &str| cache("sessions", &format!("partitions: 32, eviction: None, {spec}"));
    let dev = Dev::start(&sessions(""), &["--members", "3"]);
    let specs = [
        "copies: 1",
        "mode: Replicated, replication: Async",
        "mode: Local, replication: Async",
        "copies: 3, readFrom: Primary",
        "placement: {strategy: Nearest, probes: 1, maxLoad: 0, maxLatency: 0s}",
        "ttl: 1h, nearCache: {}",
    ];
    assert_kept_through(&dev, specs.map(sessions));
}

#[test]
fn edits_of_a_cluster_keep_its_items() {
    let sessions = cache("sessions", "partitions: 32, eviction: None, placement: {maxFailureProbability: 0.1}");
    let dev = Dev::start(&sessions, &["--members", "3"]);
    let cluster = |spec: &str| sessions.clone() + &resource("CacheCluster", "shop", spec);
    let edits = [
        cluster("topology: {levels: [{name: rack, nodeLabel: rack}]}"),
        cluster("topology: {levels: []}"),
        // No member may hold a copy now.
        cluster("failureTimeout: 3s, topology: {nodeRules: [{matchLabels: {}, failureProbability: 1}]}"),
        sessions.clone(),
    ];
    assert_kept_through(&dev, edits);
}

#[test]
fn a_region_over_its_new_limit_keeps_its_items() {
    let resources = |spec: &str| {
        cache("sessions", "partitions: 8, eviction: None")
            + &resource("CacheRegion", "keys", &format!("cache: sessions, keyPrefix: 'key:', {spec}"))
    };
    let dev = Dev::start(&resources(""), &["--members", "2"]);
    let member = dev.members().remove(0);
    keys::write(&mut member.connect(), 0..2000);
    edit_and_settle(&dev, &resources("maxMemory: 64Ki, ttl: 1ms"));
    wait_until("writes to be refused", || member.say("SET key:new 1").starts_with("OOM"));
    keys::assert_intact(&mut member.connect(), 0..2000);
}

#[test]
fn edits_of_the_write_mode_store_what_was_owed() {
    let postgres = Postgres::start();
    let catalog = |spec: &str| cache("catalog", "tierPolicy: store, partitions: 32") + &postgres.policy(spec);
    let dev = Dev::start(&catalog("write: Behind, maxDelay: 1h"), &["--members", "2"]);
    let specs = ["write: OnOffload, mode: Hierarchical", "write: Through", "write: OnOffload", "write: Never"];
    let count = assert_kept_through(&dev, specs.map(catalog));
    wait_until("all to be stored", || stored(&postgres) == count);
}

#[test]
fn items_that_leave_a_never_class_are_stored() {
    let postgres = Postgres::start();
    let catalog = |spec: &str| cache("catalog", "tierPolicy: store, partitions: 32") + &postgres.policy(spec);
    let dev = Dev::start(&catalog("classes: [{keyPrefix: 'key:', write: Never}]"), &["--members", "2"]);
    keys::write(&mut dev.members()[0].connect(), 0..500);
    // The rule sends whatever the store is taken to have out of memory.
    edit_and_settle(&dev, &catalog("offload: {rules: [{action: Archive}]}"));
    wait_until("all to be stored", || stored(&postgres) == 500);
    keys::assert_intact(&mut dev.members()[0].connect(), 0..500);
}
