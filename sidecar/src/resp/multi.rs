//! MULTI, EXEC and WATCH.

use bytes::Bytes;
use larder_replication::{Command, Failure, Operation, Reply, Watched};
use larder_resp::{Access, Frame, Group, OK, Spec, parser::MAX_ARGUMENTS, words::number};

use super::{
    connection::{Connection, Stop},
    data::share_a_partition,
    programs::is_local,
    scripts,
    session::database,
    transactions::Job,
};
use crate::memory::Share;

/// What a queued word takes besides its bytes.
const WORD: usize = 64;

#[derive(Default)]
pub struct Multi {
    /// `Some` after MULTI.
    queued: Option<Vec<(Spec, Vec<Bytes>)>>,
    is_spoiled: bool,
    watched: Vec<Watched>,
    /// A WATCH has failed, so nothing may be run on the strength of it.
    is_blind: bool,
    bytes: usize,
    share: Share,
}

impl Multi {
    /// How many commands it has, if it is open.
    pub fn length(&self) -> Option<usize> {
        self.queued.as_ref().map(Vec::len)
    }

    pub fn is_open(&self) -> bool {
        self.queued.is_some()
    }

    /// Whether the command is to be queued.
    pub fn takes(&self, spec: Spec) -> bool {
        self.queued.is_some() && !matches!(spec.name, "multi" | "exec" | "discard" | "watch" | "quit" | "reset")
    }

    /// A command could not be queued.
    pub fn spoil(&mut self, error: Frame) -> Frame {
        self.is_spoiled |= self.queued.is_some();
        error
    }
}

