//! Larder's resources from a file, checked as the API server would check them.

use std::{collections::BTreeSet, path::Path, sync::Arc};

use anyhow::{Context, anyhow, bail};
use kube::{ResourceExt, core::object::HasSpec};
use larder_crds::Validate;
use larder_operator::resolve::Resources;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::{
    documents,
    kinds::{self, Kind},
};

/// Resources of other kinds are passed over. An error names the file, the resource and the field.
pub fn parse(path: &Path, bytes: &[u8]) -> anyhow::Result<Resources> {
    let (mut resources, mut seen) = (Resources::default(), BTreeSet::new());
    for object in documents::parse(bytes).with_context(|| path.display().to_string())? {
        let name = kinds::describe(&object);
        let taken = add(object, &mut resources).with_context(|| format!("{}: {name}", path.display()))?;
        if taken && !seen.insert(name.clone()) {
            bail!("{}: {name}: metadata.name: the file has two of these", path.display());
        }
    }
    Ok(resources)
}

/// Returns whether it is a resource that matters here.
fn add(mut object: Value, resources: &mut Resources) -> anyhow::Result<bool> {
    let kind = match kinds::of(&object)? {
        Kind::Larder(kind) => kind,
        Kind::Core("Secret") => {
            // The parser's own words would quote the value.
            let hidden = |error: serde_path_to_error::Error<_>| anyhow!("{}: is not valid in a Secret", error.path());
            resources.secrets.push(Arc::new(serde_path_to_error::deserialize(object).map_err(hidden)?));
            return Ok(true);
        }
        Kind::Core(_) | Kind::Foreign => return Ok(false),
    };
    let name = object["metadata"]["name"].as_str().context("metadata.name: is missing, or is not text")?;
    let is_plain =
        |part: &str| !part.is_empty() && part.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    anyhow::ensure!(
        name.len() <= 253 && name.split('.').all(is_plain),
        "metadata.name: must be lower-case letters, digits, hyphens and dots"
    );
    if let Some(fields) = object.as_object_mut() {
        fields.retain(|field, _| !["apiVersion", "kind", "status"].contains(&field.as_str()));
        fields.entry("spec").or_insert(json!({}));
    }
    match kind {
        "CacheCluster" => resources.clusters.push(typed(object)?),
        "NamedCache" => resources.caches.push(typed(object)?),
        "CacheRegion" => resources.regions.push(typed(object)?),
        _ => resources.policies.push(typed(object)?),
    }
    Ok(true)
}

/// As `kubectl` writes it.
fn field(path: &serde_ignored::Path) -> String {
    use serde_ignored::Path::{Map, NewtypeStruct, NewtypeVariant, Root, Seq, Some};
    match path {
        Root => String::new(),
        Map { parent: Root, key } => key.clone(),
        Map { parent, key } => format!("{}.{key}", field(parent)),
        Seq { parent, index } => format!("{}[{index}]", field(parent)),
        Some { parent } | NewtypeStruct { parent } | NewtypeVariant { parent } => field(parent),
    }
}

fn typed<K: DeserializeOwned + HasSpec<Spec: Validate>>(object: Value) -> anyhow::Result<Arc<K>> {
    let mut unknown = None;
    let mut note = |path: serde_ignored::Path| _ = unknown.get_or_insert(field(&path));
    let parsed: Result<K, _> = serde_path_to_error::deserialize(serde_ignored::Deserializer::new(object, &mut note));
    // A misspelt field comes first, since it is also why the right one is missing.
    if let Some(field) = unknown {
        bail!("{}: unknown field", field.escape_debug());
    }
    let resource = parsed.map_err(|error| anyhow!("{}: {}", error.path(), error.inner()))?;
    resource.spec().validate()?;
    Ok(Arc::new(resource))
}

