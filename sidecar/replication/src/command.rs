//! What each command means, given the item that is there.

use std::time::Duration;

use bytes::Bytes;

use larder_placement::{CacheSettings, StoreWrites};
use larder_tiering::Fields;

use crate::{
    Command, Condition, Content, ExpireIf, Expiry, Failure, Kind, Reply, Seq, Tags, Ttl, fields, item::Current,
};

pub(crate) enum Effect {
    None,
    Put(Content),
    Delete,
    Clear,
}

/// How much of the item that is there a command must know.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Need {
    Nothing,
    /// All but the value, which is what a stub has.
    Head,
    Value,
}

/// What a command runs in, besides the item.
#[derive(Clone, Copy, Default)]
pub(crate) struct Setting {
    /// Unix milliseconds.
    pub now: u64,
    pub default_ttl: Option<Duration>,
    /// The version that a write would get.
    pub next_version: Seq,
}

impl Setting {
    fn deadline(self, expiry: Expiry, current: Option<Current>) -> Option<u64> {
        match (expiry, current) {
            (Expiry::Keep, Some(item)) => item.expires_at,
            (Expiry::Keep | Expiry::Default, _) => {
                self.default_ttl.map(|ttl| self.now.saturating_add(ttl.as_millis() as u64))
            }
            (Expiry::Never, _) => None,
            (Expiry::After(millis), _) => Some(self.now.saturating_add_signed(millis)),
            (Expiry::At(millis), _) => Some(u64::try_from(millis).unwrap_or(0)),
        }
    }

    /// Writes a string in place of whatever is there.
    fn replace(self, current: Option<Current>, value: &Bytes, tags: Tags, expiry: Expiry) -> Effect {
        let (expires_at, created_at) =
            (self.deadline(expiry, current), current.map_or(self.now, |item| item.created_at));
        Effect::Put(Content { kind: Kind::String, value: value.clone(), tags, expires_at, created_at })
    }

    /// Changes the value and keeps the rest.
    fn modify(self, current: Option<Current>, kind: Kind, value: Bytes) -> Effect {
        Effect::Put(match current {
            Some(item) => item.with_value(value),
            None => Content {
                kind,
                value,
                tags: Tags::default(),
                expires_at: self.deadline(Expiry::Default, None),
                created_at: self.now,
            },
        })
    }
}

impl Condition {
    fn holds(self, current: Option<Current>) -> bool {
        match self {
            Self::Always => true,
            Self::IfAbsent => current.is_none(),
            Self::IfPresent => current.is_some(),
            Self::IfVersion(version) => current.is_some_and(|item| item.version == version),
        }
    }
}

impl Command {
    pub(crate) fn need(&self, settings: &CacheSettings) -> Need {
        match self {
            Self::Set { get: true, .. } => Need::Value,
            Self::Set { condition: Condition::Always, expiry, .. }
            | Self::Put { condition: Condition::Always, expiry, .. }
                if *expiry != Expiry::Keep =>
            {
                Need::Nothing
            }
            Self::Clear(filter) if filter.tags.is_empty() || !settings.owns_store() => Need::Nothing,
            // It only drops what is cached.
            Self::Delete if settings.store == Some(StoreWrites::Never) => Need::Nothing,
            Self::Set { .. }
            | Self::Put { .. }
            | Self::Exists
            | Self::Ttl
            | Self::Kind
            | Self::Delete
            | Self::DeleteIf(_)
            | Self::Clear(_) => Need::Head,
            _ => Need::Value,
        }
    }

    /// The columns of a mapped row that it changes, in making the item `content`.
    pub(crate) fn columns(&self, columns: &[String], content: Option<&Content>) -> Result<Fields, Failure> {
        let column = |field: &[u8]| columns.iter().position(|column| column.as_bytes() == field).map(Fields::one);
        let is_row = |content: &Content| {
            content.kind == Kind::Hash && fields(&content.value).all(|(field, _)| column(field).is_some())
        };
        match self {
            _ if !content.is_none_or(is_row) => Err(Failure::NotARow),
            Self::Expire(..) => Ok(Fields::NONE),
            Self::Hash(command) => Ok(command
                .written()
                .into_iter()
                .filter_map(|field| column(field))
                .fold(Fields::NONE, |all, one| all | one)),
            _ => Ok(Fields::WHOLE),
        }
    }

