//! A connection's socket and buffers, and the memory for them.

use std::{future::poll_fn, io, net::SocketAddr, sync::Arc, time::Duration};

use bytes::BytesMut;
use futures::FutureExt;
use larder_redis::{Buffer, Frame, Protocol, write_bulk};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, Interest},
    time::{Instant, sleep, timeout, timeout_at},
};

use super::{
    backlog::{Backlog, ReadAhead},
    holding::Holding,
    output::Output,
};
use crate::{
    execute::{FLUSH, Sink},
    front::limited::{Limited, STALLED_SOCKET},
    hub::Inbox,
    memory::{Memory, SLOW_CLIENT, Share},
};

const READ: usize = 16 << 10;
/// A connection may keep this much input while it has no share for buffers.
const LEFT_OVER: usize = 1 << 10;
/// What a long pipeline takes beyond a connection's buffers.
const LONG_PIPELINE: usize = 96 << 10;
/// A client that has not read for this long is slow, and must keep no one else waiting.
const STALL: Duration = Duration::from_millis(20);
/// How often a client that is slow, or whose input is not being read, is looked at.
const LOOK_AGAIN: Duration = Duration::from_millis(100);
/// A slow client that holds more than this is disconnected as soon as items need the memory.
pub const LARGE_HOLDING: usize = 1 << 20;
/// How long input is thrown away after a fatal error. Closing with input unread would reset the connection, and
/// the client might never see the error.
const LINGER: Duration = Duration::from_secs(2);

/// `CLIENT REPLY`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReplyMode {
    On,
    Off,
    /// The present command is `CLIENT REPLY SKIP`, or the one after it.
    SkipNext,
    SkipThis,
}

pub struct Wire<'a> {
    socket: Limited,
    memory: &'a Memory,
    /// The messages and invalidations that wait to be written.
    inbox: Arc<Inbox>,
    pub protocol: Protocol,
    pub reply_mode: ReplyMode,
    /// The connection ends once its output has been sent.
    pub is_closing: bool,
    pub input: BytesMut,
    backlog: Backlog,
    output: Output,
    /// For its buffers, which it has unless it is idle or blocked.
    buffers: Holding,
    long_pipeline: Holding,
    /// For a large or wide command, and by when that must have arrived.
    request: Holding,
    request_deadline: Instant,
    /// For the replies that are being written.
    replies: Vec<Holding>,
}

impl Sink for Wire<'_> {
    #[inline]
    fn say(&mut self, frame: &Frame) {
        if self.reply_mode == ReplyMode::On {
            frame.write(self.protocol, &mut self.output);
        }
    }

    fn say_part(&mut self, frame: &Frame, total: usize, ends: [bool; 2]) {
        if self.reply_mode == ReplyMode::On {
            frame.write_part(self.protocol, total, ends, &mut self.output);
        }
    }

    fn is_full(&self) -> bool {
        self.output.len() >= FLUSH
    }

    async fn flush(&mut self, memory: Share) -> io::Result<()> {
        self.flush_with(memory, 0).await
    }

    fn hold(&mut self, memory: Share) {
        if !memory.is_empty() {
            self.replies.push(memory.into());
        }
    }

    async fn release(&mut self) -> io::Result<()> {
        if self.is_full() {
            self.send().await?;
        }
        self.replies.clear();
        Ok(())
    }
}

impl<'a> Wire<'a> {
    pub fn new(socket: Limited, memory: &'a Memory, inbox: Arc<Inbox>) -> Self {
        Self {
            socket,
            memory,
            inbox,
            protocol: Protocol::default(),
            reply_mode: ReplyMode::On,
            is_closing: false,
            input: BytesMut::new(),
            backlog: Backlog::new(memory.work.reservation()),
            output: Output::default(),
            buffers: Holding::default(),
            long_pipeline: Holding::default(),
            request: Holding::default(),
            request_deadline: Instant::now(),
            replies: Vec::new(),
        }
    }

    /// The client's address, and this end's.
    pub fn addresses(&self) -> [Option<SocketAddr>; 2] {
        [self.socket.stream.peer_addr().ok(), self.socket.stream.local_addr().ok()]
    }

    /// Says a string, unless that would take the output past its share. Returns whether it has.
    #[inline]
    pub fn try_say_bulk(&mut self, bytes: &[u8]) -> bool {
        let fits = self.output.len() + bytes.len() <= 2 * FLUSH;
        if fits {
            write_bulk(bytes, self.output.tail());
        }
        fits
    }

