//! Keeps the process under its container's limit.
//!
//! The limit is divided into a budget for items and fixed shares for buffers. What no sum can foresee, such as the
//! allocator's fragmentation, shows in the resident size, and comes out of the budget.

use std::{
    fs,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use larder_replication::Config;
use larder_resp::Interpreter;
use tokio::sync::{Mutex, OwnedMutexGuard, OwnedSemaphorePermit, Semaphore, oneshot};

use crate::driver::Driver;

/// Maps, links and the allocator's own needs. The program's code is counted as it is paged in.
const FIXED: usize = 8 << 20;
/// What an open connection may hold without asking.
const CONNECTION: usize = 40 << 10;
/// Room is kept for this many of the largest recent values, which is how many buffers hold one at a busy time.
const BUFFERS: usize = 16;
/// How long a client may take over sending a large request or reading a large reply, while others wait for the room.
pub const SLOW_CLIENT: Duration = Duration::from_secs(10);

/// The lowest memory limit of this process's cgroup and those above it. `root` is `/` except in tests.
pub fn cgroup_limit(root: &Path) -> Option<usize> {
    let groups = fs::read_to_string(root.join("proc/self/cgroup")).ok()?;
    let limits = groups.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (mount, file) = match controllers {
            "" => ("sys/fs/cgroup", "memory.max"),
            _ if controllers.split(',').any(|controller| controller == "memory") => {
                ("sys/fs/cgroup/memory", "memory.limit_in_bytes")
            }
            _ => return None,
        };
        // Without a cgroup namespace the path is the host's, and the container's own group is mounted as the root.
        let read = |group: &Path| fs::read_to_string(root.join(mount).join(group).join(file)).ok()?.trim().parse().ok();
        Path::new(group.trim_start_matches('/')).ancestors().filter_map(read).min()
    });
    // Version 1 writes "no limit" as a huge number.
    limits.min().filter(|&limit: &usize| (limit as u64) < 1 << 60)
}

/// The resident size, and the part of it that is the program's code. Where there is no `/proc`, nothing is known,
/// and the sums alone must do.
pub fn resident() -> (usize, usize) {
    let text = fs::read_to_string("/proc/self/statm").unwrap_or_default();
    let mut sizes = text.split(' ').skip(1).map(|pages| pages.parse().unwrap_or(0) * rustix::param::page_size());
    (sizes.next().unwrap_or(0), sizes.next().unwrap_or(0))
}

/// Bytes that buffers of one kind may take together.
pub struct Pool {
    pub size: usize,
    room: Arc<Semaphore>,
    overdraft: Arc<Mutex<()>>,
}

/// A share of a pool, given back when it is dropped.
#[derive(Default)]
pub struct Share {
    permit: Option<OwnedSemaphorePermit>,
    overdraft: Option<OwnedMutexGuard<()>>,
}

impl Pool {
    fn new(size: usize) -> Self {
        Self { size, room: Arc::new(Semaphore::new(size)), overdraft: Arc::default() }
    }

    /// One that asks for more than there is gets all of it.
    pub async fn take(&self, bytes: usize) -> Share {
        Share { permit: self.room.clone().acquire_many_owned(bytes.min(self.size) as u32).await.ok(), overdraft: None }
    }

    pub fn try_take(&self, bytes: usize) -> Option<Share> {
        let permit = self.room.clone().try_acquire_many_owned(bytes.min(self.size) as u32).ok()?;
        Some(Share { permit: Some(permit), overdraft: None })
    }

    /// Makes the share cover `bytes`, if there is room now. The first few need none.
    pub fn try_grow(&self, share: &mut Share, bytes: usize) -> bool {
        let held = share.permit.as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
        let more = u32::try_from(bytes.saturating_sub(CONNECTION / 2 + held)).unwrap_or(u32::MAX);
        match (self.room.clone().try_acquire_many_owned(more), &mut share.permit) {
            (Err(_), _) => return false,
            (Ok(more), Some(held)) => held.merge(more),
            (Ok(more), none) => *none = Some(more),
        }
        true
    }

    /// Holders that each wait for more would wait for ever, so one at a time may go beyond the pool instead.
    pub async fn grow(&self, share: &mut Share, bytes: usize) {
        match &share.permit {
            None => *share = self.take(bytes).await,
            Some(held) if held.num_permits() < bytes.min(self.size) && share.overdraft.is_none() => {
                share.overdraft = Some(self.overdraft.clone().lock_owned().await);
            }
            Some(_) => {}
        }
    }
}

impl Share {
    pub fn split(&mut self, bytes: usize) -> Self {
        Self {
            permit: self.permit.as_mut().and_then(|permit| permit.split(bytes.min(permit.num_permits()))),
            overdraft: None,
        }
    }
}

pub struct Memory {
    pub limit: usize,
    /// Large requests that are being received, operations under way, and replies that are being written.
    pub requests: Pool,
    pub operations: Pool,
    pub replies: Pool,
    /// Items on their way to and from stores.
    pub commits: Pool,
    loads: Pool,
    /// Pipelines whose replies are not being read, open transactions, and the replies to KEYS.
    pub pipelines: Pool,
    pub connections: AtomicUsize,
    /// The size of recent large replies, from which a connection that has had none guesses.
    pub usual_reply: AtomicUsize,
    /// The size of recent large operations and batches.
    largest: AtomicUsize,
}

