//! The topology as a tree, and each cache's safety.

use std::{collections::HashMap, fmt::Write};

use larder_coordinator::Health;
use larder_operator::status;
use larder_placement::{ClusterMap, Member, MemberId, MemberState};
use serde_json::json;

use super::{UNKNOWN, member_json, table};
use crate::Shown;

/// For each member: its copies and its primaries, in all caches.
type Shares = HashMap<MemberId, [usize; 2]>;

fn state(member: &Member) -> &'static str {
    match member.state {
        MemberState::Up if member.stores() => "up",
        MemberState::Up => "client",
        MemberState::Draining => "draining",
        MemberState::Down { .. } => "down",
        MemberState::Ended => "ended",
    }
}

/// Adds a row for each unit of `level` among `members`, with the rows of what is in it.
fn branch(
    map: &ClusterMap,
    shares: &Shares,
    members: &[&Member],
    level: usize,
    indent: &str,
    rows: &mut Vec<[String; 5]>,
) {
    let mut units = members.chunk_by(|a, b| a.position.unit.shared(&b.position.unit) > level).peekable();
    while let Some(unit) = units.next() {
        let (twig, trunk) = match (level, units.peek()) {
            (0, _) => ("", ""),
            (_, Some(_)) => ("├─ ", "│  "),
            (_, None) => ("└─ ", "   "),
        };
        let label = unit[0].position.labels.get(level);
        let name = label.map_or(unit[0].name.clone(), |label| {
            format!("{} {}", map.topology.name(level), label.as_deref().unwrap_or(UNKNOWN))
        });
        let ordinals: Vec<String> = unit[0].position.unit.prefix(level + 1).iter().map(u32::to_string).collect();
        let sum = |which: usize| {
            unit.iter().filter_map(|member| shares.get(&member.id)).map(|share| share[which]).sum::<usize>().to_string()
        };
        let note = if label.is_none() { state(unit[0]) } else { "" };
        rows.push([format!("{indent}{twig}{name}"), ordinals.join("."), sum(0), sum(1), note.into()]);
        if label.is_some() {
            branch(map, shares, unit, level + 1, &format!("{indent}{trunk}"), rows);
        }
    }
}

pub fn status(map: &ClusterMap) -> Shown {
    let mut shares = Shares::new();
    for partition in map.caches.iter().flat_map(|cache| &cache.partitions) {
        for (rank, &id) in partition.in_sync.iter().enumerate() {
            let [copies, primaries] = shares.entry(id).or_default();
            (*copies, *primaries) = (*copies + 1, *primaries + usize::from(rank == 0));
        }
    }
    let mut members: Vec<&Member> = map.members.iter().collect();
    members.sort_by_key(|member| &member.position.unit);
    let mut tree = vec![["TOPOLOGY", "SCALE UNIT", "COPIES", "PRIMARIES", "STATE"].map(String::from)];
    branch(map, &shares, &members, 0, "", &mut tree);

    let mut rows = vec![["CACHE", "PARTITIONS", "COPIES IN SYNC", "EXCEPTIONS", "SURVIVES"].map(String::from)];
    let (mut caches, mut notes) = (Vec::new(), String::new());
    for cache in &map.caches {
        let health = Health::of(map, cache, None);
        let (survives, copies) = (status::survives(map, &health), format!("{} of {}", health.copies, health.wanted));
        rows.push([
            cache.name.clone(),
            cache.partitions.len().to_string(),
            copies,
            health.exceptions.to_string(),
            survives.into(),
        ]);
        let unpinned =
            health.unpinned.iter().map(|region| format!("The primary of the region {region} is outside its domain."));
        let warnings: Vec<String> = status::separated(map, cache, &health)
            .err()
            .map(|problem| problem.message)
            .into_iter()
            .chain(unpinned)
            .collect();
        warnings.iter().for_each(|warning| _ = writeln!(notes, "{}: {warning}", cache.name));
        caches.push(json!({
            "name": cache.name,
            "survives": survives,
            "exceptions": health.exceptions,
            "copiesInSync": health.copies,
            "copiesWanted": health.wanted,
            "partitionsMoving": health.moving,
            "partitionsUnavailable": health.unavailable,
            "warnings": warnings,
        }));
    }
    let members = members.into_iter().map(|member| {
        let (mut json, [copies, primaries]) =
            (member_json(map, member), shares.get(&member.id).copied().unwrap_or_default());
        (json["state"], json["copies"], json["primaries"]) = (state(member).into(), copies.into(), primaries.into());
        json
    });
    Shown {
        text: format!("{}\n{}{notes}", table(tree), table(rows)),
        json: json!({"members": members.collect::<Vec<_>>(), "caches": caches}),
    }
}
