//! The Redis front end. To a client, the sidecar is one standalone Redis 7 server.

mod burst;
mod channels;
mod connection;
mod data;
mod info;
mod pipeline;
mod session;
mod transaction;
mod walks;
mod wire;

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use connection::Connection;
use tokio::{io::AsyncWriteExt, net::TcpListener};

use crate::driver::Driver;

/// What all connections share.
struct Server {
    driver: Arc<Driver>,
    port: u16,
    started: Instant,
    connections: AtomicUsize,
    commands: AtomicUsize,
}

pub async fn serve(listener: TcpListener, driver: Arc<Driver>) {
    let port = listener.local_addr().map_or(0, |address| address.port());
    let [connections, commands] = [0; 2].map(AtomicUsize::new);
    let server = Arc::new(Server { driver, port, started: Instant::now(), connections, commands });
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
