//! A connection between two members: frames on TLS.
//!
//! A frame is a length of four bytes, the lowest first, and that many bytes of messages. An empty one only shows that
//! its sender is there, and is what each end begins with. The length [`PROBE`] asks for such a one.

use std::{
    cell::RefCell,
    future::poll_fn,
    io::{self, BufRead, IoSlice, Write},
    pin::{Pin, pin},
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use larder_member::{Member, Message};
use larder_placement::MemberId;
use larder_proto::tls::{FRAMES_V2, KEEP_ALIVE};
use tokio::{
    io::{AsyncRead, ReadBuf},
    net::TcpStream,
    task::yield_now,
    time::{Instant, Sleep, sleep},
};
use tokio_rustls::TlsStream;

use super::v2;
use crate::core::{Core, Outbox};

/// The largest frame: a full log and the largest request's entries fit with room to spare.
const MAX_FRAME: usize = 48 << 20;
/// How many messages are decoded before they are handled.
const TOGETHER: usize = 32;
/// A large frame is encrypted in slices of this size, so that it is not held twice.
const SLICE: usize = 128 << 10;
const PROBE: u32 = u32::MAX;
/// The most that is read from one link before others have their turn.
const READ: usize = 64 << 10;

thread_local! {
    /// All links share it. Left to itself, rustls would read 4 KiB at a time.
    static ENCRYPTED: RefCell<Box<[u8]>> = RefCell::new(vec![0; READ].into());
}

/// How long the peer has said nothing, since something was sent to it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Silence {
    Broken,
    Begun,
    Timed,
    Probed,
}

pub struct Frames {
    socket: TcpStream,
    tls: rustls::Connection,
    /// Decrypted, and not yet handled.
    input: Vec<u8>,
    /// What is left of the frame that is being sent, and yet to be encrypted.
    unsent: Bytes,
    /// Scratch buffer for decoded messages, reused to avoid allocation.
    decoded: Vec<Message>,
    silence: Silence,
    /// Set if the peer is of the last release.
    bridge: Option<v2::Bridge>,
}

struct Unblocking<'a>(&'a TcpStream);

