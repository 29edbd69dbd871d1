//! The Redis front end. To a client, the sidecar is one standalone Redis 7 server.

mod data;
mod frame;
mod glob;
mod hashes;
mod info;
mod parser;
mod pipeline;
mod scan;
mod session;
mod shape;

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

use crate::{driver::Driver, memory::SLOW_CLIENT};

const READ: usize = 16 << 10;
/// How long input is thrown away after a fatal error. Closing with input unread would reset the connection, and
/// the client might never see the error.
const LINGER: Duration = Duration::from_secs(2);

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
        match listener.accept().await {
            Ok((mut stream, _))
                if server.driver.memory.connections.load(Relaxed) >= server.driver.memory.max_connections() =>
            {
                _ = stream.write_all(b"-ERR max number of clients reached\r\n").await;
            }
            Ok((stream, _)) => {
                let server = server.clone();
                server.driver.memory.connections.fetch_add(1, Relaxed);
                tokio::spawn(async move {
                    _ = converse(stream, &server).await;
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

async fn converse(mut stream: TcpStream, server: &Server) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut session = Session::new(server.connections.fetch_add(1, Relaxed) + 1);
    let (mut input, mut parser, mut pipeline) = (BytesMut::new(), Parser::default(), Pipeline::default());
    // The share of memory for a large command that is arriving, and by when it must have.
    let mut large = None;
    while !session.closing {
        let (whole, missing) = parser.needs(input.len());
        if whole > READ {
            let (share, deadline) = large.get_or_insert_with(|| (Default::default(), None));
            server.driver.memory.requests.grow(share, whole).await;
            let deadline = *deadline.get_or_insert_with(|| tokio::time::Instant::now() + SLOW_CLIENT);
            input.reserve(missing.max(READ));
            tokio::time::timeout_at(deadline, stream.readable()).await??;
        } else {
            // An idle connection holds no buffer.
            input = BytesMut::from(&input[..]);
            stream.readable().await?;
            input.reserve(READ);
        }
        match stream.try_read_buf(&mut input) {
            Ok(0) => return Ok(()),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => continue,
            read => _ = read?,
        }
        let mut arrived = None;
        let map = server.driver.view().map.clone();
        while !session.closing {
            match parser.next(&mut input) {
                Ok(None) => break,
                Ok(Some(words)) => {
                    arrived = arrived.or(large.take());
                    server.commands.fetch_add(1, Relaxed);
                    session.plan(server, &map, &words, &mut pipeline);
                }
                Err(error) => {
                    pipeline.push(Step::Say(Frame::error(format_args!("ERR Protocol error: {error}"))));
                    session.closing = true;
                }
            }
        }
        if arrived.is_some() {
            // What is left over would keep the large buffer alive.
            input = BytesMut::from(&input[..]);
        }
        pipeline.run(&server.driver, &mut stream).await?;
        tokio::task::consume_budget().await;
    }
    stream.shutdown().await?;
    _ = tokio::time::timeout(LINGER, async { while stream.read(&mut [0; 4096]).await.is_ok_and(|read| read > 0) {} })
        .await;
    Ok(())
}
