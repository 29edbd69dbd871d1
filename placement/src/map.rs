//! The partition map: all that the members of a cluster agree on.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::{
    CacheId, CacheSettings, Epoch, Hosted, MemberId, Moves, PartitionId, Position, Region, Reserve, Shard, Topology,
};

/// Members that hold one partition, the primary first.
pub type Owners = SmallVec<[MemberId; 3]>;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ClusterMap {
    pub epoch: Epoch,
    pub failure_timeout: Duration,
    pub topology: Topology,
    /// Sorted by id.
    pub members: Vec<Member>,
    pub caches: Vec<Cache>,
    #[serde(default)]
    pub reserve: Reserve,
    /// The name of the cache that has Redis database 0, or had it last.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub database_zero_owner: Option<String>,
    /// The peer protocol that every member speaks. The number never falls.
    #[serde(default = "Protocol::unnamed")]
    pub protocol: Protocol,
}

/// A version of the peer protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Protocol(pub u32);

impl Protocol {
    /// The protocol of Larder 0.1.0.
    pub const V2: Self = Self(2);
    /// The protocol of Larder 0.2.0.
    pub const V3: Self = Self(3);
    /// The range that this release can work with.
    pub const OLDEST: Self = Self::V2;
    pub const LATEST: Self = Self::V3;

    /// A stored map that names no protocol is older than the field.
    fn unnamed() -> Self {
        Self(1)
    }
}

impl Default for Protocol {
    fn default() -> Self {
        Self::OLDEST
    }
}

impl ClusterMap {
    /// How often members ping each other and report to the operator.
    pub fn heartbeat(&self) -> Duration {
        (self.failure_timeout / 4).clamp(Duration::from_millis(20), crate::STANDING / 4)
    }

    pub fn member_index(&self, id: MemberId) -> Option<usize> {
        self.members.binary_search_by_key(&id, |member| member.id).ok()
    }

    pub fn member(&self, id: MemberId) -> Option<&Member> {
        self.member_index(id).map(|index| &self.members[index])
    }

    pub fn is_live(&self, id: MemberId) -> bool {
        self.member(id).is_some_and(Member::is_live)
    }

    /// Of these, the first that is as near to the member `from` as any.
    pub fn nearest(&self, from: MemberId, owners: &[MemberId]) -> Option<MemberId> {
        let Some(from) = self.member(from) else { return owners.first().copied() };
        let copies = owners.iter().filter_map(|&id| self.member(id));
        copies.min_by_key(|copy| from.position.unit.magnitude(&copy.position.unit)).map(|copy| copy.id)
    }

    pub fn cache(&self, id: CacheId) -> Option<&Cache> {
        self.caches.iter().find(|cache| cache.id == id)
    }

    pub fn cache_named(&self, name: &str) -> Option<&Cache> {
        self.caches.iter().find(|cache| cache.name == name)
    }

    pub fn partition(&self, shard: Shard) -> Option<(&Cache, &Partition)> {
        let cache = self.cache(shard.cache)?;
        Some((cache, cache.partitions.get(shard.partition.index())?))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Member {
    pub id: MemberId,
    /// The pod's name.
    pub name: String,
    /// The pod's UID.
    pub uid: String,
    pub node: String,
    /// Where peers reach it, as `host:port`.
    pub address: String,
    pub role: Role,
    /// The operator runs the pod, with no application beside the member.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub dedicated: bool,
    pub state: MemberState,
    /// It has been live in every map from this one on.
    pub since: Epoch,
    /// If it has come back from being down: the oldest map that it may have had then, and may have still.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub knew: Option<Epoch>,
    pub position: Position,
    /// The container's memory limit in bytes, which sets its share of copies.
    pub memory: u64,
    /// How many steps the load balancer has taken to relieve it.
    pub relief: u8,
    /// The latest peer protocol that both the member and the operator speak.
    #[serde(default = "Protocol::unnamed")]
    pub protocol: Protocol,
}

impl Member {
    pub fn is_live(&self) -> bool {
        matches!(self.state, MemberState::Up | MemberState::Draining)
    }

    pub fn stores(&self) -> bool {
        self.role == Role::Storage
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    #[default]
    Storage,
    /// Routes for its application and holds no partition.
    Client,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum MemberState {
    #[default]
    Up,
    /// Serving while it hands its copies over.
    Draining,
    /// Out of reach from the map of `since` on, but perhaps still running on a map no older than `knew`.
    Down { since: Epoch, knew: Epoch },
    /// Its process is known to have ended.
    Ended,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Cache {
    /// Also the key of the cache's hash.
    pub id: CacheId,
    pub name: String,
    pub settings: CacheSettings,
    pub regions: Vec<Region>,
    #[serde(skip_serializing_if = "Moves::is_default")]
    pub moves: Moves,
    /// The Redis database number that the cache asks for and does not have.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub awaited_database: Option<u32>,
    #[serde(skip_serializing_if = "Hosted::is_unused")]
    pub hosted: Hosted,
    /// Some partition has once lost every copy.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub has_restarted: bool,
    /// Kept apart from the rest in the stored form.
    #[serde(skip)]
    pub partitions: Vec<Partition>,
}

impl Cache {
    pub fn shards(&self) -> impl Iterator<Item = (Shard, &Partition)> {
        (0..).zip(&self.partitions).map(|(number, partition)| (self.shard(PartitionId(number)), partition))
    }

    /// How many partitions have lost every copy since the cache was `before`.
    pub fn restarted_since(&self, before: &Self) -> usize {
        let pairs = self.partitions.iter().zip(&before.partitions);
        pairs.filter(|(now, before)| now.origin != before.origin && !before.in_sync.is_empty()).count()
    }

    pub fn shard(&self, partition: PartitionId) -> Shard {
        Shard { cache: self.id, partition }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Partition {
    pub epoch: Epoch,
    /// The epoch in which it last started from nothing. A copy of another origin is worthless.
    pub origin: Epoch,
    /// Copies that have every acknowledged write, the primary first. Only these are ever promoted.
    pub in_sync: Owners,
    /// Copies that writes already wait for, but which are not yet known to have every earlier write.
    pub joining: Owners,
    /// Copies that are being sent a snapshot. Writes do not wait for them.
    pub filling: Owners,
    /// Replicate synchronously even in an `Async` cache, because the primary is about to change.
    pub strict: bool,
}

impl Partition {
    pub fn primary(&self) -> Option<MemberId> {
        self.in_sync.first().copied()
    }

    /// The copies that a write waits for.
    pub fn voters(&self) -> impl Iterator<Item = MemberId> + '_ {
        self.in_sync.iter().chain(&self.joining).copied()
    }

    pub fn holders(&self) -> impl Iterator<Item = MemberId> + '_ {
        self.voters().chain(self.filling.iter().copied())
    }

    pub fn has_one_holder(&self) -> bool {
        self.in_sync.len() + self.joining.len() + self.filling.len() == 1
    }

    pub fn has_voter(&self, member: MemberId) -> bool {
        self.in_sync.contains(&member) || self.joining.contains(&member)
    }

    pub fn has_holder(&self, member: MemberId) -> bool {
        self.has_voter(member) || self.filling.contains(&member)
    }
}