impl Write for Unblocking<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.try_write(bytes)
    }

    fn write_vectored(&mut self, parts: &[IoSlice]) -> io::Result<usize> {
        if let [only] = parts { self.write(only) } else { self.0.try_write_vectored(parts) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The messages of the whole frame that `input` begins with, or `None` for a probe, and what follows it.
type Split<'a> = (Option<&'a [u8]>, &'a [u8]);

fn split(input: &[u8]) -> io::Result<Option<Split<'_>>> {
    let Some((length, rest)) = input.split_first_chunk() else { return Ok(None) };
    match u32::from_le_bytes(*length) {
        PROBE => Ok(Some((None, rest))),
        length if length as usize > MAX_FRAME => Err(io::Error::other(format!("a frame has {length} bytes"))),
        length => Ok(rest.split_at_checked(length as usize).map(|(messages, rest)| (Some(messages), rest))),
    }
}

/// Gives the member a batch of messages. After an error, the link must be reset.
fn deliver(member: &mut Member, peer: MemberId, mut batch: &[u8], decoded: &mut Vec<Message>) -> postcard::Result<()> {
    while !batch.is_empty() {
        let (message, rest) = Message::decode(batch)
            .inspect_err(|error| tracing::error!(%peer, %error, "a peer sent a message that cannot be read"))?;
        batch = rest;
        decoded.push(message);
        if batch.is_empty() || decoded.len() == TOGETHER {
            member.handle_messages(peer, decoded);
        }
    }
    Ok(())
}

impl Frames {
    pub fn new(stream: TlsStream<TcpStream>) -> Self {
        let (socket, mut tls): (_, rustls::Connection) = match stream {
            TlsStream::Client(stream) => {
                let (socket, tls) = stream.into_inner();
                (socket, tls.into())
            }
            TlsStream::Server(stream) => {
                let (socket, tls) = stream.into_inner();
                (socket, tls.into())
            }
        };
        // rustls is given more only when it has sent all that it had.
        tls.set_buffer_limit(None);
        let bridge = (tls.alpn_protocol() == Some(FRAMES_V2)).then(v2::Bridge::default);
        Self {
            socket,
            tls,
            input: Vec::new(),
            unsent: Bytes::new(),
            decoded: Vec::new(),
            silence: Silence::Broken,
            bridge,
        }
    }

    /// Waits until the other end has taken this connection for its link.
    pub async fn greeted(&mut self) -> io::Result<()> {
        self.take_decrypted()?;
        while self.input.is_empty() {
            poll_fn(|context| self.poll_read(context)).await?;
        }
        Ok(())
    }

    /// Returns why it has ended.
    pub async fn carry(&mut self, core: &Core, peer: MemberId, outbox: &Outbox) -> io::Error {
        let generation = outbox.generation();
        let mut alarm = pin!(sleep(KEEP_ALIVE.0));
        if let Err(error) = self.put(0, &[]).and_then(|()| self.handle(core, peer)) {
            return error;
        }
        let mut has_waited = false;
        let mut is_armed = false;
        let mut step = |context: &mut Context| -> io::Result<()> {
            let has_read = self.poll_read(context)?.is_ready();
            if has_read {
                self.handle(core, peer)?;
            }
            let is_busy = !has_waited && outbox.is_busy();
            if is_busy {
                // Under load the system is asked once more for what has come, which makes every batch larger.
                _ = pin!(yield_now()).poll(context);
            } else if has_read {
                // To the end of the queue, so that every socket that is ready is read before this one is written.
                context.waker().wake_by_ref();
            }
            has_waited = !has_waited && (is_busy || has_read);
            if has_waited {
                return Ok(());
            }
            while self.poll_write(context)?.is_ready()
                && let Poll::Ready(batch) = outbox.poll_pop(generation, context)
            {
                let mut batch = batch.ok_or(io::ErrorKind::ConnectionAborted)?;
                if let Some(bridge) = &mut self.bridge {
                    batch = bridge.outgoing(&batch).map_err(io::Error::other)?;
                }
                self.put(batch.len() as u32, &batch[..batch.len().min(SLICE)])?;
                if batch.len() > SLICE {
                    self.unsent = Bytes::from(batch).split_off(SLICE);
                }
                self.silence = self.silence.max(Silence::Begun);
            }
            if !is_armed || alarm.is_elapsed() {
                is_armed = self.keep_alive(alarm.as_mut(), context)?;
            }
            Ok(())
        };
        poll_fn(|context| step(context).map_or_else(Poll::Ready, |()| Poll::Pending)).await
    }

    /// Takes the silence a step further. Returns whether the alarm is set, which on an idle link it is not.
    fn keep_alive(&mut self, mut alarm: Pin<&mut Sleep>, context: &mut Context) -> io::Result<bool> {
        let wait;
        (self.silence, wait) = match self.silence {
            Silence::Broken => return Ok(false),
            Silence::Begun => (Silence::Timed, KEEP_ALIVE.0),
            Silence::Timed => {
                // In the middle of a frame, the peer hears from this end anyway.
                if self.unsent.is_empty() {
                    self.put(PROBE, &[])?;
                }
                context.waker().wake_by_ref();
                (Silence::Probed, KEEP_ALIVE.1)
            }
            Silence::Probed => return Err(io::ErrorKind::TimedOut.into()),
        };
        alarm.as_mut().reset(Instant::now() + wait);
        Ok(alarm.poll(context).is_pending())
    }

    fn put(&mut self, length: u32, messages: &[u8]) -> io::Result<()> {
        self.tls.writer().write_vectored(&[IoSlice::new(&length.to_le_bytes()), IoSlice::new(messages)]).map(drop)
    }

    /// Ready when all that has been put is with the system.
    fn poll_write(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        while self.tls.wants_write() || !self.unsent.is_empty() {
            if !self.tls.wants_write() {
                let (slice, _) = self.unsent.split_at(SLICE.min(self.unsent.len()));
                let written = self.tls.writer().write(slice)?;
                self.unsent = self.unsent.slice(written..);
            }
            match self.tls.write_tls(&mut Unblocking(&self.socket)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    ready!(self.socket.poll_write_ready(context))?
                }
                written => _ = written?,
            }
        }
        Poll::Ready(Ok(()))
    }

    fn poll_read(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        ENCRYPTED.with_borrow_mut(|buffer| {
            let mut buffer = ReadBuf::new(buffer);
            ready!(Pin::new(&mut self.socket).poll_read(context, &mut buffer))?;
            let mut encrypted = buffer.filled();
            if encrypted.is_empty() {
                return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
            }
            self.silence = Silence::Broken;
            while !encrypted.is_empty() {
                if self.tls.read_tls(&mut encrypted)? == 0 {
                    return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
                }
                self.take_decrypted()?;
            }
            Poll::Ready(Ok(()))
        })
    }

    fn take_decrypted(&mut self) -> io::Result<()> {
        let mut waiting = self.tls.process_new_packets().map_err(io::Error::other)?.plaintext_bytes_to_read();
        while waiting > 0 {
            let mut reader = self.tls.reader();
            let before = self.input.len();
            self.input.extend_from_slice(reader.fill_buf()?);
            reader.consume(self.input.len() - before);
            waiting -= self.input.len() - before;
        }
        Ok(())
    }

    /// Takes the whole frames out of the input.
    fn handle(&mut self, core: &Core, peer: MemberId) -> io::Result<()> {
        if split(&self.input)?.is_none() {
            // Growing by doubling would take up to three times the size of a large frame.
            let length = self.input.first_chunk().map_or(0, |length| u32::from_le_bytes(*length) as usize);
            if length > SLICE && self.input.capacity() < length {
                self.input.reserve_exact(length + 2 * READ - self.input.len());
            }
            return Ok(());
        }
        let mut rest = &self.input[..];
        let mut is_probed = false;
        core.turn(|state| {
            while let Some((messages, after)) = split(rest)? {
                rest = after;
                is_probed |= messages.is_none();
                let mut deliver = |batch: &[u8]| deliver(&mut state.member, peer, batch, &mut self.decoded);
                let messages = messages.unwrap_or_default();
                let delivered = match &mut self.bridge {
                    Some(bridge) => bridge.incoming(messages).and_then(|batch| deliver(&batch)),
                    None => deliver(messages),
                };
                delivered.map_err(io::Error::other)?;
            }
            io::Result::Ok(())
        })?;
        self.input = rest.to_vec();
        // What is on its way already will do for an answer, so a peer that does not read makes nothing pile up.
        if is_probed && !self.tls.wants_write() && self.unsent.is_empty() { self.put(0, &[]) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_is_split_off_only_when_whole_and_within_the_limit() {
        let input = [&2u32.to_le_bytes()[..], b"ab", &PROBE.to_le_bytes()].concat();
        assert!((0..6).all(|length| split(&input[..length]).unwrap().is_none()));
        assert_eq!(split(&input).unwrap(), Some((Some(&b"ab"[..]), &input[6..])));
        assert_eq!(split(&input[6..]).unwrap(), Some((None, &[][..])));
        assert!(split(&(MAX_FRAME as u32 + 1).to_le_bytes()).is_err());
    }
}
