//! Runs a connection's single operations, many at a time, and writes the replies in order.

use std::{collections::VecDeque, io, sync::atomic::Ordering::Relaxed};

use larder_partition::{Command, Form, Operation, RequestOptions};
use larder_placement::{CacheId, Database};
use larder_redis::{Frame, Gather, OK, Shape};
use larder_values::{Part, Reply};
use rustc_hash::FxHashMap;

use super::{
    databases::stored_operation,
    executor::Executor,
    sink::{FLUSH, Sink},
};
use crate::{
    core::{Answer, Core},
    memory::Share,
};

/// The most operations that one connection has under way. Large replies narrow that, to keep them within
/// `REPLY_BYTES`, and it widens only by doubling.
pub const MAX_WINDOW: usize = 512;
const REPLY_BYTES: usize = 256 << 10;
/// The room that any reply is given. A longer one than it has room for costs another round trip.
const LEAST_ROOM: usize = 512;
/// With more connections than this, none keeps the queues that a pipeline has needed.
const FEW_CONNECTIONS: usize = 128;
/// Writes that would have to go in more turns than this, to keep their order, go as one transaction.
const FEW_TURNS: usize = 3;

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
    pub fn len(&self) -> usize {
        self.steps.len()
    }

    pub fn say(&mut self, frame: Frame) {
        self.steps.push_back(Step::Say(frame));
    }

    pub fn push(&mut self, database: Database, operation: Operation, shape: Shape) {
        self.operations.push_back(stored_operation(database, operation));
        self.steps.push_back(Step::Run(Some(shape)));
    }

    /// `begin_each`, `push_each` and `end_each` add the operations of one command on several keys. The pipeline may run in between.
    pub fn begin_each(&mut self, gather: Gather, count: usize) {
        if gather == Gather::Values {
            self.say(Frame::ArrayOf(count));
        }
    }

    pub fn push_each(&mut self, database: Database, operation: Operation, gather: Gather) {
        self.operations.push_back(stored_operation(database, operation));
        self.steps.push_back(Step::Run((gather == Gather::Values).then_some(Shape::Lenient)));
    }

    pub fn end_each(&mut self, gather: Gather) {
        if gather != Gather::Values {
            self.steps.push_back(Step::Total(gather));
        }
    }

    /// Gives back what a long pipeline has made it grow to.
    pub fn shrink(&mut self, keeps_some: bool) {
        self.steps.shrink_to(if keeps_some { 64 } else { 4 });
        self.operations.shrink_to(if keeps_some { 32 } else { 4 });
    }

    /// The last replies may be left in the sink.
    pub async fn run(&mut self, executor: &Executor, sink: &mut impl Sink) -> io::Result<()> {
        let mut may_join = true;
        while !self.steps.is_empty() {
            self.run_group(executor, sink, &mut may_join).await?;
            self.window = MAX_WINDOW.min(2 * self.window);
        }
        self.shrink(executor.core().memory.connections() <= FEW_CONNECTIONS);
        Ok(())
    }

    /// How many operations are to run next, and their answers if they have had to run as a transaction.
    async fn keep_order(
        &mut self,
        executor: &Executor,
        length: usize,
        may_join: &mut bool,
    ) -> (usize, Option<Vec<Answer>>) {
        let group = &self.operations.make_contiguous()[..length];
        let first = turns(group).next().unwrap_or(length);
        if first == length {
            return (length, None);
        }
        let map = executor.core().map();
        let is_plain = |cache: CacheId| map.cache(cache).is_some_and(|it| !it.may_write_through());
        let joined =
            &group[..group.iter().take_while(|(cache, it)| !it.command.may_be_long() && is_plain(*cache)).count()];
        if !*may_join || turns(joined).count() < FEW_TURNS {
            return (first, None);
        }
        drop(map);
        let replies = executor.transactions.run_operations(joined).await;
        *may_join = replies.is_some();
        replies.map_or((first, None), |replies| (joined.len(), Some(replies.into_iter().map(Answer::Ready).collect())))
    }

    async fn run_group(&mut self, executor: &Executor, sink: &mut impl Sink, may_join: &mut bool) -> io::Result<()> {
        let core = executor.core();
        let usual = &core.memory.usual_reply;
        let expected = self.expected.unwrap_or_else(|| usual.load(Relaxed));
        let each = LEAST_ROOM.max(expected + expected / 4);
        // A store is asked once for the misses of one group, so small groups would cost it many calls.
        let has_store = |(cache, _): &(CacheId, Operation)| {
            core.map().cache(*cache).is_some_and(|cache| cache.settings.store.is_some())
        };
        let is_cut_short = self.window < self.operations.len();
        let window =
            if is_cut_short && self.operations.front().is_some_and(has_store) { MAX_WINDOW } else { self.window };
        let length = self.next_group(window.min(REPLY_BYTES / each).max(1));
        let may_wake = self.operations.iter().take(length).skip(1).any(|(_, operation)| operation.command.may_wake());
        let (length, joined) =
            if may_wake { Box::pin(self.keep_order(executor, length, may_join)).await } else { (length, None) };
        let operations = Vec::from_iter(self.operations.drain(..length));
        let fetching = operations.iter().filter(|(_, operation)| fetches(operation)).count();
        if fetching * each > FLUSH {
            sink.hold(core.memory.replies.take(fetching * each).await);
        }
        let options = RequestOptions {
            room: each.max(FLUSH / fetching.max(1)) as u32,
            form: Form::Parts,
            ..RequestOptions::NONE
        };
        let long = Vec::from_iter(operations.iter().map(|it| it.1.command.may_be_long().then(|| it.clone())));
        let options_of = |operation: &Operation| match &operation.command {
            command if command.may_be_long() => options,
            _ if fetches(operation) => RequestOptions { form: Form::Whole, ..options },
            _ => RequestOptions::NONE,
        };
        let answers = if let Some(answers) = joined { answers } else { core.submit(operations, options_of).await };
        let mut answers = answers.into_iter().zip(long);
        let mut largest = 0;
        while let Some(step) = self.steps.pop_front_if(|step| answers.len() > 0 || !matches!(step, Step::Run(_))) {
            let mut reply_memory = Share::default();
            match step {
                Step::Say(frame) => sink.say(&frame),
                Step::Total(gather) => sink.say(&match std::mem::replace(&mut self.count, Ok(0)) {
                    Ok(count) if gather == Gather::Count => Frame::Integer(count),
                    result => result.err().unwrap_or(OK),
                }),
                Step::Run(shape) => {
                    let Some((answer, operation)) = answers.next() else { break };
                    let (reply, share) = core.reply(answer).await;
                    largest = largest.max(reply.size());
                    match (reply, shape, operation) {
                        (Reply::Part(part), Some(shape), Some(operation)) => {
                            Box::pin(write_parts(core, sink, (*part, share), operation, &shape)).await?;
                        }
                        (reply, Some(shape), _) => {
                            sink.say(&shape.frame(reply));
                            reply_memory = share;
                        }
                        (reply, None, _) => self.add_to_count(Shape::Plain.frame(reply)),
                    }
                }
            }
            if sink.is_full() {
                sink.flush(reply_memory).await?;
            }
        }
        if fetching > 0 {
            self.expected = Some(largest.max(expected - expected / 16));
            usual.store(largest.max(usual.load(Relaxed) / 256 * 255), Relaxed);
        }
        sink.release().await
    }

    fn add_to_count(&mut self, frame: Frame) {
        match (frame, &mut self.count) {
            (Frame::Integer(flag), Ok(count)) => *count += flag,
            (error, count @ Ok(_)) => *count = Err(error),
            (_, Err(_)) => {}
        }
    }

    /// How many of the next operations can run together. A read and a write of one key cannot, since they may go to
    /// different copies.
    fn next_group(&self, window: usize) -> usize {
        let group = || self.operations.iter().take(window);
        let reads = |length: usize| group().take(length).filter(|(_, operation)| operation.command.is_read()).count();
        let mut length = group().len();
        let mut kinds = FxHashMap::default();
        if (1..length).contains(&reads(length)) {
            let agrees = |&(cache, operation): &&(CacheId, Operation)| {
                *kinds.entry((*cache, operation.key.clone())).or_insert(operation.command.is_read())
                    == operation.command.is_read()
            };
            length = group().take_while(agrees).count();
        }
        length
    }
}

