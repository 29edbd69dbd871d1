//! What members are doing now, from their metrics.

use std::collections::BTreeMap;

use larder_crds::{Busy, Spanning};
use serde::{Deserialize, Serialize};

/// One member's metrics, each summed over its labels.
#[derive(Default)]
pub struct Figures(BTreeMap<String, f64>);

/// By the members' names. One that does not answer is left out.
pub type AllFigures = BTreeMap<String, Figures>;

/// What only the operator knows of a cache.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Remarks {
    /// What is wrong with its stores.
    pub troubles: Vec<String>,
    pub spanning: Vec<Spanning>,
    #[serde(default)]
    pub busiest: Vec<Busy>,
    /// Those of the cache's cluster.
    pub needs: Option<Needs>,
}

/// How many members the data needs, for all its copies and for one.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Needs {
    pub members_needed: u32,
    pub fewest_members: u32,
}

/// By the caches' names.
pub type AllRemarks = BTreeMap<String, Remarks>;

impl Figures {
    pub fn parse(text: &str) -> Self {
        let mut figures = Self::default();
        for (series, value) in text.lines().filter_map(|line| line.strip_prefix("larder_")?.rsplit_once(' ')) {
            *figures.0.entry(series.split('{').next().unwrap_or_default().into()).or_default() +=
                value.parse().unwrap_or(0.0);
        }
        figures
    }

    fn get(&self, name: &str) -> f64 {
        self.0.get(name).copied().unwrap_or(0.0)
    }

    /// The share of the budget that is in use.
    pub fn memory(&self) -> f64 {
        self.get("item_bytes") / self.get("budget_bytes").max(1.0)
    }

    pub fn requests_per_second(&self) -> f64 {
        self.get("requests_per_second")
    }

    /// Of its own pod's reads since it started.
    pub fn hit_ratio(&self) -> Option<f64> {
        Some(self.get("hits_total") / (self.get("hits_total") + self.get("misses_total")))
            .filter(|ratio| ratio.is_finite())
    }

    pub fn backlog(&self) -> f64 {
        self.get("store_backlog_items")
    }

    /// Memory, requests a second, hits and backlog, for people.
    pub fn words(&self) -> [String; 4] {
        let percent = |share: f64| format!("{:.0}%", 100.0 * share);
        let hits = self.hit_ratio().map_or("-".into(), percent);
        [percent(self.memory()), format!("{:.0}", self.requests_per_second()), hits, format!("{:.0}", self.backlog())]
    }
}
