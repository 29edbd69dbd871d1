//! What a member makes of its peers' messages, and of the links that carry them.

use std::sync::Arc;

use larder_engine::pin;
use larder_placement::{ClusterMap, Epoch, MemberId, MemberState, Shard, stored};

use crate::{Body, Member, Message, Output, member::scope, message::Outcome, preload::TOGETHER};

impl Member {
    /// As [`Member::handle_message`] for each in turn, but faster.
    pub fn handle_messages(&mut self, from: MemberId, messages: &mut Vec<Message>) {
        let (mut messages, mut guard, map) = (messages.drain(..), pin(), self.cx.map.clone());
        while messages.len() > 0 {
            self.preload_for(&messages.as_slice()[..messages.len().min(TOGETHER)]);
            for message in messages.by_ref().take(TOGETHER) {
                match message {
                    // Counting one more owner of the map would wait for every store to memory that is under way.
                    Message::Partition { shard, epoch, body } if Arc::ptr_eq(&map, &self.cx.map) => {
                        self.handle_body(&map, from, shard, epoch, body);
                    }
                    message => self.handle_message(from, message),
                }
                guard.renew();
            }
        }
    }

    pub fn handle_message(&mut self, from: MemberId, message: Message) {
        let (now, cx) = (self.cx.now.time, &mut self.cx);
        match message {
            Message::Ping { sent, lease, news } => {
                let learned = news.epoch > cx.peers.epoch(from);
                let lease = cx.peers.handle_ping(from, lease, news, &cx.map, now);
                cx.send(from, Message::Pong { sent, lease, vouches: cx.map.is_live(from), news: cx.news() });
                if learned {
                    self.retry_stalled();
                }
            }
            Message::Pong { sent, lease, vouches, news } => {
                // A member that stays behind its peers' map must not serve on their word.
                cx.peers.handle_pong(from, sent, lease, vouches && news.epoch <= cx.map.epoch, news, now);
                if !cx.has_standing() {
                    cx.peers.count_majority(cx.me, &cx.map, now);
                }
                self.retry_stalled();
            }
            Message::Pressure { limit, level, evict } if cx.map.member(from).is_some() => {
                cx.pressures.handle(from, limit, level, evict, now);
                self.upkeep.debts_due |= evict > 0;
                self.retry_stalled();
            }
            Message::Pressure { .. } => {}
            Message::Offload { cache, bytes } => self.offloader.handle_ask(from, cache, bytes, now),
            Message::Events { shard, epoch, events } => self.handle_events(from, shard, epoch, events),
            Message::Vouch { cache, sent } => self.listening.handle_question(from, cache, sent, now),
            Message::Vouched { cache, epoch, sent } if epoch == cx.map.epoch => {
                self.listening.handle_vouched(&cx.map, from, cache, sent.min(now))
            }
            Message::Vouched { .. } => {}
            Message::Aside(bytes) => cx.out.push_back(Output::Aside(from, bytes)),
            Message::WantMap => cx.send(from, Message::Map(stored::encode(&cx.map).into())),
            Message::Map(bytes) => {
                // A map that this release cannot read comes from the operator too, where the error is logged.
                if let Ok(map) = stored::decode(&bytes) {
                    self.handle_map(Arc::new(map));
                }
            }
            Message::Response { shard, epoch, id, outcome } => {
                self.router.handle_response(cx, shard, epoch, id, outcome)
            }
            Message::Partition { shard, epoch, body } => {
                self.handle_body(&self.cx.map.clone(), from, shard, epoch, body)
            }
        }
    }

    fn handle_body(&mut self, map: &ClusterMap, from: MemberId, shard: Shard, epoch: Epoch, body: Body) {
        let cx = &mut self.cx;
        let Some(scope) = scope(map, shard).filter(|scope| scope.partition.epoch == epoch) else {
            // The sender is behind, and learns so from the ping.
            return if from != cx.me {
                cx.ping(from, false)
            };
        };
        let Some(copy) = self.copies.get_mut(&shard) else { return };
        if let Body::Request(request) = &body {
            let known = map.member(from).is_some_and(|sender| sender.state != MemberState::Ended);
            if !known || request.id < cx.peers.floor(from) || request.operation.check_limits(crate::MAX_VALUE).is_err()
            {
                return;
            }
            self.served += 1;
            if let Some(reply) = copy.read_now(cx, scope, &request.operation) {
                return cx.respond(from, shard, epoch, request.id, Outcome::Reply(reply));
            }
        }
        copy.handle(cx, scope, from, body);
        // A follower has done all that it can, and only its memory is yet to be counted.
        if copy.is_waiting_or_leading() {
            self.touch(shard);
        } else {
            self.memory.take_from(copy);
        }
    }

    /// Messages to or from `peer` may have been lost. None from before this call may be delivered after it.
    pub fn handle_link_reset(&mut self, peer: MemberId) {
        let map = self.cx.map.clone();
        self.router.handle_link_reset(peer);
        self.listening.handle_link_reset(&map, peer);
        for (&shard, copy) in &mut self.copies {
            if let Some(scope) = scope(&map, shard).filter(|scope| scope.partition.has_holder(peer)) {
                copy.handle_link_reset(scope, peer);
                self.touched.push(shard);
            }
        }
        if map.member(peer).is_some() {
            self.cx.peers.handle_reset(peer);
            self.cx.ping(peer, false);
        }
    }

    /// Nothing at `peer`'s address answers as that member.
    pub fn handle_refusal(&mut self, peer: MemberId) {
        self.cx.report_due |= self.cx.peers.handle_refusal(peer);
    }
}
