//! What a member does as time passes: heartbeats, expiry and tidying.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use larder_engine::Cursor;
use larder_placement::{ClusterMap, MemberId, Shard, Time};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::{
    backfill,
    message::{Body, Message, RequestId},
    protocol::{copies::Copies, copy::Copy, network::Network, primary::Primary},
};

const BUSY_TICK: Duration = Duration::from_millis(5);
const IDLE_TICK: Duration = Duration::from_millis(100);
const TIDY: Duration = Duration::from_secs(2);
/// How long the operator has to deliver a map before a peer that has it is asked.
const ASK_FOR_MAP: Duration = Duration::from_millis(50);
/// How many items one round looks at for expiry.
const EXPIRY_ROUND: usize = 5_000;
/// In a cluster of more members than the first, each is watched by only so many of those that it shares a partition with.
const WATCHERS: (usize, usize) = (8, 3);
/// An origin that the map does not have is either gone or newer than the map. After this long, it is gone.
const STRANGER: Duration = Duration::from_secs(120);
/// One that has been seen to leave the map, or that the operator's own map still lacks, is gone once it can no longer be
/// retrying anything.
const LEFT: Duration = Duration::from_secs(20);

/// A member that the map lacks, and for which answers are still kept.
struct Stranger {
    since: Time,
    was_seen_to_leave: bool,
}

impl Stranger {
    fn is_gone(&self, is_map_fresh: bool, now: Time) -> bool {
        now.since(self.since) > if self.was_seen_to_leave || is_map_fresh { LEFT } else { STRANGER }
    }
}

pub struct Upkeep {
    last_tick: Time,
    next_round: Time,
    next_tidy: Time,
    next_chime: Time,
    ask_for_map: Option<Time>,
    /// The members that this one watches.
    neighbours: BTreeSet<MemberId>,
    strangers: BTreeMap<MemberId, Stranger>,
    was_silent: Vec<MemberId>,
    /// Partitions yet to be looked at in this pass of expiry, and the place in the last of them.
    expiring: (Vec<Shard>, Cursor),
}

impl Upkeep {
    pub fn new(now: Time) -> Self {
        Self {
            last_tick: now,
            next_round: now,
            next_tidy: now,
            next_chime: now,
            ask_for_map: None,
            neighbours: BTreeSet::new(),
            strangers: BTreeMap::new(),
            was_silent: Vec::new(),
            expiring: Default::default(),
        }
    }

    pub fn handle_map(&mut self, map: &ClusterMap, before: &ClusterMap, me: MemberId, now: Time) {
        let left = before.members.iter().filter(|member| map.member(member.id).is_none());
        self.strangers.extend(left.map(|member| (member.id, Stranger { since: now, was_seen_to_leave: true })));
        self.neighbours.clear();
        // The next in a ring, so that a member is watched even if it shares no partition.
        let storage = || map.members.iter().filter(|member| member.stores() && member.is_live()).map(|it| it.id);
        self.neighbours.extend(storage().find(|&id| id > me).or(storage().next()));
        self.neighbours.extend(watched(map, me));
        for cache in &map.caches {
            // Whether a partition without a live copy starts over depends on who still hears its holders.
            let stranded = cache.partitions.iter().filter(|it| it.primary().is_some_and(|id| !map.is_live(id)));
            self.neighbours.extend(stranded.flat_map(|partition| &partition.in_sync));
        }
        self.ask_for_map = None;
    }

    /// `is_busy` says that something else waits for time to pass.
    pub fn next_tick(&self, is_busy: bool) -> Time {
        if is_busy || self.ask_for_map.is_some() { self.last_tick + BUSY_TICK } else { self.next_round }
    }

    /// Returns whether a round is due.
    pub fn tick(&mut self, network: &mut Network, copies: &mut Copies) -> bool {
        let now = network.now.time;
        let gap = now.since(std::mem::replace(&mut self.last_tick, now));
        if gap > 3 * IDLE_TICK {
            network.peers.excuse(gap, now);
        }
        let rate = copies.shared.config.transfer_rate as f64;
        let allowance = &mut copies.allowance.bytes;
        *allowance = (*allowance as f64 + rate * gap.as_secs_f64()).min(rate * 4.0 * BUSY_TICK.as_secs_f64()) as isize;
        self.fetch_map(network, now);
        copies.shared.pressures.forget_old(now);
        now >= self.next_round
    }

    /// Whether this round is the one of its second in which every copy is looked at, changed or not.
    pub fn is_thorough(&self, now: Time) -> bool {
        now >= self.next_chime
    }

    /// With `is_choosing`, items are being evicted or offloaded, so primaries must soon know which are in use.
    pub fn round(&mut self, network: &mut Network, copies: &mut Copies, is_choosing: bool) {
        let map = network.map.clone();
        let now = network.now.time;
        self.next_round = now + IDLE_TICK.min(map.heartbeat());
        self.watch_peers(network, &map, !copies.all.is_empty());
        if copies.shared.waiting_bytes > 0 || self.is_thorough(now) {
            copies.shared.waiting_bytes =
                copies.all.values().filter_map(Copy::primary).map(Primary::waiting_bytes).sum();
        }
        if is_choosing || self.is_thorough(now) {
            report_reads(network, copies, &map);
        }
        self.expire(network, copies, &map);
        backfill::round(network, copies);
        if self.is_thorough(now) {
            self.next_chime = now + Duration::from_secs(1);
            copies.shared.budget.ranker.clock.chime(network.now.unix_millis);
        }
        if now >= self.next_tidy {
            self.next_tidy = now + TIDY;
            self.tidy(network, copies, &map);
        }
    }

