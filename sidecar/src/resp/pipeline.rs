//! Runs a connection's single operations, many at a time, and writes the replies in order.

use std::{
    collections::VecDeque,
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use larder_placement::CacheId;
use larder_replication::Operation;
use larder_resp::{Frame, Gather, OK, Shape};
use rustc_hash::FxHashMap;

use super::wire::{FLUSH, Wire};
use crate::{driver::Driver, memory::Share};

/// The most operations that one connection has under way. Large replies narrow that, to keep them within
/// `REPLY_BYTES`, and it widens only by doubling.
pub const MAX_WINDOW: usize = 512;
const REPLY_BYTES: usize = 256 << 10;

enum Step {
    Say(Frame),
    /// The reply of the next operation, or with no shape its flag added to the count.
    Run(Option<Shape>),
    /// Says the count, or OK, for the counted operations before it; or the first of their errors.
    Total(Gather),
}

pub struct Pipeline {
    steps: VecDeque<Step>,
    operations: VecDeque<(CacheId, Operation)>,
    window: usize,
    /// The size of this connection's largest recent reply to a read.
    expected: Option<usize>,
    count: Result<i64, Frame>,
}

impl Default for Pipeline {
    fn default() -> Self {
        Self { steps: VecDeque::new(), operations: VecDeque::new(), window: 4, expected: None, count: Ok(0) }
    }
}

impl Pipeline {
    pub fn steps(&self) -> usize {
        self.steps.len()
    }

    pub fn say(&mut self, frame: Frame) {
        self.steps.push_back(Step::Say(frame));
    }

    pub fn push(&mut self, cache: CacheId, operation: Operation, shape: Shape) {
        self.operations.push_back((cache, operation));
        self.steps.push_back(Step::Run(Some(shape)));
    }

    pub fn push_each(&mut self, cache: CacheId, operations: Vec<Operation>, gather: Gather) {
        let is_listed = gather == Gather::Values;
        self.steps.extend(is_listed.then_some(Step::Say(Frame::ArrayOf(operations.len()))));
        self.steps.extend(operations.iter().map(|_| Step::Run(is_listed.then_some(Shape::Lenient))));
        self.steps.extend((!is_listed).then_some(Step::Total(gather)));
        self.operations.extend(operations.into_iter().map(|operation| (cache, operation)));
    }

    /// The last replies may be left in the wire's buffer.
    pub async fn run(&mut self, driver: &Arc<Driver>, wire: &mut Wire<'_>) -> io::Result<()> {
        let usual = &driver.memory.usual_reply;
        while !self.steps.is_empty() {
            let expected = self.expected.unwrap_or_else(|| usual.load(Relaxed));
            let (length, reads) = self.next_group(self.window.min(REPLY_BYTES / expected.max(1)).max(1));
            let is_large = reads * expected > FLUSH;
            let _share = if is_large { driver.memory.replies.take(reads * expected).await } else { Share::default() };
            let (mut answers, mut largest) =
                (driver.start_all(self.operations.drain(..length).collect()).await.into_iter(), 0);
            while let Some(step) = self.steps.pop_front_if(|step| answers.len() > 0 || !matches!(step, Step::Run(_))) {
                let frame = match step {
                    Step::Say(frame) => frame,
                    Step::Total(gather) => match std::mem::replace(&mut self.count, Ok(0)) {
                        Ok(count) if gather == Gather::Count => Frame::Integer(count),
                        result => result.err().unwrap_or(OK),
                    },
                    Step::Run(shape) => {
                        let Some(answer) = answers.next() else { break };
                        match (shape.as_ref().unwrap_or(&Shape::Plain).frame(answer.get().await), &mut self.count) {
                            (frame, _) if shape.is_some() => frame,
                            (frame, count) => {
                                match (frame, &mut *count) {
                                    (Frame::Integer(flag), Ok(count)) => *count += flag,
                                    (error, Ok(_)) => *count = Err(error),
                                    (_, Err(_)) => {}
                                }
                                continue;
                            }
                        }
                    }
                };
                let before = wire.out.len();
                wire.say(&frame);
                drop(frame);
                largest = largest.max(wire.out.len() - before);
                if wire.out.len() >= FLUSH {
                    wire.flush(is_large).await?;
                }
            }
            if reads > 0 {
                self.expected = Some(largest.max(expected - expected / 16));
                usual.store(largest.max(usual.load(Relaxed) / 256 * 255), Relaxed);
            }
            self.window = MAX_WINDOW.min(2 * self.window);
        }
        self.steps.shrink_to(64);
        self.operations.shrink_to(32);
        Ok(())
    }

    /// How many of the next operations can run together, and how many of those are reads. A read and a write of one
    /// key cannot, since they may go to different copies.
    fn next_group(&self, window: usize) -> (usize, usize) {
        let group = || self.operations.iter().take(window);
        let reads = |length: usize| group().take(length).filter(|(_, operation)| operation.command.is_read()).count();
        let (mut length, mut kinds) = (group().len(), FxHashMap::default());
        if (1..length).contains(&reads(length)) {
            let agrees = |&(cache, operation): &&(CacheId, Operation)| {
                *kinds.entry((*cache, operation.key.clone())).or_insert(operation.command.is_read())
                    == operation.command.is_read()
            };
            length = group().take_while(agrees).count();
        }
        (length, reads(length))
    }
}
