//! What the live members that the coordinator hears say of their peers.

use std::collections::BTreeSet;

use larder_placement::{ClusterMap, MemberId, Time};

use crate::sessions::Sessions;

#[derive(Default)]
pub(crate) struct Testimony {
    /// Each witness with a peer that does not answer it.
    pub accusations: Vec<(MemberId, MemberId)>,
    pub accused: BTreeSet<MemberId>,
    /// Members whose address refuses connections.
    pub refusing: BTreeSet<MemberId>,
    /// Members that are down, and that a witness still hears.
    pub heard: BTreeSet<MemberId>,
    live: usize,
    witnesses: usize,
    /// The witnesses that spoke within half the timeout. Members that were cut off together all leave this count
    /// before the first of them is silent.
    recent: usize,
}

impl Testimony {
    pub fn gather(map: &ClusterMap, sessions: &Sessions, now: Time) -> Self {
        let mut all = Self::default();
        for member in map.members.iter().filter(|member| member.is_live()) {
            all.live += 1;
            let Some(session) = sessions.fresh(member.id, map, now) else { continue };
            all.witnesses += 1;
            all.recent += usize::from(now.since(session.heard) < map.failure_timeout / 2);
            all.accusations.extend(session.report.silent.iter().map(|&accused| (member.id, accused)));
            all.accused.extend(&session.report.silent);
            all.refusing.extend(&session.report.refused);
            all.heard.extend(&session.report.heard);
        }
        all
    }

    pub fn is_from_most(&self) -> bool {
        2 * self.witnesses > self.live
    }

    /// Whether it may be the coordinator that is cut off, with a few members.
    pub fn is_from_few(&self) -> bool {
        2 * self.recent < self.live
    }

    /// Whether a peer has tried to reach the member and failed, and none hears it.
    pub fn is_unheard(&self, id: MemberId) -> bool {
        (self.accused.contains(&id) || self.refusing.contains(&id)) && !self.heard.contains(&id)
    }
}
