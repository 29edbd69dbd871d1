//! Where a connection's replies go.

use std::io;

use larder_redis::Frame;

use crate::memory::Share;

/// Replies are sent once this many bytes have gathered. Those that are expected to be larger need a share of memory first.
pub const FLUSH: usize = 16 << 10;

pub trait Sink: Send {
    fn say(&mut self, frame: &Frame);

    /// As [`Frame::write_part`].
    fn say_part(&mut self, frame: &Frame, total: usize, ends: [bool; 2]);

    /// Whether [`FLUSH`] bytes have gathered.
    fn is_full(&self) -> bool;

    /// Sends all that has gathered, and then drops `memory`.
    fn flush(&mut self, memory: Share) -> impl Future<Output = io::Result<()>> + Send;

    /// Keeps the memory of replies that are yet to be said, until [`Sink::release`].
    fn hold(&mut self, memory: Share);

    /// Flushes if it is full, and drops what it holds. Waiting for more memory while holding some could be for ever.
    fn release(&mut self) -> impl Future<Output = io::Result<()>> + Send;
}
