//! A connection's socket and buffers.

use std::{future::poll_fn, io, net::SocketAddr, time::Duration};

use bytes::BytesMut;
use futures::FutureExt;
use larder_resp::{Frame, Protocol};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, Interest},
    net::TcpStream,
    time::{Instant, sleep, timeout, timeout_at},
};

use crate::memory::{Memory, SLOW_CLIENT, Share};

const READ: usize = 16 << 10;
/// Output is sent once this much has gathered. Replies that are expected to be larger need a share of memory first.
pub const FLUSH: usize = 16 << 10;
/// A connection may keep this much input while it has no share for buffers.
const LEFT_OVER: usize = 1 << 10;
/// How often a client that keeps others waiting, or whose input is not being read, is looked at.
const LOOK_AGAIN: Duration = Duration::from_millis(100);
/// How long input is thrown away after a fatal error. Closing with input unread would reset the connection, and
/// the client might never see the error.
const LINGER: Duration = Duration::from_secs(2);

pub struct Wire<'a> {
    stream: TcpStream,
    memory: &'a Memory,
    pub protocol: Protocol,
    pub input: BytesMut,
    pub out: Vec<u8>,
    /// The share of memory for a large command that is arriving, and by when it must have.
    large: Option<(Share, Option<Instant>)>,
    /// That for input which was read while the client was not reading.
    backlog: Share,
    /// That for its buffers, which it has unless it is idle or blocked.
    busy: Option<Share>,
    /// The client has asked for no replies.
    pub is_muted: bool,
}

/// Waits for the client for as long as that takes, unless other connections wait for the room that it holds.
async fn in_time_if_crowded<T>(memory: &Memory, wait: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let mut wait = std::pin::pin!(wait);
    loop {
        match timeout(SLOW_CLIENT, &mut wait).await {
            Err(_) if !memory.busy.is_used_up() => {}
            outcome => return outcome?,
        }
    }
}

impl<'a> Wire<'a> {
    pub fn new(stream: TcpStream, memory: &'a Memory) -> Self {
        _ = stream.set_nodelay(true);
        let (protocol, input, out, large, backlog) = Default::default();
        Self { stream, memory, protocol, input, out, large, backlog, busy: None, is_muted: false }
    }

    pub fn say(&mut self, frame: &Frame) {
        frame.write(self.protocol, &mut self.out);
    }

    /// For messages and invalidations, which even a client that wants no replies gets.
    pub async fn push(&mut self, frame: &Frame) -> io::Result<()> {
        if !self.is_muted {
            self.say(frame);
            return Ok(());
        }
        self.out.clear();
        self.say(frame);
        self.is_muted = false;
        self.flush(false).await.map(|()| self.is_muted = true)
    }

    /// A command has arrived whole. The result is to be kept until it is done.
    pub fn take_share(&mut self) -> Option<Share> {
        self.large.take().map(|(share, _)| share)
    }

    /// Reads more of a command that will take `whole` bytes and lacks `missing`. Returns false at the end of input.
    pub async fn receive(&mut self, (whole, missing): (usize, usize)) -> io::Result<bool> {
        self.backlog = Share::default();
        loop {
            if whole > READ {
                let (share, deadline) = self.large.get_or_insert_default();
                self.memory.requests.grow(share, whole).await;
                let deadline = *deadline.get_or_insert_with(|| Instant::now() + SLOW_CLIENT);
                self.input.reserve(missing.max(READ));
                timeout_at(deadline, self.stream.readable()).await??;
            } else {
                self.rest();
                let readable = poll_fn(|context| self.stream.poll_read_ready(context));
                if self.busy.is_some() {
                    in_time_if_crowded(self.memory, readable).await?
                } else {
                    readable.await?
                }
                self.resume().await;
                self.input.reserve(READ);
                self.out.reserve(FLUSH / 4);
            }
            // Unlike `try_read`, this takes a short read to mean that there is no more, which saves a system call.
            if let Some(read) = tokio::task::unconstrained(self.stream.read_buf(&mut self.input)).now_or_never() {
                return read.map(|read| read > 0);
            }
        }
    }

