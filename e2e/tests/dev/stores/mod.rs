//! The tiers below memory.

mod application;
mod archives;
mod blame;
mod claims;
mod classes;
mod conformance;
mod connections;
mod costs;
mod databases;
mod expiry;
mod follow;
mod format;
mod growing;
mod heat;
mod indexes;
mod mapped;
mod model;
mod moving;
mod neighbours;
mod offload;
mod outages;
mod pacing;
mod pieces;
mod policies;
mod scenarios;
mod services;
mod setups;
mod unsaved;
mod warm;

use larder_e2e::{
    dev::{Dev, cache, resource, secret},
    servers::Postgres,
    wait_until,
};

/// The cache `catalog`, with the TierPolicy `store`.
fn catalog(policy: &str) -> String {
    cache("catalog", "tierPolicy: store, partitions: 64") + policy
}

const ITEMS: &str = "table: items, mapping: {key: id, columns: [name, stock]}";

/// It has the table of [`ITEMS`], with the rows 1 to 100.
fn shop() -> Postgres {
    let postgres = Postgres::start();
    postgres.sql(
        "CREATE TABLE items (id int PRIMARY KEY, name text, stock int, note text DEFAULT 'new');
         INSERT INTO items SELECT id, 'old', 100, 'old' FROM generate_series(1, 100) AS id",
    );
    postgres
}

/// A cache under that Redis database, with a policy of its own that uses the Secret `db`. `tier` is more of the tier,
/// and `spec` more of the policy.
fn on_table(database: usize, tier: &str, spec: &str) -> String {
    let name = format!("c{database}");
    cache(&name, &format!("redisDatabase: {database}, tierPolicy: {name}, partitions: 64"))
        + &resource("TierPolicy", &name, &format!("tiers: [{{postgres: {{secretRef: {{name: db}}, {tier}}}}}], {spec}"))
}

fn db(url: &str) -> String {
    secret("db", &[("url", url)])
}

/// Sends the commands, whose words have spaces between them, in one pipeline. None may fail.
fn send_all(connection: &mut redis::Connection, commands: impl Iterator<Item = String>) {
    let mut pipeline = redis::pipe();
    for command in commands {
        let (name, words) = command.split_once(' ').unwrap();
        pipeline.cmd(name).arg(Vec::from_iter(words.split(' ')));
    }
    pipeline.exec(connection).unwrap();
}

/// The sum of a metric over all members.
fn total(dev: &Dev, metric: &str) -> f64 {
    dev.members().iter().map(|member| member.metric(metric)).sum()
}

/// Kills every member at once, and starts new ones.
fn replace_all(dev: &Dev) {
    dev.replace_all(2);
}

/// How many items all members have loaded, committed or warmed.
fn done(dev: &Dev, action: &str) -> usize {
    total(dev, &format!("larder_store_items_total{{action=\"{action}\",result=\"ok\"")) as usize
}

fn flush(dev: &Dev) {
    assert_eq!(dev.members()[0].say("LARDER.FLUSH"), "OK");
}

/// How many items the table `items` has of the cache `catalog`.
fn rows(postgres: &Postgres) -> usize {
    let count = postgres.try_sql("SELECT count(*) FROM items WHERE cache = 'catalog' AND value IS NOT NULL");
    count.map_or(0, |count| count.parse().unwrap())
}

/// Applies an edit that changes the map, and waits until every member has that.
fn edit_everywhere(dev: &Dev, resources: &str) {
    let epochs = || Vec::from_iter(dev.members().iter().map(|member| member.metric("larder_map_epoch")));
    dev.wait_healed(dev.members().len());
    let before = epochs().into_iter().fold(0.0, f64::max);
    assert!(dev.edit(resources).contains("Applied"));
    wait_until("the members to have the edit", || epochs().iter().all(|&epoch| epoch > before));
}
