//! Values as RDB, in its plainest types, which every Redis reads.

use super::{
    output::{length, string},
    streams,
};
use crate::{Held, Kind, Value, hash::deadlines};

pub fn value(value: &Value) -> Vec<u8> {
    let mut out = Vec::with_capacity(value.size());
    let earliest = value.next_deadline();
    match (value.kind(), earliest) {
        (Kind::String, _) => {
            out.push(0);
            string(&mut out, &Held::Open(value).flat(Kind::String));
            return out;
        }
        (Kind::Stream, _) => return streams::write(value),
        (Kind::List, _) => out.push(1),
        (Kind::Set, _) => out.push(2),
        (Kind::Hash, None) => out.push(4),
        (Kind::SortedSet, _) => out.push(5),
        (Kind::Hash, Some(earliest)) => out.extend([24].into_iter().chain(earliest.to_le_bytes())),
    }
    length(&mut out, value.count() as u64);
    for [name, other] in value.elements().all().map(|row| row.cells()) {
        if let Some(earliest) = earliest {
            length(&mut out, deadlines::of(value, name).map_or(0, |at| at.saturating_sub(earliest) + 1));
        }
        string(&mut out, &name.text());
        match value.kind() {
            Kind::Hash => string(&mut out, &other.text()),
            Kind::SortedSet => out.extend(other.score().to_le_bytes()),
            _ => {}
        }
    }
    out
}
