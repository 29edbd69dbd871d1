//! Carries large values between members, a little at a time, so that neither end nor the link is held up.
//!
//! A message that has such a value waits in its [`Lane`], with all that follows it there. The value goes ahead in
//! loads, and then the message with a void in its place. So the rest of the protocol never sees a value in pieces.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use larder_partition::{Change, Command};
use larder_placement::{ClusterMap, MemberId, Shard, Time};
use larder_values::{Leaves, Reply, Value};

use crate::message::{Body, Lane, Load, Message, Outcome, Traffic};

/// A value of up to this many bytes goes within its message, and a load has about as many.
const LOAD: usize = 64 << 10;
/// The loads that one lane may have unanswered, and all lanes to one peer.
const WINDOW: usize = 2;
const PEER_WINDOW: usize = 64;
/// A lane in which nothing has moved for this long is given up.
const STUCK: Duration = Duration::from_secs(10);

struct Leaving {
    messages: VecDeque<Message>,
    /// What is left of the first message's values, once they have been taken out of it.
    values: Option<VecDeque<Leaves>>,
    /// The numbers of the next load.
    next: (u32, u32),
    unanswered: usize,
    moved_at: Time,
}

#[derive(Default)]
struct Arriving {
    values: Vec<Value>,
    /// The index of the last value's next load, until that is whole.
    next: Option<u32>,
    unanswered: usize,
    moved_at: Time,
}

#[derive(Default)]
pub struct LargeValues {
    leaving: BTreeMap<(MemberId, Lane), Leaving>,
    arriving: BTreeMap<(MemberId, Lane), Arriving>,
    /// Bytes that have come in since this was last taken.
    pub grown: usize,
}

fn has_value(reply: &Reply) -> bool {
    matches!(reply, Reply::Whole(_)) || matches!(reply, Reply::Many(replies) if replies.iter().any(has_value))
}

pub fn lane(message: &Message) -> Option<Lane> {
    let (shard, epoch, traffic) = match *message {
        Message::Response { shard, epoch, outcome: Outcome::Reply(ref reply), .. } if has_value(reply) => {
            (shard, epoch, Traffic::Responses)
        }
        Message::Partition { shard, epoch, ref body } => match body {
            Body::Append { .. } | Body::Snapshot { .. } | Body::Chunk { .. } => (shard, epoch, Traffic::Log),
            Body::Intents { .. } | Body::History { .. } | Body::Resume { .. } => (shard, epoch, Traffic::Log),
            Body::Request(_) | Body::RequestOn(..) => (shard, epoch, Traffic::Requests),
            _ => return None,
        },
        _ => return None,
    };
    Some(Lane { shard, epoch, traffic })
}

#[inline]
fn each_value(message: &mut Message, mut visit: impl FnMut(&mut Value)) {
    match message {
        Message::Response { outcome: Outcome::Reply(Reply::Whole(whole)), .. } => visit(&mut whole.2),
        Message::Response { outcome: Outcome::Reply(Reply::Many(replies)), .. } => {
            for reply in replies {
                if let Reply::Whole(whole) = reply {
                    visit(&mut whole.2);
                }
            }
        }
        Message::Partition { body: Body::Intents { intents, .. }, .. } => {
            for intent in intents.iter_mut() {
                intent.each_value(&mut visit);
            }
        }
        Message::Partition { body: Body::Append { entries, .. }, .. } => {
            for entry in entries {
                match &mut entry.change {
                    Change::PutOpen(whole) | Change::MoveOpen(whole) => whole.open.iter_mut().for_each(&mut visit),
                    Change::Intent(intent) => intent.each_value(&mut visit),
                    _ => {}
                }
            }
        }
        Message::Partition { body: Body::Chunk { items, .. }, .. } => {
            items.iter_mut().flat_map(|item| &mut item.open).for_each(visit);
        }
        Message::Partition { body: Body::Request(request) | Body::RequestOn(request, _), .. } => {
            match &mut request.operation.command {
                Command::Step(step) => step.each_value(&mut visit),
                Command::Adopt(adoption) => adoption.items.iter_mut().flat_map(|item| &mut item.open).for_each(visit),
                command => {
                    if let Some(value) = command.open_value() {
                        visit(value);
                    }
                }
            }
        }
        _ => {}
    }
}

