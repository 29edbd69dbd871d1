//! Runs a connection's commands, many at a time, and writes the replies in order.

use std::{
    collections::{HashMap, VecDeque},
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use larder_placement::CacheId;
use larder_replication::Operation;
use tokio::{io::AsyncWriteExt, net::TcpStream, time::timeout};

use super::{
    frame::{Frame, OK, Protocol},
    scan::Walk,
    shape::Shape,
};
use crate::{
    driver::{Answer, Driver},
    memory::{SLOW_CLIENT, Share},
};

/// The most operations that one connection has under way. Large replies narrow that, to keep them within
/// `REPLY_BYTES`, and it widens only by doubling.
const MAX_WINDOW: usize = 512;
const REPLY_BYTES: usize = 256 << 10;
/// Output is sent once this much has gathered. Replies that are expected to be larger need a share of memory first.
const FLUSH: usize = 16 << 10;

pub enum Step {
    Say(Frame),
    Speak(Protocol),
    Run(CacheId, Operation, Shape),
    /// Says the count, or OK, for the counted operations before it; or the first of their errors.
    Total {
        as_ok: bool,
    },
    Scan(CacheId, Box<Walk>),
}

pub struct Pipeline {
    steps: VecDeque<Step>,
    protocol: Protocol,
    window: usize,
    /// The size of this connection's largest recent reply to a read.
    expected: Option<usize>,
    count: Result<i64, Frame>,
}

impl Default for Pipeline {
    fn default() -> Self {
        Self { steps: VecDeque::new(), protocol: Protocol::default(), window: 4, expected: None, count: Ok(0) }
    }
}

impl Pipeline {
    pub fn push(&mut self, step: Step) {
        self.steps.push_back(step);
    }

    pub async fn run(&mut self, driver: &Arc<Driver>, stream: &mut TcpStream) -> io::Result<()> {
        let (mut out, usual) = (Vec::new(), &driver.memory.usual_reply);
        while !self.steps.is_empty() {
            let expected = self.expected.unwrap_or_else(|| usual.load(Relaxed));
            let (length, operations) = self.next_group(self.window.min(REPLY_BYTES / expected.max(1)).max(1));
            let reads = operations.iter().filter(|(_, operation)| operation.command.is_read()).count();
            let is_large = reads * expected > FLUSH;
            let _share = if is_large { driver.memory.replies.take(reads * expected).await } else { Share::default() };
            let (mut answers, mut largest) = (driver.start_all(operations).await.into_iter(), 0);
            for _ in 0..length {
                let Some(frame) = self.next_frame(driver, &mut answers).await else { continue };
                let before = out.len();
                frame.write(self.protocol, &mut out);
                drop(frame);
                largest = largest.max(out.len() - before);
                if out.len() >= FLUSH {
                    // A client that does not read holds up only itself, unless it has memory that others wait for.
                    let write = stream.write_all(&out);
                    if is_large { timeout(SLOW_CLIENT, write).await? } else { write.await }?;
                    out = Vec::new();
                }
            }
            if reads > 0 {
                self.expected = Some(largest.max(expected - expected / 16));
                usual.store(largest.max(usual.load(Relaxed) / 256 * 255), Relaxed);
            }
            self.window = MAX_WINDOW.min(2 * self.window);
        }
        self.steps.shrink_to(64);
        stream.write_all(&out).await
    }

    async fn next_frame(&mut self, driver: &Arc<Driver>, answers: &mut impl Iterator<Item = Answer>) -> Option<Frame> {
        match self.steps.pop_front()? {
            Step::Say(frame) => Some(frame),
            Step::Scan(cache, walk) => {
                Some(walk.run(driver, cache).await.unwrap_or_else(|failure| super::shape::failed(&failure)))
            }
            Step::Speak(protocol) => {
                self.protocol = protocol;
                None
            }
            Step::Total { as_ok } => Some(match std::mem::replace(&mut self.count, Ok(0)) {
                Ok(count) if !as_ok => Frame::Integer(count),
                result => result.err().unwrap_or(OK),
            }),
            Step::Run(.., Shape::Counted) => {
                match (Shape::Counted.frame(answers.next()?.get().await), &mut self.count) {
                    (Frame::Integer(flag), Ok(count)) => *count += flag,
                    (error, Ok(_)) => self.count = Err(error),
                    (_, Err(_)) => {}
                }
                None
            }
            Step::Run(.., shape) => Some(shape.frame(answers.next()?.get().await)),
        }
    }

    /// How many of the next steps can run together, and their operations. A read and a write of one key cannot,
    /// since they may go to different copies. A scan reads every key, so it ends the group.
    fn next_group(&self, window: usize) -> (usize, Vec<(CacheId, Operation)>) {
        let (mut operations, mut reads, mut scans) = (Vec::new(), HashMap::new(), false);
        let fits = |step: &&Step| {
            scans |= matches!(step, Step::Scan(..));
            let Step::Run(cache, operation, _) = step else { return true };
            let is_read = operation.command.is_read();
            let fits = !scans
                && operations.len() < window
                && *reads.entry((*cache, operation.key.clone())).or_insert(is_read) == is_read;
            operations.extend(fits.then(|| (*cache, operation.clone())));
            fits
        };
        (self.steps.iter().take_while(fits).count(), operations)
    }
}
