//! The topology as a tree, and each cache's safety.

use std::{collections::HashMap, fmt::Write};

use larder_coordinator::Health;
use larder_crds::{Busy, Spanning};
use larder_operator::status;
use larder_placement::{ClusterMap, Member, MemberId, MemberState};
use serde_json::json;

use super::{UNKNOWN, member_json, table};
use crate::{
    Shown,
    figures::{AllFigures, AllRemarks, Remarks},
};

/// For each member, in all caches: its copies, its primaries, and the copies that are on their way to it.
pub(super) type Shares = HashMap<MemberId, [usize; 3]>;

pub(super) fn shares(map: &ClusterMap) -> Shares {
    let mut shares = Shares::new();
    for partition in map.caches.iter().flat_map(|cache| &cache.partitions) {
        for (rank, id) in partition.holders().enumerate() {
            let share = shares.entry(id).or_default();
            share[if rank < partition.in_sync.len() { 0 } else { 2 }] += 1;
            share[1] += usize::from(partition.primary() == Some(id));
        }
    }
    shares
}

pub(super) fn state(member: &Member) -> &'static str {
    match member.state {
        MemberState::Up if member.stores() => "up",
        MemberState::Up => "client",
        MemberState::Draining => "draining",
        MemberState::Down { .. } => "down",
        MemberState::Ended => "ended",
    }
}

pub(super) fn by_unit(map: &ClusterMap) -> Vec<&Member> {
    let mut members: Vec<&Member> = map.members.iter().collect();
    members.sort_by_key(|member| &member.position.unit);
    members
}

/// The members of each unit of `level`. They are in the order of [`by_unit`].
pub(super) fn units<'a, 'm>(members: &'a [&'m Member], level: usize) -> impl Iterator<Item = &'a [&'m Member]> {
    members.chunk_by(move |a, b| a.position.unit.shared(&b.position.unit) > level)
}

/// The name and the ordinals of the member's unit of `level`.
pub(super) fn title(map: &ClusterMap, member: &Member, level: usize) -> (String, String) {
    let named =
        |label: &Option<String>| format!("{} {}", map.topology.name(level), label.as_deref().unwrap_or(UNKNOWN));
    let ordinals: Vec<String> = member.position.unit.prefix(level + 1).iter().map(u32::to_string).collect();
    (member.position.labels.get(level).map_or(member.name.clone(), named), ordinals.join("."))
}

struct Tree<'a> {
    map: &'a ClusterMap,
    shares: &'a Shares,
    figures: &'a AllFigures,
    rows: Vec<[String; 9]>,
}

impl Tree<'_> {
    /// Adds a row for each unit of `level` among `members`, with the rows of what is in it.
    fn branch(&mut self, members: &[&Member], level: usize, indent: &str) {
        let mut units = units(members, level).peekable();
        while let Some(unit) = units.next() {
            let (twig, trunk) = match (level, units.peek()) {
                (0, _) => ("", ""),
                (_, Some(_)) => ("├─ ", "│  "),
                (_, None) => ("└─ ", "   "),
            };
            let ((name, ordinals), member) =
                (title(self.map, unit[0], level), Some(unit[0]).filter(|it| level >= it.position.labels.len()));
            let sum = |which: usize| {
                unit.iter()
                    .filter_map(|it| self.shares.get(&it.id))
                    .map(|share| share[which])
                    .sum::<usize>()
                    .to_string()
            };
            let figures = member.filter(|it| it.is_live()).and_then(|it| self.figures.get(&it.name));
            let ([memory, rate, hits, backlog], note) =
                (figures.map(|it| it.words()).unwrap_or_default(), member.map_or("", state));
            self.rows.push([
                format!("{indent}{twig}{name}"),
                ordinals,
                sum(0),
                sum(1),
                memory,
                rate,
                hits,
                backlog,
                note.into(),
            ]);
            if member.is_none() {
                self.branch(unit, level + 1, &format!("{indent}{trunk}"));
            }
        }
    }
}

