//! Which members are down, which are back, and which have surely stopped serving.
//!
//! Calling a living member down costs only a move, since leases keep it from serving stale data. Restarting a
//! partition is the one step that needs certainty, and silence toward the operator is never enough for it.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use larder_placement::{ClusterMap, Member, MemberId, MemberState, STANDING, Time};

use crate::{Inputs, Tenure, sessions::Sessions, testimony::Testimony};

/// When two members that we hear cannot hear each other, wait this long for other witnesses.
const DISPUTE: Duration = Duration::from_millis(600);
/// A member that is silent only to us goes on serving under its peers' word, so it gets this many timeouts.
const UNACCUSED: u32 = 5;
/// A leader that hears few members waits this long before it takes their word against the rest, so that a replica
/// which hears more can take over first.
const OUTVOTED: Duration = Duration::from_secs(4);
/// Outlasts any standing or lease that was granted before, whatever the clocks' rates.
const STANDING_ENDED: Duration = STANDING.saturating_add(Duration::from_millis(250));

/// Since when something has been true of each member without a break.
#[derive(Default)]
struct Timers(BTreeMap<MemberId, Time>);

impl Timers {
    /// Those of `now_true` for which it has lasted `span`.
    fn lasted(&mut self, now_true: impl Iterator<Item = MemberId>, span: Duration, now: Time) -> BTreeSet<MemberId> {
        self.0 = now_true.map(|id| (id, self.0.get(&id).copied().unwrap_or(now))).collect();
        self.0.iter().filter(|(_, since)| now.since(**since) >= span).map(|(&id, _)| id).collect()
    }
}

/// All that members are judged by in one round.
pub(crate) struct Evidence<'a> {
    pub inputs: &'a Inputs,
    pub sessions: &'a Sessions,
    pub testimony: Testimony,
    pub tenure: Option<Tenure>,
    pub now: Time,
}

impl Evidence<'_> {
    fn has_pod(&self, member: &Member) -> bool {
        self.inputs.pods.contains_key(&member.uid)
    }

    fn is_fresh(&self, id: MemberId, map: &ClusterMap) -> bool {
        self.sessions.fresh(id, map, self.now).is_some()
    }

    /// Whether its peers, or its pod's end, bear out that a member has gone.
    fn has_failed(&self, member: &Member, map: &ClusterMap) -> bool {
        let session = self.sessions.of(member.id);
        let hung_up = session.is_some_and(|session| !session.connected);
        let is_accused = self.testimony.accused.contains(&member.id) && !self.may_be_outvoted(member.id);
        ((session.is_none() || hung_up) && self.testimony.refusing.contains(&member.id))
            || (hung_up && (!self.has_pod(member) || session.is_some_and(|session| session.report.leaving)))
            || (self.sessions.silence(member.id, self.now) >= map.failure_timeout
                && (is_accused || !self.has_pod(member)))
    }

    fn may_be_outvoted(&self, id: MemberId) -> bool {
        let Some(Tenure { since, confirmed }) = self.tenure.filter(|_| self.testimony.is_from_few()) else {
            return false;
        };
        self.sessions.silence(id, confirmed).min(confirmed.since(since)) < OUTVOTED
    }

    /// The live members that have fallen silent, and may yet be called down for it.
    pub fn in_doubt(&self, map: &ClusterMap) -> BTreeSet<MemberId> {
        let is_in_doubt = |id: &MemberId| {
            let silence = self.sessions.silence(*id, self.now);
            silence >= map.failure_timeout / 2
                && (silence < 2 * map.failure_timeout || self.testimony.accused.contains(id))
        };
        map.members.iter().filter(|member| member.is_live()).map(|member| member.id).filter(is_in_doubt).collect()
    }

    fn has_long_been_silent(&self, id: MemberId, map: &ClusterMap) -> bool {
        self.sessions.silence(id, self.now) >= long_silence(map)
    }
}

fn long_silence(map: &ClusterMap) -> Duration {
    UNACCUSED * map.failure_timeout.max(STANDING)
}

/// The members that are in sync for a partition of which no copy in sync is on a member that `is_safe`.
fn last_holders(map: &ClusterMap, is_safe: impl Fn(MemberId) -> bool) -> BTreeSet<MemberId> {
    let partitions = map.caches.iter().flat_map(|cache| &cache.partitions);
    let at_risk = partitions.filter(|partition| !partition.in_sync.iter().any(|&id| is_safe(id)));
    at_risk.flat_map(|partition| partition.in_sync.iter().copied()).collect()
}

#[derive(Default)]
pub(crate) struct Liveness {
    /// Since when each witness has accused each peer that we hear.
    disputes: BTreeMap<(MemberId, MemberId), Time>,
    recovered: Timers,
    podless: Timers,
    outvoted: Timers,
}

impl Liveness {
    pub fn judge(&mut self, map: &mut ClusterMap, evidence: &Evidence) {
        let (down, back, ended) = (self.down(map, evidence), self.back(map, evidence), self.ended(map, evidence));
        for member in &mut map.members {
            if down.contains(&member.id) {
                member.state = MemberState::Down { since: map.epoch, knew: evidence.sessions.oldest_map(member) };
            } else if let MemberState::Down { knew, .. } = member.state
                && back.contains(&member.id)
            {
                (member.state, member.since, member.knew) = (MemberState::Up, map.epoch, Some(knew));
            } else if ended.contains(&member.id) {
                member.state = MemberState::Ended;
            }
        }
    }

