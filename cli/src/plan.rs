//! `larder plan`: placement without a cluster.

use std::{
    collections::{BTreeMap, HashMap},
    fmt::Write,
    num::NonZeroU32,
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};
use larder_coordinator::{Inputs, plan_offline};
use larder_placement::{Cache, ClusterMap, Member, MemberId, Partition, Position, ScaleUnit};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    Format, Shown, documents,
    kinds::{self, Kind},
    manifest, show,
};

const MAX_MEMBERS: usize = 50_000;

#[derive(clap::Args)]
pub struct Args {
    /// The resources, in YAML or JSON
    #[arg(short, long)]
    file: PathBuf,
    /// What `kubectl get nodes -o yaml` (or json) prints; - for standard input
    #[arg(long)]
    nodes: PathBuf,
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    members_per_node: u16,
    /// An earlier plan in JSON, from which as little as possible should move
    #[arg(long)]
    previous: Option<PathBuf>,
    /// Which cluster, if the file has several
    #[arg(long)]
    cluster: Option<String>,
    #[arg(short, long, default_value = "text")]
    pub output: Format,
}

pub fn run(args: &Args) -> anyhow::Result<Shown> {
    let mut resources = manifest::parse(&args.file, &documents::read(&args.file)?)?;
    // A store has no bearing on placement, and its Secret is seldom in the file.
    resources.caches.iter_mut().for_each(|cache| std::sync::Arc::make_mut(cache).spec.tier_policy = None);
    let mut resolved = resources.resolve(&manifest::cluster(&args.file, &resources, args.cluster.as_deref())?, None);
    manifest::check_levels(&args.file, &resolved)?;
    manifest::warnings(&resources, &resolved).iter().for_each(|warning| eprintln!("warning: {warning}"));
    let nodes = nodes(&args.nodes).with_context(|| args.nodes.display().to_string())?;
    if nodes.len() * usize::from(args.members_per_node) > MAX_MEMBERS {
        bail!("that makes over {MAX_MEMBERS} members; lower --members-per-node");
    }
    for (node, labels) in &nodes {
        for name in (0..args.members_per_node).map(|number| format!("{node}-{number}")) {
            let pod = resolved.pod(&name, node, Some(labels));
            resolved.inputs.pods.insert(name, pod);
        }
    }
    let read = |path: &PathBuf| previous(path, &resolved.inputs).with_context(|| path.display().to_string());
    let before = args.previous.as_ref().map(read).transpose()?;
    let map = plan_offline(&resolved.inputs, before.as_ref().unwrap_or(&ClusterMap::default()));
    let mut shown = show::status(&map, &Default::default(), &Default::default());
    for (index, cache) in map.caches.iter().enumerate() {
        let names = |partition: &Partition| {
            partition.holders().filter_map(|id| Some(&map.member(id)?.name)).collect::<Vec<_>>()
        };
        shown.json["caches"][index]["partitions"] = json!(cache.partitions.iter().map(names).collect::<Vec<_>>());
        if let Some(old) = before.as_ref().and_then(|before| before.cache(cache.id)) {
            let new = |(now, was): (&Partition, &Partition)| now.holders().filter(|&id| !was.has_holder(id)).count();
            let moved: usize = cache.partitions.iter().zip(&old.partitions).map(new).sum();
            shown.json["caches"][index]["moved"] = moved.into();
            _ = writeln!(shown.text, "{}: {moved} copies move", cache.name);
        }
    }
    Ok(shown)
}

