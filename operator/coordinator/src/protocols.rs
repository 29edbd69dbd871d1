//! Which peer protocol the cluster speaks.
//!
//! The map's protocol is the lowest that any member speaks, so it rises when the last older sidecar has ended. It never
//! falls: an older sidecar that comes after that does not become a member, and so never holds or routes anything.

use larder_placement::{ClusterMap, MemberState, Protocol};

use crate::{Inputs, sessions::Sessions};

/// Whether a sidecar that speaks up to `spoken` may become a member.
pub fn may_join(map: &ClusterMap, spoken: Protocol) -> bool {
    spoken >= map.protocol.max(Protocol::OLDEST)
}

/// Whether the stored map has running members on a protocol that this release cannot work with. Such a cluster must be
/// left as it is. Once their pods have gone, there is nothing left to disturb.
pub fn is_too_old(map: &ClusterMap, inputs: &Inputs) -> bool {
    map.members.iter().any(|member| {
        let may_run = member.state != MemberState::Ended && inputs.pods.contains_key(&member.uid);
        may_run && member.protocol.min(map.protocol) < Protocol::OLDEST
    })
}

pub(crate) fn agree(map: &mut ClusterMap, sessions: &Sessions) {
    for member in &mut map.members {
        if let Some(session) = sessions.of(member.id).filter(|session| session.has_reported) {
            member.protocol = session.report.protocol.min(Protocol::LATEST);
        }
    }
    let present = map.members.iter().filter(|member| member.state != MemberState::Ended);
    let lowest = present.map(|member| member.protocol).min().unwrap_or(Protocol::OLDEST);
    map.protocol = map.protocol.max(lowest).max(Protocol::OLDEST);
}
