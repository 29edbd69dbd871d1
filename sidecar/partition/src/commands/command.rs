//! What each command means, given the item that is there.

use bytes::Bytes;
use larder_placement::{CacheSettings, StoreWrites};
use larder_tiering::Fields;
use larder_values::{
    Changed, Content, Editor, Expiry, Facts, Failure, Held, Kind, Meaning, Reply, StringCommand, Tags, Ttl, Verb, dump,
    fields, integer, string,
};

use super::effect::{Draft, Effect};
use crate::{Command, Condition, Current, Form, OpenString, Placed, Setting, Tier};

/// What an item takes besides its key and value, with its share of the table.
const ITEM_BYTES: usize = 64;

/// How much of the item that is there a command must know.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Nothing,
    /// All but the value, which is what a stub has.
    Head,
    Value,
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
            Self::SetOpen(set) => {
                let OpenString { condition, expiry, get, .. } = **set;
                Self::Set { value: Bytes::new(), condition, expiry, get }.need(settings)
            }
            Self::Set { condition, expiry, .. }
            | Self::Put { condition, expiry, .. }
            | Self::PutHash { condition, expiry, .. } => {
                if *condition == Condition::Always && *expiry != Expiry::Keep {
                    Need::Nothing
                } else {
                    Need::Head
                }
            }
            Self::Restore(_, Condition::Always, _) | Self::Deserialize { replace: true, .. } => Need::Nothing,
            Self::Place(_) | Self::Deserialize { .. } => Need::Head,
            Self::Clear(filter) if filter.tags.is_empty() || !settings.owns_store() => Need::Nothing,
            Self::RowChanged | Self::Compare(_) => Need::Nothing,
            // It only drops what is cached.
            Self::Delete if settings.store == Some(StoreWrites::Never) => Need::Nothing,
            Self::Exists
            | Self::Ttl
            | Self::ExpiresAt
            | Self::Kind
            | Self::Version
            | Self::Watch
            | Self::String(StringCommand::Length) => Need::Head,
            // Each of its operations has its own.
            Self::Step(_) => Need::Nothing,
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
        let outcome = match setting.options.form {
            Form::Resume(version, _) if current.is_none_or(|item| item.version != version) => Err(Failure::Unlent),
            _ if setting.options.wants_item && current.is_some_and(is_flat) => Self::Fetch.try_run(current, setting),
            _ => self.try_run(current, setting),
        };
        outcome.unwrap_or_else(|failure| (Reply::Failed(failure), Effect::None))
    }

    fn try_run(&self, current: Option<Current>, setting: Setting) -> Result<(Reply, Effect), Failure> {
        let of_kind =
            |kind: Kind| current.map(|item| (item.kind == kind).then_some(item).ok_or(Failure::WrongKind)).transpose();
        let string = || match of_kind(Kind::String)? {
            Some(item) => string::get(item.held, setting.bounds(Some(item).filter(|_| *self == Self::Get))),
            None => Ok(Reply::Value(None)),
        };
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
        Ok(match (self, current) {
            (Self::Get, _) => only(string()?),
            (Self::Fetch | Self::Borrow, None) => only(Reply::Item(None)),
            (Self::Fetch, Some(item)) => {
                check_length(item, setting)?;
                only(Reply::Item(Some(Box::new((item.to_content(), item.version)))))
            }
            (Self::Borrow, Some(item)) => only(item.borrowed()),
            (Self::Describe, _) => only(Reply::Facts(current.map(|item| Box::new(describe(item, setting))))),
            (Self::Serialize, None) => only(Reply::Value(None)),
            (Self::Serialize, Some(item)) => {
                check_length(item, setting)?;
                only(Reply::Value(Some(dump::dump(&item.held.open(item.kind)).into())))
            }
            (Self::Deserialize { replace: false, .. }, Some(_)) => {
                return Err(Failure::worded("BUSYKEY Target key name already exists."));
            }
            (Self::Deserialize { payload, expiry, .. }, _) => {
                let value = dump::restore(payload, setting.limits.collection)?;
                let content = setting.content(current, value.kind(), Bytes::new(), Tags::default(), *expiry);
                (Reply::Flag(true), Effect::Put(Draft::whole((content, Some(value)), current), Verb::Restore))
            }
            (Self::Place(placed), _) => put_if(&placed.condition, place(placed, current, setting)),
            (Self::SetOpen(set), _) => {
                let writes = set.condition.holds(current);
                let reply = if set.get { string()? } else { Reply::Flag(writes) };
                let content = setting.content(current, set.value.kind(), Bytes::new(), Tags::default(), set.expiry);
                let draft = Draft { content, open: Some(set.value.clone()), edits: None, has_grown: true };
                (reply, if writes { Effect::Put(draft, Verb::of_set(set.expiry)) } else { Effect::None })
            }
            (Self::Exists, _) => only(Reply::Flag(current.is_some())),
            (Self::Kind, _) => only(Reply::Kind(current.map(|item| item.kind))),
            (Self::Version | Self::Watch, _) => only(Reply::Version(current.map(|item| item.version))),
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
            (Self::Restore(content, condition, verb), _) => {
                put_if(condition, Effect::Put(Draft::whole(((**content).clone(), None), current), *verb))
            }
            (Self::Delete, Some(_)) => (Reply::Flag(true), Effect::Delete(Verb::Delete)),
            (Self::Delete, None) if setting.may_hide_row => (Reply::Flag(false), Effect::Delete(Verb::None)),
            (Self::DeleteIf(version, verb), Some(item)) if item.version == *version => {
                (Reply::Flag(true), Effect::Delete(*verb))
            }
            (Self::Clear(filter), _) if filter.takes_tags(|tag| current.is_some_and(|item| item.has_tag(tag))) => {
                (Reply::Flag(true), Effect::Clear)
            }
            (Self::Increment(by), _) => {
                let old = of_kind(Kind::String)?.map_or(Some(0), |item| integer(&string::as_number(item.held)));
                let sum = old.ok_or(Failure::NotAnInteger)?.checked_add(*by).ok_or(Failure::Overflow)?;
                let changed =
                    Changed { value: Err(sum.to_string().into()), edits: None, has_grown: true, verb: Verb::Increment };
                (Reply::Integer(sum), setting.modify(current, Kind::String, changed))
            }
            (Self::Expire(expiry, when), Some(item))
                if when.holds(item.expires_at, setting.deadline(*expiry, current)) =>
            {
                (Reply::Flag(true), setting.expire(item, *expiry))
            }
            (Self::Retag(tags), Some(item)) => (
                Reply::Flag(true),
                Effect::Put(Draft::of_head(item, |content| content.tags = tags.clone()), Verb::Retag),
            ),
            (Self::String(StringCommand::Length), _) => {
                only(Reply::Integer(of_kind(Kind::String)?.map_or(0, Current::length) as i64))
            }
            (Self::String(StringCommand::Take), Some(_)) => (string()?, Effect::Delete(Verb::Delete)),
            (Self::String(StringCommand::GetExpire(expiry)), Some(item))
                if *expiry != Expiry::Never || item.expires_at.is_some() =>
            {
                (string()?, setting.expire(item, *expiry))
            }
            (Self::Delete | Self::DeleteIf(..) | Self::Clear(_) | Self::Expire(..) | Self::Retag(_), _) => {
                only(Reply::Flag(false))
            }
            _ => {
                // The others speak of a partition, and its primary answers them before they get here.
                let (kind, meaning) = self.meaning().ok_or(Failure::Apart)?;
                edit(kind, meaning, of_kind(kind)?, setting)?
            }
        })
    }
}

