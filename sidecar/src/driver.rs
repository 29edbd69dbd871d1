//! Owns the replication state machine and carries out what it asks for. Every other task goes through here.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use larder_placement::{CacheId, ClusterMap, MemberId, Shard, Time};
use larder_replication::{
    Config, Failure, Limits, Local, Member, Operation, Output, Reply, RequestId, Terms, View, WaitId,
};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::{Notify, oneshot, watch};

use crate::{
    args::Args,
    broadcast::Broadcast,
    clock,
    heat::{Request, Sampler},
    hub::Hub,
    identity::Identity,
    links::Links,
    memory::{Memory, ReplyRoom, Share},
    metrics::{ClientCounts, Metrics},
    shelf::Shelf,
    spans::Spans,
    stores::{Stores, disk::Disk},
    vacancy::Vacancies,
    waits::Bells,
};

pub struct Driver {
    pub identity: Identity,
    pub memory: Memory,
    pub metrics: Metrics,
    pub stores: Stores,
    pub disk: Disk,
    pub hub: Hub,
    pub broadcast: Broadcast,
    pub counts: ClientCounts,
    pub limits: Limits,
    pub shelf: Shelf,
    pub spans: Spans,
    pub vacancies: Vacancies,
    pub heat: Sampler,
    /// The process has been told to stop.
    pub leaving: AtomicBool,
    pub dismissed: AtomicBool,
    pub report_due: Notify,
    view: watch::Sender<Arc<View>>,
    /// Held only within [`Driver::turn`], and so never across an await.
    state: Mutex<State>,

    tick_sooner: Notify,
}

/// It has no sender while it finds room for a reply.
type Caller = (Option<oneshot::Sender<(RequestId, Reply)>>, Share);

pub struct State {
    pub member: Member,
    pub links: Links,
    pub bells: Bells,
    callers: FxHashMap<RequestId, Caller>,
    /// When the ticking task will wake.
    tick_at: Time,
}

/// A reply that is here, or on its way.
pub enum Answer {
    Ready(Reply),
    Later(oneshot::Receiver<(RequestId, Reply)>),
}

impl Answer {
    /// With the share of memory that it was given if it was longer than expected.
    pub async fn get(self, driver: &Arc<Driver>) -> (Reply, Share) {
        let mut receiver = match self {
            Self::Ready(reply) => return (reply, Share::default()),
            Self::Later(receiver) => receiver,
        };
        let mut share = Share::default();
        loop {
            let (id, size) = match receiver.await {
                Ok((id, Reply::TooLong(size))) => (id, u32::try_from(size + size / 8).unwrap_or(u32::MAX)),
                outcome => return (outcome.map_or(Reply::Failed(Failure::TimedOut), |(_, reply)| reply), share),
            };
            drop(share);
            driver.memory.note_size(size as usize);
            share = ReplyRoom::widen(&driver.memory, size as usize).await;
            receiver = driver.turn(|state| {
                let (sender, receiver) = oneshot::channel();
                state.callers.entry(id).and_modify(|(caller, _)| *caller = Some(sender));
                state.member.grant(id, Some(size));
                receiver
            });
        }
    }
}

impl Driver {
    pub fn start(identity: Identity, memory: Memory, args: &Args) -> Arc<Self> {
        let disk = args.disk.as_ref().map_or(0, |_| args.disk_size.unwrap_or(u64::MAX));
        let config = Config { disk, ..memory.config() };
        let (limits, member) = (config.limits(), Member::new(identity.id, config, clock::now()));
        let driver = Arc::new(Self {
            identity,
            hub: Hub::new(memory.limit() / 64),
            broadcast: Broadcast::default(),
            counts: ClientCounts::default(),
            limits,
            shelf: Shelf::default(),
            spans: Spans::default(),
            vacancies: Vacancies::default(),
            heat: Sampler::default(),
            memory,
            metrics: Metrics::default(),
            stores: Stores::default(),
            disk: Disk::new(args.disk.clone()),
            leaving: false.into(),
            dismissed: false.into(),
            report_due: Notify::new(),
            view: watch::Sender::default(),
            state: Mutex::new(State {
                member,
                links: Links::default(),
                bells: Bells::default(),
                callers: FxHashMap::default(),
                tick_at: Time::default(),
            }),
            tick_sooner: Notify::new(),
        });
        tokio::spawn(driver.clone().tick());
        driver
    }

