//! Commands that wait: for something to take, or for copies to catch up.

use std::{io, sync::Arc, time::Duration};

use bytes::Bytes;
use larder_placement::{Database, Replication, client_key};
use larder_redis::{Frame, Take};
use larder_values::Failure;
use tokio::time::{Instant, sleep, sleep_until};

use super::{
    clients::{Blocked, Client, Order},
    subscriptions::Subscriptions,
    wire::Wire,
};
use crate::{
    execute::{Caller, Executor, Sink, Wait, databases, walks::other_copies},
    walk,
};

/// A blocked client tries again this often without being woken. With a store, an item may have left memory unseen.
const TRY_AGAIN: Duration = Duration::from_secs(30);
const TRY_STORE_AGAIN: Duration = Duration::from_secs(5);
/// What a blocked command takes for each word besides its bytes, and how much of all that a connection has anyway.
const WORD_BYTES: usize = 256;
const FREE_BYTES: usize = 2 << 10;

/// Why a command has no reply of its own.
pub enum Stop {
    Refused(Frame),
    Broken(io::Error),
}

impl From<Frame> for Stop {
    fn from(frame: Frame) -> Self {
        Self::Refused(frame)
    }
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Refused(failure.into())
    }
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Broken(error)
    }
}

fn hung_up() -> Stop {
    Stop::Broken(io::ErrorKind::ConnectionReset.into())
}

enum Event {
    Woken(Bytes),
    Time,
    Notice,
    Order(Order),
    HungUp,
}

/// The parts of a connection that a waiting command needs. Its earlier commands must be done.
pub struct Waiter<'a, 'wire> {
    pub executor: &'a Executor,
    pub wire: &'a mut Wire<'wire>,
    pub client: &'a Arc<Client>,
    pub subscriptions: &'a Subscriptions,
    pub caller: Caller,
    pub selected: i64,
    /// Set once the command has had to wait. Blocked time is left out of `SLOWLOG`.
    pub has_blocked: bool,
}

impl Waiter<'_, '_> {
    async fn begin_blocking(&mut self) -> io::Result<Blocked> {
        self.has_blocked = true;
        self.wire.send().await?;
        self.wire.release().await?;
        Ok(Blocked::new(self.client))
    }

    /// Waits for that long, or with zero for ever. The client stays blocked if its database goes to another cache.
    pub async fn take(
        &mut self,
        mut database: Database,
        take: Take,
        words: &[Bytes],
        timeout: Duration,
    ) -> Result<Frame, Stop> {
        let deadline = if timeout.is_zero() { None } else { Instant::now().checked_add(timeout) };
        loop {
            match self.take_until(database, take.clone(), words, deadline).await {
                Err(Stop::Refused(error)) if error == Failure::DatabaseClosed.into() => {
                    let map = databases::map_when_open(self.executor.core(), self.selected).await;
                    database = databases::find(&map, self.selected)?.1;
                }
                done => return done,
            }
        }
    }

