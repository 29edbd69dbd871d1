//! Rows, and the cells that they consist of.
//!
//! A cell's first byte says what it is:
//!
//! | First byte | Cell |
//! |---|---|
//! | `0xxxxxxx` | Text of that length |
//! | `10xxxxxx` | An integer of 14 bits |
//! | `1100xxxx` | Text with a length of 12 bits |
//! | `1101xxxx`, `1110xxxx` | An integer of 20 bits, of 28 bits |
//! | `11110xxx` | A signed integer in one byte more than that |
//! | `F8` | Text with a length of four bytes |
//! | `F9`, `FA` | A float of four bytes, of eight |

use std::{cmp::Ordering, ops::Deref};

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use crate::integer;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cell<'a> {
    Text(&'a [u8]),
    Integer(i64),
    Float(f64),
}

/// What a cell reads as.
pub enum Spelling<'a> {
    Text(&'a [u8]),
    Digits([u8; 20], usize),
}

impl Deref for Spelling<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Text(text) => text,
            Self::Digits(digits, length) => &digits[..*length],
        }
    }
}

#[inline]
fn big_endian(start: i64, bytes: &[u8]) -> i64 {
    bytes.iter().fold(start, |number, &byte| number << 8 | i64::from(byte))
}

/// The length of the first cell's header, and of all of it.
#[inline]
fn measure(bytes: &[u8]) -> Option<(usize, usize)> {
    let first = *bytes.first()?;
    let (header, rest) = match first {
        0..0x80 => (1, usize::from(first)),
        0x80..0xc0 => (1, 1),
        0xc0..0xd0 => (2, usize::from(first & 15) << 8 | usize::from(*bytes.get(1)?)),
        0xd0..0xe0 => (1, 2),
        0xe0..0xf0 => (1, 3),
        0xf0..0xf8 => (1, usize::from(first & 7) + 1),
        0xf8 => (5, big_endian(0, bytes.get(1..5)?) as usize),
        0xf9 => (1, 4),
        0xfa => (1, 8),
        _ => return None,
    };
    (rest <= bytes.len() - header).then_some((header, header + rest))
}

impl<'a> Cell<'a> {
    /// Two such cells are equal if their texts are.
    #[inline]
    pub fn of(text: &'a [u8]) -> Self {
        (text.len() <= 20).then(|| integer(text)).flatten().map_or(Self::Text(text), Self::Integer)
    }

    pub fn of_score(score: f64) -> Self {
        if score.fract() == 0.0 && score.abs() < 9e15 { Self::Integer(score as i64) } else { Self::Float(score) }
    }

    pub fn of_number(number: u64) -> Self {
        Self::Integer(number as i64)
    }

    /// Takes the first cell off `bytes`.
    #[inline]
    pub fn split(bytes: &mut &'a [u8]) -> Option<Self> {
        let (header, length) = measure(bytes)?;
        let cell = bytes.split_off(..length)?;
        let first = cell[0];
        let rest = &cell[header..];
        Some(match first {
            0..0x80 | 0xc0..0xd0 | 0xf8 => Self::Text(rest),
            0x80..0xc0 => Self::Integer(big_endian((first & 63).into(), rest)),
            0xd0..0xf0 => Self::Integer(big_endian((first & 15).into(), rest)),
            0xf0..0xf8 => Self::Integer(big_endian(-i64::from(rest[0] >> 7), rest)),
            0xf9 => Self::Float(f32::from_bits(big_endian(0, rest) as u32).into()),
            _ => Self::Float(f64::from_bits(big_endian(0, rest) as u64)),
        })
    }

    pub fn all(mut bytes: &'a [u8]) -> impl Iterator<Item = Self> + Clone {
        std::iter::from_fn(move || Self::split(&mut bytes))
    }

