//! This member as a listener to a cache's events, for its subscribers and its near cache.
//!
//! It keeps a position in each partition and gives that to each new primary, which replays what came after or says
//! that it cannot. To learn that it has missed nothing lately, it asks the primaries to vouch for that.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use larder_partition::Event;
use larder_placement::{CacheId, ClusterMap, Epoch, MemberId, Replication, Shard, Time};
use larder_values::Seq;

use crate::{
    message::{Body, Events, Message},
    protocol::{copies::Copies, network::Network, output::Output, primary::Primary},
};

/// A question that cannot be answered in this time is dropped. Its sender asks again.
const VOUCH_WITHIN: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Unasked,
    Asked,
    Live,
}

/// What has been heard of one partition.
#[derive(Clone, Copy, Default)]
pub struct Line {
    state: State,
    /// Every event from the first answer up to here has been passed on, or a gap has.
    pub heard: Option<Seq>,
    /// Counts the gaps.
    pub generation: u32,
    /// Every change that was acknowledged before this time has been heard of.
    pub complete_at: Time,
}

#[derive(Default)]
pub struct Listening {
    pub lines: BTreeMap<CacheId, Vec<Line>>,
    /// The caches that have a near cache.
    pub near: Vec<CacheId>,
    /// Some line is unasked, and may be asked now.
    is_waiting: bool,
    pub is_due: bool,
    /// As a primary: who wants to know that it has heard everything, of which cache, its time, and until when.
    questions: Vec<(MemberId, CacheId, Time, Time)>,
}

pub fn ask_to_vouch(network: &mut Network, cache: CacheId) {
    let partitions = network.map.cache(cache).into_iter().flat_map(|cache| &cache.partitions);
    let sent = network.now.time;
    let primaries = BTreeSet::from_iter(partitions.filter_map(|partition| partition.primary()));
    for to in primaries {
        network.send(to, Message::Vouch { cache, sent });
    }
}

impl Listening {
    pub fn is_stalled(&self) -> bool {
        self.is_waiting || !self.questions.is_empty()
    }

    pub fn handle_link_reset(&mut self, map: &ClusterMap, peer: MemberId) {
        for (cache, lines) in self.lines.iter_mut().filter_map(|(&id, lines)| Some((map.cache(id)?, lines))) {
            let led =
                lines.iter_mut().zip(&cache.partitions).filter(|(_, partition)| partition.primary() == Some(peer));
            for (line, _) in led {
                line.state = State::Unasked;
            }
            self.is_waiting = true;
            self.is_due = true;
        }
    }

    pub fn handle_question(&mut self, from: MemberId, cache: CacheId, sent: Time, now: Time) {
        self.questions.retain(|question| (question.0, question.1) != (from, cache));
        self.questions.push((from, cache, sent, now + VOUCH_WITHIN));
        self.is_due = true;
    }

    pub fn handle_vouched(&mut self, map: &ClusterMap, from: MemberId, cache: CacheId, sent: Time) {
        let Some((cache, lines)) = map.cache(cache).zip(self.lines.get_mut(&cache)) else { return };
        for (line, partition) in lines.iter_mut().zip(&cache.partitions) {
            if line.state == State::Live && partition.primary() == Some(from) {
                line.complete_at = line.complete_at.max(sent);
            }
        }
    }

    /// Whether every change from now on will be heard of, or a gap in its place.
    pub fn is_listening(&self, cache: CacheId) -> bool {
        self.lines.get(&cache).is_some_and(|lines| lines.iter().all(|line| line.heard.is_some()))
    }

