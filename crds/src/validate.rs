//! The schema's limits and rules, for resources that no API server has seen.

use std::{ops::RangeInclusive, time::Duration};

use crate::{
    CacheClusterSpec, CacheRegionSpec, ClassWrite, Mapping, Mode, NamedCacheSpec, Quantity, ReadFrom, Replication,
    Span, Tier, TierMode, TierPolicySpec, Write, may_replace_tiers,
};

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

fn size(value: &Quantity, range: RangeInclusive<u64>, field: &str, limits: &str) -> Result<(), Invalid> {
    require(value.parse().is_some(), field, Quantity::FORM)?;
    require(value.parse().is_some_and(|bytes| range.contains(&bytes)), field, format!("must be {limits}"))
}

impl Validate for CacheClusterSpec {
    fn validate(&self) -> Result<(), Invalid> {
        size(&self.memory, 64 << 20..=u64::MAX, "memory", "at least 64Mi")?;
        span(Some(&self.failure_timeout), 200 * MILLI..=300_000 * MILLI, "failureTimeout", "from 200ms to 5m")?;
        within(Some(self.cpu), 1..=64, "cpu")?;
        within(Some(self.dedicated.replicas), 0..=1000, "dedicated.replicas")?;
        within(Some(self.dedicated.max_automatic), 0..=1000, "dedicated.maxAutomatic")?;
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
        span(self.max_staleness.as_ref(), 100 * MILLI..=3_600_000 * MILLI, "maxStaleness", "from 100ms to 1h")?;
        let lags = (self.replication, self.read_from) == (Replication::Async, ReadFrom::Nearest);
        require(
            self.max_staleness.is_none() || (lags && self.mode != Mode::Local && self.near_cache.is_none()),
            "maxStaleness",
            "needs replication: Async and readFrom: Nearest, and no near cache",
        )?;
        placement.min_separation.iter().try_for_each(|level| text(level, 63, "placement.minSeparation"))?;
        within(placement.max_load, 0.0..=1.0, "placement.maxLoad")?;
        span(placement.max_latency.as_ref(), Duration::ZERO..=Duration::MAX, "placement.maxLatency", "a duration")?;
        within(placement.max_failure_probability, 0.0..=1.0, "placement.maxFailureProbability")?;
        within(Some(placement.probes), 1..=32, "placement.probes")?;
        if let Some(near) = &self.near_cache {
            near.max_memory
                .iter()
                .try_for_each(|most| size(most, 64 << 10..=u64::MAX, "nearCache.maxMemory", "at least 64Ki"))?;
            span(Some(&near.max_staleness), MILLI..=86_400_000 * MILLI, "nearCache.maxStaleness", "from 1ms to 24h")?;
        }
        self.tier_policy.iter().try_for_each(|name| text(name, 253, "tierPolicy"))
    }

    fn validate_change(&self, old: &Self) -> Result<(), Invalid> {
        require(self.cluster == old.cluster, "cluster", UNCHANGEABLE)?;
        require(self.partitions == old.partitions, "partitions", UNCHANGEABLE)?;
        require(old.tier_policy.is_none() || self.tier_policy == old.tier_policy, "tierPolicy", UNCHANGEABLE)
    }
}

impl Validate for CacheRegionSpec {
    fn validate(&self) -> Result<(), Invalid> {
        text(&self.cache, 253, "cache")?;
        self.key_prefix.iter().try_for_each(|prefix| text(prefix, 256, "keyPrefix"))?;
        self.parent.iter().try_for_each(|parent| text(parent, 253, "parent"))?;
        self.max_memory.iter().try_for_each(|most| size(most, 64 << 10..=u64::MAX, "maxMemory", "at least 64Ki"))?;
        span(self.ttl.as_ref(), MILLI..=Duration::MAX, "ttl", "at least 1ms")
    }

    fn validate_change(&self, old: &Self) -> Result<(), Invalid> {
        require(self.cache == old.cache, "cache", UNCHANGEABLE)?;
        require(self.key_prefix == old.key_prefix, "keyPrefix", UNCHANGEABLE)
    }
}

