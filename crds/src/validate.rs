//! The schema's limits and rules, for resources that no API server has seen.

use std::{ops::RangeInclusive, time::Duration};

use crate::{CacheClusterSpec, CacheRegionSpec, NamedCacheSpec, Quantity, Span, TierPolicySpec};

const MILLI: Duration = Duration::from_millis(1);
const UNCHANGEABLE: &str = "cannot be changed";

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("spec.{field}: {problem}")]
pub struct Invalid {
    pub field: String,
    pub problem: String,
}

pub trait Validate {
    fn validate(&self) -> Result<(), Invalid>;

    /// Whether a resource that was `old` may become this.
    fn validate_change(&self, old: &Self) -> Result<(), Invalid>;
}

fn require(holds: bool, field: &str, problem: impl Into<String>) -> Result<(), Invalid> {
    if holds { Ok(()) } else { Err(Invalid { field: field.into(), problem: problem.into() }) }
}

fn within<T: PartialOrd + std::fmt::Display>(
    value: Option<T>,
    range: RangeInclusive<T>,
    field: &str,
) -> Result<(), Invalid> {
    require(
        value.is_none_or(|value| range.contains(&value)),
        field,
        format!("must be from {} to {}", range.start(), range.end()),
    )
}

fn text(value: &str, longest: usize, field: &str) -> Result<(), Invalid> {
    require((1..=longest).contains(&value.chars().count()), field, format!("must have from 1 to {longest} characters"))
}

fn span(value: Option<&Span>, range: RangeInclusive<Duration>, field: &str, limits: &str) -> Result<(), Invalid> {
    let Some(parsed) = value.map(Span::parse) else { return Ok(()) };
    require(parsed.is_some(), field, Span::FORM)?;
    require(parsed.is_some_and(|span| range.contains(&span)), field, format!("must be {limits}"))
}

impl Validate for CacheClusterSpec {
    fn validate(&self) -> Result<(), Invalid> {
        require(self.memory.parse().is_some(), "memory", Quantity::FORM)?;
        require(self.memory.parse() >= Some(64 << 20), "memory", "must be at least 64Mi")?;
        span(Some(&self.failure_timeout), 200 * MILLI..=300_000 * MILLI, "failureTimeout", "from 200ms to 5m")?;
        let levels = &self.topology.levels;
        require(levels.len() <= 16, "topology.levels", "must have at most 16 entries")?;
        for (index, level) in levels.iter().enumerate() {
            let field = format!("topology.levels[{index}].name");
            text(&level.name, 63, &field)?;
            require(!["member", "none"].contains(&level.name.as_str()), &field, "member and none are reserved")?;
            require(
                levels[..index].iter().all(|other| other.name != level.name),
                &field,
                "each level needs a name of its own",
            )?;
            text(&level.node_label, 317, &format!("topology.levels[{index}].nodeLabel"))?;
        }
        require(self.topology.node_rules.len() <= 64, "topology.nodeRules", "must have at most 64 entries")?;
        self.topology.node_rules.iter().enumerate().try_for_each(|(index, rule)| {
            within(
                Some(rule.failure_probability),
                0.0..=1.0,
                &format!("topology.nodeRules[{index}].failureProbability"),
            )
        })
    }

    fn validate_change(&self, _: &Self) -> Result<(), Invalid> {
        Ok(())
    }
}

impl Validate for NamedCacheSpec {
    fn validate(&self) -> Result<(), Invalid> {
        let (name, placement) = (&self.cluster, &self.placement);
        let plain = name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
        let is_label = plain && (1..=63).contains(&name.len()) && name.trim_matches('-') == name;
        require(is_label, "cluster", "must be at most 63 lower-case letters, digits and hyphens")?;
        within(self.redis_database, 0..=65_535, "redisDatabase")?;
        within(Some(self.partitions), 1..=16_384, "partitions")?;
        within(Some(self.copies), 1..=16, "copies")?;
        span(self.ttl.as_ref(), MILLI..=Duration::MAX, "ttl", "at least 1ms")?;
        placement.min_separation.iter().try_for_each(|level| text(level, 63, "placement.minSeparation"))?;
        within(placement.max_load, 0.0..=1.0, "placement.maxLoad")?;
        span(placement.max_latency.as_ref(), Duration::ZERO..=Duration::MAX, "placement.maxLatency", "a duration")?;
        within(placement.max_failure_probability, 0.0..=1.0, "placement.maxFailureProbability")?;
        within(Some(placement.probes), 1..=32, "placement.probes")?;
        self.tier_policy.iter().try_for_each(|name| text(name, 253, "tierPolicy"))
    }

    fn validate_change(&self, old: &Self) -> Result<(), Invalid> {
        require(self.cluster == old.cluster, "cluster", UNCHANGEABLE)?;
        require(self.partitions == old.partitions, "partitions", UNCHANGEABLE)?;
        require(self.tier_policy == old.tier_policy, "tierPolicy", UNCHANGEABLE)
    }
}

impl Validate for CacheRegionSpec {
    fn validate(&self) -> Result<(), Invalid> {
        text(&self.cache, 253, "cache")?;
        self.key_prefix.iter().try_for_each(|prefix| text(prefix, 256, "keyPrefix"))?;
        self.parent.iter().try_for_each(|parent| text(parent, 253, "parent"))?;
        if let Some(bytes) = self.max_memory.as_ref().map(Quantity::parse) {
            require(bytes.is_some(), "maxMemory", Quantity::FORM)?;
            require(bytes >= Some(64 << 10), "maxMemory", "must be at least 64Ki")?;
        }
        span(self.ttl.as_ref(), MILLI..=Duration::MAX, "ttl", "at least 1ms")?;
        require(
            self.domain.is_empty() || self.colocate,
            "domain",
            "needs colocate: true, since other keys lie in every partition",
        )
    }

    fn validate_change(&self, old: &Self) -> Result<(), Invalid> {
        require(self.cache == old.cache, "cache", UNCHANGEABLE)?;
        require(self.key_prefix == old.key_prefix, "keyPrefix", UNCHANGEABLE)?;
        require(self.colocate == old.colocate, "colocate", UNCHANGEABLE)
    }
}

impl Validate for TierPolicySpec {
    fn validate(&self) -> Result<(), Invalid> {
        span(Some(&self.max_delay), MILLI..=3_600_000 * MILLI, "maxDelay", "from 1ms to 1h")?;
        require(self.tiers.len() == 1, "tiers", "must have exactly one entry")?;
        match (&self.tiers[0].postgres, &self.tiers[0].object_store) {
            (Some(postgres), None) => {
                text(&postgres.secret_ref.name, 253, "tiers[0].postgres.secretRef.name")?;
                text(&postgres.table, 63, "tiers[0].postgres.table")
            }
            (None, Some(store)) => {
                let is_file = store.url.strip_prefix("file://").is_some_and(|path| !path.is_empty());
                require(is_file, "tiers[0].objectStore.url", "must be file://PATH")
            }
            _ => require(false, "tiers[0]", "give exactly one of postgres and objectStore"),
        }
    }

    fn validate_change(&self, old: &Self) -> Result<(), Invalid> {
        let places = |spec: &Self| -> Vec<_> {
            spec.tiers.iter().map(|tier| (tier.postgres.clone().map(|p| p.table), tier.object_store.clone())).collect()
        };
        require(places(self) == places(old), "tiers", UNCHANGEABLE)
    }
}