/// Where the operations must be cut, so that none which can wake another client is seen before an earlier write. Only
/// those on one key keep their order by themselves.
fn turns(operations: &[(CacheId, Operation)]) -> impl Iterator<Item = usize> {
    let mut first = None;
    let mut are_apart = false;
    let writes = operations.iter().enumerate().filter(|(_, (_, operation))| !operation.command.is_read());
    writes.filter_map(move |(at, (cache, Operation { key, command }))| {
        are_apart |= *first.get_or_insert((cache, key)) != (cache, key);
        let is_cut = are_apart && command.may_wake();
        if is_cut {
            first = Some((cache, key));
            are_apart = false;
        }
        is_cut.then_some(at)
    })
}

/// Whether the reply may have values in it.
fn fetches(operation: &Operation) -> bool {
    !matches!(
        operation.command,
        Command::Set { get: false, .. } | Command::Increment(_) | Command::Delete | Command::Expire(..)
    )
}

/// Writes a long reply as its parts come. Once it has begun, a failure can only be told by closing the connection.
async fn write_parts(
    core: &Core,
    sink: &mut impl Sink,
    (mut part, mut share): (Part, Share),
    operation: (CacheId, Operation),
    shape: &Shape,
) -> io::Result<()> {
    let mut is_first = true;
    loop {
        let Part { version, total, next, piece } = part;
        let reply = Reply::from(piece);
        let room = reply.size() + reply.size() / 4;
        sink.say_part(&shape.frame(reply), total as usize, [is_first, next.is_none()]);
        is_first = false;
        sink.flush(share).await?;
        let Some(from) = next else { return Ok(()) };

        // Without a share it asks for no more than any reply may take, and waits for room once it knows how much.
        let ahead = core.memory.replies.try_take(room);
        let room = if ahead.is_some() { room } else { FLUSH };
        let options = RequestOptions { room: room as u32, form: Form::Resume(version, from), ..RequestOptions::NONE };
        let answer = core.submit(vec![operation.clone()], |_| options).await.swap_remove(0);
        (part, share) = match core.reply(answer).await {
            (Reply::Part(part), share) => (*part, ahead.filter(|_| share.is_empty()).unwrap_or(share)),
            (other, _) => {
                tracing::warn!(cause = ?shape.frame(other), "a long reply cannot be finished, so its connection is closed");
                return Err(io::ErrorKind::Interrupted.into());
            }
        };
    }
}
