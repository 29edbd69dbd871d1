//! Tells a document that is meant for another program from one whose `kind` or `apiVersion` has a mistake.

use anyhow::{Context, bail};
use serde_json::Value;

pub const LARDER_VERSION: &str = "larder.dev/v1alpha1";
pub const LARDER_KINDS: [&str; 4] = ["CacheCluster", "NamedCache", "CacheRegion", "TierPolicy"];

/// All that `apiVersion: v1` has. Kubernetes adds new kinds to named groups only.
const CORE_KINDS: [&str; 17] = [
    "Binding",
    "ComponentStatus",
    "ConfigMap",
    "Endpoints",
    "Event",
    "LimitRange",
    "Namespace",
    "Node",
    "PersistentVolume",
    "PersistentVolumeClaim",
    "Pod",
    "PodTemplate",
    "ReplicationController",
    "ResourceQuota",
    "Secret",
    "Service",
    "ServiceAccount",
];

#[derive(Debug, PartialEq, Eq)]
pub enum Kind {
    /// One of [`LARDER_KINDS`].
    Larder(&'static str),
    /// One of Kubernetes' core group.
    Core(&'static str),
    /// That of another API group, whose kinds are not known here.
    Foreign,
}

pub fn of(object: &Value) -> anyhow::Result<Kind> {
    let kind = object["kind"].as_str().context("kind: is missing")?;
    let version = object["apiVersion"].as_str().unwrap_or_default();
    let group = version.split_once('/').map_or("", |(group, _)| group);
    let is_larder_group = version.to_lowercase().contains("larder");

    if let Some(kind) = LARDER_KINDS.into_iter().find(|known| *known == kind) {
        // ElastiCache's operators have a CacheCluster too.
        if kind == "CacheCluster" && !group.is_empty() && !is_larder_group {
            return Ok(Kind::Foreign);
        }
        anyhow::ensure!(version == LARDER_VERSION, "apiVersion: must be {LARDER_VERSION}");
        return Ok(Kind::Larder(kind));
    }
    let core = CORE_KINDS.into_iter().find(|known| *known == kind);
    // The group of a custom resource has a dot, so a Secret in `apps/v1` or `core/v1` is a mistake.
    let is_custom_group = group.contains('.') && !is_larder_group;
    match core {
        Some(_) if is_custom_group => Ok(Kind::Foreign),
        // A list of nodes that was written by hand may have no versions.
        Some(kind) if version == "v1" || (version.is_empty() && kind == "Node") => Ok(Kind::Core(kind)),
        Some(_) => bail!("apiVersion: must be v1"),
        None if is_larder_group => bail!("kind: must be one of {}", LARDER_KINDS.join(", ")),
        None if version.is_empty() => bail!("kind: is not known, and apiVersion is missing"),
        None if group.is_empty() => bail!("kind: Kubernetes has no such kind in the apiVersion {version:?}"),
        None => Ok(Kind::Foreign),
    }
}

/// The kind and the name, for an error.
pub fn describe(object: &Value) -> String {
    let kind = object["kind"].as_str().unwrap_or("a resource without a kind:");
    let name = object["metadata"]["name"].as_str().unwrap_or("(no name)");
    format!("{} {}", kind.escape_debug(), name.escape_debug())
}
