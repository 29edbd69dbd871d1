use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Disk, Http, Mapping, MoveDown, Span, Tier, TierPolicyStatus};

/// The tiers below memory, and when items go to them.
#[derive(Clone, Debug, PartialEq, CustomResource, JsonSchema, Serialize, Deserialize)]
#[kube(
    group = "larder.dev",
    version = "v1alpha1",
    kind = "TierPolicy",
    plural = "tierpolicies",
    namespaced,
    category = "larder",
    status = "TierPolicyStatus",
    doc = "The disk and stores that caches offload to, load their misses from and commit their changes to.",
    printcolumn = r#"{"name": "Ready", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Ready\")].status"}"#,
    printcolumn = r#"{"name": "Backlog", "type": "integer", "jsonPath": ".status.backlog"}"#,
    printcolumn = r#"{"name": "Phase", "type": "string", "jsonPath": ".status.phase"}"#,
    printcolumn = r#"{"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}"#
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "duration(self.maxDelay) >= duration('1ms') && duration(self.maxDelay) <= duration('1h')",
     "fieldPath": ".maxDelay", "message": "must be from 1ms to 1h"},
    {"rule": "!has(self.write) || self.write == 'OnOffload' || self.tiers.exists(tier, !has(tier.disk))",
     "fieldPath": ".write", "message": "needs a store; a disk is written only on offload"},
    {"rule": "self.mode == 'Cache' || self.tiers.filter(tier, !has(tier.disk)).size() <= 1",
     "fieldPath": ".mode", "message": "Hierarchical takes one store; to have items move between two, give moveDown"},
    {"rule": "!self.tiers.exists(tier, has(tier.postgres) && has(tier.postgres.mapping)) || \
        (self.mode == 'Cache' && self.tiers.filter(tier, !has(tier.disk)).size() == 1)",
     "fieldPath": ".tiers", "message": "a mapped table must be the only store, in mode Cache"},
    {"rule": "!self.tiers.exists(tier, has(tier.http)) || \
        (self.mode == 'Cache' && self.tiers.filter(tier, !has(tier.disk)).size() == 1)",
     "fieldPath": ".tiers", "message": "an application must be the only store, in mode Cache"},
    {"rule": "!self.tiers.exists(tier, has(tier.moveDown)) || \
        (self.tiers.filter(tier, !has(tier.disk)).size() == 2 && has(self.tiers[self.tiers.size() - 1].objectStore))",
     "fieldPath": ".tiers", "message": "moveDown takes two stores: postgres, and then objectStore"},
    {"rule": "!has(self.classes) || self.classes.size() == 0 || (self.tiers.exists(tier, !has(tier.disk)) && \
        (has(self.write) ? self.write != 'Never' : \
            !self.tiers.exists(tier, has(tier.postgres) && has(tier.postgres.mapping))))",
     "fieldPath": ".classes", "message": "need a store that is written"},
    {"rule": "!has(self.classes) || self.classes.all(it, it.write != 'Never' || !self.tiers.exists(tier, \
        (has(tier.postgres) && has(tier.postgres.mapping)) || (has(tier.http) && has(it.tag))))",
     "fieldPath": ".classes", "message": "Never is not for a mapped table, nor with a tag for an application"},
]))]
pub struct TierPolicySpec {
    /// `Cache`: each store keeps everything, and memory a copy of some of it. `Hierarchical`: an item that is read
    /// back leaves the store, but only with `write: OnOffload` and `Sync` replication, where that breaks no promise.
    #[serde(default)]
    pub mode: TierMode,
    /// `Through` acknowledges a write when the store has it. `Behind` does so when every copy has it, and commits it
    /// within `maxDelay`. `OnOffload` commits an item only when it leaves memory. With `Never` the store is only
    /// read, and changes last while they are cached. The default is `Behind`, and `Never` for a mapped table.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub write: Option<Write>,
    /// The longest that a change waits to be committed while the store is healthy.
    #[serde(default = "default_max_delay")]
    pub max_delay: Span,
    /// How the time between a member's commits follows the store's latency.
    #[serde(default)]
    pub interval: Interval,
    /// Which items leave memory, and when.
    #[serde(default)]
    pub offload: Offload,
    /// Items that are written otherwise than `write` says. The first that matches an item decides for it, and those
    /// without a tag are looked at first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    pub classes: Vec<Class>,
    /// How a partition that starts empty is filled from the store, in the background.
    #[serde(default)]
    pub warm_up: WarmUp,
    /// The nearest first. A disk can be added in front, and a store at the end. Where each lies cannot be changed.
    #[schemars(length(min = 1, max = 4), extend("x-kubernetes-validations" = [
        {"rule": "self.filter(tier, has(tier.disk)).size() == (has(self[0].disk) ? 1 : 0)",
         "message": "only the first tier can be a disk"},
        {"rule": "[has(self[0].disk) && !has(oldSelf[0].disk) ? 1 : 0].all(n, self.size() >= oldSelf.size() + n && \
                  [0, 1, 2, 3].all(i, i >= oldSelf.size() || [self[i + n]].all(t, \
                  (has(t.disk) && has(oldSelf[i].disk)) || (has(t.http) && has(oldSelf[i].http)) || \
                  (has(t.objectStore) && has(oldSelf[i].objectStore) && \
                   t.objectStore.url == oldSelf[i].objectStore.url && \
                   (!has(t.objectStore.account) || !has(oldSelf[i].objectStore.account) || \
                    t.objectStore.account == oldSelf[i].objectStore.account)) || \
                  (has(t.postgres) && has(oldSelf[i].postgres) && \
                   t.postgres.table == oldSelf[i].postgres.table && \
                   (has(t.postgres.schema) ? t.postgres.schema : '') == \
                   (has(oldSelf[i].postgres.schema) ? oldSelf[i].postgres.schema : '') && \
                   (has(t.postgres.mapping) ? has(oldSelf[i].postgres.mapping) && \
                    t.postgres.mapping == oldSelf[i].postgres.mapping : !has(oldSelf[i].postgres.mapping))))))",
         "message": "cannot be changed: what is cached would not match the new store"},
        {"rule": "!oldSelf.exists(tier, has(tier.moveDown)) || self.exists(tier, has(tier.moveDown))",
         "message": "moveDown cannot be taken away: as a mirror, the bucket would bring deleted items back"},
    ]))]
    pub tiers: Vec<Tier>,
}

