//! The `larder` command.
#![forbid(unsafe_code)]

mod dev;
mod documents;
mod figures;
mod folder;
mod import;
mod kinds;
mod manifest;
mod plan;
mod show;
mod source;
mod trigger;
mod ui;

use std::{io::Write, process::ExitCode};

use clap::{Args, Parser, Subcommand, ValueEnum};

use crate::source::Source;

/// Larder turns an application's own pods into a distributed cache
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a cluster of real sidecars on this machine, without Kubernetes
    Dev(dev::Args),
    /// Show where copies would go, without a cluster
    Plan(plan::Args),
    /// Show a cluster's topology and how safe each cache is
    Status(Query),
    /// Serve a read-only page of the cluster on this machine
    Ui {
        /// With 0, any free port
        #[arg(long, default_value_t = 0)]
        port: u16,
        #[command(flatten)]
        source: Source,
    },
    /// Copy the keys of a running Redis or Valkey into a cache
    Import(import::Args),
    /// Print the SQL for the trigger that a followed table needs
    Trigger(trigger::Args),
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Show where a key lives, and why
    Locate {
        key: std::ffi::OsString,
        /// Only in this cache
        #[arg(long)]
        cache: Option<String>,
        #[command(flatten)]
        query: Query,
    },
    /// Show what losing a zone, rack, host or member would cost
    WhatIf {
        /// The unit, as in zone=a or member=shop-0. Give several to narrow it down: zone=a rack=r1
        #[arg(required = true, value_name = "LEVEL=VALUE")]
        unit: Vec<String>,
        #[command(flatten)]
        query: Query,
    },
}

#[derive(Args)]
struct Query {
    #[command(flatten)]
    source: Source,
    #[arg(short, long, default_value = "text")]
    output: Format,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Text,
    Json,
}

/// An answer in both forms.
struct Shown {
    text: String,
    json: serde_json::Value,
}

impl Shown {
    fn print(self, format: Format) -> anyhow::Result<()> {
        // Names come from files and labels, and must not drive the terminal.
        let text = self.text.replace(|c: char| c.is_control() && c != '\n', "\u{fffd}");
        let written = match format {
            Format::Text => write!(std::io::stdout(), "{text}"),
            Format::Json => writeln!(std::io::stdout(), "{}", self.json),
        };
        match written {
            Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
            written => Ok(written?),
        }
    }
}

async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Dev(args) => dev::run(args).await,
        Command::Plan(args) => plan::run(&args)?.print(args.output),
        Command::Status(Query { source, output }) => {
            let map = source.map().await?;
            let (figures, remarks) = tokio::join!(source.figures(&map), source.remarks());
            show::status(&map, &figures, &remarks).print(output)
        }
        Command::Trigger(args) => Ok(std::io::stdout().write_all(trigger::run(&args)?.as_bytes())?),
        Command::Import(args) => tokio::task::spawn_blocking(move || import::run(&args)).await?,
        Command::Ui { port, source } => {
            source.map().await?;
            let (address, server) = ui::start(source, port).await?;
            println!("Open {address}");
            Ok(server.await?)
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut <Cli as clap::CommandFactory>::command(), "larder", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
        Command::Locate { key, cache, query } => {
            show::locate(&query.source.map().await?, key.as_encoded_bytes(), cache.as_deref())?.print(query.output)
        }
        Command::WhatIf { unit, query } => show::what_if(&query.source.map().await?, &unit)?.print(query.output),
    }
}

#[tokio::main]
async fn main() -> ExitCode {
    larder_proto::tls::install_provider();
    match run(Cli::parse().command).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("larder: {error:#}");
            ExitCode::FAILURE
        }
    }
}