impl Arriving {
    fn bytes(&self) -> usize {
        self.values.iter().map(Value::size).sum()
    }
}

impl Leaving {
    /// What to send next, if anything.
    fn next(&mut self, lane: Lane, may_load: bool) -> Option<Message> {
        let first = self.messages.front_mut()?;
        let values = self.values.get_or_insert_with(|| {
            let mut large = VecDeque::new();
            each_value(first, |value| large.extend((value.size() > LOAD).then(|| Leaves::new(std::mem::take(value)))));
            large
        });
        let Some(leaves) = values.front_mut() else {
            self.values = None;
            self.next = (0, 0);
            return self.messages.pop_front();
        };
        if !may_load || self.unanswered >= WINDOW {
            return None;
        }
        let mut runs = Vec::with_capacity(LOAD + LOAD / 8);
        let kind = leaves.kind();
        let (value, index) = self.next;
        while runs.len() < LOAD && leaves.write_next(&mut runs) {}
        let is_last = values.pop_front_if(|_| runs.len() < LOAD).is_some();
        self.next = if is_last { (value + 1, 0) } else { (value, index + 1) };
        self.unanswered += 1;
        Some(Message::Load(Load { lane, value, index, is_last, kind, runs: runs.into() }))
    }
}

impl LargeValues {
    /// Gives the message back, unless it has to wait. Call [`LargeValues::send_chunks`] then.
    #[inline]
    pub fn hold(&mut self, to: MemberId, mut message: Message, now: Time) -> Option<Message> {
        let mut is_heavy = false;
        each_value(&mut message, |value| is_heavy |= value.size() > LOAD);
        let Some(lane) = (is_heavy || !self.leaving.is_empty()).then(|| lane(&message)).flatten() else {
            return Some(message);
        };
        if matches!(message, Message::Partition { body: Body::Snapshot { .. } | Body::Resume { .. }, .. }) {
            self.leaving.remove(&(to, lane));
        }
        if !is_heavy && !self.leaving.contains_key(&(to, lane)) {
            return Some(message);
        }
        let new = || Leaving { messages: VecDeque::new(), values: None, next: (0, 0), unanswered: 0, moved_at: now };
        self.leaving.entry((to, lane)).or_insert_with(new).messages.push_back(message);
        None
    }

    /// Sends what the peer is ready for.
    pub fn send_chunks(&mut self, to: MemberId, mut send: impl FnMut(Message)) {
        let lanes = self.leaving.iter().filter(|((peer, _), _)| *peer == to);
        let mut unanswered: usize = lanes.map(|(_, leaving)| leaving.unanswered).sum();
        self.leaving.retain(|&(peer, lane), leaving| {
            while let Some(message) = (peer == to).then(|| leaving.next(lane, unanswered < PEER_WINDOW)).flatten() {
                unanswered += usize::from(matches!(message, Message::Load(_)));
                send(message);
            }
            !leaving.messages.is_empty()
        });
    }

    pub fn handle_loaded(&mut self, from: MemberId, lane: Lane, now: Time) {
        if let Some(leaving) = self.leaving.get_mut(&(from, lane)) {
            leaving.unanswered = leaving.unanswered.saturating_sub(1);
            leaving.moved_at = now;
        }
    }

    /// When something last moved in the lane, if anything waits there.
    pub fn moved_at(&self, to: MemberId, lane: Lane) -> Option<Time> {
        self.leaving.get(&(to, lane)).map(|leaving| leaving.moved_at)
    }