fn default_max_delay() -> Span {
    Span("2s".into())
}

impl TierPolicySpec {
    pub fn mapping(&self) -> Option<&Mapping> {
        self.tiers.iter().find_map(|tier| tier.postgres.as_ref()?.mapping.as_ref())
    }

    pub fn http(&self) -> Option<&Http> {
        self.tiers.iter().find_map(|tier| tier.http.as_ref())
    }

    pub fn move_down(&self) -> Option<&MoveDown> {
        self.tiers.iter().find_map(|tier| tier.move_down.as_ref())
    }

    /// With its default. `None` without a store.
    pub fn writes(&self) -> Option<Write> {
        let default = if self.mapping().is_some() { Write::Never } else { Write::Behind };
        self.stores().next().map(|_| self.write.unwrap_or(default))
    }

    pub fn disk(&self) -> Option<&Disk> {
        self.tiers.first()?.disk.as_ref()
    }

    pub fn stores(&self) -> impl Iterator<Item = &Tier> {
        self.tiers.iter().filter(|tier| tier.disk.is_none())
    }

    /// Where the items lie, in words and without credentials. Maps keep this, so its form cannot change.
    pub fn places(&self) -> Vec<String> {
        let mut places: Vec<String> = self.tiers.iter().map(place).collect();
        if self.move_down().is_some() {
            places.push(MOVE_DOWN.into());
        }
        places
    }
}

const MOVE_DOWN: &str = "moveDown";
const DISK: &str = "disk";

fn place(tier: &Tier) -> String {
    if let Some(postgres) = &tier.postgres {
        let mut place = format!("postgres table {}", postgres.table);
        if let Some(schema) = &postgres.schema {
            place += &format!(" in schema {schema}");
        }
        if let Some(mapping) = &postgres.mapping {
            place += &format!(
                " with key ({}) and columns ({})",
                mapping.key_columns().join(", "),
                mapping.columns.join(", ")
            );
        }
        place
    } else if let Some(bucket) = &tier.object_store {
        bucket.url.clone()
    } else if tier.http.is_some() {
        "http".into()
    } else {
        DISK.into()
    }
}

