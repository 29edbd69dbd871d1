//! Sorted sets as values: packed as hashes are, with each score in eight bytes, in order of score and then member.

use std::ops::{Bound, Range, RangeBounds};

use bytes::Bytes;
use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use crate::{Failure, Reply, Verb, fields, pack};

/// New variants go at the end. A score in a reply is its eight bytes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum SortedCommand {
    /// Replies with how many members are new, or new or changed.
    Add {
        members: Vec<(Bytes, f64)>,
        when: SortedIf,
        count_changed: bool,
    },
    /// Replies with the new score, unless the condition does not hold.
    Increment(Bytes, f64, SortedIf),
    Remove(Vec<Bytes>),
    Trim(Select),
    Scores(Vec<Bytes>),
    Count(Select),
    Rank {
        member: Bytes,
        reverse: bool,
    },
    /// `limit` is how many to skip and how many to take, or all if that is negative.
    Range {
        select: Select,
        reverse: bool,
        limit: (i64, i64),
        scores: bool,
    },
}

/// All that are set must hold. The last two do not keep a new member out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SortedIf {
    pub is_new: bool,
    pub is_there: bool,
    pub greater: bool,
    pub less: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Select {
    /// Both included. A negative rank counts from the end.
    Ranks(i64, i64),
    Scores(Bound<f64>, Bound<f64>),
}

type Member<'a> = (&'a [u8], f64);

impl SortedIf {
    fn holds(self, old: Option<f64>, new: f64) -> bool {
        old.map_or(!self.is_there, |old| !self.is_new && (!self.greater || new > old) && (!self.less || new < old))
    }
}

impl Select {
    fn of(self, members: &[Member]) -> Range<usize> {
        let (start, end) = match self {
            Self::Ranks(from, to) => {
                let place = |rank: i64| if rank < 0 { rank.saturating_add(members.len() as i64) } else { rank };
                (place(from).max(0) as usize, place(to).saturating_add(1).max(0) as usize)
            }
            Self::Scores(least, most) => {
                let is_in = |member: &&Member| (least, most).contains(&member.1);
                let start = members.iter().take_while(|member| !is_in(member)).count();
                (start, start + members[start..].iter().take_while(is_in).count())
            }
        };
        start.min(end).min(members.len())..end.min(members.len())
    }
}

fn bytes(score: f64) -> Bytes {
    Bytes::copy_from_slice(&score.to_be_bytes())
}

impl SortedCommand {
    pub fn is_read(&self) -> bool {
        self.verb() == Verb::None
    }

    pub fn verb(&self) -> Verb {
        match self {
            Self::Add { .. } => Verb::SortedAdd,
            Self::Increment(..) => Verb::SortedIncrement,
            Self::Remove(_) => Verb::SortedRemove,
            Self::Trim(Select::Ranks(..)) => Verb::SortedTrimRanks,
            Self::Trim(Select::Scores(..)) => Verb::SortedTrimScores,
            _ => Verb::None,
        }
    }

    pub fn size(&self) -> usize {
        let size = |member: &Bytes| size_of::<(Bytes, f64)>() + member.len();
        match self {
            Self::Add { members, .. } => members.iter().map(|(member, _)| size(member)).sum(),
            Self::Remove(members) | Self::Scores(members) => members.iter().map(size).sum(),
            Self::Increment(member, ..) | Self::Rank { member, .. } => size(member),
            _ => 0,
        }
    }

    /// The reply, and the new buffer if there is a change.
    pub fn run(&self, packed: &[u8]) -> Result<(Reply, Option<Bytes>), Failure> {
        let score = |bytes: &[u8]| bytes.try_into().map_or(0.0, f64::from_be_bytes);
        let mut members: Vec<Member> = fields(packed).map(|(member, value)| (member, score(value))).collect();
        let (before, by_name) = (members.len(), || members.iter().copied().collect::<FxHashMap<_, _>>());
        let (reply, changed) = match self {
            Self::Scores(wanted) => {
                let scores = by_name();
                (Reply::Values(wanted.iter().map(|member| scores.get(&**member).copied().map(bytes)).collect()), false)
            }
            Self::Count(select) => (Reply::Integer(select.of(&members).len() as i64), false),
            Self::Rank { member, reverse } => {
                let rank =
                    members.iter().position(|it| it.0 == member).map(|at| if *reverse { before - 1 - at } else { at });
                (rank.map_or(Reply::Value(None), |rank| Reply::Integer(rank as i64)), false)
            }
            Self::Range { select, reverse, limit: (skip, take), scores } => {
                if *reverse {
                    members.reverse();
                }
                let [skip, take] = [skip, take].map(|&count| usize::try_from(count).unwrap_or(usize::MAX));
                let found = members[select.of(&members)].iter().skip(skip).take(take);
                let parts = found
                    .flat_map(|&(member, score)| [Some(Bytes::copy_from_slice(member)), scores.then(|| bytes(score))]);
                (Reply::Values(parts.flatten().map(Some).collect()), false)
            }
            Self::Trim(select) => {
                let count = members.drain(select.of(&members)).count();
                (Reply::Integer(count as i64), count > 0)
            }
            Self::Remove(unwanted) => {
                let unwanted: FxHashSet<&[u8]> = unwanted.iter().map(|member| &**member).collect();
                members.retain(|member| !unwanted.contains(member.0));
                (Reply::Integer((before - members.len()) as i64), members.len() < before)
            }
            Self::Add { members: new, when, count_changed } => {
                let (mut scores, mut changed) = (by_name(), 0);
                for (member, score) in new {
                    let old = scores.get(&**member).copied();
                    if when.holds(old, *score) && old != Some(*score) {
                        scores.insert(member, *score);
                        changed += 1;
                    }
                }
                members = scores.into_iter().collect();
                (Reply::Integer(if *count_changed { changed } else { (members.len() - before) as i64 }), changed > 0)
            }
            Self::Increment(member, by, when) => {
                let old = members.iter().find(|it| it.0 == member).map(|it| it.1);
                let sum = old.map_or(*by, |old| old + by);
                if sum.is_nan() && !when.is_new {
                    return Err(Failure::NotAScore);
                }
                let holds = when.holds(old, sum);
                members.retain(|it| it.0 != member);
                members.push((member, sum));
                (Reply::Values(vec![holds.then(|| bytes(sum))]), holds && old != Some(sum))
            }
        };
        if !changed {
            return Ok((reply, None));
        }
        // Adding zero makes the two zeros one.
        members.sort_unstable_by(|a, b| (a.1 + 0.0).total_cmp(&(b.1 + 0.0)).then(a.0.cmp(b.0)));
        let scores: Vec<[u8; 8]> = members.iter().map(|member| (member.1 + 0.0).to_be_bytes()).collect();
        Ok((reply, Some(pack(members.iter().zip(&scores).map(|(member, score)| (member.0, &score[..])))?)))
    }
}