    /// Call [`LargeValues::answer`] when there is room for more.
    pub fn handle_load(&mut self, from: MemberId, load: Load, now: Time) {
        let Load { lane, value, index, is_last, kind, runs } = load;
        let it = self.arriving.entry((from, lane)).or_default();
        it.unanswered += 1;
        it.moved_at = now;
        self.grown += runs.len();
        if (value, index) == (0, 0) {
            it.values = Vec::new();
            it.next = None;
        }
        if index == 0 && it.next.is_none() && it.values.len() == value as usize {
            it.values.push(Value::new(kind));
            it.next = Some(0);
        }
        let is_expected = it.next == Some(index) && it.values.len() == value as usize + 1;
        match it.values.last_mut().filter(|_| is_expected).and_then(|value| Leaves::add(value, &runs)) {
            Some(()) => it.next = index.checked_add(1).filter(|_| !is_last),
            None => (it.values, it.next) = (Vec::new(), None),
        }
    }

    pub fn answer(&mut self, mut send: impl FnMut(MemberId, Message)) {
        self.arriving.retain(|&(peer, lane), arriving| {
            for _ in 0..std::mem::take(&mut arriving.unanswered) {
                send(peer, Message::Loaded(lane));
            }
            !arriving.values.is_empty()
        });
    }

    /// The same for one log: of those that `may_go_on`, that which has come furthest with its value.
    pub fn answer_one(&mut self, may_go_on: impl Fn(Shard) -> bool, mut send: impl FnMut(MemberId, Message)) {
        let is_under_way = |arriving: &Arriving| arriving.next.is_some() || arriving.unanswered > 0;
        let logs = self
            .arriving
            .iter_mut()
            .filter(|((_, lane), it)| lane.traffic == Traffic::Log && may_go_on(lane.shard) && is_under_way(it));
        if let Some((&(peer, lane), arriving)) = logs.max_by_key(|(_, arriving)| arriving.bytes()) {
            for _ in 0..std::mem::take(&mut arriving.unanswered) {
                send(peer, Message::Loaded(lane));
            }
        }
    }

    /// Puts the values that came ahead of it into the message. Returns false if some of them were lost.
    #[inline]
    pub fn complete(&mut self, from: MemberId, message: &mut Message) -> bool {
        let mut voids = 0;
        each_value(message, |value| voids += usize::from(value.is_void()));
        let Some(lane) = (voids > 0).then(|| lane(message)).flatten() else { return true };
        let arrived = self.arriving.get_mut(&(from, lane)).filter(|it| it.next.is_none() && it.values.len() == voids);
        let Some(mut values) = arrived.map(|arriving| std::mem::take(&mut arriving.values).into_iter()) else {
            return false;
        };
        each_value(message, |value| {
            if value.is_void() {
                *value = values.next().unwrap_or_default();
            }
        });
        true
    }

    /// The memory of the arriving values that are to be written here. Whoever asks for a value has reserved its memory.
    pub fn written_bytes(&self) -> usize {
        let written = self.arriving.iter().filter(|((_, lane), _)| lane.traffic != Traffic::Responses);
        written.map(|(_, arriving)| arriving.bytes()).sum()
    }

    pub fn handle_link_reset(&mut self, peer: MemberId) {
        self.leaving.retain(|&(other, _), _| other != peer);
        self.arriving.retain(|&(other, _), _| other != peer);
    }

    /// Drops what is of an earlier epoch, or stuck. Returns the peers to which something has been lost by that.
    pub fn tidy(&mut self, map: &ClusterMap, now: Time) -> Vec<MemberId> {
        let is_wanted =
            |lane: &Lane| map.partition(lane.shard).is_some_and(|(_, partition)| partition.epoch <= lane.epoch);
        self.leaving.retain(|(_, lane), _| is_wanted(lane));
        self.arriving.retain(|(_, lane), arriving| is_wanted(lane) && now < arriving.moved_at + STUCK);
        self.leaving.iter().filter(|(_, leaving)| now >= leaving.moved_at + STUCK).map(|((peer, _), _)| *peer).collect()
    }
}
