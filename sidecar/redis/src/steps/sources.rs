//! Fetches the values that a command works something out from.

use bytes::Bytes;
use larder_partition::Command;
use larder_values::{Failure, HashCommand, Held, Kind, Reply, Select, SortedCommand, Value, set};
use rustc_hash::FxHashMap;

use crate::{
    Frame, Keys,
    plan::{borrow, step},
};

/// A set is asked for the members of a smaller one, and not fetched, if it has this many times as many, and no fewer
/// than one question names.
const MUCH_LARGER: usize = 4;
const MEMBERS_AT_ONCE: usize = 1000;
/// The smaller one is listed for that, so it may take this many bytes at most.
const LARGEST_LISTED: usize = 1 << 20;

/// How much of its sources a command goes through.
#[derive(Clone, Copy)]
pub(crate) enum Reads {
    All,
    /// The smallest, with the scores that its members have in the others.
    ScoresOfSmallest,
    /// The smallest or the first, and whether the others have its members.
    MembersOfSmallest,
    MembersOfFirst,
    /// A range, which is found without a look at the rest.
    Range,
}

impl Reads {
    pub fn bytes(self, values: &[Value]) -> usize {
        let mut sizes = values.iter().map(Value::size);
        match self {
            Self::All => sizes.sum(),
            Self::ScoresOfSmallest | Self::MembersOfSmallest => sizes.min().unwrap_or(0),
            Self::MembersOfFirst => sizes.next().unwrap_or(0),
            Self::Range => 0,
        }
    }
}

pub(super) async fn value_of(keys: &mut impl Keys, key: &Bytes) -> Result<Option<Value>, Frame> {
    let Some((placed, _)) = borrow(keys, key).await? else { return Ok(None) };
    Ok(placed.value.or_else(|| placed.head.map(|head| Held::Flat(&head.value).open(head.kind).into_owned())))
}

/// A set or sorted set, before it is fetched.
#[derive(Clone, Copy)]
struct Outline {
    kind: Kind,
    count: usize,
}

/// A missing source counts as an empty one of the first of `kinds`. In place of a large source whose members are only
/// looked up, there may be the set of those that are found.
pub(super) async fn fetch(
    keys: &mut impl Keys,
    sources: &[Bytes],
    kinds: &[Kind],
    reads: Reads,
) -> Result<Vec<Value>, Frame> {
    let mut found = FxHashMap::<&Bytes, Value>::default();
    if matches!(reads, Reads::MembersOfSmallest | Reads::MembersOfFirst) && sources.len() > 1 && keys.copies_values() {
        let mut outlines = Vec::with_capacity(sources.len());
        for key in sources {
            outlines.push(outline(keys, key, kinds).await?);
        }
        let smallest = (0..sources.len()).min_by_key(|&index| outlines[index].count).unwrap_or(0);
        let walked = &sources[if matches!(reads, Reads::MembersOfFirst) { 0 } else { smallest }];
        let value = whole(keys, walked, kinds).await?;
        for (key, other) in sources.iter().zip(outlines) {
            let is_much_larger = other.count > MEMBERS_AT_ONCE.max(MUCH_LARGER * value.count());
            if is_much_larger && value.size() <= LARGEST_LISTED && !found.contains_key(key) {
                found.insert(key, common_members(keys, key, other.kind, &value).await?);
            }
        }
        found.insert(walked, value);
    }
    for key in sources {
        if !found.contains_key(key) {
            found.insert(key, whole(keys, key, kinds).await?);
        }
    }
    Ok(sources.iter().map(|key| found[key].clone()).collect())
}

async fn whole(keys: &mut impl Keys, key: &Bytes, kinds: &[Kind]) -> Result<Value, Frame> {
    let value = value_of(keys, key).await?.unwrap_or_else(|| Value::new(kinds[0]));
    if kinds.contains(&value.kind()) { Ok(value) } else { Err(Failure::WrongKind.into()) }
}

async fn outline(keys: &mut impl Keys, key: &Bytes, kinds: &[Kind]) -> Result<Outline, Frame> {
    let (kind, command) = match step(keys, None, key, Command::Kind).await? {
        Reply::Kind(None) => return Ok(Outline { kind: kinds[0], count: 0 }),
        Reply::Kind(Some(Kind::Set)) => (Kind::Set, Command::Members(HashCommand::Count)),
        Reply::Kind(Some(kind @ Kind::SortedSet)) if kinds.contains(&kind) => {
            (kind, Command::Sorted(Box::new(SortedCommand::Count(Select::Ranks(0, -1)))))
        }
        _ => return Err(Failure::WrongKind.into()),
    };
    let Reply::Integer(count) = step(keys, None, key, command).await? else { return Err(Failure::Unreadable.into()) };
    Ok(Outline { kind, count: count as usize })
}

/// The set of the members of `small` that the item at `key` has too.
async fn common_members(keys: &mut impl Keys, key: &Bytes, kind: Kind, small: &Value) -> Result<Value, Frame> {
    let mut members = Vec::with_capacity(small.count());
    small.each(|member, _| members.push(Bytes::copy_from_slice(member)));
    let mut common = Vec::new();
    for asked in members.chunks(MEMBERS_AT_ONCE) {
        let command = match kind {
            Kind::Set => Command::Members(HashCommand::Get(asked.into())),
            _ => Command::Sorted(Box::new(SortedCommand::Scores(asked.into()))),
        };
        let Reply::Values(found) = step(keys, None, key, command).await? else {
            return Err(Failure::Unreadable.into());
        };
        common.extend(asked.iter().zip(found).filter(|(_, found)| found.is_some()).map(|(member, _)| &member[..]));
    }
    Ok(set::of(common))
}
