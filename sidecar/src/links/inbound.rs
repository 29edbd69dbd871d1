//! Links from peers.

use std::sync::Arc;

use larder_placement::{MemberId, Protocol};
use larder_proto::{
    peer::{
        Accepted, Batch,
        peer_server::{Peer, PeerServer},
    },
    tls,
};
use larder_replication::{Message, PROTOCOL};
use tokio::{net::TcpListener, sync::mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{
    Request, Response, Status, Streaming,
    transport::server::{TcpConnectInfo, TlsConnectInfo},
};

use super::MAX_BATCH;
use crate::driver::Driver;

/// How many messages are decoded before they are handled.
const TOGETHER: usize = 32;

pub async fn serve(listener: TcpListener, driver: Arc<Driver>) {
    let service = PeerServer::new(Inbound(driver.clone())).max_decoding_message_size(MAX_BATCH);
    let incoming = tls::accept(listener, move || driver.identity.server());
    if let Err(error) = tls::server().serve_with_incoming(service, incoming).await {
        tracing::error!(%error, "the peer server stopped");
    }
}

struct Inbound(Arc<Driver>);

#[tonic::async_trait]
impl Peer for Inbound {
    type LinkStream = ReceiverStream<Result<Accepted, Status>>;

    async fn link(&self, request: Request<Streaming<Batch>>) -> Result<Response<Self::LinkStream>, Status> {
        let driver = self.0.clone();
        let connection = request.extensions().get::<TlsConnectInfo<TcpConnectInfo>>();
        let peer = connection
            .and_then(TlsConnectInfo::peer_certs)
            .and_then(|chain| tls::member_named(chain.first()?, &driver.identity.cluster))
            .filter(|&peer| peer != driver.id())
            .ok_or_else(|| Status::permission_denied("the certificate names no peer in this cluster"))?;
        let mut batches = request.into_inner();
        let open = batches.message().await?.and_then(|batch| batch.open);
        let open = open.ok_or_else(|| Status::invalid_argument("a link must begin with Open"))?;
        driver.turn(|state| {
            let current = state.links.inbound.entry(peer).or_default();
            if open.number > *current {
                *current = open.number;
                state.member.handle_protocol(peer, Protocol(open.protocol));
                state.member.handle_link_reset(peer);
            }
        });
        let (replies, stream) = mpsc::channel(2);
        _ = replies.try_send(Ok(Accepted { protocol: open.protocol.min(PROTOCOL) }));
        tokio::spawn(async move {
            let ended = receive(&driver, peer, open.number, batches).await;

            _ = replies.try_send(Err(ended));
        });
        Ok(Response::new(ReceiverStream::new(stream)))
    }
}

async fn receive(driver: &Arc<Driver>, peer: MemberId, number: u64, mut batches: Streaming<Batch>) -> Status {
    while let Ok(Some(batch)) = batches.message().await {
        driver.memory.note_size(batch.messages.len());
        let outcome = driver.turn(|state| {
            if state.links.inbound.get(&peer) != Some(&number) {
                return Err(Status::aborted("a newer link has replaced this one"));
            }
            let (mut rest, mut messages) = (&*batch.messages, Vec::with_capacity(TOGETHER));
            while !rest.is_empty() {
                let message;
                (message, rest) = Message::decode(rest).map_err(|error| {
                    tracing::error!(%peer, %error, "a peer sent a message that cannot be read");
                    Status::invalid_argument(format!("a message cannot be read: {error}"))
                })?;
                messages.push(message);
                if rest.is_empty() || messages.len() == TOGETHER {
                    state.member.handle_messages(peer, &mut messages);
                }
            }
            Ok(())
        });
        if let Err(status) = outcome {
            return status;
        }
        // Timers and other connections get their turn between batches.
        tokio::task::yield_now().await;
    }
    Status::cancelled("the link ended")
}
