//! The replies that a connection has yet to send.

use std::{
    collections::VecDeque,
    io::{self, IoSlice},
};

use bytes::{Buf, Bytes};
use larder_redis::Buffer;
use tokio::net::TcpStream;

use crate::execute::FLUSH;

/// The most parts in one write.
const MAX_SLICES: usize = 16;

/// Large strings are not copied, so a message to many subscribers is in memory once.
#[derive(Default)]
pub struct Output {
    /// The parts go first, and then the tail.
    parts: VecDeque<Bytes>,
    bytes_in_parts: usize,
    tail: Vec<u8>,
}

impl Buffer for Output {
    #[inline]
    fn tail(&mut self) -> &mut Vec<u8> {
        &mut self.tail
    }

    #[inline]
    fn append_shared(&mut self, bytes: &Bytes) {
        if bytes.len() < FLUSH {
            self.tail.extend_from_slice(bytes);
        } else {
            self.close_tail();
            self.push_part(bytes.clone());
        }
    }
}

impl Output {
    pub fn len(&self) -> usize {
        self.bytes_in_parts + self.tail.len()
    }

    fn push_part(&mut self, part: Bytes) {
        self.bytes_in_parts += part.len();
        self.parts.push_back(part);
    }

    fn close_tail(&mut self) {
        if !self.tail.is_empty() {
            let tail = std::mem::take(&mut self.tail);
            self.push_part(tail.into());
        }
    }

    /// Writes as much as the socket takes now.
    pub fn send(&mut self, stream: &TcpStream) -> io::Result<()> {
        while self.len() > 0 {
            let written = if self.parts.is_empty() {
                stream.try_write(&self.tail)
            } else {
                self.close_tail();
                let slices = Vec::from_iter(self.parts.iter().take(MAX_SLICES).map(|part| IoSlice::new(part)));
                stream.try_write_vectored(&slices)
            };
            match written {
                Ok(written) => self.advance(written),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn advance(&mut self, mut written: usize) {
        if self.parts.is_empty() && written == self.tail.len() {
            self.tail.clear();
            self.tail.shrink_to(2 * FLUSH);
            return;
        }
        self.close_tail();
        self.bytes_in_parts -= written;
        while let Some(part) = self.parts.pop_front_if(|part| part.len() <= written) {
            written -= part.len();
        }
        if let Some(part) = self.parts.front_mut() {
            part.advance(written);
        }
    }
}
