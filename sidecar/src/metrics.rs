//! Prometheus metrics. Labels name caches and levels, never keys or members.

use std::{sync::atomic::AtomicU64, time::Duration};

use larder_member::{Member, Totals};
use larder_placement::{ClusterMap, StoreReport};
use larder_values::Reply;
use prometheus_client::{
    metrics::{counter::Counter, family::Family, gauge::Gauge},
    registry::Registry,
};

type Labels = Vec<(&'static str, String)>;

const STORE_RESULTS: [(&str, &str); 7] = [
    ("load", "ok"),
    ("load", "error"),
    ("warm", "ok"),
    ("heat", "ok"),
    ("commit", "ok"),
    ("commit", "error"),
    ("commit", "rejected"),
];

#[derive(Default)]
pub struct Metrics {
    pub operations: Counter,
    pub local_reads: Counter,
    hits: Counter,
    misses: Counter,
    pub request_rate: Gauge,
    pub transactions: Counter,
    pub transaction_retries: Counter,
    /// The next two are for `INFO`.
    pub redis_connections: Counter,
    pub redis_commands: Counter,
    commits: Counter,
    peer_bytes: Family<Labels, Counter>,
    peer_requests: Family<Labels, Counter>,
    store_items: Family<Labels, Counter>,
    partitions_lost: Family<Labels, Counter>,
}

/// The counters for what is sent across one level.
pub struct Traffic {
    pub bytes: Counter,
    pub requests: Counter,
}

/// The text format has no escaping of its own in this library, and a level's name is a user's text.
fn label(name: &'static str, value: &str) -> Labels {
    vec![(name, value.replace(|c: char| c.is_control() || c == '"' || c == '\\', "_"))]
}

impl Metrics {
    pub fn count_operations(&self, all: usize, local_reads: usize) {
        self.operations.inc_by(all as u64);
        self.local_reads.inc_by(local_reads as u64);
    }

    /// The hits and the misses so far.
    pub fn reads(&self) -> [u64; 2] {
        [self.hits.get(), self.misses.get()]
    }

    pub fn count_reads(&self, hits: usize, misses: usize) {
        self.hits.inc_by(hits as u64);
        self.misses.inc_by(misses as u64);
    }

    #[inline]
    pub fn count_reply(&self, reply: &Reply) {
        match reply {
            Reply::Value(Some(_)) | Reply::Item(Some(_)) => self.hits.inc(),
            Reply::Value(None) | Reply::Item(None) => self.misses.inc(),
            _ => 0,
        };
    }

    pub fn count_commit(&self, items: usize) {
        self.commits.inc();
        self.count_store("commit", "ok", items);
    }

    pub fn count_store(&self, action: &str, result: &str, items: usize) {
        let labels = [label("action", action), label("result", result)].concat();
        self.store_items.get_or_create(&labels).inc_by(items as u64);
    }

    pub fn traffic(&self, level: &str) -> Traffic {
        let level = label("level", level);
        Traffic {
            bytes: self.peer_bytes.get_or_create_owned(&level),
            requests: self.peer_requests.get_or_create_owned(&level),
        }
    }

    pub fn handle_map(&self, map: &ClusterMap, before: &ClusterMap) {
        // A series that begins with its first count shows no increase for that.
        for level in 0..=map.topology.0.len() {
            _ = self.traffic(map.topology.name(level));
        }
        for (action, result) in STORE_RESULTS {
            self.count_store(action, result, 0);
        }
        for cache in &map.caches {
            let lost = before.cache(cache.id).map_or(0, |before| cache.restarted_since(before));
            self.partitions_lost.get_or_create(&label("cache", &cache.name)).inc_by(lost as u64);
        }
    }

    pub fn render(&self, member: &Member, stores: &[(StoreReport, Duration)]) -> String {
        let mut registry = Registry::with_prefix("larder");
        registry.register("operations", "Operations from this pod's clients", self.operations.clone());
        registry.register("local_reads", "Reads answered from a local copy without a lock", self.local_reads.clone());
        registry.register("store_commits", "Batches that stores have taken", self.commits.clone());
        registry.register("hits", "Reads of whole items by this pod that found one", self.hits.clone());
        registry.register("misses", "Those that found none", self.misses.clone());
        registry.register(
            "requests_per_second",
            "What this member's copies serve, over about ten seconds",
            self.request_rate.clone(),
        );
        for (name, help, counter) in [
            ("transactions", "This pod's transactions and scripts that have spanned partitions", &self.transactions),
            ("transaction_retries", "Attempts at those that had to begin again", &self.transaction_retries),
        ] {
            registry.register(name, help, counter.clone());
        }
        let [filled, resumed] = member.copies_received();
        for (name, help, count) in [
            ("served", "Requests that this member's copies have served", member.served() + self.local_reads.get()),
            ("evicted_items", "Items that this member has evicted as primary", member.evicted()),
            ("near_hits", "Reads answered from a near cache", member.near_cache().1),
            ("copies_filled", "Copies that this member has been sent whole", filled),
            ("copies_resumed", "Copies that it had back, after being down, by the log that it had missed", resumed),
        ] {
            let counter: Counter = Counter::default();
            counter.inc_by(count);
            registry.register(name, help, counter);
        }
        let evicted_lasting = Family::<Labels, Counter>::default();
        for cache in &member.map().caches {
            evicted_lasting.get_or_create(&label("cache", &cache.name)).inc_by(member.evicted_lasting(cache.id));
        }
        let families = [
            (
                "evicted_lasting_items",
                "Evicted lists, streams and items without a TTL that no store had",
                &evicted_lasting,
            ),
            ("peer_sent_bytes", "Bytes sent to peers, by the outermost level crossed", &self.peer_bytes),
            (
                "peer_sent_requests",
                "Operations forwarded to peers, by the outermost level crossed",
                &self.peer_requests,
            ),
            ("store_items", "Items loaded from and committed to stores", &self.store_items),
            ("partitions_lost", "Partitions that lost every copy and started over", &self.partitions_lost),
        ];
        for (name, help, family) in families {
            registry.register(name, help, family.clone());
        }
        let plain = [
            ("budget_bytes", "Bytes that items may take", member.budget() as i64),
            ("resident_bytes", "The memory that the process takes", crate::memory::resident() as i64),
            ("near_bytes", "Bytes in near caches", member.near_cache().0 as i64),
            ("map_epoch", "The epoch of this member's map", member.map().epoch.0 as i64),
            (
                "standing",
                "1 while the operator or a majority of members lets this member serve",
                member.has_standing().into(),
            ),
        ];
        for (name, help, value) in plain {
            let gauge: Gauge = Gauge::default();
            gauge.set(value);
            registry.register(name, help, gauge);
        }
        let totals: Vec<_> =
            member.map().caches.iter().map(|cache| (label("cache", &cache.name), member.totals(cache.id))).collect();
        let mut by_cache = |name: &str, help: &str, figure: fn(&Totals) -> usize| {
            let family = Family::<Labels, Gauge>::default();
            for (cache, totals) in &totals {
                _ = family.get_or_create(cache).set(figure(totals) as i64);
            }
            registry.register(name, help, family);
        };
        by_cache("copies", "Copies of partitions held here", |totals| totals.copies);
        by_cache("primaries", "Partitions led from here", |totals| totals.primaries);
        by_cache("items", "Items in all copies held here", |totals| totals.items);
        by_cache("item_bytes", "Bytes in all copies held here", |totals| totals.bytes);
        by_cache("offloaded_bytes", "Bytes of the values that stubs stand for", |totals| totals.offloaded_bytes);
        by_cache("disk_bytes", "Bytes on this member's disk", |totals| totals.disk_bytes);
        by_cache("load_waiters", "Requests that wait for a tier to be read", |totals| totals.load_waiters);
        by_cache("lasting_bytes", "Those that can be neither evicted nor offloaded", |totals| totals.lasting_bytes);
        by_cache("unfinished_transactions", "Transactions under way in the copies held here", |totals| {
            totals.unfinished
        });
        by_cache("dirty_items", "Changes that the store does not have yet", |totals| totals.dirty);
        by_cache("replication_lag_writes", "Acknowledged Async writes that a secondary lacks", |totals| {
            totals.lag as usize
        });
        let mut by_store = |name: &str, help: &str, figure: fn(&(StoreReport, Duration)) -> f64| {
            let family = Family::<Labels, Gauge<f64, AtomicU64>>::default();
            for (cache, store) in stores.iter().filter_map(|store| Some((member.map().cache(store.0.cache)?, store))) {
                family.get_or_create(&label("cache", &cache.name)).set(figure(store));
            }
            registry.register(name, help, family);
        };
        by_store("store_up", "0 if the last use of the cache's tiers failed", |(it, _)| {
            it.outcome.iter().all(Result::is_ok).into()
        });
        by_store("store_backlog_items", "Changes that are due to be committed", |(it, _)| it.backlog as f64);
        by_store("store_backlog_age_seconds", "How long the oldest of them has been due", |(it, _)| {
            it.oldest.as_secs_f64()
        });
        by_store("store_waiting_items", "Those that the store has been putting off for 5 s", |(it, _)| {
            it.waiting as f64
        });
        by_store(
            "store_needs_attention",
            "1 if an archive is damaged, tidying fails or a followed table is not heard",
            |(it, _)| (!it.warning.is_empty() || !it.deafness.is_empty()).into(),
        );
        by_store("store_interval_seconds", "The time between commits", |(_, interval)| interval.as_secs_f64());
        let mut text = String::new();
        _ = prometheus_client::encoding::text::encode(&mut text, &registry);
        text
    }
}
