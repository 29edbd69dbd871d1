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

/// `None` if the string would be too long.
pub fn write(value: &mut Value, offset: usize, bytes: &[u8]) -> Option<()> {
    let end = offset.checked_add(bytes.len()).filter(|&end| end <= MAX_STRING)?;
    for index in offset.min(length(value)) / CHUNK..end.div_ceil(CHUNK) {
        let (old, start) = (value.part(0).get(index), index * CHUNK);
        let mut chunk = old.map_or(&[][..], |row| row.first().raw()).to_vec();
        let (from, to) = (offset.clamp(start, start + CHUNK), end.min(start + CHUNK));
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
    chunks(held, range.clone()).for_each(|chunk| bytes.extend_from_slice(chunk));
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