/// A heading and a row for each busy partition, if there is any.
pub(super) fn busiest(map: &ClusterMap, remarks: &AllRemarks) -> Option<Vec<[String; 5]>> {
    let mut rows = vec![["CACHE", "BUSIEST PARTITIONS", "PRIMARY", "REQUESTS/S", "BUSIEST KEYS"].map(String::from)];
    for cache in &map.caches {
        for Busy { partition, per_second, keys } in remarks.get(&cache.name).iter().flat_map(|it| &it.busiest) {
            let primary = cache.partitions.get(*partition as usize).and_then(|it| map.member(it.primary()?));
            let primary = primary.map_or(UNKNOWN, |member| &member.name);
            rows.push([
                cache.name.clone(),
                partition.to_string(),
                primary.into(),
                per_second.to_string(),
                keys.join(" "),
            ]);
        }
    }
    (rows.len() > 1).then_some(rows)
}

pub fn status(map: &ClusterMap, figures: &AllFigures, remarks: &AllRemarks) -> Shown {
    let (shares, members) = (shares(map), by_unit(map));
    let heading = ["TOPOLOGY", "SCALE UNIT", "COPIES", "PRIMARIES", "MEMORY", "REQUESTS/S", "HITS", "BACKLOG", "STATE"];
    let mut tree = Tree { map, shares: &shares, figures, rows: vec![heading.map(String::from)] };
    tree.branch(&members, 0, "");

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
        let Remarks { troubles, spanning, busiest, .. } = remarks.get(&cache.name).cloned().unwrap_or_default();
        let unpinned =
            health.unpinned.iter().map(|region| format!("A primary of the region {region} is outside its domain."));
        let warnings: Vec<String> = status::separated(map, cache, &health)
            .err()
            .map(|problem| problem.message)
            .into_iter()
            .chain(status::has_its_number(map, cache).err().map(|problem| problem.message))
            .chain(unpinned)
            .chain(status::keys_are_at_rest(cache).err().map(|problem| problem.message))
            .chain(troubles)
            .collect();
        warnings.iter().for_each(|warning| _ = writeln!(notes, "{}: {warning}", cache.name));
        for Spanning { prefixes, per_minute, advice } in &spanning {
            let name = &cache.name;
            _ = writeln!(
                notes,
                "{name}: {per_minute} transactions a minute span partitions, on keys that begin with {prefixes:?}. {advice}"
            );
        }
        caches.push(json!({
            "name": cache.name,
            "redisDatabase": cache.settings.redis_database,
            "builtInDatabases": Vec::from_iter(cache.hosted.all.iter().map(|database| database.number())),
            "survives": survives,
            "exceptions": health.exceptions,
            "copiesInSync": health.copies,
            "copiesWanted": health.wanted,
            "partitionsMoving": health.moving,
            "partitionsUnavailable": health.unavailable,
            "warnings": warnings,
            "spanning": spanning,
            "busiest": busiest,
        }));
    }
    let needs = map.caches.iter().find_map(|cache| remarks.get(&cache.name)?.needs);
    if let Some(needs) = needs.filter(|needs| needs.members_needed > 0) {
        _ = writeln!(notes, "{}", status::needs(needs.members_needed, needs.fewest_members));
    }
    let members = members.into_iter().map(|member| {
        let (mut json, [copies, primaries, _]) = (member_json(map, member), shares.get(&member.id).copied().unwrap_or_default());
        (json["state"], json["copies"], json["primaries"]) = (state(member).into(), copies.into(), primaries.into());
        json["dedicated"] = member.dedicated.into();
        if let Some(it) = figures.get(&member.name).filter(|_| member.is_live()) {
            json["load"] = json!({
                "memory": it.memory(), "requestsPerSecond": it.requests_per_second(), "hitRatio": it.hit_ratio(), "backlog": it.backlog(),
            });
        }
        json
    });
    let busiest = busiest(map, remarks).map(|rows| format!("\n{}", table(rows))).unwrap_or_default();
    Shown {
        text: format!("{}\n{}{notes}{busiest}", table(tree.rows), table(rows)),
        json: json!({
            "members": members.collect::<Vec<_>>(),
            "caches": caches,
            "membersNeeded": needs.map(|needs| needs.members_needed),
            "fewestMembers": needs.map(|needs| needs.fewest_members),
        }),
    }
}
