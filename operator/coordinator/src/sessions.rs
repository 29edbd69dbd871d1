//! What members have said on their streams. None of it is stored: each replica of the operator hears it for itself.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use larder_placement::{
    ClusterMap, Epoch, LEADERLESS, Load, Member, MemberId, Partition, Report, STANDING, Shard, Time,
};

/// A gap this long between two ticks means that the coordinator itself did not run.
const PAUSE: Duration = Duration::from_millis(500);
/// Below this many requests a second, no member is busy, however idle the others are.
pub(crate) const BUSY_RATE: f64 = 1000.0;

pub(crate) struct Session {
    pub uid: String,
    pub address: String,
    pub connected: bool,
    /// Of two runs of one pod's sidecar, the one that said hello last is the living one.
    pub opened: u64,
    pub heard: Time,
    pub report: Report,
    /// The member's protocol is unknown before its first report.
    pub has_reported: bool,
    unsettled: BTreeSet<Shard>,
}

impl Session {
    pub fn is_leaderless(&self) -> bool {
        self.report.leader_silence >= LEADERLESS
    }
}

/// A member's load from 0 to 1, and its latency.
pub(crate) type Loads = BTreeMap<MemberId, (f64, Duration)>;

pub(crate) struct Sessions {
    sessions: BTreeMap<MemberId, Session>,
    opened: u64,
    /// When members that have not said hello count as last heard.
    started: Time,
    last_tick: Time,
}

impl Sessions {
    pub fn new(now: Time) -> Self {
        Self { sessions: BTreeMap::new(), opened: 0, started: now, last_tick: now }
    }

    pub fn open(&mut self, id: MemberId, uid: String, address: String, now: Time) {
        self.opened += 1;
        let (report, unsettled, has_reported) =
            self.sessions.remove(&id).map(|old| (old.report, old.unsettled, old.has_reported)).unwrap_or_default();
        let report = Report { silent: Vec::new(), refused: Vec::new(), heard: Vec::new(), ..report };
        self.sessions.insert(
            id,
            Session { uid, address, connected: true, opened: self.opened, heard: now, report, has_reported, unsettled },
        );
    }

    pub fn report(&mut self, id: MemberId, mut report: Report, now: Time) {
        if let Some(session) = self.sessions.get_mut(&id) {
            session.unsettled = std::mem::take(&mut report.unsettled).into_iter().collect();
            (session.report, session.heard, session.has_reported) = (report, now, true);
        }
    }

    pub fn close(&mut self, id: MemberId) {
        self.sessions.entry(id).and_modify(|session| session.connected = false);
    }

    pub fn tick(&mut self, map: &ClusterMap, now: Time) {
        let gap = now.since(std::mem::replace(&mut self.last_tick, now));
        if gap > PAUSE {
            let heard = self.sessions.values_mut().map(|session| &mut session.heard);
            heard.chain([&mut self.started]).for_each(|heard| *heard = (*heard + gap).min(now));
        }
        self.sessions.retain(|&id, session| session.connected || map.member(id).is_some());
    }

    /// A member without an open stream has had no reason to look for this replica, so its silence counts from now.
    pub fn restart(&mut self, now: Time) {
        self.sessions.retain(|_, session| session.connected);
        self.started = now;
    }

    pub fn of(&self, id: MemberId) -> Option<&Session> {
        self.sessions.get(&id)
    }

    pub fn connected(&self) -> impl Iterator<Item = (MemberId, &Session)> {
        self.sessions.iter().filter(|(_, session)| session.connected).map(|(&id, session)| (id, session))
    }

    pub fn silence(&self, id: MemberId, now: Time) -> Duration {
        now.since(self.of(id).map_or(self.started, |session| session.heard))
    }

    /// The session of a member that is connected and has spoken within the failure timeout.
    pub fn fresh(&self, id: MemberId, map: &ClusterMap, now: Time) -> Option<&Session> {
        self.of(id).filter(|session| session.connected && now.since(session.heard) < map.failure_timeout)
    }

    /// The session of a member that has missed at most one report, whatever the failure timeout.
    pub fn attending(&self, id: MemberId, now: Time) -> Option<&Session> {
        self.of(id).filter(|session| session.connected && now.since(session.heard) < STANDING / 2)
    }

    /// The oldest map in which the member may be serving.
    pub fn oldest_map(&self, member: &Member) -> Epoch {
        let reported = self.of(member.id).map(|session| session.report.epoch).unwrap_or_default();
        reported.max(member.knew.unwrap_or(member.since))
    }

    /// The session of the partition's primary, if its last report speaks of the partition as it is now.
    pub fn of_primary(&self, partition: &Partition) -> Option<&Session> {
        self.of(partition.primary()?).filter(|session| session.report.epoch >= partition.epoch)
    }

    pub fn is_settled(&self, shard: Shard, partition: &Partition) -> bool {
        self.of_primary(partition).is_some_and(|session| !session.unsettled.contains(&shard))
    }

    /// The greatest of memory, CPU and request rate, where twice the members' mean rate counts as full.
    pub fn loads(&self, map: &ClusterMap) -> Loads {
        let serving = map.members.iter().filter(|member| member.stores() && member.is_live());
        let loads: Vec<(MemberId, Load)> = serving.filter_map(|m| Some((m.id, self.of(m.id)?.report.load))).collect();
        let mean_rate = loads.iter().map(|(_, load)| load.requests_per_second).sum::<f64>() / loads.len() as f64;
        let figure = |load: &Load| {
            let rate =
                if load.requests_per_second < BUSY_RATE { 0.0 } else { load.requests_per_second / (2.0 * mean_rate) };
            0f64.max(load.memory).max(load.cpu).max(rate).min(1.0)
        };
        loads.iter().map(|(id, load)| (*id, (figure(load), load.latency))).collect()
    }
}
