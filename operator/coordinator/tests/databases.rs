//! Which cache has which Redis database, as resources come and go.

use std::{sync::Arc, time::Duration};

use larder_coordinator::{CacheSpec, Coordinator, Inputs, Pod};
use larder_placement::{
    BuiltIn, BuiltInSet, CacheId, CacheSettings, ClusterMap, Keyspace, MemberId, NumberRefusal, Protocol, Report,
    StoreWrites, Time, Vacancy,
};

const MEMBER: MemberId = MemberId(1);

struct Cluster {
    coordinator: Coordinator,
    /// What the one member speaks, once there is one.
    protocol: Option<Protocol>,
    /// The built-in databases in which the member finds keys.
    occupied: BuiltInSet,
}

fn cache(name: &str, redis_database: Option<u32>) -> CacheSpec {
    let settings = CacheSettings { redis_database, ..CacheSettings::default() };
    CacheSpec { id: CacheId::of(name), name: name.into(), partitions: 2, settings, ..CacheSpec::default() }
}

fn deleted(name: &str) -> CacheSpec {
    CacheSpec { is_deleted: true, ..cache(name, None) }
}

fn built_in(number: u8) -> BuiltIn {
    BuiltIn::new(number).unwrap()
}

impl Cluster {
    fn without_members(caches: &[CacheSpec]) -> Self {
        let coordinator = Coordinator::new(ClusterMap::default(), Inputs::default(), Time(0));
        let mut cluster = Self { coordinator, protocol: None, occupied: BuiltInSet::NONE };
        cluster.apply(caches);
        cluster
    }

    fn start(caches: &[CacheSpec]) -> Self {
        let mut cluster = Self::without_members(caches);
        cluster.join(Protocol::V3);
        cluster
    }

    fn join(&mut self, protocol: Protocol) {
        self.coordinator.handle_hello(MEMBER, "pod".into(), String::new(), Time(0));
        self.protocol = Some(protocol);
        self.settle();
    }

    fn set(&mut self, caches: &[CacheSpec]) {
        let pod = Pod { labels: Some(Vec::new()), memory: 1 << 30, ..Pod::default() };
        let pods = [("pod".into(), pod)].into();
        let failure_timeout = Duration::from_secs(2);
        self.coordinator.handle_inputs(Inputs { failure_timeout, pods, caches: caches.into(), ..Inputs::default() });
    }

    fn apply(&mut self, caches: &[CacheSpec]) {
        self.set(caches);
        self.settle();
    }

    fn report(&mut self) {
        let Some(protocol) = self.protocol else { return };
        let map = self.coordinator.map();
        let vacancies = map.caches.iter().map(|cache| Vacancy {
            cache: cache.id,
            epoch: cache.hosted.epoch,
            empty: BuiltInSet(cache.hosted.leaving.0 & !self.occupied.0),
        });
        let report = Report { epoch: map.epoch, protocol, vacancies: vacancies.collect(), ..Report::default() };
        self.coordinator.handle_report(MEMBER, report, Time(0));
    }

    fn propose(&mut self) {
        if let Some(map) = self.coordinator.propose(Time(0), 0) {
            self.coordinator.handle_stored(Arc::new(map));
        }
    }

    fn settle(&mut self) {
        for _ in 0..10 {
            self.report();
            self.propose();
        }
    }

    /// What `SELECT` reaches.
    fn database(&self, number: i64) -> String {
        let Some((cache, database)) = self.coordinator.map().database(number) else { return "none".into() };
        match database.keyspace {
            Keyspace::Own => cache.name.clone(),
            keyspace if cache.is_open(keyspace) => format!("in {}", cache.name),
            _ => format!("closed in {}", cache.name),
        }
    }

    fn refusal(&self, name: &str) -> Option<NumberRefusal<'_>> {
        let map = self.coordinator.map();
        map.number_refusal(map.cache_named(name).unwrap())
    }
}

#[test]
fn lowest_number_hosts_the_rest() {
    let cluster = Cluster::start(&[cache("pages", Some(20)), cache("jobs", Some(3))]);
    let found = [0, 3, 15, 16, 20].map(|number| cluster.database(number));
    assert_eq!(found, ["in jobs", "jobs", "in jobs", "none", "pages"]);
}

#[test]
fn none_is_built_in_beside_an_old_sidecar() {
    let mut cluster = Cluster::without_members(&[cache("a", None), cache("b", Some(1))]);
    cluster.join(Protocol::V2);
    assert_eq!([0, 1, 2].map(|number| cluster.database(number)), ["a", "b", "none"]);
}