    pub fn id(&self) -> MemberId {
        self.identity.id
    }

    pub fn view(&self) -> Arc<View> {
        self.view.borrow().clone()
    }

    pub fn map(&self) -> Arc<ClusterMap> {
        self.view.borrow().map.clone()
    }

    pub async fn in_map(&self) {
        _ = self.view.subscribe().wait_for(|view| view.map.member(self.id()).is_some()).await;
    }

    /// Returns once the map is another than this one.
    pub async fn map_after(&self, known: &ClusterMap) {
        _ = self.view.subscribe().wait_for(|view| view.map.epoch != known.epoch).await;
    }

    /// Runs `input` on the state machine, then carries out all that follows from it.
    pub fn turn<T>(self: &Arc<Self>, input: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut *self.state.lock();
        state.member.set_time(clock::now());
        let result = input(state);
        while let Some(output) = state.member.poll() {
            match output {
                Output::Send(to, message) => state.links.send(self, state.member.map(), to, &message),
                Output::Reply(id, reply @ Reply::TooLong(_)) => {
                    let caller = state.callers.get_mut(&id).and_then(|(caller, _)| caller.take());
                    if caller.is_none_or(|caller| caller.send((id, reply)).is_err()) {
                        state.member.grant(id, None);
                    }
                }
                Output::Reply(id, reply) => {
                    self.metrics.count_reply(&reply);
                    state.callers.remove(&id).and_then(|(caller, _)| caller).map(|caller| caller.send((id, reply)));
                }
                Output::Load(ticket) => self.stores.load(self, ticket),
                Output::WriteDisk(ticket, value) => self.disk.submit(self, (ticket, Some(value))),
                Output::Events(cache, events) => {
                    _ = state.member.map().cache(cache).map(|cache| self.hub.handle_events(cache, events))
                }
                Output::Aside(from, bytes) => self.broadcast.handle(self, state, from, &bytes),
                Output::ReadDisk(ticket) => self.disk.submit(self, (ticket, None)),
            }
        }
        state.links.post(self);
        while let Some((id, key)) = state.member.poll_woken() {
            state.bells.ring(id, key);
        }
        if let Some(view) = state.member.poll_view() {
            let map = view.map.clone();
            let before = self.view.send_replace(Arc::new(view));
            if before.map.epoch != map.epoch {
                state.links.handle_map(&map, &before.map);
                self.metrics.handle_map(&map, &before.map);
                state.member.listen_to(self.hub.wanted(&map));
            }
        }
        if state.member.poll_report_due() {
            self.report_due.notify_one();
        }
        if state.member.poll_commits_due() {
            self.stores.wake();
        }
        if state.member.next_tick() < state.tick_at {
            state.tick_at = Time::default();
            self.tick_sooner.notify_one();
        }
        result
    }

    async fn tick(self: Arc<Self>) {
        loop {
            let wait = self.turn(|state| {
                if state.member.next_tick() <= clock::time() {
                    state.member.handle_tick();
                }
                state.tick_at = state.member.next_tick();
                state.tick_at.since(clock::time())
            });
            _ = tokio::time::timeout(wait.max(Duration::from_millis(1)), self.tick_sooner.notified()).await;
        }
    }

