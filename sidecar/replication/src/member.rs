//! One member: its router and all its copies, driven from outside. Each call goes to the part whose affair it is.

use std::sync::Arc;

use bytes::Bytes;
use larder_engine::pin;
use larder_partition::{
    Assurance, Command, Commit, Committed, Contents, DiskJob, DiskTicket, Event, Now, Operation, Scope, Terms, WaitId,
};
use larder_placement::{Cache, CacheId, ClusterMap, MemberId, Protocol, Report, Shard, Time, stored};
use larder_tiering::Stamp;
use larder_values::{Content, Reply, Seq, Value, Wanted};
use smallvec::SmallVec;

use crate::{
    config::Config,
    figures::{self, Totals},
    memory::{self, Memory},
    offload::Offloader,
    protocol::{
        copies::{Copies, TOGETHER},
        freight,
        message::{Body, Message, RequestId, Traffic},
        output::{LoadTicket, Output},
        post::Post,
    },
    routing::{
        listen::Listening,
        near::Near,
        router::{self, Router},
        view::{Put, View},
        waits::Waits,
    },
    stores::{self, Backlog, Retaken},
    upkeep::Upkeep,
    v1::stand_ins::{self, StandIns},
};

/// Give it the time with [`Member::set_time`], then any number of inputs, then [`Member::poll`] until that gives
/// `None`. The more inputs go into one such turn, the more is batched. The time must be read after they arrived.
pub struct Member {
    post: Post,
    router: Router,
    listening: Listening,
    near: Near,
    waits: Waits,
    stand_ins: StandIns,
    copies: Copies,
    upkeep: Upkeep,
    memory: Memory,
    offloader: Offloader,
    /// Members have asked for items to be evicted.
    debts_due: bool,
    /// How many batches it has taken for stores.
    batches: u64,
}

/// The turn, and what comes from the owner's clients and the operator.
impl Member {
    pub fn new(me: MemberId, config: Config, now: Now) -> Self {
        Self {
            post: Post::new(me, now),
            router: Router::new(&config),
            listening: Listening::default(),
            near: Near::new(config.budget, config.limits()),
            waits: Waits::default(),
            stand_ins: StandIns::default(),
            copies: Copies::new(config),
            upkeep: Upkeep::new(now.time),
            memory: Memory::default(),
            offloader: Offloader::default(),
            debts_due: false,
            batches: 0,
        }
    }

    pub fn set_time(&mut self, now: Now) {
        self.post.now = Now { time: now.time.max(self.post.now.time), ..now };
    }

    pub fn map(&self) -> &Arc<ClusterMap> {
        &self.post.map
    }

    /// Exactly one [`Output::Reply`] follows, by the deadline at the latest.
    pub fn submit(&mut self, cache: CacheId, operation: Operation) -> RequestId {
        self.submit_on(cache, operation, Terms::NONE)
    }

    /// As [`Member::submit`], but [`Reply::TooLong`] may come first. Answer that with [`Member::grant`].
    pub fn submit_on(&mut self, cache: CacheId, operation: Operation, terms: Terms) -> RequestId {
        if !self.post.map.protocol.is_first() || operation.command.is_classic() {
            return self.route(cache, operation, terms);
        }
        match stand_ins::of(&operation, &self.copies.shared.room.limits) {
            Ok(stand_in) => {
                let id = self.route(cache, stand_in, Terms { room: terms.room, ..Terms::NONE });
                if operation.command.is_read() {
                    self.stand_ins.insert(id, operation);
                }
                id
            }
            Err(failure) => {
                let id = self.router.next_id();
                router::fail(&mut self.post, id, failure);
                id
            }
        }
    }

    /// There is room for this many bytes of the reply now. With `None` it is no longer wanted.
    pub fn grant(&mut self, id: RequestId, room: Option<u32>) {
        self.router.grant(&self.post, id, room);
    }

    /// A client waits at the key, anew if it has been woken there. [`Member::poll_woken`] says when to try again.
    pub fn begin_wait(&mut self, id: WaitId, cache: CacheId, key: Bytes, wanted: Wanted) {
        self.waits.begin(id, cache, key, wanted);
    }

