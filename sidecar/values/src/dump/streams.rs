//! Streams in RDB. Entries lie in listpacks, each with ids relative to its own and a list of fields that they may share.

use std::collections::BTreeMap;

use super::{
    input::{Fault, Input, Result, ensure},
    output::{length, string},
    packs::{Cells, Pack, listpack},
};
use crate::{
    Editor, Value,
    rope::{Cell, Row},
    stream::{
        self, Id,
        entries::{self, Head},
        groups::{Consumer, Group, Pending},
    },
};

/// The types that brought the counts of entries, and the time at which a consumer was active.
const WITH_COUNTS: u8 = 19;
const WITH_ACTIVITY: u8 = 21;
const DELETED: u64 = 1;
const SHARES_FIELDS: u64 = 2;
const PACKED_TOGETHER: usize = 100;

fn id(input: &mut Input) -> Result<Id> {
    Ok(Id { millis: input.length()?, sequence: input.length()? })
}

fn raw_id(input: &mut Input) -> Result<Id> {
    Ok(Id { millis: input.big(8)?, sequence: input.big(8)? })
}

fn known(number: u64) -> Option<u64> {
    Some(number).filter(|&number| number != u64::MAX)
}

fn read_pack(it: &mut Editor, input: &mut Input) -> Result<()> {
    let base = raw_id(&mut Input::new(&input.string()?, 0))?;
    let bytes = input.string()?;
    let mut cells = Cells::new(Pack::Listpack, &bytes)?;
    let _live = cells.number()?;
    let _deleted = cells.number()?;
    let shared = (0..cells.number()?).map(|_| cells.cell()).collect::<Result<Vec<_>>>()?;
    cells.number()?;
    while !cells.is_at_end() {
        let flags = cells.number()?;
        let millis = cells.number()?;
        let sequence = cells.number()?;
        let id = Id { millis: base.millis.wrapping_add(millis), sequence: base.sequence.wrapping_add(sequence) };
        let pairs: Result<Vec<_>> = match flags & SHARES_FIELDS {
            0 => (0..cells.number()?).map(|_| Ok([cells.cell()?, cells.cell()?])).collect(),
            _ => shared.iter().map(|&field| Ok([field, cells.cell()?])).collect(),
        };
        let pairs = pairs?;
        let _count = cells.number()?;
        if flags & DELETED == 0 {
            ensure(id > entries::top_id(it) && !pairs.is_empty())?;
            entries::append(it, id, pairs.as_flattened());
            input.check_size(it)?;
        }
    }
    Ok(())
}

fn read_group(it: &mut Editor, input: &mut Input, code: u8) -> Result<()> {
    let name = input.string()?;
    let last = id(input)?;
    let read = if code >= WITH_COUNTS { known(input.length()?) } else { entries::ever_up_to(it, last) };
    let group = Group { name: &name, last, read };
    let mut unowned = BTreeMap::new();
    ensure(Group::find(it, &name).is_none())?;
    group.save(it);
    for _ in 0..input.length()? {
        unowned.insert(raw_id(input)?, (input.little(8)?, input.length()?));
    }
    for _ in 0..input.length()? {
        let name = input.string()?;
        let seen_at = input.little(8)?;
        let active_at = if code >= WITH_ACTIVITY { known(input.little(8)?) } else { Some(seen_at) };
        group.save_consumer(it, Consumer { name: &name, seen_at, active_at });
        input.check_size(it)?;
        for _ in 0..input.length()? {
            let id = raw_id(input)?;
            let (delivered_at, deliveries) = unowned.remove(&id).ok_or(Fault::Damaged)?;
            group.deliver(it, Pending { id, consumer: &name, delivered_at, deliveries });
            input.check_size(it)?;
        }
    }
    ensure(unowned.is_empty()).and_then(|()| input.check_size(it))
}

pub fn read(it: &mut Editor, input: &mut Input, code: u8) -> Result<()> {
    (0..input.length()?).try_for_each(|_| read_pack(it, input))?;
    let mut head = Head { added: input.length()?, last: id(input)?, last_deleted: Id::MIN };
    ensure(head.added == it.count() as u64 && head.last >= entries::top_id(it))?;
    if code >= WITH_COUNTS {
        (_, head.last_deleted, head.added) = (id(input)?, id(input)?, input.length()?);
    }
    head.save(it);
    (0..input.length()?).try_for_each(|_| read_group(it, input, code))
}

fn write_pack(out: &mut Vec<u8>, stream: &Value, rows: &[Row]) {
    let base = Id::of_entry(rows[0]);
    let number = |count: usize| Cell::of_number(count as u64);
    // It shares no fields.
    let mut cells = vec![number(rows.len()), number(0), number(0), number(0)];
    for &row in rows {
        let id = Id::of_entry(row);
        let pairs = entries::cells(stream, row);
        let after =
            Id { millis: id.millis.wrapping_sub(base.millis), sequence: id.sequence.wrapping_sub(base.sequence) };
        cells.extend([number(0)].into_iter().chain(after.cells()).chain([number(pairs.len() / 2)]));
        cells.extend(pairs.iter().copied().chain([number(4 + pairs.len())]));
    }
    string(out, &base.number().to_be_bytes());
    string(out, &listpack(&cells));
}

fn write_group(out: &mut Vec<u8>, stream: &Value, group: Group) {
    string(out, group.name);
    let read = group.read.unwrap_or(u64::MAX);
    let pending = group.count_pending(stream, None) as u64;
    for number in [group.last.millis, group.last.sequence, read, pending] {
        length(out, number);
    }
    for pending in group.pending(stream, None, Id::MIN, Id::MAX) {
        out.extend(pending.id.number().to_be_bytes().into_iter().chain(pending.delivered_at.to_le_bytes()));
        length(out, pending.deliveries);
    }
    length(out, group.consumers(stream).len() as u64);
    for consumer in group.consumers(stream) {
        string(out, consumer.name);
        out.extend([consumer.seen_at, consumer.active_at.unwrap_or(u64::MAX)].into_iter().flat_map(u64::to_le_bytes));
        length(out, group.count_pending(stream, Some(consumer.name)) as u64);
        out.extend(
            group.pending(stream, Some(consumer.name), Id::MIN, Id::MAX).flat_map(|it| it.id.number().to_be_bytes()),
        );
    }
}

pub fn write(stream: &Value) -> Vec<u8> {
    let mut out = vec![WITH_ACTIVITY];
    let rows = Vec::from_iter(stream::rows(stream));
    let head = Head::of(stream);
    length(&mut out, rows.len().div_ceil(PACKED_TOGETHER) as u64);
    for rows in rows.chunks(PACKED_TOGETHER) {
        write_pack(&mut out, stream, rows);
    }
    let ids =
        [head.last, entries::first_id(stream), head.last_deleted].into_iter().flat_map(|id| [id.millis, id.sequence]);
    let numbers = [rows.len() as u64].into_iter().chain(ids).chain([head.added, Group::all(stream).len() as u64]);
    for number in numbers {
        length(&mut out, number);
    }
    for group in Group::all(stream) {
        write_group(&mut out, stream, group);
    }
    out
}
