//! A connection's socket and buffers.

use std::{future::poll_fn, io, time::Duration};

use bytes::BytesMut;
use futures::FutureExt;
use larder_resp::{Frame, Protocol};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, Interest},
    net::TcpStream,
    time::{Instant, timeout, timeout_at},
};

use crate::memory::{Memory, SLOW_CLIENT, Share};

const READ: usize = 16 << 10;
/// Output is sent once this much has gathered. Replies that are expected to be larger need a share of memory first.
pub const FLUSH: usize = 16 << 10;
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
}

impl<'a> Wire<'a> {
    pub fn new(stream: TcpStream, memory: &'a Memory) -> Self {
        _ = stream.set_nodelay(true);
        let (protocol, input, out, large, backlog) = Default::default();
        Self { stream, memory, protocol, input, out, large, backlog }
    }

    pub fn say(&mut self, frame: &Frame) {
        frame.write(self.protocol, &mut self.out);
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
                // An idle connection holds no buffer.
                (self.input, self.out) = (BytesMut::from(&self.input[..]), Vec::new());
                poll_fn(|context| self.stream.poll_read_ready(context)).await?;
                self.input.reserve(READ);
                self.out.reserve(FLUSH / 4);
            }
            // Unlike `try_read`, this takes a short read to mean that there is no more, which saves a system call.
            if let Some(read) = tokio::task::unconstrained(self.stream.read_buf(&mut self.input)).now_or_never() {
                return read.map(|read| read > 0);
            }
        }
    }

    /// Sends the output. A client that does not read holds up only itself, and may wait for ever, unless it has
    /// memory that others wait for, as with `holds_memory`.
    pub async fn flush(&mut self, holds_memory: bool) -> io::Result<()> {
        let (mut sent, mut began, mut has_ended) = (0, None, false);
        while sent < self.out.len() {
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
                _ => ready.await?,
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

    pub async fn close(mut self) -> io::Result<()> {
        self.stream.shutdown().await?;
        let mut sink = vec![0; 4096];
        _ = timeout(LINGER, async { while self.stream.read(&mut sink).await.is_ok_and(|read| read > 0) {} }).await;
        Ok(())
    }
}
