//! What a member knows of each peer: its map, the leases between the two, and whether it answers.

use std::{collections::BTreeMap, ops::RangeInclusive, time::Duration};

use larder_placement::{ClusterMap, Epoch, MemberId, MemberState, STANDING, Time};

use crate::message::{News, RequestId};

/// A failover waits this long at most for a lease to run out, unless round trips need a longer one.
const LEASE: Duration = Duration::from_millis(120);
/// A question that has had no useful answer is asked again after this long.
const PING_AGAIN: Duration = Duration::from_millis(20);

/// A holder counts on less than it was granted, so that clocks may run at rates a tenth apart.
fn discounted(granted: Duration) -> Duration {
    granted * 9 / 10
}

#[derive(Clone, Copy)]
pub struct Lease {
    /// The grantor's map. It covers the partitions that are the same in that map and in the holder's.
    epoch: Epoch,
    pub renew_at: Time,
    pub until: Time,
}

#[derive(Default)]
struct Peer {
    epoch: Epoch,
    floor: RequestId,
    /// The peer's clock, and ours when we heard that.
    clock: (Time, Time),
    /// What we hold from it, and until when it may hold one from us.
    lease: Option<Lease>,
    granted_until: Time,
    vouches_until: Time,
    round_trip: Duration,
    /// The last ping: when, whether for a lease, and both maps at the time.
    pinged: Option<(Time, bool, Epoch, Epoch)>,
    answered: Time,
    /// Set while a ping is unanswered.
    quiet_since: Option<Time>,
    refused: bool,
    /// The peer has been sent a request or a part of a log since the last ping.
    is_used: bool,
}

#[derive(Default)]
pub struct Peers {
    peers: BTreeMap<MemberId, Peer>,
    operator_standing: Time,
    majority_standing: Time,
}

impl Peers {
    pub fn epoch(&self, peer: MemberId) -> Epoch {
        self.peers.get(&peer).map_or(Epoch::default(), |peer| peer.epoch)
    }

    /// As [`Peers::epoch`], for a peer that is about to be relied on.
    pub fn epoch_for_use(&mut self, peer: MemberId) -> Epoch {
        self.peers.get_mut(&peer).map_or(Epoch::default(), |peer| {
            peer.is_used = true;
            peer.epoch
        })
    }

    pub fn floor(&self, peer: MemberId) -> RequestId {
        self.peers.get(&peer).map_or(RequestId::default(), |peer| peer.floor)
    }

    pub fn granted_until(&self, peer: MemberId) -> Time {
        self.peers.get(&peer).map_or(Time::default(), |peer| peer.granted_until)
    }

    pub fn lease(&self, peer: MemberId, epochs: RangeInclusive<Epoch>) -> Option<Lease> {
        self.peers.get(&peer)?.lease.filter(|lease| epochs.contains(&lease.epoch))
    }

    /// What the peer's clock will show at our `time`, or less by the time that its last word was on the way.
    pub fn on_clock_of(&self, peer: MemberId, time: Time) -> Time {
        self.peers.get(&peer).map_or(time, |peer| peer.clock.0 + time.since(peer.clock.1))
    }

    pub fn handle_clock(&mut self, peer: MemberId, theirs: Time, now: Time) {
        self.peers.entry(peer).and_modify(|peer| peer.clock = (theirs, now));
    }

    pub fn standing(&self) -> Time {
        self.operator_standing.max(self.majority_standing)
    }

    /// Whether the operator's word is running out, so that the members' is needed.
    pub fn needs_majority(&self, now: Time) -> bool {
        self.operator_standing.since(now) < STANDING / 2
    }

