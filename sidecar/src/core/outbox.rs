//! The batches that wait for one peer's connection.

use std::{
    collections::VecDeque,
    task::{Context, Poll, Waker},
};

use parking_lot::Mutex;
use tokio::{sync::Notify, task::AbortHandle};

/// A batch is closed once it has this many bytes.
pub const BATCH: usize = 64 << 10;

#[derive(Default)]
pub struct Outbox {
    queue: Mutex<Queue>,
    overflowed: Notify,
    carrier: Mutex<Carrier>,
}

#[derive(Default)]
struct Queue {
    batches: VecDeque<Vec<u8>>,
    bytes: usize,
    /// Counts resets. A connection takes batches only in the generation in which it was opened.
    generation: u64,
    /// Messages have been dropped, so none may follow until the reset.
    broken: bool,
    taker: Option<Waker>,
}

/// The task that carries an outbox's batches.
#[derive(Default)]
struct Carrier {
    task: Option<AbortHandle>,
    is_connected: bool,
    is_closed: bool,
}

impl Outbox {
    /// With more than `limit` bytes unsent, the link is reset instead, and the protocol sends
    /// again what still matters.
    pub fn push(&self, messages: Vec<u8>, limit: usize) {
        let mut queue = self.queue.lock();
        if queue.broken || queue.bytes > limit {
            queue.broken = true;
            return self.overflowed.notify_one();
        }
        queue.bytes += messages.len();
        match queue.batches.back_mut() {
            Some(batch) if batch.len() + messages.len() <= BATCH => batch.extend_from_slice(&messages),
            _ => queue.batches.push_back(messages),
        }
        let taker = queue.taker.take();
        drop(queue);
        if let Some(taker) = taker {
            taker.wake();
        }
    }

    /// Ready once there is something to send.
    pub fn poll_filled(&self, context: &Context) -> Poll<()> {
        let mut queue = self.queue.lock();
        if !queue.batches.is_empty() {
            return Poll::Ready(());
        }
        queue.taker = Some(context.waker().clone());
        Poll::Pending
    }

    /// `None` once there has been a reset.
    pub fn poll_pop(&self, generation: u64, context: &Context) -> Poll<Option<Vec<u8>>> {
        let mut queue = self.queue.lock();
        if queue.generation != generation {
            return Poll::Ready(None);
        }
        let Some(batch) = queue.batches.pop_front() else {
            queue.taker = Some(context.waker().clone());
            return Poll::Pending;
        };
        queue.bytes -= batch.len();
        Poll::Ready(Some(batch))
    }

    /// Whether several requests' worth waits, and yet less than a full batch.
    pub fn is_busy(&self) -> bool {
        (400..BATCH).contains(&self.queue.lock().bytes)
    }

    pub fn generation(&self) -> u64 {
        self.queue.lock().generation
    }

    pub fn is_broken(&self) -> bool {
        self.queue.lock().broken
    }

    pub async fn overflowed(&self) {
        while !self.is_broken() {
            self.overflowed.notified().await;
        }
    }

    pub fn reset(&self) {
        let mut queue = self.queue.lock();
        let fresh = Queue { generation: queue.generation + 1, ..Queue::default() };
        if let Some(taker) = std::mem::replace(&mut *queue, fresh).taker {
            taker.wake();
        }
    }

    /// The task is aborted when the outbox is closed.
    pub fn attach(&self, task: AbortHandle) {
        let mut carrier = self.carrier.lock();
        if carrier.is_closed {
            task.abort();
        }
        carrier.task = Some(task);
    }

    pub fn is_connected(&self) -> bool {
        self.carrier.lock().is_connected
    }

    pub fn set_connected(&self, is_connected: bool) {
        self.carrier.lock().is_connected = is_connected;
    }

    pub(super) fn close(&self) {
        self.reset();
        let mut carrier = self.carrier.lock();
        carrier.is_closed = true;
        if let Some(task) = carrier.task.take() {
            task.abort();
        }
    }
}
