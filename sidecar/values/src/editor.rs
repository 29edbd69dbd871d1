//! Changes a value, and keeps a record of how.
//!
//! An edit is four cells: a part, a rank, how many rows go, and the rows that come. For a string it is the bytes that
//! are written at an offset. So edits hold no clock, no chance and no command, and any copy can apply them.

use std::{
    borrow::Cow,
    ops::{Deref, Range},
};

use bytes::Bytes;

use crate::{
    Held, Kind, Value, Verb,
    rope::{Cell, Row, encode},
    string,
};

pub struct Editor<'a> {
    value: Cow<'a, Value>,
    /// A flat string, which is opened only to be changed. Until then `value` is empty.
    flat: Option<Cow<'a, [u8]>>,
    exists: bool,
    length_before: usize,
    /// `None` once they would take more than `most_edits`.
    edits: Option<Vec<u8>>,
    most_edits: usize,
    verb: Option<Verb>,
    is_changed: bool,
}

/// What has become of a value.
pub struct Changed {
    /// The bytes of a string that was replaced, or else the new value.
    pub value: Result<Value, Bytes>,
    pub edits: Option<Bytes>,
    pub has_grown: bool,
    pub verb: Verb,
}

impl Deref for Editor<'_> {
    type Target = Value;

    fn deref(&self) -> &Value {
        &self.value
    }
}

impl<'a> Editor<'a> {
    /// Without an item it begins with an empty value.
    pub fn new(kind: Kind, held: Option<Held<'a>>, most_edits: usize) -> Self {
        let (value, flat) = match (held, kind) {
            (Some(Held::Flat(bytes)), Kind::String) => (Cow::Owned(Value::new(kind)), Some(Cow::Borrowed(bytes))),
            _ => (held.map_or_else(|| Cow::Owned(Value::new(kind)), |held| held.open(kind)), None),
        };
        let exists = held.is_some();
        let edits = Some(Vec::new());
        let mut editor =
            Self { value, flat, exists, length_before: 0, edits, most_edits, verb: None, is_changed: false };
        editor.length_before = if exists { editor.held().length() } else { 0 };
        editor
    }

    /// For making a value that no other copy will make again.
    pub(crate) fn building(kind: Kind) -> Self {
        Self { edits: None, ..Self::new(kind, None, 0) }
    }

    pub(crate) fn exists(&self) -> bool {
        self.exists
    }

    #[inline]
    pub(crate) fn held(&self) -> Held<'_> {
        self.flat.as_deref().map_or(Held::Open(&self.value), Held::Flat)
    }

    /// Names the change, if there is one.
    pub(crate) fn call(&mut self, verb: Verb) {
        self.verb = Some(verb);
    }

    /// Has it count as changed in any case.
    pub(crate) fn touch(&mut self) {
        self.is_changed = true;
    }

    fn record(&mut self, part: usize, at: usize, removed: usize, bytes: &[u8]) {
        self.is_changed = true;
        self.edits.take_if(|edits| edits.len() + bytes.len() > self.most_edits);
        if let Some(edits) = &mut self.edits {
            let numbers = [part, at, removed].map(|number| Cell::of_number(number as u64));
            for cell in numbers.into_iter().chain([Cell::Text(bytes)]) {
                cell.write(edits);
            }
        }
    }

    pub(crate) fn splice(&mut self, part: usize, range: Range<usize>, rows: &[u8]) {
        if !(range.is_empty() && rows.is_empty()) && self.value.to_mut().splice(part, range.clone(), rows).is_some() {
            self.record(part, range.start, range.len(), rows);
        }
    }

    /// Puts a row in place of the one that a search has found, or where it has found none.
    pub(crate) fn put<const N: usize>(&mut self, part: usize, place: Result<usize, usize>, cells: [Cell; N]) {
        self.splice(part, place.map_or_else(|rank| rank..rank, |rank| rank..rank + 1), &encode(cells));
    }

    pub(crate) fn remove(&mut self, part: usize, rank: usize) {
        self.splice(part, rank..rank + 1, &[]);
    }

    /// Writes into a string, which is filled up with zeros as far as that needs.
    pub(crate) fn write(&mut self, offset: usize, bytes: &[u8]) {
        if let Some(flat) = self.flat.take() {
            self.value = Cow::Owned(string::text::import(&flat));
        }
        if string::text::write(self.value.to_mut(), offset, bytes).is_some() {
            self.record(0, offset, 0, bytes);
        }
    }

    /// Makes these bytes the whole string.
    pub(crate) fn replace(&mut self, bytes: Vec<u8>) {
        self.flat = Some(Cow::Owned(bytes));
        self.edits = None;
        self.is_changed = true;
    }

    pub(crate) fn into_value(self) -> Value {
        self.value.into_owned()
    }

    pub fn finish(self) -> Option<Changed> {
        let has_grown = self.is_changed.then(|| self.held().length() > self.length_before)?;
        let value = self.flat.map_or_else(|| Ok(self.value.into_owned()), |flat| Err(flat.into_owned().into()));
        Some(Changed { value, edits: self.edits.map(Into::into), has_grown, verb: self.verb.unwrap_or(Verb::Silent) })
    }

    /// What the edits make of a value. `None` if they do not fit it.
    pub fn replay(kind: Kind, held: Option<Held>, mut edits: &[u8]) -> Option<Value> {
        let mut value = held.map_or(Some(Value::new(kind)), |held| held.try_open(kind).map(Cow::into_owned))?;
        while !edits.is_empty() {
            let [part, at, removed, bytes] = Row::split(&mut edits, 4)?.cells();
            let [part, at, removed] = [part, at, removed].map(|cell| cell.number() as usize);
            match kind {
                Kind::String => string::text::write(&mut value, at, bytes.raw())?,
                _ => value.splice(part, at..at.checked_add(removed)?, bytes.raw())?,
            }
        }
        Some(value)
    }
}
