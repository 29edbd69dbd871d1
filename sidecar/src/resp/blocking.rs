//! Commands that wait for something to take.

use std::time::Duration;

use bytes::Bytes;
use larder_placement::{Database, client_key};
use larder_replication::{Failure, WaitId};
use larder_resp::{Frame, Take, failed};
use tokio::time::{Instant, sleep_until};

use super::{
    clients::Order,
    connection::{Connection, Stop},
    data::{Anywhere, share_a_partition},
    databases, transactions,
};
use crate::{
    memory::{ReplyRoom, Share},
    waits::Wait,
};

/// A blocked client tries again this often without being woken. With a store, an item may have left memory unseen.
const TRY_AGAIN: Duration = Duration::from_secs(30);
const TRY_STORE_AGAIN: Duration = Duration::from_secs(5);
/// What a blocked command takes for each word besides its bytes, and how much of all that a connection has anyway.
const WORD: usize = 256;
const FREE: usize = 2 << 10;

enum Event {
    Woken(Bytes),
    Time,
    Notice,
    Order(Order),
    HungUp,
}

impl Connection<'_> {
    /// For a take that is atomic as it is, since it has one key.
    async fn attempt_plainly(
        &mut self,
        database: Database,
        take: &mut Take,
        turn: Option<WaitId>,
    ) -> Result<Option<Frame>, Stop> {
        let mut anywhere = Anywhere::new(self.driver, database, turn);
        let (outcome, room) = ReplyRoom::run(&self.driver.memory, take.attempt(&mut anywhere)).await;
        self.reply_room = Some(room);
        Ok(outcome?)
    }

    /// `words` are the command that `take` was planned from.
    async fn attempt(
        &mut self,
        database: Database,
        take: &mut Take,
        words: &[Bytes],
        turn: Option<WaitId>,
    ) -> Result<Option<Frame>, Stop> {
        let keys = take.keys();
        if keys.len() == 1 {
            return self.attempt_plainly(database, take, turn).await;
        }
        if !take.is_on_streams()
            && self
                .driver
                .map()
                .cache(database.cache)
                .is_some_and(|cache| share_a_partition(cache, database.keyspace, keys))
        {
            let reply =
                self.run_job(self.job_of(database, words.into()), turn).await?.and_then(|mut replies| replies.pop());
            let is = |frame: Frame| {
                let mut written = Vec::new();
                frame.write(self.wire.protocol, &mut written);
                reply == Some(Frame::Written(written.into()))
            };
            return if is(failed(&Failure::WrongKind)) {
                Err(Failure::WrongKind.into())
            } else {
                Ok(reply.clone().filter(|_| !is(take.nothing())))
            };
        }
        // What the first key has is the reply whatever the others have.
        if let Some(mut first) = take.at_first()
            && let Some(frame) = self.attempt_plainly(database, &mut first, turn).await?
        {
            return Ok(Some(frame));
        }
        Ok(transactions::take(self.server, database, take).await??)
    }

    async fn next_event(&mut self, wait: &Wait<'_>, until: Instant) -> Event {
        self.wire.rest_long();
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

    /// Waits for that long, or with zero for ever. The client stays blocked if its database goes to another cache.
    pub(super) async fn block(
        &mut self,
        mut database: Database,
        take: Take,
        words: &[Bytes],
        patience: Duration,
    ) -> Result<(), Stop> {
        self.drain().await?;
        let deadline =
            Some(patience).filter(|it| !it.is_zero()).and_then(|patience| Instant::now().checked_add(patience));
        loop {
            match self.block_until(database, take.clone(), words, deadline).await {
                Err(Stop::Refused(error)) if error == failed(&Failure::DatabaseClosed) => {
                    let map = databases::map_when_open(self.driver, self.session.database).await;
                    database = databases::find(&map, self.session.database)?.1;
                }
                done => return done,
            }
        }
    }

    async fn block_until(
        &mut self,
        database: Database,
        mut take: Take,
        words: &[Bytes],
        deadline: Option<Instant>,
    ) -> Result<(), Stop> {
        if let Some(frame) = Box::pin(self.attempt(database, &mut take, words, None)).await? {
            self.wire.say(&frame);
            return Ok(());
        }
        let (mut share, pool) = (Share::default(), &self.driver.memory.pipelines);
        if !pool.try_grow_beyond(&mut share, words.iter().map(|word| WORD + 2 * word.len()).sum(), FREE) {
            return Err(Frame::error(format_args!(
                "ERR blocked commands are limited to {} bytes together",
                pool.size()
            ))
            .into());
        }
        self.wire.flush(false).await?;
        let (wait, _blocked) = (Wait::new(self.driver, database.cache), self.begin_blocking());
        self.reply_room = None;
        let has_store = self.driver.map().cache(database.cache).is_some_and(|cache| cache.settings.store.is_some());
        let pause = if has_store { TRY_STORE_AGAIN } else { TRY_AGAIN };
        let mut awaited = take.awaited();
        let frame = loop {
            wait.for_all(awaited.into_iter().map(|(key, wanted)| (database.keyspace.stored(key), wanted)).collect());
            let retry_at = Instant::now() + pause.mul_f64(1.0 - fastrand::f64() / 4.0);
            let woken_at = match self.next_event(&wait, deadline.map_or(retry_at, |at| at.min(retry_at))).await {
                Event::Woken(key) => Some(key.slice_ref(client_key(&key))),
                Event::Notice => {
                    self.deliver().await?;
                    self.wire.flush(false).await?;
                    awaited = Vec::new();
                    continue;
                }
                Event::Time if deadline.is_none_or(|at| Instant::now() < at) => None,
                Event::Time | Event::Order(Order::TimeOut) => break Frame::NullArray,
                Event::Order(Order::Fail) => break Frame::error("UNBLOCKED client unblocked via CLIENT UNBLOCK"),
                Event::Order(Order::Close) | Event::HungUp => {
                    return Err(Stop::Broken(std::io::ErrorKind::ConnectionReset.into()));
                }
            };
            let mut at_key = woken_at.map(|key| take.at(&key));
            // A pop takes from the first key that has something, whichever has woken it.
            let mut next = at_key.take_if(|_| take.is_on_streams()).unwrap_or_else(|| take.clone());
            let taken = loop {
                match Box::pin(self.attempt(database, &mut next, words, Some(wait.id))).await {
                    // A key that has become of another kind meanwhile does not end the wait.
                    Err(Stop::Refused(error))
                        if next.outlasts_other_kinds() && error == failed(&Failure::WrongKind) =>
                    {
                        let Some(narrower) = at_key.take() else { break None };
                        next = narrower;
                    }
                    taken => break taken?,
                }
            };
            if let Some(frame) = taken {
                break frame;
            }
            (awaited, self.reply_room) = (next.awaited(), None);
        };
        self.wire.say(&frame);
        Ok(())
    }
}
