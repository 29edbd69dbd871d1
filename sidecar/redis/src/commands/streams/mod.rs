//! The commands on streams.

mod groups;

use bytes::Bytes;
use larder_partition::Command;
use larder_values::Kind;
use larder_values::stream::{Id, Keep, NewId, StreamCommand, Trim};

use super::{Call, Spec, read, take, write};
use crate::{
    Frame, Plan, Shape,
    steps::{Position, Reading, Taking},
    words::{lower, number, refusal, syntax_error, timeout, wrong_arity},
};

pub const COMMANDS: &[Spec] = &[
    write("xadd", -5, add),
    read("xlen", 2, |it| stream(it, StreamCommand::Length)),
    read("xrange", -4, |it| range(it, false)),
    read("xrevrange", -4, |it| range(it, true)),
    read("xread", -4, read_streams).counted().blocking(),
    write("xdel", -3, |it| {
        it.once_found(Kind::Stream, Frame::Integer(0), |it| stream(it, StreamCommand::Delete(strict_ids(it.rest())?)))
    }),
    write("xtrim", -4, trim),
    write("xsetid", -3, set_id),
    write("xgroup", -2, groups::manage).keys(2, 2, 1),
    write("xreadgroup", -7, read_streams).counted().blocking(),
    write("xack", -4, |it| it.once_found(Kind::Stream, Frame::Integer(0), groups::acknowledge)),
    read("xpending", -3, groups::pending),
    write("xclaim", -6, groups::claim),
    write("xautoclaim", -6, groups::claim_from),
    read("xinfo", -2, groups::describe).keys(2, 2, 1),
];

/// What an approximate trim removes at most, unless it is told.
const TRIM_LIMIT: u64 = 10_000;

fn stream(call: Call, command: StreamCommand) -> Result<Plan, Frame> {
    call.one(Command::Stream(Box::new(command)), Shape::Plain)
}

/// `sequence` is for one that has only its milliseconds.
fn digits_id(word: &[u8], sequence: u64) -> Result<Id, Frame> {
    let parse = || {
        let text = str::from_utf8(word).ok().filter(|text| text.len() < 128)?;
        let (millis, given) = text.split_once('-').map_or((text, None), |(millis, rest)| (millis, Some(rest)));
        Some(Id { millis: millis.parse().ok()?, sequence: given.map_or(Ok(sequence), str::parse).ok()? })
    };
    parse().ok_or_else(|| refusal("Invalid stream ID specified as stream command argument"))
}

pub(crate) fn strict_id(word: &[u8]) -> Result<Id, Frame> {
    digits_id(word, 0)
}

fn strict_ids(words: &[Bytes]) -> Result<Vec<Id>, Frame> {
    words.iter().map(|word| strict_id(word)).collect()
}

/// The first or last id within a range.
fn bound(word: &[u8], is_end: bool) -> Result<Id, Frame> {
    let sequence = if is_end { u64::MAX } else { 0 };
    match word {
        b"-" => Ok(Id::MIN),
        b"+" => Ok(Id::MAX),
        [b'(', id @ ..] if is_end => {
            digits_id(id, sequence)?.previous().ok_or_else(|| refusal("invalid end ID for the interval"))
        }
        [b'(', id @ ..] => digits_id(id, sequence)?.next().ok_or_else(|| refusal("invalid start ID for the interval")),
        _ => digits_id(word, sequence),
    }
}

/// The options of `XADD` and `XTRIM`.
#[derive(Default)]
struct Options {
    keep: Option<Keep>,
    is_rough: bool,
    limit: Option<u64>,
    if_there: bool,
}

impl Options {
    /// Takes as many as there are off `words`.
    fn read(words: &mut &[Bytes], adds: bool) -> Result<Self, Frame> {
        let mut it = Self::default();
        let count = |word, name| {
            u64::try_from(number(word)?).map_err(|_| refusal(format_args!("The {name} argument must be >= 0.")))
        };
        while let [option, rest @ ..] = *words {
            *words = match (&*lower(option), rest) {
                (b"maxlen" | b"minid", [_, ..]) if it.keep.is_some() => {
                    return Err(refusal("syntax error, MAXLEN and MINID options at the same time are not compatible"));
                }
                (how @ (b"maxlen" | b"minid"), [first, more @ ..]) => {
                    let has_sign = matches!(&**first, b"~" | b"=") && !more.is_empty();
                    let (word, rest) = if has_sign { (&more[0], &more[1..]) } else { (first, more) };
                    it.is_rough = has_sign && **first == *b"~";
                    it.keep = Some(if how == b"maxlen" {
                        Keep::Last(count(word, "MAXLEN")?)
                    } else {
                        Keep::From(strict_id(word)?)
                    });
                    rest
                }
                (b"limit", [word, rest @ ..]) => {
                    it.limit = Some(count(word, "LIMIT")?);
                    rest
                }
                (b"nomkstream", _) if adds => {
                    it.if_there = true;
                    rest
                }
                _ => break,
            };
        }
        Ok(it)
    }

    fn trim(&self) -> Result<Option<Trim>, Frame> {
        let roughly = match self.limit {
            Some(1..) if self.keep.is_none() => {
                return Err(refusal("syntax error, LIMIT cannot be used without specifying a trimming strategy"));
            }
            Some(_) if !self.is_rough => {
                return Err(refusal("syntax error, LIMIT cannot be used without the special ~ option"));
            }
            Some(0) => Some(u64::MAX),
            limit => self.is_rough.then_some(limit.unwrap_or(TRIM_LIMIT)),
        };
        Ok(self.keep.map(|keep| Trim { keep, roughly }))
    }
}

