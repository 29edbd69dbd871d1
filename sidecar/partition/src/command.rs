//! What each command means, given the item that is there.

use std::time::Duration;

use bytes::Bytes;
use larder_placement::{CacheSettings, StoreWrites};
use larder_tiering::Fields;
use larder_values::{Content, Expiry, Failure, Kind, Reply, Seq, StringCommand, Tags, Ttl, Verb, fields, integer};

use crate::{Command, Condition, Current};

pub enum Effect {
    None,
    Put(Content, Verb),
    Delete(Verb),
    Clear,
}

/// How much of the item that is there a command must know.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Nothing,
    /// All but the value, which is what a stub has.
    Head,
    Value,
}

/// What a command runs in, besides the item.
#[derive(Clone, Copy, Default)]
pub struct Setting {
    /// Unix milliseconds.
    pub now: u64,
    pub default_ttl: Option<Duration>,
    /// The version that a write would get.
    pub next_version: Seq,
}

impl Setting {
    pub fn deadline(self, expiry: Expiry, current: Option<Current>) -> Option<u64> {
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

    /// Writes an item in place of whatever is there.
    fn replace(self, current: Option<Current>, kind: Kind, value: &Bytes, tags: Tags, expiry: Expiry) -> Effect {
        let (expires_at, created_at) =
            (self.deadline(expiry, current), current.map_or(self.now, |item| item.created_at));
        let verb = if kind == Kind::Hash { Verb::HashSet } else { Verb::of_set(expiry) };
        Effect::Put(Content { kind, value: value.clone(), tags, expires_at, created_at }, verb)
    }

    /// Changes the value and keeps the rest. An empty collection is no item.
    pub fn modify(self, current: Option<Current>, kind: Kind, value: Bytes, verb: Verb) -> Effect {
        let (tags, created_at) = (Tags::default(), self.now);
        match current {
            _ if kind != Kind::String && value.is_empty() => Effect::Delete(verb),
            Some(item) => Effect::Put(item.with_value(value), verb),
            None => Effect::Put(
                Content { kind, value, tags, expires_at: self.deadline(Expiry::Default, None), created_at },
                verb,
            ),
        }
    }

    pub fn expire(self, item: Current, expiry: Expiry) -> Effect {
        let expires_at = self.deadline(expiry, Some(item));
        Effect::Put(
            Content { expires_at, ..item.to_content() },
            if expires_at.is_some() { Verb::Expire } else { Verb::Persist },
        )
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
    pub fn need(&self, settings: &CacheSettings) -> Need {
        match self {
            Self::Set { get: true, .. } => Need::Value,
            Self::Set { condition, expiry, .. }
            | Self::Put { condition, expiry, .. }
            | Self::PutHash { condition, expiry, .. } => {
                if *condition == Condition::Always && *expiry != Expiry::Keep {
                    Need::Nothing
                } else {
                    Need::Head
                }
            }
            Self::Restore(_, Condition::Always, _) => Need::Nothing,
            Self::Clear(filter) if filter.tags.is_empty() || !settings.owns_store() => Need::Nothing,
            // It only drops what is cached.
            Self::Delete if settings.store == Some(StoreWrites::Never) => Need::Nothing,
            Self::Exists
            | Self::Ttl
            | Self::ExpiresAt
            | Self::Kind
            | Self::Version
            | Self::String(StringCommand::Length) => Need::Head,
            Self::Delete | Self::DeleteIf(..) | Self::Clear(_) | Self::Restore(..) => Need::Head,
            _ => Need::Value,
        }
    }

    /// The columns of a mapped row that it changes, in making the item `content`.
    pub fn columns(&self, columns: &[String], content: Option<&Content>) -> Result<Fields, Failure> {
        let column = |field: &[u8]| columns.iter().position(|column| column.as_bytes() == field).map(Fields::one);
        let is_row = |content: &Content| {
            content.kind == Kind::Hash && fields(&content.value).all(|(field, _)| column(field).is_some())
        };
        match self {
            _ if !content.is_none_or(is_row) => Err(Failure::NotARow),
            Self::Expire(..) | Self::Retag(_) => Ok(Fields::NONE),
            Self::Hash(command) => Ok(command
                .written()
                .into_iter()
                .filter_map(|field| column(field))
                .fold(Fields::NONE, |all, one| all | one)),
            _ => Ok(Fields::WHOLE),
        }
    }

    pub fn run(&self, current: Option<Current>, setting: Setting) -> (Reply, Effect) {
        self.try_run(current, setting).unwrap_or_else(|failure| (Reply::Failed(failure), Effect::None))
    }

    fn try_run(&self, current: Option<Current>, setting: Setting) -> Result<(Reply, Effect), Failure> {
        let of_kind =
            |kind: Kind| current.map(|item| (item.kind == kind).then_some(item).ok_or(Failure::WrongKind)).transpose();
        let value_of = |kind: Kind| of_kind(kind).map(|item| item.map(|item| item.value));
        let string = || Ok(Reply::Value(value_of(Kind::String)?.map(Bytes::copy_from_slice)));
        let only = |reply: Reply| (reply, Effect::None);
        let time = |since: u64| {
            only(Reply::Ttl(current.map_or(Ttl::NoItem, |item| {
                item.expires_at.map_or(Ttl::Forever, |at| Ttl::Millis(at.saturating_sub(since)))
            })))
        };
        let put_if = |condition: &Condition, effect: Effect| match condition.holds(current) {
            true => (Reply::Version(Some(setting.next_version)), effect),
            false => only(Reply::Version(None)),
        };
        let changed = |kind: Kind, verb: Verb, (reply, packed): (Reply, Option<Bytes>)| {
            (reply, packed.map_or(Effect::None, |packed| setting.modify(current, kind, packed, verb)))
        };
        Ok(match (self, current) {
            (Self::Get, _) => only(string()?),
            (Self::Fetch | Self::Dump, _) => {
                only(Reply::Item(current.map(|item| Box::new((item.to_content(), item.version)))))
            }
            (Self::Exists, _) => only(Reply::Flag(current.is_some())),
            (Self::Kind, _) => only(Reply::Kind(current.map(|item| item.kind))),
            (Self::Version, _) => only(Reply::Version(current.map(|item| item.version))),
            (Self::Ttl, _) => time(setting.now),
            (Self::ExpiresAt, _) => time(0),
            (Self::Set { value, condition, expiry, get }, _) => {
                let writes = condition.holds(current);
                let reply = if *get { string()? } else { Reply::Flag(writes) };
                (
                    reply,
                    if writes {
                        setting.replace(current, Kind::String, value, Tags::default(), *expiry)
                    } else {
                        Effect::None
                    },
                )
            }
            (Self::Put { value, tags, condition, expiry }, _) => {
                put_if(condition, setting.replace(current, Kind::String, value, tags.clone(), *expiry))
            }
            (Self::PutHash { value, tags, condition, expiry }, _) => {
                put_if(condition, setting.replace(current, Kind::Hash, value, tags.clone(), *expiry))
            }
            (Self::Restore(content, condition, verb), _) => put_if(condition, Effect::Put((**content).clone(), *verb)),
            (Self::Delete, Some(_)) => (Reply::Flag(true), Effect::Delete(Verb::Delete)),
            (Self::DeleteIf(version, verb), Some(item)) if item.version == *version => {
                (Reply::Flag(true), Effect::Delete(*verb))
            }
            (Self::Clear(filter), _) if filter.takes_tags(|tag| current.is_some_and(|item| item.has_tag(tag))) => {
                (Reply::Flag(true), Effect::Clear)
            }
            (Self::Increment(by), _) => {
                let old = value_of(Kind::String)?.map_or(Some(0), integer).ok_or(Failure::NotAnInteger)?;
                let sum = old.checked_add(*by).ok_or(Failure::Overflow)?;
                (Reply::Integer(sum), setting.modify(current, Kind::String, sum.to_string().into(), Verb::Increment))
            }
            (Self::Expire(expiry, when), Some(item))
                if when.holds(item.expires_at, setting.deadline(*expiry, current)) =>
            {
                (Reply::Flag(true), setting.expire(item, *expiry))
            }
            (Self::Retag(tags), Some(item)) => {
                (Reply::Flag(true), Effect::Put(Content { tags: tags.clone(), ..item.to_content() }, Verb::Retag))
            }
            (Self::String(StringCommand::Length), _) => {
                only(Reply::Integer(of_kind(Kind::String)?.map_or(0, Current::length) as i64))
            }
            (Self::String(StringCommand::Take), Some(_)) => (string()?, Effect::Delete(Verb::Delete)),
            (Self::String(StringCommand::GetExpire(expiry)), Some(item))
                if *expiry != Expiry::Never || item.expires_at.is_some() =>
            {
                (string()?, setting.expire(item, *expiry))
            }
            (Self::String(command), _) => {
                let (reply, new) = command.run(value_of(Kind::String)?)?;
                (reply, new.map_or(Effect::None, |(value, verb)| setting.modify(current, Kind::String, value, verb)))
            }
            (Self::Hash(command), _) => {
                changed(Kind::Hash, command.verbs().0, command.run(value_of(Kind::Hash)?.unwrap_or_default())?)
            }
            (Self::Members(command), _) => {
                changed(Kind::Set, command.verbs().1, command.run(value_of(Kind::Set)?.unwrap_or_default())?)
            }
            (Self::Sorted(command), _) => {
                changed(Kind::SortedSet, command.verb(), command.run(value_of(Kind::SortedSet)?.unwrap_or_default())?)
            }
            (Self::Delete | Self::DeleteIf(..) | Self::Clear(_) | Self::Expire(..) | Self::Retag(_), _) => {
                only(Reply::Flag(false))
            }
            // They speak of a partition, and its primary answers them before they get here.
            (Self::Scan(_) | Self::Flush(_) | Self::Count(_) | Self::Atomic(_), _) => {
                only(Reply::Failed(Failure::Apart))
            }
        })
    }
}
