//! The threads that scripts run on in a transaction. There they can wait for keys, and work for long, while the
//! member goes on.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use larder_redis::script::block_on;
use tokio::{
    runtime::{Builder, Handle, Runtime},
    sync::{OwnedSemaphorePermit, Semaphore},
};

/// Each script may take 1/32 of the member's memory.
const THREADS: usize = 4;
/// As much as the main thread has. Only what is used takes memory.
const STACK: usize = 8 << 20;

pub struct Threads(Arc<Semaphore>);

pub struct Thread(Option<OwnedSemaphorePermit>);

impl Default for Threads {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(THREADS)))
    }
}

impl Threads {
    pub async fn take(&self) -> Thread {
        Thread(self.0.clone().acquire_owned().await.ok())
    }
}

impl Thread {
    pub async fn run<T: Send + 'static>(self, work: impl Future<Output = T> + Send + 'static) -> T {
        // Only its pool of threads is used. That of the member's own runtime is for loads, which scripts wait for.
        static POOL: OnceLock<Runtime> = OnceLock::new();
        let pool = POOL.get_or_init(|| {
            let mut builder = Builder::new_current_thread();
            builder.max_blocking_threads(THREADS).thread_keep_alive(Duration::from_secs(30));
            builder.thread_name("script").thread_stack_size(STACK).build().expect("it needs nothing of the system")
        });
        let member = Handle::current();
        let task = pool.spawn_blocking(move || {
            let _entered = member.enter();
            block_on(work)
        });
        let output = task.await.expect("a panic ends the process");
        drop(self.0);
        output
    }
}
