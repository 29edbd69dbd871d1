//! Keeps this member's scripts, libraries and settings the same as the others'. Each change goes to all at once. A
//! member that has missed one, or has only just joined, finds that out by comparing its registry with a peer's.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use larder_placement::MemberId;
use larder_redis::script::registry::{self, Entry, Name};
use tokio::sync::watch;

use super::{
    broadcast::Broadcast,
    entries,
    notes::{Question, RegistryQuestion},
    stores::Stores,
};
use crate::core::Core;

const COMPARE_EVERY: Duration = Duration::from_secs(5);
/// A member that has just joined compares with this many, in case some are as new as it is.
const PEERS_AT_FIRST: usize = 3;

pub struct RegistrySync {
    core: Arc<Core>,
    broadcast: Arc<Broadcast>,
    stores: Arc<Stores>,
    has_caught_up: watch::Sender<bool>,
}

impl RegistrySync {
    pub fn new(core: Arc<Core>, broadcast: Arc<Broadcast>, stores: Arc<Stores>) -> Self {
        Self { core, broadcast, stores, has_caught_up: watch::Sender::default() }
    }

    /// Returns once the first comparison is over.
    pub async fn caught_up(&self) {
        _ = self.has_caught_up.subscribe().wait_for(|&has| has).await;
    }

    /// Makes a change on every member, and in the stores that keep scripts. `None` removes.
    pub async fn share(&self, name: Name, source: Option<Bytes>) {
        let entry = registry::entry(name, source);
        tokio::join!(self.tell_members(entry.clone()), self.store(&entry));
    }

    pub async fn tell_members(&self, entry: Entry) {
        self.broadcast.ask_all(Question::Registry(RegistryQuestion::Put(entry))).await;
    }

    pub async fn store(&self, entry: &Entry) {
        self.stores.store_entry(entry).await;
    }

    pub async fn run(self: Arc<Self>) {
        let mut oldest_first = self.peers();
        oldest_first.sort_by_key(|&id| self.core.map().member(id).map(|member| member.since));
        for peer in oldest_first.into_iter().take(PEERS_AT_FIRST) {
            self.compare(peer).await;
        }
        if registry::catalog().is_empty() {
            self.stores.wait_for_scripts().await;
        }
        self.has_caught_up.send_replace(true);
        loop {
            tokio::time::sleep(COMPARE_EVERY).await;
            if let Some(peer) = self.peers().pop() {
                self.compare(peer).await;
            }
        }
    }

    /// The other live members, in a random order.
    fn peers(&self) -> Vec<MemberId> {
        let map = self.core.map();
        let peers = map.members.iter().filter(|member| member.is_live() && member.id != self.core.id());
        let mut peers = Vec::from_iter(peers.map(|member| member.id));
        fastrand::shuffle(&mut peers);
        peers
    }

    async fn compare(&self, peer: MemberId) {
        let ask = |question| self.broadcast.ask_peer(peer, Question::Registry(question));
        let catalog = ask(RegistryQuestion::Catalog(registry::digest())).await;
        let decode = |(name, stamp): (Bytes, u64)| Some((postcard::from_bytes(&name).ok()?, stamp));
        let mut news = Vec::from_iter(catalog.into_iter().filter_map(decode));
        news.sort();
        for (name, _) in news.into_iter().filter(|(name, stamp)| registry::is_news(name, *stamp)) {
            let Some(entry) = ask(RegistryQuestion::Entry(name)).await.into_keys().next() else { return };
            if let Ok(entry) = postcard::from_bytes(&entry) {
                entries::put(&self.core, entry).await;
            }
        }
    }
}
