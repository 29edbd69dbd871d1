//! The expiry of a hash's fields. No command meets an expired field: whoever runs one first runs
//! [`DeadlineCommand::Reap`] for as long as [`Value::next_deadline`] has passed.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{delete, get};
use crate::{
    Bounds, Editor, ExpireIf, Failure, Kind, Meaning, Reply, Value, Verb,
    meaning::size_of_all,
    out::Out,
    rope::{Cell, Row},
};

/// Fields with their deadlines in Unix milliseconds, and the same the other way round.
const BY_FIELD: usize = 2;
const BY_TIME: usize = 3;
const REAPED_AT_ONCE: usize = 1024;

const NO_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;

/// Each replies with a number for each field, as in Redis.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DeadlineCommand {
    /// `millis` is from now, unless it is `absolute`.
    Set {
        fields: Vec<Bytes>,
        millis: u64,
        absolute: bool,
        when: ExpireIf,
    },
    Get {
        fields: Vec<Bytes>,
        in_millis: bool,
        absolute: bool,
    },
    Clear(Vec<Bytes>),
    /// Removes some of the fields that have expired.
    Reap,
}

pub fn next(value: &Value) -> Option<u64> {
    value.part(BY_TIME).get(0).map(|row| row.first().number())
}

pub fn of(value: &Value, field: Cell) -> Option<u64> {
    value.part(BY_FIELD).find_hashed(field).ok().map(|(_, row)| row.second().number())
}

fn place_in_time(value: &Value, at: u64, field: Cell) -> usize {
    value.part(BY_TIME).search(Some(at), |row| row.second().compare(field).is_lt()).0
}

/// Returns whether the field had a deadline.
pub fn clear(it: &mut Editor, field: Cell) -> bool {
    if it.kind() != Kind::Hash || it.part(BY_FIELD).is_empty() {
        return false;
    }
    let Ok((rank, row)) = it.part(BY_FIELD).find_hashed(field) else { return false };
    let in_time = place_in_time(it, row.second().number(), field);
    it.remove(BY_FIELD, rank);
    it.remove(BY_TIME, in_time);
    true
}

pub fn set(it: &mut Editor, field: Cell, at: u64) {
    clear(it, field);
    let place = it.part(BY_FIELD).find_hashed(field).map(|(rank, _)| rank);
    it.put(BY_FIELD, place, [field, Cell::of_number(at)]);
    it.put(BY_TIME, Err(place_in_time(it, at, field)), [Cell::of_number(at), field]);
}

fn reap(it: &mut Editor, now: u64) {
    let before = Value::clone(it);
    let due = before.part(BY_TIME).all().take(REAPED_AT_ONCE).take_while(|row| row.first().number() <= now);
    let fields = Vec::from_iter(due.map(Row::second));
    // By rank, so that each round gets further whatever state the other parts are in.
    it.splice(BY_TIME, 0..fields.len(), &[]);
    for field in fields {
        if let Ok(rank) = it.part(BY_FIELD).find_hashed(field).map(|(rank, _)| rank) {
            it.remove(BY_FIELD, rank);
        }
        delete(it, field);
    }
    it.call(Verb::HashExpired);
}

impl DeadlineCommand {
    fn fields(&self) -> &[Bytes] {
        match self {
            Self::Set { fields, .. } | Self::Get { fields, .. } | Self::Clear(fields) => fields,
            Self::Reap => &[],
        }
    }

    /// For a field that is there.
    fn on_field(&self, it: &mut Editor, field: Cell, now: u64) -> i64 {
        match *self {
            Self::Set { millis, absolute, when, .. } => {
                let at = millis.saturating_add(if absolute { 0 } else { now });
                if !when.holds(of(it, field), Some(at)) {
                    0
                } else if at <= now {
                    it.call(Verb::HashDelete);
                    2 * i64::from(delete(it, field))
                } else {
                    it.call(Verb::HashExpire);
                    set(it, field, at);
                    1
                }
            }
            Self::Get { in_millis, absolute, .. } => of(it, field).map_or(NO_DEADLINE, |at| {
                at.saturating_sub(if absolute { 0 } else { now }).div_ceil(if in_millis { 1 } else { 1000 }) as i64
            }),
            Self::Clear(_) | Self::Reap => {
                it.call(Verb::HashPersist);
                if clear(it, field) { 1 } else { NO_DEADLINE }
            }
        }
    }
}

impl Meaning for DeadlineCommand {
    fn is_read(&self) -> bool {
        matches!(self, Self::Get { .. })
    }

    fn size(&self) -> usize {
        size_of_all(self.fields())
    }

    fn run(&self, it: &mut Editor, bounds: Bounds) -> Result<Reply, Failure> {
        if *self == Self::Reap {
            reap(it, bounds.now);
        }
        let mut out = Out::new(bounds);
        out.array(self.fields().len());
        for field in self.fields() {
            out.integer(if get(it, field).is_some() {
                self.on_field(it, Cell::of(field), bounds.now)
            } else {
                NO_FIELD
            });
        }
        out.into_tokens()
    }
}