    pub fn known(&self) -> impl Iterator<Item = MemberId> + '_ {
        self.peers.keys().copied()
    }

    /// The peer with the newest map, if that is newer than `epoch`. One that has fallen quiet is passed over.
    pub fn ahead_of(&self, epoch: Epoch) -> Option<MemberId> {
        let ahead = self.peers.iter().filter(|(_, peer)| peer.epoch > epoch);
        ahead.max_by_key(|(_, peer)| (peer.answered, peer.epoch)).map(|(&id, _)| id)
    }

    /// The lease to ask for, or `None` if this ping would only repeat the last.
    pub fn start_ping(&mut self, id: MemberId, for_lease: bool, map: &ClusterMap, now: Time) -> Option<Duration> {
        let peer = self.peers.entry(id).or_default();
        let repeats = peer.pinged.is_some_and(|(at, lease, mine, theirs)| {
            now < at + PING_AGAIN && (lease || !for_lease) && (mine, theirs) == (map.epoch, peer.epoch)
        });
        if repeats {
            return None;
        }
        peer.pinged = Some((now, for_lease, map.epoch, peer.epoch));
        peer.is_used = false;
        let watched = now.since(peer.answered) < 2 * map.heartbeat();
        peer.quiet_since.get_or_insert(if watched { peer.answered } else { now });
        Some(if for_lease { LEASE.max(4 * peer.round_trip) } else { Duration::ZERO })
    }

    /// Whether a heartbeat is due. A peer that is in use or owes an answer is watched even if it is not otherwise `wanted`.
    pub fn heartbeat_due(&self, id: MemberId, wanted: bool, map: &ClusterMap, now: Time) -> bool {
        let peer = self.peers.get(&id);
        (wanted || peer.is_some_and(|peer| peer.is_used || peer.quiet_since.is_some()))
            && peer.and_then(|peer| peer.pinged).is_none_or(|(at, ..)| now >= at + map.heartbeat())
    }

    /// Returns the lease granted.
    pub fn handle_ping(&mut self, id: MemberId, lease: Duration, news: News, map: &ClusterMap, now: Time) -> Duration {
        let peer = self.learn(id, news, now);
        let lease = lease.min(map.failure_timeout.clamp(LEASE, STANDING));
        peer.granted_until = peer.granted_until.max(now + lease);
        lease
    }

    pub fn handle_pong(&mut self, id: MemberId, sent: Time, lease: Duration, vouches: bool, news: News, now: Time) {
        let peer = self.learn(id, news, now);
        let sent = sent.min(now);
        peer.answered = now;
        peer.quiet_since = None;
        peer.refused = false;
        // One answer after a pause must not make the leases long for minutes.
        let sample = now.since(sent).min(4 * peer.round_trip + LEASE);
        peer.round_trip = (3 * peer.round_trip + sample) / 4;
        if !lease.is_zero() {
            let lease = discounted(lease.min(STANDING));
            peer.lease = Some(Lease { epoch: news.epoch, renew_at: sent + lease / 2, until: sent + lease });
        }
        if vouches {
            peer.vouches_until = peer.vouches_until.max(sent + discounted(STANDING));
        }
    }

    fn learn(&mut self, id: MemberId, news: News, now: Time) -> &mut Peer {
        let peer = self.peers.entry(id).or_default();
        peer.clock = (news.time, now);
        (peer.epoch, peer.floor) = (peer.epoch.max(news.epoch), peer.floor.max(news.floor));
        peer
    }

    pub fn handle_operator(&mut self, sent: Time) {
        self.operator_standing = self.operator_standing.max(sent + discounted(STANDING));
    }

    /// Returns whether that is news.
    pub fn handle_refusal(&mut self, id: MemberId) -> bool {
        self.peers.get_mut(&id).is_some_and(|peer| !std::mem::replace(&mut peer.refused, true))
    }

    pub fn handle_reset(&mut self, id: MemberId) {
        self.peers.entry(id).or_default().pinged = None;
    }

    /// This member did not run for `gap`, so it cannot blame anyone for silence during it.
    pub fn excuse(&mut self, gap: Duration, now: Time) {
        for since in self.peers.values_mut().filter_map(|peer| peer.quiet_since.as_mut()) {
            *since = (*since + gap).min(now);
        }
    }

    /// Works out until when a majority of the live storage members, this one among them, vouches for it.
    pub fn count_majority(&mut self, me: MemberId, map: &ClusterMap, now: Time) {
        let until = |id: MemberId| match self.peers.get(&id) {
            _ if id == me => now + discounted(STANDING),
            Some(peer) => peer.vouches_until,
            None => Time::default(),
        };
        let live = map.members.iter().filter(|member| member.stores() && member.is_live());
        let mut times: Vec<Time> = live.map(|member| until(member.id)).collect();
        times.sort_unstable_by(|a, b| b.cmp(a));
        self.majority_standing = times.get(times.len() / 2).copied().filter(|_| map.is_live(me)).unwrap_or_default();
    }

    /// Forgets members that the map no longer has, except one that may simply be newer than the map.
    pub fn forget(&mut self, map: &ClusterMap, now: Time) {
        self.peers.retain(|&id, peer| map.member(id).is_some() || peer.epoch > map.epoch || now < peer.granted_until);
    }

    pub fn silent(&self, map: &ClusterMap, now: Time) -> Vec<MemberId> {
        let is_silent = |peer: &Peer| peer.quiet_since.is_some_and(|since| now.since(since) >= map.failure_timeout);
        self.peers.iter().filter(|(_, peer)| is_silent(peer)).map(|(&id, _)| id).collect()
    }

    /// The peers that are down in `map`, and have been heard from lately.
    pub fn heard(&self, map: &ClusterMap, now: Time) -> Vec<MemberId> {
        let is_recent = |peer: &Peer| peer.clock.1 > Time::default() && now.since(peer.clock.1) < STANDING;
        let down = map.members.iter().filter(|member| matches!(member.state, MemberState::Down { .. }));
        down.map(|member| member.id).filter(|id| self.peers.get(id).is_some_and(is_recent)).collect()
    }

    pub fn refused(&self) -> Vec<MemberId> {
        self.peers.iter().filter(|(_, peer)| peer.refused).map(|(&id, _)| id).collect()
    }

    pub fn median_round_trip(&self) -> Duration {
        let mut all: Vec<Duration> = self.peers.values().map(|peer| peer.round_trip).filter(|t| !t.is_zero()).collect();
        all.sort_unstable();
        all.get(all.len() / 2).copied().unwrap_or_default()
    }
}
