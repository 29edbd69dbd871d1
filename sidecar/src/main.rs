//! The member process. Its threads serve the front ends and the peer links, and take turns at the state machine.
#![forbid(unsafe_code)]

mod args;
mod clock;
mod core;
mod execute;
mod front;
mod heat;
mod hub;
mod identity;
mod memory;
mod metrics;
mod services;
mod shutdown;
mod spans;
mod walk;

use std::{io::IsTerminal, net::SocketAddr, process::ExitCode, sync::Arc};

use anyhow::Context as _;
use clap::Parser;
use tokio::{net::TcpListener, runtime::Builder};
use tracing_subscriber::EnvFilter;

use crate::{
    args::Args,
    core::Core,
    execute::{Context, Executor},
    front::admin,
    memory::Memory,
    services::{
        broadcast::Broadcast,
        control::{Control, Meter},
        disk::Disk,
        links, memory_watch,
        registry::RegistrySync,
        stores::Stores,
        vacancy::{self, Vacancies},
    },
    shutdown::Shutdown,
    spans::Spans,
    walk::Walker,
};

#[global_allocator]
static ALLOCATOR: larder_engine::memory::Allocator = larder_engine::memory::Allocator;

fn main() -> ExitCode {
    larder_proto::tls::install_provider();
    let args = Args::parse();
    let filter = EnvFilter::try_from_env("LARDER_LOG").unwrap_or_else(|_| "info,object_store=warn".into());
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_ansi(std::io::stderr().is_terminal())
        .with_writer(std::io::stderr);
    if args.log_format == "json" {
        log.json().flatten_event(true).init()
    } else {
        log.init()
    }
    // A panic in a task would leave the state machine half changed, and the other copies are better than that.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    memory::start_reaper();
    let mut builder = if args.threads() > 1 { Builder::new_multi_thread() } else { Builder::new_current_thread() };
    // Scripts may run on any of them, and need as deep a stack as the main thread has.
    builder.worker_threads(args.threads()).thread_stack_size(8 << 20);
    // Only the threads that serve are ever parked, and they never end.
    builder.on_thread_park(larder_engine::memory::keep_freed_blocks);
    // Each thread that compresses or reads files keeps memory of its own.
    let runtime = builder.max_blocking_threads(3).enable_all().build();
    let code = runtime
        .as_ref()
        .map_err(|error| anyhow::anyhow!("{error}"))
        .and_then(|runtime| runtime.block_on(run(args)))
        .unwrap_or_else(|error| {
            eprintln!("larder-sidecar: {error:#}");
            ExitCode::FAILURE
        });
    // Dropping the runtime would wait for every blocking task, and free each item one by one.
    std::process::exit(i32::from(code != ExitCode::SUCCESS))
}

async fn listen(flag: &str, address: SocketAddr) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot listen on {address}; choose another address with --{flag}"))
}

async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut shutdown = Shutdown::listen(args.supervised)?;
    let mut limit_source = memory::LimitSource::new(args.memory, args.memory_file.clone());
    let limit = limit_source.read().context("the process has no memory limit; give it one with --memory")?;
    front::redis::allow_many_sockets();
    // All are bound before joining, so that a member in the map never refuses a peer.
    let redis = listen("redis", args.redis).await?;
    let grpc = listen("grpc", args.grpc).await?;
    let http = listen("http", args.http).await?;
    let peer = listen("peer-port", (args.address, args.peer_port).into()).await?;
    let admin = listen("admin-port", (args.address, args.admin_port).into()).await?;
    if args.supervised {
        println!("{} {} {} {}", redis.local_addr()?, grpc.local_addr()?, http.local_addr()?, admin.local_addr()?);
    }
    let joined = admin::Joined::default();
    tokio::spawn(admin::serve(admin, Arc::clone(&joined)));
    let mut control = Control::new(&args, peer.local_addr()?)?;
    let identity = tokio::select! {
        identity = control.join() => identity,
        () = shutdown.requested() => return Ok(ExitCode::SUCCESS),
    };
    tracing::info!(member = %identity.id, cluster = identity.cluster, memory = limit, "joined");

    let disk_size = args.disk.as_ref().map_or(0, |_| args.disk_size.unwrap_or(u64::MAX));
    let core = Arc::new(Core::new(identity, Memory::new(limit), disk_size));
    let stores = Arc::new(Stores::new(core.clone(), Disk::new(args.disk.clone())));
    let broadcast = Arc::new(Broadcast::new(core.clone()));
    let spans = Arc::<Spans>::default();
    let vacancies = Arc::<Vacancies>::default();
    let is_dismissed = control.is_dismissed.clone();
    joined.get_or_init(|| (core.clone(), stores.clone()));
    tokio::spawn(core.clone().tick());
    tokio::spawn(memory_watch::run(core.clone(), stores.clone(), limit_source));
    tokio::spawn(control.run(core.clone(), stores.clone(), Meter::new(spans.clone(), vacancies.clone())));
    tokio::spawn(links::serve(peer, core.clone()));
    tokio::spawn(stores.clone().run());
    tokio::spawn(broadcast.clone().run(stores.clone()));
    tokio::select! {
        () = core.in_map() => {}
        () = shutdown.requested() => return Ok(shutdown::leave(&core, &stores, &is_dismissed).await),
    }

    let walker = Walker { core: core.clone(), stores: stores.clone() };
    let registry = Arc::new(RegistrySync::new(core.clone(), broadcast.clone(), stores.clone()));
    tokio::spawn(registry.clone().run());
    tokio::spawn(vacancy::keep_checking(walker.clone(), vacancies));
    let context = Context::new(walker.clone(), broadcast, registry, spans, redis.local_addr()?.port());
    tokio::spawn(front::redis::serve(redis, Executor::new(context)));
    tokio::spawn(front::grpc::serve(grpc, walker.clone()));
    tokio::spawn(front::http::serve(http, walker));
    shutdown.requested().await;
    tokio::select! {
        code = shutdown::leave(&core, &stores, &is_dismissed) => Ok(code),
        () = shutdown.requested() => Ok(shutdown::report_unstored(&core)),
    }
}
