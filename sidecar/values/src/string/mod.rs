//! The commands that look into a string.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Expiry, Failure, MAX_VALUE, Reply, Verb, number::add_decimal};

/// New variants go at the end.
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
    pub fn is_read(&self) -> bool {
        matches!(self, Self::Length | Self::Range(..))
    }

    pub fn size(&self) -> usize {
        if let Self::Append(bytes) | Self::Overwrite(_, bytes) | Self::AddDecimal(bytes) = self {
            bytes.len()
        } else {
            0
        }
    }

    /// The reply, and the new value if there is a change.
    pub fn run(&self, current: Option<&[u8]>) -> Result<(Reply, Option<(Bytes, Verb)>), Failure> {
        let old = current.unwrap_or_default();
        let write = |offset: u64, bytes: &[u8], verb: Verb| {
            let end = usize::try_from(offset).unwrap_or(usize::MAX).saturating_add(bytes.len());
            let mut value = (end <= MAX_VALUE).then(|| old.to_vec()).ok_or(Failure::ValueTooLarge(end))?;
            value.resize(end.max(old.len()), 0);
            value[offset as usize..end].copy_from_slice(bytes);
            Ok((Reply::Integer(value.len() as i64), Some((value.into(), verb))))
        };
        Ok(match self {
            Self::Length => (Reply::Integer(old.len() as i64), None),
            &Self::Range(from, to) => {
                let place = |at: i64| if at < 0 { at.saturating_add(old.len() as i64).max(0) } else { at } as usize;
                let part = old.get(place(from)..old.len().min(place(to) + 1)).filter(|_| !(to < from && from < 0));
                (Reply::Value(Some(Bytes::copy_from_slice(part.unwrap_or_default()))), None)
            }
            Self::Take | Self::GetExpire(_) => (Reply::Value(current.map(Bytes::copy_from_slice)), None),
            Self::Append(bytes) => write(old.len() as u64, bytes, Verb::Append)?,
            Self::Overwrite(_, bytes) if bytes.is_empty() => (Reply::Integer(old.len() as i64), None),
            Self::Overwrite(offset, bytes) => write(*offset, bytes, Verb::Overwrite)?,
            Self::AddDecimal(by) => {
                let sum = Bytes::from(add_decimal(current, by, Failure::NotAFloat)?);
                (Reply::Value(Some(sum.clone())), Some((sum, Verb::AddDecimal)))
            }
        })
    }
}
