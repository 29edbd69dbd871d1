//! Peer links: one connection for each pair of members, which carries all that a turn has for the peer in one frame.

mod frames;
mod keeper;
mod outbox;
mod v2;

use std::sync::Arc;

use futures::StreamExt;
use keeper::Link;
use larder_placement::{ClusterMap, MemberId};
use larder_proto::tls;
use larder_replication::Message;
use rustc_hash::FxHashMap;
use tokio::net::TcpListener;

use crate::driver::{Driver, State};

/// The largest batch: a full log and its largest entry fit with room to spare.
const MAX_BATCH: usize = 48 << 20;
/// How many messages are decoded before they are handled.
const TOGETHER: usize = 32;

#[derive(Default)]
pub struct Links {
    all: FxHashMap<MemberId, Link>,
    /// The peers to which something has been sent in this turn.
    addressed: Vec<MemberId>,
    /// Kept for its room.
    decoded: Vec<Message>,
}

impl Links {
    fn to(&mut self, driver: &Arc<Driver>, peer: MemberId) -> &mut Link {
        self.all.entry(peer).or_insert_with(|| Link::open(driver, peer))
    }

    /// A message to a member that the map does not have is dropped. It can only be an answer to a ping.
    pub fn send(&mut self, driver: &Arc<Driver>, map: &ClusterMap, to: MemberId, message: &Message) {
        let link = match self.all.get_mut(&to) {
            Some(link) if link.traffic.is_some() => link,
            _ => {
                let Some(peer) = map.member(to) else { return };
                let shared = map.member(driver.id()).map_or(0, |me| me.position.unit.shared(&peer.position.unit));
                let link = self.to(driver, to);
                link.traffic = Some(driver.metrics.traffic(map.topology.name(shared)));
                link
            }
        };
        if link.push(message) {
            self.addressed.push(to);
        }
    }

    /// Hands what has been sent in this turn to the connections.
    pub fn post(&mut self, driver: &Driver) {
        for peer in self.addressed.drain(..) {
            self.all.entry(peer).and_modify(|link| link.post(driver.memory.max_queued()));
        }
    }

    pub fn handle_map(&mut self, map: &ClusterMap, before: &ClusterMap) {
        // A peer that neither map has may be newer than both.
        let is_newer = |peer| before.member(peer).is_none();
        self.all.retain(|&peer, link| map.member(peer).is_some() || (is_newer(peer) && link.is_connected()));
        // Labels may have changed.
        self.all.values_mut().for_each(|link| link.traffic = None);
    }
}

/// Gives the member a batch of messages. After an error, the link must be reset.
fn deliver(driver: &Driver, state: &mut State, peer: MemberId, mut batch: &[u8]) -> Result<(), postcard::Error> {
    driver.memory.note_batch(batch.len());
    let messages = &mut state.links.decoded;
    let mut longest = 0;
    while !batch.is_empty() {
        let remaining = batch.len();
        let message;
        (message, batch) = Message::decode(batch).inspect_err(|error| {
            messages.clear();
            tracing::error!(%peer, %error, "a peer sent a message that cannot be read");
        })?;
        longest = longest.max(remaining - batch.len());
        messages.push(message);
        if batch.is_empty() || messages.len() == TOGETHER {
            state.member.handle_messages(peer, messages);
        }
    }
    driver.memory.note_size(longest);
    Ok(())
}

/// The peer that an already verified certificate names.
fn named(driver: &Driver, chain: Option<&[rustls::pki_types::CertificateDer]>) -> Option<MemberId> {
    tls::member_named(chain?.first()?, &driver.identity.cluster).filter(|&peer| peer != driver.id())
}

/// The versions of the peer protocol that a handshake may agree on, the preferred first.
pub fn protocols() -> Vec<Vec<u8>> {
    vec![tls::FRAMES.into(), v2::NAME.into()]
}

pub async fn serve(listener: TcpListener, driver: Arc<Driver>) {
    let mut accepted = std::pin::pin!(tls::accept(listener, || driver.identity.server()));
    while let Some(Ok(stream)) = accepted.next().await {
        let connection = stream.get_ref().1;
        if connection.alpn_protocol().is_some()
            && let Some(peer) = named(&driver, connection.peer_certificates())
        {
            driver.turn(|state| state.links.to(&driver, peer).offer(stream.into()));
        }
    }
}