    /// Starts the operations together. Writes to one key keep their order; a read keeps none with a write.
    pub async fn start_all(
        self: &Arc<Self>,
        operations: Vec<(CacheId, Operation)>,
        terms: impl Fn(&Operation) -> Terms,
    ) -> Vec<Answer> {
        let (view, now) = (self.view(), clock::now());
        self.heat.note(operations.len(), |at| {
            let (cache, operation) = &operations[at];
            let shard = Shard { cache: *cache, partition: operation.partition(view.map.cache(*cache)?)? };
            let needs_primary = !operation.command.is_read() || operation.command.needs_primary();
            Some(Request { shard, key: &operation.key, needs_primary })
        });
        let places = Vec::from_iter(
            operations
                .iter()
                .map(|(cache, operation)| operation.command.is_read().then(|| view.locate(*cache, &operation.key))?),
        );
        Local::preload(places.iter().flatten());
        // Misses that went by way of secondaries would reach a primary in waves, and each wave would be a call to the store.
        let mut is_cold = false;
        let read = |(place, (_, operation)): (Option<Local>, &(_, Operation))| {
            let place = place?;
            let reply = place.read_on(operation, terms(operation), now);
            is_cold = is_cold || (reply.is_none() && place.needs_load());
            reply
        };
        let replies = Vec::from_iter(places.into_iter().zip(&operations).map(read));
        let (mut answers, mut slow, mut bytes) = (Vec::with_capacity(replies.len()), Vec::new(), 0);
        for ((cache, operation), reply) in operations.into_iter().zip(replies) {
            if let Some(reply) = reply {
                self.metrics.count_reply(&reply);
                answers.push(Answer::Ready(reply));
            } else {
                let (caller, answer) = oneshot::channel();
                bytes += operation.size();
                slow.push((cache, operation, caller));
                answers.push(Answer::Later(answer));
            }
        }
        self.metrics.count_operations(answers.len(), answers.len() - slow.len());
        // The view holds tables that may be dropped meanwhile.
        drop(view);
        if !slow.is_empty() {
            self.memory.note_size(slow.iter().map(|(_, operation, _)| operation.value_len()).max().unwrap_or(0));
            let mut room = self.memory.operations.take(bytes).await;
            self.turn(|state| {
                state.member.preload_routes(slow.iter().map(|(cache, operation, _)| (*cache, operation)));
                for (cache, operation, caller) in slow {
                    let share = room.split(operation.size());
                    let terms = Terms { asks_primary: is_cold, ..terms(&operation) };
                    state.callers.insert(state.member.submit_on(cache, operation, terms), (Some(caller), share));
                }
            });
        }
        answers
    }

    pub async fn run(self: &Arc<Self>, cache: CacheId, operation: Operation) -> Result<Reply, Failure> {
        self.run_in_turn(cache, operation, None).await
    }

    /// `turn` is the blocked client that has been woken to do this.
    pub async fn run_in_turn(
        self: &Arc<Self>,
        cache: CacheId,
        operation: Operation,
        turn: Option<WaitId>,
    ) -> Result<Reply, Failure> {
        self.run_on(cache, operation, Terms { turn, ..Terms::NONE }).await
    }

    /// It finds the room for the reply itself.
    pub async fn run_on(
        self: &Arc<Self>,
        cache: CacheId,
        operation: Operation,
        terms: Terms,
    ) -> Result<Reply, Failure> {
        let terms = Terms { room: ReplyRoom::allowance() as u32, ..terms };
        match self.start_all(vec![(cache, operation)], |_| terms).await.swap_remove(0).get(self).await.0 {
            Reply::Failed(failure) => Err(failure),
            reply => {
                self.memory.note_size(reply.size());
                Ok(reply)
            }
        }
    }

    /// Runs the operations together, and fails if any does.
    pub async fn run_all(self: &Arc<Self>, operations: Vec<(CacheId, Operation)>) -> Result<Vec<Reply>, Failure> {
        let mut replies = Vec::with_capacity(operations.len());
        for answer in self.start_all(operations, |_| Terms::NONE).await {
            match answer.get(self).await.0 {
                Reply::Failed(failure) => return Err(failure),
                reply => replies.push(reply),
            }
        }
        Ok(replies)
    }

    pub fn is_leaving(&self) -> bool {
        self.leaving.load(Relaxed)
    }
}
