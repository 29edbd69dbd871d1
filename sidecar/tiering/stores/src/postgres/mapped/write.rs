//! One transaction on a mapped table. It looks which rows are there, so that an update needs only the right to update,
//! writes them, and reads them back, since a trigger or a policy can leave a statement without effect and raise no error.

use std::collections::HashMap;

use async_trait::async_trait;
use bytes::Bytes;

use super::{
    Mapped, fences, key, read_shape,
    sql::{New, Parts, Shape, read_key},
};
use crate::{
    Change, Fields, Store, StoreError, Verdict,
    blame::{Attempts, Fault, Terms},
    postgres::{
        faults::purpose,
        transaction::{Done, Failed, Statement, Transaction},
    },
};

/// How many rows one statement looks for.
const AT_ONCE: usize = 32;
const NO_EFFECT: &str = "a trigger, a rule or a row-level policy has left the change without effect";
const OTHER_KEY: &str = "no row can be found under this key after the insert; the table may spell the key differently";
const RACED: &str = "another program keeps inserting or deleting the row";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Nothing,
    Delete,
    Update,
    Insert,
    /// A delete and an insert.
    Renew,
}

/// A change that its fence has let through.
struct Write<'a> {
    index: usize,
    change: &'a Change,
    parts: Vec<Vec<u8>>,
    values: Vec<(usize, New<'a>)>,
}

fn field<'a>(mut packed: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let mut part = || {
        let length = u32::from_be_bytes(packed.split_off(..4)?.try_into().ok()?);
        packed.split_off(..length as usize)
    };
    std::iter::from_fn(|| part().zip(part())).find(|pair| pair.0 == name.as_bytes()).map(|pair| pair.1)
}

impl Write<'_> {
    fn action(&self, is_there: bool) -> Action {
        let has_value = self.values.iter().any(|(_, new)| matches!(new, New::Value(Some(_))));
        let deletes =
            self.change.fields.is_renewal() || (self.change.fields == Fields::WHOLE && self.change.item.is_none());
        match (is_there, deletes, has_value) {
            (false, _, false) => Action::Nothing,
            (false, _, true) => Action::Insert,
            (true, true, false) => Action::Delete,
            (true, true, true) => Action::Renew,
            (true, false, _) if self.values.is_empty() => Action::Nothing,
            (true, false, _) => Action::Update,
        }
    }
}

