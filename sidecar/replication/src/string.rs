//! The commands that look into a string.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    Expiry, Failure, Kind, MAX_VALUE, Reply, Verb,
    command::{Effect, Setting},
    item::Current,
    number::add_decimal,
};

/// As with [`crate::Command`], new variants go at the end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum StringCommand {
    Length,
    /// From and to, both included. A negative place counts from the end.
    Range(i64, i64),
    /// These two reply with the value, and delete the item or give it a new expiry.
    Take,
    GetExpire(Expiry),
    /// These two reply with the new length.
    Append(Bytes),
    Overwrite(u64, Bytes),
    AddDecimal(Bytes),
}

impl StringCommand {
    pub(crate) fn is_read(&self) -> bool {
        matches!(self, Self::Length | Self::Range(..))
    }

    pub(crate) fn size(&self) -> usize {
        if let Self::Append(bytes) | Self::Overwrite(_, bytes) | Self::AddDecimal(bytes) = self {
            bytes.len()
        } else {
            0
        }
    }

    /// `current` is a string, if it is anything.
    pub(crate) fn run(&self, current: Option<Current>, setting: Setting) -> Result<(Reply, Effect), Failure> {
        let old = current.map_or(&[][..], |item| item.value);
        let whole = || Reply::Value(current.map(|item| Bytes::copy_from_slice(item.value)));
        let write = |offset: u64, bytes: &[u8], verb: Verb| {
            let end = usize::try_from(offset).unwrap_or(usize::MAX).saturating_add(bytes.len());
            let mut value = (end <= MAX_VALUE).then(|| old.to_vec()).ok_or(Failure::ValueTooLarge(end))?;
            value.resize(end.max(old.len()), 0);
            value[offset as usize..end].copy_from_slice(bytes);
            Ok((Reply::Integer(value.len() as i64), setting.modify(current, Kind::String, value.into(), verb)))
        };
        Ok(match (self, current) {
            (Self::Length, _) => (Reply::Integer(current.map_or(0, Current::length) as i64), Effect::None),
            (&Self::Range(from, to), _) => {
                let place = |at: i64| if at < 0 { at.saturating_add(old.len() as i64).max(0) } else { at } as usize;
                let part = old.get(place(from)..old.len().min(place(to) + 1)).filter(|_| !(to < from && from < 0));
                (Reply::Value(Some(Bytes::copy_from_slice(part.unwrap_or_default()))), Effect::None)
            }
            (Self::Take | Self::GetExpire(_), None) => (whole(), Effect::None),
            (Self::Take, _) => (whole(), Effect::Delete(Verb::Delete)),
            (Self::GetExpire(Expiry::Never), Some(Current { expires_at: None, .. })) => (whole(), Effect::None),
            (Self::GetExpire(expiry), Some(item)) => (whole(), setting.expire(item, *expiry)),
            (Self::Append(bytes), _) => write(old.len() as u64, bytes, Verb::Append)?,
            (Self::Overwrite(_, bytes), _) if bytes.is_empty() => (Reply::Integer(old.len() as i64), Effect::None),
            (Self::Overwrite(offset, bytes), _) => write(*offset, bytes, Verb::Overwrite)?,
            (Self::AddDecimal(by), _) => {
                let sum = Bytes::from(add_decimal(current.map(|item| item.value), by, Failure::NotAFloat)?);
                (Reply::Value(Some(sum.clone())), setting.modify(current, Kind::String, sum, Verb::AddDecimal))
            }
        })
    }
}
