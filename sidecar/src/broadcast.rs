//! What one member says to all the others: messages on channels, scripts, and questions about subscribers.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use larder_placement::{Database, Keyspace, MemberId};
use larder_replication::Message;
use larder_resp::{encodings, glob};
use larder_values::Retired;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use crate::{
    driver::{Driver, State},
    hub::{Classes, Realm},
    memory, shelf,
    stores::Note,
};

/// A member that takes longer is left out of the result.
const PATIENCE: Duration = Duration::from_secs(1);

/// In postcard, so new variants go at the end. A member ignores what it cannot read.
#[derive(Serialize, Deserialize)]
pub enum Question {
    Publish(Bytes, Bytes),
    /// The channels that match a pattern, those of these names, or all patterns.
    Channels(Bytes),
    Subscribers(Vec<Bytes>),
    Patterns,
    RetiredLoad(Retired),
    RetiredFlush(Retired),
    KeyspaceEvents(Bytes),
    /// The next three are as for plain channels.
    PublishToShard(Bytes, Bytes),
    Shards(Bytes),
    ShardSubscribers(Vec<Bytes>),
    /// The numbers that `INFO` adds up.
    Figures,
    /// One of the settings that `OBJECT ENCODING` goes by.
    Encoding(String, i64),
    Shelf(shelf::Question),
    /// A whole cache has been cleared.
    Flushed,
}

/// Names, each with a number.
pub type Counts = Vec<(Bytes, u64)>;

#[derive(Serialize, Deserialize)]
enum Aside {
    Ask(u64, Question),
    Answer(u64, Counts),
    Stores(Note),
}

#[derive(Default)]
pub struct Broadcast {
    /// How many questions have been asked, and who waits for the answers to each.
    asked: Mutex<(u64, HashMap<u64, mpsc::Sender<Counts>>)>,
}

impl Aside {
    fn message(&self) -> Message {
        Message::Aside(postcard::to_stdvec(self).expect("plain data always encodes").into())
    }
}

pub fn of_note(note: Note) -> Message {
    Aside::Stores(note).message()
}

impl Broadcast {
    fn answer(&self, driver: &Driver, state: &mut State, question: &Question) -> Counts {
        match question {
            Question::PublishToShard(channel, payload) => {
                return vec![(Bytes::new(), driver.hub.publish_to_shard(channel, payload))];
            }
            Question::Shards(pattern) => return driver.hub.count(Realm::Shards, |name| glob::matches(pattern, name)),
            Question::ShardSubscribers(names) => return driver.hub.count(Realm::Shards, |name| names.contains(name)),
            Question::Figures => return figures(driver, state),
            Question::Encoding(name, value) => {
                encodings::setting(name).into_iter().for_each(|it| it.store(*value, Relaxed))
            }
            Question::Publish(channel, payload) => return vec![(Bytes::new(), driver.hub.publish(channel, payload))],
            Question::Channels(pattern) => {
                return driver.hub.count(Realm::Channels, |name| glob::matches(pattern, name));
            }
            Question::Subscribers(names) => return driver.hub.count(Realm::Channels, |name| names.contains(name)),
            Question::Patterns => return driver.hub.count(Realm::Patterns, |_| true),
            Question::KeyspaceEvents(text) => {
                Classes::parse(text).into_iter().for_each(|it| driver.hub.set_classes(it));
                state.member.listen_to(driver.hub.wanted(state.member.map()));
            }
            Question::RetiredLoad(never) | Question::RetiredFlush(never) => match *never {},
            Question::Shelf(question) => return shelf::answer(driver, question),
            Question::Flushed => driver.hub.invalidate_all(),
        }
        Vec::new()
    }

    pub fn handle(&self, driver: &Arc<Driver>, state: &mut State, from: MemberId, bytes: &[u8]) {
        match postcard::from_bytes(bytes) {
            Ok(Aside::Ask(id, question)) => {
                let answer = Aside::Answer(id, self.answer(driver, state, &question)).message();
                state.links.send(driver, state.member.map(), from, &answer);
            }
            Ok(Aside::Answer(id, counts)) => _ = self.asked.lock().1.get(&id).map(|asker| asker.try_send(counts)),
            Ok(Aside::Stores(note)) => _ = tokio::spawn(note.handle(driver.clone(), from)),
            Err(_) => {}
        }
    }
}

