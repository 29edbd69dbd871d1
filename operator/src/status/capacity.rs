//! Whether the members that stay have room for the data.

use larder_coordinator::Capacity;
use larder_crds::Dedicated;

use super::{Verdict, unless};

/// For people: how few members the data needs.
pub fn needs(members_needed: u32, fewest_members: u32) -> String {
    format!("The data needs {members_needed} members for all its copies, and {fewest_members} for one copy.")
}

/// Whether what leaving members hold fits on those that stay, or more are about to join.
pub(super) fn has_room(capacity: &Capacity) -> Verdict {
    unless(capacity.stranded > 0 && !capacity.is_growing, "NoRoom", || {
        format!(
            "{} partitions are on leaving members and fit on no other. {} Add pods, or raise dedicated.maxAutomatic.",
            capacity.stranded,
            needs(capacity.members_needed, capacity.fewest_members)
        )
    })
}

/// Whether the data would outlive all of the application's pods, unless the user has chosen that it need not.
pub(super) fn outlives_pods(capacity: &Capacity, dedicated: &Dedicated) -> Verdict {
    let most = dedicated.replicas + dedicated.max_automatic;
    unless(dedicated.max_automatic > 0 && capacity.fewest_members > most, "TooFewDedicated", || {
        format!(
            "The data would not outlive the application's pods. {} At most {most} dedicated members may run; raise \
             dedicated.maxAutomatic.",
            needs(capacity.members_needed, capacity.fewest_members)
        )
    })
}
