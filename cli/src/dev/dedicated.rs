//! Plays the Deployment of the dedicated members: those that the file asks for, and those that the coordinator does.

use std::time::{Duration, Instant};

use larder_coordinator::Pod;
use larder_operator::resolve::Resolved;
use larder_placement::ClusterMap;

use super::member::Member;

/// Their slots begin here, above those of the application's members.
const FIRST_SLOT: u16 = 1000;
/// How long it takes until a member that has failed is tried again.
const BACK_OFF: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Dedicated {
    pub members: Vec<Member>,
    failed_at: Option<Instant>,
}

pub fn wanted(resolved: &Resolved, map: &ClusterMap) -> usize {
    (resolved.inputs.dedicated.replicas + map.reserve.automatic) as usize
}

/// The part of a member's name that follows the cluster's.
pub fn name(slot: u16) -> String {
    format!("dedicated-{}", slot - FIRST_SLOT)
}

impl Dedicated {
    pub fn pods(&self, resolved: &Resolved, revision: u32) -> impl Iterator<Item = (String, Pod)> {
        let pod = move |member: &Member| Pod { dedicated: true, ..member.pod(resolved, revision) };
        self.members.iter().map(move |member| (member.listing.name.clone(), pod(member)))
    }

    fn current(&self, revision: u32) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(move |member| member.leaving.is_none() && member.revision == revision)
    }

    pub fn is_done(&self, wanted: usize, revision: u32) -> bool {
        self.members.len() == wanted && self.current(revision).count() == wanted
    }

    /// The slot for another member, if one should be started now.
    pub fn next_slot(&self, wanted: usize, revision: u32) -> Option<u16> {
        let is_due = self.failed_at.is_none_or(|at| at.elapsed() >= BACK_OFF);
        let mut free = (FIRST_SLOT..u16::MAX).filter(|&slot| self.members.iter().all(|member| member.slot != slot));
        free.next().filter(|_| is_due && self.current(revision).count() < wanted)
    }

    pub fn note_failure(&mut self) {
        self.failed_at = Some(Instant::now());
    }

    /// Drains the members beyond `wanted`, and those of older revisions once their successors have joined.
    pub fn drain_surplus(&mut self, wanted: usize, revision: u32, map: &ClusterMap) {
        let has_joined = |member: &&Member| map.members.iter().any(|it| it.uid == member.listing.name && it.is_live());
        let is_replaced = self.current(revision).filter(has_joined).count() >= wanted;
        let mut kept = 0;
        for member in self.members.iter_mut().filter(|member| member.leaving.is_none()) {
            let is_current = member.revision == revision;
            kept += usize::from(is_current);
            if if is_current { kept > wanted } else { is_replaced } {
                member.drain();
            }
        }
    }
}
