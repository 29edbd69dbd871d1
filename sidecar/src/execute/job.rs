//! Commands on keys that one client wants to run as one, with their plans.

use std::sync::OnceLock;

use bytes::Bytes;
use larder_member::{Name, Watched};
use larder_placement::{ClusterMap, Database, client_key};
use larder_redis::{Outcome, Plan, Protocol};
use larder_values::Failure;
use smallvec::SmallVec;

use super::databases::stored_name;
use crate::hub::Hub;

/// How a job has ended. `None` if a watched key had changed.
pub type Done = Result<Option<Outcome>, Failure>;

/// What the job needs to know of its client.
#[derive(Clone, Copy, Default)]
pub struct Caller {
    pub id: usize,
    pub protocol: Protocol,
    /// The client is to be told of changes to the keys that the job reads.
    pub tracks_reads: bool,
    /// The client is not to be told of the job's own writes: `NOLOOP`.
    pub skips_own_writes: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// One command, or pipelined scripts that have been merged.
    Command,
    Exec,
    /// One attempt of a blocking command.
    Take,
}

#[derive(Clone)]
pub enum Action {
    Plan(Plan),
    /// A command on a whole cache, such as `KEYS`.
    Walk {
        writes: bool,
    },
}

#[derive(Clone)]
pub struct JobCommand {
    pub database: Database,
    pub words: Vec<Bytes>,
    pub action: Action,
}

impl JobCommand {
    pub fn plan(&self) -> Option<&Plan> {
        match &self.action {
            Action::Plan(plan) => Some(plan),
            Action::Walk { .. } => None,
        }
    }

    fn keys(&self) -> impl Iterator<Item = Name> {
        let keys = self.plan().map(Plan::keys).unwrap_or_default();
        keys.into_iter().map(|key| stored_name(self.database, key.clone()))
    }
}

pub struct Job {
    pub purpose: Purpose,
    pub caller: Caller,
    pub watched: Vec<Watched>,
    commands: SmallVec<[JobCommand; 1]>,
    /// Worked out on first use, which a command on one key never comes to.
    keys: OnceLock<Vec<Name>>,
}

impl Job {
    pub fn new(purpose: Purpose, caller: Caller) -> Self {
        Self { purpose, caller, watched: Vec::new(), commands: SmallVec::new(), keys: OnceLock::new() }
    }

    pub fn of_one(purpose: Purpose, caller: Caller, command: JobCommand) -> Self {
        Self { commands: [command].into(), ..Self::new(purpose, caller) }
    }

    pub fn push(&mut self, command: JobCommand) {
        if let Some(keys) = self.keys.get_mut() {
            keys.extend(command.keys());
        }
        self.commands.push(command);
    }

    pub fn commands(&self) -> &[JobCommand] {
        &self.commands
    }

    pub fn into_commands(self) -> impl DoubleEndedIterator<Item = JobCommand> {
        self.commands.into_iter()
    }

    fn plans(&self) -> impl Iterator<Item = &Plan> {
        self.commands.iter().filter_map(JobCommand::plan)
    }

    /// The keys that the commands name, as they are stored.
    pub fn keys(&self) -> &[Name] {
        self.keys.get_or_init(|| self.commands.iter().flat_map(JobCommand::keys).collect())
    }

    /// The same, and the watched keys.
    pub fn names(&self) -> impl Iterator<Item = &Name> {
        self.keys().iter().chain(self.watched.iter().map(|(name, _)| name))
    }

    pub fn writes(&self) -> bool {
        self.commands.iter().any(|command| match &command.action {
            Action::Plan(plan) => !plan.is_read(),
            Action::Walk { writes } => *writes,
        })
    }

    pub fn has_scripts(&self) -> bool {
        self.plans().any(|plan| matches!(plan, Plan::Script { .. }))
    }

    pub fn has_open_strings(&self) -> bool {
        self.plans().any(Plan::has_open_string)
    }

    /// Whether some operation depends on the reply to another.
    pub fn has_steps(&self) -> bool {
        let is_known =
            |command: &JobCommand| matches!(command.plan(), Some(Plan::Say(_) | Plan::One(..) | Plan::Each(..)));
        !self.commands.iter().all(is_known)
    }

    /// Whether a command is known to use keys or caches that it does not name.
    pub fn uses_undeclared_keys(&self) -> bool {
        self.commands.iter().any(|command| command.plan().is_none_or(Plan::uses_undeclared_keys))
    }

    pub fn script_may_use_undeclared_keys(&self) -> bool {
        self.plans().any(|plan| matches!(plan, Plan::Script { source, .. } if !source.is_confined()))
    }

    /// Whether the job can run in one transaction with others. Under `Through`, one's refusal would be told to all.
    pub fn can_batch(&self, map: &ClusterMap) -> bool {
        let is_through =
            |command: &JobCommand| map.cache(command.database.cache).is_some_and(|it| it.may_write_through());
        self.watched.is_empty() && !self.caller.skips_own_writes && !self.commands.iter().any(is_through)
    }

    /// Call this before the job runs.
    pub fn track_keys(&self, hub: &Hub) {
        if self.caller.tracks_reads {
            hub.tracking.lock().track(self.caller.id, self.keys().iter().map(|(_, key)| client_key(key)));
        }
    }
}
