//! MULTI, EXEC and WATCH.

use bytes::Bytes;
use larder_replication::{Command, Name, Operation, Reply, Watched};
use larder_resp::{Access, Frame, Group, OK, Spec, parser::MAX_ARGUMENTS, words::lower};

use super::{
    connection::{Connection, Stop},
    databases::{self, stored_name},
    scripts,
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

/// Where the reply to a queued command comes from.
enum Source {
    /// The command is part of the job, which runs as one.
    Job,
    /// The command is wrong, and this is the error.
    Error(Frame),
    /// The command touches no key, and runs after the job.
    Afterwards,
}

fn changes_functions((spec, words): &(Spec, Vec<Bytes>)) -> bool {
    spec.name == "function" && matches!(&*lower(&words[1]), b"load" | b"delete" | b"flush" | b"restore")
}

/// Refuses what could not run as one with the rest of a transaction.
fn check_allowed(spec: Spec, earlier: &[(Spec, Vec<Bytes>)]) -> Result<(), Frame> {
    if spec.name.ends_with("subscribe") || spec.name == "hello" {
        return Err(Frame::error("ERR Command not allowed inside a transaction"));
    }
    if spec.group == Group::Cache && spec.access != Access::Other && !spec.is_walk() && !spec.is_planned() {
        let name = spec.name.to_uppercase();
        return Err(Frame::error(format_args!("ERR {name} is not atomic, so it is not allowed inside a transaction")));
    }
    if spec.name.starts_with("fcall") && earlier.iter().any(changes_functions) {
        return Err(Frame::error("ERR a transaction cannot call a function after it has changed the libraries"));
    }
    Ok(())
}

impl Connection<'_> {
    /// Copies the words, which would otherwise keep whole buffers alive.
    fn keep(&mut self, words: &[Bytes]) -> Result<Vec<Bytes>, Frame> {
        let (transaction, pool) = (&mut self.transaction, &self.driver.memory.pipelines);
        transaction.bytes += words.iter().map(|word| WORD + word.len()).sum::<usize>();
        if !pool.try_grow(&mut transaction.share, transaction.bytes) {
            return Err(Frame::error(format_args!(
                "ERR open transactions are limited to {} bytes together",
                pool.size()
            )));
        }
        Ok(words.iter().map(|word| Bytes::copy_from_slice(word)).collect())
    }

    pub(super) fn queue(&mut self, spec: Spec, words: Vec<Bytes>) -> Result<(), Stop> {
        let earlier = self.transaction.queued.as_deref().unwrap_or_default();
        let kept = check_allowed(spec, earlier).and_then(|()| self.keep(&words));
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
        let map = databases::map_when_open(self.driver, self.session.database).await;
        let (_, database) = databases::find(&map, self.session.database)?;
        if self.transaction.watched.len() + keys.len() > MAX_ARGUMENTS {
            return Err(Frame::error(format_args!("ERR a connection may watch {MAX_ARGUMENTS} keys")).into());
        }
        let names = Vec::from_iter(self.keep(keys)?.into_iter().map(|key| stored_name(database, key)));
        let watch = |(cache, key): &Name| (*cache, Operation { key: key.clone(), command: Command::Watch });
        let replies = self.driver.run_all(names.iter().map(watch).collect()).await?;
        for (reply, name) in replies.into_iter().zip(names) {
            let mark = if let Reply::Version(mark) = reply { mark } else { None };
            self.transaction.watched.push((name, mark));
        }
        Ok(())
    }

    /// Adds the commands on keys to the job.
    async fn gather(&mut self, queued: &[(Spec, Vec<Bytes>)], job: &mut Job) -> Vec<Source> {
        let map = databases::map_when_open(self.driver, self.session.database).await;
        let selected = self.session.database;
        let mut sources = Vec::with_capacity(queued.len());
        for (spec, words) in queued {
            let source = match databases::find(&map, self.session.database) {
                Err(error) if spec.is_planned() || spec.is_walk() => Source::Error(error),
                Ok((_, database)) if spec.is_planned() => match self.plan(*spec, words).await {
                    Ok(plan) => {
                        job.add(database, words.clone(), &plan);
                        Source::Job
                    }
                    Err(error) => Source::Error(error),
                },
                Ok((_, database)) if spec.is_walk() => {
                    job.add_walk(database, words.clone(), spec.access == Access::Write);
                    Source::Job
                }
                _ => Source::Afterwards,
            };
            sources.push(source);
            if spec.name == "select" {
                let chosen = databases::selectable(&map, &words[1]);
                self.session.database = chosen.unwrap_or(self.session.database);
            } else if spec.name == "script" && words[1].eq_ignore_ascii_case(b"load") {
                // A later command may need the script, and loading it twice does no harm.
                _ = scripts::run(self.driver, "script", &words[1..]).await;
            }
        }
        self.session.database = selected;
        sources
    }

    async fn exec(&mut self) -> Result<(), Stop> {
        let Multi { queued, is_spoiled, watched, is_blind, share: _share, .. } = std::mem::take(&mut self.transaction);
        if is_spoiled || is_blind {
            return Err(Frame::error("EXECABORT Transaction discarded because of previous errors.").into());
        }
        self.drain().await?;
        // Nothing is known of a watched key whose database has gone to another cache.
        let map = self.driver.map();
        if watched.iter().any(|((cache, key), _)| map.cache(*cache).is_some_and(|cache| !cache.serves(key))) {
            return Err(Frame::NullArray.into());
        }
        let queued = queued.unwrap_or_default();
        let mut job = Job { watched, ..self.job() };
        let sources = self.gather(&queued, &mut job).await;
        let mut replies = self.run_job(job, None).await?.ok_or(Frame::NullArray)?.into_iter();
        self.pipeline.say(Frame::ArrayOf(queued.len()));
        for ((spec, words), source) in queued.into_iter().zip(sources) {
            let done = match source {
                Source::Job => Err(replies.next().unwrap_or(Frame::Null).into()),
                Source::Error(error) => Err(error.into()),
                Source::Afterwards => self.run(spec, words).await,
            };
            self.finish(done).await?;
        }
        Ok(())
    }
}