    /// Brings the lines in step with the map, which was `before`, and with what is wanted.
    pub fn update_lines(&mut self, network: &mut Network, before: &ClusterMap) {
        let map = &network.map;
        let mut old = std::mem::take(&mut self.lines);
        for cache in map.caches.iter().filter(|it| network.listened.contains(&it.id) || self.near.contains(&it.id)) {
            let mut lines = old.remove(&cache.id).unwrap_or_else(|| vec![Line::default(); cache.partitions.len()]);
            let mut has_gap = false;
            for ((line, now), was) in
                lines.iter_mut().zip(&cache.partitions).zip(before.cache(cache.id).iter().flat_map(|it| &it.partitions))
            {
                // What such a primary had acknowledged may be gone, and its positions used again.
                let lost_writes = cache.settings.replication == Replication::Async
                    && was.primary().is_some_and(|primary| !map.is_live(primary) && now.primary() != Some(primary));
                if line.heard.is_some() && (now.origin != was.origin || lost_writes) {
                    line.heard = Some(Seq(u64::MAX));
                    has_gap = true;
                    line.generation += 1;
                }
                line.state = if now.epoch == was.epoch { line.state } else { State::Unasked };
            }
            network
                .out
                .extend((has_gap && network.listened.contains(&cache.id)).then_some(Output::Events(cache.id, None)));
            self.lines.insert(cache.id, lines);
            self.is_waiting = true;
            self.is_due = true;
        }
    }

    /// `heed` is given each event that is new.
    pub fn handle_events(
        &mut self,
        network: &mut Network,
        from: MemberId,
        (shard, epoch): (Shard, Epoch),
        Events { after, through, events }: Events,
        heed: impl FnMut(&Event),
    ) {
        let Some(line) = self.lines.get_mut(&shard.cache).and_then(|lines| lines.get_mut(shard.partition.index()))
        else {
            return network.tell(from, shard, epoch, Body::Unlisten);
        };
        let is_current = network.map.partition(shard).is_some_and(|(_, partition)| partition.epoch == epoch);
        if !is_current || line.state != if after.is_some() { State::Live } else { State::Asked } {
            return;
        }
        // It follows something that was lost with a link.
        if after > line.heard {
            line.state = State::Unasked;
            self.is_waiting = true;
            self.is_due = true;
            return;
        }
        let heard = line.heard.replace(through);
        let events = events.map(|all| Vec::from_iter(all.into_iter().filter(|event| Some(event.version) > heard)));
        line.state = State::Live;
        line.generation += u32::from(events.is_none());
        events.iter().flatten().for_each(heed);
        if network.listened.contains(&shard.cache) && events.as_ref().is_none_or(|events| !events.is_empty()) {
            network.out.push_back(Output::Events(shard.cache, events));
        }
    }

    /// Asks for the lines that are not live, and answers the questions that can be answered.
    pub fn tend_lines(&mut self, network: &mut Network, copies: &Copies) {
        let map = network.map.clone();
        let joined = map.member(network.me).map_or(map.epoch, |me| me.since);
        let waiting = std::mem::take(&mut self.is_waiting);
        for (cache, lines) in
            self.lines.iter_mut().filter(|_| waiting).filter_map(|(&id, lines)| Some((map.cache(id)?, lines)))
        {
            for (line, (shard, partition)) in lines.iter_mut().zip(cache.shards()) {
                let Some(primary) = partition.primary().filter(|_| line.state == State::Unasked) else { continue };
                if network.reaches(primary, partition.epoch.max(joined)) {
                    network.tell(primary, shard, partition.epoch, Body::Listen(line.heard));
                    line.state = State::Asked;
                } else {
                    self.is_waiting = true;
                }
            }
        }
        self.questions.retain(|&(from, id, sent, until)| {
            let mut is_sure = true;
            let me = network.me;
            let mut applied = Vec::new();
            let is_read_late = map.cache(id).is_some_and(|cache| cache.settings.max_staleness.is_some());
            for (shard, partition) in
                map.cache(id).iter().flat_map(|cache| cache.shards()).filter(|it| it.1.primary() == Some(me))
            {
                let copy = copies.all.get(&shard).filter(|copy| copy.primary().is_some_and(Primary::is_current));
                is_sure &= network.leased(partition).is_some() && copy.is_some();
                let shared = copy.filter(|_| is_read_late && from != me && partition.in_sync.contains(&from));
                applied.extend(shared.map(|copy| (shard.partition, copy.ledger.log.applied)));
            }
            if is_sure {
                network.send(from, Message::Vouched { cache: id, epoch: map.epoch, sent });
            }
            if is_sure && !applied.is_empty() {
                network.send(from, Message::Reached { cache: id, epoch: map.epoch, sent, applied });
            }
            !is_sure && network.now.time < until
        });
    }
}