    pub fn write(self, out: &mut Vec<u8>) {
        let mut number = |first: u8, number: u64, bytes: usize| {
            out.push(first);
            out.extend_from_slice(&number.to_be_bytes()[8 - bytes..]);
        };
        match self {
            Self::Text(text) => {
                match text.len() {
                    short @ 0..0x80 => number(short as u8, 0, 0),
                    length @ 0x80..0x1000 => number(0xc0 | (length >> 8) as u8, length as u64, 1),
                    length => number(0xf8, length as u64, 4),
                }
                out.extend_from_slice(text);
            }
            Self::Integer(it @ 0..0x4000) => number(0x80 | (it >> 8) as u8, it as u64, 1),
            Self::Integer(it @ 0..0x10_0000) => number(0xd0 | (it >> 16) as u8, it as u64, 2),
            Self::Integer(it @ 0..0x1000_0000) => number(0xe0 | (it >> 24) as u8, it as u64, 3),
            Self::Integer(it) => {
                let bytes = (65 - (it ^ (it >> 63)).leading_zeros() as usize).div_ceil(8);
                number(0xf0 | (bytes - 1) as u8, it as u64, bytes);
            }
            Self::Float(it) if f64::from(it as f32) == it => number(0xf9, (it as f32).to_bits().into(), 4),
            Self::Float(it) => number(0xfa, it.to_bits(), 8),
        }
    }

    #[inline]
    pub fn text(self) -> Spelling<'a> {
        match self {
            Self::Text(text) => Spelling::Text(text),
            Self::Integer(number) => {
                let mut buffer = itoa::Buffer::new();
                let mut digits = [0; 20];
                let text = buffer.format(number).as_bytes();
                digits[..text.len()].copy_from_slice(text);
                Spelling::Digits(digits, text.len())
            }
            Self::Float(_) => Spelling::Text(&[]),
        }
    }

    /// The bytes of a cell that was written as [`Cell::Text`].
    #[inline]
    pub fn raw(self) -> &'a [u8] {
        if let Self::Text(text) = self { text } else { &[] }
    }

    pub fn to_bytes(self) -> Bytes {
        Bytes::copy_from_slice(&self.text())
    }

    #[inline]
    pub fn score(self) -> f64 {
        match self {
            Self::Integer(number) => number as f64,
            Self::Float(score) => score,
            Self::Text(_) => 0.0,
        }
    }

    #[inline]
    pub fn number(self) -> u64 {
        if let Self::Integer(number) = self { number as u64 } else { 0 }
    }

    /// The hash decides the order of stored rows, so it never changes. It has 52 bits, since it serves as a cursor and some
    /// clients read those as floats.
    #[inline]
    pub fn hash(self) -> u64 {
        (if let Self::Text(text) = self { xxh3_64(text) } else { xxh3_64(&self.number().to_le_bytes()) }) >> 12
    }

    /// By their texts.
    #[inline]
    pub fn compare(self, other: Cell) -> Ordering {
        (*self.text()).cmp(&other.text())
    }
}

/// So many cells as its rope has to a row.
#[derive(Clone, Copy)]
pub struct Row<'a>(pub &'a [u8]);

impl<'a> Row<'a> {
    /// Takes the first row off `bytes`.
    #[inline]
    pub fn split(bytes: &mut &'a [u8], width: usize) -> Option<Self> {
        let length = (0..width).try_fold(0, |length, _| Some(length + measure(&bytes[length..])?.1))?;
        bytes.split_off(..length).map(Self)
    }

    #[inline]
    pub fn all(mut bytes: &'a [u8], width: usize) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || Self::split(&mut bytes, width))
    }

    /// The first `N`. Any that the row lacks is empty text.
    #[inline]
    pub fn cells<const N: usize>(mut self) -> [Cell<'a>; N] {
        std::array::from_fn(|_| Cell::split(&mut self.0).unwrap_or(Cell::Text(&[])))
    }

    #[inline]
    pub fn first(self) -> Cell<'a> {
        self.cells::<1>()[0]
    }

    #[inline]
    pub fn second(self) -> Cell<'a> {
        self.cells::<2>()[1]
    }
}

/// The bytes of one or more rows.
pub fn encode<'a>(cells: impl IntoIterator<Item = Cell<'a>>) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(64);
    for cell in cells {
        cell.write(&mut bytes);
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_cell_reads_back_and_none_that_is_cut_short_does() {
        let text = vec![7; 5000];
        let edges = (0..64).flat_map(|bit| [1i64 << bit, (1i64 << bit).wrapping_sub(1)]);
        let integers = edges.flat_map(|edge| [edge, !edge]).map(Cell::Integer);
        let texts = [0, 127, 128, 4095, 4096].map(|length| Cell::Text(&text[..length]));
        for cell in integers.chain(texts).chain([0.5, 0.1, f64::INFINITY].map(Cell::Float)) {
            let bytes = encode([cell]);
            assert_eq!(Vec::from_iter(Cell::all(&bytes)), [cell]);
            assert!((0..bytes.len()).all(|end| Cell::split(&mut &bytes[..end]).is_none()));
        }
    }
}
