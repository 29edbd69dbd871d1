//! What a command does to an item.

use std::time::Duration;

use bytes::Bytes;
use larder_placement::client_key;
use larder_values::{Bounds, Changed, Content, Expiry, Held, Kind, Seq, Tags, Value, Verb};

use crate::{Current, Form, Limits, RequestOptions};

#[expect(clippy::large_enum_variant, reason = "a box would cost every write an allocation")]
pub enum Effect {
    None,
    Put(Draft, Verb),
    Delete(Verb),
    Clear,
}

/// An item that is to be written.
pub struct Draft {
    /// The content's value is empty if there is an open one.
    pub content: Content,
    pub open: Option<Value>,
    /// The edits that make the open value from the item which is there, or from nothing.
    pub edits: Option<Bytes>,
    pub has_grown: bool,
}

impl Draft {
    /// For one that is no change within the item that is there.
    pub fn whole((content, open): (Content, Option<Value>), current: Option<Current>) -> Self {
        let mut draft = Self { content, open, edits: None, has_grown: false };
        draft.has_grown = current.is_none_or(|item| draft.length() > item.length());
        draft
    }

    /// The item with its value as it is, and the rest as `change` makes it.
    pub fn of_head(item: Current, change: impl FnOnce(&mut Content)) -> Self {
        let (mut content, open) = match (item.kind, item.held) {
            (Kind::String, Held::Flat(_)) => (item.to_content(), None),
            _ => (item.with_value(Bytes::new()), Some(item.held.open(item.kind).into_owned())),
        };
        change(&mut content);
        Self { content, edits: open.as_ref().map(|_| Bytes::new()), open, has_grown: false }
    }

    pub fn length(&self) -> usize {
        self.open.as_ref().map_or(self.content.value.len(), |open| Held::Open(open).length())
    }
}

/// What a command runs in, besides the item.
#[derive(Clone, Copy)]
pub struct Setting<'a> {
    pub key: &'a [u8],
    /// Unix milliseconds.
    pub now: u64,
    pub limits: &'a Limits,
    pub options: RequestOptions,
    pub default_ttl: Option<Duration>,
    /// A client's TTL sets [`Content::has_own_ttl`].
    pub marks_own_ttl: bool,
    /// The key may have a row that reads as absent, because all its mapped columns are NULL.
    pub may_hide_row: bool,
    /// The version that a write would get.
    pub next_version: Seq,
}

impl<'a> Setting<'a> {
    #[inline]
    pub fn of_read(key: &'a [u8], now: u64, limits: &'a Limits, options: RequestOptions) -> Self {
        Self {
            key,
            now,
            limits,
            options,
            default_ttl: None,
            marks_own_ttl: false,
            may_hide_row: false,
            next_version: Seq::default(),
        }
    }

    /// Only the reply to a read may come in parts.
    pub(crate) fn bounds(self, read: Option<Current>) -> Bounds<'a> {
        let part = read.and_then(|item| match self.options.form {
            Form::Whole => None,
            Form::Parts => Some((item.version, 0)),
            Form::Resume(_, from) => Some((item.version, from)),
        });
        Bounds {
            key: client_key(self.key),
            now: self.now,
            reply: self.limits.reply(),
            size: self.limits.collection,
            part,
        }
    }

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

    fn is_own_ttl(self, expiry: Expiry, current: Option<Current>) -> bool {
        match expiry {
            Expiry::Keep => current.is_some_and(|item| item.has_own_ttl),
            Expiry::Default | Expiry::Never => false,
            Expiry::After(_) | Expiry::At(_) => self.marks_own_ttl,
        }
    }

    /// An item that takes the place of whatever is there.
    pub(crate) fn content(
        self,
        current: Option<Current>,
        kind: Kind,
        value: Bytes,
        tags: Tags,
        expiry: Expiry,
    ) -> Content {
        let expires_at = self.deadline(expiry, current);
        let created_at = current.map_or(self.now, |item| item.created_at);
        Content { kind, value, tags, expires_at, created_at, has_own_ttl: self.is_own_ttl(expiry, current) }
    }

    pub(crate) fn replace(
        self,
        current: Option<Current>,
        kind: Kind,
        value: &Bytes,
        tags: Tags,
        expiry: Expiry,
    ) -> Effect {
        let content = self.content(current, kind, value.clone(), tags, expiry);
        let draft = Draft { content, open: None, edits: None, has_grown: true };
        match kind {
            Kind::String => Effect::Put(draft, Verb::of_set(expiry)),
            _ => Effect::Put(Draft::whole((draft.content, None), current), Verb::HashSet),
        }
    }

    /// Changes the value and keeps the rest. An empty collection is no item.
    pub(crate) fn modify(self, current: Option<Current>, kind: Kind, changed: Changed) -> Effect {
        let Changed { value, edits, has_grown, verb } = changed;
        let (open, flat) = match value {
            Ok(open) if kind != Kind::String && open.is_void() => return Effect::Delete(verb),
            Ok(open) => (Some(open), Bytes::new()),
            Err(flat) => (None, flat),
        };
        let content = match current {
            Some(item) => item.with_value(flat),
            None => self.content(None, kind, flat, Tags::default(), Expiry::Default),
        };
        Effect::Put(Draft { content, open, edits, has_grown }, verb)
    }

    pub(crate) fn expire(self, item: Current, expiry: Expiry) -> Effect {
        let expires_at = self.deadline(expiry, Some(item));
        let verb = if expires_at.is_some() { Verb::Expire } else { Verb::Persist };
        let draft = Draft::of_head(item, |content| {
            content.expires_at = expires_at;
            content.has_own_ttl = self.is_own_ttl(expiry, Some(item));
        });
        Effect::Put(draft, verb)
    }
}