impl Memory {
    pub fn new(limit: usize) -> Self {
        let [requests, operations, replies] = [(limit / 64).min(64 << 20); 3].map(Pool::new);
        let [commits, loads] = [(limit / 32).min(128 << 20); 2].map(Pool::new);
        Self {
            limit,
            requests,
            operations,
            replies,
            commits,
            loads,
            pipelines: Pool::new((limit / 16).min(256 << 20)),
            connections: 0.into(),
            usual_reply: 0.into(),
            largest: 0.into(),
        }
    }

    /// So that [`BUFFERS`] of them take a quarter of the limit at most.
    pub fn max_value(&self) -> usize {
        (self.limit / 64).min(larder_replication::MAX_VALUE)
    }

    pub fn largest(&self) -> usize {
        self.largest.load(Relaxed)
    }

    pub fn interpreter(&self) -> Interpreter {
        Interpreter { memory: (self.limit / 32).min(64 << 20) }
    }

    pub fn max_batch(&self) -> usize {
        self.limit / 64
    }

    /// A value or a batch of this size has passed through.
    pub fn note_size(&self, bytes: usize) {
        self.largest.fetch_max(bytes.min(self.max_value()), Relaxed);
    }

    /// At most 32 loads are under way, and fewer of large values.
    pub async fn room_for_load(&self) -> Share {
        self.loads.take(self.largest.load(Relaxed).max(self.loads.size / 32)).await
    }

    /// Waits for room for one reply as large as recent values. The room is held until the result is dropped, or
    /// the client has had its time to read.
    pub async fn room_for_reply(&self) -> impl Send + Sync + use<> {
        let share = self.replies.take(self.largest.load(Relaxed)).await;
        let (held, released) = oneshot::channel::<()>();
        tokio::spawn(async move {
            _ = tokio::time::timeout(SLOW_CLIENT, released).await;
            drop(share);
        });
        held
    }

    pub fn max_connections(&self) -> usize {
        (self.limit / 4 / CONNECTION).min(10_000)
    }

    /// For a link's unsent messages: enough for the largest, twice.
    pub fn max_queued(&self) -> usize {
        (self.limit / 8).max(20 << 20)
    }

    /// `taken` is the memory of the program's code and of the stores.
    fn full_budget(&self, taken: usize) -> usize {
        let pipelined = self.pipelines.size - self.pipelines.room.available_permits();
        let others = FIXED
            + 2 * pipelined
            + taken
            + self.connections.load(Relaxed) * CONNECTION
            + BUFFERS * self.largest.load(Relaxed);
        (self.limit / 100 * 78).saturating_sub(others).max(self.limit / 8)
    }

    pub fn config(&self) -> Config {
        let (share, budget) =
            (|part: usize, most: usize| (self.limit / part).min(most), self.full_budget(resident().1));
        Config {
            budget,

            max_value: self.max_value(),
            history: share(128, 16 << 20),
            interpreter: Some(Arc::new(self.interpreter())),
            chunk: share(2048, 128 << 10),
            window: share(128, 2 << 20),
            waiting_limit: share(128, 16 << 20),
            log_limit: share(256, 2 << 20),
            ..Config::default()
        }
    }
}

/// Gives freed memory back, and shrinks the budget while the process is too near its limit.
pub async fn watch(driver: Arc<Driver>) {
    let memory = &driver.memory;
    let (mut withheld, mut last) = (0, (0, 0));
    loop {
        let near = memory.limit / 100 * 86;
        let (held, (mut resident, code)) = (driver.turn(|state| state.member.used()), resident());
        let calm = (held, resident) == last;
        if resident > near || held < last.0 || !calm && held == last.0 {
            larder_engine::memory::release();
            resident = self::resident().0;
        }
        _ = memory.largest.try_update(Relaxed, Relaxed, |largest| Some(largest - largest / 256));
        let full = memory.full_budget(code + driver.stores.memory(memory.max_batch()));
        withheld = match resident.checked_sub(near) {
            Some(over) => full.saturating_sub(held.saturating_sub(over)).max(withheld).min(full / 2),
            None => withheld - withheld.min((near - resident) / 16),
        };
        driver.turn(|state| state.member.set_budget(full - withheld.min(full / 2)));
        last = (held, resident);
        let pause = if calm {
            250
        } else if resident > memory.limit / 2 {
            20
        } else {
            100
        };
        tokio::time::sleep(Duration::from_millis(pause)).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit(groups: &str, files: &[(&str, &str)]) -> Option<usize> {
        let root = tempfile::tempdir().unwrap();
        let files = files.iter().map(|(path, text)| (format!("sys/fs/cgroup/{path}"), *text));
        for (path, text) in files.chain([("proc/self/cgroup".into(), groups)]) {
            fs::create_dir_all(root.path().join(&path).parent().unwrap()).unwrap();
            fs::write(root.path().join(path), text).unwrap();
        }
        cgroup_limit(root.path())
    }

    #[test]
    fn the_limit_is_read_from_both_versions_of_cgroups() {
        assert_eq!(limit("0::/\n", &[("memory.max", "1000\n")]), Some(1000));
        assert_eq!(
            limit("0::/pod/app\n", &[("pod/app/memory.max", "max\n"), ("pod/memory.max", "2000\n")]),
            Some(2000)
        );
        assert_eq!(limit("0::/\n", &[("memory.max", "max\n")]), None);
        let hybrid = "5:cpu,cpuacct:/kubepods/app\n4:memory:/kubepods/app\n0::/\n";
        assert_eq!(limit(hybrid, &[("memory/memory.limit_in_bytes", "3000\n")]), Some(3000));
        assert_eq!(limit(hybrid, &[("memory/kubepods/app/memory.limit_in_bytes", "9223372036854771712\n")]), None);
    }
}
