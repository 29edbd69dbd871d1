//! Where copies go: scale units, probes, the planner and the partition map.
//!
//! Everything here is a pure function of its arguments. There is no I/O, clock or Kubernetes.
#![forbid(unsafe_code)]

pub mod change;
mod classes;
mod cursor;
mod databases;
mod ids;
mod keys;
mod keyspace;
mod map;
mod moves;
pub mod planner;
pub mod probe;
mod region;
mod report;
mod reserve;
mod runtime_region;
pub mod safety;
mod scale_unit;
mod settings;
mod size;
pub mod stored;
mod timing;
pub mod weights;

pub use cursor::{POSITION_BITS, STAMP_BITS};
pub use databases::{Database, Hosted, NumberRefusal, Vacancy};
pub use ids::{CacheId, Epoch, MemberId, PartitionId, Shard, Time};
pub use keys::{Group, Route, hash_tag};
pub use keyspace::{BUILT_IN_DATABASES, BuiltIn, BuiltInSet, Keyspace, client_key};
pub use map::{Cache, ClusterMap, Member, MemberState, Owners, Partition, Protocol, Role};
pub use moves::{Flow, Hold, HoldReason, MOVE_POSITIONS, Move, MoveProgress, MoveReport, Moves, Place, move_position};
pub use region::{Region, Spread};
pub use report::{BusyKey, BusyPartition, Heat, Load, Report, Span, StoreReport};
pub use reserve::Reserve;
pub use runtime_region::RuntimeRegion;
pub use scale_unit::{Level, Magnitude, Position, ScaleUnit, Topology};
pub use settings::{
    CacheSettings, Class, Eviction, NearCache, Offload, Placement, ReadFrom, Replication, Rule, RuleAction,
    StoreWrites, Strategy,
};
pub use size::{Holdings, Size};
pub use timing::{ABSENCE, HEAT_WINDOW, LEADERLESS, STANDING};
