//! The commands on items of any kind.

use bytes::Bytes;
use larder_partition::{Command, Operation};
use larder_values::{ExpireIf, Expiry, Tags};

use super::{
    Call, Spec,
    expiry::{Unit, expire_if},
    read, write,
};
use crate::{
    Frame, Gather, Plan, Shape, Sort, failed,
    shape::Fact,
    words::{lower, number, quoted, refusal, syntax_error, texts, unknown_subcommand, wrong_arity},
};

pub const COMMANDS: &[Spec] = &[
    write("del", -2, |it| each(it, Command::Delete)).keys(1, -1, 1),
    write("unlink", -2, |it| each(it, Command::Delete)).keys(1, -1, 1),
    read("exists", -2, |it| each(it, Command::Exists)).keys(1, -1, 1),
    read("touch", -2, |it| each(it, Command::Exists)).keys(1, -1, 1),
    read("type", 2, |it| it.one(Command::Kind, Shape::Plain)),
    write("rename", 3, |it| transfer(it, &it.args[1], None, false, true)).keys(1, 2, 1),
    write("renamenx", 3, |it| transfer(it, &it.args[1], None, false, false)).keys(1, 2, 1),
    write("copy", -3, copy).keys(1, 2, 1),
    write("move", 3, |it| transfer(it, &it.args[0], Some(number(&it.args[1])?), false, false)),
    write("expire", -3, expire),
    write("pexpire", -3, expire),
    write("expireat", -3, expire),
    write("pexpireat", -3, expire),
    write("persist", 2, persist),
    read("ttl", 2, |it| it.one(Command::Ttl, Shape::Seconds)),
    read("pttl", 2, |it| it.one(Command::Ttl, Shape::Plain)),
    read("expiretime", 2, |it| it.one(Command::ExpiresAt, Shape::Seconds)),
    read("pexpiretime", 2, |it| it.one(Command::ExpiresAt, Shape::Plain)),
    write("sort", -2, sort).movable(),
    read("sort_ro", -2, sort).movable(),
    read("object", -2, object).keys(2, 2, 1),
    read("memory", -2, memory).keys(2, 2, 1),
    read("dump", 2, |it| it.one(Command::Serialize, Shape::Plain)),
    write("restore", -4, restore),
    write("larder.tag", -2, tag),
    read("larder.tags", 2, |it| it.one(Command::Fetch, Shape::Tags)),
];

fn each(call: Call, command: Command) -> Result<Plan, Frame> {
    let operations = call.args.iter().map(|key| Operation { key: key.clone(), command: command.clone() });
    Ok(Plan::Each(operations.collect(), Gather::Count))
}

fn transfer(call: Call, to: &Bytes, database: Option<i64>, keep: bool, replace: bool) -> Result<Plan, Frame> {
    Ok(Plan::Transfer { from: call.word(0), to: to.clone(), database, keep, replace })
}

fn copy(call: Call) -> Result<Plan, Frame> {
    let mut database = None;
    let mut replace = false;
    let mut options = call.args[2..].iter();
    while let Some(option) = options.next() {
        match &*lower(option) {
            b"replace" => replace = true,
            b"db" => database = Some(number(options.next().ok_or_else(syntax_error)?)?),
            _ => return Err(syntax_error()),
        }
    }
    if database.is_none() && call.args[0] == call.args[1] {
        return Err(refusal("source and destination objects are the same"));
    }
    transfer(call, &call.args[1], database, true, replace)
}

fn expire(call: Call) -> Result<Plan, Frame> {
    let when = expire_if(&call.args[2..])?;
    let unit = Unit { in_millis: call.name.starts_with('p'), absolute: call.name.ends_with("at") };
    call.one(Command::Expire(unit.expiry(call.name, &call.args[1], i64::MIN, call.now)?, when), Shape::Plain)
}

fn persist(call: Call) -> Result<Plan, Frame> {
    call.one(Command::Expire(Expiry::Never, ExpireIf { has_one: true, ..ExpireIf::default() }), Shape::Plain)
}

