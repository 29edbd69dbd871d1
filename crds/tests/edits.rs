//! What an edit of each field does to a cache's data. A new field fails these tests until it has a line here.

use std::collections::BTreeSet;

use Decision::{Keeps, Refused};
use kube::{CustomResourceExt, core::object::HasSpec};
use larder_crds::{CacheCluster, CacheRegion, NamedCache, TierPolicy, Validate};
use serde::de::DeserializeOwned;
use serde_json::Value;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Decision {
    /// The edit is applied, and every protected item stays. `e2e/tests/dev/edits` tries the risky ones.
    Keeps,
    Refused,
}

/// A field's path, another value for it in YAML, and the decision. A path also stands for the fields beneath it.
type Edit = (&'static str, &'static str, Decision);

/// Between them, the specs of a kind give every field a value.
const CACHES: &[&str] = &[
    "{cluster: a, redisDatabase: 1, mode: Partitioned, partitions: 8, copies: 2, replication: Sync, readFrom: Nearest,
      ttl: 1h, eviction: None, tierPolicy: a, nearCache: {maxMemory: 1Mi, maxStaleness: 1s},
      placement: {strategy: Farthest, minSeparation: zone, maxLoad: 1, maxLatency: 1s, maxFailureProbability: 1,
                  weights: true, probes: 8}}",
    "{cluster: a, replication: Async, maxStaleness: 1s}",
];

const CACHE_EDITS: &[Edit] = &[
    ("cluster", "b", Refused),
    ("partitions", "16", Refused),
    ("tierPolicy", "b", Refused),
    ("redisDatabase", "2", Keeps),
    ("mode", "Local", Keeps),
    ("copies", "1", Keeps),
    ("replication", "Async", Keeps),
    ("readFrom", "Primary", Keeps),
    ("maxStaleness", "2s", Keeps),
    ("ttl", "1s", Keeps),
    ("eviction", "LRU", Keeps),
    ("nearCache.maxMemory", "64Ki", Keeps),
    ("nearCache.maxStaleness", "2s", Keeps),
    ("placement.strategy", "Nearest", Keeps),
    ("placement.minSeparation", "host", Keeps),
    ("placement.maxLoad", "0", Keeps),
    ("placement.maxLatency", "0s", Keeps),
    ("placement.maxFailureProbability", "0", Keeps),
    ("placement.weights", "false", Keeps),
    ("placement.probes", "1", Keeps),
];

const CLUSTERS: &[&str] =
    &["{memory: 256Mi, cpu: 1, failureTimeout: 2s, dedicated: {replicas: 2, maxAutomatic: 4, template: {}},
    topology: {levels: [{name: a, nodeLabel: a}], nodeRules: [{matchLabels: {a: a}, failureProbability: 0}]}}"];

const CLUSTER_EDITS: &[Edit] = &[
    ("memory", "64Mi", Keeps),
    ("cpu", "2", Keeps),
    ("failureTimeout", "1s", Keeps),
    ("topology.levels[].name", "b", Keeps),
    ("topology.levels[].nodeLabel", "b", Keeps),
    ("topology.nodeRules[].matchLabels", "{b: b}", Keeps),
    ("topology.nodeRules[].failureProbability", "1", Keeps),
    ("dedicated.replicas", "0", Keeps),
    ("dedicated.maxAutomatic", "0", Keeps),
    ("dedicated.template", "{spec: {priorityClassName: a}}", Keeps),
];

const REGIONS: &[&str] = &["{cache: a, keyPrefix: a, parent: a, colocate: true, ttl: 1h, eviction: None,
    maxMemory: 1Gi, domain: {zone: a}}"];

const REGION_EDITS: &[Edit] = &[
    ("cache", "b", Refused),
    ("keyPrefix", "b", Refused),
    ("colocate", "false", Keeps),
    ("parent", "b", Keeps),
    ("ttl", "1s", Keeps),
    ("eviction", "LRU", Keeps),
    ("maxMemory", "64Ki", Keeps),
    ("domain", "{zone: b}", Keeps),
];

const POLICIES: &[&str] = &[
    "{mode: Cache, write: Behind, maxDelay: 2s, warmUp: {when: Always, rate: 1},
      interval: {floor: 1ms, ceiling: 2s, tolerance: 1, backOff: 1, speedUp: 1},
      offload: {targetUsage: 70, halfLife: 1h, sizeWeight: 0, rules: [{tag: a, region: a, keyPrefix: a, action: Pin}]},
      classes: [{tag: a, region: a, keyPrefix: a, write: Never}],
      tiers: [{disk: {size: 1Gi}}, {postgres: {secretRef: {name: a}, table: a, schema: a, maxConnections: 8}}]}",
    "{tiers: [{postgres: {secretRef: {name: a}, table: a}, moveDown: {after: 1h, over: 1Gi}},
              {objectStore: {url: 's3://a', endpoint: 'http://a', region: a, secretRef: {name: a}, packing: {size: 1Mi}}}]}",
    "{tiers: [{objectStore: {url: 'az://a', account: aaa}}]}",
    "{tiers: [{postgres: {secretRef: {name: a}, table: a, follow: true, mapping: {key: a, columns: [c]}}}]}",
    "{tiers: [{postgres: {secretRef: {name: a}, table: a, mapping: {keys: [a, b], columns: [c]}}}]}",
    "{tiers: [{http: {url: 'http://localhost', secretRef: {name: a}}}]}",
];

