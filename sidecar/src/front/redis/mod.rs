//! The Redis front end. To a client, the sidecar is one standalone Redis 7 server.

mod backlog;
mod blocking;
mod burst;
mod clients;
mod command;
mod config;
mod connection;
mod holding;
mod login;
mod multi;
mod output;
mod server;
mod slowlog;
mod subscriptions;
mod tracking;
mod wire;

use std::{sync::Arc, time::Duration};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{io::AsyncWriteExt, net::TcpListener};

use self::{connection::Connection, server::Server};
use super::limited::Limited;
use crate::execute::Executor;

/// The usual limit of 1,024 is only there for programs that cannot cope with more.
pub fn allow_many_sockets() {
    let limit = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum.map(|most| most.min(1 << 20)), ..limit });
}

pub async fn serve(listener: TcpListener, executor: Executor) {
    let server = Arc::new(Server::new(executor));
    loop {
        match listener.accept().await.map(|(stream, _)| Limited::admit(stream, server.executor.core())) {
            Ok(Ok(socket)) => {
                let server = server.clone();
                tokio::spawn(async move { _ = Connection::new(&server, socket).converse().await });
            }
            Ok(Err(mut stream)) => _ = stream.write_all(b"-ERR max number of clients reached\r\n").await,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a Redis connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
