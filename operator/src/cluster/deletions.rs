//! Keeps a deleted cache in the map until its store has every change, and its built-in databases are empty.
//!
//! The map is the only record of such a cache, so this outlasts a restart of the operator and needs no finalizer,
//! which would hang once the operator is gone. Members keep their connection to the store when the TierPolicy and the
//! Secret are deleted too.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use larder_coordinator::{CacheSpec, Coordinator, RegionSpec};
use larder_crds::DISCARD_ANNOTATION;
use larder_placement::{Cache, CacheId, MemberId, Report, StoreWrites};
use larder_proto::control::Store;

use crate::resolve::{Problem, Resolved, problem};

/// A cache goes when it has had nothing to store for this long. A transaction that was decided before the deletion,
/// or the log of a primary that has just taken over, may be applied a moment after a report.
const LINGER: Duration = Duration::from_secs(2);
/// A person is told of a deletion that takes longer.
const OVERDUE: Duration = Duration::from_secs(5);

pub const STORING_DELETED: &str = "StoringDeleted";
pub const HOSTING_DATABASES: &str = "HostingDatabases";

#[derive(Default)]
pub struct Deletions {
    /// The last usable store of each cache, for members that join after its resources have gone.
    stores: BTreeMap<CacheId, Store>,
    under_way: BTreeMap<CacheId, Deletion>,
}

struct Deletion {
    began: Instant,
    stored_since: Option<Instant>,
}

/// What the primaries of a cache still owe its store.
#[derive(Default)]
struct Backlog {
    changes: u64,
    /// Some primary has yet to say.
    is_incomplete: bool,
    cause: Option<String>,
}

impl Deletions {
    /// Whether [`Deletions::update`] has to be called again though the resources stay as they are.
    pub fn is_active(&self) -> bool {
        !self.under_way.is_empty()
    }

    /// Adds the deleted caches that must stay, with their stores, to `resolved`. Returns, by the cache's name, why
    /// those that are overdue have not gone.
    pub fn update(
        &mut self,
        resolved: &mut Resolved,
        coordinator: &Coordinator,
        now: Instant,
    ) -> BTreeMap<String, Problem> {
        let map = coordinator.map();
        let wanted: BTreeSet<CacheId> = resolved.inputs.caches.iter().map(|spec| spec.id).collect();
        self.stores.retain(|&id, _| map.cache(id).is_some());
        for store in resolved.stores.iter().filter(|store| store.unusable.is_empty()) {
            self.stores.insert(CacheId(store.cache), store.clone());
        }
        self.under_way.retain(|&id, _| map.cache(id).is_some() && !wanted.contains(&id));

        let mut overdue = BTreeMap::new();
        for cache in map.caches.iter().filter(|cache| !wanted.contains(&cache.id)) {
            let deletion = self.under_way.entry(cache.id).or_insert(Deletion { began: now, stored_since: None });
            if resolved.discarded.contains(&discard_token(cache)) {
                continue;
            }
            // The coordinator takes each built-in database from it once that is empty.
            if !cache.hosted.all.is_empty() {
                if now - deletion.began >= OVERDUE {
                    // No member can look for their keys while the store fails, and that is then the cause to name.
                    let backlog = Backlog::of(cache, coordinator);
                    let problem =
                        if backlog.cause.is_some() { backlog.describe(cache) } else { describe_hosting(cache) };
                    overdue.insert(cache.name.clone(), problem);
                }
                self.keep(resolved, cache, unchanged(cache));
                continue;
            }
            if !may_owe_a_store(cache) {
                continue;
            }
            let backlog = Backlog::of(cache, coordinator);
            if backlog.changes == 0 && !backlog.is_incomplete {
                if now - *deletion.stored_since.get_or_insert(now) >= LINGER {
                    continue;
                }
            } else {
                deletion.stored_since = None;
                if now - deletion.began >= OVERDUE {
                    overdue.insert(cache.name.clone(), backlog.describe(cache));
                }
            }
            self.keep(resolved, cache, closed(cache));
        }
        overdue
    }

