//! `larder trigger`: the SQL by which a mapped table tells Larder of its changes.

use std::{io::Read, path::PathBuf};

use anyhow::{Context, ensure};
use kube::ResourceExt;
use larder_stores::postgres::{Followed, table_name};

use crate::manifest;

#[derive(clap::Args)]
pub struct Args {
    /// The resources, or - for standard input, as from `kubectl get tierpolicy -o yaml`
    #[arg(short, long)]
    file: PathBuf,
    /// Only for this TierPolicy, even if it does not say `follow: true` yet
    #[arg(long)]
    policy: Option<String>,
}

pub fn run(Args { file, policy: wanted }: &Args) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    let read = if file.as_os_str() == "-" {
        std::io::stdin().read_to_end(&mut bytes).map(|_| bytes)
    } else {
        std::fs::read(file)
    };
    let resources = manifest::parse(file, &read.with_context(|| format!("cannot read {}", file.display()))?)?;
    let mut tables = Vec::new();
    for policy in &resources.policies {
        for postgres in policy.spec.tiers.iter().filter_map(|tier| tier.postgres.as_ref()) {
            let is_wanted = wanted.as_ref().map_or(postgres.follow, |wanted| *wanted == policy.name_any());
            let Some(mapping) = postgres.mapping.as_ref().filter(|_| is_wanted) else { continue };
            let table = table_name(postgres.schema.as_deref(), &postgres.table);
            let followed = Followed { table, keys: mapping.key_columns().into() };
            tables.extend((!tables.contains(&followed)).then_some(followed));
        }
    }
    let which = wanted.as_ref().map_or("with follow: true".into(), |name| format!("called {name:?} with a mapping"));
    ensure!(!tables.is_empty(), "{} has no TierPolicy {which}", file.display());
    Ok(Vec::from_iter(tables.iter().map(Followed::trigger_sql)).join("\n"))
}
