//! The member's state machine behind its lock. Every task gives it input through [`Core::turn`] or [`Core::submit`].
//!
//! The core starts no work of its own. What the member asks for goes into queues, which the services empty.

mod outbox;
mod outboxes;
mod queue;
mod wakers;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use larder_member::{Config, LoadTicket, Local, Member, Message, Output, RequestId, View};
use larder_partition::{DiskJob, Limits, Operation, RequestOptions};
use larder_placement::{CacheId, ClusterMap, MemberId, Shard, Time};
use larder_values::{Failure, Reply};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::{Notify, oneshot, watch};

pub use self::{outbox::Outbox, queue::Queue, wakers::Waker};
use self::{
    outboxes::{NewOutboxes, Outboxes},
    wakers::Wakers,
};
use crate::{
    clock,
    heat::{Request, Sampler},
    hub::Hub,
    identity::Identity,
    memory::{Memory, ReplyRoom, Share},
    metrics::Metrics,
};

pub struct Core {
    pub identity: Identity,
    pub memory: Memory,
    pub limits: Limits,
    pub metrics: Metrics,
    pub heat: Sampler,
    /// Events reach the hub within the turn, so that no reply overtakes the invalidation that it has caused.
    pub hub: Hub,
    pub outputs: Outputs,
    /// The process has been told to stop.
    is_leaving: AtomicBool,
    view: watch::Sender<Arc<View>>,
    /// Held only within [`Core::turn`], and so never across an await.
    state: Mutex<State>,
    tick_sooner: Notify,
}

/// What the member wants of the services.
#[derive(Default)]
pub struct Outputs {
    pub new_outboxes: Arc<NewOutboxes>,
    /// The member bounds how many loads and disk jobs it has under way.
    pub loads: Queue<LoadTicket>,
    pub disk_jobs: Queue<DiskJob>,
    /// What peers have sent past the member. Each sender waits for its answers, and takes memory for them first.
    pub peer_notes: Queue<(MemberId, Bytes)>,
    pub commits_due: Notify,
    pub report_due: Notify,
}

pub struct State {
    pub member: Member,
    pub outboxes: Outboxes,
    pub wakers: Wakers,
    callers: FxHashMap<RequestId, Caller>,
    /// When the ticking task will wake.
    tick_at: Time,
}

struct Caller {
    /// `None` while the caller waits for memory for an oversized reply.
    sender: Option<oneshot::Sender<(RequestId, Reply)>>,
    _operation_memory: Share,
}

/// A reply that is here, or on its way. [`Core::reply`] waits for it.
pub enum Answer {
    Ready(Reply),
    Later(oneshot::Receiver<(RequestId, Reply)>),
}

