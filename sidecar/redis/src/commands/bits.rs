//! The commands on bitmaps and HyperLogLog sketches, both of which are strings.

use bytes::Bytes;
use larder_partition::Command;
use larder_values::{Kind, Verb, integer};
use larder_values::{
    MAX_STRING, Value,
    string::{
        bits::{self, Action, BitCommand, Field, Logic, Overflow, Span},
        sketch::{self, SketchCommand},
    },
};

use super::{Call, Spec, read, write};
use crate::{
    Derive, Frame, Plan, Shape,
    steps::{Derived, Reads},
    words::{lower, number, refusal, syntax_error},
};

pub const BITMAPS: &[Spec] = &[
    read("getbit", 3, |it| bitmap(it, BitCommand::Get(offset(&it.args[1], None)?))),
    write("setbit", 4, set_bit),
    read("bitcount", -2, count),
    read("bitpos", -3, find),
    write("bitop", -4, combine).keys(2, -1, 1),
    write("bitfield", -2, fields),
    read("bitfield_ro", -2, fields),
];

pub const SKETCHES: &[Spec] = &[
    write("pfadd", -2, |it| it.one(Command::Sketch(SketchCommand::Add(it.rest().into())), Shape::Plain)),
    read("pfcount", -2, count_distinct).keys(1, -1, 1),
    write("pfmerge", -2, merge).keys(1, -1, 1),
];

fn bitmap(call: Call, command: BitCommand) -> Result<Plan, Frame> {
    call.one(Command::Bits(command), Shape::Plain)
}

/// With the width of a field, `#` before the number counts in fields.
fn offset(word: &[u8], width: Option<u8>) -> Result<u64, Frame> {
    let (digits, unit) = word.strip_prefix(b"#").zip(width).unwrap_or((word, 1));
    let offset = integer(digits).and_then(|count| u64::try_from(count).ok()?.checked_mul(unit.into()));
    offset
        .filter(|offset| offset / 8 < MAX_STRING as u64)
        .ok_or_else(|| refusal("bit offset is not an integer or out of range"))
}

fn set_bit(call: Call) -> Result<Plan, Frame> {
    match (offset(&call.args[1], None)?, &*call.args[2]) {
        (offset, bit @ (b"0" | b"1")) => bitmap(call, BitCommand::Set(offset, bit == b"1")),
        _ => Err(refusal("bit is not an integer or out of range")),
    }
}

fn span(words: &[Bytes]) -> Result<Span, Frame> {
    if words.len() > 3 {
        return Err(syntax_error());
    }
    let [from, to] = [0, 1].map(|index| words.get(index).map(|word| number(word)).transpose());
    let from = from?.unwrap_or(0);
    let to = to?;
    match &*words.get(2).map_or(b"byte".into(), |unit| lower(unit)) {
        unit @ (b"byte" | b"bit") => Ok(Span { from, to, in_bits: unit == b"bit" }),
        _ => Err(syntax_error()),
    }
}

fn count(call: Call) -> Result<Plan, Frame> {
    if call.rest().len() == 1 { Err(syntax_error()) } else { bitmap(call, BitCommand::Count(span(call.rest())?)) }
}

fn find(call: Call) -> Result<Plan, Frame> {
    match number(&call.args[1])? {
        bit @ (0 | 1) => bitmap(call, BitCommand::Find(bit == 1, span(&call.args[2..])?)),
        _ => Err(refusal("The bit argument must be 1 or 0.")),
    }
}

fn combine(call: Call) -> Result<Plan, Frame> {
    let logic = match &*lower(&call.args[0]) {
        b"and" => Logic::And,
        b"or" => Logic::Or,
        b"xor" => Logic::Xor,
        b"not" if call.args.len() == 3 => Logic::Not,
        b"not" => return Err(refusal("BITOP NOT must be called with a single source key.")),
        _ => return Err(syntax_error()),
    };
    let work = move |values: Vec<Value>, _| Ok(Derived::Store(bits::combine(logic, &values), Verb::Set));
    Ok(Derive::plan(Some(&call.args[1]), &call.args[2..], &[Kind::String], Reads::All, work))
}

fn field(kind: &[u8], place: &[u8], overflow: Overflow) -> Result<Field, Frame> {
    let (is_signed, width) = match kind.split_first().map(|(&sign, width)| (sign, integer(width))) {
        Some((b'i', Some(width @ 1..=64))) => (true, width as u8),
        Some((b'u', Some(width @ 1..=63))) => (false, width as u8),
        _ => {
            return Err(refusal(
                "Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
            ));
        }
    };
    Ok(Field { offset: offset(place, Some(width))?, width, is_signed, action: Action::Get, overflow })
}

fn fields(call: Call) -> Result<Plan, Frame> {
    let mut fields = Vec::new();
    let mut overflow = Overflow::Wrap;
    let mut words = call.rest();
    while let [action, rest @ ..] = words {
        words = match (&*lower(action), rest) {
            (b"get", [kind, place, rest @ ..]) => {
                fields.push(field(kind, place, overflow)?);
                rest
            }
            (action @ (b"set" | b"incrby"), [kind, place, word, rest @ ..]) => {
                let field = field(kind, place, overflow)?;
                let number = number(word)?;
                fields.push(Field {
                    action: if action == b"set" { Action::Set(number) } else { Action::Add(number) },
                    ..field
                });
                rest
            }
            (b"overflow", [how, rest @ ..]) => {
                overflow = match &*lower(how) {
                    b"wrap" => Overflow::Wrap,
                    b"sat" => Overflow::Saturate,
                    b"fail" => Overflow::Fail,
                    _ => return Err(refusal("Invalid OVERFLOW type specified")),
                };
                rest
            }
            _ => return Err(syntax_error()),
        };
    }
    if call.name == "bitfield_ro" && fields.iter().any(|field| field.action != Action::Get) {
        return Err(refusal("BITFIELD_RO only supports the GET subcommand"));
    }
    bitmap(call, BitCommand::Fields(fields))
}

fn present(values: &[Value]) -> impl Iterator<Item = &Value> {
    values.iter().filter(|value| !value.is_void())
}

fn count_distinct(call: Call) -> Result<Plan, Frame> {
    if call.args.len() == 1 {
        return call.one(Command::Sketch(SketchCommand::Count), Shape::Plain);
    }
    let work = |values: Vec<Value>, _| sketch::count_union(present(&values)).map(Frame::Integer).map(Derived::Say);
    Ok(Derive::plan(None, call.args, &[Kind::String], Reads::All, work))
}

fn merge(call: Call) -> Result<Plan, Frame> {
    let work = |values: Vec<Value>, _| {
        Ok(Derived::Run(Command::Sketch(SketchCommand::Merge(sketch::merge(present(&values))?))))
    };
    Ok(Derive::plan(Some(&call.args[0]), call.rest(), &[Kind::String], Reads::All, work))
}