/// Refuses an edit that changes what cannot be changed.
pub fn check_edit(path: &Path, new: &Resources, old: &Resources) -> anyhow::Result<()> {
    fn check<K: kube::Resource<DynamicType = ()> + HasSpec<Spec: Validate>>(
        new: &[Arc<K>],
        old: &[Arc<K>],
    ) -> anyhow::Result<()> {
        new.iter().try_for_each(|new| {
            let old = old.iter().find(|old| old.name_any() == new.name_any());
            let checked = old.map_or(Ok(()), |old| new.spec().validate_change(old.spec()));
            checked.with_context(|| format!("{} {}", K::kind(&()), new.name_any()))
        })
    }
    let checked =
        check(&new.caches, &old.caches).and(check(&new.regions, &old.regions)).and(check(&new.policies, &old.policies));
    checked.with_context(|| path.display().to_string())
}

/// The cluster that was asked for, or else the only one that the file's caches name.
pub fn cluster(path: &Path, resources: &Resources, wanted: Option<&str>) -> anyhow::Result<String> {
    let names: BTreeSet<&str> = resources.caches.iter().map(|cache| cache.spec.cluster.as_str()).collect();
    let names: Vec<&str> = names.into_iter().filter(|&name| wanted.is_none_or(|wanted| wanted == name)).collect();
    match (&names[..], wanted) {
        ([name], _) => Ok((*name).into()),
        ([], None) => bail!("{} has no NamedCache", path.display()),
        ([], Some(wanted)) => bail!("{} has no NamedCache of the cluster {wanted}", path.display()),
        _ => bail!("{} has the clusters {}; choose one with --cluster", path.display(), names.join(", ")),
    }
}

/// What Kubernetes would show as a condition: references that lead nowhere, and settings that do nothing.
pub fn warnings(resources: &Resources, resolved: &larder_operator::resolve::Resolved) -> Vec<String> {
    let caches =
        resolved.cache_problems.iter().map(|(name, problem)| format!("NamedCache {name}: {}", problem.message));
    let regions =
        resolved.region_problems.iter().map(|(name, problem)| format!("CacheRegion {name}: {}", problem.message));
    let orphans = resources
        .regions
        .iter()
        .filter(|region| resources.caches.iter().all(|cache| cache.name_any() != region.spec.cache));
    let orphans = orphans.map(|region| {
        format!("CacheRegion {}: spec.cache: there is no NamedCache {:?}", region.name_any(), region.spec.cache)
    });
    let unused = resources
        .clusters
        .iter()
        .filter(|cluster| resources.caches.iter().all(|cache| cache.spec.cluster != cluster.name_any()))
        .map(|cluster| format!("CacheCluster {}: no NamedCache has this cluster", cluster.name_any()));
    let dedicated = (resolved.spec.dedicated.replicas > 0)
        .then(|| "CacheCluster: spec.dedicated: only Kubernetes runs dedicated members".into());
    let idle = resources.policies.iter().flat_map(|policy| {
        resources.idle_settings(policy).into_iter().map(|it| format!("TierPolicy {}: {it}", policy.name_any()))
    });
    let surprises =
        resolved.surprises.iter().flat_map(|(name, all)| all.iter().map(move |it| format!("NamedCache {name}: {it}")));
    caches.chain(regions).chain(orphans).chain(unused).chain(idle).chain(surprises).chain(dedicated).collect()
}

/// On Kubernetes the topology may be applied later. In a file, a level that is not there is a mistake.
pub fn check_levels(path: &Path, resolved: &larder_operator::resolve::Resolved) -> anyhow::Result<()> {
    let topology = &resolved.inputs.topology;
    for cache in &resolved.inputs.caches {
        let separation = cache
            .settings
            .placement
            .min_separation
            .iter()
            .map(|level| ("NamedCache", &cache.name, "placement.minSeparation", level));
        let domains = cache
            .regions
            .iter()
            .map(|spec| &spec.region)
            .flat_map(|r| r.domain.iter().map(move |(level, _)| ("CacheRegion", &r.name, "domain", level)));
        if let Some((kind, name, field, level)) =
            separation.chain(domains).find(|(.., level)| topology.level(level).is_none())
        {
            let known: Vec<&str> = topology.0.iter().map(|level| level.name.as_str()).collect();
            bail!("{}: {kind} {name}: spec.{field}: {level:?} is none of the levels {known:?}", path.display());
        }
    }
    Ok(())
}
