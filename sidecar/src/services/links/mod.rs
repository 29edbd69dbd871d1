//! Peer links: one connection for each pair of members, which carries all that a turn has for the peer in one frame.

mod frames;
mod keeper;
mod v2;

use std::{collections::HashMap, pin::pin, sync::Arc};

use futures::StreamExt;
use larder_placement::MemberId;
use larder_proto::tls;
use tokio::net::TcpListener;

use self::keeper::Link;
use crate::core::Core;

/// The peer that an already verified certificate names.
fn named(core: &Core, chain: Option<&[rustls::pki_types::CertificateDer]>) -> Option<MemberId> {
    tls::member_named(chain?.first()?, &core.identity.cluster).filter(|&peer| peer != core.id())
}

/// Gives each outbox a link, and each connection that a peer has opened to its link.
pub async fn serve(listener: TcpListener, core: Arc<Core>) {
    let mut accepted = pin!(tls::accept(listener, || core.identity.server()));
    let mut links = HashMap::<MemberId, Link>::new();
    loop {
        let stream = tokio::select! {
            Some(Ok(stream)) = accepted.next() => Some(stream),
            () = core.outputs.new_outboxes.filled() => None,
        };
        let offer = stream.and_then(|stream| {
            let connection = stream.get_ref().1;
            connection.alpn_protocol()?;
            Some((named(&core, connection.peer_certificates())?, stream))
        });
        if let Some((peer, _)) = &offer {
            core.turn(|state| state.outboxes.open(*peer));
        }
        links.retain(|_, link| !link.has_ended());
        for (peer, outbox) in core.outputs.new_outboxes.take() {
            links.insert(peer, Link::open(core.clone(), peer, outbox));
        }
        if let Some((peer, stream)) = offer
            && let Some(link) = links.get(&peer)
        {
            link.offer(stream.into());
        }
    }
}