impl Connection<'_> {
    /// Copies the words, which would otherwise keep whole buffers alive.
    fn keep(&mut self, words: &[Bytes]) -> Result<Vec<Bytes>, Frame> {
        let (transaction, pool) = (&mut self.transaction, &self.driver.memory.pipelines);
        transaction.bytes += words.iter().map(|word| WORD + word.len()).sum::<usize>();
        if !pool.try_grow(&mut transaction.share, transaction.bytes) {
            return Err(Frame::error(format_args!(
                "ERR open transactions are limited to {} bytes together",
                pool.size
            )));
        }
        Ok(words.iter().map(|word| Bytes::copy_from_slice(word)).collect())
    }

    pub(super) fn queue(&mut self, spec: Spec, words: Vec<Bytes>) -> Result<(), Stop> {
        let kept = match spec.name.ends_with("subscribe") || spec.name == "hello" {
            true => Err(Frame::error("ERR Command not allowed inside a transaction")),
            false => self.keep(&words),
        };
        let words = kept.map_err(|error| self.transaction.spoil(error))?;
        self.transaction.queued.get_or_insert_default().push((spec, words));
        self.pipeline.say(Frame::simple("QUEUED"));
        Ok(())
    }

    pub(super) async fn transact(&mut self, spec: Spec, args: &[Bytes]) -> Result<(), Stop> {
        let refuse = |text: &str| Err(Frame::error(format_args!("ERR {text}")).into());
        match (spec.name, self.transaction.queued.is_some()) {
            ("multi", true) => return refuse("MULTI calls can not be nested"),
            ("watch", true) => return refuse("WATCH inside MULTI is not allowed"),
            ("exec", false) => return refuse("EXEC without MULTI"),
            ("discard", false) => return refuse("DISCARD without MULTI"),
            ("multi", _) => self.transaction.queued = Some(Vec::new()),
            ("watch", _) => self.watch(args).await.inspect_err(|_| self.transaction.is_blind = true)?,
            ("exec", _) => {
                self.may_block = false;
                let done = self.exec().await;
                self.may_block = true;
                return done;
            }
            _ => self.transaction = Multi::default(),
        }
        self.pipeline.say(OK);
        Ok(())
    }

    async fn watch(&mut self, keys: &[Bytes]) -> Result<(), Stop> {
        self.drain().await?;
        let map = self.driver.map();
        let (cache, watched) = (database(&map, self.session.database)?, &self.transaction.watched);
        let (first, is_first) = (watched.first().map(|(name, _)| name), map.protocol.is_first());
        let is_apart = || {
            first.is_some_and(|it| it.0 != cache.id)
                || !share_a_partition(cache, first.map(|it| &it.1).into_iter().chain(keys))
        };
        if is_first && is_apart() {
            return Err(Failure::OldSidecars.into());
        }
        if watched.len() + keys.len() > MAX_ARGUMENTS {
            return Err(Frame::error(format_args!("ERR a connection may watch {MAX_ARGUMENTS} keys")).into());
        }
        let (keys, command) = (self.keep(keys)?, if is_first { Command::Version } else { Command::Watch });
        let operations = keys.iter().map(|key| (cache.id, Operation { key: key.clone(), command: command.clone() }));
        for (reply, key) in self.driver.run_all(operations.collect()).await?.into_iter().zip(keys) {
            self.transaction
                .watched
                .push(((cache.id, key), if let Reply::Version(mark) = reply { mark } else { None }));
        }
        Ok(())
    }

    /// Adds the commands on keys to the job, and says of each whether it is one. The others can as well run after
    /// them. `None` if there is one that can do neither.
    async fn gather(&mut self, queued: &[(Spec, Vec<Bytes>)], job: &mut Job) -> Option<Vec<bool>> {
        let (map, selected, mut are_in_job) = (self.driver.map(), self.session.database, Vec::new());
        let mut fits = true;
        for (spec, words) in queued {
            let (cache, before) = (database(&map, self.session.database).ok().map(|it| it.id), job.commands.len());
            match (spec.name, cache) {
                (_, Some(cache)) if spec.is_planned() => {
                    self.plan(*spec, words).await.into_iter().for_each(|plan| job.add(cache, words.clone(), &plan));
                }
                (_, Some(cache)) if spec.is_walk() => {
                    job.add_walk(cache, words.clone(), spec.access == Access::Write);
                }
                ("select", _) => {
                    let chosen = number(&words[1]).ok().filter(|&chosen| database(&map, chosen).is_ok());
                    self.session.database = chosen.unwrap_or(self.session.database);
                }
                // A later command may need it, and loading it twice does no harm.
                ("script", _) if words[1].eq_ignore_ascii_case(b"load") => {
                    _ = scripts::run(self.driver, "script", &words[1..]).await
                }
                ("wait" | "larder.flush" | "larder.regions", _) => {}
                ("function", _) => fits &= queued.iter().all(|(other, _)| !other.name.starts_with("fcall")),
                _ => fits &= spec.group != Group::Cache,
            }
            are_in_job.push(job.commands.len() > before);
        }
        self.session.database = selected;
        fits.then_some(are_in_job)
    }

    async fn exec(&mut self) -> Result<(), Stop> {
        let Multi { queued, is_spoiled, watched, is_blind, share: _share, .. } = std::mem::take(&mut self.transaction);
        if is_spoiled || is_blind {
            return Err(Frame::error("EXECABORT Transaction discarded because of previous errors.").into());
        }
        self.drain().await?;
        let (queued, is_watching) = (queued.unwrap_or_default(), !watched.is_empty());
        let (mut job, map) = (Job { watched, ..self.job() }, self.driver.map());
        let are_in_job = self.gather(&queued, &mut job).await;
        let is_apart = !is_local(&map, &job);
        let replies = match are_in_job {
            Some(are_in_job) if !(is_apart && map.protocol.is_first()) => match self.run_job(job, None).await {
                Ok(replies) => Some((are_in_job, replies.ok_or(Frame::NullArray)?)),
                Err(Failure::PastLimit(_)) if is_apart && !is_watching => None,
                Err(failure) => return Err(failure.into()),
            },
            Some(_) if is_watching => return Err(Failure::OldSidecars.into()),
            None if is_watching => {
                let what = "LARDER.SCAN, LARDER.CLEAR, a command on regions, or FUNCTION beside FCALL";
                return Err(Frame::error(format_args!("ERR a transaction with WATCH cannot have {what}")).into());
            }
            _ => None,
        };
        drop(map);
        if replies.is_none() {
            // The first release ran every transaction across partitions so, whatever its size.
            self.driver.metrics.unisolated_transactions.inc();
        }
        let (are_in_job, replies) = replies.unwrap_or_default();
        let (mut are_in_job, mut replies) = (are_in_job.into_iter(), replies.into_iter());
        self.pipeline.say(Frame::ArrayOf(queued.len()));
        for (spec, words) in queued {
            let done = match are_in_job.next().filter(|&is| is).and_then(|_| replies.next()) {
                Some(reply) => Err(reply.into()),
                None => self.run(spec, words).await,
            };
            self.finish(done).await?;
        }
        Ok(())
    }
}
