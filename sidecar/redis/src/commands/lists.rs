//! The commands on lists.

use std::time::Duration;

use bytes::Bytes;
use larder_partition::Command;
use larder_values::Kind;
use larder_values::list::{End, ListCommand};

use super::{Call, Spec, read, take, write};
use crate::{
    Frame, Plan, Shape,
    steps::{Popping, Taking},
    words::{at_least, lower, number, positive, refusal, signed, syntax_error, timeout, wrong_arity},
};

pub const COMMANDS: &[Spec] = &[
    write("lpush", -3, |it| push(it, End::Left, false)),
    write("rpush", -3, |it| push(it, End::Right, false)),
    write("lpushx", -3, |it| push(it, End::Left, true)),
    write("rpushx", -3, |it| push(it, End::Right, true)),
    write("lpop", -2, |it| pop(it, End::Left)),
    write("rpop", -2, |it| pop(it, End::Right)),
    read("llen", 2, |it| list(it, ListCommand::Length)),
    read("lindex", 3, |it| {
        it.once_found(Kind::List, Frame::Null, |it| list(it, ListCommand::Get(number(&it.args[1])?)))
    }),
    read("lrange", 4, |it| list(it, ListCommand::Range(number(&it.args[1])?, number(&it.args[2])?))),
    write("lset", 4, |it| it.one(Command::List(ListCommand::Set(number(&it.args[1])?, it.word(2))), Shape::Status)),
    write("linsert", 5, insert),
    write("lrem", 4, |it| list(it, ListCommand::Remove(number(&it.args[1])?, it.word(2)))),
    write("ltrim", 4, trim),
    read("lpos", -3, find),
    write("lmove", 5, |it| shift(it, ends(it)?, None)).keys(1, 2, 1),
    write("rpoplpush", 3, |it| shift(it, [End::Right, End::Left], None)).keys(1, 2, 1),
    write("lmpop", -4, |it| pop_many(it, Kind::List, false)).counted(),
    write("blpop", -3, |it| pop_first(it, Kind::List, End::Left)).keys(1, -2, 1).blocking(),
    write("brpop", -3, |it| pop_first(it, Kind::List, End::Right)).keys(1, -2, 1).blocking(),
    write("blmove", 6, |it| shift(it, ends(it)?, Some(patience(it)?))).keys(1, 2, 1).blocking(),
    write("brpoplpush", 4, |it| shift(it, [End::Right, End::Left], Some(patience(it)?))).keys(1, 2, 1).blocking(),
    write("blmpop", -5, |it| pop_many(it, Kind::List, true)).counted().blocking(),
];

fn list(call: Call, command: ListCommand) -> Result<Plan, Frame> {
    call.one(Command::List(command), Shape::Plain)
}

/// `names` are those of the left end and the right.
fn end(word: &[u8], names: [&[u8]; 2]) -> Result<End, Frame> {
    names.iter().position(|name| lower(word) == *name).map(|at| [End::Left, End::Right][at]).ok_or_else(syntax_error)
}

fn ends(call: Call) -> Result<[End; 2], Frame> {
    Ok([end(&call.args[2], [b"left", b"right"])?, end(&call.args[3], [b"left", b"right"])?])
}

/// The last argument, in seconds.
fn patience(call: Call) -> Result<Duration, Frame> {
    timeout(&call.args[call.args.len() - 1], false, call.now)
}

fn push(call: Call, end: End, if_there: bool) -> Result<Plan, Frame> {
    list(call, ListCommand::Push { end, elements: call.rest().into(), if_there })
}

fn pop(call: Call, end: End) -> Result<Plan, Frame> {
    let (count, shape) = match call.rest() {
        [] => (1, Shape::First),
        [count] => (positive(count)?, Shape::Popped),
        _ => return Err(wrong_arity(call.name)),
    };
    call.one(Command::List(ListCommand::Pop { end, count }), shape)
}

fn insert(call: Call) -> Result<Plan, Frame> {
    let side = end(&call.args[1], [b"before", b"after"])?;
    list(call, ListCommand::Insert { side, pivot: call.word(2), element: call.word(3) })
}

fn trim(call: Call) -> Result<Plan, Frame> {
    call.one(Command::List(ListCommand::Trim(number(&call.args[1])?, number(&call.args[2])?)), Shape::Status)
}

fn find(call: Call) -> Result<Plan, Frame> {
    let mut rank = 1;
    let mut count = None;
    let mut within = 0;
    for option in call.args[2..].chunks(2) {
        match (&*lower(&option[0]), option.get(1)) {
            (b"rank", Some(word)) if **word == *b"0" => {
                return Err(refusal(
                    "RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative \
                     to start from the end of the list",
                ));
            }
            (b"rank", Some(word)) => rank = signed(word)?,
            (b"count", Some(word)) => count = Some(at_least(word, 0, "COUNT can't be negative")?),
            (b"maxlen", Some(word)) => within = at_least(word, 0, "MAXLEN can't be negative")?,
            _ => return Err(syntax_error()),
        }
    }
    list(call, ListCommand::Find { element: call.word(1), rank, count, within })
}

fn shift(call: Call, ends: [End; 2], timeout: Option<Duration>) -> Result<Plan, Frame> {
    take(Taking::ListMove { from: call.word(0), to: call.word(1), ends }, timeout)
}

/// Keys, and then a timeout. Sorted sets have these two forms too.
pub fn pop_first(call: Call, kind: Kind, end: End) -> Result<Plan, Frame> {
    let keys = call.args[..call.args.len() - 1].into();
    take(Taking::First(keys, Popping { kind, end, count: None }), Some(patience(call)?))
}

/// Perhaps a timeout, then counted keys, an end, and perhaps a count.
pub fn pop_many(call: Call, kind: Kind, blocks: bool) -> Result<Plan, Frame> {
    let words: &[Bytes] = &call.args[blocks.into()..];
    let count = at_least(&words[0], 1, "numkeys should be greater than 0")?;
    let Some((keys, [side, options @ ..])) = words[1..].split_at_checked(count as usize) else {
        return Err(syntax_error());
    };
    let end = end(side, if kind == Kind::List { [b"left", b"right"] } else { [b"min", b"max"] })?;
    let count = match options {
        [] => 1,
        [name, count, rest @ ..] if lower(name) == b"count" => {
            Some(at_least(count, 1, "count should be greater than 0")?)
                .filter(|_| rest.is_empty())
                .ok_or_else(syntax_error)?
        }
        _ => return Err(syntax_error()),
    };
    let timeout = blocks.then(|| timeout(&call.args[0], false, call.now)).transpose()?;
    take(Taking::First(keys.into(), Popping { kind, end, count: Some(count) }), timeout)
}
