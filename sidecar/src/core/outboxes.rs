//! Encodes the messages of one turn into batches, one outbox for each peer.

use std::sync::Arc;

use larder_member::Message;
use larder_placement::{ClusterMap, MemberId};
use rustc_hash::FxHashMap;

use super::{
    outbox::{BATCH, Outbox},
    queue::Queue,
};
use crate::metrics::{Metrics, Traffic};

struct Peer {
    outbox: Arc<Outbox>,
    traffic: Option<Traffic>,
    /// What has been sent in this turn, and how many of the messages are requests.
    batches: Vec<Vec<u8>>,
    requests: u64,
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.outbox.close();
    }
}

/// Outboxes that no connection carries yet. There is one for each member at most.
pub type NewOutboxes = Queue<(MemberId, Arc<Outbox>)>;

pub struct Outboxes {
    me: MemberId,
    peers: FxHashMap<MemberId, Peer>,
    /// The peers to which something has been sent in this turn.
    addressed: Vec<MemberId>,
    new: Arc<NewOutboxes>,
}

impl Outboxes {
    pub fn new(me: MemberId, new: Arc<NewOutboxes>) -> Self {
        Self { me, peers: FxHashMap::default(), addressed: Vec::new(), new }
    }

    /// Makes sure that the peer has an outbox.
    pub fn open(&mut self, id: MemberId) {
        self.peer(id);
    }

    fn peer(&mut self, id: MemberId) -> &mut Peer {
        self.peers.entry(id).or_insert_with(|| {
            let outbox = Arc::<Outbox>::default();
            self.new.push((id, outbox.clone()));
            Peer { outbox, traffic: None, batches: Vec::new(), requests: 0 }
        })
    }

    /// A message to a member that the map does not have is dropped. It can only be an answer to a ping.
    pub fn send(&mut self, metrics: &Metrics, map: &ClusterMap, to: MemberId, message: &Message) {
        let peer = match self.peers.get_mut(&to) {
            Some(peer) if peer.traffic.is_some() => peer,
            _ => {
                let Some(member) = map.member(to) else { return };
                let shared = map.member(self.me).map_or(0, |me| me.position.unit.shared(&member.position.unit));
                let peer = self.peer(to);
                peer.traffic = Some(metrics.traffic(map.topology.name(shared)));
                peer
            }
        };
        let is_first = peer.batches.is_empty();
        match peer.batches.last_mut() {
            Some(batch) if batch.len() < BATCH => message.encode(batch),
            _ => message.encode(peer.batches.push_mut(Vec::with_capacity(1000))),
        }
        peer.requests += u64::from(matches!(message, Message::Partition { body, .. } if body.request().is_some()));
        if is_first {
            self.addressed.push(to);
        }
    }

    /// Hands what has been sent in this turn to the connections. `limit` is as for [`Outbox::push`].
    pub fn flush(&mut self, limit: usize) {
        for id in self.addressed.drain(..) {
            let Some(peer) = self.peers.get_mut(&id) else { continue };
            for batch in peer.batches.drain(..) {
                if let Some(traffic) = &peer.traffic {
                    traffic.bytes.inc_by(batch.len() as u64);
                    traffic.requests.inc_by(std::mem::take(&mut peer.requests));
                }
                peer.outbox.push(batch, limit);
            }
        }
    }

    pub fn handle_map(&mut self, map: &ClusterMap, before: &ClusterMap) {
        // A peer that neither map has may be newer than both.
        let is_newer = |id| before.member(id).is_none();
        self.peers.retain(|&id, peer| map.member(id).is_some() || (is_newer(id) && peer.outbox.is_connected()));
        // Labels may have changed.
        for peer in self.peers.values_mut() {
            peer.traffic = None;
        }
    }
}