#[test]
fn zero_does_not_pass_to_another_cache() {
    let mut cluster = Cluster::start(&[cache("a", None), cache("b", None)]);
    assert_eq!(cluster.database(0), "a");
    cluster.apply(&[cache("b", None)]);
    assert_eq!(cluster.database(0), "in b");
    cluster.apply(&[cache("b", None), cache("c", None)]);
    assert_eq!(cluster.database(0), "in b");
    cluster.apply(&[cache("b", None), cache("c", None), cache("a", None)]);
    assert_eq!(cluster.database(0), "a", "a cache that is made again has its number back");
}

#[test]
fn served_cache_keeps_its_number() {
    let mut cluster = Cluster::start(&[cache("a", None), cache("b", Some(1))]);
    cluster.apply(&[cache("a", None), cache("b", None), cache("c", Some(0))]);
    assert_eq!([0, 1].map(|number| cluster.database(number)), ["a", "b"]);
    assert_eq!(cluster.refusal("c"), Some(NumberRefusal::Taken { number: 0, holder: "a" }));
}

#[test]
fn default_gives_way_before_the_first_member() {
    let mut cluster = Cluster::without_members(&[cache("a", None)]);
    cluster.apply(&[cache("a", None), cache("b", Some(0))]);
    assert_eq!(cluster.database(0), "b");
}

#[test]
fn two_caches_swap_numbers() {
    let mut cluster = Cluster::start(&[cache("a", Some(0)), cache("b", Some(1))]);
    cluster.apply(&[cache("a", Some(1)), cache("b", Some(0))]);
    assert_eq!([0, 1].map(|number| cluster.database(number)), ["b", "a"]);
}

#[test]
fn claim_waits_until_the_database_is_empty() {
    let mut cluster = Cluster::start(&[cache("a", None)]);
    cluster.occupied.insert(built_in(1));
    cluster.apply(&[cache("a", None), cache("b", Some(1))]);
    assert_eq!(cluster.database(1), "in a");
    assert_eq!(cluster.refusal("b"), Some(NumberRefusal::InUse { number: 1 }));
    cluster.occupied = BuiltInSet::NONE;
    cluster.settle();
    assert_eq!((cluster.database(1), cluster.refusal("b")), ("b".into(), None));
}

#[test]
fn write_just_before_closing_stops_the_claim() {
    let mut cluster = Cluster::start(&[cache("a", None)]);
    cluster.set(&[cache("a", None), cache("b", Some(1))]);
    cluster.propose();
    cluster.report();
    cluster.propose();
    assert_eq!(cluster.database(1), "closed in a");
    cluster.propose();
    assert_eq!(cluster.database(1), "closed in a", "what was found while it was open does not count");
    cluster.occupied.insert(built_in(1));
    cluster.settle();
    assert_eq!(cluster.database(1), "in a");
}

#[test]
fn store_is_checked_before_the_first_client() {
    let mut host = cache("a", None);
    host.settings.store = Some(StoreWrites::Behind);
    let map = ClusterMap { protocol: Protocol::V3, ..ClusterMap::default() };
    let mut cluster = Cluster::without_members(&[]);
    cluster.coordinator.handle_stored(Arc::new(map));
    cluster.apply(&[host.clone()]);
    cluster.apply(&[host, cache("b", Some(1))]);
    assert_eq!(cluster.database(1), "closed in a");
    cluster.join(Protocol::V3);
    assert_eq!(cluster.database(1), "b");
}

#[test]
fn new_cache_does_not_move_built_in_databases() {
    let mut cluster = Cluster::start(&[cache("a", Some(20))]);
    cluster.apply(&[cache("a", Some(20)), cache("b", Some(0))]);
    assert_eq!([0, 1].map(|number| cluster.database(number)), ["b", "in a"]);
}

#[test]
fn deleted_host_keeps_what_holds_keys() {
    let mut cluster = Cluster::start(&[cache("a", None), cache("b", Some(1))]);
    cluster.occupied.insert(built_in(2));
    cluster.apply(&[deleted("a"), cache("b", Some(1))]);
    assert_eq!([2, 3].map(|number| cluster.database(number)), ["in a", "in b"]);
    cluster.apply(&[deleted("a"), deleted("b")]);
    assert_eq!([2, 3].map(|number| cluster.database(number)), ["none", "none"]);
}
