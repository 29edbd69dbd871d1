//! What a command comes to, and how one of several steps is carried out.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use larder_partition::{Command, Condition, OpenString, Operation, Placed};
use larder_values::{Expiry, Failure, MAX_VALUE, Reply, Seq, Value, Verb};

use crate::{Derive, Frame, OK, Shape, Sort, Spec, Take, failed, script::Script};

#[derive(Clone, Debug)]
pub enum Plan {
    /// An answer that takes no key.
    Say(Frame),
    One(Operation, Shape),
    /// Operations that do not depend on each other.
    Each(Vec<Operation>, Gather),
    /// Copies or moves an item. `database` is where it goes, if that is another cache.
    Transfer {
        from: Bytes,
        to: Bytes,
        database: Option<i64>,
        keep: bool,
        replace: bool,
    },
    SetAllNew(Vec<(Bytes, Bytes)>),
    Script {
        source: Arc<Script>,
        keys: Vec<Bytes>,
        args: Vec<Bytes>,
        read_only: bool,
    },
    /// With a time, it waits that long for something to take, or with zero for ever.
    Take(Box<Take>, Option<Duration>),
    Derive(Box<Derive>),
    Sort(Box<Sort>),
}

/// What is said of several operations: each value, how many flags are set, or OK.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gather {
    Values,
    Count,
    Ok,
}

impl Gather {
    /// Unless it is of values, that is the first error if there is one.
    pub fn frame(self, replies: impl IntoIterator<Item = Reply>) -> Frame {
        if self == Self::Values {
            return Frame::Array(replies.into_iter().map(|reply| Shape::Lenient.frame(reply)).collect());
        }
        let flags = replies.into_iter().map(|reply| checked(reply).map(|reply| i64::from(reply == Reply::Flag(true))));
        match Vec::from_iter(flags).into_iter().sum() {
            Ok(count) if self == Self::Count => Frame::Integer(count),
            counted => counted.err().unwrap_or(OK),
        }
    }
}

/// Going through more bytes of values than this takes over a millisecond, too long for a thread that serves others.
pub const LONG_WORK: usize = 64 << 10;

/// Where a plan's operations run.
pub trait Keys {
    /// `database` is `None` for the cache that the command was given to.
    fn run(&mut self, database: Option<i64>, operation: Operation) -> impl Future<Output = Result<Reply, Frame>>;

    /// The bytes that a value which is worked out from others may take.
    fn limit(&self) -> usize {
        MAX_VALUE
    }

    /// Works something out from values of which it goes through `bytes`. `work` is given [`Keys::limit`], or less if
    /// memory is short.
    fn compute<T: Send + 'static>(
        &mut self,
        _bytes: usize,
        work: impl FnOnce(usize) -> Result<T, Failure> + Send + 'static,
    ) -> impl Future<Output = Result<T, Frame>> {
        let limit = self.limit();
        async move { Ok(work(limit)?) }
    }

    /// Whether a whole value may have to come from another member.
    fn copies_values(&self) -> bool {
        true
    }

    /// These keys are about to be used.
    fn expect(&mut self, _keys: &[&Bytes]) -> impl Future<Output = ()> {
        async {}
    }

    /// For a command of a script that is not on keys which it names, such as `KEYS` or `SELECT`.
    fn beyond(&mut self, _spec: Spec, _words: &[Bytes]) -> impl Future<Output = Result<Frame, Frame>> {
        async { Err(failed(&Failure::Apart)) }
    }

    /// Whether all that has run will be undone, so that there is no point in going on.
    fn is_halted(&self) -> bool {
        false
    }
}

impl Plan {
    pub fn keys(&self) -> Vec<&Bytes> {
        match self {
            Self::Say(_) => Vec::new(),
            Self::One(operation, _) => vec![&operation.key],
            Self::Each(operations, _) => operations.iter().map(|operation| &operation.key).collect(),
            Self::Transfer { from, to, .. } => vec![from, to],
            Self::SetAllNew(pairs) => pairs.iter().map(|(key, _)| key).collect(),
            Self::Script { keys, .. } => keys.iter().collect(),
            Self::Take(take, _) => take.keys(),
            Self::Derive(derive) => derive.target.iter().chain(&derive.sources).collect(),
            Self::Sort(sort) => [&sort.key].into_iter().chain(&sort.target).collect(),
        }
    }

    /// For a command whose value the parser has taken in as an open string: see [`crate::parser::Request`].
    pub fn with_open_string(self, value: Value) -> Self {
        match self {
            Self::One(Operation { key, command: Command::Set { condition, expiry, get, .. } }, shape) => {
                let command = Command::SetOpen(Box::new(OpenString { value, condition, expiry, get }));
                Self::One(Operation { key, command }, shape)
            }
            _ => Self::Say(Failure::ValueTooLarge(value.size()).into()),
        }
    }

    pub fn has_open_string(&self) -> bool {
        matches!(self, Self::One(Operation { command: Command::SetOpen(_), .. }, _))
    }

    /// The operations that are known beforehand.
    pub fn operations(&self) -> &[Operation] {
        match self {
            Self::One(operation, _) => std::slice::from_ref(operation),
            Self::Each(operations, _) => operations,
            _ => &[],
        }
    }

    /// For a plan that has no other operations: its reply, from the next of `replies`.
    pub fn frame(&self, replies: &mut impl Iterator<Item = Reply>) -> Frame {
        match self {
            Self::Say(frame) => frame.clone(),
            Self::One(_, shape) if let Some(reply) = replies.next() => shape.frame(reply),
            Self::Each(operations, gather) => gather.frame(replies.take(operations.len())),
            _ => failed(&Failure::Apart),
        }
    }

