//! Which members are down, which are back, and which have surely stopped serving.
//!
//! Calling a living member down costs only a move, since leases keep it from serving stale data. Restarting a
//! partition is the one step that needs certainty.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use larder_placement::{ClusterMap, Member, MemberId, MemberState, STANDING, Time};

use crate::{Inputs, sessions::Sessions};

/// When two members that we hear cannot hear each other, wait this long for other witnesses.
const DISPUTE: Duration = Duration::from_millis(600);
/// A member that is silent only to us goes on serving under its peers' word, so it gets this many timeouts.
const UNACCUSED: u32 = 5;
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

#[derive(Default)]
pub(crate) struct Liveness {
    disputed: Timers,
    recovered: Timers,
    podless: Timers,
    outvoted: Timers,
}

impl Liveness {
    pub fn judge(&mut self, map: &mut ClusterMap, inputs: &Inputs, sessions: &Sessions, now: Time) {
        let fresh = |id: MemberId| sessions.fresh(id, map, now);
        let witnesses =
            || map.members.iter().filter(|m| m.is_live()).filter_map(|m| Some((m.id, &fresh(m.id)?.report)));
        let accusations: Vec<(MemberId, MemberId)> =
            witnesses().flat_map(|(id, report)| report.silent.iter().map(move |&accused| (id, accused))).collect();
        let accused: BTreeSet<MemberId> = accusations.iter().map(|&(_, accused)| accused).collect();
        let refusing: BTreeSet<MemberId> = witnesses().flat_map(|(_, report)| report.refused.iter().copied()).collect();
        let we_hear_most = 2 * witnesses().count() > map.members.iter().filter(|member| member.is_live()).count();
        let has_pod = |member: &Member| inputs.pods.contains_key(&member.uid);

        let is_down = |member: &&Member| {
            let (session, silence) = (sessions.of(member.id), sessions.silence(member.id, now));
            let hung_up = session.is_some_and(|session| !session.connected);
            let unconnected = session.is_none() || hung_up;
            (unconnected && refusing.contains(&member.id))
                || (hung_up && (!has_pod(member) || session.is_some_and(|session| session.report.leaving)))
                || (silence >= map.failure_timeout && (accused.contains(&member.id) || !has_pod(member)))
                || (silence >= UNACCUSED * map.failure_timeout.max(STANDING) && we_hear_most)
        };
        let mut down: BTreeSet<MemberId> =
            map.members.iter().filter(|m| m.is_live()).filter(is_down).map(|m| m.id).collect();

        let disputes: Vec<_> = accusations.iter().filter(|(_, id)| map.is_live(*id) && fresh(*id).is_some()).collect();
        let parties: Vec<MemberId> = disputes.iter().flat_map(|&&(a, b)| [a, b]).collect();
        let lasting = self.disputed.lasted(parties.iter().copied(), DISPUTE, now);
        // One a round: most disputes end with the member that is in most of them.
        down.extend(lasting.into_iter().max_by_key(|&id| {
            let is_client = map.member(id).is_some_and(|member| !member.stores());
            (parties.iter().filter(|&&party| party == id).count(), is_client, accused.contains(&id))
        }));

        let are_down = || map.members.iter().filter(|member| matches!(member.state, MemberState::Down { .. }));
        let is_well = |member: &&Member| {
            let hears_all = |silent: &[MemberId]| !silent.iter().any(|&peer| map.is_live(peer));
            has_pod(member)
                && !accused.contains(&member.id)
                && fresh(member.id).is_some_and(|s| hears_all(&s.report.silent))
        };
        let back = self.recovered.lasted(are_down().filter(is_well).map(|m| m.id), map.failure_timeout / 2, now);
        let is_podless = |member: &&Member| !has_pod(member) && fresh(member.id).is_none();
        let ended = self.podless.lasted(are_down().filter(is_podless).map(|m| m.id), STANDING_ENDED, now);

        for member in &mut map.members {
            if down.contains(&member.id) {
                let knew = sessions.of(member.id).map(|session| session.report.epoch).unwrap_or_default();
                member.state = MemberState::Down { since: map.epoch, knew: knew.max(member.since) };
            } else if back.contains(&member.id) {
                (member.state, member.since) = (MemberState::Up, map.epoch);
            } else if ended.contains(&member.id) {
                member.state = MemberState::Ended;
            }
        }
    }

    /// The members of the stored `map` that can have no standing, and whose leases to others have run out.
    ///
    /// We give them none. Nor does a peer whose map has them down, so what is left is a majority, in whichever map
    /// such a member has, made of peers that have not confirmed ours. That is ruled out when these are no more than
    /// the confirming peers that were live in every map it might have.
    pub fn surely_stopped(&mut self, map: &ClusterMap, sessions: &Sessions, now: Time) -> BTreeSet<MemberId> {
        let storage = || map.members.iter().filter(|member| member.stores() && member.state != MemberState::Ended);
        let is_outvoted = |suspect: &&Member| {
            let MemberState::Down { since, knew } = suspect.state else { return suspect.state == MemberState::Ended };
            let knows = |member: &&Member| sessions.of(member.id).is_some_and(|s| s.report.epoch >= since);
            let unaware = storage().filter(|member| !knows(member)).count();
            unaware <= storage().filter(knows).filter(|member| member.is_live() && member.since <= knew).count()
        };
        self.outvoted.lasted(map.members.iter().filter(is_outvoted).map(|member| member.id), STANDING_ENDED, now)
    }
}
