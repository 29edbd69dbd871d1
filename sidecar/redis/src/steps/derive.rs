//! Commands that work something out from whole values, and say it or store it.

use std::{fmt, sync::Arc};

use bytes::Bytes;
use larder_partition::{Command, Condition, Placed};
use larder_values::Value;
use larder_values::{Failure, Kind, Verb};

use super::sources::{self, Reads};
use crate::{Frame, Keys, OK, Plan, plan::step};

/// What an element takes in a reply that is being built, besides its bytes.
const LISTED: usize = 96;

/// The work is given the sources' values, of which a missing one is void, and the bytes that its result may take.
type Work = Arc<dyn Fn(Vec<Value>, usize) -> Result<Derived, Failure> + Send + Sync>;

#[derive(Clone)]
pub struct Derive {
    pub(crate) sources: Vec<Bytes>,
    /// The kinds that a source may have. A missing one counts as the first.
    kinds: &'static [Kind],
    pub(crate) target: Option<Bytes>,
    reads: Reads,
    work: Work,
}

pub(crate) enum Derived {
    Say(Frame),
    /// In place of the target. The reply is how many elements it has.
    Store(Value, Verb),
    /// On the target. The reply is OK.
    Run(Command),
}

impl Derived {
    /// The members of a set or sorted set.
    pub fn listing(value: &Value, with_scores: bool, limit: usize) -> Result<Self, Failure> {
        if value.size() + value.count() * LISTED * (1 + usize::from(with_scores)) > limit {
            return Err(Failure::ReplyTooLong(limit));
        }
        let mut frames = Vec::with_capacity(value.count());
        value.each(|member, score| {
            frames.push(Frame::Bulk(Bytes::copy_from_slice(member)));
            frames.extend(with_scores.then(|| Frame::Decimal(Bytes::copy_from_slice(score))));
        });
        Ok(Self::Say(match value.kind() {
            Kind::Set => Frame::Set(frames),
            _ if with_scores => Frame::Pairs(frames),
            _ => Frame::Array(frames),
        }))
    }
}

impl fmt::Debug for Derive {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:?} from {:?}", self.target, self.sources)
    }
}

pub(super) async fn store(keys: &mut impl Keys, target: &Bytes, value: Value, verb: Verb) -> Result<Frame, Frame> {
    let count = value.count();
    let value = Some(value).filter(|value| !value.is_void());
    step(
        keys,
        None,
        target,
        Command::Place(Box::new(Placed { value, head: None, condition: Condition::Always, verb })),
    )
    .await?;
    Ok(Frame::Integer(count as i64))
}

impl Derive {
    pub(crate) fn plan(
        target: Option<&Bytes>,
        sources: &[Bytes],
        kinds: &'static [Kind],
        reads: Reads,
        work: impl Fn(Vec<Value>, usize) -> Result<Derived, Failure> + Send + Sync + 'static,
    ) -> Plan {
        Plan::Derive(Box::new(Self {
            sources: sources.into(),
            kinds,
            target: target.cloned(),
            reads,
            work: Arc::new(work),
        }))
    }

    fn work_out(&self, values: Vec<Value>, limit: usize) -> Result<Derived, Failure> {
        (self.work)(values, limit)
    }

    pub(crate) async fn run(self, keys: &mut impl Keys) -> Result<Frame, Frame> {
        let values = sources::fetch(keys, &self.sources, self.kinds, self.reads).await?;
        let bytes = self.reads.bytes(&values);
        let target = self.target.clone().unwrap_or_default();
        match keys.compute(bytes, move |limit| self.work_out(values, limit)).await? {
            Derived::Say(frame) => Ok(frame),
            Derived::Store(value, verb) => store(keys, &target, value, verb).await,
            Derived::Run(command) => step(keys, None, &target, command).await.map(|_| OK),
        }
    }
}
