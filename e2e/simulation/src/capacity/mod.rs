//! A nearly full cluster under rollouts, scaling, drains and edits. The check: no acknowledged item is lost, unless a
//! fault took the last copy of its partition.

pub(crate) mod ballast;
mod fleet;
mod scenario;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use larder_coordinator::Dedicated;
use larder_member::Config;
use larder_partition::Operation;
use larder_placement::{CacheSettings, ClusterMap, Eviction, MemberId};
use larder_values::Reply;

use self::{ballast::Item, fleet::Fleet};
pub use self::{fleet::Strategy, scenario::run_seed};
use crate::{Sabotage, Setup, World, network::Host, process::Process};

const MEMBERS: usize = 6;
const BUDGET: usize = 400_000;
/// How many items are written or read at once.
const BATCH: usize = 8;
/// In milliseconds: how often the controllers act, and how long anything is waited for.
const TURN: u64 = 20;
const PATIENCE: u64 = 240_000;

#[derive(Clone, Copy, Debug)]
pub struct Conditions {
    /// The share of the six members' budgets that all copies take at the start.
    pub fill: f64,
    pub eviction: Eviction,
    /// Whether a quarter of the items have a TTL, and so may be evicted under any policy.
    pub has_ttls: bool,
    pub max_automatic: u32,
    pub sabotage: Option<Sabotage>,
}

impl Default for Conditions {
    fn default() -> Self {
        Self { fill: 0.85, eviction: Eviction::None, has_ttls: true, max_automatic: 100, sabotage: None }
    }
}

pub struct FullCluster {
    pub world: World,
    fleet: Fleet,
    conditions: Conditions,
    rng: fastrand::Rng,
    /// The items that have been acknowledged, and how many have been tried.
    items: Vec<Item>,
    tried: usize,
    /// The last map that has been looked through for partitions that started over.
    seen: Arc<ClusterMap>,
    crashed: BTreeSet<MemberId>,
    /// The numbers of the items whose last copy a fault took. A region may later move them to other partitions.
    excused: BTreeSet<usize>,
    violation: Option<String>,
}