const POLICY_EDITS: &[Edit] = &[
    ("mode", "Hierarchical", Keeps),
    ("write", "OnOffload", Keeps),
    ("maxDelay", "1h", Keeps),
    ("warmUp.when", "Never", Keeps),
    ("warmUp.rate", "2", Keeps),
    ("interval.floor", "2ms", Keeps),
    ("interval.ceiling", "1s", Keeps),
    ("interval.tolerance", "2", Keeps),
    ("interval.backOff", "2", Keeps),
    ("interval.speedUp", "0", Keeps),
    ("offload.targetUsage", "5", Keeps),
    ("offload.halfLife", "1s", Keeps),
    ("offload.sizeWeight", "1", Keeps),
    ("offload.rules[].tag", "b", Keeps),
    ("offload.rules[].region", "b", Keeps),
    ("offload.rules[].keyPrefix", "b", Keeps),
    ("offload.rules[].action", "Archive", Keeps),
    ("classes[].tag", "b", Keeps),
    ("classes[].region", "b", Keeps),
    ("classes[].keyPrefix", "b", Keeps),
    ("classes[].write", "Through", Keeps),
    ("tiers[].disk.size", "1Mi", Keeps),
    ("tiers[].postgres.table", "b", Refused),
    ("tiers[].postgres.schema", "b", Refused),
    ("tiers[].postgres.mapping.key", "b", Refused),
    ("tiers[].postgres.mapping.keys", "[b, a]", Refused),
    ("tiers[].postgres.mapping.columns", "[d]", Refused),
    ("tiers[].postgres.secretRef.name", "b", Keeps),
    ("tiers[].postgres.follow", "false", Keeps),
    ("tiers[].postgres.maxConnections", "2", Keeps),
    ("tiers[].moveDown.after", "1s", Keeps),
    ("tiers[].moveDown.over", "1Mi", Keeps),
    ("tiers[].objectStore.url", "'s3://b'", Refused),
    ("tiers[].objectStore.account", "bbb", Refused),
    ("tiers[].objectStore.endpoint", "'http://b'", Keeps),
    ("tiers[].objectStore.region", "b", Keeps),
    ("tiers[].objectStore.secretRef.name", "b", Keeps),
    ("tiers[].objectStore.packing.size", "64Ki", Keeps),
    ("tiers[].http.url", "'http://localhost:81'", Keeps),
    ("tiers[].http.secretRef.name", "b", Keeps),
];

#[test]
fn named_cache() {
    check::<NamedCache>(CACHES, CACHE_EDITS);
}

#[test]
fn cache_cluster() {
    check::<CacheCluster>(CLUSTERS, CLUSTER_EDITS);
}

#[test]
fn cache_region() {
    check::<CacheRegion>(REGIONS, REGION_EDITS);
}

#[test]
fn tier_policy() {
    check::<TierPolicy>(POLICIES, POLICY_EDITS);
}

fn check<K: CustomResourceExt + HasSpec<Spec: Validate + DeserializeOwned>>(specs: &[&str], edits: &[Edit]) {
    let definition = serde_json::to_value(K::crd()).unwrap();
    let schema = &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"];
    let decided: BTreeSet<&str> = edits.iter().map(|(path, ..)| *path).collect();
    assert_eq!(undecided("", schema, &decided), [""; 0], "decide what an edit of these does to the data");

    let typed = |spec: &Value| {
        let spec: K::Spec = serde_json::from_value(spec.clone()).unwrap();
        spec.validate().unwrap();
        spec
    };
    for &(path, value, decision) in edits {
        let steps: Vec<&str> = path.split('.').collect();
        let mut specs = specs.iter().map(|spec| yaml(spec));
        let old = specs.find(|spec| field(&mut spec.clone(), &steps).is_some()).expect(path);
        let mut new = old.clone();
        *field(&mut new, &steps).unwrap() = yaml(value);
        assert_ne!(new, old, "{path}");

        let verdict = typed(&new).validate_change(&typed(&old));
        assert_eq!(verdict.is_err(), decision == Refused, "{path}: {verdict:?}");
        assert!(decision == Keeps || has_transition_rule(schema, &steps), "the API server would let {path} change");
    }
}

fn yaml(text: &str) -> Value {
    serde_saphyr::from_str(&text.replace('\n', " ")).unwrap()
}

/// The paths of the fields in `schema` that have no decision.
fn undecided(path: &str, schema: &Value, decided: &BTreeSet<&str>) -> Vec<String> {
    if decided.contains(path) {
        return Vec::new();
    }
    if schema["items"]["properties"].is_object() {
        return undecided(&format!("{path}[]"), &schema["items"], decided);
    }
    let Some(fields) = schema["properties"].as_object() else { return vec![path.into()] };
    let beneath = |(name, field)| undecided(format!("{path}.{name}").trim_start_matches('.'), field, decided);
    fields.iter().flat_map(beneath).collect()
}

/// In a list, the field is that of the first entry which has it.
fn field<'a>(value: &'a mut Value, steps: &[&str]) -> Option<&'a mut Value> {
    let [step, rest @ ..] = steps else { return Some(value) };
    match step.strip_suffix("[]") {
        Some(list) => value.get_mut(list)?.as_array_mut()?.iter_mut().find_map(|entry| field(entry, rest)),
        None => field(value.get_mut(step)?, rest),
    }
}

/// Whether a CEL rule on the field, or one above it, looks at the field's old value.
fn has_transition_rule(schema: &Value, steps: &[&str]) -> bool {
    let rules = schema["x-kubernetes-validations"].as_array().into_iter().flatten();
    let mut rules = rules.filter_map(|it| it["rule"].as_str());
    let [step, rest @ ..] = steps else { return rules.any(|rule| rule == "self == oldSelf") };
    // A mapping is compared as a whole.
    let old_value = format!("oldSelf.{}", steps[..steps.len().min(2)].join("."));
    rules.any(|rule| rule.replace("[i]", "").contains(&old_value))
        || has_transition_rule(&schema["properties"][step.trim_end_matches("[]")], rest)
}
