//! Values as bytes.
//!
//! - A string is its bytes.
//! - The *classic* form has names and values in turn, each after its length in four bytes.
//!   A set's values are empty, and a sorted set's are its scores in eight bytes.
//! - The *general* form is [`GENERAL`], the kind's number, and *runs*: each the cells of a part's number and of some of
//!   its rows. It holds any value exactly, and can be cut between any two runs.
//! - The *packed* form, for a small collection within a table, is the number of its rows and then those.

use std::borrow::Cow;

use bytes::{BufMut, Bytes};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

use crate::{
    Failure, Kind, MAX_VALUE, Value, hash,
    rope::{Cell, Rope},
    sorted, string,
    value::shapes,
};

/// No classic form begins with this byte. The next is the format's version.
const GENERAL: [u8; 2] = [0xff, 2];

pub(crate) fn is_general(flat: &[u8]) -> bool {
    flat.first() == GENERAL.first()
}

/// The pairs of the classic form. It ends early on a buffer that is cut short, as one from a store may be.
pub fn fields(mut packed: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let mut part = move || {
        let length = u32::from_be_bytes(packed.split_off(..4)?.try_into().ok()?);
        packed.split_off(..length as usize)
    };
    std::iter::from_fn(move || part().zip(part()))
}

fn put_classic(part: &[u8], out: &mut Vec<u8>) {
    out.put_u32(part.len() as u32);
    out.put_slice(part);
}

/// The classic form. No field may occur twice.
pub fn pack<'a>(pairs: impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone) -> Result<Bytes, Failure> {
    let parts = pairs.flat_map(|(field, value)| [field, value]);
    let size = parts.clone().map(|part| 4 + part.len()).sum();
    if size > MAX_VALUE {
        return Err(Failure::ValueTooLarge(size));
    }
    let mut packed = Vec::with_capacity(size);
    for part in parts {
        put_classic(part, &mut packed);
    }
    Ok(packed.into())
}

/// A value, borrowed in whichever form it is kept.
#[derive(Clone, Copy)]
pub enum Held<'a> {
    /// A string's bytes, or the classic or the general form.
    Flat(&'a [u8]),
    Packed(&'a [u8]),
    Open(&'a Value),
}

impl<'a> Held<'a> {
    /// `None` for a general form that is damaged, or of a later release.
    pub fn try_open(self, kind: Kind) -> Option<Cow<'a, Value>> {
        Some(Cow::Owned(match self {
            Self::Open(value) => return Some(Cow::Borrowed(value)),
            Self::Packed(mut bytes) => {
                let count = Cell::split(&mut bytes)?.number() as usize;
                Value::of_first_part(kind, Rope::of_leaf(bytes, count, &shapes(kind)[0]))
            }
            Self::Flat(bytes) => match kind {
                Kind::String => string::text::import(bytes),
                _ if is_general(bytes) => of_general(bytes).filter(|value| value.kind() == kind)?,
                Kind::Hash | Kind::Set => hash::table::import(kind, bytes),
                Kind::SortedSet => sorted::ranking::import(bytes),
                Kind::List | Kind::Stream => return None,
            },
        }))
    }

    pub fn open(self, kind: Kind) -> Cow<'a, Value> {
        self.try_open(kind).unwrap_or_else(|| Cow::Owned(Value::new(kind)))
    }

    /// The bytes of a string, and otherwise about those that it takes.
    #[inline]
    pub fn length(self) -> usize {
        match self {
            Self::Flat(bytes) | Self::Packed(bytes) => bytes.len(),
            Self::Open(value) if value.kind() == Kind::String => value.count(),
            Self::Open(value) => value.size(),
        }
    }

    /// The classic form if it has one. Opening that makes a small value again exactly, and a large one in meaning.
    pub fn flat(self, kind: Kind) -> Cow<'a, [u8]> {
        match self {
            Self::Flat(bytes) => Cow::Borrowed(bytes),
            _ => {
                let value = self.open(kind);
                Cow::Owned(classic(&value).unwrap_or_else(|| general(&value)))
            }
        }
    }

    /// A flat form that makes it again exactly.
    pub fn exact(self, kind: Kind) -> Cow<'a, [u8]> {
        if kind == Kind::String { self.flat(kind) } else { Cow::Owned(general(&self.open(kind))) }
    }

    /// What an item holds of it: bytes, or else the value beside them.
    pub fn settle(self, kind: Kind) -> Result<Cow<'a, [u8]>, Value> {
        let value = match (self, kind) {
            (Self::Packed(bytes), _) | (Self::Flat(bytes), Kind::String) => return Ok(Cow::Borrowed(bytes)),
            _ => self.open(kind),
        };
        let Some(rows) = value.part(0).packed().filter(|_| value.is_small()) else { return Err(value.into_owned()) };
        if kind == Kind::String {
            return Ok(self.flat(kind));
        }
        let mut packed = Vec::with_capacity(rows.len() + 2);
        Cell::of_number(value.part(0).len() as u64).write(&mut packed);
        packed.extend_from_slice(rows);
        Ok(Cow::Owned(packed))
    }
}

