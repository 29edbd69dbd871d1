//! MULTI, EXEC and WATCH. A transaction in one partition is atomic. Across partitions it is a batch, and may not watch.

use bytes::Bytes;
use larder_placement::CacheId;
use larder_replication::{Command, Failure, Operation, Reply, Seq};
use larder_resp::{Frame, Group, OK, Plan, Spec, parser::MAX_ARGUMENTS};

use super::{
    connection::{Connection, Stop},
    data::share_a_partition,
    session::database,
};
use crate::memory::Share;

/// What a queued word takes besides its bytes.
const WORD: usize = 64;

#[derive(Default)]
pub struct Transaction {
    /// `Some` after MULTI.
    queued: Option<Vec<(Spec, Vec<Bytes>)>>,
    is_spoiled: bool,
    watched: Vec<(CacheId, Bytes, Option<Seq>)>,
    /// A WATCH has failed, so nothing may be run on the strength of it.
    is_blind: bool,
    bytes: usize,
    share: Share,
}

impl Transaction {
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
            _ => self.transaction = Transaction::default(),
        }
        self.pipeline.say(OK);
        Ok(())
    }

    async fn watch(&mut self, keys: &[Bytes]) -> Result<(), Stop> {
        self.drain().await?;
        let map = self.driver.map();
        let (cache, watched) = (database(&map, self.session.database)?, &self.transaction.watched);
        if watched.iter().any(|it| it.0 != cache.id)
            || !share_a_partition(cache, watched.iter().take(1).map(|it| &it.1).chain(keys))
        {
            return Err(Failure::Apart.into());
        }
        if watched.len() + keys.len() > MAX_ARGUMENTS {
            return Err(Frame::error(format_args!("ERR a connection may watch {MAX_ARGUMENTS} keys")).into());
        }
        for key in self.keep(keys)? {
            let reply = self.driver.run(cache.id, Operation { key: key.clone(), command: Command::Version }).await?;
            self.transaction.watched.push((
                cache.id,
                key,
                if let Reply::Version(version) = reply { version } else { None },
            ));
        }
        Ok(())
    }

    async fn exec(&mut self) -> Result<(), Stop> {
        let Transaction { queued, is_spoiled, watched, is_blind, share: _share, .. } =
            std::mem::take(&mut self.transaction);
        if is_spoiled || is_blind {
            return Err(Frame::error("EXECABORT Transaction discarded because of previous errors.").into());
        }
        let (mut queued, map) = (queued.unwrap_or_default(), self.driver.map());
        let cache = database(&map, self.session.database);
        // `None` for a command that takes no key, and that can as well be run after the others.
        let (mut plans, mut fits) = (Vec::<Option<Plan>>::new(), true);
        for (spec, words) in &mut queued {
            let takes_keys = spec.is_planned() || spec.name.starts_with("eval");
            fits &= takes_keys || (spec.name == "wait" || (spec.group != Group::Cache && spec.name != "select"));
            let plan = if takes_keys { self.plan(*spec, words).await.ok() } else { None };
            *spec = larder_resp::lookup(words)?;
            plans.push(plan);
        }
        let keys: Vec<Bytes> =
            watched.iter().map(|it| &it.1).chain(plans.iter().flatten().flat_map(Plan::keys)).cloned().collect();
        let cache = cache.ok().filter(|cache| {
            fits && share_a_partition(cache, &keys)
                && watched.iter().all(|it| it.0 == cache.id)
                && !plans.iter().flatten().any(Plan::roams)
        });
        let mut replies = match cache {
            None if !watched.is_empty() => return Err(Failure::Apart.into()),
            None => None,
            Some(cache) => {
                let commands =
                    queued.iter().zip(&plans).filter(|(_, plan)| plan.is_some()).map(|((_, words), _)| words.clone());
                let (is_read, watched) =
                    (plans.iter().flatten().all(Plan::is_read), watched.into_iter().map(|it| (it.1, it.2)));
                match self.run_program(cache.id, (keys, watched.collect()), commands.collect(), (is_read, None)).await?
                {
                    None => return Err(Frame::NullArray.into()),
                    replies => replies.map(Vec::into_iter),
                }
            }
        };
        self.pipeline.say(Frame::ArrayOf(queued.len()));
        for ((spec, words), plan) in queued.into_iter().zip(plans) {
            let done = match replies.as_mut().filter(|_| plan.is_some()).and_then(Iterator::next) {
                Some(reply) => Err(reply.into()),
                None => self.run(spec, words).await,
            };
            self.finish(done).await?;
        }
        Ok(())
    }
}
