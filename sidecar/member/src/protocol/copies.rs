//! All of a member's copies, and which of them have something to do.

use std::collections::BTreeSet;

use larder_engine::{pin, preload, preload_value};
use larder_partition::{Contents, DiskTicket, RequestOptions, Scope, Source};
use larder_placement::{CacheId, ClusterMap, Epoch, MemberId, MemberState, PartitionId, Shard, Time};
use larder_values::{MAX_VALUE, Seq};
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::{
    copy::Copy,
    network::Network,
    primary::Primary,
    primary_context::{PrimaryContext, Shared},
    transfer::Allowance,
};
use crate::{
    config::Config,
    message::{Body, Outcome},
};

/// How many operations wait for the processor's cache together.
pub const TOGETHER: usize = 16;

pub struct Copies {
    pub all: FxHashMap<Shard, Copy>,
    /// The copies that this member has lost by being down, for as long as it is.
    pub aside: FxHashMap<Shard, Copy>,
    pub shared: Shared,
    /// The copies that have had input, and those that wait for a heartbeat or for time to pass.
    pub touched: Vec<Shard>,
    stalled: FxHashSet<Shard>,
    /// `touched` has some of the latter, which no input has brought into the processor's cache.
    has_retried: bool,
    /// The copies with a snapshot to send. Those with dirty items sort first, then sole copies.
    filling: BTreeSet<(bool, bool, Shard)>,
    pub chunks_due: bool,
    pub allowance: Allowance,
    /// The primaries that have something for a store.
    pub owing: BTreeSet<Shard>,
    /// The copies with a store that have begun here from nothing, since these were last taken.
    pub started: BTreeSet<Shard>,
    /// Bytes that have come in, and been dropped, since these were last taken.
    pub grown: usize,
    pub dropped: usize,
    /// How many requests have come to them.
    pub served: u64,
}

impl Copies {
    pub fn new(config: Config) -> Self {
        Self {
            all: FxHashMap::default(),
            aside: FxHashMap::default(),
            shared: Shared::new(config),
            touched: Vec::new(),
            stalled: FxHashSet::default(),
            has_retried: false,
            filling: BTreeSet::new(),
            chunks_due: false,
            allowance: Allowance::default(),
            owing: BTreeSet::new(),
            started: BTreeSet::new(),
            grown: 0,
            dropped: 0,
            served: 0,
        }
    }

    pub fn of_cache(&self, cache: CacheId) -> impl Iterator<Item = (Shard, &Copy)> {
        self.all.iter().filter(move |(shard, _)| shard.cache == cache).map(|(&shard, copy)| (shard, copy))
    }

    pub fn contents(&self) -> impl Iterator<Item = &Contents> {
        self.all.values().map(|copy| &copy.ledger.log.contents)
    }

