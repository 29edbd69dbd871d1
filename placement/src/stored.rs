//! The map as it is stored and sent.
//!
//! `LRDM`, a format byte, then a zlib stream of a [`Body`]. Members and settings are JSON, so that a later release
//! can add fields which this one ignores. A copy is a domain and a probe index; only an exception names its member.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{
    Cache, ClusterMap, Epoch, Owners, Partition, PartitionId,
    probe::{Domains, MAX_PROBES},
};

pub const FORMAT: u8 = 1;
pub const MAX_PARTITIONS: usize = 16_384;
const MAGIC: &[u8] = b"LRDM";
pub(crate) const MAX_INFLATED: usize = 64 << 20;
const MAX_SEAT: u32 = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum DecodeError {
    #[error("this is not a partition map")]
    NotAMap,
    #[error("the partition map has format {0}, and this release reads format {FORMAT}")]
    Format(u8),
    #[error("the partition map is damaged: {0}")]
    Damaged(String),
}

pub(crate) fn damaged(cause: impl ToString) -> DecodeError {
    DecodeError::Damaged(cause.to_string())
}

#[derive(Serialize, Deserialize)]
struct Body {
    head: String,
    /// Every epoch that a partition names. There are few, and partitions refer to them by index.
    epochs: Vec<Epoch>,
    caches: Vec<Columns>,
}

/// One cache's partitions. Like values lie together, where they compress best.
#[derive(Default, Serialize, Deserialize)]
struct Columns {
    /// For each partition: the indexes of its epoch and origin.
    epochs: Vec<(u32, u32)>,
    /// For each partition: how many copies are in sync, joining and filling, and whether it is strict.
    shapes: Vec<([u32; 3], bool)>,
    /// For each copy: 1 + its probe index, or 0 for an exception.
    probes: Vec<u8>,
    /// For each probed copy: its domain.
    domains: Vec<u32>,
    /// For each exception: its member's index.
    exceptions: Vec<u32>,
}

impl ClusterMap {
    pub fn domains(&self) -> Domains {
        Domains::new(self.members.iter().map(|member| &member.position), self.topology.domain_depth())
    }

    /// How many of the cache's copies no probe finds, leaving aside members that have given up their seat.
    pub fn exceptions(&self, cache: &Cache) -> usize {
        if cache.settings.replicated {
            return 0;
        }
        let (domains, probes) = (self.domains(), cache.settings.placement.probes);
        let copies = cache.shards().flat_map(|(shard, held)| held.holders().map(move |id| (shard.partition, id)));
        copies
            .filter_map(|(partition, id)| Some((partition, self.member_index(id)?)))
            .filter(|&(_, member)| self.members[member].position.seat.is_some())
            .filter(|&(partition, member)| domains.index(cache.id, partition, member, probes).is_none())
            .count()
    }
}

/// # Panics
/// If a partition names a member that the map does not have.
pub fn encode(map: &ClusterMap) -> Vec<u8> {
    let all = map.caches.iter().flat_map(|cache| &cache.partitions);
    let epochs: Vec<Epoch> = all.flat_map(|p| [p.epoch, p.origin]).collect::<BTreeSet<_>>().into_iter().collect();
    let domains = map.domains();
    let caches = map.caches.iter().map(|cache| columns(map, cache, &domains, &epochs)).collect();
    let head = serde_json::to_string(map).expect("a map has only string keys");
    let body = postcard::to_stdvec(&Body { head, epochs, caches }).expect("writing to memory cannot fail");
    [MAGIC, &[FORMAT], &miniz_oxide::deflate::compress_to_vec_zlib(&body, 4)].concat()
}

fn columns(map: &ClusterMap, cache: &Cache, domains: &Domains, epochs: &[Epoch]) -> Columns {
    let number = |epoch: Epoch| epochs.partition_point(|&earlier| earlier < epoch) as u32;
    let probes = if cache.settings.replicated { 0 } else { cache.settings.placement.probes.min(MAX_PROBES) };
    let mut out = Columns::default();
    for (shard, partition) in cache.shards() {
        out.epochs.push((number(partition.epoch), number(partition.origin)));
        let counts = [&partition.in_sync, &partition.joining, &partition.filling].map(|owners| owners.len() as u32);
        out.shapes.push((counts, partition.strict));
        for id in partition.holders() {
            let member = map.member_index(id).expect("every holder is a member");
            let index = domains.index(cache.id, shard.partition, member, probes);
            out.probes.push(index.map_or(0, |index| index as u8 + 1));
            match index {
                Some(_) => out.domains.push(domains.of(member) as u32),
                None => out.exceptions.push(member as u32),
            }
        }
    }
    out
}

pub fn decode(bytes: &[u8]) -> Result<ClusterMap, DecodeError> {
    let (&format, packed) = bytes.strip_prefix(MAGIC).and_then(<[u8]>::split_first).ok_or(DecodeError::NotAMap)?;
    if format != FORMAT {
        return Err(DecodeError::Format(format));
    }
    let body = miniz_oxide::inflate::decompress_to_vec_zlib_with_limit(packed, MAX_INFLATED).map_err(damaged)?;
    let body: Body = postcard::from_bytes(&body).map_err(damaged)?;
    let mut map: ClusterMap = serde_json::from_str(&body.head).map_err(damaged)?;
    if !map.members.is_sorted_by(|a, b| a.id < b.id) || map.members.iter().any(|m| m.position.seat > Some(MAX_SEAT)) {
        return Err(damaged("its member table is out of order or out of range"));
    }
    if body.caches.len() != map.caches.len() {
        return Err(damaged("a cache has no partitions"));
    }
    let domains = map.domains();
    for (index, columns) in body.caches.into_iter().enumerate() {
        let cache = &map.caches[index];
        map.caches[index].partitions = partitions(&map, cache, &domains, &body.epochs, columns)
            .ok_or_else(|| damaged(format_args!("the partitions of {:?} do not add up", cache.name)))?;
    }
    Ok(map)
}

fn partitions(
    map: &ClusterMap,
    cache: &Cache,
    domains: &Domains,
    epochs: &[Epoch],
    columns: Columns,
) -> Option<Vec<Partition>> {
    let count = columns.shapes.len();
    let homes_exist = cache.regions.iter().all(|region| region.partitions().end <= count) && cache.moves.fits(count);
    if !(1..=MAX_PARTITIONS).contains(&count) || columns.epochs.len() != count || !homes_exist {
        return None;
    }
    let (mut probes, mut probed, mut exceptions) =
        (columns.probes.into_iter(), columns.domains.into_iter(), columns.exceptions.into_iter());
    let mut owner = |partition: PartitionId| {
        let member = match probes.next()?.checked_sub(1) {
            Some(index) => domains.probe(cache.id, partition, probed.next()? as usize, MAX_PROBES).nth(index.into())?,
            None => exceptions.next()? as usize,
        };
        Some(map.members.get(member)?.id)
    };
    (0..)
        .zip(columns.shapes.into_iter().zip(columns.epochs))
        .map(|(number, ((counts, strict), (epoch, origin)))| {
            let [in_sync, joining, filling] =
                counts.map(|count| (0..count).map(|_| owner(PartitionId(number))).collect::<Option<Owners>>());
            Some(Partition {
                epoch: *epochs.get(epoch as usize)?,
                origin: *epochs.get(origin as usize)?,
                in_sync: in_sync?,
                joining: joining?,
                filling: filling?,
                strict,
            })
        })
        .collect()
}
