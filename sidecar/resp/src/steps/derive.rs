//! Commands that work something out from whole values, and say it or store it.

use std::fmt;

use bytes::Bytes;
use larder_replication::{Command, Condition, Failure, Kind, Placed, Verb};
use larder_values::{Held, Value};
use rustc_hash::FxHashMap;

use crate::{
    Frame, Keys, OK, Plan, failed,
    plan::{borrow, step},
};

/// What an element takes in a reply that is being built, besides its bytes.
const LISTED: usize = 96;

/// It is given the sources' values, of which a missing one is void, and the bytes that its result may take.
type Work = Box<dyn FnOnce(Vec<Value>, usize) -> Result<Derived, Failure> + Send + Sync>;

pub struct Derive {
    pub(crate) sources: Vec<Bytes>,
    /// Those that a source may have. A missing one counts as the first.
    kinds: &'static [Kind],
    pub(crate) target: Option<Bytes>,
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

pub(super) async fn value_of(keys: &mut impl Keys, key: &Bytes) -> Result<Option<Value>, Frame> {
    let open = |Placed { value, head, .. }| {
        value.or_else(|| head.map(|head| Held::Flat(&head.value).open(head.kind).into_owned()))
    };
    Ok(borrow(keys, key).await?.and_then(|(placed, _)| open(placed)))
}

pub(super) async fn store(keys: &mut impl Keys, target: &Bytes, value: Value, verb: Verb) -> Result<Frame, Frame> {
    let (count, value) = (value.count(), Some(value).filter(|value| !value.is_void()));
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
        work: impl FnOnce(Vec<Value>, usize) -> Result<Derived, Failure> + Send + Sync + 'static,
    ) -> Plan {
        Plan::Derive(Box::new(Self { sources: sources.into(), kinds, target: target.cloned(), work: Box::new(work) }))
    }

    pub(crate) async fn run(self, keys: &mut impl Keys) -> Result<Frame, Frame> {
        let mut found = FxHashMap::default();
        for key in &self.sources {
            if !found.contains_key(key) {
                let value = value_of(keys, key).await?.unwrap_or_else(|| Value::new(self.kinds[0]));
                self.kinds.contains(&value.kind()).then_some(()).ok_or_else(|| failed(&Failure::WrongKind))?;
                found.insert(key, value);
            }
        }
        let (values, target) =
            (self.sources.iter().map(|key| found[key].clone()).collect(), self.target.unwrap_or_default());
        match (self.work)(values, keys.limit()).map_err(|failure| failed(&failure))? {
            Derived::Say(frame) => Ok(frame),
            Derived::Store(value, verb) => store(keys, &target, value, verb).await,
            Derived::Run(command) => step(keys, None, &target, command).await.map(|_| OK),
        }
    }
}
