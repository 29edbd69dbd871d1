//! A locked key as one transaction sees it. Nothing here is visible to anyone else.

use bytes::Bytes;
use larder_tiering::Fields;
use larder_values::{Content, Failure, Reply, Seq, Value, hash::DeadlineCommand};

use super::effect::Effect;
use crate::{
    Command, Current, Setting,
    transactions::{Amendment, Write},
};

/// Versions that a transaction sees of its own writes begin here. No log gets so far.
const OWN_VERSIONS: u64 = 1 << 62;

type Parts = (Content, Option<Value>);

pub struct Workspace {
    /// The Unix millisecond at which the key was locked. For the transaction, the key's time stands still from then on.
    pub now: u64,
    base: Option<Seq>,
    /// The item, once that is not simply what the partition has.
    own: Option<Option<Parts>>,
    writes: Vec<Write>,
    /// The bytes of the writes, and those by which values have grown beyond them.
    pub bytes: usize,
    pub swelling: usize,
}

impl Workspace {
    /// Boxed, since the tables that hold these have many empty places.
    pub fn new(now: u64) -> Box<Self> {
        Box::new(Self { now, base: None, own: None, writes: Vec::new(), bytes: 0, swelling: 0 })
    }

    /// For the coordinator, of what [`super::copy`] gave.
    pub fn of_copy(now: u64, copy: Reply) -> Option<Box<Self>> {
        let (base, parts) = match copy {
            Reply::Item(None) => (None, None),
            Reply::Item(Some(item)) => (Some(item.1), Some((item.0, None))),
            Reply::Whole(whole) if whole.0.kind == whole.2.kind() => (Some(whole.1), Some((whole.0, Some(whole.2)))),
            _ => return None,
        };
        let mut workspace = Self::new(now);
        workspace.base = base;
        workspace.own = Some(parts);
        Some(workspace)
    }

    pub fn has_item(&self) -> bool {
        self.own.is_some()
    }

    /// `found` is what the partition has, which counts only until the first write.
    pub(crate) fn current<'a>(&'a self, found: Option<Current<'a>>) -> Option<Current<'a>> {
        let Some(own) = &self.own else { return found };
        let version = self.base.filter(|_| self.writes.is_empty()).unwrap_or_else(|| self.version(0));
        own.as_ref().map(|(content, open)| Current::of_content(content, version).or_open(open.as_ref()))
    }

    fn version(&self, ahead: u64) -> Seq {
        Seq(OWN_VERSIONS + self.writes.len() as u64 + ahead)
    }

    /// Runs the command, after removing fields that have expired. `vet` may refuse each effect, or add to its write.
    pub(crate) fn run(
        &mut self,
        found: Option<Current>,
        command: &Command,
        setting: Setting,
        mut vet: impl FnMut(&Command, &mut Effect, Option<Current>) -> Result<Verdict, Failure>,
    ) -> Reply {
        loop {
            let current = self.current(found);
            let reap = Command::Deadlines(DeadlineCommand::Reap);
            let is_put_off = current.is_some_and(|item| item.has_expired_fields(self.now));
            let command = if is_put_off { &reap } else { command };
            let setting = Setting { now: self.now, next_version: self.version(1), ..setting };
            let (reply, mut effect) = command.run(current, setting);
            if matches!(effect, Effect::None) {
                return reply;
            }
            let verdict = match vet(command, &mut effect, current) {
                Ok(verdict) => verdict,
                Err(failure) => return Reply::Failed(failure),
            };
            if let Some(write) = Write::of(&effect, current) {
                let needs_room = write.needs_room && !command.drains();
                self.swelling += verdict.swelling;
                self.record(found, Write { columns: verdict.columns, needs_room, ..write }, effect);
            }
            if !is_put_off {
                return reply;
            }
        }
    }

    /// Runs a command on the coordinator's copy. After `None` it is for the primary, which can tell what there is room for.
    pub fn run_on_copy(&mut self, command: &Command, setting: Setting) -> Option<Reply> {
        let is_small = |_: &Command, effect: &mut Effect, _: Option<Current>| match effect {
            Effect::Put(draft, _) if draft.length() > setting.limits.value => Err(Failure::Apart),
            _ => Ok(Verdict { columns: Fields::WHOLE, swelling: 0 }),
        };
        // Its limits are narrower than the primary's, so a failure may not be one there.
        Some(self.run(None, command, setting, is_small)).filter(|reply| !matches!(reply, Reply::Failed(_)))
    }

    /// Makes a write that the coordinator has made on its copy.
    pub(crate) fn adopt(&mut self, found: Option<Current>, write: Write) {
        let effect = write.effect(self.current(found));
        self.record(found, write, effect);
    }

    fn record(&mut self, found: Option<Current>, write: Write, effect: Effect) {
        if self.own.is_none() {
            self.base = found.map(|item| item.version);
        }
        self.own = Some(match effect {
            Effect::Put(draft, _) if draft.content.expires_at.is_none_or(|at| at > self.now) => {
                Some((draft.content, draft.open))
            }
            _ => None,
        });
        self.bytes += write.size();
        // Most keys get one write, and a transaction may have very many keys.
        self.writes.reserve_exact(self.writes.is_empty().into());
        self.writes.push(write);
    }

    pub fn into_writes(self) -> Vec<Write> {
        self.writes
    }

    /// `None` if the key has only been read.
    pub fn amendment(&self, key: &Bytes) -> Option<Amendment> {
        let amendment = || Amendment { key: key.clone(), now: self.now, base: self.base, writes: self.writes.clone() };
        (!self.writes.is_empty()).then(amendment)
    }
}

/// What the primary finds of an effect that it lets in.
pub(crate) struct Verdict {
    pub columns: Fields,
    pub swelling: usize,
}
