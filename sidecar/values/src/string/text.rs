//! A string's bytes. One that is open lies in chunks, so that a change copies only those that it touches.

use std::ops::Range;

use crate::{
    Bounds, Failure, Held, Kind, MAX_STRING, Piece, Reply, Value,
    out::{PART, part},
    rope::{Cell, encode},
};

/// Each but the last has this many bytes, and fills a leaf.
const CHUNK: usize = 4076;

pub fn length(value: &Value) -> usize {
    value.part(0).last().map_or(0, |last| (value.part(0).len() - 1) * CHUNK + last.first().raw().len())
}

pub fn import(bytes: &[u8]) -> Value {
    let mut value = Value::new(Kind::String);
    value.append(0, &encode(bytes.chunks(CHUNK).map(Cell::Text)));
    value
}

/// Makes an open string from bytes that come a little at a time.
pub struct StringBuilder {
    value: Value,
    /// Less than a chunk.
    rest: Vec<u8>,
}

impl Default for StringBuilder {
    fn default() -> Self {
        Self { value: Value::new(Kind::String), rest: Vec::new() }
    }
}

impl StringBuilder {
    pub fn push(&mut self, bytes: &[u8]) {
        self.rest.extend_from_slice(bytes);
        let whole = self.rest.len() / CHUNK * CHUNK;
        self.value.append(0, &encode(self.rest[..whole].chunks(CHUNK).map(Cell::Text)));
        self.rest.drain(..whole);
    }

    pub fn finish(mut self) -> Value {
        self.value.append(0, &encode(self.rest.chunks(CHUNK).map(Cell::Text)));
        self.value
    }
}

/// `None` if the string would be too long.
pub fn write(value: &mut Value, offset: usize, bytes: &[u8]) -> Option<()> {
    let end = offset.checked_add(bytes.len()).filter(|&end| end <= MAX_STRING)?;
    for index in offset.min(length(value)) / CHUNK..end.div_ceil(CHUNK) {
        let old = value.part(0).get(index);
        let start = index * CHUNK;
        let mut chunk = old.map_or(&[][..], |row| row.first().raw()).to_vec();
        let from = offset.clamp(start, start + CHUNK);
        let to = end.min(start + CHUNK);
        chunk.resize(chunk.len().max(to - start), 0);
        if from < to {
            chunk[from - start..to - start].copy_from_slice(&bytes[from - offset..to - offset]);
        }
        value.splice(0, index..index + usize::from(old.is_some()), &encode([Cell::Text(&chunk)]))?;
    }
    Some(())
}

/// As much of the range as the string has.
pub fn chunks(held: Held<'_>, range: Range<usize>) -> impl Iterator<Item = &[u8]> {
    let within = move |bytes: &'_ [u8], start: usize| {
        let end = range.end.saturating_sub(start).min(bytes.len());
        range.start.saturating_sub(start).min(end)..end
    };
    let (flat, open) = match held {
        Held::Flat(bytes) | Held::Packed(bytes) => (Some(&bytes[within(bytes, 0)]), None),
        Held::Open(value) => (None, Some(value.part(0).range(range.start / CHUNK..range.end.div_ceil(CHUNK), false))),
    };
    let open = (range.start / CHUNK..).zip(open.into_iter().flatten()).map(move |(index, row)| {
        let chunk = row.first().raw();
        &chunk[within(chunk, index * CHUNK)]
    });
    flat.into_iter().chain(open)
}

/// The range, with zeros beyond the end.
pub fn read(held: Held, range: Range<usize>) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(range.len());
    for chunk in chunks(held, range.clone()) {
        bytes.extend_from_slice(chunk);
    }
    bytes.resize(range.len(), 0);
    bytes
}

/// The range as a reply, or a part of that.
pub fn reply(held: Held, range: Range<usize>, bounds: Bounds) -> Result<Reply, Failure> {
    if let (Held::Open(_), Some((_, from))) = (held, bounds.part) {
        let start = range.start + range.len().min(from as usize);
        let end = range.end.min(start + PART);
        let next = (end < range.end).then_some(end - range.start);
        return Ok(part(bounds, range.len(), next, Piece::Bytes(read(held, start..end).into())));
    }
    if range.len() > bounds.reply && matches!(held, Held::Open(_)) {
        return Err(Failure::ReplyTooLong(bounds.reply));
    }
    Ok(Reply::Value(Some(read(held, range).into())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_string_is_the_same_however_its_bytes_come() {
        let bytes = Vec::from_iter((0..100_000u32).map(|number| (number % 251) as u8));
        for length in [CHUNK - 1, CHUNK, 3 * CHUNK + 1, bytes.len()] {
            for piece in [1, CHUNK, 10_000] {
                let mut builder = StringBuilder::default();
                for piece in bytes[..length].chunks(piece) {
                    builder.push(piece);
                }
                let value = builder.finish();
                assert_eq!(super::length(&value), length);
                assert!(read(Held::Open(&value), 0..length) == bytes[..length]);
            }
        }
    }

    #[test]
    fn a_write_beyond_the_end_fills_the_gap_with_zeros() {
        let mut value = import(b"abc");
        write(&mut value, 2 * CHUNK - 1, b"xy").unwrap();
        assert_eq!(length(&value), 2 * CHUNK + 1);
        assert_eq!(read(Held::Open(&value), 1..5), b"bc\0\0");
        assert_eq!(read(Held::Open(&value), 2 * CHUNK - 2..2 * CHUNK + 1), b"\0xy");
        assert_eq!(write(&mut value, MAX_STRING, b"z"), None);
    }
}