    pub fn end_wait(&mut self, id: WaitId) {
        self.waits.end(&mut self.post, id);
    }

    pub fn poll_woken(&mut self) -> Option<(WaitId, Bytes)> {
        self.waits.woken.pop_front()
    }

    fn route(&mut self, cache: CacheId, operation: Operation, terms: Terms) -> RequestId {
        let post = &mut self.post;
        let Some(found) = post.map.cache(cache) else { return self.router.submit(post, cache, operation, terms) };
        if let Some(near) = found.settings.near_cache
            && let Some(cache) = post.map.clone().cache(cache)
        {
            let ways = (&mut self.router, &mut self.listening);
            return self.near.submit(post, ways, cache, near.max_staleness, (operation, terms));
        }
        let is_alone = post.map.has_sole_copies(found) && !operation.command.is_read();
        let Some(reply) = is_alone.then(|| self.write_alone(cache, &operation, terms)).flatten() else {
            return self.router.submit(&mut self.post, cache, operation, terms);
        };
        let id = self.router.next_id();
        self.post.out.push_back(Output::Reply(id, reply));
        id
    }

    /// Applies the first so many at once, and returns how many. The rest are for [`Member::submit`].
    pub fn put_now<'a>(&mut self, puts: impl Iterator<Item = Put<'a>> + Clone) -> usize {
        let is_done = |put: &Put| {
            let (key, value) = (Bytes::copy_from_slice(put.place.key), Bytes::copy_from_slice(put.value));
            let operation = Operation { key, command: Command::put(value, put.expiry) };
            // One that has failed has changed nothing, and fails again on the other way.
            self.write_alone(put.place.cache(), &operation, Terms::NONE) == Some(Reply::Flag(true))
        };
        puts.take_while(is_done).count()
    }

    fn write_alone(&mut self, cache: CacheId, operation: &Operation, terms: Terms) -> Option<Reply> {
        let map = self.post.map.clone();
        let shard = Shard { cache, partition: operation.partition(map.cache(cache)?)? };
        let scope = Scope::of(&map, shard).filter(|_| !self.router.has_pending(shard))?;
        self.copies.write_alone(&mut self.post, scope, operation, terms)
    }

    /// Brings the router's queues for operations that are about to be submitted into the processor's cache.
    pub fn preload_routes<'a>(&self, operations: impl Iterator<Item = (CacheId, &'a Operation)>) {
        let shard = |(cache, operation): (CacheId, &Operation)| {
            Some(Shard { cache, partition: operation.partition(self.post.map.cache(cache)?)? })
        };
        self.router.preload(&SmallVec::<[Shard; TOGETHER]>::from_iter(operations.take(4 * TOGETHER).filter_map(shard)));
    }

    /// [`Output::Events`] follow for these caches, and no others.
    pub fn listen_to(&mut self, caches: Vec<CacheId>) {
        if std::mem::replace(&mut self.listening.wanted, caches) != self.listening.wanted {
            let map = self.post.map.clone();
            self.listening.update_lines(&mut self.post, &map);
        }
    }

    /// Whether every change from now on will be heard of, or a gap in its place.
    pub fn is_listening(&self, cache: CacheId) -> bool {
        self.listening.is_listening(cache)
    }

    pub fn handle_map(&mut self, map: Arc<ClusterMap>) {
        let post = &mut self.post;
        if map.epoch <= post.map.epoch {
            return;
        }
        let before = std::mem::replace(&mut post.map, map.clone());
        self.copies.handle_map(post, &before);
        post.peers.forget(&map, post.now.time);
        post.peers.count_majority(post.me, &map, post.now.time);
        self.upkeep.handle_map(&map, &before, post.me);
        self.router.handle_map(post);
        self.waits.handle_map(&map);
        post.freight.tidy(&map, post.now.time);
        self.listening.update_lines(post, &before);
        Vec::from_iter(post.peers.known()).into_iter().for_each(|peer| post.ping(peer, false));
        post.report_due = true;
        self.retry_stalled();
    }

    /// The operator has answered the report that was made at `sent`, and counts this member as live.
    pub fn handle_standing(&mut self, sent: Time) {
        self.post.peers.handle_operator(sent.min(self.post.now.time));
        self.retry_stalled();
    }

    pub fn set_budget(&mut self, budget: usize) {
        self.near.budget = budget;
        if std::mem::replace(&mut self.copies.shared.config.budget, budget) != budget {
            self.assess();
        }
    }

    /// Lets go of the values that long replies are being read from. Those that have changed since cannot be finished.
    pub fn call_in_loans(&mut self) {
        self.copies.contents().for_each(|contents| contents.items.call_in_loans(self.post.now.time, Seq(0)));
    }

    /// When [`Member::handle_tick`] is next due. Any input may bring that forward.
    pub fn next_tick(&self) -> Time {
        self.upkeep.next_tick(
            self.copies.is_busy()
                || self.router.is_stalled()
                || self.waits.is_stalled()
                || self.listening.is_stalled()
                || self.memory.is_tight
                || self.offloader.is_busy,
        )
    }

    pub fn handle_tick(&mut self) {
        let is_round = self.upkeep.tick(&mut self.post, &mut self.copies);
        self.debts_due = self.copies.shared.pressures.has_debts();
        if self.memory.is_tight || self.offloader.is_busy || is_round {
            self.assess();
            self.offloader.offload(&mut self.post, &mut self.copies, true);
        }
        if is_round {
            self.router.expire(&mut self.post);
            self.upkeep.round(&mut self.post, &mut self.copies);
            stores::call_stranded(&self.post, &mut self.copies);
            self.near.tend(&mut self.post, &mut self.listening);
            let stuck = self.post.freight.tidy(&self.post.map, self.post.now.time);
            stuck.into_iter().for_each(|peer| self.handle_link_reset(peer));
        }
        self.retry_stalled();
    }

    pub fn poll(&mut self) -> Option<Output> {
        while self.post.out.is_empty() && self.step() {}
        match self.post.out.pop_front() {
            Some(Output::Reply(id, reply)) if !matches!(reply, Reply::TooLong(_)) => {
                let (now, limits) = (self.post.now.unix_millis, &self.copies.shared.room.limits);
                let reply = self.near.pass(&self.post, &mut self.listening, id, reply);
                Some(Output::Reply(id, self.stand_ins.pass(id, reply, now, limits)))
            }
            None => self.copies.shared.room.disk.jobs.pop_front().map(|job| match job {
                DiskJob::Write(ticket, value) => Output::WriteDisk(ticket, value),
                DiskJob::Read(ticket) => Output::ReadDisk(ticket),
            }),
            output => output,
        }
    }

    /// Returns whether there was anything to do.
    fn step(&mut self) -> bool {
        self.waits.flush(&mut self.post);
        self.router.flush(&mut self.post);
        while !self.post.loopback.is_empty() {
            let mut messages = std::mem::take(&mut self.post.loopback);
            self.handle_messages(self.post.me, &mut messages);
            if self.post.loopback.is_empty() {
                self.post.loopback = messages;
            }
        }
        if std::mem::take(&mut self.debts_due) {
            memory::pay_debts(&mut self.post, &mut self.copies);
        }
        if std::mem::take(&mut self.offloader.is_due) {
            self.offloader.offload(&mut self.post, &mut self.copies, false);
        }
        if !self.copies.touched.is_empty() {
            self.copies.advance(&mut self.post);
            return true;
        }
        // Only now has every event that was applied been sent.
        if std::mem::take(&mut self.listening.is_due) {
            self.listening.tend_lines(&mut self.post, &self.copies);
        }
        self.copies.grown += std::mem::take(&mut self.near.grown) + std::mem::take(&mut self.post.freight.grown);
        if self.copies.grown > self.memory.stride.min(self.copies.shared.config.log_limit) {
            self.assess();
        }
        if !self.memory.is_overdrawn {
            self.post.answer_loads();
        }
        self.router.flush(&mut self.post);
        self.copies.send_chunks(&mut self.post) || !self.post.loopback.is_empty() || self.offloader.is_due
    }

    fn assess(&mut self) {
        self.memory.assess(&mut self.post, &mut self.copies, &mut self.offloader, self.near.bytes());
    }

    fn retry_stalled(&mut self) {
        self.copies.retry_stalled();
        self.router.retry_stalled();
        self.waits.retry_stalled();
        self.listening.is_due |= self.listening.is_stalled();
    }

    /// A new view, if the last one is out of date.
    pub fn poll_view(&mut self) -> Option<View> {
        let (map, copies) = (&self.post.map, &self.copies.all);
        let table = |shard: Shard| Some(copies.get(&shard)?.ledger.log.contents.items.clone());
        let tables = |cache: &Cache| Vec::from_iter(cache.shards().map(|(shard, _)| table(shard)));
        std::mem::take(&mut self.copies.shared.view_due)
            .then(|| View { map: map.clone(), tables: map.caches.iter().map(tables).collect() })
    }

    /// Whether the coordinator should have a report now, without waiting for the next regular one.
    pub fn poll_report_due(&mut self) -> bool {
        std::mem::take(&mut self.post.report_due)
    }

    /// Whether [`Member::take_commits`] has something new.
    pub fn poll_commits_due(&mut self) -> bool {
        std::mem::take(&mut self.copies.shared.room.commits_due)
    }
}

