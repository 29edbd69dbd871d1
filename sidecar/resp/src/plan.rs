//! What a command comes to, and how one of several steps is carried out.

use bytes::Bytes;
use larder_replication::{Command, Condition, Expiry, Failure, Operation, Reply, Verb};

use crate::{Frame, OK, Shape, failed};

#[derive(Debug)]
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
        source: Bytes,
        keys: Vec<Bytes>,
        args: Vec<Bytes>,
        read_only: bool,
    },
}

/// What is said of several operations: each value, how many flags are set, or OK.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gather {
    Values,
    Count,
    Ok,
}

/// Where a plan's operations run.
pub trait Keys {
    /// `database` is `None` for the cache that the command was given to.
    fn run(&mut self, database: Option<i64>, operation: Operation) -> impl Future<Output = Result<Reply, Frame>>;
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
        }
    }

    pub fn is_read(&self) -> bool {
        match self {
            Self::Say(_) => true,
            Self::One(operation, _) => operation.command.is_read(),
            Self::Each(operations, _) => operations.iter().all(|operation| operation.command.is_read()),
            Self::Transfer { .. } | Self::SetAllNew(_) => false,
            Self::Script { read_only, .. } => *read_only,
        }
    }

    /// Whether it would be wrong, and not merely less safe, to run its steps apart.
    pub fn needs_isolation(&self) -> bool {
        matches!(self, Self::SetAllNew(_) | Self::Script { .. })
    }

    pub fn leaves_cache(&self) -> bool {
        matches!(self, Self::Transfer { database: Some(_), .. })
    }

    /// Runs the steps in turn. A script is its caller's to run.
    pub async fn evaluate(self, keys: &mut impl Keys) -> Result<Frame, Frame> {
        match self {
            Self::Say(frame) => Ok(frame),
            Self::One(operation, shape) => Ok(shape.frame(keys.run(None, operation).await?)),
            Self::Each(operations, gather) => {
                let (mut values, mut count) = (Vec::new(), 0);
                for operation in operations {
                    match keys.run(None, operation).await? {
                        reply if gather == Gather::Values => values.push(Shape::Lenient.frame(reply)),
                        reply => count += i64::from(checked(reply)? == Reply::Flag(true)),
                    }
                }
                Ok(match gather {
                    Gather::Values => Frame::Array(values),
                    Gather::Count => Frame::Integer(count),
                    Gather::Ok => OK,
                })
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
                let Reply::Item(Some(item)) = step(keys, None, &from, Command::Dump).await? else {
                    return if is_rename { Err(Frame::error("ERR no such key")) } else { done(false) };
                };
                let ((content, mut version), [arrives, leaves]) = (
                    *item,
                    match database {
                        _ if keep => [Verb::CopyTo, Verb::None],
                        None => [Verb::RenameTo, Verb::RenameFrom],
                        Some(_) => [Verb::MoveTo, Verb::MoveFrom],
                    },
                );
                let condition = if replace { Condition::Always } else { Condition::IfAbsent };
                let restore = Command::Restore(Box::new(content.clone()), condition, arrives);
                if (is_rename && from == to) || step(keys, database, &to, restore).await? == Reply::Version(None) {
                    return done(false);
                }
                // A write to the source in between stays. Being loaded again changes only the version.
                while !keep && step(keys, None, &from, Command::DeleteIf(version, leaves)).await? == Reply::Flag(false)
                {
                    match step(keys, None, &from, Command::Dump).await? {
                        Reply::Item(Some(now)) if now.0 == content && now.1 != version => version = now.1,
                        _ => break,
                    }
                }
                done(true)
            }
            Self::Script { .. } => Err(failed(&Failure::Apart)),
        }
    }
}

fn checked(reply: Reply) -> Result<Reply, Frame> {
    if let Reply::Failed(failure) = &reply { Err(failed(failure)) } else { Ok(reply) }
}

async fn step(keys: &mut impl Keys, database: Option<i64>, key: &Bytes, command: Command) -> Result<Reply, Frame> {
    checked(keys.run(database, Operation { key: key.clone(), command }).await?)
}