/// Every live member's answer, this one's among them, with the numbers of equal names added up.
pub async fn ask_all(driver: &Arc<Driver>, question: Question) -> HashMap<Bytes, u64> {
    let map = driver.map();
    let peers = map.members.iter().filter(|it| it.is_live() && it.id != driver.id());
    let members = peers.map(|member| member.id).chain([driver.id()]).collect();
    drop(map);
    ask(driver, members, question).await
}

pub async fn ask(driver: &Arc<Driver>, mut peers: Vec<MemberId>, question: Question) -> HashMap<Bytes, u64> {
    let (map, broadcast, count) = (driver.map(), &driver.broadcast, peers.len());
    peers.retain(|&peer| peer != driver.id());
    let size = match &question {
        Question::Publish(_, bytes) | Question::PublishToShard(_, bytes) => bytes.len(),
        Question::Shelf(shelf::Question::Put(entry)) => entry.source.as_ref().map_or(0, Bytes::len),
        _ => 0,
    };
    let _room = driver.memory.operations.take(size * peers.len()).await;
    let (sender, mut answers) = mpsc::channel(peers.len() + 1);
    if peers.len() < count {
        _ = sender.try_send(driver.turn(|state| broadcast.answer(driver, state, &question)));
    }
    let id = {
        let (count, waiting) = &mut *broadcast.asked.lock();
        *count += 1;
        waiting.insert(*count, sender);
        *count
    };
    let (message, mut sums) = (Aside::Ask(id, question).message(), HashMap::<Bytes, u64>::new());
    driver.turn(|state| peers.iter().for_each(|&peer| state.links.send(driver, &map, peer, &message)));
    let gather = async {
        for _ in 0..count {
            for (name, count) in answers.recv().await.unwrap_or_default() {
                let sum = sums.entry(name).or_default();
                *sum = sum.saturating_add(count);
            }
        }
    };
    _ = tokio::time::timeout(PATIENCE, gather).await;
    broadcast.asked.lock().1.remove(&id);
    sums
}

/// The names of the figures for a database's keys, and for those that have a TTL.
pub fn keyspace_figures(database: Database) -> [String; 2] {
    ["keys", "expires"].map(|figure| match database.keyspace {
        Keyspace::Own => format!("{figure} {}", database.cache.0),
        Keyspace::BuiltIn(built_in) => format!("{figure} {} {}", database.cache.0, built_in.number()),
    })
}

/// This member's part of the sums of `INFO`, mostly under Redis's names.
fn figures(driver: &Driver, state: &State) -> Counts {
    let (member, [hits, misses]) = (&state.member, driver.metrics.reads());
    let mut all = Vec::from_iter(
        [
            ("connected_clients", driver.memory.connections.load(Relaxed) as u64),
            ("maxclients", driver.memory.max_connections() as u64),
            ("blocked_clients", state.bells.count() as u64),
            ("used_memory", member.used() as u64),
            ("used_memory_rss", memory::resident().0 as u64),
            ("maxmemory", if member.holds_copies() { member.budget() as u64 } else { 0 }),
            ("total_connections_received", driver.counts.connections.load(Relaxed) as u64),
            ("total_commands_processed", driver.counts.commands.load(Relaxed) as u64),
            ("evicted_keys", member.evicted()),
            ("expired_keys", member.expired()),
            ("keyspace_hits", hits),
            ("keyspace_misses", misses),
        ]
        .map(|(name, number)| (Bytes::from(name), number)),
    );
    for cache in &member.map().caches {
        let totals = member.totals(cache.id);
        let census = member.led_built_in(cache.id);
        let mut add = |keyspace, items: usize, expiring: usize| {
            let [keys, expires] = keyspace_figures(cache.database(keyspace));
            all.extend([(keys.into(), items as u64), (expires.into(), expiring as u64)]);
        };
        let hosted = census.total();
        add(
            Keyspace::Own,
            totals.led_items.saturating_sub(hosted.items),
            totals.led_expiring.saturating_sub(hosted.expiring),
        );
        for database in cache.hosted.all.iter() {
            add(Keyspace::BuiltIn(database), census.of(database).items, census.of(database).expiring);
        }
    }
    all
}
