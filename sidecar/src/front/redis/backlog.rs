//! Input that is read while the connection cannot handle it.
//!
//! Many clients send all of a pipeline before they read any reply, and a blocked client's hanging up shows only behind
//! what it has sent.

use std::{collections::VecDeque, io};

use rustix::io::Errno;
use tokio::net::TcpStream;

use crate::memory::Reservation;

const CHUNK: usize = 16 << 10;
/// What a chunk takes besides its bytes.
const CHUNK_OVERHEAD: usize = 64;
/// The most chunks that are read before other connections have their turn.
const CHUNKS_AT_ONCE: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReadAhead {
    /// There may be more to read.
    Paused,
    Drained,
    NoMemory,
    HungUp,
}

pub struct Backlog {
    chunks: VecDeque<Vec<u8>>,
    memory: Reservation,
}

impl Backlog {
    pub fn new(memory: Reservation) -> Self {
        Self { chunks: VecDeque::new(), memory }
    }

    pub fn bytes(&self) -> usize {
        self.memory.bytes()
    }

    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    pub fn pop(&mut self) -> Option<Vec<u8>> {
        let chunk = self.chunks.pop_front()?;
        self.memory.force_resize(self.bytes() - CHUNK_OVERHEAD - chunk.len());
        if self.chunks.is_empty() {
            self.chunks = VecDeque::new();
        }
        Some(chunk)
    }

    /// Puts input back, to be the next that is popped.
    pub fn unread(&mut self, input: &[u8]) {
        self.memory.force_resize(self.bytes() + CHUNK_OVERHEAD + input.len());
        self.chunks.push_front(input.into());
    }

    /// Asks the system itself, since the runtime may not have looked at the socket since it was closed.
    pub fn read_from(&mut self, stream: &TcpStream) -> ReadAhead {
        let mut buffer = [0; CHUNK];
        for _ in 0..CHUNKS_AT_ONCE {
            let before = self.bytes();
            if !self.memory.try_resize(before + CHUNK_OVERHEAD + CHUNK) {
                return ReadAhead::NoMemory;
            }
            let read = rustix::io::read(stream, &mut buffer);
            self.memory.force_resize(before);
            match read {
                Err(Errno::AGAIN) => return ReadAhead::Drained,
                Err(Errno::INTR) => {}
                Ok(0) | Err(_) => return ReadAhead::HungUp,
                Ok(read) => {
                    self.memory.force_resize(before + CHUNK_OVERHEAD + read);
                    self.chunks.push_back(buffer[..read].into());
                }
            }
        }
        ReadAhead::Paused
    }

    /// As [`Backlog::read_from`], once the runtime has called the socket readable. That is told if it no longer is.
    pub fn read_when_ready(&mut self, stream: &TcpStream) -> ReadAhead {
        let read = || match self.read_from(stream) {
            ReadAhead::Drained => Err(io::ErrorKind::WouldBlock.into()),
            other => Ok(other),
        };
        stream.try_io(tokio::io::Interest::READABLE, read).unwrap_or(ReadAhead::Drained)
    }
}
