//! `larder dev`: the operator's coordinator and real sidecar processes, on loopback.

mod backend;
mod dedicated;
mod member;
mod requests;
mod supervisor;
mod watched;

use std::{io::Write, path::PathBuf};

use clap::{Subcommand, value_parser};
use requests::Request;

use crate::folder::Folder;

const MAX_MEMBERS: i64 = 200;

#[derive(clap::Args)]
#[command(subcommand_negates_reqs = true)]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
    /// The resources and their Secrets, in YAML or JSON. Edits are applied while the cluster runs
    #[arg(short, long, required = true)]
    file: Option<PathBuf>,
    #[arg(long, default_value_t = 6, value_parser = value_parser!(u16).range(1..=MAX_MEMBERS))]
    members: u16,
    /// Into how many made-up zones the members are divided
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u16).range(1..=MAX_MEMBERS))]
    zones: u16,
    /// Member i serves Redis on this port + i. With 0, each takes any free port
    #[arg(long, default_value_t = 6379)]
    port: u16,
    /// Where members.json, logs and file:// stores are kept
    #[arg(long, default_value = ".larder", global = true)]
    state_dir: PathBuf,
    /// Which cluster, if the file has several
    #[arg(long)]
    cluster: Option<String>,
    /// The hosts beyond loopback that a TierPolicy may have members call: HOST, HOST:PORT or *.DOMAIN
    #[arg(long, value_delimiter = ',')]
    allowed_store_hosts: Vec<String>,
}

#[derive(Subcommand)]
enum Action {
    /// Add or drain members of the running cluster, and wait until it has settled
    Scale {
        #[arg(value_parser = value_parser!(u16).range(0..=MAX_MEMBERS))]
        members: u16,
    },
    /// Replace every member of the running cluster as a Deployment does, and wait until it has settled
    Rollout,
}

/// Whoever started us may have stopped reading.
fn say(text: impl std::fmt::Display) {
    _ = writeln!(std::io::stdout(), "{text}");
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let request = match args.action {
        Some(Action::Scale { members }) => Request::Scale(members.into()),
        Some(Action::Rollout) => Request::Rollout,
        None => return supervisor::run(args).await,
    };
    println!("{}", requests::send(&Folder::running(&args.state_dir)?, request).await?);
    Ok(())
}
