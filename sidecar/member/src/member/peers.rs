//! What comes from peers, and from the links that carry it.

use std::sync::Arc;

use larder_engine::pin;
use larder_partition::Event;
use larder_placement::{MemberId, Shard, stored};
use smallvec::SmallVec;

use super::Member;
use crate::{
    message::{Body, Message, Traffic},
    protocol::{copies::TOGETHER, large_values, output::Output},
};

impl Member {
    /// Handles the messages in order, and leaves the vector empty.
    pub fn handle_messages(&mut self, from: MemberId, messages: &mut Vec<Message>) {
        let mut messages = messages.drain(..);
        let mut guard = pin();
        let map = self.network.map.clone();
        while messages.len() > 0 {
            self.preload_for(&messages.as_slice()[..messages.len().min(TOGETHER)]);
            for mut message in messages.by_ref().take(TOGETHER) {
                guard.renew();
                if !self.complete(from, &mut message) {
                    continue;
                }
                match message {
                    // Counting one more owner of the map would wait for every store to memory that is under way.
                    Message::Partition { shard, epoch, body } if Arc::ptr_eq(&map, &self.network.map) => {
                        self.copies.handle(&mut self.network, &map, from, (shard, epoch), body);
                    }
                    message => self.handle_whole(from, message),
                }
            }
        }
    }

    /// Returns false if a large value of the message was lost on the way.
    fn complete(&mut self, from: MemberId, message: &mut Message) -> bool {
        let is_whole = from == self.network.me || self.network.large_values.complete(from, message);
        if let Some(lane) =
            (!is_whole).then(|| large_values::lane(message)).flatten().filter(|it| it.traffic == Traffic::Log)
        {
            self.network.tell(from, lane.shard, lane.epoch, Body::Gap { lost: false });
        }
        is_whole
    }

    fn handle_whole(&mut self, from: MemberId, message: Message) {
        let now = self.network.now.time;
        let network = &mut self.network;
        match message {
            Message::Ping { sent, lease, news } => {
                let learned = news.epoch > network.peers.epoch(from);
                let lease = network.peers.handle_ping(from, lease, news, &network.map, now);
                network.send(
                    from,
                    Message::Pong { sent, lease, vouches: network.map.is_live(from), news: network.news() },
                );
                if learned {
                    self.retry_stalled();
                }
            }
            Message::Pong { sent, lease, vouches, news } => {
                // A member that stays behind its peers' map must not serve on their word.
                network.peers.handle_pong(from, sent, lease, vouches && news.epoch <= network.map.epoch, news, now);
                if !network.has_standing() {
                    network.peers.count_majority(network.me, &network.map, now);
                }
                self.retry_stalled();
            }
            Message::Pressure { limit, level, evict } if network.map.member(from).is_some() => {
                self.copies.shared.pressures.handle(from, limit, level, evict, now);
                self.debts_due |= evict > 0;
                self.retry_stalled();
            }
            Message::Pressure { .. } => {}
            Message::Offload { cache, bytes } => self.offloader.handle_ask(from, cache, bytes, now),
            Message::Events { shard, epoch, events } => {
                let heed = |event: &Event| self.near.invalidate(shard.cache, &event.key);
                self.listening.handle_events(network, from, (shard, epoch), events, heed);
            }
            Message::Vouch { cache, sent } => self.listening.handle_question(from, cache, sent, now),
            Message::Vouched { cache, epoch, sent } if epoch == network.map.epoch => {
                self.listening.handle_vouched(&network.map, from, cache, sent.min(now))
            }
            Message::Vouched { .. } => {}
            Message::Reached { cache, epoch, sent, applied } if epoch == network.map.epoch => {
                self.copies.handle_reached(&network.map, from, cache, &applied, sent.min(now))
            }
            Message::Reached { .. } => {}
            Message::Aside(bytes) => network.out.push_back(Output::Aside(from, bytes)),
            Message::WantMap => network.send(from, Message::Map(stored::encode(&network.map).into())),
            Message::Load(load) => network.large_values.handle_load(from, load, now),
            Message::Loaded(lane) => {
                network.large_values.handle_loaded(from, lane, now);
                network.send_chunks(from);
            }
            Message::Woken { shard, epoch, id, key } => self.waits.handle_woken(network, (from, shard, epoch), id, key),
            Message::Map(bytes) => {
                // A map that this release cannot read comes from the operator too, where the error is logged.
                if let Ok(map) = stored::decode(&bytes) {
                    self.handle_map(Arc::new(map));
                }
            }
            Message::Response { shard, epoch, id, outcome } => {
                self.router.handle_response(network, shard, epoch, id, outcome)
            }
            Message::Partition { shard, epoch, body } => {
                let map = network.map.clone();
                self.copies.handle(network, &map, from, (shard, epoch), body);
            }
        }
    }

    fn preload_for(&self, messages: &[Message]) {
        let answered =
            |message: &Message| if let Message::Response { shard, .. } = message { Some(*shard) } else { None };
        self.router.preload(&SmallVec::<[Shard; TOGETHER]>::from_iter(messages.iter().filter_map(answered)));
        self.copies.preload_for(messages.iter().filter_map(|message| match message {
            Message::Partition { shard, body, .. } => Some((*shard, body)),
            _ => None,
        }));
    }

    /// Messages to or from `peer` may have been lost. None from before this call may be delivered after it.
    pub fn handle_link_reset(&mut self, peer: MemberId) {
        self.network.large_values.handle_link_reset(peer);
        self.router.handle_link_reset(peer);
        self.waits.handle_link_reset(peer);
        self.listening.handle_link_reset(&self.network.map, peer);
        self.copies.handle_link_reset(&self.network.map, peer);
        if self.network.map.member(peer).is_some() {
            self.network.peers.handle_reset(peer);
            self.network.ping(peer, false);
        }
    }

    /// Nothing at `peer`'s address answers as that member.
    pub fn handle_refusal(&mut self, peer: MemberId) {
        self.network.report_due |= self.network.peers.handle_refusal(peer);
    }
}
