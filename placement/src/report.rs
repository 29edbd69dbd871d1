//! What a member tells the coordinator.

use std::time::Duration;

use crate::{CacheId, Epoch, Holdings, MemberId, MoveReport, Protocol, Shard, Vacancy};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    /// The map that the member acts on. The other fields speak of that map.
    pub epoch: Epoch,
    /// Partitions that it leads and whose copies have not all caught up. All others that it leads have.
    pub unsettled: Vec<Shard>,
    /// One for each cache whose keys are moving.
    pub moves: Vec<MoveReport>,
    /// Peers that have not answered for the failure timeout.
    pub silent: Vec<MemberId>,
    /// Peers that refuse connections.
    pub refused: Vec<MemberId>,
    /// Peers that are down in its map, but that it hears.
    pub heard: Vec<MemberId>,
    /// How long it has had no answer from a leading operator.
    pub leader_silence: Duration,
    /// Changes that it has yet to commit to a store.
    pub dirty: u64,
    /// The size of the items that it holds.
    pub bytes: u64,
    /// `None` from a member on peer protocol 2.
    pub holdings: Option<Holdings>,
    /// Its process has been told to stop.
    pub leaving: bool,
    pub load: Load,
    pub stores: Vec<StoreReport>,
    /// The latest peer protocol that the member speaks.
    pub protocol: Protocol,
    pub spans: Vec<Span>,
    pub vacancies: Vec<Vacancy>,
    pub heat: Option<Heat>,
}

/// One member's last [`HEAT_WINDOW`]. Every figure is of requests a second.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Heat {
    /// What its copies have served.
    pub served: u32,
    /// What its own clients have asked of the partitions and keys that stand out, the busiest first.
    pub partitions: Vec<BusyPartition>,
    pub keys: Vec<BusyKey>,
}

impl Heat {
    pub const MAX_PARTITIONS: usize = 128;
    pub const MAX_KEYS: usize = 8;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BusyPartition {
    pub shard: Shard,
    /// Those that any copy could answer, and those that only the primary can.
    pub reads: u32,
    pub writes: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub struct BusyKey {
    pub shard: Shard,
    /// As it may be shown.
    pub key: String,
    pub requests: u32,
}

/// Some of a member's transactions that have spanned partitions lately.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Span {
    pub cache: CacheId,
    /// The one that all their keys have, or else some of the keys' own. That of a key without one is empty.
    pub prefixes: Vec<String>,
    pub per_minute: u64,
}

/// One member's dealings with one cache's tiers.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct StoreReport {
    pub cache: CacheId,
    /// Why the last attempt to use them failed. `None` until one has been made.
    pub outcome: Option<Result<(), String>>,
    /// The changes that are due, and the age of the oldest.
    pub backlog: u64,
    pub oldest: Duration,
    /// How many changes the store has refused, and its last reason.
    pub rejected: u64,
    pub rejection: String,
    /// The failure lasts until a person mends the set-up.
    pub is_set_up_wrong: bool,
    /// How many changes the store has been putting off for some seconds, and its last reason.
    pub waiting: u64,
    pub wait_reason: String,
    /// What should be mended, though the store works. Empty if nothing.
    pub warning: String,
    /// Why the table's changes are not heard. Empty if they are, or need not be.
    pub deafness: String,
    /// How many of its partitions are being warmed up, and how many items it has loaded for that since it started.
    pub warming: u64,
    pub warmed: u64,
    /// How many items were in memory before the store was added, and are yet to be stored.
    pub unsaved: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Load {
    /// Share of the data budget in use.
    pub memory: f64,
    /// Share of one core in use.
    pub cpu: f64,
    pub requests_per_second: f64,
    /// The median round trip to its peers.
    pub latency: Duration,
}