    /// `None` unless this member is the partition's primary. `map` is that of `network`.
    pub fn as_primary<'a>(
        &'a mut self,
        network: &'a mut Network,
        map: &'a ClusterMap,
        shard: Shard,
    ) -> Option<(&'a mut Primary, PrimaryContext<'a>)> {
        self.all.get_mut(&shard)?.as_primary(network, &mut self.shared, Scope::of(map, shard)?)
    }

    pub fn touch(&mut self, shard: Shard) {
        if self.touched.last() != Some(&shard) {
            self.touched.push(shard);
        }
    }

    /// Whether something waits for time to pass.
    pub fn is_busy(&self) -> bool {
        !self.stalled.is_empty() || !self.filling.is_empty() || self.shared.pressures.has_debts()
    }

    pub fn retry_stalled(&mut self) {
        self.has_retried |= !self.stalled.is_empty();
        self.touched.extend(self.stalled.drain());
        self.chunks_due = true;
    }

    /// The map of `network` has replaced `before`.
    pub fn handle_map(&mut self, network: &Network, before: &ClusterMap) {
        let map = &network.map;
        let me = network.me;
        let budget = &mut self.shared.budget;
        let same = |shard: Shard, copy: &Copy| Some(map.partition(shard)?.1).filter(|it| it.origin == copy.origin);
        let is_down = map.member(me).is_some_and(|me| matches!(me.state, MemberState::Down { .. }));
        for (shard, mut copy) in self.all.extract_if(|&shard, it| same(shard, it).is_none_or(|it| !it.has_holder(me))) {
            if let Some((_, left)) = before.partition(shard).filter(|(_, left)| left.in_sync.contains(&me))
                && is_down
                && copy.is_in_step()
            {
                copy.set_aside(left.epoch);
                self.aside.insert(shard, copy);
            }
        }
        self.aside.retain(|&shard, copy| same(shard, copy).is_some_and(|it| is_down || it.filling.contains(&me)));
        budget.evicted_lasting.retain(|&id, _| map.cache(id).is_some());
        // A cache's store may be known before the cache is.
        budget.trust.retain(|&id, _| map.cache(id).is_some() || before.cache(id).is_none());
        for cache in &map.caches {
            budget.trust.entry(cache.id).or_default();
            for (shard, partition) in cache.shards().filter(|(_, partition)| partition.has_holder(me)) {
                let before = before.partition(shard);
                if before.is_none_or(|(_, before)| before.epoch != partition.epoch) {
                    let is_first = partition.primary() == Some(me) && !self.all.contains_key(&shard);
                    self.started.extend((is_first && cache.settings.store.is_some()).then_some(shard));
                    let copy = self.all.entry(shard).or_insert_with(|| {
                        let mut kept = self.aside.remove(&shard);
                        if let Some(it) = &mut kept {
                            it.ledger.log.contents.recount(cache, network.now.unix_millis);
                        }
                        kept.unwrap_or_else(|| Copy::new(budget, cache, partition.origin))
                    });
                    copy.enter_epoch(network, Scope { shard, cache, partition }, before);
                    self.touched.push(shard);
                }
            }
        }
        self.owing.retain(|shard| self.all.contains_key(shard));
        self.started.retain(|shard| map.cache(shard.cache).is_some());
        self.shared.view_due = true;
    }

    /// `map` is that of `network`.
    pub fn handle(
        &mut self,
        network: &mut Network,
        map: &ClusterMap,
        from: MemberId,
        about: (Shard, Epoch),
        body: Body,
    ) {
        let (shard, epoch) = about;
        let Some(scope) = Scope::of(map, shard).filter(|scope| scope.partition.epoch == epoch) else {
            // The sender is behind, and learns so from the ping.
            return if from != network.me {
                network.ping(from, false)
            };
        };
        let Some(copy) = self.all.get_mut(&shard) else { return };
        let body =
            if let Body::Request(request) = body { Body::RequestOn(request, RequestOptions::NONE) } else { body };
        if let Body::RequestOn(request, options) = &body {
            let known = map.member(from).is_some_and(|sender| sender.state != MemberState::Ended);
            if !known || request.id < network.peers.floor(from) || request.operation.check_limits(MAX_VALUE).is_err() {
                return;
            }
            self.served += 1;
            if let Some(reply) = copy.read_now(network, scope, &request.operation, *options) {
                return network.respond(scope, from, request.id, Outcome::Reply(options.fit(reply)));
            }
        }
        copy.handle(network, &mut self.shared, scope, from, body);
        // A follower has done all that it can, and only its memory is yet to be counted.
        if copy.is_waiting_or_leading() {
            self.touch(shard);
        } else {
            count_memory(copy, &mut self.grown, &mut self.dropped);
        }
    }

    pub fn handle_reached(
        &mut self,
        map: &ClusterMap,
        from: MemberId,
        cache: CacheId,
        applied: &[(PartitionId, Seq)],
        sent: Time,
    ) {
        for &(partition, applied) in applied {
            let shard = Shard { cache, partition };
            let is_led = map.partition(shard).is_some_and(|(_, partition)| partition.primary() == Some(from));
            if let Some(it) = self.all.get_mut(&shard).filter(|_| is_led) {
                it.handle_reached(applied, sent);
            }
        }
    }

    /// The next read of a copy that lags has to come this way.
    pub fn shut_lagging(&self, map: &ClusterMap) {
        for cache in map.caches.iter().filter(|cache| cache.settings.max_staleness.is_some()) {
            for (_, copy) in self.of_cache(cache.id) {
                copy.ledger.log.contents.items.shut();
            }
        }
    }

    pub fn handle_link_reset(&mut self, map: &ClusterMap, peer: MemberId) {
        for (&shard, copy) in &mut self.all {
            if let Some(scope) = Scope::of(map, shard).filter(|scope| scope.partition.has_holder(peer)) {
                copy.handle_link_reset(scope, peer);
                self.touched.push(shard);
            }
        }
    }

    pub fn handle_disk_read(&mut self, network: &mut Network, ticket: &DiskTicket, value: &[u8]) {
        let map = network.map.clone();
        let budget = &mut self.shared.budget;
        let log = self.all.get_mut(&ticket.shard).map(|copy| &mut copy.ledger.log);
        budget.commits_due |= log.as_ref().is_some_and(|log| log.contents.tracker.is_due(&ticket.key));
        budget.disk.handle_read(map.cache(ticket.shard.cache).zip(log), ticket, value, network.now);
        if let Some((copy, scope)) = self.all.get_mut(&ticket.shard).zip(Scope::of(&map, ticket.shard)) {
            copy.handle_recalled(network, &mut self.shared, scope);
        }
        if let Some((primary, mut context)) = self.as_primary(network, &map, ticket.shard) {
            primary.end_load(&mut context, &ticket.key, Source::Disk);
            // At once, before the offloader can take the chunk's items away again.
            if primary.followers.is_filling() && context.ledger.log.contents.recalling.is_empty() {
                self.chunks_due = true;
                self.send_chunks(network);
            }
        }
        self.touch(ticket.shard);
    }

    /// Has each copy that has been touched do all that it can.
    pub fn advance(&mut self, network: &mut Network) {
        let map = network.map.clone();
        let mut touched = std::mem::take(&mut self.touched);
        let mut guard = pin();
        let are_cold = std::mem::take(&mut self.has_retried);
        for (index, &shard) in touched.iter().enumerate() {
            guard.renew();
            if are_cold && index % TOGETHER == 0 {
                self.preload(touched[index..].iter().take(TOGETHER).copied());
            }
            let (Some(scope), Some(copy)) = (Scope::of(&map, shard), self.all.get_mut(&shard)) else { continue };
            if copy.advance(network, &mut self.shared, scope) {
                self.stalled.insert(shard);
            }
            count_memory(copy, &mut self.grown, &mut self.dropped);
            if copy.primary().is_some_and(|primary| primary.followers.is_filling()) {
                let is_dirty = copy.ledger.log.contents.tracker.dirty() > 0;
                self.want_chunks(scope, is_dirty);
            }
            if scope.cache.settings.store.is_some() {
                self.note_owing(shard);
            }
        }
        touched.clear();
        self.touched = touched;
    }

    fn want_chunks(&mut self, scope: Scope, is_dirty: bool) {
        if !(0..4).any(|rank| self.filling.contains(&(rank & 2 != 0, rank & 1 != 0, scope.shard))) {
            self.filling.insert((!is_dirty, scope.partition.in_sync.len() > 1, scope.shard));
        }
        self.chunks_due = true;
    }

    /// Returns whether that left a copy with something to do.
    pub fn send_chunks(&mut self, network: &mut Network) -> bool {
        let Self { all, shared, filling, allowance, touched, .. } = self;
        if !std::mem::take(&mut self.chunks_due) || filling.is_empty() {
            return false;
        }
        allowance.unanswered.clear();
        filling.retain(|(.., shard)| {
            let followers = all.get(shard).and_then(Copy::primary).map(|primary| &primary.followers);
            followers.filter(|it| it.is_filling()).inspect(|it| it.count_unanswered(allowance)).is_some()
        });
        let map = network.map.clone();
        for &(.., shard) in &*filling {
            if let Some((copy, scope)) = all.get_mut(&shard).zip(Scope::of(&map, shard))
                && let Some((primary, mut context)) = copy.as_primary(network, shared, scope)
                && primary.followers.send_chunks(&mut context, allowance)
            {
                touched.push(shard);
            }
        }
        !touched.is_empty()
    }

    /// Keeps the list of partitions that have something for a store.
    pub fn note_owing(&mut self, shard: Shard) {
        let owes = self.all.get(&shard).is_some_and(|copy| {
            let due = copy.ledger.log.contents.tracker.due();
            copy.primary().is_some_and(|primary| due + primary.writer.commits.moved_up() > 0)
        });
        if owes {
            self.shared.budget.commits_due |= self.owing.insert(shard);
        } else if !self.owing.is_empty() {
            self.owing.remove(&shard);
        }
    }

    /// Tells the processor what is about to be needed. Neighbouring operations are seldom in one partition, so a
    /// copy's own state is as likely to be out of its cache as an item is.
    fn preload(&self, shards: impl Iterator<Item = Shard>) {
        let copies = SmallVec::<[&Copy; TOGETHER]>::from_iter(shards.filter_map(|shard| self.all.get(&shard)));
        // Each pass follows pointers that the one before asked for.
        for &copy in &copies {
            preload_value(copy);
        }
        for copy in &copies {
            copy.preload();
        }
    }

    /// The copies and the items that the bodies speak of.
    pub fn preload_for<'a>(&self, bodies: impl Iterator<Item = (Shard, &'a Body)>) {
        let found = bodies.filter_map(|(shard, body)| Some((self.all.get(&shard)?, body)));
        let found = SmallVec::<[_; TOGETHER]>::from_iter(found);
        // A read needs only the table.
        let is_read = |body: &Body| body.request().is_some_and(|request| request.operation.command.is_read());
        for &(copy, body) in &found {
            if is_read(body) { preload_value(&copy.ledger.log.contents.items) } else { preload_value(copy) }
        }
        for &(copy, body) in &found {
            if is_read(body) { preload_value(&*copy.ledger.log.contents.items) } else { copy.preload() }
        }
        let mut lookups = SmallVec::<[_; 2 * TOGETHER]>::new();
        for &(copy, body) in &found {
            let log = &copy.ledger.log;
            let table = &copy.ledger.log.contents.items.table;
            if !is_read(body)
                && let Some(primary) = copy.primary()
            {
                primary.followers.preload();
            }
            match body {
                _ if let Some(request) = body.request() => {
                    lookups.push((table, table.hash_key(&request.operation.key)))
                }
                Body::Append { entries, .. } if !entries.is_empty() => {
                    lookups.extend(entries.iter().take(4).map(|entry| (table, table.hash_key(&entry.key))))
                }
                // Anything else may commit what is staged.
                _ => lookups.extend(log.staged().take(4).map(|hash| (table, hash))),
            }
        }
        preload(lookups.iter().copied(), &pin());
    }
}

/// Counts what has come into the copy, and left it, since the last call.
fn count_memory(copy: &mut Copy, grown: &mut usize, dropped: &mut usize) {
    *grown += std::mem::take(&mut copy.ledger.log.grown).max(std::mem::take(&mut copy.ledger.log.contents.swollen));
    *dropped += std::mem::take(&mut copy.ledger.log.contents.dropped);
}
