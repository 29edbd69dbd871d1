//! Keeps the process under its container's limit.
//!
//! The limit is divided into a budget for items and fixed shares for buffers. What no sum can foresee, such as the
//! allocator's fragmentation, shows in the resident size, and comes out of the budget.

mod limit;
mod pool;
mod process;
mod reply_room;
mod reservation;

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
        mpsc::{SyncSender, sync_channel},
    },
    time::{Duration, Instant},
};

use larder_replication::Config;
use larder_resp::Interpreter;
pub use limit::LimitSource;
pub use pool::{Pool, Share};
pub use process::resident;
pub use reply_room::{HeldRoom, ReplyRoom};
pub use reservation::Reservation;

use crate::driver::Driver;

/// Maps, links and the allocator's own needs. The program's code is counted as it is paged in.
const FIXED: usize = 8 << 20;
/// What an open connection takes, and what it may hold besides without asking while it has commands under way.
const CONNECTION: usize = 8 << 10;
pub const BUSY_CONNECTION: usize = 32 << 10;
/// A reply of up to this many bytes needs no share of its own.
pub const SHORT_REPLY: usize = 16 << 10;
/// Room is kept for this many of the largest recent values, which is how many buffers hold one at a busy time.
const BUFFERS: usize = 16;
/// The same for the largest recent batch of a link.
const BATCH_BUFFERS: usize = 4;
/// How long a client may take over sending a large request or reading a large reply, while others wait for the room.
pub const SLOW_CLIENT: Duration = Duration::from_secs(10);
/// How often the limit is read again.
const REREAD_LIMIT: Duration = Duration::from_millis(500);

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
    /// The buffers of connections that are not idle or blocked.
    pub busy: Pool,
    /// Items on their way to and from stores.
    pub commits: Pool,
    loads: Pool,
    /// Pipelines whose replies are not being read, open transactions, and the replies to KEYS.
    pub pipelines: Pool,
    pub connections: AtomicUsize,
    /// The size of recent large replies, from which a connection that has had none guesses.
    pub usual_reply: AtomicUsize,
    /// The size of recent large operations and messages.
    largest: AtomicUsize,
    /// How much of `busy` has lately been in use.
    busiest: AtomicUsize,
    /// The budget for items, and the part of it that values outside the tables have been promised.
    budget: AtomicUsize,
    reserved: AtomicUsize,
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
            pipelines: Pool::new(0),
            connections: 0.into(),
            usual_reply: 0.into(),
            largest: 0.into(),
            busiest: 0.into(),
            budget: (limit / 8).into(),
            reserved: 0.into(),
        };
        memory.size_pools();
        memory
    }

    pub fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    fn size_pools(&self) {
        let limit = self.limit();
        for pool in [&self.requests, &self.operations, &self.replies, &self.long_replies] {
            pool.resize((limit / 64).min(64 << 20));
        }
        for pool in [&self.commits, &self.loads] {
            pool.resize((limit / 32).min(128 << 20));
        }
        self.busy.resize((limit / 8).min(320 << 20));
        self.pipelines.resize((limit / 16).min(256 << 20));
    }

    /// So that [`BUFFERS`] of them take a quarter of the limit at most.
    pub fn max_value(&self) -> usize {
        (self.first_limit / 64).min(larder_replication::MAX_VALUE)
    }

    pub fn max_collection(&self) -> usize {
        (self.first_limit / 4).min(larder_values::MAX_COLLECTION)
    }

    /// Waits until a connection may have its buffers.
    pub async fn room_for_connection(&self) -> Share {
        let share = self.busy.take(BUSY_CONNECTION).await;
        self.busiest.fetch_max(self.busy.used(), Relaxed);
        share
    }

    /// What the tables may take now.
    fn budget(&self) -> usize {
        self.budget.load(Relaxed).saturating_sub(self.reserved.load(Relaxed)).max(self.limit() / 16)
    }

    pub fn largest(&self) -> usize {
        self.largest.load(Relaxed)
    }

    pub fn interpreter(&self) -> Interpreter {
        Interpreter { memory: (self.first_limit / 32).min(64 << 20) }
    }

    /// For scripts, and again for libraries.
    pub fn shelf(&self) -> usize {
        self.first_limit / 128
    }

    pub fn max_batch(&self) -> usize {
        self.limit() / 64
    }

    /// A value, or a message or page of values, of this size has passed through.
    pub fn note_size(&self, bytes: usize) {
        self.largest.fetch_max(bytes.min(self.max_value()).min(self.limit() / 64), Relaxed);
    }

    /// A link has delivered so many bytes at once. Few buffers hold such a batch, so a burst of small messages must not
    /// cost the items as much of their budget as one value of its size would.
    pub fn note_batch(&self, bytes: usize) {
        self.note_size(bytes / (BUFFERS / BATCH_BUFFERS));
    }

    /// At most 32 loads are under way, and fewer of large values.
    pub async fn room_for_load(&self) -> Share {
        self.loads.take(self.largest.load(Relaxed).max(self.loads.size() / 32)).await
    }

    /// For one call that loads many items.
    pub async fn room_for_loads(&self, bytes: usize) -> Share {
        self.loads.take(bytes).await
    }

    pub fn max_connections(&self) -> usize {
        (self.limit() / 4 / CONNECTION).min(10_000)
    }

    /// For a link's unsent messages: enough for the largest, twice.
    pub fn max_queued(&self) -> usize {
        (self.limit().max(self.first_limit) / 8).max(20 << 20)
    }

    /// `taken` is the memory of the program's code and of the stores.
    fn full_budget(&self, taken: usize) -> usize {
        let others = FIXED
            + 2 * self.pipelines.used()
            + taken
            + self.connections.load(Relaxed) * CONNECTION
            + self.busiest.load(Relaxed)
            + BUFFERS * self.largest.load(Relaxed);
        (self.limit() / 100 * 78).saturating_sub(others).max(self.limit() / 8)
    }

    pub fn config(&self) -> Config {
        let (share, budget) =
            (|part: usize, most: usize| (self.limit() / part).min(most), self.full_budget(resident().1));
        self.budget.store(budget, Relaxed);
        Config {
            budget,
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

/// Follows the limit, gives freed memory back, and shrinks the budget while the process is too near its limit.
pub async fn watch(driver: Arc<Driver>, mut source: LimitSource) {
    let memory = &driver.memory;
    let (mut withheld, mut last) = (0, (0, 0));
    let mut limit_read_at = Instant::now();
    loop {
        if limit_read_at.elapsed() >= REREAD_LIMIT {
            limit_read_at = Instant::now();
            if let Some(limit) = source.read().filter(|&limit| limit != memory.limit()) {
                tracing::info!(memory = limit, before = memory.limit(), "the memory limit has changed");
                memory.limit.store(limit, Relaxed);
                memory.largest.fetch_min(limit / 64, Relaxed);
                withheld = 0;
                driver.turn(|state| state.member.resize_buffers(&memory.config()));
            }
        }
        memory.size_pools();
        let near = memory.limit() / 100 * 86;
        let (held, (mut resident, code)) = (driver.turn(|state| state.member.used()), resident());
        let calm = (held, resident) == last;
        if resident > near || held < last.0 || !calm && held == last.0 {
            larder_engine::memory::release();
            resident = self::resident().0;
        }
        _ = memory.largest.try_update(Relaxed, Relaxed, |largest| Some(largest - largest / 256));
        _ = memory.busiest.try_update(Relaxed, Relaxed, |busiest| Some(memory.busy.used().max(busiest - busiest / 64)));
        let full = memory.full_budget(code + driver.stores.memory(memory.max_batch()));
        withheld = match resident.checked_sub(near) {
            Some(over) => full.saturating_sub(held.saturating_sub(over)).max(withheld).min(full / 2),
            None => withheld - withheld.min((near - resident) / 16),
        };
        memory.budget.store(full - withheld.min(full / 2), Relaxed);
        driver.turn(|state| {
            state.member.set_budget(memory.budget());
            if resident > memory.limit() / 100 * 92 {
                state.member.call_in_loans();
            }
        });
        last = (held, resident);
        let pause = if calm {
            500
        } else if resident > memory.limit() / 2 {
            20
        } else {
            100
        };
        tokio::time::sleep(Duration::from_millis(pause)).await;
    }
}

/// Has large values freed by a thread of their own, so that nothing waits for that.
pub fn start_reaper() {
    static QUEUE: OnceLock<SyncSender<Box<dyn Send>>> = OnceLock::new();
    // The thread begins with the first such value. While it is behind, the next is freed on the spot.
    larder_values::set_reaper(|value| {
        let queue = QUEUE.get_or_init(|| {
            let (queue, values) = sync_channel(4);
            _ = std::thread::Builder::new().name("reaper".into()).spawn(move || values.into_iter().for_each(drop));
            queue
        });
        _ = queue.try_send(value);
    });
}
