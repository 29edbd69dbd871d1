//! The Redis front end. To a client, the sidecar is one standalone Redis 7 server.

mod data;
mod frame;
mod info;
mod parser;
mod pipeline;
mod session;

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::BytesMut;
use frame::Frame;
use parser::Parser;
use pipeline::{Pipeline, Step};
use session::Session;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use crate::driver::Driver;

const MAX_CLIENTS: usize = 4096;
const READ: usize = 16 << 10;
/// How long input is thrown away after a fatal error. Closing with input unread would reset the connection, and
/// the client might never see the error.
const LINGER: Duration = Duration::from_secs(2);

/// What all connections share.
struct Server {
    driver: Arc<Driver>,
    port: u16,
    started: Instant,
    clients: AtomicUsize,
    connections: AtomicUsize,
    commands: AtomicUsize,
}

pub async fn serve(listener: TcpListener, driver: Arc<Driver>) {
    let port = listener.local_addr().map_or(0, |address| address.port());
    let [clients, connections, commands] = [0; 3].map(AtomicUsize::new);
    let server = Arc::new(Server { driver, port, started: Instant::now(), clients, connections, commands });
    loop {
        match listener.accept().await {
            Ok((mut stream, _)) if server.clients.load(Relaxed) >= MAX_CLIENTS => {
                _ = stream.write_all(b"-ERR max number of clients reached\r\n").await;
            }
            Ok((stream, _)) => {
                let server = server.clone();
                server.clients.fetch_add(1, Relaxed);
                tokio::spawn(async move {
                    _ = converse(stream, &server).await;
                    server.clients.fetch_sub(1, Relaxed);
                });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a Redis connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn converse(mut stream: TcpStream, server: &Server) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut session = Session::new(server.connections.fetch_add(1, Relaxed) + 1);
    let (mut input, mut parser, mut pipeline) = (BytesMut::new(), Parser::default(), Pipeline::default());
    while !session.closing {
        // An idle connection holds no buffer.
        if input.is_empty() {
            input = BytesMut::new();
            stream.readable().await?;
        }
        input.reserve(READ);
        match stream.try_read_buf(&mut input) {
            Ok(0) => return Ok(()),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                if !input.is_empty() {
                    stream.readable().await?;
                }
                continue;
            }
            read => _ = read?,
        }
        let map = server.driver.view().map.clone();
        while !session.closing {
            match parser.next(&mut input) {
                Ok(None) => break,
                Ok(Some(words)) => {
                    server.commands.fetch_add(1, Relaxed);
                    session.plan(server, &map, &words, &mut pipeline);
                }
                Err(error) => {
                    pipeline.push(Step::Say(Frame::error(format_args!("ERR Protocol error: {error}"))));
                    session.closing = true;
                }
            }
        }
        pipeline.run(&server.driver, &mut stream).await?;
        tokio::task::consume_budget().await;
    }
    stream.shutdown().await?;
    _ = tokio::time::timeout(LINGER, async { while stream.read(&mut [0; 4096]).await.is_ok_and(|read| read > 0) {} })
        .await;
    Ok(())
}