    fn fetch_map(&mut self, network: &mut Network, now: Time) {
        let Some(peer) = network.peers.ahead_of(network.map.epoch) else { return self.ask_for_map = None };
        if now >= *self.ask_for_map.get_or_insert(now + ASK_FOR_MAP) {
            network.send(peer, Message::WantMap);
            self.ask_for_map = Some(now + 10 * ASK_FOR_MAP);
        }
    }

    fn watch_peers(&mut self, network: &mut Network, map: &ClusterMap, holds_copies: bool) {
        let me = network.me;
        let now = network.now.time;
        let needs_majority = network.peers.needs_majority(now) && holds_copies;
        for member in map.members.iter().filter(|member| member.id != me) {
            let wanted = self.neighbours.contains(&member.id) || (needs_majority && member.stores());
            if network.peers.heartbeat_due(member.id, wanted, map, now) {
                network.ping(member.id, false);
            }
        }
        network.peers.count_majority(me, map, now);
        let silent = network.peers.silent(map, now);
        network.report_due |= silent != self.was_silent;
        self.was_silent = silent;
    }

    fn expire(&mut self, network: &mut Network, copies: &mut Copies, map: &ClusterMap) {
        let (shards, cursor) = &mut self.expiring;
        if shards.is_empty() {
            let has_ttls = |copy: &Copy| {
                let contents = &copy.ledger.log.contents;
                contents.expiring + contents.with_deadlines > 0 && copy.primary().is_some()
            };
            shards.extend(copies.all.iter().filter(|(_, copy)| has_ttls(copy)).map(|(&shard, _)| shard));
        }
        let mut count = EXPIRY_ROUND;
        while count > 0
            && let Some(&shard) = shards.last()
        {
            let led = copies.as_primary(network, map, shard).filter(|(primary, context)| primary.has_room(context));
            let rest =
                led.and_then(|(it, mut context)| it.writer.expire(&mut context.write_context(), *cursor, &mut count));
            *cursor = rest.unwrap_or_default();
            shards.pop_if(|_| rest.is_none());
            copies.touched.push(shard);
        }
    }

    /// Drops the answers that no one will ask for again, and pings the members for which some are still kept.
    fn tidy(&mut self, network: &mut Network, copies: &mut Copies, map: &ClusterMap) {
        let now = network.now.time;
        let strangers = &mut self.strangers;
        let mut origins = BTreeSet::new();
        let is_map_fresh = !network.peers.needs_majority(now);
        for copy in copies.all.values_mut() {
            copy.ledger.answers.sweep(|origin| match strangers.get(&origin) {
                _ if origin == network.me => network.floor,
                Some(it) if it.is_gone(is_map_fresh, now) && map.member(origin).is_none() => RequestId(u64::MAX),
                _ => network.peers.floor(origin),
            });
            copy.tidy(network);
            copy.ledger.shrink();
            let oldest = network.now.unix_millis.saturating_sub(2 * copies.shared.config.deadline.as_millis() as u64);
            copy.ledger.log.contents.rejected.retain(|_, (at, _)| *at > oldest);
            origins.extend(copy.ledger.answers.all().iter().map(|answer| answer.origin));
        }
        strangers.retain(|origin, _| origins.contains(origin) && map.member(*origin).is_none());
        for origin in origins {
            if map.member(origin).is_none() {
                strangers.entry(origin).or_insert(Stranger { since: now, was_seen_to_leave: false });
            } else if origin != network.me {
                network.ping(origin, false);
            }
        }
    }
}

/// The members that have `me` among their watchers. Copies lie far apart, so a watcher seldom fails with its member.
fn watched(map: &ClusterMap, me: MemberId) -> impl Iterator<Item = MemberId> {
    let most = if map.members.len() > WATCHERS.0 { WATCHERS.1 } else { usize::MAX };
    let mut watchers = FxHashMap::<MemberId, SmallVec<[MemberId; 8]>>::default();
    for partition in map.caches.iter().flat_map(|cache| &cache.partitions) {
        for holder in partition.holders() {
            let chosen = watchers.entry(holder).or_default();
            // Starting after it spreads the work where every member holds every partition.
            let after = partition.holders().skip_while(|&other| other != holder).skip(1);
            for other in after.chain(partition.holders().take_while(|&other| other != holder)) {
                if chosen.len() >= most {
                    break;
                } else if !chosen.contains(&other) {
                    chosen.push(other);
                }
            }
        }
    }
    watchers.into_iter().filter(move |(_, chosen)| chosen.contains(&me)).map(|(member, _)| member)
}

fn report_reads(network: &mut Network, copies: &Copies, map: &ClusterMap) {
    for (&shard, copy) in &copies.all {
        let used = copy.ledger.log.contents.items.take_used();
        if !used.is_empty()
            && let Some((_, partition)) = map.partition(shard)
            && let Some(primary) = partition.primary()
        {
            network.tell(primary, shard, partition.epoch, Body::Used(used));
        }
    }
}
