//! Values from RDB, in every type that Redis and Valkey have written but those of modules.

use super::{
    input::{Fault, Input, Result, ensure},
    packs::{Cells, Pack},
    streams,
};
use crate::{Editor, Kind, Value, float, hash, hash::deadlines, rope::Cell, set, sorted::ranking, string::text};

/// Adds an element, which must be new. `other` is its value or score, and `deadline` 0 if it has none.
fn add(it: &mut Editor, name: Cell, other: Cell, deadline: u64) -> Result<()> {
    match it.kind() {
        Kind::List => it.put(0, Err(it.count()), [name]),
        Kind::Set => ensure(set::add(it, name))?,
        Kind::SortedSet => {
            let score = if let Cell::Text(text) = other { float(text) } else { Some(other.score()) };
            let score = score.filter(|score| !score.is_nan() && ranking::score(it, name).is_none());
            ranking::put(it, name, None, score.ok_or(Fault::Damaged)?);
        }
        _ => ensure(hash::set(it, name, other, false))?,
    }
    if deadline > 0 {
        deadlines::set(it, name, deadline);
    }
    Ok(())
}

/// One string, with `width` cells for each element.
fn packed(it: &mut Editor, input: &mut Input, pack: Pack, width: usize) -> Result<()> {
    let bytes = input.string()?;
    let mut cells = Cells::new(pack, &bytes)?;
    while !cells.is_at_end() {
        let name = cells.cell()?;
        let other = if width > 1 { cells.cell()? } else { Cell::Text(&[]) };
        add(it, name, other, if width > 2 { cells.number()? } else { 0 })?;
        input.check_size(it)?;
    }
    Ok(())
}

/// A number, and then so many times what `read` takes.
fn counted(it: &mut Editor, input: &mut Input, read: impl Fn(&mut Editor, &mut Input) -> Result<()>) -> Result<()> {
    (0..input.length()?).try_for_each(|_| read(it, input).and_then(|()| input.check_size(it)))
}

fn single(it: &mut Editor, input: &mut Input) -> Result<()> {
    add(it, Cell::of(&input.string()?), Cell::Text(&[]), 0)
}

fn field(it: &mut Editor, input: &mut Input, deadline: impl FnOnce(&mut Input) -> Result<u64>) -> Result<()> {
    let name = input.string()?;
    let value = input.string()?;
    add(it, Cell::of(&name), Cell::of(&value), deadline(input)?)
}

fn member(it: &mut Editor, input: &mut Input, is_binary: bool) -> Result<()> {
    let name = input.string()?;
    let score = match is_binary {
        true => Cell::Float(f64::from_bits(input.little(8)?)),
        false => match input.byte()? {
            254 => Cell::Float(f64::INFINITY),
            255 => Cell::Float(f64::NEG_INFINITY),
            length => Cell::Text(input.take(length.into())?),
        },
    };
    add(it, Cell::of(&name), score, 0)
}

pub fn value(input: &mut Input, is_valkey: bool) -> Result<Value> {
    let code = input.byte()?;
    let mut building = Editor::building(match code {
        0 => return input.string().map(|bytes| text::import(&bytes)),
        1 | 10 | 14 | 18 => Kind::List,
        2 | 11 | 20 => Kind::Set,
        3 | 5 | 12 | 17 => Kind::SortedSet,
        15 | 19 | 21 => Kind::Stream,
        _ => Kind::Hash,
    });
    let it = &mut building;
    match (code, is_valkey) {
        (1 | 2, _) => counted(it, input, single),
        (3 | 5, _) => counted(it, input, |it, input| member(it, input, code == 5)),
        (4, _) => counted(it, input, |it, input| field(it, input, |_| Ok(0))),
        (9, _) => packed(it, input, Pack::Zipmap, 2),
        (10, _) => packed(it, input, Pack::Ziplist, 1),
        (11, _) => packed(it, input, Pack::Intset, 1),
        (12 | 13, _) => packed(it, input, Pack::Ziplist, 2),
        (14, _) => counted(it, input, |it, input| packed(it, input, Pack::Ziplist, 1)),
        (16 | 17, _) => packed(it, input, Pack::Listpack, 2),
        (18, _) => counted(it, input, |it, input| match input.length()? {
            1 => single(it, input),
            2 => packed(it, input, Pack::Listpack, 1),
            _ => Err(Fault::Damaged),
        }),
        (20, _) => packed(it, input, Pack::Listpack, 1),
        (15 | 19 | 21, _) => streams::read(it, input, code),
        (22, true) => counted(it, input, |it, input| field(it, input, |input| Ok(input.signed(8)?.max(0) as u64))),
        // Each deadline is given from just before the earliest.
        (24, false) => input.little(8).and_then(|earliest| {
            counted(it, input, |it, input| {
                let deadline = input.length()?.checked_sub(1).map_or(0, |after| earliest.saturating_add(after));
                field(it, input, |_| Ok(deadline))
            })
        }),
        (25, false) => input.take(8).and_then(|_| packed(it, input, Pack::Listpack, 3)),
        _ => Err(Fault::Damaged),
    }?;
    ensure(!building.is_void()).map(|()| building.into_value())
}
