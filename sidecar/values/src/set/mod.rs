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
