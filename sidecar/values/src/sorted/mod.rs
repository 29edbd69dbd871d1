//! Sorted sets.

mod algebra;
pub mod geo;
pub(crate) mod ranking;

use std::ops::{Bound, Range};

pub use algebra::{Aggregate, combine, count_common};
use bytes::Bytes;
pub(crate) use ranking::PARTS;
use ranking::{INDEX, ORDER};
use serde::{Deserialize, Serialize};

use crate::{
    Bounds, Editor, Failure, Meaning, Reply, Value, Verb,
    hash::table,
    meaning::size_of_all,
    number::ranks,
    out::Out,
    rope::{Cell, Row},
};

/// A score in a reply is its eight bytes.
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
    /// As `Count`, `Trim` and `Range`, by the names of members that all have one score.
    CountNames(Names),
    TrimNames(Names),
    RangeNames {
        names: Names,
        reverse: bool,
        limit: (i64, i64),
    },
    /// Replies with the rank written out, and the score.
    RankAndScore {
        member: Bytes,
        reverse: bool,
    },
    /// Replies with the members and their scores.
    Pop {
        count: u64,
        highest: bool,
    },
    /// The next two are as those of [`crate::HashCommand`].
    Sample {
        count: i64,
        random: u64,
        scores: bool,
    },
    Scan {
        cursor: u64,
        count: u64,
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

/// From one place among names to another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Names(pub Edge, pub Edge);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Edge {
    Start,
    Before(Bytes),
    After(Bytes),
    End,
}

impl SortedIf {
    fn holds(self, old: Option<f64>, new: f64) -> bool {
        old.map_or(!self.is_there, |old| !self.is_new && (!self.greater || new > old) && (!self.less || new < old))
    }
}

impl Select {
    /// With `reverse`, ranks are given from the highest.
    fn of(self, set: &Value, reverse: bool) -> Range<usize> {
        let length = set.count();
        let place = |bound, is_end: bool| match bound {
            Bound::Included(score) => ranking::below(set, score, is_end),
            Bound::Excluded(score) => ranking::below(set, score, !is_end),
            Bound::Unbounded => usize::from(is_end) * length,
        };
        match self {
            Self::Ranks(from, to) if reverse => {
                length - ranks(from, to, length).end..length - ranks(from, to, length).start
            }
            Self::Ranks(from, to) => ranks(from, to, length),
            Self::Scores(least, most) => between(place(least, false), place(most, true)),
        }
    }
}

fn between(start: usize, end: usize) -> Range<usize> {
    start.min(end)..end
}

impl Edge {
    fn rank(&self, set: &Value) -> usize {
        match self {
            Self::Start => 0,
            Self::Before(name) => set.part(ORDER).search(None, |row| *row.first().text() < **name).0,
            Self::After(name) => set.part(ORDER).search(None, |row| *row.first().text() <= **name).0,
            Self::End => set.count(),
        }
    }
}

impl Names {
    fn of(&self, set: &Value) -> Range<usize> {
        between(self.0.rank(set), self.1.rank(set))
    }

    fn size(&self) -> usize {
        let size = |edge: &Edge| if let Edge::Before(name) | Edge::After(name) = edge { name.len() } else { 0 };
        size(&self.0) + size(&self.1)
    }
}

fn limited(all: Range<usize>, reverse: bool, (skip, take): (i64, i64)) -> Range<usize> {
    let [skip, take] = [skip, take].map(|count| usize::try_from(count).unwrap_or(usize::MAX));
    let skip = skip.min(all.len());
    let take = take.min(all.len() - skip);
    if reverse { all.end - skip - take..all.end - skip } else { all.start + skip..all.start + skip + take }
}

fn writer(scores: bool) -> impl Fn(&mut Out, Row) {
    move |out, row| {
        let [member, score] = row.cells();
        out.cell(member);
        if scores {
            out.score(score.score());
        }
    }
}

fn list(set: &Value, ranks: Range<usize>, reverse: bool, scores: bool, bounds: Bounds) -> Result<Reply, Failure> {
    Out::list(bounds, set.part(ORDER).range(ranks, reverse), 1 + usize::from(scores), writer(scores))
}

/// The member's rank and score.
fn locate(set: &Value, member: &[u8], reverse: bool) -> Option<(usize, f64)> {
    let score = ranking::score(set, Cell::of(member))?;
    let rank = ranking::rank(set, Cell::of(member), score);
    Some((if reverse { set.count().saturating_sub(rank + 1) } else { rank }, score))
}

