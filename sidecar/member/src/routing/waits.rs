//! This member's blocked clients. Each is made known to the primaries of its keys, and again after each failover or move.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use bytes::Bytes;
use larder_partition::WaitId;
use larder_placement::{CacheId, ClusterMap, Epoch, MemberId, Shard};
use larder_values::Wanted;

use crate::{message::Body, protocol::network::Network};

/// A primary, in the epoch in which it knows of a waiter.
type Desk = (MemberId, Shard, Epoch);

struct Awaited {
    cache: CacheId,
    wanted: Wanted,
    desk: Option<Desk>,
    /// The client has been told, and is yet to say that it still waits.
    is_woken: bool,
}

#[derive(Default)]
pub struct Waits {
    all: BTreeMap<WaitId, BTreeMap<Bytes, Awaited>>,
    /// The waits with something to send, now or once a peer has the map.
    unsent: BTreeSet<WaitId>,
    stalled: BTreeSet<WaitId>,
    pub woken: VecDeque<(WaitId, Bytes)>,
}

fn desk(map: &ClusterMap, cache: CacheId, key: &[u8]) -> Option<Desk> {
    let cache = map.cache(cache).filter(|cache| !cache.is_fenced(key) && cache.serves(key))?;
    let number = cache.route(key).partition;
    let partition = &cache.partitions[number.index()];
    Some((partition.primary()?, cache.shard(number), partition.epoch))
}

fn leave(network: &mut Network, (primary, shard, epoch): Desk, id: WaitId, key: Bytes) {
    network.tell(primary, shard, epoch, Body::Await { id, key, wanted: None });
}

impl Waits {
    pub fn begin(&mut self, id: WaitId, cache: CacheId, key: Bytes, wanted: Wanted) {
        self.all.entry(id).or_default().insert(key, Awaited { cache, wanted, desk: None, is_woken: false });
        self.unsent.insert(id);
    }

    pub fn end(&mut self, network: &mut Network, id: WaitId) {
        for (key, awaited) in self.all.remove(&id).unwrap_or_default() {
            if let Some(desk) = awaited.desk {
                leave(network, desk, id, key.clone());
            }
        }
    }

    pub fn handle_woken(&mut self, network: &mut Network, from: Desk, id: WaitId, key: Bytes) {
        match self.all.get_mut(&id).and_then(|keys| keys.get_mut(&key)) {
            Some(Awaited { is_woken: true, .. }) => {}
            Some(awaited) => {
                awaited.is_woken = true;
                awaited.desk = Some(from);
                self.woken.push_back((id, key));
            }
            None => leave(network, from, id, key),
        }
    }

    fn send_again(&mut self, is_lost: impl Fn(&Bytes, &Awaited) -> bool) {
        for (&id, keys) in &mut self.all {
            for (_, awaited) in keys.iter_mut().filter(|(key, awaited)| !awaited.is_woken && is_lost(key, awaited)) {
                awaited.desk = None;
                self.unsent.insert(id);
            }
        }
    }

    pub fn handle_map(&mut self, map: &ClusterMap) {
        self.send_again(|key, awaited| awaited.desk.is_none() || awaited.desk != desk(map, awaited.cache, key));
    }

    pub fn handle_link_reset(&mut self, peer: MemberId) {
        self.send_again(|_, awaited| awaited.desk.is_some_and(|(primary, ..)| primary == peer));
    }

    pub fn is_stalled(&self) -> bool {
        !self.stalled.is_empty()
    }

    pub fn retry_stalled(&mut self) {
        self.unsent.append(&mut self.stalled);
    }

    pub fn flush(&mut self, network: &mut Network) {
        while let Some(id) = self.unsent.pop_first() {
            let keys = self.all.get_mut(&id).into_iter().flatten();
            for (key, awaited) in keys.filter(|(_, awaited)| awaited.desk.is_none() && !awaited.is_woken) {
                match desk(&network.map, awaited.cache, key) {
                    Some((primary, shard, epoch)) if network.reaches(primary, epoch) => {
                        network.tell(
                            primary,
                            shard,
                            epoch,
                            Body::Await { id, key: key.clone(), wanted: Some(awaited.wanted.clone()) },
                        );
                        awaited.desk = Some((primary, shard, epoch));
                    }
                    Some(_) => _ = self.stalled.insert(id),
                    // Its command will say what has become of the cache or the database.
                    None if network.map.cache(awaited.cache).is_none_or(|cache| !cache.serves(key)) => {
                        awaited.is_woken = true;
                        self.woken.push_back((id, key.clone()));
                    }
                    None => {}
                }
            }
        }
    }
}
