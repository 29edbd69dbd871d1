//! The difference between two maps, which is what a member that has the first is sent. It is never stored.

use serde::{Deserialize, Serialize};

use crate::{
    Cache, ClusterMap, Epoch, MemberId, Owners, Partition,
    stored::{DecodeError, MAX_INFLATED, damaged},
};

/// With more than one partition in this many changed, the whole map is smaller.
const MOST_CHANGED: usize = 16;

/// In JSON, so that a later release can add fields.
#[derive(Serialize, Deserialize)]
struct Change {
    from: Epoch,
    /// The new map without partitions, and with only the members that are new or changed.
    head: ClusterMap,
    gone: Vec<MemberId>,
    partitions: Vec<Changed>,
}

#[derive(Serialize, Deserialize)]
struct Changed {
    /// The indexes of the cache and of the partition.
    at: (usize, usize),
    epochs: (Epoch, Epoch),
    owners: [Owners; 3],
    strict: bool,
}

/// `None` when it is better to send all of `new`.
pub fn encode(old: &ClusterMap, new: &ClusterMap) -> Option<Vec<u8>> {
    let shape = |cache: &Cache| (cache.id, cache.partitions.len());
    let mut partitions = Vec::new();
    for (index, (now, was)) in new.caches.iter().zip(&old.caches).enumerate() {
        for (number, (it, _)) in
            now.partitions.iter().zip(&was.partitions).enumerate().filter(|(_, (now, was))| now != was)
        {
            let owners = [&it.in_sync, &it.joining, &it.filling].map(Owners::clone);
            partitions.push(Changed { at: (index, number), epochs: (it.epoch, it.origin), owners, strict: it.strict });
        }
    }
    let all: usize = new.caches.iter().map(|cache| cache.partitions.len()).sum();
    if partitions.len() * MOST_CHANGED > all || !new.caches.iter().map(shape).eq(old.caches.iter().map(shape)) {
        return None;
    }
    let mut head = new.clone();
    head.members.retain(|member| old.member(member.id) != Some(member));
    let gone = old.members.iter().map(|member| member.id).filter(|&id| new.member(id).is_none()).collect();
    let json = serde_json::to_vec(&Change { from: old.epoch, head, gone, partitions }).expect("a map is plain data");
    Some(miniz_oxide::deflate::compress_to_vec_zlib(&json, 3))
}

pub fn apply(old: &ClusterMap, change: &[u8]) -> Result<ClusterMap, DecodeError> {
    let json = miniz_oxide::inflate::decompress_to_vec_zlib_with_limit(change, MAX_INFLATED).map_err(damaged)?;
    let Change { from, head: mut map, gone, partitions } = serde_json::from_slice(&json).map_err(damaged)?;
    if from != old.epoch || map.caches.len() != old.caches.len() {
        return Err(damaged("the change is to another map"));
    }
    map.members.extend(old.members.iter().filter(|member| !gone.contains(&member.id)).cloned());
    // The sort is stable, so of two with one id the changed one is kept.
    map.members.sort_by_key(|member| member.id);
    map.members.dedup_by_key(|member| member.id);
    map.caches.iter_mut().zip(&old.caches).for_each(|(cache, old)| cache.partitions.clone_from(&old.partitions));
    for Changed { at, epochs: (epoch, origin), owners: [in_sync, joining, filling], strict } in partitions {
        let partition = map.caches.get_mut(at.0).and_then(|cache| cache.partitions.get_mut(at.1));
        *partition.ok_or_else(|| damaged("it names no partition"))? =
            Partition { epoch, origin, in_sync, joining, filling, strict };
    }
    Ok(map)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Member, MemberState};

    #[test]
    fn a_change_makes_the_new_map_of_the_old_and_of_no_other() {
        let members = |ids: [u64; 3]| ids.map(|id| Member { id: MemberId(id), ..Member::default() }).into();
        let caches = vec![Cache { partitions: vec![Partition::default(); 32], ..Cache::default() }];
        let old = ClusterMap { epoch: Epoch(1), members: members([1, 2, 4]), caches, ..ClusterMap::default() };
        let mut new = ClusterMap { epoch: Epoch(2), members: members([2, 3, 4]), ..old.clone() };
        new.members[2].state = MemberState::Draining;
        new.caches[0].partitions[7] =
            Partition { epoch: Epoch(2), joining: [MemberId(3)][..].into(), ..Partition::default() };
        let change = encode(&old, &new).unwrap();
        assert_eq!(apply(&old, &change).unwrap(), new);
        assert!(apply(&new, &change).is_err() && encode(&ClusterMap::default(), &new).is_none());
    }
}
