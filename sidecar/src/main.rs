//! The member process. Its threads serve the front ends and the peer links, and take turns at the state machine.
#![forbid(unsafe_code)]

mod admin;
mod api;
mod args;
mod broadcast;
mod clock;
mod control;
mod driver;
mod grpc;
mod heat;
mod http;
mod hub;
mod identity;
mod limited;
mod links;
mod memory;
mod metrics;
mod regions;
mod resp;
mod shelf;
mod shutdown;
mod spans;
mod stores;
mod vacancy;
mod waits;
mod walk;

use std::{io::IsTerminal, net::SocketAddr, process::ExitCode, sync::Arc};

use anyhow::Context;
use clap::Parser;
use tokio::{net::TcpListener, runtime::Builder};
use tracing_subscriber::EnvFilter;

use crate::{args::Args, control::Control, driver::Driver, shutdown::Shutdown};

#[global_allocator]
static ALLOCATOR: larder_engine::memory::Allocator = larder_engine::memory::Allocator;

fn main() -> ExitCode {
    larder_proto::tls::install_provider();
    let args = Args::parse();
    let filter =
        EnvFilter::try_from_env("LARDER_LOG").unwrap_or_else(|_| "info,deadpool=error,object_store=warn".into());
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
    resp::allow_many_sockets();
    // All are bound before joining, so that a member in the map never refuses a peer.
    let redis = listen("redis", args.redis).await?;
    let grpc = listen("grpc", args.grpc).await?;
    let http = listen("http", args.http).await?;
    let peer = listen("peer-port", (args.address, args.peer_port).into()).await?;
    let admin = listen("admin-port", (args.address, args.admin_port).into()).await?;
    if args.supervised {
        println!("{} {} {} {}", redis.local_addr()?, grpc.local_addr()?, http.local_addr()?, admin.local_addr()?);
    }
    let joined = Arc::new(std::sync::OnceLock::new());
    tokio::spawn(admin::serve(admin, Arc::clone(&joined)));
    let mut control = Control::new(&args, peer.local_addr()?)?;
    let identity = tokio::select! {
        identity = control.join() => identity,
        () = shutdown.requested() => return Ok(ExitCode::SUCCESS),
    };
    tracing::info!(member = %identity.id, cluster = identity.cluster, memory = limit, "joined");
    let driver = Driver::start(identity, memory::Memory::new(limit), &args);
    tokio::spawn(memory::watch(driver.clone(), limit_source));
    joined.get_or_init(|| driver.clone());
    tokio::spawn(control.run(driver.clone()));
    tokio::spawn(links::serve(peer, driver.clone()));
    tokio::select! {
        () = driver.in_map() => {}
        () = shutdown.requested() => return Ok(shutdown::leave(&driver).await),
    }
    tokio::spawn(shelf::keep_up(driver.clone()));
    tokio::spawn(vacancy::keep_checking(driver.clone()));
    tokio::spawn(resp::serve(redis, driver.clone()));
    tokio::spawn(grpc::serve(grpc, driver.clone()));
    tokio::spawn(http::serve(http, driver.clone()));
    shutdown.requested().await;
    tokio::select! {
        code = shutdown::leave(&driver) => Ok(code),
        () = shutdown.requested() => Ok(shutdown::report_unstored(&driver)),
    }
}
