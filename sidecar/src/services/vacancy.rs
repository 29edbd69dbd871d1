//! Finds out for the operator which of the built-in databases that are to leave their host are empty.

use std::{sync::Arc, time::Duration};

use larder_partition::Filter;
use larder_placement::{BuiltIn, BuiltInSet, Cache, ClusterMap, Vacancy};
use larder_values::Failure;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::{
    core::Core,
    walk::{self, LONG_PAGE, Walker},
};

/// The least pause before a database that holds keys is looked at again.
const PAUSE: Duration = Duration::from_secs(1);

/// The last findings, which go into every report.
#[derive(Default)]
pub struct Vacancies(Mutex<Vec<Vacancy>>);

impl Vacancies {
    pub fn report(&self) -> Vec<Vacancy> {
        self.0.lock().clone()
    }
}

/// One member looks for all: the live one with the lowest id.
fn caches_to_check<'a>(core: &Core, map: &'a ClusterMap) -> Vec<&'a Cache> {
    let is_chosen = map.members.iter().find(|member| member.is_live()).is_some_and(|member| member.id == core.id());
    map.caches.iter().filter(|cache| is_chosen && !cache.hosted.leaving.is_empty()).collect()
}

/// Memory comes first, since an item leaves it only once the store has the item.
async fn find_empty(walker: &Walker, cache: &Cache) -> Result<BuiltInSet, Failure> {
    let counts = walk::count_built_in(walker, cache).await?;
    let mut empty = BuiltInSet::from_iter(cache.hosted.leaving.iter().filter(|database| counts[database.index()] == 0));
    let mut cursor = 0;
    while cache.may_store_built_in() && !empty.is_empty() {
        let filter = Filter::of_built_in(empty);
        let (keys, next) = walk::page(walker, cache.id, cursor, LONG_PAGE, &filter).await?;
        for database in keys.iter().filter_map(|listed| BuiltIn::of_key(&listed.key)) {
            empty.remove(database);
        }
        if next == 0 {
            break;
        }
        cursor = next;
    }
    Ok(empty)
}

pub async fn keep_checking(walker: Walker, vacancies: Arc<Vacancies>) {
    let core = &walker.core;
    let mut was_failing = false;
    loop {
        let map = core.map();
        let caches = caches_to_check(core, &map);
        let began = Instant::now();
        let mut findings = Vec::new();
        for cache in &caches {
            match find_empty(&walker, cache).await {
                Ok(empty) => findings.push(Vacancy { cache: cache.id, epoch: cache.hosted.epoch, empty }),
                Err(_) if was_failing => {}
                Err(failure) => {
                    tracing::warn!(cache = cache.name, %failure, "cannot tell whether built-in databases are empty");
                }
            }
        }
        was_failing = findings.len() < caches.len();
        *vacancies.0.lock() = findings;
        if caches.is_empty() {
            core.map_after(&map).await;
        } else {
            core.outputs.report_due.notify_one();
            // Listing a large store again and again must not keep the store busy.
            _ = timeout(PAUSE.max(10 * began.elapsed()), core.map_after(&map)).await;
        }
    }
}
