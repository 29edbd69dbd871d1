//! What the loss of one unit would cost.

use std::collections::BTreeSet;

use anyhow::{Context, bail};
use larder_placement::{ClusterMap, Member, StoreWrites, safety};
use serde_json::json;

use super::{UNKNOWN, table};
use crate::Shown;

/// The level beneath all others is the member, known by its name.
fn value(member: &Member, level: usize) -> &str {
    member.position.labels.get(level).map_or(&member.name, |label| label.as_deref().unwrap_or(UNKNOWN))
}

pub fn what_if(map: &ClusterMap, unit: &[String]) -> anyhow::Result<Shown> {
    let levels: Vec<&str> = (0..=map.topology.0.len()).map(|level| map.topology.name(level)).collect();
    let mut lost: Vec<&Member> = map.members.iter().filter(|member| member.is_live()).collect();
    for term in unit {
        let (name, wanted) =
            term.split_once('=').with_context(|| format!("{term:?} must be LEVEL=VALUE, as in zone=a"))?;
        let level = levels
            .iter()
            .position(|&level| level == name)
            .with_context(|| format!("{name:?} is none of the levels {levels:?}"))?;
        let known: BTreeSet<&str> = lost.iter().map(|member| value(member, level)).collect();
        if !known.contains(wanted) {
            bail!("no member has {term}; they have {:?}", known.iter().take(20).collect::<Vec<_>>());
        }
        lost.retain(|member| value(member, level) == wanted);
    }
    let (names, (rows, caches)) =
        (BTreeSet::from_iter(lost.iter().map(|member| member.name.as_str())), cost(map, &lost));
    let listed: Vec<&str> = names.iter().copied().take(8).chain((names.len() > 8).then_some("…")).collect();
    let text =
        format!("Members lost with {}: {} ({})\n\n{}", unit.join(" "), names.len(), listed.join(", "), table(rows));
    Ok(Shown { text, json: json!({"members": names, "caches": caches}) })
}

/// For each cache: a row, after the heading, and the same in JSON.
pub(super) fn cost(map: &ClusterMap, lost: &[&Member]) -> (Vec<[String; 5]>, Vec<serde_json::Value>) {
    let ids: BTreeSet<_> = lost.iter().map(|member| member.id).collect();
    let mut rows = vec![["CACHE", "COPIES LOST", "FAILOVERS", "PARTITIONS LOST", "OUTCOME"].map(String::from)];
    let mut caches = Vec::new();
    for cache in &map.caches {
        let loss = safety::loss(map, cache, |member| ids.contains(&member.id));
        let share = 100.0 * loss.partitions_lost as f64 / cache.partitions.len() as f64;
        let outcome = match cache.settings.store {
            _ if loss.partitions_lost == 0 => "every partition keeps a copy".into(),
            Some(StoreWrites::Through) => format!("{share:.1}% of the keys are loaded again from the store"),
            Some(_) => format!("{share:.1}% of the keys go back to what the store has"),
            None => format!("{share:.1}% of the keys are lost"),
        };
        let [copies, failovers, partitions] = [loss.copies_lost, loss.failovers, loss.partitions_lost];
        caches.push(
            json!({"name": cache.name, "copiesLost": copies, "failovers": failovers, "partitionsLost": partitions}),
        );
        rows.push([cache.name.clone(), copies.to_string(), failovers.to_string(), partitions.to_string(), outcome]);
    }
    (rows, caches)
}
