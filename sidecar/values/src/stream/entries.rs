//! A stream's entries, and what it remembers of those that are gone.

use std::{fmt, ops::Range};

use serde::{Deserialize, Serialize};

use super::{ENTRIES, HEAD, LAYOUTS};
use crate::{
    Editor, Value,
    out::Out,
    rope::{Cell, Row, encode},
};

/// Entries mostly have the same fields, so a stream keeps up to this many lists of them, each of up to so many bytes.
const MOST_LAYOUTS: usize = 32;
const LONGEST_LAYOUT: usize = 512;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Id {
    pub millis: u64,
    pub sequence: u64,
}

impl Id {
    pub const MIN: Self = Self { millis: 0, sequence: 0 };
    pub const MAX: Self = Self { millis: u64::MAX, sequence: u64::MAX };

    pub(crate) fn number(self) -> u128 {
        u128::from(self.millis) << 64 | u128::from(self.sequence)
    }

    pub(crate) fn of_number(number: u128) -> Self {
        Self { millis: (number >> 64) as u64, sequence: number as u64 }
    }

    pub fn next(self) -> Option<Self> {
        self.number().checked_add(1).map(Self::of_number)
    }

    pub fn previous(self) -> Option<Self> {
        self.number().checked_sub(1).map(Self::of_number)
    }

    pub(crate) fn of(millis: Cell, sequence: Cell) -> Self {
        Self { millis: millis.number(), sequence: sequence.number() }
    }

    pub(crate) fn of_entry(row: Row) -> Self {
        let [millis, sequence] = row.cells();
        Self::of(millis, sequence)
    }

    pub(crate) fn cells(self) -> [Cell<'static>; 2] {
        [self.millis, self.sequence].map(Cell::of_number)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}-{}", self.millis, self.sequence)
    }
}

#[derive(Clone, Copy, Default)]
pub struct Head {
    pub last: Id,
    /// How many entries it has ever had.
    pub added: u64,
    pub last_deleted: Id,
}

impl Head {
    pub fn of(stream: &Value) -> Self {
        let Some([a, b, added, c, d]) = stream.part(HEAD).get(0).map(Row::cells) else { return Self::default() };
        Self { last: Id::of(a, b), added: added.number(), last_deleted: Id::of(c, d) }
    }

    pub fn save(self, it: &mut Editor) {
        let [a, b] = self.last.cells();
        let [c, d] = self.last_deleted.cells();
        it.splice(HEAD, 0..it.part(HEAD).len(), &encode([a, b, Cell::of_number(self.added), c, d]));
    }
}

pub fn first_id(stream: &Value) -> Id {
    stream.part(ENTRIES).get(0).map_or(Id::MIN, Id::of_entry)
}

/// The id of the last entry that is still there.
pub fn top_id(stream: &Value) -> Id {
    stream.part(ENTRIES).last().map_or(Id::MIN, Id::of_entry)
}

/// How many entries are before the id, and the one that has it.
pub fn find(stream: &Value, id: Id) -> (usize, Option<Row<'_>>) {
    let (rank, next) = stream.part(ENTRIES).search(Some(id.millis), |row| Id::of_entry(row) < id);
    (rank, next.filter(|&row| Id::of_entry(row) == id))
}

/// Both included.
pub fn between(stream: &Value, from: Id, to: Id) -> Range<usize> {
    let end = to.next().map_or(stream.count(), |after| find(stream, after).0);
    find(stream, from).0.min(end)..end
}

/// `cells` are the fields and values in turn.
pub fn append(it: &mut Editor, id: Id, cells: &[Cell]) {
    let layout = encode(cells.iter().step_by(2).copied());
    let layouts = it.part(LAYOUTS);
    let mut number = layouts.all().position(|row| row.first().raw() == layout);
    if number.is_none() && layouts.len() < MOST_LAYOUTS && layout.len() <= LONGEST_LAYOUT {
        number = Some(layouts.len());
        it.put(LAYOUTS, Err(it.part(LAYOUTS).len()), [Cell::Text(&layout)]);
    }
    // The body's first byte is 0, or one more than the number of its layout.
    let mut body = vec![number.map_or(0, |number| number as u8 + 1)];
    let omitted = usize::from(number.is_some());
    for cell in cells.iter().skip(omitted).step_by(1 + omitted) {
        cell.write(&mut body);
    }
    let [millis, sequence] = id.cells();
    it.put(ENTRIES, Err(it.count()), [millis, sequence, Cell::Text(&body)]);
}

/// The entry's fields and values in turn.
pub fn cells<'a>(stream: &'a Value, entry: Row<'a>) -> Vec<Cell<'a>> {
    let (&layout, cells) = entry.cells::<3>()[2].raw().split_first().unwrap_or((&0, &[]));
    match usize::from(layout).checked_sub(1).and_then(|number| stream.part(LAYOUTS).get(number)) {
        Some(layout) => Cell::all(layout.first().raw()).zip(Cell::all(cells)).flat_map(<[Cell; 2]>::from).collect(),
        None => Cell::all(cells).collect(),
    }
}

pub fn write(out: &mut Out, stream: &Value, entry: Row) {
    let cells = cells(stream, entry);
    out.array(2).text(Id::of_entry(entry).to_string()).array(cells.len());
    for cell in cells {
        _ = out.cell(cell);
    }
}

/// Whether an entry from `id` on has been deleted from among the others.
pub fn has_hole_from(stream: &Value, id: Id) -> bool {
    let deleted = Head::of(stream).last_deleted;
    stream.count() > 0 && deleted != Id::MIN && first_id(stream) <= deleted && id <= deleted
}

/// How many entries it has ever had up to the id, if that can be known.
pub fn ever_up_to(stream: &Value, id: Id) -> Option<u64> {
    let head = Head::of(stream);
    let first = first_id(stream);
    if head.added == 0 || id == head.last || (stream.count() == 0 && id < head.last) {
        return Some(head.added);
    }
    let is_known = id < head.last && id <= first && (head.last_deleted == Id::MIN || head.last_deleted < first);
    is_known.then(|| head.added.saturating_sub(stream.count() as u64) + u64::from(id == first))
}
