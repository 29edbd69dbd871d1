//! One member's connections to one database. They are opened when needed and closed when idle, and their number
//! follows the member's share of a budget, which changes with the cluster.

use std::{
    sync::{
        Arc, Once, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep},
};

use super::connect::{Connector, Session};
use crate::StoreError;

pub const MOST_CONNECTIONS: usize = 8;
/// Every limit divides this, so a semaphore of a fixed size serves them all.
const PERMITS: usize = 840;
const IDLE: Duration = Duration::from_secs(5);
/// After this a connection is replaced, since the name may lead elsewhere by now. A read-only session stays so for
/// good, whatever becomes of its role.
const LIFE: Duration = Duration::from_secs(300);
const LIFE_IF_READ_ONLY: Duration = Duration::from_secs(2);

/// Clones share the connections.
#[derive(Clone)]
pub struct Database {
    pool: Arc<Pool>,
    writes: bool,
}

struct Pool {
    connector: Connector,
    permits: Arc<Semaphore>,
    limit: AtomicUsize,
    /// The most recently used last.
    idle: Mutex<Vec<Pooled>>,
    /// Each connection holds a clone.
    open: Arc<()>,
    reaper: Once,
}

struct Pooled {
    session: Session,
    opened_at: Instant,
    used_at: Instant,
    _open: Arc<()>,
}

/// A borrowed connection.
pub(super) struct Borrowed {
    pooled: Option<Pooled>,
    pool: Arc<Pool>,
    /// Only one that is known to be outside a transaction goes back.
    pub is_reusable: bool,
    pub was_idle: bool,
    _permit: OwnedSemaphorePermit,
}

impl Database {
    /// `connection` is a URL or `key='value'` settings, as libpq takes them. `authority` has certificates in PEM.
    pub fn new(connection: &str, authority: &str) -> Result<Self, StoreError> {
        let pool = Pool {
            connector: Connector::new(connection, authority)?,
            permits: Arc::new(Semaphore::new(PERMITS)),
            limit: AtomicUsize::new(MOST_CONNECTIONS / 2),
            idle: Mutex::default(),
            open: Arc::default(),
            reaper: Once::new(),
        };
        Ok(Self { pool: Arc::new(pool), writes: false })
    }

    /// For a cache that writes, and must therefore not even read from a standby.
    pub fn for_writes(&self) -> Self {
        Self { pool: self.pool.clone(), writes: true }
    }

    pub fn set_limit(&self, connections: usize) {
        self.pool.limit.store(connections.clamp(1, MOST_CONNECTIONS), Relaxed);
    }

    pub fn close_idle(&self) {
        self.pool.idle.lock().clear();
    }

    pub(super) fn connector(&self) -> &Connector {
        &self.pool.connector
    }

    pub(super) async fn borrow(&self, writes: bool) -> Result<Borrowed, StoreError> {
        let pool = self.pool.clone();
        let writes = writes || self.writes;
        pool.reaper.call_once(|| _ = tokio::spawn(reap(Arc::downgrade(&pool))));
        let share = (PERMITS / pool.limit.load(Relaxed)) as u32;
        let permit = pool.permits.clone().acquire_many_owned(share).await.expect("it is never closed");
        let idle = std::iter::from_fn(|| pool.idle.lock().pop()).find(|pooled| pooled.is_fit(writes));
        let was_idle = idle.is_some();
        let pooled = match idle {
            Some(pooled) => pooled,
            None => {
                let session = pool.connector.connect(writes, drop).await?;
                let now = Instant::now();
                Pooled { session, opened_at: now, used_at: now, _open: pool.open.clone() }
            }
        };
        Ok(Borrowed { pooled: Some(pooled), pool, is_reusable: true, was_idle, _permit: permit })
    }
}

async fn reap(pool: Weak<Pool>) {
    loop {
        sleep(IDLE / 5).await;
        let Some(pool) = pool.upgrade() else { return };
        pool.idle.lock().retain(|pooled| pooled.used_at.elapsed() < IDLE);
    }
}

impl Pooled {
    fn is_fit(&self, writes: bool) -> bool {
        let life = if writes && self.session.is_read_only { LIFE_IF_READ_ONLY } else { LIFE };
        self.opened_at.elapsed() < life && !self.session.client.is_closed() && !(writes && self.session.is_standby)
    }
}

impl Borrowed {
    pub fn client(&self) -> &tokio_postgres::Client {
        &self.pooled.as_ref().expect("it is there until the drop").session.client
    }
}

impl Drop for Borrowed {
    fn drop(&mut self) {
        let is_within_limit = Arc::strong_count(&self.pool.open) - 1 <= self.pool.limit.load(Relaxed);
        match self.pooled.take() {
            Some(pooled) if self.is_reusable && is_within_limit => {
                self.pool.idle.lock().push(Pooled { used_at: Instant::now(), ..pooled });
            }
            // What is wrong with this one, as after a failover, is likely wrong with the others.
            _ if !self.is_reusable => self.pool.idle.lock().clear(),
            _ => {}
        }
    }
}
