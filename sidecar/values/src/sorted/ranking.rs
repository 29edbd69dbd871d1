//! The structure of a sorted set: members and scores in [`ORDER`], and once they are many, again in an [`INDEX`] by
//! their hashes.

use std::ops::Range;

use crate::{
    Editor, Kind, Value, fields,
    hash::table::by_hash,
    rope::{Cell, Row, Rows, Shape, encode},
};

pub const ORDER: usize = 0;
pub const INDEX: usize = 1;
const MOST_UNINDEXED: usize = 128;

pub static PARTS: [Shape; 2] = [Shape::sorted(2, |row| prefix(row.second().score())), Shape::hashed(2)];

/// The prefix rises with the score. Adding zero makes the two zeros one.
pub fn prefix(score: f64) -> u64 {
    let bits = (score + 0.0).to_bits();
    if bits >> 63 == 0 { bits | 1 << 63 } else { !bits }
}

pub fn score(value: &Value, member: Cell) -> Option<f64> {
    let row = if value.part(INDEX).is_empty() {
        let wanted = encode([member]);
        value.part(ORDER).all().find(|row| row.0.starts_with(&wanted))
    } else {
        value.part(INDEX).find_hashed(member).ok().map(|(_, row)| row)
    };
    row.map(|row| row.second().score())
}

/// The rank that the member has, or would have, with that score.
pub fn rank(value: &Value, member: Cell, score: f64) -> usize {
    value.part(ORDER).search(Some(prefix(score)), |row| row.first().compare(member).is_lt()).0
}

/// How many members have a lower score, or with `or_equal` no higher one.
pub fn below(value: &Value, score: f64, or_equal: bool) -> usize {
    value.part(ORDER).search(Some(prefix(score)), |_| or_equal).0
}

fn needs_index(order: Rows) -> bool {
    order.len() > MOST_UNINDEXED || order.packed().is_none()
}

/// `old` is the score that the member has.
pub fn put(it: &mut Editor, member: Cell, old: Option<f64>, score: f64) {
    let row = [member, Cell::of_score(score)];
    let to = rank(it, member, score);
    match old.map(|old| rank(it, member, old)) {
        Some(from) if to == from || to == from + 1 => it.put(ORDER, Ok(from), row),
        Some(from) => {
            it.remove(ORDER, from);
            it.put(ORDER, Err(to - usize::from(from < to)), row);
        }
        None => it.put(ORDER, Err(to), row),
    }
    if !it.part(INDEX).is_empty() {
        it.put(INDEX, it.part(INDEX).find_hashed(member).map(|(rank, _)| rank), row);
    } else if needs_index(it.part(ORDER)) {
        it.splice(INDEX, 0..0, &by_hash(it.part(ORDER).all()));
    }
}

pub fn remove(it: &mut Editor, ranks: Range<usize>) {
    if ranks.len() == it.count() {
        it.splice(INDEX, 0..it.part(INDEX).len(), &[]);
    } else if !it.part(INDEX).is_empty() {
        let before = Value::clone(it);
        for member in before.part(ORDER).range(ranks.clone(), false).map(Row::first) {
            if let Ok(rank) = it.part(INDEX).find_hashed(member).map(|(rank, _)| rank) {
                it.remove(INDEX, rank);
            }
        }
    }
    it.splice(ORDER, ranks, &[]);
}

/// From rows that are in order.
pub fn of_rows(rows: &[u8]) -> Value {
    let mut value = Value::new(Kind::SortedSet);
    value.append(ORDER, rows);
    if needs_index(value.part(ORDER)) {
        value.append(INDEX, &by_hash(Row::all(rows, 2)));
    }
    value
}

/// From the classic form.
pub fn import(classic: &[u8]) -> Value {
    let score = |bytes: &[u8]| Cell::of_score(bytes.try_into().map_or(0.0, f64::from_be_bytes));
    of_rows(&encode(fields(classic).flat_map(|(member, bytes)| [Cell::of(member), score(bytes)])))
}
