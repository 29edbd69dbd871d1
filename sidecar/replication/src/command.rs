//! What each command means, given the item that is there.

use std::time::Duration;

use bytes::Bytes;

use crate::{Command, Condition, ExpireIf, Expiry, Failure, Reply, Ttl};

/// A live item.
#[derive(Clone, Copy)]
pub(crate) struct Current<'a> {
    pub value: &'a [u8],
    /// Unix milliseconds.
    pub expires_at: Option<u64>,
}

pub(crate) enum Effect {
    None,
    Put { value: Bytes, expires_at: Option<u64> },
    Delete,
}

impl Command {
    /// Whether it can run without knowing what the store holds.
    pub(crate) fn is_blind(&self) -> bool {
        matches!(self, Self::Set { condition: Condition::Always, get: false, expiry, .. } if *expiry != Expiry::Keep)
    }

    pub(crate) fn run(&self, current: Option<Current>, now: u64, default_ttl: Option<Duration>) -> (Reply, Effect) {
        let value = || Reply::Value(current.map(|item| Bytes::copy_from_slice(item.value)));
        let deadline = |expiry: Expiry| match (expiry, current) {
            (Expiry::Keep, Some(item)) => item.expires_at,
            (Expiry::Keep | Expiry::Default, _) => default_ttl.map(|ttl| now.saturating_add(ttl.as_millis() as u64)),
            (Expiry::Never, _) => None,
            (Expiry::After(millis), _) => Some(now.saturating_add_signed(millis)),
            (Expiry::At(millis), _) => Some(u64::try_from(millis).unwrap_or(0)),
        };
        let put = |value: Bytes, expires_at: Option<u64>| match expires_at {
            Some(at) if at <= now => Effect::Delete,
            _ => Effect::Put { value, expires_at },
        };
        match (self, current) {
            (Self::Get, _) => (value(), Effect::None),
            (Self::Exists, _) => (Reply::Flag(current.is_some()), Effect::None),
            (Self::Ttl, None) => (Reply::Ttl(Ttl::NoItem), Effect::None),
            (Self::Ttl, Some(item)) => (
                Reply::Ttl(item.expires_at.map_or(Ttl::Forever, |at| Ttl::Millis(at.saturating_sub(now)))),
                Effect::None,
            ),
            (Self::Set { value: new, condition, expiry, get }, _) => {
                let writes =
                    *condition == Condition::Always || current.is_some() == (*condition == Condition::IfPresent);
                let effect = if writes { put(new.clone(), deadline(*expiry)) } else { Effect::None };
                (if *get { value() } else { Reply::Flag(writes) }, effect)
            }
            (Self::Delete, Some(_)) => (Reply::Flag(true), Effect::Delete),
            (Self::Increment(by), _) => match current.map_or(Some(0), |item| integer(item.value)) {
                None => (Reply::Failed(Failure::NotAnInteger), Effect::None),
                Some(old) => match old.checked_add(*by) {
                    None => (Reply::Failed(Failure::Overflow), Effect::None),
                    Some(sum) => (Reply::Integer(sum), put(sum.to_string().into(), deadline(Expiry::Keep))),
                },
            },
            (Self::Expire(expiry, when), Some(item)) if when.holds(item.expires_at, deadline(*expiry)) => {
                (Reply::Flag(true), put(Bytes::copy_from_slice(item.value), deadline(*expiry)))
            }
            (Self::Delete | Self::Expire(..), _) => (Reply::Flag(false), Effect::None),
        }
    }
}

impl ExpireIf {
    fn holds(self, old: Option<u64>, new: Option<u64>) -> bool {
        let order = new.unwrap_or(u64::MAX).cmp(&old.unwrap_or(u64::MAX));
        (!self.has_none || old.is_none())
            && (!self.has_one || old.is_some())
            && (!self.later || order.is_gt())
            && (!self.sooner || order.is_lt())
    }
}

/// Reads a number as Redis does: only in the form in which it would be written.
pub fn integer(text: &[u8]) -> Option<i64> {
    let digits = text.strip_prefix(b"-").unwrap_or(text);
    let canonical = text == b"0" || matches!(digits.first(), Some(b'1'..=b'9'));
    canonical.then(|| str::from_utf8(text).ok()?.parse().ok())?
}
