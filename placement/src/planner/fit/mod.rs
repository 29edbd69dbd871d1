//! Changes the plans of all a cluster's caches so that no member is given more bytes than it has room for.
//!
//! Room goes, in this order, to last copies, headroom for writes, further copies and balance. A copy that is about to
//! leave a member counts until it has left, so [`fit`] is called again as moves finish and as the data grows.

mod draft;
mod further;
mod last;
mod relief;
mod rooms;
mod spare;

use self::{draft::Draft, rooms::Room};
use super::{Candidate, Plan, Rules};
use crate::{MemberId, Partition, Size};

/// The share of a member's budget that further copies may fill with protected data. The rest is headroom for writes.
pub const FILL: f64 = 0.85;

/// One cache.
pub struct Subject<'a> {
    /// The members of [`fit`]'s `spaces`, in the same order.
    pub candidates: &'a [Candidate],
    pub rules: &'a Rules,
    /// Where the copies are now.
    pub partitions: &'a [Partition],
    /// By partition. A partition without a live copy has the size 0.
    pub sizes: &'a [Size],
    pub plan: &'a mut Plan,
}

/// One member that may hold copies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space {
    pub member: MemberId,
    pub budget: u64,
    /// The member keeps its copies only until its successors have joined.
    pub is_leaving: bool,
}

/// How the cluster's room is changing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Outlook {
    /// More members are about to join, so a further copy waits for them rather than have items evicted.
    pub expects_room: bool,
    /// The budget that the cluster has had and now lacks. Only while some is lacking do further copies give way to
    /// writes: a cache that simply fills up keeps its copies, and refuses writes.
    pub lost_room: u64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Outcome {
    /// How many partitions are held only by leaving members, and fit on no other.
    pub stranded: usize,
    /// For each space, the share of its budget that the plans fill.
    pub fullness: Vec<f64>,
    /// Some plan was changed for want of room.
    pub has_changed: bool,
}

/// `spaces` is sorted by member. `draining` has the live members that are handing their copies over, and have no space.
pub fn fit(caches: Vec<Subject>, spaces: &[Space], draining: &[MemberId], outlook: Outlook) -> Outcome {
    let mut draft = Draft::new(caches, spaces, outlook);
    let stranded = last::place(&mut draft);
    relief::relieve(&mut draft);
    further::place(&mut draft, draining);
    let fullness = draft.rooms.iter().map(Room::fullness).collect();
    Outcome { stranded, fullness, has_changed: draft.finish() }
}
