//! Strings, and what Redis keeps in them: bitmaps and HyperLogLog sketches.

pub mod bits;
pub mod common;
pub mod sketch;
pub(crate) mod text;

pub use text::StringBuilder;

use std::borrow::Cow;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    Bounds, Editor, Expiry, Failure, Held, MAX_STRING, Meaning, Reply, Verb, number::add_decimal, rope::Shape,
};

pub(crate) static PARTS: [Shape; 1] = [Shape::sequence(1)];

/// No number is written longer.
const LONGEST_NUMBER: usize = 5120;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum StringCommand {
    Length,
    /// From and to, both included. A negative place counts from the end.
    Range(i64, i64),
    /// The next two reply with the value, and delete the item or give it a new expiry.
    Take,
    GetExpire(Expiry),
    /// The next two reply with the new length.
    Append(Bytes),
    Overwrite(u64, Bytes),
    AddDecimal(Bytes),
}

/// The whole string as a reply, or a part of that.
pub fn get(held: Held, bounds: Bounds) -> Result<Reply, Failure> {
    text::reply(held, 0..held.length(), bounds)
}

/// As much of it as tells whether it is a number.
pub fn as_number(held: Held<'_>) -> Cow<'_, [u8]> {
    match held {
        Held::Open(_) => Cow::Owned(text::read(held, 0..held.length().min(LONGEST_NUMBER + 1))),
        Held::Flat(bytes) | Held::Packed(bytes) => Cow::Borrowed(bytes),
    }
}

fn write(it: &mut Editor, offset: u64, bytes: &[u8], bounds: Bounds) -> Result<(), Failure> {
    let end = usize::try_from(offset).unwrap_or(usize::MAX).saturating_add(bytes.len());
    if end > MAX_STRING {
        return Err(Failure::worded("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    if end > it.held().length() {
        bounds.check_size(end)?;
    }
    it.write(offset as usize, bytes);
    Ok(())
}

impl StringCommand {
    pub fn is_read(&self) -> bool {
        matches!(self, Self::Length | Self::Range(..))
    }
}

impl Meaning for StringCommand {
    fn is_read(&self) -> bool {
        self.is_read()
    }

    fn size(&self) -> usize {
        if let Self::Append(bytes) | Self::Overwrite(_, bytes) | Self::AddDecimal(bytes) = self {
            bytes.len()
        } else {
            0
        }
    }

    fn run(&self, it: &mut Editor, bounds: Bounds) -> Result<Reply, Failure> {
        let length = it.held().length();
        match self {
            Self::Length => {}
            &Self::Range(from, to) => {
                let place = |at: i64| if at < 0 { at.saturating_add(length as i64).max(0) } else { at } as usize;
                let end = if to < from && from < 0 { 0 } else { length.min(place(to) + 1) };
                return text::reply(it.held(), place(from).min(end)..end, bounds);
            }
            Self::Take | Self::GetExpire(_) if it.exists() => return get(it.held(), bounds),
            Self::Take | Self::GetExpire(_) => return Ok(Reply::Value(None)),
            Self::Append(bytes) => {
                it.call(Verb::Append);
                write(it, length as u64, bytes, bounds)?;
            }
            Self::Overwrite(_, bytes) if bytes.is_empty() => {}
            Self::Overwrite(offset, bytes) => {
                it.call(Verb::Overwrite);
                write(it, *offset, bytes, bounds)?;
            }
            Self::AddDecimal(by) => {
                let sum = add_decimal(it.exists().then(|| as_number(it.held())).as_deref(), by, Failure::NotAFloat)?;
                it.call(Verb::AddDecimal);
                it.replace(sum.clone().into());
                return Ok(Reply::Value(Some(sum.into())));
            }
        }
        Ok(Reply::Integer(it.held().length() as i64))
    }
}