/// Each node's labels, by its name.
fn nodes(path: &Path) -> anyhow::Result<BTreeMap<String, BTreeMap<String, String>>> {
    let mut nodes = BTreeMap::new();
    for node in documents::parse(&documents::read(path)?)? {
        let described = kinds::describe(&node);
        match kinds::of(&node).with_context(|| described.clone())? {
            Kind::Core("Node") => {}
            Kind::Foreign if node["kind"] == "Node" => bail!("{described}: apiVersion: must be v1"),
            _ => continue,
        }
        let name =
            node["metadata"]["name"].as_str().context("Node (no name): metadata.name: is missing, or is not text")?;
        let label = |(key, value): (&String, &Value)| match value {
            Value::String(text) => Ok((key.clone(), text.clone())),
            Value::Number(_) | Value::Bool(_) => Ok((key.clone(), value.to_string())),
            _ => bail!("Node {name}: metadata.labels.{key}: must be text"),
        };
        let labels = match &node["metadata"]["labels"] {
            Value::Null => {
                eprintln!("warning: {described}: metadata.labels: is missing, so where the node lies is not known");
                BTreeMap::new()
            }
            Value::Object(labels) => labels.iter().map(label).collect::<Result<_, _>>()?,
            _ => bail!("Node {name}: metadata.labels: must be a map"),
        };
        if nodes.insert(name.to_owned(), labels).is_some() {
            bail!("Node {name}: metadata.name: the file has two of these");
        }
    }
    anyhow::ensure!(!nodes.is_empty(), "it has no Node; make it with `kubectl get nodes -o yaml`");
    Ok(nodes)
}

#[derive(Deserialize)]
struct Previous {
    members: Vec<PreviousMember>,
    caches: Vec<PreviousCache>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct PreviousMember {
    name: String,
    scale_unit: String,
    labels: Option<BTreeMap<String, String>>,
    seat: Option<u32>,
}

#[derive(Deserialize)]
struct PreviousCache {
    name: String,
    partitions: Vec<Vec<String>>,
}

fn previous(path: &Path, inputs: &Inputs) -> anyhow::Result<ClusterMap> {
    let document =
        documents::parse(&documents::read(path)?).context("it must be what `larder plan -o json` printed")?.pop();
    let plan: Previous = serde_path_to_error::deserialize(document.context("it is empty")?)?;
    let mut map = ClusterMap { topology: inputs.topology.clone(), ..ClusterMap::default() };
    for member in plan.members {
        let ordinals =
            member.scale_unit.split('.').map(|ordinal| ordinal.parse().map(NonZeroU32::get)).collect::<Result<_, _>>();
        let unit =
            ScaleUnit(ordinals.with_context(|| format!("member {}: scaleUnit: must be like 1.2.1", member.name))?);
        let labels = match &member.labels {
            Some(labels) => Some(map.topology.0.iter().map(|level| labels.get(&level.name).cloned()).collect()),
            None => inputs.pods.get(&member.name).and_then(|pod| pod.labels.clone()),
        };
        let position = labels.map(|labels| Position { labels, unit, seat: member.seat }).unwrap_or_default();
        map.members.push(Member { id: MemberId::of(&member.name, 0), position, ..Member::default() });
    }
    map.members.sort_by_key(|member| member.id);
    if !is_consistent(&map) {
        map.members.clear();
    }
    for cache in plan.caches {
        let Some(spec) = inputs.caches.iter().find(|spec| spec.name == cache.name) else { continue };
        if cache.partitions.len() != spec.partitions {
            bail!("NamedCache {}: spec.partitions: cannot be changed from {}", spec.name, cache.partitions.len());
        }
        let partition = |names: &Vec<String>| Partition {
            in_sync: names.iter().map(|name| MemberId::of(name, 0)).collect(),
            ..Partition::default()
        };
        map.caches.push(Cache {
            id: spec.id,
            partitions: cache.partitions.iter().map(partition).collect(),
            ..Cache::default()
        });
    }
    Ok(map)
}

/// Whether ordinals and labels name the same units. If the levels have changed they do not, and all are given anew.
fn is_consistent(map: &ClusterMap) -> bool {
    let (mut units, mut paths) = (HashMap::new(), HashMap::new());
    map.members.iter().map(|member| &member.position).all(|Position { labels, unit, .. }| {
        (1..=labels.len()).all(|depth| {
            let (path, unit) = (&labels[..depth], unit.prefix(depth));
            *units.entry(path).or_insert(unit) == unit && *paths.entry(unit).or_insert(path) == path
        })
    })
}
