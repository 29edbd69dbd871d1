//! Peer links: one long-lived stream in each direction, carrying many messages a batch.

mod inbound;
mod outbound;

use std::sync::Arc;

pub use inbound::serve;
use larder_placement::{ClusterMap, MemberId};
use larder_replication::Message;
use outbound::Outbound;
use rustc_hash::FxHashMap;

use crate::driver::Driver;

/// The largest batch: a full log and its largest entry fit with room to spare.
const MAX_BATCH: usize = 48 << 20;

#[derive(Default)]
pub struct Links {
    outbound: FxHashMap<MemberId, Outbound>,
    /// For each peer: the number of the one link from it that is listened to.
    inbound: FxHashMap<MemberId, u64>,
}

impl Links {
    /// A message to a member that the map does not have is dropped. It can only be an answer to a ping.
    pub fn send(&mut self, driver: &Arc<Driver>, map: &ClusterMap, to: MemberId, message: &Message) {
        let Some(peer) = map.member(to) else { return };
        let link = self.outbound.entry(to).or_insert_with(|| Outbound::open(driver, to, peer.address.clone()));
        let traffic = link.traffic.get_or_insert_with(|| {
            let shared = map.member(driver.id()).map_or(0, |me| me.position.unit.shared(&peer.position.unit));
            driver.metrics.traffic(map.topology.name(shared))
        });
        traffic.bytes.inc_by(link.outbox.push(message, driver.memory.max_queued()) as u64);
        if matches!(message, Message::Partition { body, .. } if body.request().is_some()) {
            traffic.requests.inc();
        }
    }

    pub fn handle_map(&mut self, map: &ClusterMap, before: &ClusterMap) {
        // A peer that neither map has may be newer than both.
        self.inbound.retain(|&peer, _| map.member(peer).is_some() || before.member(peer).is_none());
        self.outbound.retain(|&peer, _| map.member(peer).is_some());
        // Labels may have changed.
        self.outbound.values_mut().for_each(|link| link.traffic = None);
    }
}