    pub fn is_read(&self) -> bool {
        match self {
            Self::Say(_) => true,
            Self::One(operation, _) => operation.command.is_read(),
            Self::Each(operations, _) => operations.iter().all(|operation| operation.command.is_read()),
            Self::Transfer { .. } | Self::SetAllNew(_) => false,
            Self::Script { read_only, .. } => *read_only,
            Self::Take(take, _) => take.is_read(),
            Self::Derive(derive) => derive.target.is_none(),
            Self::Sort(sort) => sort.target.is_none(),
        }
    }

    pub fn leaves_cache(&self) -> bool {
        matches!(self, Self::Transfer { database: Some(_), .. })
    }

    /// Whether it may come to keys that [`Plan::keys`] does not have.
    pub fn uses_undeclared_keys(&self) -> bool {
        self.leaves_cache() || matches!(self, Self::Sort(sort) if sort.looks_up())
    }

    /// Whether it is atomic anywhere, since it only looks at one key.
    pub fn takes_one_step(&self) -> bool {
        let is_on_one_key = self.keys().len() == 1 && !self.uses_undeclared_keys();
        is_on_one_key && matches!(self, Self::Take(..) | Self::Derive(_) | Self::Sort(_)) && self.is_read()
    }

    /// Runs the steps in turn, and never waits for something to take. A script is its caller's to run.
    pub async fn evaluate(self, keys: &mut impl Keys) -> Result<Frame, Frame> {
        if !matches!(self, Self::One(..)) {
            keys.expect(&self.keys()).await;
        }
        match self {
            Self::Say(frame) => Ok(frame),
            Self::One(operation, shape) => Ok(shape.frame(keys.run(None, operation).await?)),
            Self::Each(operations, gather) => {
                let mut replies = Vec::with_capacity(operations.len());
                for operation in operations {
                    let reply = keys.run(None, operation).await?;
                    replies.push(if gather == Gather::Values { reply } else { checked(reply)? });
                }
                Ok(gather.frame(replies))
            }
            Self::SetAllNew(pairs) => {
                for (key, _) in &pairs {
                    if step(keys, None, key, Command::Exists).await? == Reply::Flag(true) {
                        return Ok(Frame::Integer(0));
                    }
                }
                for (key, value) in pairs {
                    step(keys, None, &key, Command::put(value, Expiry::Default)).await?;
                }
                Ok(Frame::Integer(1))
            }
            Self::Transfer { from, to, database, keep, replace } => {
                let is_rename = !keep && database.is_none();
                let done = |done: bool| Ok(if is_rename && replace { OK } else { Frame::Integer(done.into()) });
                let Some((mut placed, mut version)) = borrow(keys, &from).await? else {
                    return if is_rename { Err(Frame::error("ERR no such key")) } else { done(false) };
                };
                let [arrives, leaves] = match database {
                    _ if keep => [Verb::CopyTo, Verb::None],
                    None => [Verb::RenameTo, Verb::RenameFrom],
                    Some(_) => [Verb::MoveTo, Verb::MoveFrom],
                };
                placed.condition = if replace { Condition::Always } else { Condition::IfAbsent };
                placed.verb = arrives;
                let restore = match placed.clone() {
                    Placed { value: None, head: Some(content), condition, verb } => {
                        Command::Restore(Box::new(content), condition, verb)
                    }
                    open => Command::Place(Box::new(open)),
                };
                if (is_rename && from == to) || step(keys, database, &to, restore).await? == Reply::Version(None) {
                    return done(false);
                }
                // A write to the source in between stays. Being loaded again changes only the version.
                while !keep && step(keys, None, &from, Command::DeleteIf(version, leaves)).await? == Reply::Flag(false)
                {
                    match borrow(keys, &from).await? {
                        Some((now, later))
                            if later != version && (&now.head, &now.value) == (&placed.head, &placed.value) =>
                        {
                            version = later;
                        }
                        _ => break,
                    }
                }
                done(true)
            }
            Self::Script { .. } => Err(failed(&Failure::Apart)),
            Self::Take(mut take, _) => Ok(take.attempt(keys).await?.unwrap_or_else(|| take.nothing())),
            Self::Derive(derive) => derive.run(keys).await,
            Self::Sort(sort) => sort.run(keys).await,
        }
    }
}

fn checked(reply: Reply) -> Result<Reply, Frame> {
    if let Reply::Failed(failure) = &reply { Err(failed(failure)) } else { Ok(reply) }
}

/// The item and its version. Unless it has a value that is open, all of it is in the head.
pub(crate) async fn borrow(keys: &mut impl Keys, key: &Bytes) -> Result<Option<(Placed, Seq)>, Frame> {
    let (content, version, value) = match step(keys, None, key, Command::Borrow).await? {
        Reply::Item(Some(item)) => (item.0, item.1, None),
        Reply::Whole(whole) => (whole.0, whole.1, Some(whole.2)),
        _ => return Ok(None),
    };
    Ok(Some((Placed { value, head: Some(content), condition: Condition::Always, verb: Verb::None }, version)))
}

pub(crate) async fn step(
    keys: &mut impl Keys,
    database: Option<i64>,
    key: &Bytes,
    command: Command,
) -> Result<Reply, Frame> {
    checked(keys.run(database, Operation { key: key.clone(), command }).await?)
}
