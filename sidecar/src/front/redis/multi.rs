//! What a connection has queued after `MULTI`, and the keys that it watches.

use bytes::Bytes;
use larder_member::{Name, Watched};
use larder_partition::{Command, Operation};
use larder_placement::ClusterMap;
use larder_redis::{
    Access, Frame, Group, Spec,
    parser::{MAX_ARGUMENTS, Request},
    words::lower,
};
use larder_values::{Failure, Reply, Value};

use crate::{
    core::Core,
    execute::{
        Action, Caller, Executor, Job, JobCommand, Purpose,
        databases::{self, stored_name},
        scripts,
    },
    memory::Reservation,
};

/// What a queued word takes besides its bytes, and a queued command once it is planned.
const WORD_BYTES: usize = 48;
const COMMAND_BYTES: usize = size_of::<Queued>() + size_of::<JobCommand>();
/// So much is covered by the connection's own memory.
const FREE_BYTES: usize = 20 << 10;

pub struct Queued {
    pub spec: Spec,
    pub request: Request,
}

/// Where the reply to a queued command comes from.
pub enum Source {
    /// The command is part of the job, which runs as one.
    Job,
    /// The command is wrong, and this is the error.
    Error(Frame),
    /// The command touches no key, and runs after the job.
    Afterwards(Box<Queued>),
}

pub struct Multi {
    /// `Some` after `MULTI`.
    queued: Option<Vec<Queued>>,
    watched: Vec<Watched>,
    /// A command could not be queued or a `WATCH` has failed, so `EXEC` must run nothing.
    is_spoiled: bool,
    bytes: usize,
    memory: Reservation,
}

fn changes_functions(Queued { spec, request }: &Queued) -> bool {
    spec.name == "function" && matches!(&*lower(&request.words[1]), b"load" | b"delete" | b"flush" | b"restore")
}

/// Refuses what could not run as one with the rest of a transaction.
fn check_allowed(spec: Spec, earlier: &[Queued]) -> Result<(), Frame> {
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

impl Multi {
    pub fn new(core: &Core) -> Self {
        Self { queued: None, watched: Vec::new(), is_spoiled: false, bytes: 0, memory: core.memory.work.reservation() }
    }

    /// How many commands are queued, if the transaction is open.
    pub fn length(&self) -> Option<usize> {
        self.queued.as_ref().map(Vec::len)
    }

    pub fn is_open(&self) -> bool {
        self.queued.is_some()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn open(&mut self) {
        self.queued = Some(Vec::new());
    }

    /// Whether the command is to be queued.
    pub fn takes(&self, spec: Spec) -> bool {
        self.is_open() && !matches!(spec.name, "multi" | "exec" | "discard" | "watch" | "quit" | "reset")
    }

    /// Has the next `EXEC` fail, and frees what waits for it.
    pub fn spoil(&mut self) {
        self.is_spoiled = true;
        self.queued = self.queued.take().map(|_| Vec::new());
        self.watched = Vec::new();
        self.bytes = 0;
        self.memory.force_resize(0);
    }

    /// Copies the words, which would otherwise keep whole buffers alive.
    fn keep(&mut self, words: &[Bytes]) -> Result<Vec<Bytes>, Frame> {
        self.bytes += COMMAND_BYTES + words.iter().map(|word| WORD_BYTES + word.len()).sum::<usize>();
        if !self.memory.try_resize(self.bytes.saturating_sub(FREE_BYTES)) {
            return Err(Failure::no_work_memory().into());
        }
        Ok(words.iter().map(|word| Bytes::copy_from_slice(word)).collect())
    }

    pub fn queue(&mut self, spec: Spec, Request { words, open_string }: Request) -> Result<(), Frame> {
        check_allowed(spec, self.queued.as_deref().unwrap_or_default()).inspect_err(|_| self.spoil())?;
        if !self.is_spoiled {
            self.bytes += open_string.as_ref().map_or(0, Value::size);
            let words = self.keep(&words).inspect_err(|_| self.spoil())?;
            self.queued.get_or_insert_default().push(Queued { spec, request: Request { words, open_string } });
        }
        Ok(())
    }

    pub async fn watch(&mut self, core: &Core, selected: i64, keys: &[Bytes]) -> Result<(), Frame> {
        self.try_watch(core, selected, keys).await.inspect_err(|_| self.spoil())
    }

    async fn try_watch(&mut self, core: &Core, selected: i64, keys: &[Bytes]) -> Result<(), Frame> {
        let map = databases::map_when_open(core, selected).await;
        let (_, database) = databases::find(&map, selected)?;
        if self.watched.len() + keys.len() > MAX_ARGUMENTS {
            return Err(Frame::error(format_args!("ERR a connection may watch {MAX_ARGUMENTS} keys")));
        }
        let watch = |(cache, key): &Name| (*cache, Operation { key: key.clone(), command: Command::Watch });
        let names = Vec::from_iter(self.keep(keys)?.into_iter().map(|key| stored_name(database, key)));
        for names in names.chunks(crate::execute::MAX_WINDOW) {
            for (reply, name) in core.run_all(names.iter().map(watch).collect()).await?.into_iter().zip(names) {
                let Reply::Version(mark) = reply else { return Err(Failure::Unreadable.into()) };
                self.watched.push((name.clone(), mark));
            }
        }
        Ok(())
    }

    /// Nothing is known of a watched key whose database has gone to another cache.
    fn has_lost_a_watched_key(&self, map: &ClusterMap) -> bool {
        self.watched.iter().any(|((cache, key), _)| map.cache(*cache).is_some_and(|cache| !cache.serves(key)))
    }

    /// For `EXEC`: the job of the commands on keys, and where each command's reply comes from. The error is `EXEC`'s
    /// reply. The job's memory is held for as long as this is kept.
    pub async fn plan(
        &mut self,
        executor: &Executor,
        caller: Caller,
        mut selected: i64,
    ) -> Result<(Job, Vec<Source>), Frame> {
        if self.is_spoiled {
            return Err(Frame::error("EXECABORT Transaction discarded because of previous errors."));
        }
        if self.has_lost_a_watched_key(&executor.core().map()) {
            return Err(Frame::NullArray);
        }
        let map = databases::map_when_open(executor.core(), selected).await;
        let mut job = Job::new(Purpose::Exec, caller);
        job.watched = std::mem::take(&mut self.watched);
        let mut sources = Vec::new();
        for Queued { spec, mut request } in self.queued.take().unwrap_or_default() {
            let words = &request.words;
            if !spec.is_planned() && !spec.is_walk() {
                if spec.name == "select" {
                    selected = databases::selectable(&map, &words[1]).unwrap_or(selected);
                } else if spec.name == "script" && words[1].eq_ignore_ascii_case(b"load") {
                    // A later command may need the script, and loading it twice does no harm.
                    _ = Box::pin(scripts::run(&executor.context, "script", &words[1..])).await;
                }
                sources.push(Source::Afterwards(Box::new(Queued { spec, request })));
                continue;
            }
            let command = async {
                let (_, database) = databases::find(&map, selected)?;
                let action = if spec.is_planned() {
                    Action::Plan(executor.plan(spec, &mut request, selected).await?)
                } else {
                    Action::Walk { writes: spec.access == Access::Write }
                };
                Ok(JobCommand { database, words: request.words, action })
            };
            match command.await {
                Ok(command) => {
                    job.push(command);
                    sources.push(Source::Job);
                }
                Err(error) => sources.push(Source::Error(error)),
            }
        }
        Ok((job, sources))
    }
}
