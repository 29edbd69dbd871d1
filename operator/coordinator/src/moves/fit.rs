//! Whether the rest of a move fits into the members, and in how many slices.

use std::collections::BTreeMap;

use larder_placement::{Cache, ClusterMap, Epoch, Flow, Hold, HoldReason, MemberId, Move, MoveReport};

use crate::sessions::Sessions;

/// Each slice costs two maps, so little room makes no more slices than this.
const MOST_NARROW_SLICES: u64 = 64;

/// Why a move does not go on.
pub(super) enum Obstacle {
    NoRoom { member: String, needed: u64, room: u64 },
    RuntimeRegion(String),
    Refused,
    TooSlow,
}

impl Obstacle {
    pub fn hold(self, until: Epoch) -> Hold {
        let (reason, message) = match self {
            Self::NoRoom { member, needed, room } => (
                HoldReason::NoRoom,
                format!(
                    "The member {member} would need room for {} KiB more, and has {} KiB. Delete some keys, or raise \
                     the CacheCluster's memory or the region's maxMemory.",
                    needed.div_ceil(1024),
                    room / 1024
                ),
            ),
            Self::RuntimeRegion(name) => (
                HoldReason::RuntimeRegionInTheWay,
                format!("The run-time region {name} has keys with this prefix. Drop it, or choose another prefix."),
            ),
            Self::Refused => (HoldReason::Refused, "A member was too full or too busy to take them.".into()),
            Self::TooSlow => (
                HoldReason::TooSlow,
                "Some could not be copied within 5 s. A store, a transaction or a very large value held them up."
                    .into(),
            ),
        };
        Hold { reason, message, until }
    }
}

/// Into how many slices to cut what is left. `reports` are those of the primaries.
pub(super) fn slices(
    cache: &Cache,
    current: &Move,
    reports: &[&MoveReport],
    map: &ClusterMap,
    sessions: &Sessions,
) -> Result<u64, Obstacle> {
    let runtime_region = reports.iter().find_map(|report| report.runtime_region.clone());
    if let Some(name) = runtime_region.filter(|_| !current.is_undoing) {
        return Err(Obstacle::RuntimeRegion(name));
    }
    let bytes = reports.iter().map(|report| report.bytes).fold(0, u64::saturating_add);
    let largest = reports.iter().map(|report| report.largest).max().unwrap_or(0);
    let slice_bytes = reports.iter().map(|report| report.slice_bytes).min().unwrap_or(0);
    let mut count = bytes.div_ceil(slice_bytes.max(1)).max(1);
    for Flow { member, arriving, leaving } in flows(reports) {
        let report = sessions.of(member).and_then(|it| it.report.moves.iter().find(|it| it.cache == cache.id));
        let room = report.map_or(0, |report| report.room);
        // A slice is in both its partitions for a moment, so even a member that gains nothing needs some room.
        let needed = arriving.saturating_sub(leaving).max(largest.min(arriving));
        if needed > room {
            let member = map.member(member).map(|member| member.name.clone()).unwrap_or_default();
            return Err(Obstacle::NoRoom { member, needed, room });
        }
        // Slices are only about equal, so each is given half of the room.
        count = count.max(arriving.div_ceil((room / 2).max(1)).min(MOST_NARROW_SLICES));
    }
    // A slice is never smaller than an item.
    Ok(count.min(bytes.div_ceil(largest.max(1)).max(1) * 2 - 1))
}

/// The sum for each member.
fn flows(reports: &[&MoveReport]) -> impl Iterator<Item = Flow> {
    let mut sums = BTreeMap::<MemberId, Flow>::new();
    for flow in reports.iter().flat_map(|report| &report.flows) {
        let sum = sums.entry(flow.member).or_insert(Flow { member: flow.member, ..Flow::default() });
        sum.arriving = sum.arriving.saturating_add(flow.arriving);
        sum.leaving = sum.leaving.saturating_add(flow.leaving);
    }
    sums.into_values()
}
