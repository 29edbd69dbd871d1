//! Unions, intersections and differences of sorted sets. A plain set counts as one whose scores are all 1.

use super::ranking;
use crate::{
    Editor, Failure, Kind, Value,
    rope::Cell,
    set::{self, Algebra},
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Aggregate {
    #[default]
    Sum,
    Min,
    Max,
}

fn or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

impl Aggregate {
    fn of(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Sum => or_zero(a + b),
            Self::Min => a.min(b),
            Self::Max => a.max(b),
        }
    }
}

fn score(source: &Value, member: Cell) -> Option<f64> {
    if source.kind() == Kind::Set { set::has(source, member).then_some(1.0) } else { ranking::score(source, member) }
}

fn members(source: &Value) -> impl Iterator<Item = (Cell<'_>, f64)> {
    let is_plain = source.kind() == Kind::Set;
    source.elements().all().map(move |row| (row.first(), if is_plain { 1.0 } else { row.second().score() }))
}

/// Each source comes with its weight. The result may take `limit` bytes.
pub fn combine(
    algebra: Algebra,
    mut sources: Vec<(Value, f64)>,
    aggregate: Aggregate,
    limit: usize,
) -> Result<Value, Failure> {
    let mut result = Editor::building(Kind::SortedSet);
    if algebra != Algebra::Difference {
        // As in Redis, so that sums are rounded alike.
        sources.sort_by_key(|(source, _)| source.count());
    }
    let walked = if algebra == Algebra::Union { sources.len() } else { 1 };
    for (source, weight) in sources.iter().take(walked) {
        for (member, own) in members(source) {
            let weighted = or_zero(own * weight);
            let mut others = sources[1..].iter();
            let old = (algebra == Algebra::Union).then(|| ranking::score(&result, member)).flatten();
            let new = match algebra {
                Algebra::Union => Some(old.map_or(weighted, |old| aggregate.of(old, weighted))),
                Algebra::Intersection => others
                    .try_fold(weighted, |all, (other, weight)| Some(aggregate.of(all, score(other, member)? * weight))),
                Algebra::Difference => others.all(|(other, _)| score(other, member).is_none()).then_some(own),
            };
            if let Some(new) = new {
                ranking::put(&mut result, member, old, new);
            }
            if result.size() > limit {
                return Err(Failure::Overgrown { size: result.size(), limit });
            }
        }
    }
    Ok(result.into_value())
}

/// The size of the intersection, or `most` if that is less.
pub fn count_common(sources: &[Value], most: usize) -> usize {
    let smallest = sources.iter().min_by_key(|source| source.count()).into_iter().flat_map(members);
    smallest.filter(|&(member, _)| sources.iter().all(|source| score(source, member).is_some())).take(most).count()
}
