//! The link to one peer. Whichever end has something to say dials, and again whenever the connection breaks.
//!
//! If both dial at once, the connection from the lower id is kept. The end that dials says nothing until it is
//! greeted, so no message is lost with the other.

use std::{
    future::poll_fn,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use larder_placement::MemberId;
use larder_proto::tls::{self, DialError, HANDSHAKE_TIMEOUT};
use larder_replication::Message;
use tokio::{
    net::TcpStream,
    sync::mpsc,
    task::AbortHandle,
    time::{Instant, sleep, timeout},
};
use tokio_rustls::TlsStream;

use super::{
    frames::Frames,
    outbox::{BATCH, Outbox},
};
use crate::{driver::Driver, metrics::Traffic};

const REDIAL: std::ops::RangeInclusive<Duration> = Duration::from_millis(2)..=Duration::from_millis(250);
/// For this long after its own dial, the lower id takes a connection from the peer for the one that lost.
const CROSSING: Duration = Duration::from_millis(500);

pub(super) struct Link {
    pub traffic: Option<Traffic>,
    /// What has been sent in this turn, in batches, and how much of it are requests.
    sent: Vec<Vec<u8>>,
    requests: u64,
    outbox: Arc<Outbox>,
    offers: mpsc::Sender<Box<Frames>>,
    is_connected: Arc<AtomicBool>,
    task: AbortHandle,
}

impl Link {
    pub fn open(driver: &Arc<Driver>, peer: MemberId) -> Self {
        let ((offers, offered), outbox, is_connected) = (mpsc::channel(1), Arc::default(), Arc::default());
        let keeper = Keeper {
            driver: driver.clone(),
            peer,
            outbox: Arc::clone(&outbox),
            offered,
            is_connected: Arc::clone(&is_connected),
        };
        let task = tokio::spawn(keeper.run()).abort_handle();
        Self { traffic: None, sent: Vec::new(), requests: 0, outbox, offers, is_connected, task }
    }

    /// Returns whether it is the first of this turn.
    pub fn push(&mut self, message: &Message) -> bool {
        let is_first = self.sent.is_empty();
        match self.sent.last_mut() {
            Some(batch) if batch.len() < BATCH => message.encode(batch),
            _ => message.encode(self.sent.push_mut(Vec::with_capacity(1000))),
        }
        self.requests += u64::from(matches!(message, Message::Partition { body, .. } if body.request().is_some()));
        is_first
    }

    pub fn post(&mut self, limit: usize) {
        for batch in self.sent.drain(..) {
            if let Some(traffic) = &self.traffic {
                traffic.bytes.inc_by(batch.len() as u64);
                traffic.requests.inc_by(std::mem::take(&mut self.requests));
            }
            self.outbox.push(batch, limit);
        }
    }

    /// The peer has dialled. If it has twice, it will again.
    pub fn offer(&self, stream: TlsStream<TcpStream>) {
        _ = self.offers.try_send(Box::new(Frames::new(stream)));
    }

    pub fn is_connected(&self) -> bool {
        self.is_connected.load(Relaxed)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.task.abort();
        self.outbox.reset();
    }
}

enum Connection {
    Dialled(Box<Frames>),
    Offered(Box<Frames>),
}

struct Keeper {
    driver: Arc<Driver>,
    peer: MemberId,
    outbox: Arc<Outbox>,
    offered: mpsc::Receiver<Box<Frames>>,
    is_connected: Arc<AtomicBool>,
}

impl Keeper {
    async fn run(mut self) {
        let (mut wait, mut next) = (Duration::ZERO, None);
        loop {
            let connection = if next.is_some() { next.take() } else { self.connect(wait).await };
            let (began, is_used) = (Instant::now(), connection.is_some());
            if let Some(connection) = connection {
                self.is_connected.store(true, Relaxed);
                next = self.carry(connection).await;
                self.is_connected.store(next.is_some(), Relaxed);
            }
            if is_used || self.outbox.is_broken() {
                // Within one turn, so that nothing from before the reset can slip into the next connection.
                self.driver.turn(|state| {
                    self.outbox.reset();
                    state.member.handle_link_reset(self.peer);
                });
            }
            let has_lasted = began.elapsed() > *REDIAL.end();
            wait = if has_lasted { Duration::ZERO } else { 2 * wait }.clamp(*REDIAL.start(), *REDIAL.end());
        }
    }

    async fn connect(&mut self, wait: Duration) -> Option<Connection> {
        let Self { driver, peer, outbox, offered, .. } = self;
        let due = async {
            if !wait.is_zero() {
                sleep(wait).await;
            }
            poll_fn(|context| outbox.poll_filled(context)).await;
        };
        tokio::select! {
            biased;
            Some(offer) = offered.recv() => return Some(Connection::Offered(offer)),
            () = due => {}
        }
        let dialled = tokio::select! {
            biased;
            Some(offer) = offered.recv(), if *peer < driver.id() => return Some(Connection::Offered(offer)),
            dialled = Box::pin(dial(driver, *peer)) => dialled,
        };
        if let Err(error) = &dialled {
            tracing::debug!(%peer, %error, "cannot open a link");
            if matches!(error, DialError::Refused | DialError::Stranger) {
                driver.turn(|state| state.member.handle_refusal(*peer));
            }
        }
        dialled.ok()
    }

    /// Returns when the connection has ended, with the peer's next if that is why.
    async fn carry(&mut self, connection: Connection) -> Option<Connection> {
        let Self { driver, peer, outbox, offered, .. } = self;
        let (peer, began) = (*peer, Instant::now());
        let has_precedence = matches!(connection, Connection::Dialled(_)) && driver.id() < peer;
        let carry = async {
            let (Connection::Dialled(mut frames) | Connection::Offered(mut frames)) = connection;
            driver.turn(|state| state.member.handle_link_reset(peer));
            frames.carry(driver, peer, outbox).await
        };
        let replaced = async {
            loop {
                let offer = offered.recv().await?;
                if !has_precedence || began.elapsed() > CROSSING {
                    return Some(Connection::Offered(offer));
                }
            }
        };
        let rarely = async {
            tokio::select! {
                next = replaced => return next,
                () = outbox.overflowed() => tracing::warn!(%peer, "a peer does not keep up, so its link is reset"),
            }
            None
        };
        tokio::select! {
            biased;
            next = rarely => next,
            cause = carry => {
                tracing::debug!(%peer, %cause, "a link ended");
                None
            }
        }
    }
}

async fn dial(driver: &Driver, peer: MemberId) -> Result<Connection, DialError> {
    let address = driver.map().member(peer).map(|member| member.address.clone());
    let address = address.ok_or_else(|| DialError::Connect(std::io::Error::other("the map does not have it")))?;
    let name = tls::member_name(peer, &driver.identity.cluster);
    let stream = tls::connect(&address, &name, driver.identity.client()).await?;
    if stream.get_ref().1.alpn_protocol().is_none() {
        return Err(DialError::Connect(std::io::Error::other("the peer speaks no protocol that this release does")));
    }
    let mut frames = Box::new(Frames::new(stream.into()));
    timeout(HANDSHAKE_TIMEOUT, frames.greeted()).await.map_err(|_| DialError::TimedOut)?.map_err(DialError::Connect)?;
    Ok(Connection::Dialled(frames))
}
