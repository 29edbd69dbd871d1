//! The limit, the pools that it is divided into, and the sizes that follow from it.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};

use larder_member::Config;
use larder_redis::Interpreter;

use super::{
    layout::{self, BUSY_CONNECTION, CONNECTION},
    pool::{Pool, Share},
    work::WorkMemory,
};

/// So many connections are admitted whatever else the member is doing.
const FEW_CONNECTIONS: usize = 256;

pub struct Memory {
    limit: AtomicUsize,
    /// The limit at the start. The largest value, collection and script go by this one, so that what was accepted
    /// before a resize can be read and handed over after it.
    first_limit: usize,
    /// Large requests that are being received, operations under way, and replies that are being written.
    pub requests: Pool,
    pub operations: Pool,
    pub replies: Pool,
    /// Replies that have turned out longer than expected.
    pub long_replies: Pool,
    /// The buffers and pipelines of connections that are not idle or blocked.
    pub busy: Pool,
    /// Items on their way to and from stores.
    pub commits: Pool,
    loads: Pool,
    pub work: Arc<WorkMemory>,
    connections: AtomicUsize,
    has_room_for_connections: AtomicBool,
    /// The size of recent large replies, from which a connection that has had none guesses.
    pub usual_reply: AtomicUsize,
    /// The size of recent large values.
    largest: AtomicUsize,
}

impl Memory {
    pub fn new(limit: usize) -> Self {
        let memory = Self {
            limit: limit.into(),
            first_limit: limit,
            requests: Pool::new(0),
            operations: Pool::new(0),
            replies: Pool::new(0),
            long_replies: Pool::new(0),
            busy: Pool::new(0),
            commits: Pool::new(0),
            loads: Pool::new(0),
            work: Arc::new(WorkMemory::new(limit / 64)),
            connections: 0.into(),
            has_room_for_connections: true.into(),
            usual_reply: 0.into(),
            largest: 0.into(),
        };
        memory.update(0);
        memory
    }

    pub fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    pub fn set_limit(&self, limit: usize) {
        self.limit.store(limit, Relaxed);
        self.largest.fetch_min(limit / 64, Relaxed);
    }

    pub fn item_budget(&self) -> usize {
        layout::item_budget(self.limit())
    }

    /// Sizes the pools. `taken` is the memory of the items, and of the work that the member and the stores have under
    /// way. One task must call this regularly.
    pub fn update(&self, taken: usize) {
        let limit = self.limit();
        let mut in_pools = 0;
        for (pool, part, most) in [
            (&self.requests, 64, 64 << 20),
            (&self.operations, 64, 64 << 20),
            (&self.replies, 64, 64 << 20),
            (&self.long_replies, 64, 64 << 20),
            (&self.commits, 32, 128 << 20),
            (&self.loads, 32, 128 << 20),
            (&self.busy, 16, 320 << 20),
        ] {
            pool.resize((limit / part).min(most));
            in_pools += pool.used();
        }
        let lasting = taken + self.connections() * CONNECTION;
        self.work.set_capacity(layout::work_capacity(limit, lasting + in_pools));
        self.has_room_for_connections.store(layout::has_room_for_connections(limit, lasting), Relaxed);
        _ = self.largest.try_update(Relaxed, Relaxed, |largest| Some(largest - largest / 256));
    }

    /// The largest value that travels in one piece, through several buffers.
    pub fn max_value(&self) -> usize {
        (self.first_limit / 64).min(larder_values::MAX_VALUE)
    }

    pub fn max_collection(&self) -> usize {
        (self.first_limit / 4).min(larder_values::MAX_COLLECTION)
    }

    pub fn interpreter(&self) -> Interpreter {
        Interpreter { memory: (self.first_limit / 32).min(64 << 20) }
    }

    /// For scripts, and again for libraries.
    pub fn max_scripts(&self) -> usize {
        self.first_limit / 128
    }

    pub fn max_batch(&self) -> usize {
        self.limit() / 64
    }

    /// For a link's unsent messages: enough for the largest, twice.
    pub fn max_queued(&self) -> usize {
        (self.limit().max(self.first_limit) / 8).max(20 << 20)
    }

    pub fn max_connections(&self) -> usize {
        (self.limit() / 8 / CONNECTION).min(10_000)
    }

    pub fn connections(&self) -> usize {
        self.connections.load(Relaxed)
    }

    /// Counts a new connection, unless there are too many or memory is used up.
    pub fn admit_connection(&self) -> bool {
        let most = if self.has_room_for_connections.load(Relaxed) { self.max_connections() } else { FEW_CONNECTIONS };
        self.connections.try_update(Relaxed, Relaxed, |open| (open < most).then_some(open + 1)).is_ok()
    }

    pub fn forget_connection(&self) {
        self.connections.fetch_sub(1, Relaxed);
    }

    /// Waits until a connection may have its buffers.
    pub async fn room_for_connection(&self) -> Share {
        self.busy.take(BUSY_CONNECTION).await
    }

    pub fn largest(&self) -> usize {
        self.largest.load(Relaxed)
    }

    /// A value, or a page of values, of this size has passed through.
    pub fn note_size(&self, bytes: usize) {
        self.largest.fetch_max(bytes.min(self.max_value()).min(self.limit() / 64), Relaxed);
    }

    /// At most 32 loads are under way, and fewer of large values.
    pub async fn room_for_load(&self) -> Share {
        self.loads.take(self.largest().max(self.loads.size() / 32)).await
    }

    /// For one call that loads many items.
    pub async fn room_for_loads(&self, bytes: usize) -> Share {
        self.loads.take(bytes).await
    }

    pub fn config(&self) -> Config {
        let share = |part: usize, most: usize| (self.limit() / part).min(most);
        Config {
            budget: self.item_budget(),
            max_value: self.max_value(),
            max_collection: self.max_collection(),
            history: share(128, 16 << 20),
            backlog: share(32, 256 << 20),
            interpreter: Some(Arc::new(self.interpreter())),
            chunk: share(2048, 128 << 10),
            window: share(128, 2 << 20),
            waiting_limit: share(128, 16 << 20),
            log_limit: share(256, 2 << 20),
            ..Config::default()
        }
    }
}
