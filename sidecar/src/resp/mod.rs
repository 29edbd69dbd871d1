//! The Redis front end. To a client, the sidecar is one standalone Redis 7 server.

mod blocking;
mod burst;
mod channels;
mod clients;
mod command;
mod config;
mod connection;
mod data;
mod databases;
mod info;
mod login;
mod multi;
mod pipeline;
mod programs;
mod scripts;
mod session;
mod slowlog;
mod tracking;
mod transactions;
mod walks;
mod wire;

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use clients::Clients;
use connection::Connection;
use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use slowlog::SlowLog;
use tokio::{io::AsyncWriteExt, net::TcpListener};

use crate::driver::Driver;

/// What all connections share.
struct Server {
    driver: Arc<Driver>,
    port: u16,
    started: Instant,
    clients: Clients,
    slow: SlowLog,
    transactions: transactions::Transactions,
    /// What the counts of `INFO` were when they were last reset.
    baseline: Mutex<info::Figures>,
}

/// The usual limit of 1,024 is only there for programs that cannot cope with more.
pub fn allow_many_sockets() {
    let limit = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum.map(|most| most.min(1 << 20)), ..limit });
}

pub async fn serve(listener: TcpListener, driver: Arc<Driver>) {
    let port = listener.local_addr().map_or(0, |address| address.port());
    let (clients, slow, transactions, baseline) = Default::default();
    let server = Arc::new(Server { driver, port, started: Instant::now(), clients, slow, transactions, baseline });
    loop {
        let memory = &server.driver.memory;
        match listener.accept().await {
            Ok((mut stream, _)) if memory.connections.load(Relaxed) >= memory.max_connections() => {
                _ = stream.write_all(b"-ERR max number of clients reached\r\n").await;
            }
            Ok((stream, _)) => {
                let server = server.clone();
                memory.connections.fetch_add(1, Relaxed);
                tokio::spawn(async move {
                    _ = Connection::new(&server, stream).converse().await;
                    server.driver.memory.connections.fetch_sub(1, Relaxed);
                });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a Redis connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
