//! Gives the leader's coordinator its inputs, and the members their stores: the resources, less what must not be
//! applied to the map, and with the deleted caches that are still storing their changes.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use larder_coordinator::Coordinator;
use larder_proto::control::Store;
use tokio::sync::watch;

use super::deletions::Deletions;
use crate::resolve::{Holdups, Problem, Resolved};

/// How often a deletion that is under way is looked at.
const DELETION_CHECK: Duration = Duration::from_millis(100);

pub struct Feed {
    /// The resources that were last fed. `None` makes the next update feed them anew.
    resolved: Option<Arc<Resolved>>,
    fed_at: Instant,
    deletions: Deletions,
    stores: watch::Sender<Option<Vec<Store>>>,
    pub holdups: Holdups,
}

impl Feed {
    pub fn new(stores: watch::Sender<Option<Vec<Store>>>) -> Self {
        Self {
            resolved: None,
            fed_at: Instant::now(),
            deletions: Deletions::default(),
            stores,
            holdups: Holdups::default(),
        }
    }

    /// For when the map is not one that this replica has made. Members keep the stores that they have meanwhile.
    pub fn reset(&mut self) {
        self.resolved = None;
        self.stores.send_replace(None);
    }

    /// Returns whether the coordinator has been fed.
    pub fn update(&mut self, cluster: &str, resolved: &Arc<Resolved>, coordinator: &mut Coordinator) -> bool {
        let is_new = self.resolved.as_ref().is_none_or(|fed| !Arc::ptr_eq(fed, resolved));
        let is_check_due = self.deletions.is_active() && self.fed_at.elapsed() >= DELETION_CHECK;
        if !is_new && !is_check_due {
            return false;
        }
        self.resolved = Some(resolved.clone());
        self.fed_at = Instant::now();

        let mut effective = Resolved::clone(resolved);
        let mut holdups = effective.continue_from(coordinator.map());
        holdups.caches.extend(self.deletions.update(&mut effective, coordinator, self.fed_at));
        log_new(cluster, &holdups, &self.holdups);
        self.holdups = holdups;

        let stores = Some(effective.stores);
        if *self.stores.borrow() != stores {
            self.stores.send_replace(stores);
        }
        coordinator.handle_inputs(effective.inputs);
        true
    }
}

fn log_new(cluster: &str, now: &Holdups, before: &Holdups) {
    let reason = |caches: &BTreeMap<String, Problem>, name: &str| Some(caches.get(name)?.reason);
    for (cache, problem) in &now.caches {
        if reason(&before.caches, cache) != Some(problem.reason) {
            tracing::warn!(cluster, cache, "{}", problem.message);
        }
    }
    if let Some(problem) = now.topology.as_ref().filter(|_| now.topology != before.topology) {
        tracing::warn!(cluster, "{}", problem.message);
    }
}
