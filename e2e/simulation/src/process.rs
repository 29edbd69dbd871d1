//! One sidecar: the member state machine with a clock of its own.

use std::collections::BTreeMap;

use larder_member::{Config, Contacts, Member, Message, View};
use larder_placement::{MemberId, Report, Time};

use crate::{
    clock::Clock,
    network::{Dial, Host, Link},
};

#[expect(clippy::large_enum_variant, reason = "nearly all are the large one")]
pub enum Packet {
    /// The first thing on a stream that replaces a broken one.
    Reopened,
    Message(Message),
}

pub struct Process {
    pub id: MemberId,
    pub member: Member,
    pub view: View,
    pub clock: Clock,
    pub paused_until: u64,
    /// What is on its way here, by sender.
    pub inbound: BTreeMap<(Host, MemberId), Link<Packet>>,
    pub contacts: Contacts,
    pub dials: Vec<Dial>,
    pub next_report: u64,
    /// It has had SIGTERM.
    pub leaving: bool,
    pub dismissed: bool,
    pub committing: usize,
    pub disk: crate::store::Disk,
}

impl Process {
    pub fn new(id: MemberId, config: Config, clock: Clock, now: u64) -> Self {
        Self {
            id,
            member: Member::new(id, config, clock.read(now)),
            view: View::default(),
            clock,
            paused_until: 0,
            inbound: BTreeMap::new(),
            contacts: Contacts::new(clock.read(now).time, (id.0 % 100) as f64 / 100.0),
            dials: Vec::new(),
            next_report: now,
            leaving: false,
            dismissed: false,
            committing: 0,
            disk: Default::default(),
        }
    }

    pub fn report(&self, now: Time) -> Report {
        Report { leaving: self.leaving, leader_silence: self.contacts.leader_silence(now), ..self.member.report() }
    }

    pub fn has_joined(&self) -> bool {
        self.member.map().member(self.id).is_some()
    }

    pub fn may_exit(&self) -> bool {
        let map = self.member.map();
        let draining = map.member(self.id).is_none_or(|me| me.state != larder_placement::MemberState::Up);
        self.leaving && (self.dismissed || (draining && !self.member.holds_copies()))
    }
}
