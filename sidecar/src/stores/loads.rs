//! Loads misses. Those that a member meets together go to the store in one call.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use larder_placement::CacheId;
use larder_replication::LoadTicket;
use larder_stores::{Found, StoreError};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{
    items::{self, Loaded},
    link::{Link, READ_TIMEOUT, Use},
};
use crate::driver::Driver;

/// The most keys in one call.
const BATCH: usize = 500;
/// Reads that came together may be held up for different leases. Their loads wait this long at most for each other.
const GATHERING: Duration = Duration::from_millis(250);
/// A load has this long in all, so that a store which does not answer still has the time to say so itself.
const LONGEST: Duration = READ_TIMEOUT.saturating_add(Duration::from_millis(500));

/// The tickets that no task has taken yet. The state machine bounds how many loads it has under way.
#[derive(Default)]
pub struct Loads(Mutex<HashMap<CacheId, Vec<LoadTicket>>>);

impl Loads {
    pub fn submit(&self, driver: &Arc<Driver>, ticket: LoadTicket) {
        let cache = ticket.shard.cache;
        let mut queues = self.0.lock();
        let queue = queues.entry(cache).or_default();
        queue.push(ticket);
        if queue.len() == 1 {
            tokio::spawn(drain(driver.clone(), cache));
        }
    }
}

async fn drain(driver: Arc<Driver>, cache: CacheId) {
    let began = Instant::now();
    // This also waits for the turn that has made the first ticket.
    while driver.turn(|state| state.member.is_holding_reads(cache)) && began.elapsed() < GATHERING {
        sleep(Duration::from_millis(1)).await;
    }
    let mut tickets = driver.turn(|_| driver.stores.loads.0.lock().remove(&cache)).unwrap_or_default();
    let deadline = began + LONGEST;
    let link = match driver.stores.wait_for_link(cache).await {
        Ok(link) => link,
        Err(why) => return fail(&driver, &tickets, &why),
    };
    _ = timeout(READ_TIMEOUT / 4, link.tried()).await;
    while !tickets.is_empty() {
        let batch = Vec::from_iter(tickets.drain(..BATCH.min(tickets.len())));
        tokio::spawn(load_together(link.clone(), batch, deadline));
    }
}

/// What the one call leaves open is loaded key by key. After an error that is all of it, since one key may be the cause.
async fn load_together(link: Arc<Link>, tickets: Vec<LoadTicket>, deadline: Instant) {
    let mut found = Vec::new();
    let mut _room = None;
    if tickets.len() > 1 {
        let memory = &link.driver.memory;
        let keys: Vec<Bytes> = tickets.iter().map(|ticket| ticket.key.clone()).collect();
        let epoch = tickets.iter().map(|ticket| ticket.epoch.0).max().unwrap_or(0);
        let fetch = async {
            _room = Some(memory.room_for_loads(memory.max_batch() / 4).await);
            link.call(Use::Read, READ_TIMEOUT, |store| store.fetch_many(&keys, epoch, memory.max_batch() / 4)).await
        };
        match timeout_at(deadline, fetch).await.unwrap_or(Err(StoreError::TimedOut)) {
            Ok(all) => found = all,
            Err(error @ StoreError::TimedOut) => {
                return fail(&link.driver, &tickets, &error.to_string());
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
            let _room = link.driver.memory.room_for_load().await;
            let (key, epoch) = (&ticket.key, ticket.epoch.0);
            let is_prefetch = ticket.is_prefetch();
            link.call(Use::Read, READ_TIMEOUT, |store| {
                if is_prefetch { store.fetch(key, epoch) } else { store.recall(key, epoch) }
            })
            .await
        };
    match timeout_at(deadline, fetch).await.unwrap_or(Err(StoreError::TimedOut)) {
        Ok(found) => finish(&link, &ticket, found).await,
        Err(error) => fail(&link.driver, &[ticket], &error.to_string()),
    }
}

fn fail(driver: &Arc<Driver>, tickets: &[LoadTicket], why: &str) {
    driver.metrics.count_store("load", "error", tickets.len());
    driver.turn(|state| {
        for ticket in tickets {
            state.member.handle_loaded(ticket, Err(why.into()));
        }
    });
}

async fn finish(link: &Link, ticket: &LoadTicket, found: Found) {
    let driver = &link.driver;
    let loaded = match found {
        Found::Item(item) => {
            driver.memory.note_size(item.value.len());
            match items::load(link, ticket, item).await {
                Ok(loaded) => Some(loaded),
                Err(why) => return fail(driver, std::slice::from_ref(ticket), &why),
            }
        }
        Found::Nothing => None,
        Found::BadKey(why) => {
            driver.metrics.count_store("load", "ok", 1);
            return driver.turn(|state| state.member.handle_bad_key(ticket, &why));
        }
    };
    driver.metrics.count_store("load", "ok", 1);
    // The log is about to count the value, and would not take it while it is counted here too.
    let fetched = loaded.map(|Loaded { fetched, reservation }| {
        drop(reservation);
        fetched
    });
    driver.turn(|state| state.member.handle_loaded(ticket, Ok(fetched)));
}
