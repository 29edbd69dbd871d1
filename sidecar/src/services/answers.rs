//! This member's answer to each question that members ask of each other.

use bytes::Bytes;
use larder_placement::{Database, Keyspace};
use larder_redis::{
    glob,
    script::registry::{self, Name},
};

use super::{
    entries::{self, KEYSPACE_EVENTS},
    notes::{Counts, Question, RegistryQuestion, encode},
};
use crate::{
    core::{Core, State},
    hub::Realm,
    memory,
};

pub async fn answer(core: &Core, question: Question) -> Counts {
    let hub = &core.hub;
    let set = |name: String, value: Bytes| entries::put(core, registry::entry(Name::Setting(name), Some(value)));
    match question {
        Question::Publish(channel, payload) => return vec![(Bytes::new(), hub.publish(&channel, &payload))],
        Question::PublishToShard(channel, payload) => {
            return vec![(Bytes::new(), hub.publish_to_shard(&channel, &payload))];
        }
        Question::Channels(pattern) => return hub.count(Realm::Channels, |name| glob::matches(&pattern, name)),
        Question::Shards(pattern) => return hub.count(Realm::Shards, |name| glob::matches(&pattern, name)),
        Question::Subscribers(names) => return hub.count(Realm::Channels, |name| names.contains(name)),
        Question::ShardSubscribers(names) => return hub.count(Realm::Shards, |name| names.contains(name)),
        Question::Patterns => return hub.count(Realm::Patterns, |_| true),
        Question::Figures => return core.turn(|state| figures(core, state)),
        Question::Registry(RegistryQuestion::Catalog(digest)) if digest == registry::digest() => {}
        Question::Registry(RegistryQuestion::Catalog(_)) => {
            return registry::catalog().iter().map(|(name, stamp)| (encode(name), *stamp)).collect();
        }
        Question::Registry(RegistryQuestion::Entry(name)) => {
            return Vec::from_iter(registry::find(&name).map(|entry| (encode(&entry), 0)));
        }
        Question::Registry(RegistryQuestion::Put(entry)) => entries::put(core, entry).await,
        Question::KeyspaceEvents(classes) => set(KEYSPACE_EVENTS.into(), classes).await,
        Question::Encoding(name, value) => set(name, value.to_string().into()).await,
        Question::Flushed => hub.tracking.lock().invalidate_all(),
        Question::RetiredLoad(never) | Question::RetiredFlush(never) => match never {},
    }
    Vec::new()
}

/// The names of the figures for a database's keys, and for those that have a TTL.
pub fn keyspace_figures(database: Database) -> [String; 2] {
    ["keys", "expires"].map(|figure| match database.keyspace {
        Keyspace::Own => format!("{figure} {}", database.cache.0),
        Keyspace::BuiltIn(built_in) => format!("{figure} {} {}", database.cache.0, built_in.number()),
    })
}

/// This member's part of the sums of `INFO`, mostly under Redis's names.
fn figures(core: &Core, state: &State) -> Counts {
    let member = &state.member;
    let [hits, misses] = core.metrics.reads();
    let mut all = Vec::from_iter(
        [
            ("connected_clients", core.memory.connections() as u64),
            ("maxclients", core.memory.max_connections() as u64),
            ("blocked_clients", state.wakers.count() as u64),
            ("used_memory", member.used() as u64),
            ("used_memory_rss", memory::resident() as u64),
            ("maxmemory", if member.holds_copies() { member.budget() as u64 } else { 0 }),
            ("total_connections_received", core.metrics.redis_connections.get()),
            ("total_commands_processed", core.metrics.redis_commands.get()),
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
