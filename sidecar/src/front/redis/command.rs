//! `COMMAND`: what clients ask to learn which commands there are, and where their keys stand.

use bytes::Bytes;
use larder_redis::{
    Access, COMMANDS, Frame, Group, Spec, glob, lookup,
    words::{lower, number, pattern, refusal, syntax_error, unknown_subcommand},
};

use crate::clock;

const MAX_NAMES: usize = 1024;

/// Redis's name for the group in its manual, and for the category that its commands have.
fn names(group: Group) -> (&'static str, Option<&'static str>) {
    match group {
        Group::String => ("string", Some("@string")),
        Group::Key | Group::Cache => ("generic", Some("@keyspace")),
        Group::Hash => ("hash", Some("@hash")),
        Group::Set => ("set", Some("@set")),
        Group::SortedSet => ("sorted-set", Some("@sortedset")),
        Group::List => ("list", Some("@list")),
        Group::Stream => ("stream", Some("@stream")),
        Group::Bitmap => ("bitmap", Some("@bitmap")),
        Group::HyperLogLog => ("hyperloglog", Some("@hyperloglog")),
        Group::Geo => ("geo", Some("@geo")),
        Group::Transaction => ("transactions", Some("@transaction")),
        Group::Script => ("scripting", Some("@scripting")),
        Group::Channel => ("pubsub", Some("@pubsub")),
        Group::Connection => ("connection", Some("@connection")),
        Group::Server => ("server", None),
    }
}

fn those<const N: usize>(all: [(bool, &'static str); N]) -> impl Iterator<Item = &'static str> {
    all.into_iter().filter_map(|(holds, name)| holds.then_some(name))
}

fn categories(spec: &Spec) -> impl Iterator<Item = &'static str> {
    let all = [
        (spec.access == Access::Read, "@read"),
        (spec.access == Access::Write, "@write"),
        (spec.may_block, "@blocking"),
    ];
    those(all).chain(names(spec.group).1)
}

fn describe(spec: &Spec) -> Frame {
    let flags = those([
        (spec.access == Access::Write, "write"),
        (spec.access == Access::Read, "readonly"),
        (spec.group == Group::Channel, "pubsub"),
        (spec.may_block, "blocking"),
        (spec.has_movable_keys, "movablekeys"),
    ]);
    let head = [Frame::bulk(spec.name), Frame::Integer(spec.arity), Frame::Set(flags.map(Frame::simple).collect())];
    let tail = [categories(spec).map(Frame::simple).collect(), Vec::new(), Vec::new(), Vec::new()].map(Frame::Set);
    Frame::Array(head.into_iter().chain(spec.keys.map(|place| Frame::Integer(place.into()))).chain(tail).collect())
}

fn docs(spec: &Spec) -> (&'static str, Frame) {
    let summary = if spec.name.starts_with("larder.") { "See Larder's manual." } else { "As in Redis." };
    (
        spec.name,
        Frame::map([
            ("summary", Frame::bulk(summary)),
            ("since", Frame::bulk("1.0.0")),
            ("group", Frame::bulk(names(spec.group).0)),
        ]),
    )
}

fn list(args: &[Bytes]) -> Result<Frame, Frame> {
    let is_wanted: Box<dyn Fn(&Spec) -> bool> = match args {
        [] => Box::new(|_| true),
        [word, filter, value] if lower(word) == b"filterby" => {
            match (&*lower(filter), pattern(value)?.to_ascii_lowercase()) {
                (b"pattern", pattern) => Box::new(move |spec| glob::matches(&pattern, spec.name.as_bytes())),
                (b"aclcat", wanted) => {
                    Box::new(move |spec| categories(spec).any(|category| category.as_bytes()[1..] == wanted))
                }
                (b"module", _) => Box::new(|_| false),
                _ => return Err(syntax_error()),
            }
        }
        _ => return Err(syntax_error()),
    };
    Ok(Frame::Array(COMMANDS.iter().filter(|spec| is_wanted(spec)).map(|spec| Frame::bulk(spec.name)).collect()))
}

fn keys(words: &[Bytes]) -> Result<Frame, Frame> {
    named(&words[0]).ok_or_else(|| refusal("Invalid command specified"))?;
    let spec = lookup(words).map_err(|_| refusal("Invalid number of arguments specified for command"))?;
    let invalid = || refusal("Invalid arguments specified for command");
    let [first, last, step] =
        spec.keys.map(|place| if place < 0 { words.len() - place.unsigned_abs() as usize } else { place as usize });
    let keys = match spec {
        Spec { group: Group::Script, has_movable_keys: true, .. } => {
            words[3..].get(..number(&words[2])? as usize).ok_or_else(invalid)?.to_vec()
        }
        Spec { has_movable_keys: true, .. } => {
            spec.plan(&words[1..], clock::unix_millis()).map_err(|_| invalid())?.keys().into_iter().cloned().collect()
        }
        _ if first == 0 => return Err(refusal("The command has no key arguments")),
        _ => words.iter().take(last + 1).skip(first).step_by(step).cloned().collect(),
    };
    Ok(Frame::Array(keys.into_iter().map(Frame::Bulk).collect()))
}

fn named(word: &Bytes) -> Option<&'static Spec> {
    COMMANDS.iter().find(|spec| word.eq_ignore_ascii_case(spec.name.as_bytes()))
}

pub fn run(args: &[Bytes]) -> Result<Frame, Frame> {
    Ok(match (&*args.first().map_or(b"info".into(), |action| lower(action)), args.get(1..).unwrap_or_default()) {
        (b"count", _) => Frame::Integer(COMMANDS.len() as i64),
        (b"list", rest) => list(rest)?,
        (b"info", []) => Frame::Array(COMMANDS.iter().map(describe).collect()),
        (b"info", names) => {
            Frame::Array(names.iter().take(MAX_NAMES).map(|word| named(word).map_or(Frame::Null, describe)).collect())
        }
        (b"docs", []) => Frame::map(COMMANDS.iter().map(docs)),
        (b"docs", names) => Frame::map(names.iter().take(MAX_NAMES).filter_map(named).map(docs)),
        (b"getkeys", words @ [_, ..]) => keys(words)?,
        (b"help", []) => Frame::help(
            "COMMAND",
            &[
                "COUNT",
                "DOCS [<name> ...]",
                "GETKEYS <command> ...",
                "INFO [<name> ...]",
                "LIST [FILTERBY ACLCAT|MODULE|PATTERN <value>]",
            ],
        ),
        _ => unknown_subcommand("COMMAND", &args[0]),
    })
}
