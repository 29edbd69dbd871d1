//! The link to one peer. Whichever end has something to say dials, and again whenever the connection breaks.
//!
//! If both dial at once, the connection from the lower id is kept. The end that dials says nothing until it is
//! greeted, so no message is lost with the other.

use std::{future::poll_fn, sync::Arc, time::Duration};

use larder_placement::MemberId;
use larder_proto::tls::{self, DialError, HANDSHAKE_TIMEOUT};
use tokio::{
    net::TcpStream,
    sync::mpsc,
    time::{Instant, sleep, timeout},
};
use tokio_rustls::TlsStream;

use super::frames::Frames;
use crate::core::{Core, Outbox};

const REDIAL: std::ops::RangeInclusive<Duration> = Duration::from_millis(2)..=Duration::from_millis(250);
/// For this long after its own dial, the lower id takes a connection from the peer for the one that lost.
const CROSSING: Duration = Duration::from_millis(500);

/// The handle of the task that carries one outbox. The task ends when the outbox is closed.
pub(super) struct Link {
    offers: mpsc::Sender<Box<Frames>>,
}

impl Link {
    pub fn open(core: Arc<Core>, peer: MemberId, outbox: Arc<Outbox>) -> Self {
        let (offers, offered) = mpsc::channel(1);
        let keeper = Keeper { core, peer, outbox: outbox.clone(), offered };
        outbox.attach(tokio::spawn(keeper.run()).abort_handle());
        Self { offers }
    }

    /// The peer has dialled. If this drops the connection, because another is waiting, the peer will dial again.
    pub fn offer(&self, stream: TlsStream<TcpStream>) {
        _ = self.offers.try_send(Box::new(Frames::new(stream)));
    }

    pub fn has_ended(&self) -> bool {
        self.offers.is_closed()
    }
}

enum Connection {
    Dialled(Box<Frames>),
    Offered(Box<Frames>),
}

struct Keeper {
    core: Arc<Core>,
    peer: MemberId,
    outbox: Arc<Outbox>,
    offered: mpsc::Receiver<Box<Frames>>,
}

impl Keeper {
    async fn run(mut self) {
        let mut wait = Duration::ZERO;
        let mut next = None;
        loop {
            let connection = if next.is_some() { next.take() } else { self.connect(wait).await };
            let began = Instant::now();
            let is_used = connection.is_some();
            if let Some(connection) = connection {
                self.outbox.set_connected(true);
                next = self.carry(connection).await;
                self.outbox.set_connected(next.is_some());
            }
            if is_used || self.outbox.is_broken() {
                // Within one turn, so that nothing from before the reset can slip into the next connection.
                self.core.turn(|state| {
                    self.outbox.reset();
                    state.member.handle_link_reset(self.peer);
                });
            }
            let has_lasted = began.elapsed() > *REDIAL.end();
            wait = if has_lasted { Duration::ZERO } else { 2 * wait }.clamp(*REDIAL.start(), *REDIAL.end());
        }
    }

    async fn connect(&mut self, wait: Duration) -> Option<Connection> {
        let Self { core, peer, outbox, offered, .. } = self;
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
            Some(offer) = offered.recv(), if *peer < core.id() => return Some(Connection::Offered(offer)),
            dialled = Box::pin(dial(core, *peer)) => dialled,
        };
        if let Err(error) = &dialled {
            tracing::debug!(%peer, %error, "cannot open a link");
            if matches!(error, DialError::Refused | DialError::Stranger) {
                core.turn(|state| state.member.handle_refusal(*peer));
            }
        }
        dialled.ok()
    }

    /// Returns when the connection has ended, with the peer's next if that is why.
    async fn carry(&mut self, connection: Connection) -> Option<Connection> {
        let Self { core, peer, outbox, offered, .. } = self;
        let peer = *peer;
        let began = Instant::now();
        let has_precedence = matches!(connection, Connection::Dialled(_)) && core.id() < peer;
        let carry = async {
            let (Connection::Dialled(mut frames) | Connection::Offered(mut frames)) = connection;
            core.turn(|state| state.member.handle_link_reset(peer));
            frames.carry(core, peer, outbox).await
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

async fn dial(core: &Core, peer: MemberId) -> Result<Connection, DialError> {
    let address = core.map().member(peer).map(|member| member.address.clone());
    let address = address.ok_or_else(|| DialError::Connect(std::io::Error::other("the map does not have it")))?;
    let name = tls::member_name(peer, &core.identity.cluster);
    let stream = tls::connect(&address, &name, core.identity.client()).await?;
    if stream.get_ref().1.alpn_protocol().is_none() {
        return Err(DialError::Connect(std::io::Error::other("the peer speaks no protocol that this release does")));
    }
    let mut frames = Box::new(Frames::new(stream.into()));
    timeout(HANDSHAKE_TIMEOUT, frames.greeted()).await.map_err(|_| DialError::TimedOut)?.map_err(DialError::Connect)?;
    Ok(Connection::Dialled(frames))
}