impl FullCluster {
    pub fn new(conditions: Conditions, seed: u64) -> Result<Self, String> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let config = Config {
            budget: BUDGET,
            // As with real members, handing over a full one takes a good part of the grace period.
            transfer_rate: BUDGET / 5,
            chunk: 4000,
            window: 16_000,
            log_limit: 8000,
            backlog: BUDGET / 32,
            ..Config::default()
        };
        let settings =
            CacheSettings { eviction: conditions.eviction, evicts_expiring: true, ..CacheSettings::default() };
        let setup = Setup { settings, partitions: 128, config, sabotage: conditions.sabotage, ..Setup::default() };
        let mut world = World::new(setup, rng.u64(..));
        let dedicated = Dedicated { replicas: 0, max_automatic: conditions.max_automatic, memory: 256 << 20 };
        world.edit(|inputs| inputs.dedicated = dedicated);
        let mut cluster = Self {
            world,
            fleet: Fleet::new(MEMBERS, rng.fork()),
            conditions,
            rng,
            items: Vec::new(),
            tried: 0,
            seen: Arc::default(),
            crashed: BTreeSet::new(),
            excused: BTreeSet::new(),
            violation: None,
        };
        cluster.settle()?;
        let used = |world: &World| world.processes.values().map(|process| process.member.used()).sum::<usize>();
        while (used(&cluster.world) as f64) < conditions.fill * (MEMBERS * BUDGET) as f64 {
            if cluster.write(BATCH)? == 0 && cluster.tried > 2 * cluster.items.len() {
                return Err("the cluster refuses writes before it is full".into());
            }
        }
        cluster.run(1000);
        cluster.forget_evicted()?;
        Ok(cluster)
    }

    /// Stops expecting the items that the filling itself has evicted. Members fill unevenly, so some are full when the
    /// mean is about 90%.
    fn forget_evicted(&mut self) -> Result<(), String> {
        if self.world.processes.values().all(|process| process.member.evicted() == 0) {
            return Ok(());
        }
        let evictable: Vec<Item> = self.items.iter().copied().filter(|item| item.has_ttl).collect();
        for batch in evictable.chunks(BATCH) {
            for (read, reply) in self.ask(batch, Item::read)? {
                if reply == Reply::Value(None) {
                    self.items.retain(|item| item.number != read.number);
                }
            }
        }
        Ok(())
    }

    pub fn run(&mut self, millis: u64) {
        for _ in 0..millis.div_ceil(TURN) {
            // A history of minutes would take the checker too long if the clients never rested.
            self.world.clients_active = self.rng.u8(..8) == 0;
            self.world.run(TURN);
            self.fleet.tend(&mut self.world);
            self.judge_restarts();
        }
    }

    fn run_until(&mut self, what: &str, mut is_done: impl FnMut(&mut Self) -> bool) -> Result<(), String> {
        let deadline = self.world.now + PATIENCE;
        while self.world.now < deadline {
            self.run(TURN);
            if let Some(violation) = &self.violation {
                return Err(violation.clone());
            }
            if is_done(self) {
                return Ok(());
            }
        }
        Err(format!("gave up waiting for {what}: {:?}, {:?}", self.world.health(), self.world.map().reserve))
    }

    /// Waits until the pods are as they should be and no copy is moving.
    pub fn settle(&mut self) -> Result<(), String> {
        self.run_until("the cluster to settle", |it| it.fleet.is_done(&it.world) && it.world.is_settled())
    }

    /// Waits until every copy is in sync, and the dedicated members that are not needed have gone.
    pub fn await_whole(&mut self) -> Result<(), String> {
        self.run_until("every copy", |it| {
            let is_whole = it.world.health().is_some_and(|health| health.copies == health.wanted);
            is_whole && it.dedicated() == 0 && it.world.is_settled()
        })
    }

    pub fn dedicated(&self) -> usize {
        self.fleet.dedicated(&self.world).len()
    }

    pub fn roll(&mut self, strategy: Strategy) {
        self.fleet.roll(strategy);
    }

    pub fn scale(&mut self, replicas: usize) {
        self.fleet.replicas = replicas;
    }

    /// Evicts the zone's pods, whose replacements start in the others.
    pub fn drain(&mut self, zone: usize) {
        self.fleet.closed = BTreeSet::from([zone]);
        for host in self.fleet.in_zone(&self.world, zone) {
            self.world.delete(host, 0);
        }
    }

    /// Ends the zone's sidecars, whose pods stay. Returns those pods.
    pub fn kill_zone(&mut self, zone: usize) -> Vec<Host> {
        self.fleet.closed = BTreeSet::from([zone]);
        let hosts = self.fleet.in_zone(&self.world, zone);
        for &host in &hosts {
            self.crash(host);
        }
        hosts
    }

    fn crash(&mut self, host: Host) {
        self.world.excuse(host);
        self.crashed.extend(self.world.processes.get(&host).map(|process| process.id));
        self.world.kill(host);
    }

    fn judge_restarts(&mut self) {
        let map = self.world.map().clone();
        if map.epoch == self.seen.epoch {
            return;
        }
        let before = std::mem::replace(&mut self.seen, map.clone());
        self.world.trace(|| {
            let percent = |process: &Process| 100 * process.member.used() / BUDGET;
            let fullness: BTreeMap<_, _> = self.world.processes.iter().map(|(host, it)| (host, percent(it))).collect();
            let evicted: u64 = self.world.processes.values().map(|process| process.member.evicted()).sum();
            format!("percent full: {fullness:?}; {evicted} evicted; {:?}", map.reserve)
        });
        let (Some(cache), Some(old)) = (map.caches.first(), before.caches.first()) else { return };
        for ((shard, now), was) in cache.shards().zip(&old.partitions) {
            if now.origin == was.origin || was.in_sync.is_empty() {
                continue;
            }
            if was.in_sync.iter().any(|id| self.crashed.contains(id)) {
                let was_there = |item: &&Item| old.route(&item.key()).partition == shard.partition;
                self.excused.extend(self.items.iter().filter(was_there).map(|item| item.number));
            } else {
                let violation =
                    format!("Violation at {} ms: {:?} was lost without a fault", self.world.now, shard.partition);
                self.violation.get_or_insert(violation);
            }
        }
    }

    fn ask(&mut self, items: &[Item], operation: fn(Item) -> Operation) -> Result<Vec<(Item, Reply)>, String> {
        let host = self.world.pods().into_iter().find(|&host| self.world.has_joined(host));
        let process = host.and_then(|host| self.world.processes.get_mut(&host)).ok_or("there is no member to ask")?;
        for &item in items {
            self.world.ballast.submit(process, item, operation(item));
        }
        let mut replies = None;
        self.run_until("replies", |it| {
            replies = it.world.ballast.take_all();
            replies.is_some()
        })?;
        Ok(replies.unwrap_or_default())
    }

    /// Writes new items, and returns how many were acknowledged.
    pub fn write(&mut self, count: usize) -> Result<usize, String> {
        let item = |number| Item {
            number,
            length: self.rng.usize(200..2000),
            has_ttl: self.rng.u8(..4) == 0 && self.conditions.has_ttls,
        };
        let items: Vec<Item> = (self.tried..self.tried + count).map(item).collect();
        self.tried += count;
        let before = self.items.len();
        for batch in items.chunks(BATCH) {
            let replies = self.ask(batch, Item::write)?;
            self.items
                .extend(replies.into_iter().filter(|(_, reply)| *reply == Reply::Flag(true)).map(|(item, _)| item));
        }
        Ok(self.items.len() - before)
    }

    /// Reads every item, and judges the clients' histories. With `may_evict`, an item with a TTL may have gone.
    pub fn verify(&mut self, may_evict: bool) -> Result<(), String> {
        self.settle()?;
        let mut lost = 0;
        let mut lost_without_ttl = 0;
        self.world.ballast.present = 0;
        for batch in self.items.clone().chunks(8 * BATCH) {
            for (item, reply) in self.ask(batch, Item::read)? {
                let may_be_gone = (may_evict && item.has_ttl) || self.excused.contains(&item.number);
                let is_right =
                    reply == Reply::Value(Some(item.value())) || (may_be_gone && reply == Reply::Value(None));
                lost += usize::from(!is_right);
                lost_without_ttl += usize::from(!is_right && !item.has_ttl);
                self.world.ballast.present += usize::from(reply != Reply::Value(None));
            }
        }
        if lost > 0 {
            return Err(format!(
                "Violation: {lost} of {} items are lost, {lost_without_ttl} of them without a TTL, under {:?}",
                self.items.len(),
                self.conditions
            ));
        }
        if self.crashed.is_empty() && self.world.clients.errors > 0 {
            return Err(format!("Violation: {} calls failed without a fault", self.world.clients.errors));
        }
        self.world.verify()
    }
}
