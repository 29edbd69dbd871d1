//! The tiers below memory.

mod archives;
mod conformance;
mod connections;
mod follow;
mod mapped;
mod model;
mod neighbours;
mod offload;
mod pieces;
mod policies;
mod scenarios;
mod services;
mod setups;

use larder_e2e::{
    dev::{Dev, cache, resource, secret},
    servers::Postgres,
    wait_until,
};
use rustix::process::Signal;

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
    dev.members().iter().for_each(|member| member.signal(Signal::KILL));
    wait_until("the members to be gone", || dev.members().is_empty());
    dev.ask(&["dev", "scale", "2"]).unwrap();
}
