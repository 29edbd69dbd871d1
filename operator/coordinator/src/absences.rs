//! Remembers what a member held when it went down. If it is soon back it is given the same again, since it still has
//! those copies and their primaries have kept the log that it missed.

use std::collections::BTreeMap;

use larder_placement::{ABSENCE, Cache, ClusterMap, MemberId, MemberState, Owners, PartitionId, Shard, Time};

#[derive(Default)]
pub(crate) struct Absences(BTreeMap<MemberId, (Time, Vec<(Shard, Owners)>)>);

impl Absences {
    /// `map` has its new states, and its partitions as they were. `planned` gives the owners that they were to have.
    pub fn note<'a>(&mut self, map: &ClusterMap, planned: impl Fn(Shard) -> Option<&'a Owners>, now: Time) {
        let may_return = |id: MemberId| map.member(id).is_some_and(|member| member.state != MemberState::Ended);
        self.0.retain(|&id, (until, _)| now < *until && may_return(id));
        for member in &map.members {
            if matches!(member.state, MemberState::Down { since, .. } if since == map.epoch) {
                let held = map.caches.iter().flat_map(Cache::shards).filter(|(_, it)| it.in_sync.contains(&member.id));
                let meant = held.filter_map(|(shard, _)| Some((shard, planned(shard)?.clone())));
                let meant = meant.filter(|(_, owners)| owners.contains(&member.id));
                self.0.insert(member.id, (now + ABSENCE, meant.collect()));
            }
        }
    }

    /// Call it once their owners have been put back.
    pub fn forget_returned(&mut self, map: &ClusterMap) {
        self.0.retain(|&id, _| !map.is_live(id));
    }

    pub fn members(&self) -> Vec<MemberId> {
        self.0.keys().copied().collect()
    }

    /// Each partition of the cache that such a member held, with the member and the owners of then.
    pub fn of(&self, cache: &Cache) -> impl Iterator<Item = (PartitionId, MemberId, &Owners)> {
        let all = self.0.iter().flat_map(|(&id, (_, held))| held.iter().map(move |(shard, it)| (shard, id, it)));
        all.filter(|(shard, ..)| shard.cache == cache.id && shard.partition.index() < cache.partitions.len())
            .map(|(shard, id, owners)| (shard.partition, id, owners))
    }
}
