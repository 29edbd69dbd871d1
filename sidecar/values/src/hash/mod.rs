//! Hashes: a [`table`] of fields and values, and the [`deadlines`] of those that expire.

pub(crate) mod deadlines;
pub(crate) mod table;

use bytes::Bytes;
pub use deadlines::DeadlineCommand;
use serde::{Deserialize, Serialize};

use crate::{
    Bounds, Editor, Failure, Kind, Meaning, Reply, Value, Verb,
    meaning::size_of_all,
    number::add_decimal,
    out::Out,
    rope::{Cell, Row, Shape},
};

pub(crate) static PARTS: [Shape; 4] =
    [table::few(2), Shape::hashed(2), Shape::hashed(2), Shape::sorted(2, |row| row.first().number())];

/// The commands also serve for a set, as a hash whose values are empty.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum HashCommand {
    /// Replies with a value or none for each field.
    Get(Vec<Bytes>),
    /// Replies with the fields, the values, or both in turn.
    List {
        fields: bool,
        values: bool,
    },
    Count,
    /// Replies with how many fields are new.
    Set {
        pairs: Vec<(Bytes, Bytes)>,
        replace: bool,
    },
    /// Replies with how many fields there were.
    Delete(Vec<Bytes>),
    Increment(Bytes, i64),
    AddDecimal(Bytes, Bytes),
    /// Removes that many fields, chosen by `random`, and replies with them.
    Pop {
        count: u64,
        random: u64,
    },
    /// Replies with that many different fields, or if it is negative with repeats.
    Sample {
        count: i64,
        random: u64,
        values: bool,
    },
    /// Replies with the next cursor, and then some fields.
    Scan {
        cursor: u64,
        count: u64,
        values: bool,
    },
}

impl HashCommand {
    pub fn is_read(&self) -> bool {
        matches!(self, Self::Get(_) | Self::List { .. } | Self::Count | Self::Sample { .. } | Self::Scan { .. })
    }

    /// What it is called on a hash, and on a set.
    pub fn verbs(&self) -> (Verb, Verb) {
        match self {
            Self::Delete(_) => (Verb::HashDelete, Verb::SetRemove),
            Self::Pop { .. } => (Verb::HashDelete, Verb::SetPop),
            Self::Increment(..) => (Verb::HashIncrement, Verb::SetAdd),
            Self::AddDecimal(..) => (Verb::HashAddDecimal, Verb::SetAdd),
            _ => (Verb::HashSet, Verb::SetAdd),
        }
    }

    pub fn written(&self) -> Vec<&Bytes> {
        match self {
            Self::Set { pairs, .. } => pairs.iter().map(|(field, _)| field).collect(),
            Self::Delete(fields) => fields.iter().collect(),
            Self::Increment(field, _) | Self::AddDecimal(field, _) => vec![field],
            _ => Vec::new(),
        }
    }
}

fn get<'a>(value: &'a Value, field: &[u8]) -> Option<Cell<'a>> {
    table::find(value, Cell::of(field)).ok().map(|(_, row)| row.second())
}

/// Returns whether the field is new. It keeps its deadline.
pub(crate) fn set(it: &mut Editor, field: Cell, value: Cell, replace: bool) -> bool {
    let place = table::find(it, field).map(|(rank, _)| rank);
    if replace || place.is_err() {
        table::put(it, place, field, value);
    }
    place.is_err()
}

/// Returns whether there was such a field.
fn delete(it: &mut Editor, field: Cell) -> bool {
    let Ok((rank, _)) = table::find(it, field) else { return false };
    table::remove(it, rank);
    deadlines::clear(it, field);
    true
}

fn writer(fields: bool, values: bool) -> impl Fn(&mut Out, Row) {
    move |out, row| {
        let [field, value] = row.cells();
        for cell in [fields.then_some(field), values.then_some(value)].into_iter().flatten() {
            _ = out.cell(cell);
        }
    }
}

fn pop(it: &mut Editor, count: usize, random: u64, bounds: Bounds) -> Result<Reply, Failure> {
    let before = Value::clone(it);
    let mut out = Out::new(bounds);
    let rows = table::rows(&before);
    if count.min(rows.len()) > bounds.reply / size_of::<crate::Token>() {
        return Err(Failure::ReplyTooLong(bounds.reply));
    }
    let ranks = table::draw(count, rows.len(), &mut fastrand::Rng::with_seed(random));
    for field in ranks.into_iter().filter_map(|rank| rows.get(rank)).map(Row::first) {
        out.cell(field);
        delete(it, field);
    }
    out.into_values()
}

impl Meaning for HashCommand {
    fn is_read(&self) -> bool {
        self.is_read()
    }

    fn size(&self) -> usize {
        match self {
            Self::Get(fields) | Self::Delete(fields) => size_of_all(fields),
            Self::Set { pairs, .. } => size_of_all(pairs.iter().flat_map(|(field, value)| [field, value])),
            Self::Increment(field, _) => size_of_all([field]),
            Self::AddDecimal(field, by) => size_of_all([field, by]),
            _ => 0,
        }
    }

    fn run(&self, it: &mut Editor, bounds: Bounds) -> Result<Reply, Failure> {
        it.call(if it.kind() == Kind::Set { self.verbs().1 } else { self.verbs().0 });
        Ok(match self {
            Self::Get(fields) => {
                let mut out = Out::new(bounds);
                for field in fields {
                    match get(it, field) {
                        Some(value) => out.cell(value),
                        None => out.null(),
                    };
                }
                out.into_values()?
            }
            &Self::List { fields, values } => {
                let width = usize::from(fields) + usize::from(values);
                Out::list(bounds, table::rows(it).all(), width, writer(fields, values))?
            }
            Self::Count => Reply::Integer(it.count() as i64),
            Self::Set { pairs, replace } => {
                let mut count = 0;
                for (field, value) in pairs {
                    count += i64::from(set(it, Cell::of(field), Cell::of(value), *replace));
                    if *replace {
                        deadlines::clear(it, Cell::of(field));
                    }
                }
                Reply::Integer(count)
            }
            Self::Delete(fields) => {
                Reply::Integer(fields.iter().filter(|field| delete(it, Cell::of(field))).count() as i64)
            }
            Self::Increment(field, by) => {
                let Cell::Integer(old) = get(it, field).unwrap_or(Cell::Integer(0)) else {
                    return Err(Failure::FieldNotAnInteger);
                };
                let sum = old.checked_add(*by).ok_or(Failure::Overflow)?;
                set(it, Cell::of(field), Cell::Integer(sum), true);
                Reply::Integer(sum)
            }
            Self::AddDecimal(field, by) => {
                let sum = add_decimal(get(it, field).map(Cell::text).as_deref(), by, Failure::FieldNotAFloat)?;
                set(it, Cell::of(field), Cell::of(sum.as_bytes()), true);
                Reply::Value(Some(sum.into()))
            }
            &Self::Pop { count, random } => pop(it, count as usize, random, bounds)?,
            &Self::Sample { count, random, values } => {
                table::sample(table::rows(it), (count, random), bounds, 1 + usize::from(values), writer(true, values))?
            }
            &Self::Scan { cursor, count, values } => {
                let parts = [table::FEW, table::MANY].map(|part| it.part(part));
                table::scan((it.kind(), parts), (cursor, count), bounds, writer(true, values))?
            }
        })
    }
}
