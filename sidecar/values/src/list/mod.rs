//! Lists: one rope, with a row for each element.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    Bounds, Editor, Failure, Kind, Meaning, Reply, Value, Verb,
    meaning::size_of_all,
    number::ranks,
    out::Out,
    rope::{Cell, Row, Shape, encode},
};

pub(crate) static PARTS: [Shape; 1] = [Shape::sequence(1)];
const ELEMENTS: usize = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum End {
    Left,
    Right,
}

/// A negative index counts from the end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ListCommand {
    /// Replies with the new length.
    Push {
        end: End,
        elements: Vec<Bytes>,
        if_there: bool,
    },
    /// Replies with the values, or with no value if there is no list.
    Pop {
        end: End,
        count: u64,
    },
    Length,
    Get(i64),
    Range(i64, i64),
    Set(i64, Bytes),
    /// On that side of the first element that equals the pivot.
    Insert {
        side: End,
        pivot: Bytes,
        element: Bytes,
    },
    /// So many that equal the element, from the right if that is negative, or with 0 all.
    Remove(i64, Bytes),
    Trim(i64, i64),
    /// The indexes of the element from its `rank`th occurrence on, among the first `within` elements. 0 is no limit.
    Find {
        element: Bytes,
        rank: i64,
        count: Option<u64>,
        within: u64,
    },
}

pub fn of<'a>(elements: impl IntoIterator<Item = &'a [u8]>) -> Value {
    let mut list = Value::new(Kind::List);
    list.append(ELEMENTS, &encode(elements.into_iter().map(Cell::of)));
    list
}

fn rank_of(list: &Value, index: i64) -> Option<usize> {
    let rank = if index < 0 { index + list.count() as i64 } else { index };
    usize::try_from(rank).ok().filter(|&rank| rank < list.count())
}

/// The ranks of the elements that equal `element`, among the first `within` from the one end.
fn occurrences(list: &Value, element: &[u8], from_right: bool, within: usize) -> impl Iterator<Item = usize> {
    let wanted = encode([Cell::of(element)]);
    let length = list.count();
    let rows = list.part(ELEMENTS).range(0..length, from_right).take(within).enumerate();
    rows.filter(move |(_, row)| row.0 == wanted).map(move |(at, _)| if from_right { length - 1 - at } else { at })
}

fn unlimited(count: u64) -> usize {
    if count == 0 { usize::MAX } else { count as usize }
}

fn write(out: &mut Out, row: Row) {
    out.cell(row.first());
}

fn remove(it: &mut Editor, count: i64, element: &[u8]) -> usize {
    let mut found =
        Vec::from_iter(occurrences(it, element, count < 0, usize::MAX).take(unlimited(count.unsigned_abs())));
    found.sort_unstable();
    for run in found.chunk_by(|a, b| a + 1 == *b).rev() {
        it.splice(ELEMENTS, run[0]..run[0] + run.len(), &[]);
    }
    found.len()
}

impl Meaning for ListCommand {
    fn is_read(&self) -> bool {
        matches!(self, Self::Length | Self::Get(_) | Self::Range(..) | Self::Find { .. })
    }

    fn size(&self) -> usize {
        match self {
            Self::Push { elements, .. } => size_of_all(elements),
            Self::Set(_, element) | Self::Remove(_, element) | Self::Find { element, .. } => element.len(),
            Self::Insert { pivot, element, .. } => pivot.len() + element.len(),
            _ => 0,
        }
    }

    fn run(&self, it: &mut Editor, bounds: Bounds) -> Result<Reply, Failure> {
        let length = it.count();
        Ok(match self {
            Self::Push { if_there: true, .. } | Self::Insert { .. } if !it.exists() => Reply::Integer(0),
            Self::Push { end: End::Left, elements, .. } => {
                it.call(Verb::PushLeft);
                it.splice(ELEMENTS, 0..0, &encode(elements.iter().rev().map(|element| Cell::of(element))));
                Reply::Integer(it.count() as i64)
            }
            Self::Push { end: End::Right, elements, .. } => {
                it.call(Verb::PushRight);
                it.splice(ELEMENTS, length..length, &encode(elements.iter().map(|element| Cell::of(element))));
                Reply::Integer(it.count() as i64)
            }
            Self::Pop { .. } if !it.exists() => Reply::Value(None),
            &Self::Pop { end, count } => {
                let count = length.min(count as usize);
                let (range, verb) =
                    if end == End::Left { (0..count, Verb::PopLeft) } else { (length - count..length, Verb::PopRight) };
                let reply = Out::list(bounds, it.part(ELEMENTS).range(range.clone(), end == End::Right), 1, write)?;
                it.call(verb);
                it.splice(ELEMENTS, range, &[]);
                reply
            }
            Self::Length => Reply::Integer(length as i64),
            &Self::Get(index) => Reply::Value(
                rank_of(it, index).and_then(|rank| it.part(ELEMENTS).get(rank)).map(|row| row.first().to_bytes()),
            ),
            &Self::Range(from, to) => {
                Out::list(bounds, it.part(ELEMENTS).range(ranks(from, to, length), false), 1, write)?
            }
            Self::Set(..) if !it.exists() => return Err(Failure::worded("ERR no such key")),
            Self::Set(index, element) => {
                let rank = rank_of(it, *index).ok_or_else(|| Failure::worded("ERR index out of range"))?;
                it.call(Verb::ListSet);
                it.put(ELEMENTS, Ok(rank), [Cell::of(element)]);
                Reply::Flag(true)
            }
            Self::Insert { side, pivot, element } => {
                let Some(rank) = occurrences(it, pivot, false, usize::MAX).next() else {
                    return Ok(Reply::Integer(-1));
                };
                it.call(Verb::ListInsert);
                it.put(ELEMENTS, Err(rank + usize::from(*side == End::Right)), [Cell::of(element)]);
                Reply::Integer(length as i64 + 1)
            }
            Self::Remove(count, element) => {
                it.call(Verb::ListRemove);
                Reply::Integer(remove(it, *count, element) as i64)
            }
            &Self::Trim(from, to) => {
                let kept = ranks(from, to, length);
                it.call(Verb::ListTrim);
                it.splice(ELEMENTS, kept.end..length, &[]);
                it.splice(ELEMENTS, 0..kept.start, &[]);
                if it.exists() {
                    it.touch();
                }
                Reply::Flag(true)
            }
            Self::Find { element, rank, count, within } => {
                let all = occurrences(it, element, *rank < 0, unlimited(*within));
                let mut found = all.skip((rank.unsigned_abs() as usize).saturating_sub(1));
                let Some(count) = *count else {
                    return Ok(found.next().map_or(Reply::Value(None), |rank| Reply::Integer(rank as i64)));
                };
                let mut out = Out::new(bounds);
                out.each(found.take(unlimited(count)), |out, rank| _ = out.integer(rank));
                out.into_tokens()?
            }
        })
    }
}