/// Returns how many members are new, and how many are new or changed.
fn add(it: &mut Editor, members: &[(Bytes, f64)], when: SortedIf) -> (i64, i64) {
    let mut new = 0;
    let mut changed = 0;
    for (member, score) in members {
        let old = ranking::score(it, Cell::of(member));
        if when.holds(old, *score) && old != Some(*score) {
            ranking::put(it, Cell::of(member), old, *score);
            new += i64::from(old.is_none());
            changed += 1;
        }
    }
    (new, changed)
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
            Self::TrimNames(_) => Verb::SortedTrimNames,
            Self::Pop { highest: true, .. } => Verb::SortedPopMax,
            Self::Pop { highest: false, .. } => Verb::SortedPopMin,
            _ => Verb::None,
        }
    }

    /// The ranks that it speaks of, if it takes a range.
    fn ranks(&self, set: &Value) -> Range<usize> {
        match self {
            Self::Count(select) | Self::Trim(select) => select.of(set, false),
            Self::CountNames(names) | Self::TrimNames(names) => names.of(set),
            &Self::Range { select, reverse, limit, .. } => limited(select.of(set, reverse), reverse, limit),
            Self::RangeNames { names, reverse, limit } => limited(names.of(set), *reverse, *limit),
            &Self::Pop { count, highest } => limited(0..set.count(), highest, (0, count as i64)),
            _ => 0..0,
        }
    }

    /// The range as a sorted set of its own.
    pub fn extract(&self, set: &Value) -> Value {
        let mut part = Editor::building(set.kind());
        for [member, score] in set.part(ORDER).range(self.ranks(set), false).map(Row::cells) {
            ranking::put(&mut part, member, None, score.score());
        }
        part.into_value()
    }
}

impl Meaning for SortedCommand {
    fn is_read(&self) -> bool {
        self.is_read()
    }

    fn size(&self) -> usize {
        match self {
            Self::Add { members, .. } => size_of_all(members.iter().map(|(member, _)| member)) + 8 * members.len(),
            Self::Remove(members) | Self::Scores(members) => size_of_all(members),
            Self::Increment(member, ..) | Self::Rank { member, .. } | Self::RankAndScore { member, .. } => member.len(),
            Self::CountNames(names) | Self::TrimNames(names) | Self::RangeNames { names, .. } => names.size(),
            _ => 0,
        }
    }

    fn run(&self, it: &mut Editor, bounds: Bounds) -> Result<Reply, Failure> {
        let ranks = self.ranks(it);
        let mut out = Out::new(bounds);
        it.call(self.verb());
        Ok(match self {
            Self::Add { members, when, count_changed } => {
                let (new, changed) = add(it, members, *when);
                Reply::Integer(if *count_changed { changed } else { new })
            }
            Self::Increment(member, by, when) => {
                let old = ranking::score(it, Cell::of(member));
                let sum = old.map_or(*by, |old| old + by);
                if sum.is_nan() && !when.is_new {
                    return Err(Failure::NotAScore);
                }
                if when.holds(old, sum) && old != Some(sum) {
                    ranking::put(it, Cell::of(member), old, sum);
                }
                if when.holds(old, sum) {
                    out.score(sum)
                } else {
                    out.null()
                };
                out.into_values()?
            }
            Self::Remove(members) => {
                let before = it.count();
                for member in members {
                    if let Some((rank, _)) = locate(it, member, false) {
                        ranking::remove(it, rank..rank + 1);
                    }
                }
                Reply::Integer((before - it.count()) as i64)
            }
            Self::Trim(_) | Self::TrimNames(_) => {
                ranking::remove(it, ranks.clone());
                Reply::Integer(ranks.len() as i64)
            }
            Self::Scores(members) => {
                for member in members {
                    match ranking::score(it, Cell::of(member)) {
                        Some(score) => out.score(score),
                        None => out.null(),
                    };
                }
                out.into_values()?
            }
            Self::Count(_) | Self::CountNames(_) => Reply::Integer(ranks.len() as i64),
            Self::Rank { member, reverse } => {
                locate(it, member, *reverse).map_or(Reply::Value(None), |(rank, _)| Reply::Integer(rank as i64))
            }
            Self::RankAndScore { member, reverse } => {
                if let Some((rank, score)) = locate(it, member, *reverse) {
                    _ = out.text(rank.to_string()).score(score);
                }
                out.into_values()?
            }
            &Self::Range { reverse, scores, .. } => list(it, ranks, reverse, scores, bounds)?,
            &Self::RangeNames { reverse, .. } => list(it, ranks, reverse, false, bounds)?,
            &Self::Pop { highest, .. } => {
                let reply = list(it, ranks.clone(), highest, true, bounds)?;
                ranking::remove(it, ranks);
                reply
            }
            &Self::Sample { count, random, scores } => {
                table::sample(it.part(ORDER), (count, random), bounds, 1 + usize::from(scores), writer(scores))?
            }
            &Self::Scan { cursor, count, scores } => {
                table::scan((it.kind(), [it.part(ORDER), it.part(INDEX)]), (cursor, count), bounds, writer(scores))?
            }
        })
    }
}
