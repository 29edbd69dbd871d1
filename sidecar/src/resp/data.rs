//! Commands on keys. One whose keys share a partition runs there as a program, and so atomically.

use std::sync::Arc;

use bytes::Bytes;
use larder_placement::{Cache, CacheId};
use larder_replication::{Atomic, Command, Failure, Interpreter, Operation, Reply, Seq};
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
};

/// The whole cluster, one operation at a time.
struct Anywhere<'a>(&'a Arc<Driver>, CacheId);

impl Keys for Anywhere<'_> {
    async fn run(&mut self, other: Option<i64>, operation: Operation) -> Result<Reply, Frame> {
        let cache = other.map_or(Ok(self.1), |number| database(&self.0.map(), number).map(|cache| cache.id))?;
        self.0.run(cache, operation).await.map_err(|failure| failed(&failure))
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
        let (plan, map) = (self.plan(spec, &mut words).await?, self.driver.map());
        let cache = database(&map, self.session.database)?;
        match plan {
            Plan::One(operation, shape) => self.pipeline.push(cache.id, operation, shape),
            Plan::Each(operations, gather)
                if operations.len() == 1 || !share_a_partition(cache, operations.iter().map(|it| &it.key)) =>
            {
                self.pipeline.push_each(cache.id, operations, gather);
            }
            plan if !plan.leaves_cache() && share_a_partition(cache, plan.keys()) => {
                let (keys, is_read) = (plan.keys().into_iter().cloned().collect(), plan.is_read());
                let replies = Box::pin(self.run_program(cache.id, keys, Vec::new(), vec![words], is_read)).await?;
                replies.into_iter().flatten().for_each(|reply| self.wire.say(&reply));
            }
            plan if plan.needs_isolation() => return Err(Failure::Apart.into()),
            plan => {
                self.drain().await?;
                let frame = Box::pin(plan.evaluate(&mut Anywhere(self.driver, cache.id))).await?;
                self.wire.say(&frame);
            }
        }
        Ok(())
    }

    /// Each command's reply, or `None` if a watched key had changed. `keys` has the watched ones too.
    pub(super) async fn run_program(
        &mut self,
        cache: CacheId,
        keys: Vec<Bytes>,
        watched: Vec<(Bytes, Option<Seq>)>,
        commands: Vec<Vec<Bytes>>,
        is_read: bool,
    ) -> Result<Option<Vec<Frame>>, Stop> {
        self.drain().await?;
        let (count, program) = (commands.len(), Program { protocol: self.wire.protocol, commands }.encode());
        let _room = self.driver.memory.replies.take(self.driver.memory.largest()).await;
        let outcome = match keys.first().cloned() {
            Some(key) => {
                let command = Command::Atomic(Box::new(Atomic { keys, watched, program, is_read }));
                let Reply::Program(Some(outcome)) = self.driver.run(cache, Operation { key, command }).await? else {
                    return Ok(None);
                };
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