impl Mapped {
    pub(super) fn values<'a>(&self, change: &'a Change) -> Vec<(usize, New<'a>)> {
        let changed = self.layout.columns.iter().enumerate().filter(|&(index, _)| change.fields.has(index));
        let value = |(index, column): (usize, &String)| match change
            .item
            .as_ref()
            .and_then(|item| field(&item.value, column))
        {
            None if change.fields == Fields::WHOLE => (index, New::Default),
            value => (index, New::Value(value)),
        };
        changed.map(value).collect()
    }

    fn selects<'a>(&self, shape: &Shape, writes: &'a [Write], with_columns: bool) -> Vec<Statement<'a>> {
        let keys: Vec<&Parts> = writes.iter().map(|write| &*write.parts).collect();
        keys.chunks(AT_ONCE).map(|keys| self.layout.select(shape, keys, with_columns)).collect()
    }

    /// By the table's own spelling of the key, so that `07` finds nothing. The hashes are empty unless `with_columns`.
    fn rows(&self, found: &[Done], with_columns: bool) -> Result<HashMap<Vec<u8>, Bytes>, StoreError> {
        let mut rows = HashMap::new();
        for row in found.iter().flat_map(|done| &done.rows) {
            let hash = if with_columns { self.layout.read_hash(row)? } else { Bytes::new() };
            rows.extend(read_key(row, 0, self.layout.keys.len())?.map(|key| (key, hash)));
        }
        Ok(rows)
    }

    fn statements<'a>(&self, shape: &Shape, write: &'a Write, action: Action) -> Vec<Statement<'a>> {
        let layout = &self.layout;
        let Write { parts, values, .. } = write;
        match action {
            Action::Nothing => Vec::new(),
            Action::Delete => vec![layout.delete(shape, parts)],
            Action::Update => vec![layout.update(shape, parts, values)],
            Action::Insert => vec![layout.insert(shape, parts, values, false)],
            Action::Renew => vec![layout.delete(shape, parts), layout.insert(shape, parts, values, true)],
        }
    }

    /// Whether an update that has changed no row had nothing to change, as some triggers see to.
    async fn was_redundant(
        &self,
        transaction: &mut Transaction,
        shape: &Shape,
        write: &Write<'_>,
        row: &[u8],
    ) -> Result<bool, Fault> {
        let differs = |&(index, new): &(usize, New<'_>)| !matches!(new, New::Value(value) if value == field(row, &self.layout.columns[index]));
        let mut values = Vec::new();
        for &(index, new) in write.values.iter().filter(|value| differs(value)) {
            values.push((index, if let New::Value(value) = new { value } else { None }));
        }
        match transaction.run(&[self.layout.compare(shape, &write.parts, &values)]).await {
            Ok(found) => Ok(!found[0].rows.is_empty()),
            // Not every type can be compared.
            Err(Failed::Refused(..)) => Err(Fault::Change(Some(write.index), Verdict::Rejected(NO_EFFECT.into()))),
            Err(Failed::Store(error)) => Err(error.into()),
        }
    }

    /// Makes the writes, and gives each its verdict.
    async fn write(
        &self,
        transaction: &mut Transaction,
        shape: &Shape,
        writes: &[Write<'_>],
        verdicts: &mut [Verdict],
    ) -> Result<(), Fault> {
        let found = transaction.run(&self.selects(shape, writes, false)).await;
        let before = self.rows(&found.map_err(|failed| failed.into_fault(|_| None))?, false)?;
        let mut actions = Vec::new();
        let mut statements = Vec::new();
        let mut owners = Vec::new();
        for write in writes {
            actions.push(write.action(before.contains_key(&*write.change.key)));
            statements.extend(self.statements(shape, write, actions[actions.len() - 1]));
            owners.resize(statements.len(), write.index);
        }
        statements.extend(self.selects(shape, writes, true));
        let done = transaction.run(&statements).await;
        let done = done.map_err(|failed| failed.into_fault(|index| owners.get(index).copied()))?;
        let after = self.rows(&done[owners.len()..], true)?;

        let mut counts = owners.iter().zip(&done).peekable();
        for (write, action) in writes.iter().zip(actions) {
            let counts = std::iter::from_fn(|| counts.next_if(|(owner, _)| **owner == write.index));
            let counts = Vec::from_iter(counts.map(|(_, done)| done.count));
            let row = after.get(&*write.change.key);
            let stored = Verdict::Row(row.cloned().unwrap_or_default());
            let outcome = match (action, &counts[..], row) {
                _ if counts.iter().any(|&count| count > 1) => Err(Verdict::Rejected(self.ambiguous())),
                (Action::Insert, [1], None) | (Action::Renew, [1, 1], None) => Err(Verdict::Rejected(OTHER_KEY.into())),
                (Action::Nothing, ..) | (Action::Delete, _, None) | (_, [1] | [1, 1], _) => Ok(stored),
                (Action::Renew, ..) => Err(Verdict::Conflict(NO_EFFECT.into())),
                (Action::Update, _, None) | (Action::Insert, _, Some(_)) => Err(Verdict::Conflict(RACED.into())),
                (Action::Insert, ..) => Err(Verdict::Rejected(OTHER_KEY.into())),
                (Action::Update, _, Some(row)) if self.was_redundant(transaction, shape, write, row).await? => {
                    Ok(stored)
                }
                _ => Err(Verdict::Rejected(NO_EFFECT.into())),
            };
            match outcome {
                Ok(verdict) => verdicts[write.index] = verdict,
                Err(verdict) => {
                    transaction.roll_back().await;
                    return Err(Fault::Change(Some(write.index), verdict));
                }
            }
        }
        Ok(())
    }
}

#[async_trait]
impl Attempts for Mapped {
    async fn attempt(&self, terms: Terms<'_>, changes: &[&Change]) -> Result<Vec<Verdict>, Fault> {
        let mut transaction = self.database.begin(purpose(terms)).await?;
        let keys = Vec::from_iter(changes.iter().map(|change| &*change.key));
        let [raise, find] = self.fences().raise(terms, &keys);
        let opened = match transaction.run(&[self.layout.describe(), raise, find]).await {
            Err(failed) if !failed.is_among(&["40", "55P03"]) => return Err(Fault::Store(failed.into())),
            opened => opened.map_err(|failed| failed.into_fault(|_| None))?,
        };
        let shape = read_shape(&opened[0])?;
        let mut later = fences::later_epochs(&opened[2])?;

        let mut verdicts = vec![Verdict::Untried; changes.len()];
        let mut writes = Vec::new();
        for (index, &change) in changes.iter().enumerate() {
            match (later.remove(&*change.key), key::split(&change.key, self.layout.keys.len())) {
                (Some(epochs), _) => verdicts[index] = Verdict::Superseded(epochs),
                (None, Err(why)) => verdicts[index] = Verdict::Rejected(why),
                (None, Ok(parts)) => writes.push(Write { index, change, parts, values: self.values(change) }),
            }
        }
        self.write(&mut transaction, &shape, &writes, &mut verdicts).await?;
        let deadlines = self.record_deadlines(writes.iter().map(|write| write.change));
        transaction.commit(&deadlines).await.map_err(|failed| failed.into_fault(|_| None))?;
        Ok(verdicts)
    }

    async fn verify_writes(&self) -> Result<(), StoreError> {
        self.verify(true).await
    }

    async fn trial_write(&self, terms: Terms<'_>, suspect: &Change) -> bool {
        self.takes_writes(terms).await || self.has_ill_typed_value(terms, suspect).await
    }
}