impl Core {
    /// `disk` is the bytes of disk that the member has.
    pub fn new(identity: Identity, memory: Memory, disk: u64) -> Self {
        let config = Config { disk, ..memory.config() };
        let limits = config.limits();
        let outputs = Outputs::default();
        let state = State {
            member: Member::new(identity.id, config, clock::now()),
            outboxes: Outboxes::new(identity.id, outputs.new_outboxes.clone()),
            wakers: Wakers::default(),
            callers: FxHashMap::default(),
            tick_at: Time::default(),
        };
        Self {
            identity,
            hub: Hub::new(memory.limit() / 64, memory.work.clone()),
            memory,
            limits,
            metrics: Metrics::default(),
            heat: Sampler::default(),
            outputs,
            is_leaving: false.into(),
            view: watch::Sender::default(),
            state: Mutex::new(state),
            tick_sooner: Notify::new(),
        }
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

    pub fn is_leaving(&self) -> bool {
        self.is_leaving.load(Relaxed)
    }

    pub fn begin_leaving(&self) {
        self.is_leaving.store(true, Relaxed);
        self.outputs.report_due.notify_one();
    }

    /// Runs `input` on the state machine, then hands on all that follows from it.
    pub fn turn<T>(&self, input: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut *self.state.lock();
        state.member.set_time(clock::now());
        let result = input(state);
        while let Some(output) = state.member.poll() {
            self.handle_output(state, output);
        }
        state.outboxes.flush(self.memory.max_queued());
        while let Some((id, key)) = state.member.poll_woken() {
            state.wakers.wake(id, key);
        }
        if let Some(view) = state.member.poll_view() {
            self.publish_view(state, view);
        }
        if state.member.poll_report_due() {
            self.outputs.report_due.notify_one();
        }
        if state.member.poll_commits_due() {
            self.outputs.commits_due.notify_one();
        }
        if state.member.next_tick() < state.tick_at {
            state.tick_at = Time::default();
            self.tick_sooner.notify_one();
        }
        result
    }

    #[inline]
    fn handle_output(&self, state: &mut State, output: Output) {
        match output {
            Output::Send(to, message) => state.outboxes.send(&self.metrics, state.member.map(), to, &message),
            Output::Reply(id, reply @ Reply::TooLong(_)) => {
                let sender = state.callers.get_mut(&id).and_then(|caller| caller.sender.take());
                if sender.is_none_or(|sender| sender.send((id, reply)).is_err()) {
                    state.member.grant(id, None);
                }
            }
            Output::Reply(id, reply) => {
                self.metrics.count_reply(&reply);
                if let Some(sender) = state.callers.remove(&id).and_then(|caller| caller.sender) {
                    _ = sender.send((id, reply));
                }
            }
            Output::Events(cache, events) => {
                if let Some(cache) = state.member.map().cache(cache) {
                    self.hub.handle_events(cache, events);
                }
            }
            Output::Load(ticket) => self.outputs.loads.push(ticket),
            Output::Disk(job) => self.outputs.disk_jobs.push(job),
            Output::Aside(from, bytes) => self.outputs.peer_notes.push((from, bytes)),
        }
    }

    fn publish_view(&self, state: &mut State, view: View) {
        let map = view.map.clone();
        let before = self.view.send_replace(Arc::new(view));
        if before.map.epoch != map.epoch {
            state.outboxes.handle_map(&map, &before.map);
            self.metrics.handle_map(&map, &before.map);
            state.member.listen_to(self.hub.wanted(&map));
        }
    }

    /// Gives the member the time, for as long as the process runs.
    pub async fn tick(self: Arc<Self>) {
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

    /// Sends messages that the member knows nothing of, all in one turn.
    pub fn send<'a>(&self, messages: impl IntoIterator<Item = (MemberId, &'a Message)>) {
        self.turn(|state| {
            for (to, message) in messages {
                state.outboxes.send(&self.metrics, state.member.map(), to, message);
            }
        });
    }