    /// Whether a full member refuses it.
    pub(crate) fn adds_data(&self) -> bool {
        !self.is_read()
            && !matches!(
                self,
                Self::Delete
                    | Self::DeleteIf(_)
                    | Self::Clear(_)
                    | Self::Expire(..)
                    | Self::Hash(crate::HashCommand::Delete(_))
            )
    }

    pub(crate) fn run(&self, current: Option<Current>, setting: Setting) -> (Reply, Effect) {
        self.try_run(current, setting).unwrap_or_else(|failure| (Reply::Failed(failure), Effect::None))
    }

    fn try_run(&self, current: Option<Current>, setting: Setting) -> Result<(Reply, Effect), Failure> {
        let value_of = |kind: Kind| {
            current.map(|item| (item.kind == kind).then_some(item.value).ok_or(Failure::WrongKind)).transpose()
        };
        let string = || Ok(Reply::Value(value_of(Kind::String)?.map(Bytes::copy_from_slice)));
        let only = |reply: Reply| (reply, Effect::None);
        Ok(match (self, current) {
            (Self::Get, _) => only(string()?),
            (Self::Fetch, _) => only(Reply::Item(current.map(|item| Box::new((item.to_content(), item.version))))),
            (Self::Exists, _) => only(Reply::Flag(current.is_some())),
            (Self::Kind, _) => only(Reply::Kind(current.map(|item| item.kind))),
            (Self::Ttl, None) => only(Reply::Ttl(Ttl::NoItem)),
            (Self::Ttl, Some(item)) => {
                only(Reply::Ttl(item.expires_at.map_or(Ttl::Forever, |at| Ttl::Millis(at.saturating_sub(setting.now)))))
            }
            (Self::Set { value, condition, expiry, get }, _) => {
                let writes = condition.holds(current);
                let reply = if *get { string()? } else { Reply::Flag(writes) };
                (reply, if writes { setting.replace(current, value, Tags::default(), *expiry) } else { Effect::None })
            }
            (Self::Put { value, tags, condition, expiry }, _) if condition.holds(current) => {
                (Reply::Version(Some(setting.next_version)), setting.replace(current, value, tags.clone(), *expiry))
            }
            (Self::Put { .. }, _) => only(Reply::Version(None)),
            (Self::Delete, Some(_)) => (Reply::Flag(true), Effect::Delete),
            (Self::DeleteIf(version), Some(item)) if item.version == *version => (Reply::Flag(true), Effect::Delete),
            (Self::Clear(filter), _) if filter.takes_tags(|tag| current.is_some_and(|item| item.has_tag(tag))) => {
                (Reply::Flag(true), Effect::Clear)
            }
            (Self::Increment(by), _) => {
                let old = value_of(Kind::String)?.map_or(Some(0), integer).ok_or(Failure::NotAnInteger)?;
                let sum = old.checked_add(*by).ok_or(Failure::Overflow)?;
                (Reply::Integer(sum), setting.modify(current, Kind::String, sum.to_string().into()))
            }
            (Self::Expire(expiry, when), Some(item))
                if when.holds(item.expires_at, setting.deadline(*expiry, current)) =>
            {
                (
                    Reply::Flag(true),
                    Effect::Put(Content { expires_at: setting.deadline(*expiry, current), ..item.to_content() }),
                )
            }
            (Self::Hash(command), _) => match command.run(value_of(Kind::Hash)?.unwrap_or_default())? {
                (reply, None) => only(reply),
                (reply, Some(packed)) if packed.is_empty() => (reply, Effect::Delete),
                (reply, Some(packed)) => (reply, setting.modify(current, Kind::Hash, packed)),
            },
            // A primary answers a scan or a flush before it gets here.
            (
                Self::Delete
                | Self::DeleteIf(_)
                | Self::Clear(_)
                | Self::Expire(..)
                | Self::Scan(_)
                | Self::Flush(_)
                | Self::Count(_),
                _,
            ) => only(Reply::Flag(false)),
        })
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
