//! Runs a connection's single operations, many at a time, and writes the replies in order.

use std::{
    collections::VecDeque,
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use larder_placement::{CacheId, Database};
use larder_replication::{Command, Form, Operation, Reply, Terms};
use larder_resp::{Frame, Gather, OK, Shape};
use larder_values::Part;
use rustc_hash::FxHashMap;

use super::{
    Server,
    databases::stored_operation,
    transactions,
    wire::{FLUSH, Wire},
};
use crate::{
    driver::{Answer, Driver},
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
    pub fn steps(&self) -> usize {
        self.steps.len()
    }

    pub fn say(&mut self, frame: Frame) {
        self.steps.push_back(Step::Say(frame));
    }

    pub fn push(&mut self, database: Database, operation: Operation, shape: Shape) {
        self.operations.push_back(stored_operation(database, operation));
        self.steps.push_back(Step::Run(Some(shape)));
    }

    pub fn push_each(&mut self, database: Database, operations: Vec<Operation>, gather: Gather) {
        let is_listed = gather == Gather::Values;
        self.steps.extend(is_listed.then_some(Step::Say(Frame::ArrayOf(operations.len()))));
        self.steps.extend(operations.iter().map(|_| Step::Run(is_listed.then_some(Shape::Lenient))));
        self.steps.extend((!is_listed).then_some(Step::Total(gather)));
        self.operations.extend(operations.into_iter().map(|operation| stored_operation(database, operation)));
    }

    /// Gives back what a long pipeline has made it grow to.
    pub fn shrink(&mut self, keeps_some: bool) {
        self.steps.shrink_to(if keeps_some { 64 } else { 4 });
        self.operations.shrink_to(if keeps_some { 32 } else { 4 });
    }

    /// The last replies may be left in the wire's buffer.
    pub async fn run(&mut self, server: &Server, wire: &mut Wire<'_>) -> io::Result<()> {
        let (driver, mut may_join) = (&server.driver, true);
        while !self.steps.is_empty() {
            self.run_group(server, wire, &mut may_join).await?;
            self.window = MAX_WINDOW.min(2 * self.window);
        }
        self.shrink(driver.memory.connections.load(Relaxed) <= FEW_CONNECTIONS);
        Ok(())
    }

    /// How many operations are to run next, and their answers if they have had to run as a transaction.
    async fn keep_order(
        &mut self,
        server: &Server,
        length: usize,
        may_join: &mut bool,
    ) -> (usize, Option<Vec<Answer>>) {
        let group = &self.operations.make_contiguous()[..length];
        let first = turns(group).next().unwrap_or(length);
        if first == length {
            return (length, None);
        }
        let map = server.driver.map();
        let is_plain = |cache: CacheId| map.cache(cache).is_some_and(|it| !it.may_write_through());
        let joined =
            &group[..group.iter().take_while(|(cache, it)| !it.command.may_be_long() && is_plain(*cache)).count()];
        if !*may_join || turns(joined).count() < FEW_TURNS {
            return (first, None);
        }
        drop(map);
        let replies = transactions::run_all(server, joined).await;
        *may_join = replies.is_some();
        replies.map_or((first, None), |replies| (joined.len(), Some(replies.into_iter().map(Answer::Ready).collect())))
    }

    async fn run_group(&mut self, server: &Server, wire: &mut Wire<'_>, may_join: &mut bool) -> io::Result<()> {
        let (driver, usual) = (&server.driver, &server.driver.memory.usual_reply);
        let expected = self.expected.unwrap_or_else(|| usual.load(Relaxed));
        let each = LEAST_ROOM.max(expected + expected / 4);
        // A store is asked once for the misses of one group, so small groups would cost it many calls.
        let has_store = |(cache, _): &(CacheId, Operation)| {
            driver.map().cache(*cache).is_some_and(|cache| cache.settings.store.is_some())
        };
        let is_cut_short = self.window < self.operations.len();
        let window =
            if is_cut_short && self.operations.front().is_some_and(has_store) { MAX_WINDOW } else { self.window };
        let length = self.next_group(window.min(REPLY_BYTES / each).max(1));
        let may_wake = self.operations.iter().take(length).skip(1).any(|(_, operation)| operation.command.may_wake());
        let (length, joined) =
            if may_wake { Box::pin(self.keep_order(server, length, may_join)).await } else { (length, None) };
        let operations = Vec::from_iter(self.operations.drain(..length));
        let fetching = operations.iter().filter(|(_, operation)| fetches(operation)).count();
        let is_large = fetching * each > FLUSH;
        let _share = if is_large { driver.memory.replies.take(fetching * each).await } else { Share::default() };
        let terms = Terms { room: each.max(FLUSH / fetching.max(1)) as u32, form: Form::Parts, ..Terms::NONE };
        let long = Vec::from_iter(operations.iter().map(|it| it.1.command.may_be_long().then(|| it.clone())));
        let terms_of = |operation: &Operation| match &operation.command {
            command if command.may_be_long() => terms,
            _ if fetches(operation) => Terms { form: Form::Whole, ..terms },
            _ => Terms::NONE,
        };
        let answers = if let Some(answers) = joined { answers } else { driver.start_all(operations, terms_of).await };
        let (mut answers, mut largest) = (answers.into_iter().zip(long), 0);
        while let Some(step) = self.steps.pop_front_if(|step| answers.len() > 0 || !matches!(step, Step::Run(_))) {
            let mut holds_memory = is_large;
            match step {
                Step::Say(frame) => wire.say(&frame),
                Step::Total(gather) => wire.say(&match std::mem::replace(&mut self.count, Ok(0)) {
                    Ok(count) if gather == Gather::Count => Frame::Integer(count),
                    result => result.err().unwrap_or(OK),
                }),
                Step::Run(shape) => {
                    let Some((answer, operation)) = answers.next() else { break };
                    let (reply, share) = answer.get(driver).await;
                    (largest, holds_memory) = (largest.max(reply.size()), is_large || reply.size() > FLUSH);
                    match (reply, shape, operation) {
                        (Reply::Part(part), Some(shape), Some(operation)) => {
                            Box::pin(write_parts(driver, wire, (*part, share), operation, &shape)).await?;
                        }
                        (reply, Some(shape), _) => {
                            wire.say(&shape.frame(reply));
                            if wire.out.len() >= FLUSH {
                                wire.flush(holds_memory).await?;
                            }
                        }
                        (reply, None, _) => self.add_to_count(Shape::Plain.frame(reply)),
                    }
                }
            }
            if wire.out.len() >= FLUSH {
                wire.flush(holds_memory).await?;
            }
        }
        if fetching > 0 {
            self.expected = Some(largest.max(expected - expected / 16));
            usual.store(largest.max(usual.load(Relaxed) / 256 * 255), Relaxed);
        }
        Ok(())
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
        let (mut length, mut kinds) = (group().len(), FxHashMap::default());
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
    let (mut first, mut are_apart) = (None, false);
    let writes = operations.iter().enumerate().filter(|(_, (_, operation))| !operation.command.is_read());
    writes.filter_map(move |(at, (cache, Operation { key, command }))| {
        are_apart |= *first.get_or_insert((cache, key)) != (cache, key);
        let is_cut = are_apart && command.may_wake();
        if is_cut {
            (first, are_apart) = (Some((cache, key)), false);
        }
        is_cut.then_some(at)
    })
}

/// Whether its reply may have values in it.
fn fetches(operation: &Operation) -> bool {
    !matches!(
        operation.command,
        Command::Set { get: false, .. } | Command::Increment(_) | Command::Delete | Command::Expire(..)
    )
}

/// Writes a long reply as its parts come. Once it has begun, a failure can only be told by closing the connection.
async fn write_parts(
    driver: &Arc<Driver>,
    wire: &mut Wire<'_>,
    (mut part, mut share): (Part, Share),
    operation: (CacheId, Operation),
    shape: &Shape,
) -> io::Result<()> {
    let mut is_first = true;
    loop {
        let Part { version, total, next, piece } = part;
        let (reply, ends) = (Reply::from(piece), [std::mem::take(&mut is_first), next.is_none()]);
        let room = reply.size() + reply.size() / 4;
        shape.frame(reply).write_part(wire.protocol, total as usize, ends, &mut wire.out);
        wire.flush(true).await?;
        let Some(from) = next else { return Ok(()) };
        drop(share);
        let terms = Terms { room: room as u32, form: Form::Resume(version, from), ..Terms::NONE };
        // Without a share it asks for no more than any reply may take, and waits for room once it knows how much.
        let ahead = driver.memory.replies.try_take(room);
        let terms = Terms { room: if ahead.is_some() { terms.room } else { FLUSH as u32 }, ..terms };
        (part, share) = match driver
            .start_all(vec![operation.clone()], |_| terms)
            .await
            .swap_remove(0)
            .get(driver)
            .await
        {
            (Reply::Part(part), share) => (*part, ahead.filter(|_| share.is_empty()).unwrap_or(share)),
            (other, _) => {
                tracing::warn!(cause = ?shape.frame(other), "a long reply cannot be finished, so its connection is closed");
                return Err(io::ErrorKind::Interrupted.into());
            }
        };
    }
}
