//! A value that is open to change.

use std::{fmt, ops::Range};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::{
    Kind, hash, list,
    rope::{Cell, Rope, Rows, Shape},
    set, sorted, stream, string,
};

/// Each kind has a fixed number of parts, each a rope. Its module says what they hold.
#[derive(Clone, Default)]
pub struct Value {
    kind: Kind,
    /// The parts end with the last that has been used.
    parts: SmallVec<[Rope; 2]>,
}

/// What `OBJECT` and `MEMORY USAGE` say of an item.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Facts {
    pub kind: Kind,
    pub memory: u64,
    /// Milliseconds since its last use, and how often it has been used if that is what eviction goes by.
    pub idle: u64,
    pub uses: Option<u8>,
    /// Of a string: its bytes.
    pub elements: u64,
    /// The rest speaks of the first [`Facts::SAMPLE`] elements.
    pub bytes: u64,
    pub longest: u64,
    pub are_integers: bool,
    pub has_deadlines: bool,
}

impl Facts {
    pub const SAMPLE: usize = 1024;
}

pub(crate) fn shapes(kind: Kind) -> &'static [Shape] {
    match kind {
        Kind::String => &string::PARTS,
        Kind::Hash => &hash::PARTS,
        Kind::Set => &set::PARTS,
        Kind::SortedSet => &sorted::PARTS,
        Kind::List => &list::PARTS,
        Kind::Stream => &stream::PARTS,
    }
}

impl Value {
    pub fn new(kind: Kind) -> Self {
        Self { kind, parts: SmallVec::new() }
    }

    pub(crate) fn of_first_part(kind: Kind, rope: Rope) -> Self {
        Self { kind, parts: SmallVec::from_iter([rope]) }
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    pub(crate) fn part(&self, index: usize) -> Rows<'_> {
        let shape = &shapes(self.kind)[index];
        self.parts.get(index).map_or(Rows::none(shape), |rope| rope.rows(shape))
    }

    pub(crate) fn parts(&self) -> impl Iterator<Item = Rows<'_>> {
        (0..self.parts.len()).map(|index| self.part(index))
    }

    /// As [`Rope::splice`].
    pub(crate) fn splice(&mut self, part: usize, range: Range<usize>, rows: &[u8]) -> Option<()> {
        let shape = shapes(self.kind).get(part)?;
        if self.parts.len() <= part {
            self.parts.resize(part + 1, Rope::default());
        }
        self.parts[part].splice(shape, range, rows)
    }

    pub(crate) fn append(&mut self, part: usize, rows: &[u8]) -> Option<()> {
        let end = (part < shapes(self.kind).len()).then(|| self.part(part).len())?;
        self.splice(part, end..end, rows)
    }

    /// The memory that it takes.
    pub fn size(&self) -> usize {
        size_of::<Self>() + self.parts.iter().map(|rope| size_of::<Rope>() + rope.size()).sum::<usize>()
    }

    /// Whether it has nothing at all. A stream without entries still has its last id.
    pub fn is_void(&self) -> bool {
        self.parts().all(Rows::is_empty)
    }

    /// Whether it fits into its item.
    pub fn is_small(&self) -> bool {
        self.part(0).packed().is_some() && self.parts().skip(1).all(Rows::is_empty)
    }

    /// A row for each element, which is its first cell.
    pub(crate) fn elements(&self) -> Rows<'_> {
        if matches!(self.kind, Kind::Hash | Kind::Set) { hash::table::rows(self) } else { self.part(0) }
    }

    /// The number of elements, or the bytes of a string.
    pub fn count(&self) -> usize {
        if self.kind == Kind::String { string::text::length(self) } else { self.elements().len() }
    }

    /// Calls `visit` with each element and what goes with it: a field's value, or a score written out.
    pub fn each(&self, mut visit: impl FnMut(&[u8], &[u8])) {
        for [name, other] in self.elements().all().map(|row| row.cells()) {
            match self.kind {
                Kind::SortedSet => visit(&name.text(), crate::score_text(other.score()).as_bytes()),
                _ => visit(&name.text(), &other.text()),
            }
        }
    }

    /// When the next of a hash's fields expires, in Unix milliseconds.
    #[inline]
    pub fn next_deadline(&self) -> Option<u64> {
        (self.kind == Kind::Hash && self.parts.len() > 2).then(|| hash::deadlines::next(self))?
    }

    /// The facts that do not depend on the item.
    pub fn facts(&self) -> Facts {
        let kind = self.kind;
        let elements = self.count() as u64;
        let has_deadlines = self.next_deadline().is_some();
        let mut facts = Facts { kind, elements, are_integers: true, has_deadlines, ..Facts::default() };
        let width = if kind == Kind::Hash { 2 } else { 1 };
        for cell in self.elements().all().take(Facts::SAMPLE).flat_map(|row| Cell::all(row.0).take(width)) {
            let length = cell.text().len() as u64;
            (facts.bytes, facts.longest) = (facts.bytes + length, facts.longest.max(length));
            facts.are_integers &= matches!(cell, Cell::Integer(_));
        }
        facts
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        let rows = |part| self.part(part).all().map(|row| row.0).eq(other.part(part).all().map(|row| row.0));
        self.kind == other.kind && (0..shapes(self.kind).len()).all(rows)
    }
}

impl Eq for Value {}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} of {}", self.kind.name(), self.count())
    }
}
