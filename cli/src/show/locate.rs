//! Where a key lives, and why.

use std::fmt::Write;

use larder_placement::{Cache, ClusterMap};
use serde_json::{Value, json};

use super::{UNKNOWN, member_json, table};
use crate::Shown;

pub fn locate(map: &ClusterMap, key: &[u8], only: Option<&str>) -> anyhow::Result<Shown> {
    if let Some(name) = only.filter(|name| map.cache_named(name).is_none()) {
        let known: Vec<&str> = map.caches.iter().map(|cache| cache.name.as_str()).collect();
        anyhow::bail!("there is no cache {name:?}; the cluster has {known:?}");
    }
    let caches = map.caches.iter().filter(|cache| only.is_none_or(|name| name == cache.name));
    let (texts, json): (Vec<String>, Vec<Value>) = caches.map(|cache| in_cache(map, cache, key)).unzip();
    Ok(Shown { text: texts.join("\n"), json: json!({"key": String::from_utf8_lossy(key), "caches": json}) })
}

fn in_cache(map: &ClusterMap, cache: &Cache, key: &[u8]) -> (String, Value) {
    let number = cache.route(key).partition;
    let partition = &cache.partitions[number.index()];
    let reason = match (cache.colocated(key), larder_placement::hash_tag(key)) {
        (Some(region), _) => format!("the region {} is co-located there", region.name),
        (None, Some(tag)) => format!("by the hash of its tag {{{}}}", tag.escape_ascii()),
        (None, None) => "by the hash of the key".into(),
    };
    let reason = match cache.region(key).filter(|region| region.home.is_none() && region.is_placed()) {
        Some(region) => format!("{reason}, among the {} of the region {}", region.partitions().len(), region.name),
        None => reason,
    };
    let is_misplaced = cache.moves.place(key).is_some_and(|place| cache.is_misplaced(place));
    let reason = if is_misplaced { "while its prefix is yet to finish a move".into() } else { reason };
    let mut text = String::new();
    _ = writeln!(text, "{}: partition {} of {}, {reason}", cache.name, number.0, cache.partitions.len());
    let (domains, primary) = (map.domains(), partition.primary().and_then(|id| map.member(id)));
    let (mut rows, mut copies) = (Vec::new(), Vec::new());
    for index in partition.holders().filter_map(|id| map.member_index(id)) {
        let member = &map.members[index];
        let role = match partition.in_sync.iter().position(|&id| id == member.id) {
            Some(0) => "primary",
            Some(_) => "secondary",
            None => "filling",
        };
        let probe = domains.index(cache.id, number, index, cache.settings.placement.probes);
        let mut why = match probe {
            _ if cache.settings.replicated => "every member holds it".into(),
            Some(probe) => format!("probe {} of its domain", probe + 1),
            None => "an exception: none of its probes finds this member".into(),
        };
        if let Some(primary) = primary.filter(|primary| primary.id != member.id) {
            _ = write!(
                why,
                "; on another {} than the primary",
                map.topology.name(primary.position.unit.shared(&member.position.unit))
            );
        } else if cache
            .regions
            .iter()
            .any(|region| region.partitions().contains(&number.index()) && !region.domain.is_empty())
        {
            why += "; pinned by a region's domain";
        }
        let place: Vec<&str> = member.position.labels.iter().map(|label| label.as_deref().unwrap_or(UNKNOWN)).collect();
        let mut json = member_json(map, member);
        (json["role"], json["probe"]) = (role.into(), probe.into());
        copies.push(json);
        rows.push([format!("  {role}"), member.name.clone(), member.position.unit.to_string(), place.join("/"), why]);
    }
    let region = cache.region(key).map(|region| &region.name);
    (
        text + &table(rows),
        json!({"name": cache.name, "partition": number.0, "region": region, "reason": reason, "copies": copies}),
    )
}
