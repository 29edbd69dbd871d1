//! Links with sidecars of the first release: one gRPC stream in each direction.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use futures::{StreamExt, stream};
use larder_placement::{MemberId, Protocol};
use larder_proto::{
    peer::{
        Accepted, Batch, Open,
        peer_client::PeerClient,
        peer_server::{Peer, PeerServer},
    },
    tls,
};
use larder_replication::PROTOCOL;
use tokio::{net::TcpStream, sync::mpsc};
use tokio_rustls::client::TlsStream;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{
    Request, Response, Status, Streaming,
    transport::server::{TcpConnectInfo, TlsConnectInfo},
};

use super::{MAX_BATCH, deliver, named, outbox::Outbox};
use crate::driver::Driver;

static STREAMS_OPENED: AtomicU64 = AtomicU64::new(0);

/// Returns why it has ended.
pub async fn send(connection: TlsStream<TcpStream>, outbox: Arc<Outbox>) -> anyhow::Error {
    let open = Open { protocol: PROTOCOL, number: STREAMS_OPENED.fetch_add(1, Relaxed) + 1 };
    let generation = outbox.generation();
    let batches = stream::poll_fn(move |context| outbox.poll_pop(generation, context));
    let batches = batches.map(|messages| Batch { open: None, messages: messages.into() });
    let request = stream::iter([Batch { open: Some(open), ..Batch::default() }]).chain(batches);
    let carry = async {
        let mut replies = PeerClient::new(tls::channel(connection).await?).link(request).await?.into_inner();
        while replies.message().await?.is_some() {}
        Ok(anyhow::anyhow!("the peer ended the stream"))
    };
    carry.await.unwrap_or_else(|error: anyhow::Error| error)
}

pub fn service(driver: Arc<Driver>) -> PeerServer<Inbound> {
    PeerServer::new(Inbound(driver)).max_decoding_message_size(MAX_BATCH)
}

pub struct Inbound(Arc<Driver>);

#[tonic::async_trait]
impl Peer for Inbound {
    type LinkStream = ReceiverStream<Result<Accepted, Status>>;

    async fn link(&self, request: Request<Streaming<Batch>>) -> Result<Response<Self::LinkStream>, Status> {
        let driver = self.0.clone();
        let chain = request.extensions().get::<TlsConnectInfo<TcpConnectInfo>>().and_then(TlsConnectInfo::peer_certs);
        let peer = named(&driver, chain.as_deref().map(Vec::as_slice))
            .ok_or_else(|| Status::permission_denied("the certificate names no peer in this cluster"))?;
        let mut batches = request.into_inner();
        let open = batches.message().await?.and_then(|batch| batch.open);
        let open = open.ok_or_else(|| Status::invalid_argument("a link must begin with Open"))?;
        driver.turn(|state| {
            let current = state.links.streams.entry(peer).or_default();
            if open.number > *current {
                *current = open.number;
                state.member.handle_protocol(peer, Protocol(open.protocol));
                state.member.handle_link_reset(peer);
            }
        });
        let (replies, stream) = mpsc::channel(2);
        _ = replies.try_send(Ok(Accepted { protocol: open.protocol.min(PROTOCOL) }));
        tokio::spawn(async move { _ = replies.try_send(Err(receive(&driver, peer, open.number, batches).await)) });
        Ok(Response::new(ReceiverStream::new(stream)))
    }
}

async fn receive(driver: &Arc<Driver>, peer: MemberId, number: u64, mut batches: Streaming<Batch>) -> Status {
    while let Ok(Some(batch)) = batches.message().await {
        let outcome = driver.turn(|state| {
            if state.links.streams.get(&peer) != Some(&number) {
                return Err(Status::aborted("a newer link has replaced this one"));
            }
            deliver(driver, state, peer, &batch.messages)
                .map_err(|error| Status::invalid_argument(format!("a message cannot be read: {error}")))
        });
        if let Err(status) = outcome {
            return status;
        }
        // Timers and other connections get their turn between batches.
        tokio::task::yield_now().await;
    }
    Status::cancelled("the link ended")
}