    async fn take_until(
        &mut self,
        database: Database,
        mut take: Take,
        words: &[Bytes],
        deadline: Option<Instant>,
    ) -> Result<Frame, Stop> {
        let executor = self.executor;
        let core = executor.core();
        if let Some(frame) =
            Box::pin(executor.take((self.caller, None), (database, words), &mut take, self.wire)).await?
        {
            return Ok(frame);
        }
        let mut memory = core.memory.work.reservation();
        let bytes: usize = words.iter().map(|word| WORD_BYTES + 2 * word.len()).sum();
        if !memory.try_resize(bytes.saturating_sub(FREE_BYTES)) {
            return Err(Failure::no_work_memory().into());
        }
        let _blocked = self.begin_blocking().await?;
        let wait = Wait::new(core, database.cache);
        let has_store = core.map().cache(database.cache).is_some_and(|cache| cache.settings.store.is_some());
        let pause = if has_store { TRY_STORE_AGAIN } else { TRY_AGAIN };
        let mut awaited = take.awaited();
        loop {
            wait.for_all(awaited.into_iter().map(|(key, wanted)| (database.keyspace.stored(key), wanted)).collect());
            let retry_at = Instant::now() + pause.mul_f64(1.0 - fastrand::f64() / 4.0);
            let woken_at = match self.next_event(&wait, deadline.map_or(retry_at, |at| at.min(retry_at))).await {
                Event::Woken(key) => Some(key.slice_ref(client_key(&key))),
                Event::Notice => {
                    self.subscriptions.deliver(self.wire).await?;
                    self.wire.send().await?;
                    awaited = Vec::new();
                    continue;
                }
                Event::Time if deadline.is_none_or(|at| Instant::now() < at) => None,
                Event::Time | Event::Order(Order::TimeOut) => return Ok(Frame::NullArray),
                Event::Order(Order::Fail) => return Ok(Frame::error("UNBLOCKED client unblocked via CLIENT UNBLOCK")),
                Event::Order(Order::Close) | Event::HungUp => return Err(hung_up()),
            };
            let mut at_key = woken_at.map(|key| take.at(&key));
            // A pop takes from the first key that has something, whichever has woken it.
            let mut next = at_key.take_if(|_| take.is_on_streams()).unwrap_or_else(|| take.clone());
            loop {
                let attempt = executor.take((self.caller, Some(wait.id)), (database, words), &mut next, self.wire);
                match Box::pin(attempt).await {
                    Ok(Some(frame)) => return Ok(frame),
                    Ok(None) => self.wire.release().await?,
                    // A key that has become of another kind meanwhile does not end the wait.
                    Err(error) if next.outlasts_other_kinds() && error == Failure::WrongKind.into() => {
                        self.wire.release().await?;
                        if let Some(narrower) = at_key.take() {
                            next = narrower;
                            continue;
                        }
                    }
                    Err(error) => return Err(error.into()),
                }
                break;
            }
            awaited = next.awaited();
        }
    }

    async fn next_event(&mut self, wait: &Wait<'_>, until: Instant) -> Event {
        self.wire.rest_while_blocked();
        let event = tokio::select! {
            biased;
            () = self.wire.ended() => return Event::HungUp,
            order = self.client.order() => Event::Order(order),
            key = wait.woken() => Event::Woken(key),
            () = self.client.inbox.filled() => Event::Notice,
            () = sleep_until(until) => Event::Time,
        };
        self.wire.resume().await;
        if self.wire.has_ended() { Event::HungUp } else { event }
    }

    /// `WAIT`: how many other copies have every write that has been acknowledged, once that is as many as are wanted.
    /// With a `timeout` of `None` it waits for ever.
    pub async fn wait_for_copies(&mut self, wanted: i64, timeout: Option<Duration>) -> Result<Frame, Stop> {
        let context = &self.executor.context;
        let began = Instant::now();
        let mut written = None;
        loop {
            let map = context.core.map();
            let (cache, _) = databases::find(&map, self.selected)?;
            let mut copies = other_copies(&map, cache);
            if cache.settings.replication == Replication::Async {
                let progress = walk::progress(&context.walker, cache).await?;
                let written = written.get_or_insert_with(|| progress.clone());
                copies *= i64::from(progress.iter().zip(written).all(|(now, then)| now.everywhere >= then.applied));
            }
            drop(map);
            if copies >= wanted || timeout.is_some_and(|timeout| began.elapsed() >= timeout) {
                return Ok(Frame::Integer(copies));
            }
            let _blocked = self.begin_blocking().await?;
            self.wire.rest_while_blocked();
            tokio::select! {
                () = self.wire.ended() => return Err(hung_up()),
                () = sleep((began.elapsed() / 4).clamp(Duration::from_millis(2), Duration::from_millis(250))) => {}
            }
            self.wire.resume().await;
        }
    }
}