fn is_flat(item: Current) -> bool {
    item.tier == Tier::Memory && item.open().is_none()
}

fn check_length(item: Current, setting: Setting) -> Result<(), Failure> {
    let limit = setting.limits.reply();
    if item.open().is_some() && item.length() > limit / 2 { Err(Failure::ReplyTooLong(limit / 2)) } else { Ok(()) }
}

fn edit(
    kind: Kind,
    meaning: &dyn Meaning,
    current: Option<Current>,
    setting: Setting,
) -> Result<(Reply, Effect), Failure> {
    let mut editor = Editor::new(kind, current.map(|item| item.held), 2 * setting.limits.value);
    let reply = meaning.run(&mut editor, setting.bounds(current.filter(|_| meaning.is_read())))?;
    Ok((reply, editor.finish().map_or(Effect::None, |changed| setting.modify(current, kind, changed))))
}

fn place(Placed { value, head, verb, .. }: &Placed, current: Option<Current>, setting: Setting) -> Effect {
    let Some(value) = value.as_ref().filter(|value| !value.is_void()) else {
        return current.map_or(Effect::None, |_| Effect::Delete(Verb::Delete));
    };
    let new = || setting.content(current, value.kind(), Bytes::new(), Tags::default(), Expiry::Default);
    let content = Content { kind: value.kind(), value: Bytes::new(), ..head.clone().unwrap_or_else(new) };
    Effect::Put(Draft::whole((content, Some(value.clone())), current), *verb)
}

fn describe(item: Current, setting: Setting) -> Facts {
    let memory = (ITEM_BYTES + setting.key.len() + item.open().map_or(item.length(), |open| open.size())) as u64;
    if item.kind != Kind::String {
        return Facts { memory, ..item.held.open(item.kind).facts() };
    }
    let are_integers = matches!(item.held, Held::Flat(bytes) if integer(bytes).is_some());
    Facts { memory, elements: item.length() as u64, are_integers, ..Facts::default() }
}
