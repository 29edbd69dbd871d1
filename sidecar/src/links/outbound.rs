//! The link to one peer, opened again whenever it breaks.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::{StreamExt, stream};
use larder_placement::MemberId;
use larder_proto::{
    peer::{Batch, Open, peer_client::PeerClient},
    tls::{self, DialError},
};
use larder_replication::{Message, PROTOCOL};
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    task::AbortHandle,
    time::{Instant, sleep},
};
use tonic::transport::Channel;

use crate::{driver::Driver, metrics::Traffic};

/// A batch is closed once it has this many bytes.
const BATCH: usize = 64 << 10;

const REDIAL: std::ops::RangeInclusive<Duration> = Duration::from_millis(2)..=Duration::from_millis(250);

static LINKS_OPENED: AtomicU64 = AtomicU64::new(0);

pub(super) struct Outbound {
    pub outbox: Arc<Outbox>,
    pub traffic: Option<Traffic>,
    task: AbortHandle,
}

#[derive(Default)]
pub(super) struct Outbox {
    queue: Mutex<Queue>,
    filled: Notify,
    overflowed: Notify,
}

#[derive(Default)]
struct Queue {
    batches: VecDeque<Vec<u8>>,
    bytes: usize,
    /// Counts resets. A stream takes batches only in the generation in which it was opened.
    generation: u64,
    /// Messages have been dropped, so none may follow until the reset.
    broken: bool,
}

impl Outbox {
    /// Returns the message's size. With more than `limit` bytes unsent, the link is reset instead, and the protocol
    /// sends again what still matters.
    pub fn push(&self, message: &Message, limit: usize) -> usize {
        let mut queue = self.queue.lock();
        if queue.broken || queue.bytes > limit {
            if !std::mem::replace(&mut queue.broken, true) {
                self.overflowed.notify_one();
            }
            return 0;
        }
        let batch = match queue.batches.back_mut() {
            Some(batch) if batch.len() < BATCH => batch,
            _ => queue.batches.push_back_mut(Vec::with_capacity(BATCH / 8)),
        };
        let before = batch.len();
        message.encode(batch);
        let size = batch.len() - before;
        if queue.bytes == 0 {
            self.filled.notify_waiters();
        }
        queue.bytes += size;
        size
    }

    async fn pop(&self, generation: u64) -> Option<Batch> {
        loop {
            let filled = self.filled.notified();
            {
                let mut queue = self.queue.lock();
                if queue.generation != generation {
                    return None;
                }
                if let Some(batch) = queue.batches.pop_front() {
                    queue.bytes -= batch.len();
                    return Some(Batch { open: None, messages: batch.into() });
                }
            }
            filled.await;
        }
    }

    fn reset(&self) {
        let mut queue = self.queue.lock();
        *queue = Queue { generation: queue.generation + 1, ..Queue::default() };
        self.filled.notify_waiters();
    }
}

impl Outbound {
    pub fn open(driver: &Arc<Driver>, peer: MemberId, address: String) -> Self {
        let outbox = Arc::new(Outbox::default());
        let task = tokio::spawn(run(driver.clone(), peer, address, outbox.clone())).abort_handle();
        Self { outbox, traffic: None, task }
    }
}

impl Drop for Outbound {
    fn drop(&mut self) {
        self.task.abort();
        self.outbox.reset();
    }
}

async fn run(driver: Arc<Driver>, peer: MemberId, address: String, outbox: Arc<Outbox>) {
    let name = tls::member_name(peer, &driver.identity.cluster);
    let mut wait = *REDIAL.start();
    loop {
        let began = Instant::now();
        let lost_messages = match tls::dial(&address, &name, driver.identity.client()).await {
            Ok(channel) => {
                tokio::select! {
                    ended = carry(channel, outbox.clone()) => tracing::debug!(%peer, ?ended, "a link ended"),
                    () = outbox.overflowed.notified() => tracing::warn!(%peer, "a peer does not keep up, so its link is reset"),
                }
                true
            }
            Err(error) => {
                tracing::debug!(%peer, %error, "cannot open a link");
                if matches!(error, DialError::Refused | DialError::Stranger) {
                    driver.turn(|state| state.member.handle_refusal(peer));
                }
                outbox.queue.lock().broken
            }
        };
        if lost_messages {
            // Within one turn, so that nothing from before the reset can slip into the next stream.
            driver.turn(|state| {
                outbox.reset();
                state.member.handle_link_reset(peer);
            });
        }
        wait = if began.elapsed() > *REDIAL.end() { *REDIAL.start() } else { (wait * 2).min(*REDIAL.end()) };
        sleep(wait).await;
    }
}

async fn carry(channel: Channel, outbox: Arc<Outbox>) -> Result<(), tonic::Status> {
    let open = Open { protocol: PROTOCOL, number: LINKS_OPENED.fetch_add(1, Relaxed) + 1 };
    let generation = outbox.queue.lock().generation;
    let batches = stream::unfold(outbox, move |outbox| async move { Some((outbox.pop(generation).await?, outbox)) });
    let request = stream::iter([Batch { open: Some(open), ..Batch::default() }]).chain(batches);
    let mut replies = PeerClient::new(channel).link(request).await?.into_inner();
    while replies.message().await?.is_some() {}
    Ok(())
}
