//! Which peer protocol the cluster speaks.
//!
//! It rises once no member is old. An old one that joins after that, as in a rollback, is barred from holding copies.
//! If the cluster has nothing that needs the later protocol, that falls again, and once every member has confirmed
//! that it still has nothing, the old one is let in.

use larder_placement::{ClusterMap, Member, MemberState, Protocol, Role};

use crate::sessions::Sessions;

pub(crate) fn agree(map: &mut ClusterMap, stored: &ClusterMap, sessions: &Sessions) {
    let is_strict = !map.protocol.is_first() || map.members.iter().any(|member| member.is_barred);
    for member in &mut map.members {
        let spoken = sessions.of(member.id).map_or(Protocol::FIRST, |session| session.report.protocol);
        member.protocol = member.protocol.max(spoken.min(Protocol::LATEST));
        if is_strict && member.protocol.is_first() && member.stores() && stored.member(member.id).is_none() {
            (member.role, member.is_barred) = (Role::Client, true);
        }
    }

    let present = || map.members.iter().filter(|member| member.state != MemberState::Ended);
    let old = || present().filter(|member| member.protocol.is_first());
    let reports = || {
        let storage = present().filter(|member| member.stores() && member.is_live() && !member.protocol.is_first());
        storage.map(|member| sessions.of(member.id).map(|session| &session.report))
    };
    let is_spread = map.caches.iter().flat_map(|cache| &cache.regions).any(|region| region.spread.is_some());
    let is_needed = is_spread || reports().flatten().any(|report| report.outgrows_first);
    let is_unneeded = !is_needed && reports().all(|report| report.is_some_and(|report| report.epoch >= stored.epoch));
    let (is_any_barred, is_any_old_storing) = (old().any(|it| it.is_barred), old().any(Member::stores));
    if !is_any_old_storing && if is_any_barred { is_needed } else { old().count() == 0 && present().count() > 0 } {
        map.protocol = Protocol::LATEST;
    } else if is_any_barred && is_unneeded && !map.protocol.is_first() {
        map.protocol = Protocol::FIRST;
    } else if is_any_barred && (is_unneeded || is_any_old_storing) {
        map.members
            .iter_mut()
            .filter(|it| it.is_barred)
            .for_each(|it| (it.role, it.is_barred) = (Role::Storage, false));
    }
}