/// What comes from peers, and from the links that carry it.
impl Member {
    /// As [`Member::handle_message`] for each in turn, but faster.
    pub fn handle_messages(&mut self, from: MemberId, messages: &mut Vec<Message>) {
        let (mut messages, mut guard, map) = (messages.drain(..), pin(), self.post.map.clone());
        while messages.len() > 0 {
            self.preload_for(&messages.as_slice()[..messages.len().min(TOGETHER)]);
            for mut message in messages.by_ref().take(TOGETHER) {
                match self.complete(from, &mut message).then_some(message) {
                    None => {}
                    // Counting one more owner of the map would wait for every store to memory that is under way.
                    Some(Message::Partition { shard, epoch, body }) if Arc::ptr_eq(&map, &self.post.map) => {
                        self.copies.handle(&mut self.post, &map, from, (shard, epoch), body);
                    }
                    Some(message) => self.handle_whole(from, message),
                }
                guard.renew();
            }
        }
    }

    pub fn handle_message(&mut self, from: MemberId, mut message: Message) {
        if self.complete(from, &mut message) {
            self.handle_whole(from, message);
        }
    }

    /// Returns false if a large value of the message was lost on the way.
    fn complete(&mut self, from: MemberId, message: &mut Message) -> bool {
        let is_whole = from == self.post.me || self.post.freight.complete(from, message);
        if let Some(lane) =
            (!is_whole).then(|| freight::lane(message)).flatten().filter(|it| it.traffic == Traffic::Log)
        {
            self.post.tell(from, lane.shard, lane.epoch, Body::Gap { lost: false });
        }
        is_whole
    }

