//! `struct`: numbers and strings laid out as in C, by a format. Sizes are those of 64-bit Linux.

use mlua::Value;

use super::{Call, Native, Result, Returned, give_number};
use crate::script::convert;

const MAX_INTEGER: usize = 32;
const MAX_ALIGNMENT: usize = 8;

pub const NATIVES: &[(&str, Native)] = &[("pack", pack), ("unpack", unpack), ("size", size)];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Field {
    Integer {
        is_signed: bool,
    },
    Float,
    Padding,
    /// Of a fixed size, or with 0 of any.
    Characters,
    /// A string that ends with a zero.
    String,
}

struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(format: &'a [u8]) -> Self {
        Self { rest: format.split(|&byte| byte == 0).next().unwrap_or_default(), is_big_endian: false, alignment: 1 }
    }

    fn number_or(&mut self, default: usize) -> Result<usize> {
        let count = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let digits = String::from_utf8_lossy(self.rest.split_off(..count).unwrap_or_default());
        if count == 0 { Ok(default) } else { Ok(digits.parse::<i32>().map_err(|_| "integral size overflow")? as usize) }
    }

    /// With its size.
    fn next(&mut self, call: &Call) -> Result<Option<(Field, usize)>> {
        while let Some(&letter) = self.rest.split_off_first() {
            let integer = Field::Integer { is_signed: letter.is_ascii_lowercase() };
            match letter {
                b'b' | b'B' => return Ok(Some((integer, 1))),
                b'h' | b'H' => return Ok(Some((integer, 2))),
                b'l' | b'L' | b'T' => return Ok(Some((integer, 8))),
                b'i' | b'I' => match self.number_or(4)? {
                    size @ ..=MAX_INTEGER => return Ok(Some((integer, size))),
                    size => return Err(format!("integral size {size} is larger than limit of {MAX_INTEGER}").into()),
                },
                b'f' => return Ok(Some((Field::Float, 4))),
                b'd' => return Ok(Some((Field::Float, 8))),
                b'x' => return Ok(Some((Field::Padding, 1))),
                b'c' => return Ok(Some((Field::Characters, self.number_or(1)?))),
                b's' => return Ok(Some((Field::String, 0))),
                b'<' | b'>' => self.is_big_endian = letter == b'>',
                b'!' => match self.number_or(MAX_ALIGNMENT)? {
                    alignment if alignment.is_power_of_two() => self.alignment = alignment,
                    alignment => return Err(format!("alignment {alignment} is not a power of 2").into()),
                },
                b' ' => {}
                _ => return Err(call.bad_argument(1, format_args!("invalid format option '{}'", char::from(letter)))),
            }
        }
        Ok(None)
    }

    /// The bytes that are skipped before a field at that offset.
    fn padding(&self, offset: usize, (field, size): (Field, usize)) -> usize {
        let mask = if field == Field::Characters { 0 } else { size.min(self.alignment).saturating_sub(1) };
        (mask + 1 - (offset & mask)) & mask
    }

    /// From the order of the format to the lowest first, or back.
    fn turn(&self, mut bytes: Vec<u8>) -> Vec<u8> {
        if self.is_big_endian {
            bytes.reverse();
        }
        bytes
    }
}

fn pack(call: &Call) -> Result {
    let text = call.string(1)?.as_bytes();
    let mut format = Format::new(&text);
    let mut out = Vec::new();
    let mut index = 1;
    while let Some((field, size)) = format.next(call)? {
        call.step(out.len())?;
        out.resize(out.len() + format.padding(out.len(), (field, size)), 0);
        index += usize::from(field != Field::Padding);
        let bits = match field {
            Field::Padding => 0,
            Field::Float if size == 4 => (call.number(index)? as f32).to_bits().into(),
            Field::Float => call.number(index)?.to_bits(),
            Field::Integer { .. } => {
                call.number(index).map(|it| if it < 0.0 { it as i64 as u64 } else { it as u64 })?
            }
            Field::Characters | Field::String => {
                let bytes = call.string(index)?.as_bytes();
                let taken = bytes.get(..if size == 0 { bytes.len() } else { size });
                out.extend_from_slice(taken.ok_or_else(|| call.bad_argument(index + 1, "string too short"))?);
                out.extend((field == Field::String).then_some(0));
                continue;
            }
        };
        out.extend(format.turn(bits.to_le_bytes().into_iter().chain(std::iter::repeat(0)).take(size).collect()));
    }
    call.give_bytes(&out)
}

fn read_number(field: Field, lowest_first: &[u8]) -> f64 {
    let bits = lowest_first.iter().take(8).rfold(0, |all, &byte| all << 8 | u64::from(byte));
    let unused = 64 - 8 * lowest_first.len().clamp(1, 8);
    match field {
        Field::Float if lowest_first.len() == 4 => f32::from_bits(bits as u32).into(),
        Field::Float => f64::from_bits(bits),
        Field::Integer { is_signed: true } => ((bits << unused) as i64 >> unused) as f64,
        _ => bits as f64,
    }
}

/// The last result is the place after the last byte that it has read.
fn unpack(call: &Call) -> Result {
    let text = call.string(1)?.as_bytes();
    let data = call.string(2)?.as_bytes();
    let values = call.lua.create_table()?;
    let start = (call.number_or(3, 1.0)? as i64 as usize).checked_sub(1);
    let mut at = start.ok_or_else(|| call.bad_argument(3, "offset must be 1 or greater"))?;
    let mut format = Format::new(&text);
    let mut count = 0;
    while let Some((field, mut size)) = format.next(call)? {
        call.step(0)?;
        at = at.saturating_add(format.padding(at, (field, size)));
        let too_short = || call.bad_argument(2, "data string too short");
        let rest = data.get(at..).ok_or_else(too_short)?;
        if field == Field::String {
            size = rest.iter().position(|&byte| byte == 0).ok_or("unfinished string in data")?;
        } else if (field, size) == (Field::Characters, 0) {
            size = convert::number(&values.raw_get(count)?).ok_or("format 'c0' needs a previous size")? as usize;
            count -= 1;
        }
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        at += size + usize::from(field == Field::String);
        let value = match field {
            Field::Padding => continue,
            Field::Characters | Field::String => Value::String(call.lua.create_string(bytes)?),
            _ => Value::Number(read_number(field, &format.turn(bytes.into()))),
        };
        count += 1;
        values.raw_set(count, value)?;
    }
    values.raw_set(count + 1, at as f64 + 1.0)?;
    Ok(Returned::Many(values, count + 1))
}

fn size(call: &Call) -> Result {
    let text = call.string(1)?.as_bytes();
    let mut format = Format::new(&text);
    let mut total = 0;
    while let Some((field, size)) = format.next(call)? {
        match (field, size) {
            (Field::String, _) => return Err(call.bad_argument(1, "option 's' has no fixed size")),
            (Field::Characters, 0) => return Err(call.bad_argument(1, "option 'c0' has no fixed size")),
            _ => total += format.padding(total, (field, size)) + size,
        }
    }
    give_number(total as f64)
}