impl Validate for TierPolicySpec {
    fn validate(&self) -> Result<(), Invalid> {
        span(Some(&self.max_delay), MILLI..=3_600_000 * MILLI, "maxDelay", "from 1ms to 1h")?;
        let (interval, offload) = (&self.interval, &self.offload);
        span(Some(&interval.floor), MILLI..=5000 * MILLI, "interval.floor", "from 1ms to 5s")?;
        span(
            Some(&interval.ceiling),
            interval.floor.parse().unwrap_or(MILLI)..=5000 * MILLI,
            "interval.ceiling",
            "from the floor to 5s",
        )?;
        within(Some(interval.tolerance), 1.0..=10.0, "interval.tolerance")?;
        within(Some(interval.back_off), 0.0..=10.0, "interval.backOff")?;
        within(Some(interval.speed_up), 0.0..=1.0, "interval.speedUp")?;
        within(Some(offload.target_usage), 5..=95, "offload.targetUsage")?;
        span(Some(&offload.half_life), 1000 * MILLI..=Duration::MAX, "offload.halfLife", "at least 1s")?;
        within(Some(offload.size_weight), 0.0..=1.0, "offload.sizeWeight")?;
        require(offload.rules.len() <= 32, "offload.rules", "must have at most 32 entries")?;
        for (index, rule) in offload.rules.iter().enumerate() {
            selection([&rule.tag, &rule.region, &rule.key_prefix], &format!("offload.rules[{index}]"))?;
        }
        within(Some(self.warm_up.rate), 1..=10_000_000, "warmUp.rate")?;
        classes(self)?;
        require((1..=4).contains(&self.tiers.len()), "tiers", "must have from 1 to 4 entries")?;
        for (index, it) in self.tiers.iter().enumerate() {
            tier(it, &format!("tiers[{index}]"))?;
            require(index == 0 || it.disk.is_none(), "tiers", "only the first tier can be a disk")?;
        }
        let (stores, copies) = (self.stores().count(), self.mode == TierMode::Cache);
        require(
            stores > 0 || self.write.is_none_or(|write| write == Write::OnOffload),
            "write",
            "needs a store; a disk is written only on offload",
        )?;
        require(
            copies || stores <= 1,
            "mode",
            "Hierarchical takes one store; to have items move between two, give moveDown",
        )?;
        let is_alone = copies && stores == 1;
        require(self.http().is_none() || is_alone, "tiers", "an application must be the only store, in mode Cache")?;
        require(
            self.move_down().is_none()
                || (stores == 2 && self.tiers.last().is_some_and(|it| it.object_store.is_some())),
            "tiers",
            "moveDown takes two stores: postgres, and then objectStore",
        )?;
        require(self.mapping().is_none() || is_alone, "tiers", "a mapped table must be the only store, in mode Cache")
    }

    fn validate_change(&self, old: &Self) -> Result<(), Invalid> {
        require(
            old.move_down().is_none() || self.move_down().is_some(),
            "tiers",
            "moveDown cannot be taken away: as a mirror, the bucket would bring deleted items back",
        )?;
        require(may_replace_tiers(&old.places(), &self.places()), "tiers", UNCHANGEABLE)?;
        // Without an account, the Secret names one.
        let account = |tier: &Tier| tier.object_store.as_ref()?.account.clone();
        let mut accounts = self.stores().zip(old.stores()).filter_map(|(new, old)| account(new).zip(account(old)));
        require(accounts.all(|(new, old)| new == old), "tiers", UNCHANGEABLE)
    }
}

/// The tag, region and key prefix of a rule or class.
fn selection(values: [&Option<String>; 3], at: &str) -> Result<(), Invalid> {
    let limits = [("tag", 255), ("region", 253), ("keyPrefix", 256)];
    let given = values.into_iter().zip(limits).filter_map(|(value, limit)| Some((value.as_ref()?, limit)));
    given.into_iter().try_for_each(|(value, (name, longest))| text(value, longest, &format!("{at}.{name}")))
}

fn classes(spec: &TierPolicySpec) -> Result<(), Invalid> {
    require(spec.classes.len() <= 32, "classes", "must have at most 32 entries")?;
    for (index, class) in spec.classes.iter().enumerate() {
        let (values, at) = ([&class.tag, &class.region, &class.key_prefix], format!("classes[{index}]"));
        require(values.iter().any(|value| value.is_some()), &at, "give a tag, a region or a keyPrefix")?;
        selection(values, &at)?;
        require(spec.writes().is_some_and(|it| it != Write::Never), "classes", "need a store that is written")?;
        let could_delete = spec.mapping().is_some() || (spec.http().is_some() && class.tag.is_some());
        require(
            class.write != ClassWrite::Never || !could_delete,
            "classes",
            "Never is not for a mapped table, nor with a tag for an application",
        )?;
    }
    Ok(())
}

fn are_distinct(names: &[String]) -> bool {
    (1..names.len()).all(|index| !names[..index].contains(&names[index]))
}

