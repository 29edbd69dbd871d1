//! Runs a connection's commands, many at a time, and writes the replies in order.

use std::{
    collections::{HashMap, VecDeque},
    io,
    sync::Arc,
};

use larder_placement::CacheId;
use larder_replication::{Failure, Operation, Reply, Ttl};
use tokio::{io::AsyncWriteExt, net::TcpStream};

use super::frame::{Frame, OK, Protocol};
use crate::driver::Driver;

/// The most operations that one connection has under way. Large replies narrow that, to keep them within
/// `REPLY_BYTES`, and it widens only by doubling.
const MAX_WINDOW: usize = 512;
const REPLY_BYTES: usize = 1 << 20;
/// Output is sent once this much has gathered. A client that does not read then holds up only itself.
const FLUSH: usize = 64 << 10;

/// How an operation's reply is put to the client.
#[derive(Clone, Copy)]
pub enum Shape {
    /// A flag as 0 or 1, and a TTL in milliseconds.
    Plain,
    /// A flag as OK or null.
    Status,
    Seconds,
    /// Adds a flag to the count, and says nothing.
    Counted,
}

pub enum Step {
    Say(Frame),
    Speak(Protocol),
    Run(CacheId, Operation, Shape),
    /// Says the count, or OK, for the counted operations before it; or the first of their errors.
    Total {
        as_ok: bool,
    },
}

pub struct Pipeline {
    steps: VecDeque<Step>,
    protocol: Protocol,
    window: usize,
    count: Result<i64, Frame>,
}

impl Default for Pipeline {
    fn default() -> Self {
        Self { steps: VecDeque::new(), protocol: Protocol::default(), window: 16, count: Ok(0) }
    }
}

impl Pipeline {
    pub fn push(&mut self, step: Step) {
        self.steps.push_back(step);
    }

    pub async fn run(&mut self, driver: &Arc<Driver>, stream: &mut TcpStream) -> io::Result<()> {
        let mut out = Vec::new();
        while !self.steps.is_empty() {
            let (length, operations) = self.next_group();
            let mut answers = driver.start_all(operations).await.into_iter();
            let mut largest = 1;
            for _ in 0..length {
                let frame = match self.steps.pop_front() {
                    Some(Step::Say(frame)) => frame,
                    Some(Step::Total { as_ok }) => match std::mem::replace(&mut self.count, Ok(0)) {
                        Ok(count) if !as_ok => Frame::Integer(count),
                        result => result.err().unwrap_or(OK),
                    },
                    Some(Step::Run(.., shape)) if let Some(answer) = answers.next() => {
                        match (frame(answer.get().await, shape), shape) {
                            (frame, Shape::Counted) => {
                                self.count = self.count.clone().and_then(|count| match frame {
                                    Frame::Integer(flag) => Ok(count + flag),
                                    error => Err(error),
                                });
                                continue;
                            }
                            (frame, _) => frame,
                        }
                    }
                    Some(Step::Speak(protocol)) => {
                        self.protocol = protocol;
                        continue;
                    }
                    Some(Step::Run(..)) | None => continue,
                };
                let before = out.len();
                frame.write(self.protocol, &mut out);
                largest = largest.max(out.len() - before);
                if out.len() >= FLUSH {
                    stream.write_all(&std::mem::take(&mut out)).await?;
                }
            }
            self.window = (REPLY_BYTES / largest).clamp(1, MAX_WINDOW.min(2 * self.window));
        }
        self.steps.shrink_to(64);
        stream.write_all(&out).await
    }

    /// How many of the next steps can run together, and their operations. A read and a write of one key cannot,
    /// since they may go to different copies.
    fn next_group(&self) -> (usize, Vec<(CacheId, Operation)>) {
        let (mut operations, mut reads) = (Vec::new(), HashMap::new());
        let fits = |step: &&Step| {
            let Step::Run(cache, operation, _) = step else { return true };
            let is_read = operation.command.is_read();
            let fits = operations.len() < self.window
                && *reads.entry((*cache, operation.key.clone())).or_insert(is_read) == is_read;
            operations.extend(fits.then(|| (*cache, operation.clone())));
            fits
        };
        (self.steps.iter().take_while(fits).count(), operations)
    }
}

fn frame(reply: Reply, shape: Shape) -> Frame {
    match (reply, shape) {
        (Reply::Value(value), _) => value.map_or(Frame::Null, Frame::Bulk),
        (Reply::Flag(true), Shape::Status) => OK,
        (Reply::Flag(false), Shape::Status) => Frame::Null,
        (Reply::Flag(flag), _) => Frame::Integer(flag.into()),
        (Reply::Integer(number), _) => Frame::Integer(number),
        (Reply::Ttl(Ttl::NoItem), _) => Frame::Integer(-2),
        (Reply::Ttl(Ttl::Forever), _) => Frame::Integer(-1),
        (Reply::Ttl(Ttl::Millis(millis)), Shape::Seconds) => Frame::Integer((millis.saturating_add(500) / 1000) as i64),
        (Reply::Ttl(Ttl::Millis(millis)), _) => Frame::Integer(i64::try_from(millis).unwrap_or(i64::MAX)),
        (Reply::Failed(failure @ Failure::OutOfMemory), _) => Frame::error(format_args!("OOM {failure}")),
        (Reply::Failed(failure), _) => Frame::error(format_args!("ERR {failure}")),
    }
}
