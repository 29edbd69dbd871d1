//! What a transaction's command has done to a key, in a form that can be sent and logged.

use bytes::Bytes;
use larder_tiering::Fields;
use larder_values::{Content, Editor, Held, Seq, Value, Verb};
use serde::{Deserialize, Serialize};

use super::effect::{Draft, Effect};
use crate::Current;

/// What one command has done to a key. Like an edit it holds no clock and no chance, so any copy can make it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Write {
    pub(super) deed: Deed,
    pub(super) verb: Verb,
    /// Of a mapped row.
    pub(crate) columns: Fields,
    /// The write is refused while memory is short.
    pub(crate) needs_room: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Deed {
    Delete,
    Clear,
    Put(Content, Option<Value>),
    /// `is_new` says that it begins with nothing.
    Edit {
        head: Content,
        edits: Bytes,
        is_new: bool,
    },
}

impl Write {
    pub(crate) const EXPIRY: Self =
        Self { deed: Deed::Delete, verb: Verb::Expired, columns: Fields::WHOLE, needs_room: false };

    pub(crate) fn of(effect: &Effect, current: Option<Current>) -> Option<Self> {
        let (deed, verb) = match effect {
            Effect::None => return None,
            Effect::Delete(verb) => (Deed::Delete, *verb),
            Effect::Clear => (Deed::Clear, Verb::Delete),
            Effect::Put(Draft { content, open: Some(_), edits: Some(edits), .. }, verb) => {
                (Deed::Edit { head: content.clone(), edits: edits.clone(), is_new: current.is_none() }, *verb)
            }
            Effect::Put(Draft { content, open: Some(open), .. }, verb) if open.is_small() => {
                let value = Held::Open(open).flat(content.kind).into_owned().into();
                (Deed::Put(Content { value, ..content.clone() }, None), *verb)
            }
            Effect::Put(Draft { content, open, .. }, verb) => (Deed::Put(content.clone(), open.clone()), *verb),
        };
        let needs_room = matches!(effect, Effect::Put(Draft { has_grown: true, .. }, _));
        Some(Self { deed, verb, columns: Fields::WHOLE, needs_room })
    }

    /// Whether it rests on the value that is there.
    pub(crate) fn is_edit(&self) -> bool {
        matches!(self.deed, Deed::Edit { is_new: false, .. })
    }

    /// What it does to that item. That is nothing if it does not fit it.
    pub(crate) fn effect(&self, current: Option<Current>) -> Effect {
        let put = |content: &Content, open, edits| {
            Effect::Put(Draft { content: content.clone(), open, edits, has_grown: self.needs_room }, self.verb)
        };
        match &self.deed {
            Deed::Delete => Effect::Delete(self.verb),
            Deed::Clear => Effect::Clear,
            Deed::Put(content, open) => put(content, open.clone(), None),
            Deed::Edit { head, edits, is_new } => {
                let base = current.filter(|item| !is_new && item.kind == head.kind).map(|item| item.held);
                let result = (*is_new || base.is_some()).then(|| Editor::replay(head.kind, base, edits)).flatten();
                result.map_or(Effect::None, |open| put(head, Some(open), Some(edits.clone())))
            }
        }
    }

    /// Without a value that travels apart.
    pub fn size(&self) -> usize {
        size_of::<Self>()
            + match &self.deed {
                Deed::Put(content, _) => content.size(),
                Deed::Edit { head, edits, .. } => head.size() + edits.len(),
                Deed::Delete | Deed::Clear => 0,
            }
    }

    pub fn value(&self) -> Option<&Value> {
        if let Deed::Put(_, open) = &self.deed { open.as_ref() } else { None }
    }

    pub(crate) fn value_mut(&mut self) -> Option<&mut Value> {
        if let Deed::Put(_, open) = &mut self.deed { open.as_mut() } else { None }
    }

    pub(crate) fn fits(&self) -> bool {
        match &self.deed {
            Deed::Put(content, open) => content.tags.fit() && open.as_ref().is_none_or(|it| it.kind() == content.kind),
            Deed::Edit { head, .. } => head.tags.fit(),
            Deed::Delete | Deed::Clear => true,
        }
    }
}

/// All that a transaction writes to one key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Amendment {
    pub key: Bytes,
    /// The time of its [`Workspace`].
    pub now: u64,
    /// The version that the first write found.
    pub base: Option<Seq>,
    pub writes: Vec<Write>,
}