fn add(call: Call) -> Result<Plan, Frame> {
    let mut words = call.rest();
    let options = Options::read(&mut words, true)?;
    let id = match words.split_off_first().map(|word| &**word) {
        None | Some(b"*") => NewId::Now,
        Some([millis @ .., b'-', b'*']) if !millis.contains(&b'-') => NewId::Within(strict_id(millis)?.millis),
        Some(word) => NewId::Exactly(strict_id(word)?),
    };
    let trim = options.trim()?;
    if words.is_empty() || words.len() % 2 == 1 {
        return Err(wrong_arity(call.name));
    }
    if id == NewId::Exactly(Id::MIN) {
        return Err(refusal("The ID specified in XADD must be greater than 0-0"));
    }
    stream(call, StreamCommand::Add { id, cells: words.into(), trim, if_there: options.if_there })
}

fn trim(call: Call) -> Result<Plan, Frame> {
    let mut words = call.rest();
    let options = Some(Options::read(&mut words, false)?).filter(|_| words.is_empty()).ok_or_else(syntax_error)?;
    let trim = options.trim()?.ok_or_else(|| refusal("syntax error, XTRIM must be called with a trimming strategy"))?;
    stream(call, StreamCommand::Trim(trim))
}

fn range(call: Call, reverse: bool) -> Result<Plan, Frame> {
    let [from, to] = if reverse { [2, 1] } else { [1, 2] }.map(|index| &call.args[index]);
    let from = bound(from, false)?;
    let to = bound(to, true)?;
    let mut count = None;
    for option in call.args[3..].chunks(2) {
        match option {
            [name, word] if lower(name) == b"count" => count = Some(number(word)?.max(0) as u64),
            _ => return Err(syntax_error()),
        }
    }
    stream(call, StreamCommand::Range { from, to, reverse, count })
}

fn set_id(call: Call) -> Result<Plan, Frame> {
    let last = strict_id(&call.args[1])?;
    let mut added = None;
    let mut last_deleted = Id::MIN;
    for option in call.args[2..].chunks(2) {
        match (&*lower(&option[0]), option.get(1)) {
            (b"entriesadded", Some(word)) => {
                added = Some(u64::try_from(number(word)?).map_err(|_| refusal("entries_added must be positive"))?);
            }
            (b"maxdeletedid", Some(word)) => last_deleted = strict_id(word)?,
            _ => return Err(syntax_error()),
        }
        if last < last_deleted {
            return Err(refusal("The ID specified in XSETID is smaller than the provided max_deleted_entry_id"));
        }
    }
    call.one(Command::Stream(Box::new(StreamCommand::SetId { last, added, last_deleted })), Shape::Status)
}

fn position(word: &[u8], of_group: bool) -> Result<Position, Frame> {
    match (word, of_group) {
        (b"$", false) => Ok(Position::End),
        (b"+", false) => Ok(Position::Last),
        (b">", true) => Ok(Position::New),
        (b"$" | b"+", true) => Err(refusal(format_args!(
            "The {0} ID is meaningless in the context of XREADGROUP: you want to read the history of this consumer by \
             specifying a proper ID, or use the > ID to get new messages. The {0} ID would just return an empty \
             result set.",
            char::from(word[0])
        ))),
        (b">", false) => Err(refusal(
            "The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
        )),
        _ => strict_id(word).map(Position::After),
    }
}

fn read_streams(call: Call) -> Result<Plan, Frame> {
    let of_group = call.name == "xreadgroup";
    let mut words = call.args;
    let mut patience = None;
    let mut reading = Reading { count: u64::MAX, group: None, is_acknowledged: false };
    let only_of_group = |option| {
        refusal(format_args!("The {option} option is only supported by XREADGROUP. You called XREAD instead."))
    };
    loop {
        let option = words.split_off_first().ok_or_else(syntax_error)?;
        let mut next = |count: usize| words.split_off(..count).ok_or_else(syntax_error);
        match &*lower(option) {
            b"block" => patience = Some(timeout(&next(1)?[0], true, call.now)?),
            b"count" => {
                reading.count = Some(number(&next(1)?[0])?).filter(|&count| count > 0).map_or(u64::MAX, |it| it as u64)
            }
            b"group" => {
                let names =
                    next(2).and_then(|names| of_group.then_some(names).ok_or_else(|| only_of_group("GROUP")))?;
                reading.group = Some([names[0].clone(), names[1].clone()]);
            }
            b"noack" => reading.is_acknowledged = of_group.then_some(true).ok_or_else(|| only_of_group("NOACK"))?,
            b"streams" if !words.is_empty() => break,
            _ => return Err(syntax_error()),
        }
    }
    if words.len() % 2 == 1 {
        let name = call.name;
        let symbol = if of_group { '>' } else { '$' };
        return Err(refusal(format_args!(
            "Unbalanced '{name}' list of streams: for each stream key an ID or '{symbol}' must be specified."
        )));
    }
    if of_group && reading.group.is_none() {
        return Err(refusal("Missing GROUP option for XREADGROUP"));
    }
    let (keys, ids) = words.split_at(words.len() / 2);
    let streams = keys.iter().zip(ids).map(|(key, id)| Ok((key.clone(), position(id, of_group)?)));
    take(Taking::Streams(streams.collect::<Result<_, Frame>>()?, reading), patience)
}
