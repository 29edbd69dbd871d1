//! `cmsgpack`. MessagePack has several forms for most values, and this writes those that Redis does.

use mlua::{Table, Value};

use super::{Call, Native, Result, Returned};
use crate::script::convert::number;

/// A table that lies deeper is written as nil.
const MAX_WRITTEN_DEPTH: usize = 16;
const MAX_READ_DEPTH: usize = 1000;
const NIL: u8 = 0xc0;

pub const NATIVES: &[(&str, Native)] = &[
    ("pack", pack),
    ("unpack", |call| unpack(call, 0.0, 0.0)),
    ("unpack_one", |call| unpack(call, 1.0, call.number_or(2, 0.0)?)),
    ("unpack_limit", |call| unpack(call, call.number(2)?, call.number_or(3, 0.0)?)),
];

fn pack(call: &Call) -> Result {
    if call.count == 0 {
        return Err(call.bad_argument(0, "MessagePack pack needs input."));
    }
    let mut out = Vec::new();
    (1..=call.count).try_for_each(|index| write(call, &call.value(index)?, 0, &mut out))?;
    call.give_bytes(&out)
}

/// The marker, then that many of the number's last bytes.
fn put(out: &mut Vec<u8>, marker: u8, bytes: usize, number: u64) {
    out.push(marker);
    out.extend_from_slice(&number.to_be_bytes()[8 - bytes..]);
}

fn write_number(number: f64, out: &mut Vec<u8>) {
    let is_whole = number.fract() == 0.0 && (i64::MIN as f64..i64::MAX as f64).contains(&number);
    match number as i64 {
        _ if !is_whole && f64::from(number as f32) == number => put(out, 0xca, 4, (number as f32).to_bits().into()),
        _ if !is_whole => put(out, 0xcb, 8, number.to_bits()),
        small @ -32..128 => out.push(small as u8),
        whole => {
            let fits =
                |bytes: &usize| if whole < 0 { whole >> (8 * bytes - 1) == -1 } else { whole >> (8 * bytes) == 0 };
            let bytes = [1, 2, 4].into_iter().find(fits).unwrap_or(8);
            put(out, if whole < 0 { 0xd0 } else { 0xcc } + bytes.ilog2() as u8, bytes, whole as u64);
        }
    }
}

/// `markers` are those of a length under 16, and of one in two bytes.
fn write_length([short, long]: [u8; 2], length: usize, out: &mut Vec<u8>) {
    match length {
        0..16 => out.push(short | length as u8),
        16..0x10000 => put(out, long, 2, length as u64),
        _ => put(out, long + 1, 4, length as u64),
    }
}

fn write(call: &Call, value: &Value, depth: usize, out: &mut Vec<u8>) -> Result<()> {
    call.step(out.len())?;
    match value {
        Value::String(text) => {
            let text = text.as_bytes();
            match text.len() {
                0..32 => out.push(0xa0 | text.len() as u8),
                32..0x100 => put(out, 0xd9, 1, text.len() as u64),
                length => write_length([0, 0xda], length, out),
            }
            out.extend_from_slice(&text);
        }
        Value::Boolean(flag) => out.push(0xc2 + u8::from(*flag)),
        Value::Table(table) if depth < MAX_WRITTEN_DEPTH => write_table(call, table, depth + 1, out)?,
        _ if let Some(number) = number(value) => write_number(number, out),
        _ => out.push(NIL),
    }
    Ok(())
}

fn write_table(call: &Call, table: &Table, depth: usize, out: &mut Vec<u8>) -> Result<()> {
    let mut count = 0;
    let mut highest = 0.0f64;
    for pair in table.pairs() {
        let (key, _): (Value, Value) = pair?;
        let index = number(&key).filter(|index| index.fract() == 0.0 && *index >= 1.0);
        count += 1;
        highest = highest.max(index.unwrap_or(f64::INFINITY));
    }
    if highest == count as f64 {
        write_length([0x90, 0xdc], count, out);
        return (1..=count).try_for_each(|index| write(call, &table.raw_get(index)?, depth, out));
    }
    write_length([0x80, 0xde], count, out);
    table.pairs().try_for_each(|pair| {
        let (key, value): (Value, Value) = pair?;
        write(call, &key, depth, out).and_then(|()| write(call, &value, depth, out))
    })
}

/// With a limit or an offset, the first result is where to go on, or -1 at the end.
fn unpack(call: &Call, limit: f64, offset: f64) -> Result {
    let bytes = call.string(1)?.as_bytes();
    let values = call.lua.create_table()?;
    if limit < 0.0 || offset < 0.0 {
        return Err(format!("Invalid request to unpack with offset of {offset} and limit of {}.", bytes.len()).into());
    }
    let too_far = || format!("Start offset {offset} greater than input length {}.", bytes.len());
    let mut rest = bytes.get(offset as usize..).ok_or_else(too_far)?;
    let takes_all = (limit, offset) == (0.0, 0.0);
    let mut count = usize::from(!takes_all);
    while !rest.is_empty() && (takes_all || count <= limit as usize) {
        count += 1;
        values.raw_set(count, read(call, &mut rest, 0)?)?;
    }
    if !takes_all {
        values.raw_set(1, if rest.is_empty() { -1.0 } else { (bytes.len() - rest.len()) as f64 })?;
    }
    Ok(Returned::Many(values, count))
}

fn take<'a>(rest: &mut &'a [u8], count: usize) -> Result<&'a [u8]> {
    Ok(rest.split_off(..count).ok_or("Missing bytes in input.")?)
}

fn take_number(rest: &mut &[u8], bytes: usize) -> Result<u64> {
    Ok(take(rest, bytes)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

fn read(call: &Call, rest: &mut &[u8], depth: usize) -> Result<Value> {
    call.step(0)?;
    let marker = take(rest, 1)?[0];
    let length = match marker {
        0x80..0xa0 => u64::from(marker & 15),
        0xa0..0xc0 => u64::from(marker & 31),
        0xd9..=0xdb => take_number(rest, 1 << (marker - 0xd9))?,
        0xdc..=0xdf => take_number(rest, 2 << (marker & 1))?,
        _ => 0,
    };
    Ok(match marker {
        0..0x80 | 0xe0.. => Value::Number((marker as i8).into()),
        NIL => Value::Nil,
        0xc2 | 0xc3 => Value::Boolean(marker == 0xc3),
        0xca => Value::Number(f32::from_bits(take_number(rest, 4)? as u32).into()),
        0xcb => Value::Number(f64::from_bits(take_number(rest, 8)?)),
        0xcc..=0xcf => Value::Number(take_number(rest, 1 << (marker & 3))? as f64),
        0xd0..=0xd3 => {
            let unused = 64 - (8 << (marker & 3));
            Value::Number(((take_number(rest, 1 << (marker & 3))? << unused) as i64 >> unused) as f64)
        }
        0xa0..0xc0 | 0xd9..=0xdb => Value::String(call.lua.create_string(take(rest, length as usize)?)?),
        0x80..0xa0 | 0xdc..=0xdf if depth < MAX_READ_DEPTH => {
            let table = call.lua.create_table()?;
            let is_map = matches!(marker, 0x80..0x90 | 0xde | 0xdf);
            for index in 1..=length {
                let key = if is_map { read(call, rest, depth + 1)? } else { Value::Number(index as f64) };
                if key.is_nil() || number(&key).is_some_and(f64::is_nan) {
                    return Err("table index is nil or NaN".into());
                }
                table.raw_set(key, read(call, rest, depth + 1)?)?;
            }
            Value::Table(table)
        }
        _ => return Err("Bad data format in input.".into()),
    })
}