/// Whether a policy with the `new` [`TierPolicySpec::places`] finds all that one with the `old` has stored.
pub fn may_replace_tiers(old: &[String], new: &[String]) -> bool {
    let is_store = |place: &&String| ![DISK, MOVE_DOWN].contains(&place.as_str());
    let stores = |places: &[String]| Vec::from_iter(places.iter().filter(is_store).cloned());
    old.iter().all(|place| new.contains(place)) && stores(new).starts_with(&stores(old))
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, JsonSchema, Serialize, Deserialize)]
pub enum TierMode {
    #[default]
    Cache,
    Hierarchical,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, JsonSchema, Serialize, Deserialize)]
pub enum Write {
    Through,
    Behind,
    OnOffload,
    Never,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "duration(self.floor) >= duration('1ms') && duration(self.floor) <= duration(self.ceiling) && \
        duration(self.ceiling) <= duration('5s')",
     "message": "floor and ceiling must be from 1ms to 5s, in that order"},
]))]
pub struct Interval {
    /// The shortest interval.
    pub floor: Span,
    /// The longest. Make the two equal for a fixed interval.
    pub ceiling: Span,
    /// Latency above this many times the best makes the interval grow.
    #[schemars(range(min = 1, max = 10))]
    pub tolerance: f64,
    /// The share by which it then grows at the floor. Nearer the ceiling it grows less.
    #[schemars(range(min = 0, max = 10))]
    pub back_off: f64,
    /// What it is multiplied by while latency holds.
    #[schemars(range(min = 0, max = 1))]
    pub speed_up: f64,
}

impl Default for Interval {
    fn default() -> Self {
        Self { floor: Span("1ms".into()), ceiling: Span("2s".into()), tolerance: 1.3, back_off: 0.4, speed_up: 0.8 }
    }
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "duration(self.halfLife) >= duration('1s')", "fieldPath": ".halfLife", "message": "must be at least 1s"},
]))]
pub struct Offload {
    /// The percentage of each member's budget that is kept in use.
    #[schemars(range(min = 5, max = 95))]
    pub target_usage: u32,
    /// After this long, an access counts half.
    pub half_life: Span,
    /// How much an item's size counts in whether it stays, against how recently and often it is used.
    #[schemars(range(min = 0, max = 1))]
    pub size_weight: f64,
    /// The first that matches an item decides for it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    pub rules: Vec<Rule>,
}

impl Default for Offload {
    fn default() -> Self {
        Self { target_usage: 70, half_life: Span("1h".into()), size_weight: 0.25, rules: Vec::new() }
    }
}

/// It matches the items that have all it names.
#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Rule {
    /// A tag, with those beneath it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 255))]
    pub tag: Option<String>,
    /// A CacheRegion's name, with those nested in it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub region: Option<String>,
    /// The start of the key.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 256))]
    pub key_prefix: Option<String>,
    /// `Pin` never offloads the item, though a full member may evict it. `Archive` offloads it at once.
    pub action: RuleAction,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, JsonSchema, Serialize, Deserialize)]
pub enum RuleAction {
    Pin,
    Archive,
}

/// It matches the items that have all it names.
#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "has(self.tag) || has(self.region) || has(self.keyPrefix)", "message": "give a tag, a region or a keyPrefix"},
]))]
pub struct Class {
    /// A tag, with those beneath it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 255))]
    pub tag: Option<String>,
    /// A CacheRegion's name, with those nested in it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub region: Option<String>,
    /// The start of the key.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 256))]
    pub key_prefix: Option<String>,
    /// `Through` acknowledges a write when the store has it. With `Never` the item lasts while it is cached.
    pub write: ClassWrite,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, JsonSchema, Serialize, Deserialize)]
pub enum ClassWrite {
    Through,
    Never,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(default)]
pub struct WarmUp {
    /// `AfterLoss` leaves a new cache cold, until it has once lost every copy of a partition. That is the default for
    /// a mapped table and an application, and `Always` for other stores.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub when: Option<WarmUpWhen>,
    /// How many items all members of a cache together load in a second.
    #[schemars(range(min = 1, max = 10_000_000))]
    pub rate: u32,
}

impl Default for WarmUp {
    fn default() -> Self {
        Self { when: None, rate: 50_000 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, JsonSchema, Serialize, Deserialize)]
pub enum WarmUpWhen {
    Always,
    AfterLoss,
    Never,
}