    fn keep(&self, resolved: &mut Resolved, cache: &Cache, spec: CacheSpec) {
        resolved.inputs.caches.push(spec);
        resolved.stores.retain(|store| store.cache != cache.id.0);
        if cache.settings.store.is_some() {
            resolved.stores.push(self.store(cache));
        }
    }

    /// A member that is told of an unusable store goes on with the one that it has.
    fn store(&self, cache: &Cache) -> Store {
        self.stores.get(&cache.id).cloned().unwrap_or_else(|| Store {
            cache: cache.id.0,
            name: cache.name.clone(),
            unusable: "this member does not know the store; apply the NamedCache and its TierPolicy again".into(),
            ..Store::default()
        })
    }
}

/// A cache whose policy has never existed has accepted no change.
fn may_owe_a_store(cache: &Cache) -> bool {
    cache.settings.store.is_some() && cache.settings.offload.is_some()
}

/// Names one life of the cache, so that an annotation which is left behind discards no later one.
fn discard_token(cache: &Cache) -> String {
    format!("{:016x}", cache.id.0)
}

fn unchanged(cache: &Cache) -> CacheSpec {
    let regions =
        cache.regions.iter().map(|region| RegionSpec { region: region.clone(), colocate: region.home.is_some() });
    CacheSpec {
        id: cache.id,
        name: cache.name.clone(),
        partitions: cache.partitions.len(),
        settings: cache.settings.clone(),
        is_deleted: true,
        regions: regions.collect(),
    }
}

/// The cache as it is, but refusing changes, and with all that it has due for the store.
fn closed(cache: &Cache) -> CacheSpec {
    let mut spec = unchanged(cache);
    spec.settings.store = Some(StoreWrites::Unknown);
    spec.settings.hierarchical = false;
    spec
}

fn describe_hosting(cache: &Cache) -> Problem {
    let message = format!(
        "The deleted cache {} stays while it hosts built-in databases that may hold keys: {}. Run FLUSHDB in each, or \
         to give them up, annotate the CacheCluster with {DISCARD_ANNOTATION}={}.",
        cache.name,
        cache.hosted.all,
        discard_token(cache)
    );
    problem(HOSTING_DATABASES, message)
}

impl Backlog {
    fn of(cache: &Cache, coordinator: &Coordinator) -> Self {
        let reports: BTreeMap<MemberId, &Report> = coordinator.reports().collect();
        // Until the map refuses changes, no figure is final.
        let is_open = cache.settings.store != Some(StoreWrites::Unknown);
        let mut backlog = Self { is_incomplete: is_open, ..Self::default() };
        let mut counted = BTreeSet::new();
        for partition in &cache.partitions {
            let Some(primary) = partition.primary() else { continue };
            let report = reports.get(&primary).filter(|report| report.epoch >= partition.epoch);
            let Some(store) = report.and_then(|it| it.stores.iter().find(|store| store.cache == cache.id)) else {
                backlog.is_incomplete = true;
                continue;
            };
            if counted.insert(primary) {
                backlog.changes += store.backlog;
                if let Some(Err(failure)) = &store.outcome {
                    backlog.cause = Some(failure.clone());
                } else if store.waiting > 0 {
                    backlog.cause = Some(store.wait_reason.clone());
                }
            }
        }
        backlog
    }

    fn describe(&self, cache: &Cache) -> Problem {
        let state = match self.changes {
            0 if self.cause.is_some() => "Its built-in databases cannot be checked".into(),
            0 => "Some members have yet to say what they hold".into(),
            changes => format!("{changes} are left"),
        };
        let cause = self.cause.as_ref().map(|cause| format!(" The store fails: {cause}")).unwrap_or_default();
        let message = format!(
            "The deleted cache {} stays until its changes are stored. {state}. To give them up, annotate the \
             CacheCluster with {DISCARD_ANNOTATION}={}.{cause}",
            cache.name,
            discard_token(cache)
        );
        problem(STORING_DELETED, message)
    }
}
