//! How full each member is, and how full it may be made.

use super::{FILL, Outlook, Space};
use crate::Size;

/// At its whole budget a member refuses writes and takes no more of a snapshot.
const FULL: f64 = 0.99;
/// Writes that were under way can take a full cluster this far. Wanting more than that takes an edit, such as of `copies`.
const OVERFULL: f64 = 1.05;
/// A member begins to evict just above this share of its budget.
const NO_EVICTION: f64 = 0.96;
/// How far above the mean a member may have to be filled for all copies to find a place.
const UNEVEN: f64 = 0.03;
/// Below this share a member's bytes do not bear on balance.
const ROOMY: f64 = 0.7;

/// Shares of a member's budget: for all that it holds, and for the protected part.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Limit {
    pub bytes: f64,
    pub protected: f64,
}

impl Limit {
    /// The same limit, for a member that may evict to keep to it.
    pub fn with_eviction(self) -> Self {
        Self { bytes: f64::INFINITY, ..self }
    }
}

/// The limits of one round, from the loosest to the strictest.
pub(super) struct Limits {
    /// For a last copy that fits nowhere else.
    pub last: Limit,
    /// A member with more protected data than this is about to refuse writes.
    pub urgent: f64,
    pub further: Limit,
    /// A member above this is relieved, if others can stay under `balance`.
    pub crowded: Limit,
    pub balance: Limit,
    /// Whether copies that are in sync may be given up so that writes can go on.
    pub writes_outrank_copies: bool,
}

impl Limits {
    /// `demand` is the size of all the copies that are wanted.
    pub fn new(demand: Size, spaces: &[Space], outlook: Outlook) -> Self {
        let staying = spaces.iter().filter(|space| !space.is_leaving);
        let room = staying.map(|space| space.budget as f64).sum::<f64>().max(1.0);
        let mean = Limit { bytes: demand.bytes as f64 / room, protected: demand.protected as f64 / room };
        let is_whole = outlook.lost_room == 0;
        // A cluster that has all its room back gets all its copies back, however full it was.
        let further =
            if is_whole && mean.protected <= OVERFULL { (mean.protected + UNEVEN).clamp(FILL, FULL) } else { FILL };
        let margin = |mean: f64| ((1.0 - mean) / 3.0).clamp(0.01, 0.05);
        let even = |mean: f64| (mean + margin(mean)).max(ROOMY);
        let uneven = |mean: f64| even(mean) + margin(mean);
        let full_room = room + outlook.lost_room as f64;
        let had_room = demand.protected as f64 <= full_room;
        // A budget shrinks a little under load, so a member is filled no nearer to eviction than it has to be.
        let without_eviction = (demand.bytes as f64 / full_room + UNEVEN).clamp(FILL, NO_EVICTION);
        Self {
            last: Limit { bytes: f64::INFINITY, protected: FULL },
            urgent: f64::midpoint(further, 1.0),
            further: Limit { bytes: without_eviction, protected: further },
            crowded: Limit { bytes: uneven(mean.bytes), protected: uneven(mean.protected) },
            balance: Limit { bytes: even(mean.bytes).min(NO_EVICTION), protected: even(mean.protected).min(further) },
            writes_outrank_copies: !is_whole && had_room && !outlook.expects_room,
        }
    }
}

pub(super) struct Room {
    pub space: Space,
    /// The copies that the member has or is being sent, each at its full size.
    pub held: Size,
    /// The copies that it will have once the plans are carried out.
    pub planned: Size,
}

impl Room {
    pub fn new(space: Space) -> Self {
        Self { space, held: Size::default(), planned: Size::default() }
    }

    /// The most that the member holds on the way from now to the plans.
    pub fn peak(&self) -> Size {
        self.held.max(self.planned)
    }

    pub fn fullness(&self) -> f64 {
        self.planned.bytes as f64 / self.space.budget.max(1) as f64
    }

    pub fn is_within(&self, size: Size, limit: Limit) -> bool {
        let budget = self.space.budget.max(1) as f64;
        size.bytes as f64 <= limit.bytes * budget && size.protected as f64 <= limit.protected * budget
    }

    /// Whether a copy of that size can be sent now.
    pub fn takes(&self, size: Size, limit: Limit) -> bool {
        size.bytes == 0 || self.is_within(self.peak() + size, limit)
    }
}
