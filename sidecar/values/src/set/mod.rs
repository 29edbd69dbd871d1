//! Sets: a table as a hash has, without values. The commands on one set are those of [`crate::HashCommand`].

use crate::{
    Editor, Failure, Kind, Value, hash,
    hash::table,
    rope::{Cell, Shape},
};

pub(crate) static PARTS: [Shape; 2] = [table::few(1), Shape::hashed(1)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algebra {
    Union,
    Intersection,
    Difference,
}

pub(crate) fn has(set: &Value, member: Cell) -> bool {
    table::find(set, member).is_ok()
}

pub(crate) fn add(it: &mut Editor, member: Cell) -> bool {
    hash::set(it, member, Cell::Text(&[]), false)
}

pub fn of<'a>(members: impl IntoIterator<Item = &'a [u8]>) -> Value {
    let mut set = Editor::building(Kind::Set);
    for member in members {
        add(&mut set, Cell::of(member));
    }
    set.into_value()
}

/// The result may take `limit` bytes.
pub fn combine(algebra: Algebra, sets: &[Value], limit: usize) -> Result<Value, Failure> {
    let mut result = Editor::building(Kind::Set);
    let sources = match algebra {
        Algebra::Union => Vec::from_iter(sets),
        Algebra::Intersection => Vec::from_iter(sets.iter().min_by_key(|set| set.count())),
        Algebra::Difference => Vec::from_iter(sets.first()),
    };
    for member in sources.into_iter().flat_map(|set| set.elements().all()).map(|row| row.first()) {
        let belongs = match algebra {
            Algebra::Union => true,
            Algebra::Intersection => sets.iter().all(|set| has(set, member)),
            Algebra::Difference => !sets[1..].iter().any(|set| has(set, member)),
        };
        if belongs && add(&mut result, member) && result.size() > limit {
            return Err(Failure::Overgrown { size: result.size(), limit });
        }
    }
    Ok(result.into_value())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn numbers(range: std::ops::Range<u32>) -> Value {
        of(Vec::from_iter(range.map(|number| format!("member {number}"))).iter().map(String::as_bytes))
    }

    #[test]
    fn algebra_on_small_and_large_sets() {
        for scale in [1, 1000] {
            let sets = [numbers(0..5 * scale), numbers(3 * scale..9 * scale)];
            let count = |algebra| combine(algebra, &sets, usize::MAX).unwrap().count() as u32;
            assert_eq!(
                [Algebra::Union, Algebra::Intersection, Algebra::Difference].map(count),
                [9, 2, 3].map(|it| it * scale)
            );
        }
    }

    #[test]
    fn a_result_stops_at_its_limit() {
        let result = combine(Algebra::Union, &[numbers(0..10_000)], 10_000);
        assert!(matches!(result, Err(Failure::Overgrown { limit: 10_000, .. })));
    }
}
