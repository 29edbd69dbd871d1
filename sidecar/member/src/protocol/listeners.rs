//! The members that listen to a partition's events.

use larder_partition::{Event, Log, Scope};
use larder_placement::{MemberId, MemberState};
use larder_values::Seq;

use super::network::Network;
use crate::message::{Events, Message};

#[derive(Default)]
pub struct Listeners {
    /// The listeners that are yet to be answered, each with the position up to which it has heard.
    new: Vec<(MemberId, Option<Seq>)>,
    live: Vec<MemberId>,
    /// The last event that they have been sent.
    sent: Seq,
}

impl Listeners {
    pub fn any(&self) -> bool {
        !self.new.is_empty() || !self.live.is_empty()
    }

    pub fn remove(&mut self, member: MemberId) {
        self.live.retain(|&other| other != member);
        self.new.retain(|&(other, _)| other != member);
    }

    pub fn add(&mut self, member: MemberId, heard: Option<Seq>) {
        self.remove(member);
        self.new.push((member, heard));
    }

    /// Sends them what has been applied since the last call.
    pub fn announce(&mut self, network: &mut Network, scope: Scope, log: &mut Log) {
        let history = &log.history;
        let mut send = |to: MemberId, after: Option<Seq>, events: Option<Vec<Event>>| {
            let events = Events { after, through: log.applied, events };
            network.send(to, Message::Events { shard: scope.shard, epoch: scope.partition.epoch, events });
        };
        let before = std::mem::replace(&mut self.sent, history.last);
        if before < history.last {
            for &member in &self.live {
                send(member, Some(before), history.since(before));
            }
        }
        for (member, heard) in self.new.drain(..) {
            send(member, None, heard.map_or(Some(Vec::new()), |heard| log.events_after(heard)));
            self.live.push(member);
        }
        self.live.retain(|&member| network.map.member(member).is_some_and(|it| it.state != MemberState::Ended));
        log.history.set_wanted(self.any(), network.now.unix_millis);
    }
}