    fn handle_whole(&mut self, from: MemberId, message: Message) {
        let (now, post) = (self.post.now.time, &mut self.post);
        match message {
            Message::Ping { sent, lease, news } => {
                let learned = news.epoch > post.peers.epoch(from);
                let lease = post.peers.handle_ping(from, lease, news, &post.map, now);
                post.send(from, Message::Pong { sent, lease, vouches: post.map.is_live(from), news: post.news() });
                if learned {
                    self.retry_stalled();
                }
            }
            Message::Pong { sent, lease, vouches, news } => {
                // A member that stays behind its peers' map must not serve on their word.
                post.peers.handle_pong(from, sent, lease, vouches && news.epoch <= post.map.epoch, news, now);
                if !post.has_standing() {
                    post.peers.count_majority(post.me, &post.map, now);
                }
                self.retry_stalled();
            }
            Message::Pressure { limit, level, evict } if post.map.member(from).is_some() => {
                self.copies.shared.pressures.handle(from, limit, level, evict, now);
                self.debts_due |= evict > 0;
                self.retry_stalled();
            }
            Message::Pressure { .. } => {}
            Message::Offload { cache, bytes } => self.offloader.handle_ask(from, cache, bytes, now),
            Message::Events { shard, epoch, events } => {
                let heed = |event: &Event| self.near.invalidate(shard.cache, &event.key);
                self.listening.handle_events(post, from, (shard, epoch), events, heed);
            }
            Message::Vouch { cache, sent } => self.listening.handle_question(from, cache, sent, now),
            Message::Vouched { cache, epoch, sent } if epoch == post.map.epoch => {
                self.listening.handle_vouched(&post.map, from, cache, sent.min(now))
            }
            Message::Vouched { .. } => {}
            Message::Aside(bytes) => post.out.push_back(Output::Aside(from, bytes)),
            Message::WantMap => post.send(from, Message::Map(stored::encode(&post.map).into())),
            Message::Load(load) => post.freight.handle_load(from, load, now),
            Message::Loaded(lane) => {
                post.freight.handle_loaded(from, lane, now);
                post.haul(from);
            }
            Message::Woken { shard, epoch, id, key } => self.waits.handle_woken(post, (from, shard, epoch), id, key),
            // It has left out what it does not know.
            Message::Map(_)
                if post.is_old(from) && post.map.member(post.me).is_some_and(|me| !me.protocol.is_first()) => {}
            Message::Map(bytes) => {
                // A map that this release cannot read comes from the operator too, where the error is logged.
                if let Ok(map) = stored::decode(&bytes) {
                    self.handle_map(Arc::new(map));
                }
            }
            Message::Response { shard, epoch, id, outcome } => {
                self.router.handle_response(post, shard, epoch, id, outcome)
            }
            Message::Partition { shard, epoch, body } => {
                let map = post.map.clone();
                self.copies.handle(post, &map, from, (shard, epoch), body);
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
        self.post.freight.handle_link_reset(peer);
        self.router.handle_link_reset(peer);
        self.waits.handle_link_reset(peer);
        self.listening.handle_link_reset(&self.post.map, peer);
        self.copies.handle_link_reset(&self.post.map, peer);
        if self.post.map.member(peer).is_some() {
            self.post.peers.handle_reset(peer);
            self.post.ping(peer, false);
        }
    }

    /// The peer has opened a link, and said that this is the latest that it speaks.
    pub fn handle_protocol(&mut self, peer: MemberId, protocol: Protocol) {
        self.post.peers.handle_protocol(peer, protocol);
    }

    /// Nothing at `peer`'s address answers as that member.
    pub fn handle_refusal(&mut self, peer: MemberId) {
        self.post.report_due |= self.post.peers.handle_refusal(peer);
    }
}

/// The stores and the disk.
impl Member {
    /// `result` has what is stored, or why it could not be read.
    pub fn handle_loaded(&mut self, ticket: &LoadTicket, result: Result<Option<Content>, String>) {
        self.finish_load(ticket, result.map(|found| (found, None)), None);
    }

    /// The store has this value, and `head` is the rest of the item.
    pub fn handle_loaded_open(&mut self, ticket: &LoadTicket, head: Content, value: Value) {
        self.finish_load(ticket, Ok((Some(Content { kind: value.kind(), ..head }), Some(value))), None);
    }

    /// The store has nothing under the key, and for this reason never can.
    pub fn handle_bad_key(&mut self, ticket: &LoadTicket, reason: &str) {
        self.finish_load(ticket, Ok((None, None)), Some(reason));
    }

    /// With a reason, changes that the cache's store would be owed are refused.
    pub fn set_unwritable(&mut self, cache: CacheId, reason: Option<String>) {
        self.copies.shared.room.unwritable.remove(&cache);
        self.copies.shared.room.unwritable.extend(reason.map(|reason| (cache, reason)));
    }

    /// The rows of a cache that follows its table are served only as far as the last assurance covers them.
    pub fn set_following(&mut self, cache: CacheId, follows: bool, assurance: Option<Assurance>) {
        self.copies.shared.room.trust.entry(cache).or_default().set(follows, assurance);
    }

    fn finish_load(
        &mut self,
        ticket: &LoadTicket,
        result: Result<(Option<Content>, Option<Value>), String>,
        fault: Option<&str>,
    ) {
        let map = self.post.map.clone();
        if ticket.is_prefetch {
            self.copies.shared.prefetching -= 1;
            self.offloader.handle_prefetched(result.is_ok(), self.post.now.time);
        }
        if let Some((primary, mut lead)) = self.copies.lead(&mut self.post, &map, ticket.shard)
            && lead.scope.partition.epoch == ticket.epoch
        {
            primary.handle_loaded(&mut lead, &ticket.key, result, fault);
            self.copies.touch(ticket.shard);
        }
    }

    pub fn backlog(&self, cache: CacheId) -> Backlog {
        stores::backlog(&self.post, &self.copies, cache)
    }

    /// About `room` bytes of a cache's dirty items, none of which is in another commit. Answer for each with
    /// [`Member::handle_committed`].
    pub fn take_commits(&mut self, cache: CacheId, room: usize) -> (Stamp, Vec<Commit>) {
        let batch = stores::take_commits(&mut self.post, &mut self.copies, cache, room);
        (self.next_stamp(), batch)
    }

    /// For commits that have been taken again, in the same turn.
    pub fn next_stamp(&mut self) -> Stamp {
        self.batches += 1;
        Stamp { epoch: self.post.map.epoch.0, version: self.batches }
    }

    /// Takes an unanswered commit again, with what has changed since.
    pub fn retake_commit(&mut self, commit: &Commit) -> Retaken {
        stores::retake(&mut self.post, &mut self.copies, commit)
    }

    /// Returns whether the change is given up, and the item with it.
    pub fn handle_committed(&mut self, commit: &Commit, outcome: Committed) -> bool {
        let is_rejected = matches!(outcome, Committed::Rejected(_));
        stores::handle_committed(&mut self.post, &mut self.copies, commit, outcome) && is_rejected
    }

    pub fn handle_disk_written(&mut self, ticket: &DiskTicket, value: &[u8], succeeded: bool) {
        let (disk, log) = (&mut self.copies.shared.room.disk, self.copies.all.get_mut(&ticket.shard));
        let copy = self.post.map.cache(ticket.shard.cache).zip(log.map(|copy| &mut copy.ledger.log));
        disk.handle_written(copy, ticket, value, succeeded, self.post.now);
        self.offloader.is_due |= disk.writing == 0;
        self.copies.touch(ticket.shard);
    }

    /// There is no failed read: a member that has lost part of a copy must end, and leave it to the others.
    pub fn handle_disk_read(&mut self, ticket: &DiskTicket, value: &[u8]) {
        self.copies.handle_disk_read(&mut self.post, ticket, value);
    }
}

/// What it says of itself.
impl Member {
    /// How many requests have come to its copies.
    pub fn served(&self) -> u64 {
        self.copies.served
    }

    /// How many items it has evicted as primary.
    pub fn evicted(&self) -> u64 {
        self.copies.shared.room.evicted
    }

    /// How many items it has found expired as primary.
    pub fn expired(&self) -> u64 {
        self.copies.shared.room.expired
    }

    /// The bytes that all its copies take.
    pub fn used(&self) -> usize {
        self.copies.contents().map(Contents::memory).sum::<usize>() + self.near.bytes() + self.post.freight.bytes()
    }

    /// The bytes of its near caches, and how many reads they have answered.
    pub fn near_cache(&self) -> (usize, u64) {
        (self.near.bytes(), self.near.hits)
    }

    pub fn budget(&self) -> usize {
        self.copies.shared.config.budget
    }

    pub fn holds_copies(&self) -> bool {
        !self.copies.all.is_empty()
    }

    /// Whether it has the operator's word, or a majority's, that it may serve.
    pub fn has_standing(&self) -> bool {
        self.post.has_standing()
    }

    /// All of a report that the state machine knows.
    pub fn report(&self) -> Report {
        Report { purged: self.upkeep.purged(&self.post.map), ..figures::report(&self.post, &self.copies) }
    }

    pub fn totals(&self, cache: CacheId) -> Totals {
        self.post.map.cache(cache).map(|cache| Totals::of(&self.copies, cache)).unwrap_or_default()
    }
}