fn classic(value: &Value) -> Option<Vec<u8>> {
    let mut out = Vec::with_capacity(value.size());
    match value.kind() {
        Kind::List | Kind::Stream => return None,
        Kind::Hash if value.next_deadline().is_some() => return None,
        Kind::String => value.part(0).all().for_each(|chunk| out.extend_from_slice(chunk.first().raw())),
        Kind::Hash | Kind::Set => {
            value.each(|name, other| [name, other].into_iter().for_each(|it| put_classic(it, &mut out)))
        }
        Kind::SortedSet => {
            for [member, score] in value.part(0).all().map(|row| row.cells()) {
                put_classic(&member.text(), &mut out);
                put_classic(&score.score().to_be_bytes(), &mut out);
            }
        }
    }
    Some(out)
}

fn general(value: &Value) -> Vec<u8> {
    let mut out = Vec::with_capacity(value.size());
    let mut leaves = Leaves::new(value.clone());
    out.extend(GENERAL.into_iter().chain([value.kind() as u8]));
    while leaves.write_next(&mut out) {}
    out
}

fn of_general(bytes: &[u8]) -> Option<Value> {
    let (&kind, runs) = bytes.strip_prefix(&GENERAL)?.split_first()?;
    let mut value = Value::new(Kind::numbered(kind)?);
    Leaves::add(&mut value, runs).map(|()| value)
}

/// Takes a value apart into runs.
pub struct Leaves {
    value: Value,
    part: usize,
    rank: usize,
}

impl Leaves {
    pub fn new(value: Value) -> Self {
        Self { value, part: 0, rank: 0 }
    }

    pub fn kind(&self) -> Kind {
        self.value.kind()
    }

    /// Adds one run to `out`, unless there is none left. Two versions of a value have most of their runs in common.
    pub fn write_next(&mut self, out: &mut Vec<u8>) -> bool {
        while self.part < shapes(self.value.kind()).len() {
            if let Some((leaf, ranks)) = self.value.part(self.part).leaf(self.rank) {
                Cell::of_number(self.part as u64).write(out);
                Cell::Text(leaf).write(out);
                self.rank = ranks.end;
                return true;
            }
            self.part += 1;
            self.rank = 0;
        }
        false
    }

    /// Puts runs together again, in their order. `None` if they are damaged.
    pub fn add(value: &mut Value, mut runs: &[u8]) -> Option<()> {
        while !runs.is_empty() {
            let part = Cell::split(&mut runs)?;
            let rows = Cell::split(&mut runs)?;
            value.append(part.number() as usize, rows.raw())?;
        }
        Some(())
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&general(self))
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        of_general(&Bytes::deserialize(deserializer)?).ok_or_else(|| D::Error::custom("the value is damaged"))
    }
}