    /// For messages and invalidations, which even a client that wants no replies gets. `shared_bytes` of the frame are
    /// counted elsewhere.
    pub async fn push(&mut self, frame: &Frame, shared_bytes: usize) -> io::Result<()> {
        self.resume().await;
        frame.write(self.protocol, &mut self.output);
        if self.is_full() { self.flush_with(Share::default(), shared_bytes).await } else { Ok(()) }
    }

    /// Sends all the output.
    pub async fn send(&mut self) -> io::Result<()> {
        self.flush_with(Share::default(), 0).await
    }

    async fn flush_with(&mut self, memory: Share, shared_bytes: usize) -> io::Result<()> {
        self.output.send(&self.socket.stream)?;
        if self.output.len() == 0 { Ok(()) } else { Box::pin(self.wait_for_reader(memory, shared_bytes)).await }
    }

    /// A client that does not read may do so for ever, unless others need the memory that it holds.
    async fn wait_for_reader(&mut self, mut reply_memory: Share, shared_bytes: usize) -> io::Result<()> {
        let work = &self.memory.work;
        let began = Instant::now();
        let held_for_replies: usize = self.replies.iter().map(Holding::bytes).sum();
        let mut read_at = began;
        let mut unsent = work.reservation();
        let mut has_left_pools = false;
        let mut input = ReadAhead::Drained;
        let mut held = 0;
        while self.output.len() > 0 {
            let stream = &self.socket.stream;
            let reads = matches!(input, ReadAhead::Drained | ReadAhead::Paused);
            let interest = if reads { Interest::WRITABLE | Interest::READABLE } else { Interest::WRITABLE };
            let pause = if has_left_pools && held <= LARGE_HOLDING { LOOK_AGAIN } else { STALL };
            let ready = timeout(pause, stream.ready(interest)).await;
            if input == ReadAhead::NoMemory || matches!(ready, Ok(Ok(ready)) if reads && ready.is_readable()) {
                input = self.backlog.read_when_ready(stream);
                tokio::task::consume_budget().await;
            }
            let before = self.output.len();
            self.output.send(stream)?;
            if self.output.len() < before {
                read_at = Instant::now();
            }

            if !has_left_pools
                && began.elapsed() >= STALL
                && unsent.try_resize(STALLED_SOCKET + self.output.len().saturating_sub(shared_bytes + held_for_replies))
            {
                reply_memory = Share::default();
                let holdings = [&mut self.buffers, &mut self.long_pipeline, &mut self.request];
                has_left_pools = holdings.into_iter().chain(&mut self.replies).all(|holding| holding.leave_pool(work));
            }
            held = held_for_replies + unsent.bytes() + self.backlog.bytes() + self.inbox.backlog();
            let is_in_the_way = match read_at.elapsed() {
                _ if !has_left_pools => began.elapsed() > SLOW_CLIENT,
                idle if idle > SLOW_CLIENT => work.is_short() || work.is_overdrawn() || input == ReadAhead::NoMemory,
                idle => idle >= LOOK_AGAIN && held > LARGE_HOLDING && work.is_overdrawn(),
            };
            if is_in_the_way {
                tracing::warn!(bytes = held, "a client that does not read is disconnected, since its memory is needed");
                return Err(io::ErrorKind::TimedOut.into());
            }
        }
        drop(reply_memory);
        Ok(())
    }

    /// Whether the connection has the memory for a long pipeline, or can have it now.
    pub fn allows_long_pipeline(&mut self) -> bool {
        if self.long_pipeline.is_empty() {
            self.long_pipeline = self.memory.busy.try_take(LONG_PIPELINE).unwrap_or_default().into();
        }
        !self.long_pipeline.is_empty()
    }

    /// Waits for memory for the command that is arriving. Returns the bytes granted, or `None` if there are too few.
    pub async fn admit_request(&mut self, bytes: usize) -> Option<usize> {
        // The grant has slack, since the command's later arguments may need more.
        let granted = bytes + READ + bytes / 8;
        let pool = &self.memory.requests;
        if bytes <= pool.size() && self.request.reservation.is_none() {
            pool.grow(&mut self.request.share, granted).await;
        } else {
            let reservation = self.request.reservation.get_or_insert_with(|| self.memory.work.reservation());
            if !reservation.resize(granted).await {
                self.end_request();
                return None;
            }
            self.request.share = Share::default();
        }
        self.request_deadline = Instant::now() + SLOW_CLIENT;
        Some(granted)
    }

