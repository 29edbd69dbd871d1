//! Edits and deletions of resources, of the map and of a member's memory limit. None may lose data.

mod deletions;
mod fields;
mod lost_map;
mod operator;
mod resize;

use larder_e2e::{dev::Dev, servers::Postgres, wait_until};

/// Applies an edit that changes the map, and waits until the cluster has settled on that.
fn edit_and_settle(dev: &Dev, resources: &str) {
    let epochs = || Vec::from_iter(dev.members().iter().map(|member| member.metric("larder_map_epoch")));
    let before = epochs().into_iter().fold(0.0, f64::max);
    let said = dev.edit(resources);
    assert!(said.contains("Applied"), "{said}");
    wait_until("the members to have the edit", || epochs().iter().all(|&epoch| epoch > before));
    // This returns once the map calls for no further change.
    dev.ask(&["dev", "scale", &dev.members().len().to_string()]).unwrap();
}

/// How many values the table of [`Postgres::policy`] has.
fn stored(postgres: &Postgres) -> usize {
    postgres.try_sql("SELECT count(value) FROM items WHERE cache = 'catalog'").map_or(0, |count| count.parse().unwrap())
}