fn tag(call: Call) -> Result<Plan, Frame> {
    call.one(Command::Retag(Tags::new(&texts(call.rest())?).map_err(|failure| failed(&failure))?), Shape::Plain)
}

fn sort(call: Call) -> Result<Plan, Frame> {
    let mut sort = Sort { key: call.word(0), ..Sort::default() };
    let mut options = call.rest();
    while let Some(option) = options.split_off_first() {
        let mut next = |count: usize| options.split_off(..count).ok_or_else(syntax_error);
        match &*lower(option) {
            order @ (b"asc" | b"desc") => sort.descending = order == b"desc",
            b"alpha" => sort.as_text = true,
            b"limit" => sort.limit = Some(next(2).and_then(|words| Ok((number(&words[0])?, number(&words[1])?)))?),
            b"by" => sort.by = Some(next(1)?[0].clone()),
            b"get" => sort.gets.push(next(1)?[0].clone()),
            b"store" if call.name == "sort" => sort.target = Some(next(1)?[0].clone()),
            _ => return Err(syntax_error()),
        }
    }
    Ok(Plan::Sort(Box::new(sort)))
}

fn describe(key: &Bytes, fact: Fact) -> Result<Plan, Frame> {
    Ok(Plan::One(Operation { key: key.clone(), command: Command::Describe }, Shape::Fact(fact)))
}

fn object(call: Call) -> Result<Plan, Frame> {
    match (&*lower(&call.args[0]), call.rest()) {
        (b"encoding", [key]) => describe(key, Fact::Encoding),
        (b"refcount", [key]) => describe(key, Fact::Owners),
        (b"idletime", [key]) => describe(key, Fact::Idle),
        (b"freq", [key]) => describe(key, Fact::Uses),
        (b"help", []) => {
            Ok(Plan::Say(Frame::help("OBJECT", &["ENCODING <key>", "FREQ <key>", "IDLETIME <key>", "REFCOUNT <key>"])))
        }
        (known @ (b"encoding" | b"refcount" | b"idletime" | b"freq" | b"help"), _) => {
            Err(wrong_arity(&format!("object|{}", quoted(known))))
        }
        _ => Err(unknown_subcommand("OBJECT", &call.args[0])),
    }
}

fn memory(call: Call) -> Result<Plan, Frame> {
    match (&*lower(&call.args[0]), call.rest()) {
        (b"usage", [key]) => describe(key, Fact::Memory),
        // The size is known, so nothing is sampled.
        (b"usage", [key, option, count]) if lower(option) == b"samples" && number(count)? >= 0 => {
            describe(key, Fact::Memory)
        }
        (b"usage", []) => Err(wrong_arity("memory|usage")),
        (b"usage", _) => Err(syntax_error()),
        (b"help", []) => Ok(Plan::Say(Frame::help("MEMORY", &["USAGE <key> [SAMPLES <count>]"]))),
        _ => Err(unknown_subcommand("MEMORY", &call.args[0])),
    }
}

fn restore(call: Call) -> Result<Plan, Frame> {
    let mut replace = false;
    let mut absolute = false;
    let mut hint = None;
    let mut options = call.args[3..].iter();
    while let Some(option) = options.next() {
        match &*lower(option) {
            b"replace" => replace = true,
            b"absttl" => absolute = true,
            // They say how Redis has ranked the item, which means nothing on Larder's scale.
            name @ (b"idletime" | b"freq") if *hint.get_or_insert(name[0]) == name[0] => {
                match (name, number(options.next().ok_or_else(syntax_error)?)?) {
                    (b"idletime", ..0) => return Err(refusal("Invalid IDLETIME value, must be >= 0")),
                    (b"freq", ..0 | 256..) => return Err(refusal("Invalid FREQ value, must be >= 0 and <= 255")),
                    _ => {}
                }
            }
            _ => return Err(syntax_error()),
        }
    }
    let expiry = match number(&call.args[1])? {
        ..0 => return Err(refusal("Invalid TTL value, must be >= 0")),
        0 => Expiry::Default,
        at if absolute => Expiry::At(at),
        millis => Expiry::After(millis),
    };
    call.one(Command::Deserialize { payload: call.word(2), expiry, replace }, Shape::Status)
}