    pub fn has_request(&self) -> bool {
        !self.request.is_empty()
    }

    /// The command that [`Wire::admit_request`] was for is done.
    pub fn end_request(&mut self) {
        self.request = Holding::default();
        // What is left over would keep the large buffer alive.
        self.input = self.input[..].into();
    }

    /// Reads more input, of which the next word takes `awaited` bytes. Returns false at its end.
    pub async fn receive(&mut self, awaited: usize) -> io::Result<bool> {
        loop {
            if !self.backlog.is_empty() {
                self.resume().await;
                self.input.reserve(awaited.saturating_sub(self.input.len()));
                self.input.extend_from_slice(&self.backlog.pop().unwrap_or_default());
                return Ok(true);
            }
            if self.has_request() {
                self.input.reserve(awaited.saturating_sub(self.input.len()).max(READ));
                // A share of the pool keeps others waiting, so that much must arrive in time.
                if self.request.share.is_empty() {
                    self.request_deadline = Instant::now() + SLOW_CLIENT;
                }
                timeout_at(self.request_deadline, self.socket.stream.readable()).await??;
            } else {
                self.rest();
                self.readable().await?;
                self.resume().await;
                self.input.reserve(READ);
                self.output.tail().reserve(FLUSH / 4);
            }
            // Unlike `try_read`, this takes a short read to mean that there is no more, which saves a system call.
            let read = self.socket.stream.read_buf(&mut self.input);
            if let Some(read) = tokio::task::unconstrained(read).now_or_never() {
                return read.map(|read| read > 0);
            }
        }
    }

    /// A client may pause in the middle of a command for as long as no one waits for its buffers.
    async fn readable(&self) -> io::Result<()> {
        let readable = || poll_fn(|context| self.socket.stream.poll_read_ready(context));
        if self.buffers.share.is_empty() {
            return readable().await;
        }
        loop {
            match timeout(SLOW_CLIENT, readable()).await {
                Err(_) if !self.memory.busy.is_used_up() => {}
                outcome => return outcome?,
            }
        }
    }

    /// Gives up its buffers, which must have been sent.
    fn rest(&mut self) {
        self.input = BytesMut::from(&self.input[..]);
        self.output = Output::default();
        self.long_pipeline = Holding::default();
        if self.input.len() <= LEFT_OVER {
            self.buffers = Holding::default();
        }
    }

    /// As [`Wire::rest`], for a blocked client, which must keep no one else waiting for memory.
    pub fn rest_while_blocked(&mut self) {
        if self.input.len() > LEFT_OVER {
            self.backlog.unread(&std::mem::take(&mut self.input));
        }
        self.request = Holding::default();
        self.rest();
    }

    pub async fn resume(&mut self) {
        if self.buffers.is_empty() {
            self.buffers = self.memory.room_for_connection().await.into();
        }
    }

    /// Takes in what has arrived, as far as there is room. Returns whether the client has hung up.
    pub fn has_ended(&mut self) -> bool {
        self.backlog.read_from(&self.socket.stream) == ReadAhead::HungUp || self.is_read_closed()
    }

    fn is_read_closed(&self) -> bool {
        let ready = self.socket.stream.ready(Interest::READABLE).now_or_never();
        ready.is_some_and(|ready| ready.map_or(true, |ready| ready.is_read_closed()))
    }

    /// Returns when the client has hung up.
    pub async fn ended(&mut self) {
        while self.socket.stream.readable().await.is_ok() && !self.is_read_closed() {
            match self.backlog.read_when_ready(&self.socket.stream) {
                ReadAhead::HungUp => return,
                ReadAhead::NoMemory => sleep(LOOK_AGAIN).await,
                ReadAhead::Drained | ReadAhead::Paused => tokio::task::consume_budget().await,
            }
        }
    }

    pub async fn close(&mut self) -> io::Result<()> {
        let stream = &mut self.socket.stream;
        stream.shutdown().await?;
        let mut sink = vec![0; 4096];
        _ = timeout(LINGER, async { while stream.read(&mut sink).await.is_ok_and(|read| read > 0) {} }).await;
        Ok(())
    }
}
