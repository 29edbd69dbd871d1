//! The primary's side of a mapped table: which columns the table is owed, and taking in what the table has.

use std::collections::VecDeque;

use bytes::Bytes;
use larder_engine::pin;
use larder_tiering::Fields;
use larder_values::{Content, Seq, Verb, fields, pack};
use rustc_hash::FxHashMap;

use crate::{Change, Current, Record, Tier, WriteContext, held::log::Latest};

/// What one command does to a row.
#[derive(Clone, Copy)]
pub struct Step {
    /// The columns that it names, or the whole.
    names: Fields,
    found_item: bool,
    /// The columns that have a value after it.
    leaves: Fields,
    all: Fields,
}

impl Step {
    pub fn new(columns: &[String], names: Fields, found_item: bool, content: Option<&Content>) -> Self {
        let column = |(field, _): (&[u8], _)| columns.iter().position(|column| column.as_bytes() == field);
        let present = content.into_iter().flat_map(|content| fields(&content.value)).filter_map(column);
        let leaves = present.fold(Fields::NONE, |all, index| all | Fields::one(index));
        Self { names, found_item, leaves, all: Fields::first(columns.len()) }
    }

    /// What the table is owed, given what it was owed before.
    pub fn after(self, owed: Fields) -> Fields {
        let is_whole = self.names == Fields::WHOLE;
        let was_deleted = owed == Fields::WHOLE && !self.found_item;
        if is_whole && !self.leaves.any() {
            Fields::WHOLE
        } else if was_deleted || (is_whole && owed.is_renewal()) {
            Fields::RENEWED | if is_whole { self.leaves } else { self.names }
        } else if owed == Fields::WHOLE && !is_whole && (self.names | self.leaves) != self.leaves {
            // As the whole, a field that is gone would get its default, and with the last one the row would go.
            self.all
        } else {
            owed | self.names
        }
    }
}

/// An item knows all that has changed since it was last clean. This knows what has since its commit was taken, so that
/// a row that is never clean does not write its old columns again and again over other programs' values.
#[derive(Default)]
pub struct Rows {
    unapplied: VecDeque<(Seq, Bytes, Step)>,
    since_sent: FxHashMap<Bytes, Fields>,
}

impl Rows {
    pub fn handle_step(&mut self, position: Seq, key: &Bytes, step: Step) {
        self.unapplied.push_back((position, key.clone(), step));
    }

    pub fn handle_truncated(&mut self, last: Seq) {
        while self.unapplied.pop_back_if(|(position, ..)| *position > last).is_some() {}
    }

    #[inline]
    pub fn handle_applied(&mut self, position: Seq) {
        if let Some((_, key, step)) = self.unapplied.pop_front_if(|(first, ..)| *first <= position) {
            self.since_sent.entry(key).and_modify(|since| *since = step.after(*since));
        }
    }

    pub fn handle_sent(&mut self, key: &Bytes) {
        self.since_sent.insert(key.clone(), Fields::NONE);
    }

    /// What has changed since, to the end of the log.
    pub fn handle_answered(&mut self, key: &[u8]) -> Option<Fields> {
        let steps = self.unapplied.iter().filter(|(_, other, _)| other == key);
        Some(steps.fold(self.since_sent.remove(key)?, |since, (.., step)| step.after(since)))
    }
}

/// The item's hash with what the table's `row` has in all columns but those that it is `owed`.
pub fn merge(columns: &[String], item: &[u8], owed: Fields, row: &[u8]) -> Bytes {
    if owed == Fields::WHOLE || owed.is_renewal() {
        return Bytes::copy_from_slice(item);
    }
    let field = |(index, column): (usize, &String)| {
        fields(if owed.has(index) { item } else { row }).find(|(field, _)| *field == column.as_bytes())
    };
    let pairs = Vec::from_iter(columns.iter().enumerate().filter_map(field));
    pack(pairs.into_iter()).unwrap_or_else(|_| Bytes::copy_from_slice(item))
}

/// Whatever the order of their fields.
pub fn are_alike(a: &[u8], b: &[u8]) -> bool {
    a == b || (a.len() == b.len() && fields(a).all(|pair| fields(b).any(|other| other == pair)))
}

/// The change that makes a hash the item's value. It keeps the rest of the item.
pub fn put_row(item: Current, value: Bytes, session: u64, dirty: Fields) -> Change {
    let content = (!value.is_empty()).then(|| Content { created_at: session, ..item.with_value(value) });
    if content.is_none() && !dirty.any() { Change::Drop } else { Change::Put { content, dirty } }
}

/// A commit has been stored, after which the table had `row`. Has the item show that, and owe only `since`.
pub fn take_row(context: &mut WriteContext, stored: &Record, since: Fields, row: &[u8]) {
    let key = &stored.key;
    let scope = context.scope;
    let log = &*context.log;
    let max_value = context.budget.limits.value;
    let guard = pin();
    let follows = log.contents.items.trust.follows();
    let change = match log.latest(scope.cache, key, &guard) {
        Some(Latest { item: None, dirty }) if since.any() && since != dirty => {
            Change::Put { content: None, dirty: since }
        }
        // Another program may have changed the row since, and that may have been heard already.
        Some(Latest { item: Some(item), .. })
            if !since.any() && (follows || item.tier != Tier::Memory || row.len() > max_value) =>
        {
            Change::Drop
        }
        Some(Latest { item: Some(item), dirty }) if item.tier == Tier::Memory => {
            let value = merge(&scope.cache.settings.columns, &item.flat(), since, row);
            if value.len() > max_value
                || (are_alike(&value, &item.flat()) && (since == dirty || item.version == stored.version))
            {
                return;
            }
            put_row(item, value, if follows { 0 } else { item.created_at }, since)
        }
        _ => return,
    };
    context.log_change(key, change, Verb::None);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_owed_tells_a_row_that_is_made_anew_from_one_that_is_replaced() {
        let a = Fields::one(0);
        let b = Fields::one(1);
        let none = Fields::NONE;
        let whole = Fields::WHOLE;
        let step = |names, found_item, leaves| Step { names, found_item, leaves, all: a | b };
        let delete = step(whole, true, none);
        let set_a = step(a, false, a);
        let put_b = step(whole, true, b);
        let remove_b = step(b, true, none);
        let owed = |steps: &[Step]| steps.iter().fold(none, |owed, step| step.after(owed));
        assert_eq!(owed(&[set_a, remove_b]), a | b);
        assert_eq!(owed(&[set_a, delete, set_a]), Fields::RENEWED | a);
        assert_eq!(owed(&[delete, set_a, put_b]), Fields::RENEWED | b);
        assert_eq!([owed(&[put_b]), owed(&[delete, set_a, delete])], [whole; 2]);
        assert_eq!(owed(&[put_b, remove_b]), a | b, "it must not read as a delete");
    }
}