fn tier(tier: &Tier, at: &str) -> Result<(), Invalid> {
    if let Some(bounds) = &tier.move_down {
        let field = format!("{at}.moveDown");
        require(tier.postgres.is_some(), &field, "is for postgres")?;
        require(bounds.after.is_some() || bounds.over.is_some(), &field, "give after, over or both")?;
        span(bounds.after.as_ref(), 1000 * MILLI..=Duration::MAX, &format!("{field}.after"), "at least 1s")?;
        bounds.over.iter().try_for_each(|over| size(over, 0..=u64::MAX, &format!("{field}.over"), "a size"))?;
    }
    match (&tier.disk, &tier.postgres, &tier.object_store, &tier.http) {
        (None, None, None, Some(http)) => {
            let problem = "must be an http:// or https:// address, without credentials or a query";
            require(http.authority().is_some(), &format!("{at}.http.url"), problem)?;
            http.secret_ref.iter().try_for_each(|it| text(&it.name, 253, &format!("{at}.http.secretRef.name")))
        }
        (Some(disk), None, None, None) => {
            size(&disk.size, 1 << 20..=u64::MAX, &format!("{at}.disk.size"), "at least 1Mi")
        }
        (None, Some(postgres), None, None) => {
            let field = |name: &str| format!("{at}.postgres.{name}");
            text(&postgres.secret_ref.name, 253, &field("secretRef.name"))?;
            text(&postgres.table, 63, &field("table"))?;
            postgres.schema.iter().try_for_each(|schema| text(schema, 63, &field("schema")))?;
            within(postgres.max_connections, 2..=10_000, &field("maxConnections"))?;
            require(!postgres.follow || postgres.mapping.is_some(), &field("follow"), "needs a mapping")?;
            let Some(mapping @ Mapping { key, keys, columns }) = &postgres.mapping else { return Ok(()) };
            require(key.is_empty() != keys.is_empty(), &field("mapping.key"), "give exactly one of key and keys")?;
            let (of_key, keys) =
                (field(if keys.is_empty() { "mapping.key" } else { "mapping.keys" }), mapping.key_columns());
            require(keys.len() <= 16, &of_key, "must have from 1 to 16 entries")?;
            require(are_distinct(keys), &of_key, "has a name twice")?;
            keys.iter().try_for_each(|key| text(key, 63, &of_key))?;
            let field = field("mapping.columns");
            require((1..=63).contains(&columns.len()), &field, "must have from 1 to 63 entries")?;
            require(keys.iter().all(|key| !columns.contains(key)), &field, "must not have the key")?;
            require(are_distinct(columns), &field, "has a name twice")?;
            columns.iter().try_for_each(|column| text(column, 63, &field))
        }
        (None, None, Some(store), None) => {
            let field = |name: &str| format!("{at}.objectStore.{name}");
            let is_url = match store.url.split_once("://") {
                Some(("s3" | "gs" | "az", rest)) => rest.starts_with(|first| first != '/'),
                other => other.is_some_and(|(scheme, path)| scheme == "file" && !path.is_empty()),
            };
            require(is_url, &field("url"), "must begin with s3://, gs://, az:// or file://")?;
            let is_made_of = |text: &str, marks: &str| {
                !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || marks.contains(c))
            };
            let is_address = |url: &String| {
                url.strip_prefix("http://")
                    .or(url.strip_prefix("https://"))
                    .is_some_and(|rest| is_made_of(rest, "-.:/_[]"))
            };
            require(
                store.endpoint.iter().all(is_address),
                &field("endpoint"),
                "must be an http:// or https:// address",
            )?;
            require(
                store.region.iter().all(|region| is_made_of(region, "-")),
                &field("region"),
                "must be letters, digits and hyphens",
            )?;
            if let Some(account) = &store.account {
                let is_name =
                    (3..=24).contains(&account.len()) && is_made_of(account, "") && *account == account.to_lowercase();
                require(is_name, &field("account"), "must be from 3 to 24 lower-case letters and digits")?;
                let applies = store.url.starts_with("az://") && store.secret_ref.is_none();
                require(applies, &field("account"), "is for az:// without a secretRef")?;
            }
            store.secret_ref.iter().try_for_each(|secret| text(&secret.name, 253, &field("secretRef.name")))?;
            size(&store.packing.size, 64 << 10..=64 << 20, &field("packing.size"), "from 64Ki to 64Mi")
        }
        _ => require(false, at, "give exactly one of disk, postgres and objectStore, or else http"),
    }
}