    fn down(&mut self, map: &ClusterMap, evidence: &Evidence) -> BTreeSet<MemberId> {
        let live = || map.members.iter().filter(|member| member.is_live());
        let mut down: BTreeSet<MemberId> = live().filter(|m| evidence.has_failed(m, map)).map(|m| m.id).collect();
        down.extend(self.loser_of_disputes(map, evidence));

        // The moves of the partitions that such a member leads wait for its reports, so others had better lead them.
        let mut absent = Vec::from_iter(live().map(|m| m.id).filter(|&id| evidence.has_long_been_silent(id, map)));
        if !absent.is_empty() && evidence.testimony.is_from_most() {
            let needed = last_holders(map, |id| map.is_live(id) && !down.contains(&id) && evidence.is_fresh(id, map));
            absent.retain(|id| !needed.contains(id));
            down.extend(absent);
        }
        down
    }

    /// One a round: most disputes end with the member that is in most of them.
    fn loser_of_disputes(&mut self, map: &ClusterMap, evidence: &Evidence) -> Option<MemberId> {
        let Evidence { sessions, testimony: Testimony { accusations, accused, .. }, now, .. } = evidence;
        let disputes = accusations.iter().filter(|(_, id)| map.is_live(*id) && evidence.is_fresh(*id, map));
        self.disputes = disputes.map(|pair| (*pair, self.disputes.get(pair).copied().unwrap_or(*now))).collect();
        // Peers may miss a member that has died before we do. It is no party unless it has spoken since.
        let have_spoken = |pair: [MemberId; 2], since: Time| {
            pair.iter().all(|&id| sessions.of(id).is_some_and(|session| session.heard > since))
        };
        let real = || self.disputes.iter().filter(|&(&(a, b), &since)| have_spoken([a, b], since));
        let parties: Vec<MemberId> = real().flat_map(|(&(a, b), _)| [a, b]).collect();
        let lasting = real().filter(|(_, since)| now.since(**since) >= DISPUTE).flat_map(|(&(a, b), _)| [a, b]);
        BTreeSet::from_iter(lasting).into_iter().max_by_key(|&id| {
            let is_client = map.member(id).is_some_and(|member| !member.stores());
            // A new dedicated member may be kept from its peers by a NetworkPolicy that was written for the application.
            let mut partitions = map.caches.iter().flat_map(|cache| &cache.partitions);
            let is_new = map.member(id).is_some_and(|member| member.dedicated)
                && !partitions.any(|partition| partition.in_sync.contains(&id));
            (parties.iter().filter(|&&party| party == id).count(), is_client || is_new, accused.contains(&id))
        })
    }

    fn back(&mut self, map: &ClusterMap, evidence: &Evidence) -> BTreeSet<MemberId> {
        let Evidence { sessions, testimony, now, .. } = evidence;
        let needed = std::cell::LazyCell::new(|| last_holders(map, |id| map.is_live(id)));
        let is_well = |member: &&Member| {
            let takes_part = match sessions.fresh(member.id, map, *now) {
                Some(session) => !session.report.silent.iter().any(|&peer| map.is_live(peer)),
                None => testimony.heard.contains(&member.id) && needed.contains(&member.id),
            };
            takes_part && evidence.has_pod(member) && !testimony.accused.contains(&member.id)
        };
        self.recovered.lasted(are_down(map).filter(is_well).map(|member| member.id), map.failure_timeout / 2, *now)
    }

    fn ended(&mut self, map: &ClusterMap, evidence: &Evidence) -> BTreeSet<MemberId> {
        let is_gone = |member: &&Member| {
            !evidence.has_pod(member)
                && !evidence.is_fresh(member.id, map)
                && !evidence.testimony.heard.contains(&member.id)
        };
        self.podless.lasted(are_down(map).filter(is_gone).map(|member| member.id), STANDING_ENDED, evidence.now)
    }

    /// The members of the stored `map` that no one hears, that can have no standing, and whose leases to others have
    /// run out.
    ///
    /// We give them none, and only time in which no other replica can have led counts. Nor does a peer whose map has
    /// them down, so what is left is a majority, in whichever map such a member has, made of peers that have not
    /// confirmed ours. That is ruled out when these are no more than the confirming peers that were live in every map
    /// it might have.
    pub fn surely_stopped(&mut self, map: &ClusterMap, evidence: &Evidence) -> BTreeSet<MemberId> {
        let Evidence { sessions, testimony, tenure, now, .. } = evidence;
        let storage = || map.members.iter().filter(|member| member.stores() && member.state != MemberState::Ended);
        let is_outvoted = |suspect: &&Member| {
            let MemberState::Down { since, knew } = suspect.state else { return suspect.state == MemberState::Ended };
            let knows = |member: &&Member| sessions.of(member.id).is_some_and(|s| s.report.epoch >= since);
            let unaware = storage().filter(|member| !knows(member)).count();
            testimony.is_unheard(suspect.id)
                && !evidence.is_fresh(suspect.id, map)
                && unaware <= storage().filter(knows).filter(|member| member.is_live() && member.since <= knew).count()
        };
        let is_sole = tenure.is_none_or(|tenure| *now >= tenure.sole_since());
        let outvoted = map.members.iter().filter(|_| is_sole).filter(is_outvoted).map(|member| member.id);
        let unconfirmed = tenure.map_or(Duration::ZERO, |tenure| now.since(tenure.confirmed));
        self.outvoted.lasted(outvoted, STANDING_ENDED + unconfirmed, *now)
    }
}

fn are_down(map: &ClusterMap) -> impl Iterator<Item = &Member> {
    map.members.iter().filter(|member| matches!(member.state, MemberState::Down { .. }))
}
