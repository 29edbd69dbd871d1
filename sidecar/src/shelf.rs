//! Keeps this member's scripts and libraries the same as the others'. Each change goes to all at once. A member that
//! has missed one, or has only just joined, finds that out by comparing its shelf with a peer's.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use larder_placement::MemberId;
use larder_resp::script::shelf::{self, Entry, Name};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::{
    broadcast::{self, Counts, ask, ask_all},
    driver::Driver,
    stores::scripts,
};

const COMPARE: Duration = Duration::from_secs(5);
/// A member that has just joined compares with this many, in case some are as new as it is.
const AT_FIRST: usize = 3;

/// New variants go at the end.
#[derive(Clone, Serialize, Deserialize)]
pub enum Question {
    Put(Entry),
    /// The names and stamps of all entries, unless they have this digest.
    Catalog(u64),
    Entry(Name),
}

/// Whether the first comparison is over.
#[derive(Default)]
pub struct Shelf(watch::Sender<bool>);

impl Shelf {
    pub async fn caught_up(&self) {
        _ = self.0.subscribe().wait_for(|&is| is).await;
    }
}

fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_stdvec(value).expect("plain data always encodes").into()
}

pub fn answer(driver: &Driver, question: &Question) -> Counts {
    match question {
        Question::Put(entry) => shelf::put(entry.clone(), driver.memory.shelf()),
        Question::Catalog(digest) if *digest == shelf::digest() => {}
        Question::Catalog(_) => return shelf::catalog().iter().map(|(name, stamp)| (encode(name), *stamp)).collect(),
        Question::Entry(name) => return Vec::from_iter(shelf::find(name).map(|entry| (encode(&entry), 0))),
    }
    Vec::new()
}

/// Makes a change on every member, and in the stores that keep scripts. `None` removes.
pub async fn share(driver: &Arc<Driver>, name: Name, source: Option<Bytes>) {
    let entry = shelf::entry(name, source);
    tokio::join!(tell_members(driver, entry.clone()), scripts::store_now(driver, &entry));
}

pub async fn tell_members(driver: &Arc<Driver>, entry: Entry) {
    ask_all(driver, broadcast::Question::Shelf(Question::Put(entry))).await;
}

async fn compare(driver: &Arc<Driver>, peer: MemberId) {
    let ask = |question| ask(driver, vec![peer], broadcast::Question::Shelf(question));
    let catalog = ask(Question::Catalog(shelf::digest())).await;
    let mut news = Vec::from_iter(
        catalog.into_iter().filter_map(|(name, stamp)| Some((postcard::from_bytes(&name).ok()?, stamp))),
    );
    news.sort();
    for (name, _) in news.into_iter().filter(|(name, stamp)| shelf::is_news(name, *stamp)) {
        let Some(entry) = ask(Question::Entry(name)).await.into_keys().next() else { return };
        postcard::from_bytes(&entry).into_iter().for_each(|entry| shelf::put(entry, driver.memory.shelf()));
    }
}

pub async fn keep_up(driver: Arc<Driver>) {
    let mut count = AT_FIRST;
    loop {
        let map = driver.map();
        let mut peers = Vec::from_iter(map.members.iter().filter(|it| it.is_live() && it.id != driver.id()));
        fastrand::shuffle(&mut peers);
        if count > 1 {
            peers.sort_by_key(|member| member.since);
        }
        let peers = Vec::from_iter(peers.iter().take(count).map(|member| member.id));
        drop(map);
        for peer in peers {
            compare(&driver, peer).await;
        }
        if count == AT_FIRST && shelf::catalog().is_empty() {
            scripts::wait_until_read(&driver).await;
        }
        driver.shelf.0.send_if_modified(|is| !std::mem::replace(is, true));
        count = 1;
        tokio::time::sleep(COMPARE).await;
    }
}
