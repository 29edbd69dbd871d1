//! Commands on keys. One whose keys share a partition runs there as a program, and so atomically.

use std::sync::Arc;

use bytes::Bytes;
use larder_placement::{Cache, CacheId};
use larder_replication::{Atomic, Command, Failure, Interpreter, Operation, Reply, Seq, WaitId};
use larder_resp::{
    Frame, Keys, OK, Outcome, Plan, Program, Spec, failed, lookup,
    script::{self, sha1},
    words::{lower, quoted, unknown_subcommand, wrong_arity},
};

use super::{
    connection::{Connection, Stop},
    session::database,
};
use crate::{
    broadcast::{Question, ask_all},
    clock,
    driver::Driver,
    memory::{ReplyRoom, Reservation},
};

/// Keys, each with the version that it is to have.
type Watched = Vec<(Bytes, Option<Seq>)>;

/// The whole cluster, one operation at a time.
pub struct Anywhere<'a> {
    driver: &'a Arc<Driver>,
    cache: CacheId,
    turn: Option<WaitId>,
    /// For the large values that have come from other members.
    borrowed: Reservation,
    bytes: usize,
}

impl<'a> Anywhere<'a> {
    pub fn new(driver: &'a Arc<Driver>, cache: CacheId, turn: Option<WaitId>) -> Self {
        Self { driver, cache, turn, borrowed: Reservation::new(driver), bytes: 0 }
    }
}

impl Keys for Anywhere<'_> {
    async fn run(&mut self, other: Option<i64>, operation: Operation) -> Result<Reply, Frame> {
        let cache =
            other.map_or(Ok(self.cache), |number| database(&self.driver.map(), number).map(|cache| cache.id))?;
        let is_copied =
            operation.command != Command::Borrow || self.driver.view().locate(cache, &operation.key).is_none();
        let reply = self.driver.run_in_turn(cache, operation, self.turn).await.map_err(|failure| failed(&failure))?;
        self.bytes += if is_copied || !matches!(reply, Reply::Whole(_)) { reply.size() } else { 0 };
        if self.bytes > self.driver.memory.max_value() && !self.borrowed.grow_to(self.bytes).await {
            return Err(failed(&Failure::OutOfMemory));
        }
        Ok(reply)
    }

    fn limit(&self) -> usize {
        self.driver.memory.max_collection()
    }
}

pub fn share_a_partition<'a>(cache: &Cache, keys: impl IntoIterator<Item = &'a Bytes>) -> bool {
    let mut partitions = keys.into_iter().map(|key| cache.route(key).partition);
    partitions.next().is_none_or(|first| partitions.all(|other| other == first))
}