    /// Starts the operations together. Writes to one key keep their order; a read keeps none with a write.
    pub async fn submit(
        &self,
        operations: Vec<(CacheId, Operation)>,
        options: impl Fn(&Operation) -> RequestOptions,
    ) -> Vec<Answer> {
        let view = self.view();
        let now = clock::now();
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
            let reply = place.read_on(operation, options(operation), now);
            is_cold = is_cold || (reply.is_none() && place.needs_load());
            reply
        };
        let replies = Vec::from_iter(places.into_iter().zip(&operations).map(read));
        let mut answers = Vec::with_capacity(replies.len());
        let mut slow = Vec::new();
        let mut bytes = 0;
        for ((cache, operation), reply) in operations.into_iter().zip(replies) {
            if let Some(reply) = reply {
                self.metrics.count_reply(&reply);
                answers.push(Answer::Ready(reply));
            } else {
                let (sender, answer) = oneshot::channel();
                bytes += operation.size();
                slow.push((cache, operation, sender));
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
                for (cache, operation, sender) in slow {
                    let caller = Caller { sender: Some(sender), _operation_memory: room.split(operation.size()) };
                    let options = RequestOptions { asks_primary: is_cold, ..options(&operation) };
                    state.callers.insert(state.member.submit_on(cache, operation, options), caller);
                }
            });
        }
        answers
    }

    /// Waits for the reply. If that is longer than its caller expected, it comes with the share that it was given.
    pub async fn reply(&self, mut answer: Answer) -> (Reply, Share) {
        let mut share = Share::default();
        loop {
            match Self::receive(answer).await {
                (id, Reply::TooLong(size)) => {
                    drop(share);
                    (answer, share) = self.ask_again(id, size).await;
                }
                (_, reply) => return (reply, share),
            }
        }
    }

    /// As [`Core::reply`], for a read of a whole value. That may be larger than any pool, so it fails unless the work
    /// memory has room for it.
    pub async fn borrowed_reply(&self, mut answer: Answer) -> Reply {
        let mut memory = self.memory.work.reservation();
        let mut share = Share::default();
        loop {
            let (id, size) = match Self::receive(answer).await {
                (id, Reply::TooLong(size)) => (id, size),
                (_, reply) => return reply,
            };
            drop(share);
            if size as usize > self.memory.max_value() && !memory.resize(size as usize).await {
                self.turn(|state| state.member.grant(id, None));
                return Reply::Failed(Failure::no_work_memory());
            }
            (answer, share) = self.ask_again(id, size).await;
        }
    }

    async fn receive(answer: Answer) -> (RequestId, Reply) {
        match answer {
            Answer::Ready(reply) => (RequestId::default(), reply),
            Answer::Later(receiver) => {
                receiver.await.unwrap_or((RequestId::default(), Reply::Failed(Failure::TimedOut)))
            }
        }
    }

    /// Finds room for a reply of that size, which may grow a little meanwhile.
    async fn ask_again(&self, id: RequestId, size: u64) -> (Answer, Share) {
        let room = u32::try_from(size.saturating_add(size / 8)).unwrap_or(u32::MAX);
        self.memory.note_size(room as usize);
        let share = ReplyRoom::widen(&self.memory, room as usize).await;
        let (sender, receiver) = oneshot::channel();
        self.turn(|state| {
            if let Some(caller) = state.callers.get_mut(&id) {
                caller.sender = Some(sender);
            }
            state.member.grant(id, Some(room));
        });
        (Answer::Later(receiver), share)
    }

    /// Starts one operation, with the room for its reply that the present [`ReplyRoom`] has left.
    pub async fn submit_one(&self, cache: CacheId, operation: Operation, options: RequestOptions) -> Answer {
        let options = RequestOptions { room: ReplyRoom::allowance() as u32, ..options };
        self.submit(vec![(cache, operation)], |_| options).await.swap_remove(0)
    }

    pub async fn run(&self, cache: CacheId, operation: Operation) -> Result<Reply, Failure> {
        self.run_on(cache, operation, RequestOptions::NONE).await
    }

    pub async fn run_on(
        &self,
        cache: CacheId,
        operation: Operation,
        options: RequestOptions,
    ) -> Result<Reply, Failure> {
        match self.reply(self.submit_one(cache, operation, options).await).await.0 {
            Reply::Failed(failure) => Err(failure),
            reply => {
                self.memory.note_size(reply.size());
                Ok(reply)
            }
        }
    }

    /// Runs the operations together, and fails if any does.
    pub async fn run_all(&self, operations: Vec<(CacheId, Operation)>) -> Result<Vec<Reply>, Failure> {
        let mut replies = Vec::with_capacity(operations.len());
        for answer in self.submit(operations, |_| RequestOptions::NONE).await {
            match self.reply(answer).await.0 {
                Reply::Failed(failure) => return Err(failure),
                reply => replies.push(reply),
            }
        }
        Ok(replies)
    }

    /// Reads all the keys at one moment from this member's copies. `None` unless those can answer every read at once, in
    /// `room` bytes together.
    pub fn read_snapshot(&self, reads: &[(CacheId, Operation)], mut room: usize) -> Option<Vec<Reply>> {
        let view = self.view();
        let places: Option<Vec<Local>> = reads.iter().map(|(cache, read)| view.locate(*cache, &read.key)).collect();
        let places = places?;
        Local::preload(&places);
        // Nothing is applied while the lock is held.
        let state = self.state.lock();
        let now = clock::now();
        let mut replies = Vec::with_capacity(reads.len());
        for (place, (_, read)) in places.iter().zip(reads) {
            let reply = place.read_on(read, RequestOptions { room: room as u32, ..RequestOptions::NONE }, now)?;
            room -= reply.size();
            replies.push(reply);
        }
        drop(state);
        self.heat.note(reads.len(), |at| {
            Some(Request { shard: places[at].shard(), key: &reads[at].1.key, needs_primary: false })
        });
        self.metrics.count_operations(reads.len(), reads.len());
        for reply in &replies {
            self.metrics.count_reply(reply);
        }
        Some(replies)
    }
}
