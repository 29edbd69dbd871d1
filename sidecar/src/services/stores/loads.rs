//! Loads misses. Those that a member meets together go to the store in one call.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use larder_member::LoadTicket;
use larder_placement::CacheId;
use larder_stores::{Found, StoreError};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{
    items::{self, Loaded},
    link::{Link, READ_TIMEOUT, Use},
    link_table::LinkTable,
};
use crate::core::Core;

/// The most keys in one call.
const BATCH: usize = 500;
/// Reads that came together may be held up for different leases. Their loads wait this long at most for each other.
const GATHERING: Duration = Duration::from_millis(250);
/// A load has this long in all, so that a store which does not answer still has the time to say so itself.
const LONGEST: Duration = READ_TIMEOUT.saturating_add(Duration::from_millis(500));

struct Loads {
    core: Arc<Core>,
    links: Arc<LinkTable>,
    /// The tickets that are being gathered for each cache. The member bounds how many loads it has under way.
    gathering: Mutex<HashMap<CacheId, Vec<LoadTicket>>>,
}

/// Makes the loads that the member asks for, for as long as the process runs.
pub async fn run(core: Arc<Core>, links: Arc<LinkTable>) {
    let loads = Arc::new(Loads { core, links, gathering: Mutex::default() });
    loop {
        loads.core.outputs.loads.filled().await;
        loads.sort_tickets();
    }
}

impl Loads {
    fn sort_tickets(self: &Arc<Self>) {
        let mut gathering = self.gathering.lock();
        for ticket in self.core.outputs.loads.take() {
            let cache = ticket.shard.cache;
            let tickets = gathering.entry(cache).or_default();
            tickets.push(ticket);
            if tickets.len() == 1 {
                tokio::spawn(self.clone().gather(cache));
            }
        }
    }

    async fn gather(self: Arc<Self>, cache: CacheId) {
        let core = &self.core;
        let began = Instant::now();
        while core.turn(|state| state.member.is_holding_reads(cache)) && began.elapsed() < GATHERING {
            sleep(Duration::from_millis(1)).await;
        }
        // Between two turns, so that the tickets of one turn stay together.
        let tickets = core.turn(|_| {
            self.sort_tickets();
            self.gathering.lock().remove(&cache)
        });
        let mut tickets = tickets.unwrap_or_default();
        let link = match self.links.wait_for(cache).await {
            Ok(link) => link,
            Err(why) => return fail(core, &tickets, &why),
        };
        _ = timeout(READ_TIMEOUT / 4, link.tried()).await;
        while !tickets.is_empty() {
            let batch = Vec::from_iter(tickets.drain(..BATCH.min(tickets.len())));
            tokio::spawn(load_together(link.clone(), batch, began + LONGEST));
        }
    }
}

/// What the one call leaves open is loaded key by key. After an error that is all of it, since one key may be the cause.
async fn load_together(link: Arc<Link>, tickets: Vec<LoadTicket>, deadline: Instant) {
    let mut found = Vec::new();
    let mut _room = None;
    if tickets.len() > 1 {
        let memory = &link.core.memory;
        let keys: Vec<Bytes> = tickets.iter().map(|ticket| ticket.key.clone()).collect();
        let epoch = tickets.iter().map(|ticket| ticket.epoch.0).max().unwrap_or(0);
        let fetch = async {
            _room = Some(memory.room_for_loads(memory.max_batch() / 4).await);
            link.call(Use::Read, READ_TIMEOUT, |store| store.fetch_many(&keys, epoch, memory.max_batch() / 4)).await
        };
        match timeout_at(deadline, fetch).await.unwrap_or(Err(StoreError::TimedOut)) {
            Ok(all) => found = all,
            Err(error @ StoreError::TimedOut) => {
                return fail(&link.core, &tickets, &error.to_string());
            }
            Err(_) => {}
        }
    }
    found.resize_with(tickets.len(), || None);
    for (ticket, found) in tickets.into_iter().zip(found) {
        match found {
            Some(found) if !found.is_in_pieces() => finish(&link, &ticket, found).await,
            _ => _ = tokio::spawn(load_alone(link.clone(), ticket, deadline)),
        }
    }
}

async fn load_alone(link: Arc<Link>, ticket: LoadTicket, deadline: Instant) {
    let fetch =
        async {
            let _room = link.core.memory.room_for_load().await;
            let key = &ticket.key;
            let epoch = ticket.epoch.0;
            let is_prefetch = ticket.is_prefetch();
            link.call(Use::Read, READ_TIMEOUT, |store| {
                if is_prefetch { store.fetch(key, epoch) } else { store.recall(key, epoch) }
            })
            .await
        };
    match timeout_at(deadline, fetch).await.unwrap_or(Err(StoreError::TimedOut)) {
        Ok(found) => finish(&link, &ticket, found).await,
        Err(error) => fail(&link.core, &[ticket], &error.to_string()),
    }
}

fn fail(core: &Core, tickets: &[LoadTicket], why: &str) {
    core.metrics.count_store("load", "error", tickets.len());
    core.turn(|state| {
        for ticket in tickets {
            state.member.handle_loaded(ticket, Err(why.into()));
        }
    });
}

async fn finish(link: &Link, ticket: &LoadTicket, found: Found) {
    let core = &link.core;
    let loaded = match found {
        Found::Item(item) => {
            core.memory.note_size(item.value.len());
            match items::load(link, ticket, item).await {
                Ok(loaded) => Some(loaded),
                Err(why) => return fail(core, std::slice::from_ref(ticket), &why),
            }
        }
        Found::Nothing => None,
        Found::BadKey(why) => {
            core.metrics.count_store("load", "ok", 1);
            return core.turn(|state| state.member.handle_bad_key(ticket, &why));
        }
    };
    core.metrics.count_store("load", "ok", 1);
    // The log is about to count the value, and would not take it while it is counted here too.
    let fetched = loaded.map(|Loaded { fetched, room }| {
        drop(room);
        fetched
    });
    core.turn(|state| state.member.handle_loaded(ticket, Ok(fetched)));
}