impl Connection<'_> {
    /// Makes an EVALSHA an EVAL, since a key's primary may not know the script, and remembers that of an EVAL.
    pub(super) async fn plan(&self, mut spec: Spec, words: &mut [Bytes]) -> Result<Plan, Frame> {
        if let Some(rest) = spec.name.strip_prefix("evalsha") {
            let unknown = || Frame::error("NOSCRIPT No matching script. Please use EVAL.");
            (words[0], words[1]) =
                (format!("eval{rest}").into(), self.driver.broadcast.script(&words[1]).ok_or_else(unknown)?);
            spec = lookup(words)?;
        } else if spec.name.starts_with("eval") {
            Box::pin(self.load_script(&words[1])).await?;
        }
        match spec.plan(&words[1..], clock::unix_millis())? {
            Plan::Transfer { from, to, database, .. } if from == to && database == Some(self.session.database) => {
                Err(Frame::error("ERR source and destination objects are the same"))
            }
            plan => Ok(plan),
        }
    }

    pub(super) async fn run_on_keys(&mut self, spec: Spec, mut words: Vec<Bytes>) -> Result<(), Stop> {
        if spec.may_block {
            // They would keep the whole buffer of input for as long as it waits.
            words = words.iter().map(|word| Bytes::copy_from_slice(word)).collect();
        }
        let (plan, map) = (self.plan(spec, &mut words).await?, self.driver.map());
        let cache = database(&map, self.session.database)?;
        let (id, is_known) = (cache.id, !map.protocol.is_first() || plan.is_classic());
        match plan {
            Plan::Say(frame) => self.pipeline.say(frame),
            Plan::One(operation, shape) => self.pipeline.push(id, operation, shape),
            Plan::Each(operations, gather)
                if operations.len() == 1 || !share_a_partition(cache, operations.iter().map(|it| &it.key)) =>
            {
                self.pipeline.push_each(id, operations, gather);
            }
            plan if !is_known && (!plan.is_read() || matches!(plan, Plan::Take(_, Some(_)))) => {
                return Err(Failure::OldSidecars.into());
            }
            Plan::Take(take, Some(patience)) if self.may_block => {
                drop(map);
                return Box::pin(self.block(id, *take, &words, patience)).await;
            }
            plan if is_known && !plan.roams() && !plan.takes_one_step() && share_a_partition(cache, plan.keys()) => {
                let (keys, is_read) = (plan.keys().into_iter().cloned().collect(), plan.is_read());
                let replies = Box::pin(self.run_program(id, (keys, Vec::new()), vec![words], (is_read, None))).await?;
                replies.into_iter().flatten().for_each(|reply| self.wire.say(&reply));
            }
            plan if plan.needs_isolation() => return Err(Failure::Apart.into()),
            plan => {
                self.drain().await?;
                let mut anywhere = Anywhere::new(self.driver, id, None);
                let (frame, room) = Box::pin(ReplyRoom::run(&self.driver.memory, plan.evaluate(&mut anywhere))).await;
                self.wire.say(&frame?);
                self.reply_room = Some(room);
            }
        }
        Ok(())
    }

    /// Each command's reply, or `None` if a watched key had changed. `keys` has the watched ones too.
    pub(super) async fn run_program(
        &mut self,
        cache: CacheId,
        (keys, watched): (Vec<Bytes>, Watched),
        commands: Vec<Vec<Bytes>>,
        (is_read, turn): (bool, Option<WaitId>),
    ) -> Result<Option<Vec<Frame>>, Stop> {
        self.drain().await?;
        let (count, program) = (commands.len(), Program { protocol: self.wire.protocol, commands }.encode());
        let outcome = match keys.first().cloned() {
            Some(key) => {
                let command = Command::Atomic(Box::new(Atomic { keys, watched, program, is_read }));
                let run = self.driver.run_in_turn(cache, Operation { key, command }, turn);
                let (reply, room) = ReplyRoom::run(&self.driver.memory, run).await;
                self.reply_room = Some(room);
                let Reply::Program(Some(outcome)) = reply? else { return Ok(None) };
                outcome
            }
            None => {
                let no_keys = &mut |_| Reply::Failed(Failure::Apart);
                self.driver
                    .memory
                    .interpreter()
                    .run(&program, clock::unix_millis(), no_keys)
                    .map_err(Failure::Program)?
            }
        };
        let outcome = Outcome::decode(&outcome).filter(|outcome| outcome.replies.len() == count);
        let Outcome { replies, published } =
            outcome.ok_or_else(|| Frame::error("ERR the primary's reply cannot be read"))?;
        for (channel, message) in published {
            ask_all(self.driver, Question::Publish(channel, message)).await;
        }
        Ok(Some(replies.into_iter().map(Frame::Written).collect()))
    }

    async fn load_script(&self, source: &Bytes) -> Result<String, Frame> {
        let sha = sha1(source);
        if self.driver.broadcast.script(sha.as_bytes()).is_none() {
            script::check(source)?;
            ask_all(self.driver, Question::LoadScript(source.clone())).await;
        }
        Ok(sha)
    }

    pub(super) async fn script(&mut self, args: &[Bytes]) -> Result<Frame, Frame> {
        Ok(match (&*lower(&args[0]), &args[1..]) {
            (b"load", [source]) => Frame::bulk(self.load_script(source).await?),
            (b"exists", shas @ [_, ..]) => Frame::Array(
                shas.iter().map(|sha| Frame::Integer(self.driver.broadcast.script(sha).is_some().into())).collect(),
            ),
            (b"flush", [] | [_]) => {
                ask_all(self.driver, Question::FlushScripts).await;
                OK
            }
            (b"kill", []) => Frame::error("NOTBUSY No scripts in execution right now."),
            (known @ (b"load" | b"exists" | b"flush" | b"kill"), _) => {
                wrong_arity(&format!("script|{}", quoted(known)))
            }
            _ => unknown_subcommand("SCRIPT", &args[0]),
        })
    }
}