    /// Gives up its buffers, which must have been sent.
    pub fn rest(&mut self) {
        (self.input, self.out) = (BytesMut::from(&self.input[..]), Vec::new());
        self.busy.take_if(|_| self.input.len() <= LEFT_OVER);
    }

    /// As [`Wire::rest`], for a long wait, in which it must keep no one else from having buffers.
    pub fn rest_long(&mut self) {
        self.rest();
        self.busy.take_if(|_| self.memory.pipelines.try_grow_beyond(&mut self.backlog, self.input.len(), LEFT_OVER));
    }

    pub async fn resume(&mut self) {
        if self.busy.is_none() {
            self.busy = Some(self.memory.room_for_connection().await);
        }
    }

    /// Takes in what has arrived, as far as there is room. Returns whether the client has hung up.
    pub fn has_ended(&mut self) -> bool {
        let mut buffer = [0; 512];
        while self.memory.pipelines.try_grow_beyond(&mut self.backlog, self.input.len() + buffer.len(), LEFT_OVER) {
            // The runtime may not have looked at the socket since it was closed.
            match rustix::io::read(&self.stream, &mut buffer) {
                Ok(0) => return true,
                Ok(read) => self.input.extend_from_slice(&buffer[..read]),
                Err(error) => return error != rustix::io::Errno::AGAIN && error != rustix::io::Errno::INTR,
            }
        }
        self.stream
            .ready(Interest::READABLE)
            .now_or_never()
            .is_some_and(|ready| ready.map_or(true, |it| it.is_read_closed()))
    }

    /// Returns when the client has hung up.
    pub async fn ended(&mut self) {
        while self.stream.readable().await.is_ok() && !self.has_ended() {
            if self.memory.pipelines.try_grow_beyond(&mut self.backlog, self.input.len() + 512, LEFT_OVER) {
                // All has been read, so this only tells the runtime to wait for more.
                _ = self.stream.try_io(Interest::READABLE, || Err::<(), _>(io::ErrorKind::WouldBlock.into()));
            } else {
                sleep(LOOK_AGAIN).await;
            }
        }
    }

    /// The client's address, and this end's.
    pub fn addresses(&self) -> [Option<SocketAddr>; 2] {
        [self.stream.peer_addr().ok(), self.stream.local_addr().ok()]
    }

    /// Sends the output. A client that does not read holds up only itself, and may wait for ever, unless it has
    /// memory that others wait for, as with `holds_memory`.
    pub async fn flush(&mut self, holds_memory: bool) -> io::Result<()> {
        let (mut sent, mut began, mut has_ended) = (0, None, false);
        while sent < self.out.len() && !self.is_muted {
            match self.stream.try_write(&self.out[sent..]) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                written => {
                    sent += written?;
                    continue;
                }
            }
            // Many clients send all of a pipeline before they read any reply.
            let reads = !has_ended && self.memory.pipelines.try_grow(&mut self.backlog, self.input.len());
            let ready =
                self.stream.ready(if reads { Interest::WRITABLE | Interest::READABLE } else { Interest::WRITABLE });
            let ready = match *began.get_or_insert_with(Instant::now) {
                began if holds_memory => timeout_at(began + SLOW_CLIENT, ready).await??,
                _ if self.input.len() > READ => timeout(SLOW_CLIENT, ready).await??,
                _ => in_time_if_crowded(self.memory, ready).await?,
            };
            if reads && ready.is_readable() {
                self.input.reserve(READ);
                match self.stream.try_read_buf(&mut bytes::BufMut::limit(&mut self.input, 4 * READ)) {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                    read => has_ended = read? == 0,
                }
            }
        }
        self.out.clear();
        self.out.shrink_to(2 * FLUSH);
        Ok(())
    }

    pub async fn close(&mut self) -> io::Result<()> {
        self.stream.shutdown().await?;
        let mut sink = vec![0; 4096];
        _ = timeout(LINGER, async { while self.stream.read(&mut sink).await.is_ok_and(|read| read > 0) {} }).await;
        Ok(())
    }
}
