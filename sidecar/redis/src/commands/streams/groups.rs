//! The commands on a stream's consumer groups, and `XINFO`.

use bytes::Bytes;
use larder_partition::Command;
use larder_values::integer;
use larder_values::stream::{Claim, GroupAction, GroupCommand, Id, Start, StreamCommand};

use super::{Call, bound, stream, strict_id, strict_ids};
use crate::{
    Frame, Plan, Shape,
    words::{
        at_least, lower, number, quoted, refusal, subcommand_error, syntax_error, unknown_subcommand, wrong_arity,
    },
};

/// The call's first two arguments are the key and the group.
fn group(call: Call, consumer: Option<&Bytes>, action: GroupAction) -> Result<Plan, Frame> {
    let shape =
        if matches!(action, GroupAction::Create { .. } | GroupAction::Move(_)) { Shape::Status } else { Shape::Plain };
    call.one(Command::Group(Box::new(GroupCommand { group: call.word(1), consumer: consumer.cloned(), action })), shape)
}

/// Where a group is to begin, and whether the stream is to be made.
fn start(action: &Bytes, id: &[u8], options: &[Bytes]) -> Result<(Start, bool), Frame> {
    let creates = lower(action) == b"create";
    let mut read = None;
    let mut makes_stream = false;
    let mut options = options.iter();
    while let Some(option) = options.next() {
        match (&*lower(option), options.as_slice()) {
            (b"mkstream", _) if creates => makes_stream = true,
            (b"entriesread", [word, ..]) => {
                let count = Some(number(word)?).filter(|&count| count >= -1);
                read =
                    u64::try_from(count.ok_or_else(|| refusal("value for ENTRIESREAD must be positive or -1"))?).ok();
                options.next();
            }
            _ => return Err(subcommand_error("XGROUP", action)),
        }
    }
    let after = match id {
        b"$" => None,
        b"-" | b"+" if !creates => Some(bound(id, false)?),
        _ => Some(strict_id(id)?),
    };
    Ok((Start { after, read }, makes_stream))
}

pub fn manage(whole: Call) -> Result<Plan, Frame> {
    let action = &whole.args[0];
    let call = Call { args: whole.rest(), ..whole };
    match (&*lower(action), call.args) {
        (b"create", [_, _, id, options @ ..]) => {
            let (start, makes_stream) = start(action, id, options)?;
            group(call, None, GroupAction::Create { start, makes_stream })
        }
        (b"setid", [_, _, id, options @ ..]) => group(call, None, GroupAction::Move(start(action, id, options)?.0)),
        (b"destroy", [_, _]) => group(call, None, GroupAction::Destroy),
        (b"createconsumer", [_, _, consumer]) => group(call, Some(consumer), GroupAction::AddConsumer),
        (b"delconsumer", [_, _, consumer]) => group(call, Some(consumer), GroupAction::RemoveConsumer),
        (b"help", []) => Ok(Plan::Say(Frame::help(
            "XGROUP",
            &[
                "CREATE <key> <group> <id|$> [MKSTREAM] [ENTRIESREAD <count>]",
                "SETID <key> <group> <id|$> [ENTRIESREAD <count>]",
                "DESTROY <key> <group>",
                "CREATECONSUMER <key> <group> <consumer>",
                "DELCONSUMER <key> <group> <consumer>",
            ],
        ))),
        (known @ (b"create" | b"setid" | b"destroy" | b"createconsumer" | b"delconsumer" | b"help"), _) => {
            Err(wrong_arity(&format!("xgroup|{}", quoted(known))))
        }
        _ => Err(unknown_subcommand("XGROUP", action)),
    }
}

pub fn describe(whole: Call) -> Result<Plan, Frame> {
    let action = &whole.args[0];
    let call = Call { args: whole.rest(), ..whole };
    match (&*lower(action), call.args) {
        (b"stream", [_]) => stream(call, StreamCommand::Describe(None)),
        (b"stream", [_, full]) if lower(full) == b"full" => stream(call, StreamCommand::Describe(Some(10))),
        (b"stream", [_, full, name, count]) if lower(full) == b"full" && lower(name) == b"count" => {
            let most = match number(count)? {
                ..0 => 10,
                0 => u64::MAX,
                count => count as u64,
            };
            stream(call, StreamCommand::Describe(Some(most)))
        }
        (b"stream", [_, ..]) => Err(subcommand_error("XINFO", action)),
        (b"groups", [_]) => stream(call, StreamCommand::DescribeGroups),
        (b"consumers", [_, _]) => group(call, None, GroupAction::DescribeConsumers),
        (b"help", []) => Ok(Plan::Say(Frame::help(
            "XINFO",
            &["STREAM <key> [FULL [COUNT <count>]]", "GROUPS <key>", "CONSUMERS <key> <group>"],
        ))),
        (known @ (b"stream" | b"groups" | b"consumers" | b"help"), _) => {
            Err(wrong_arity(&format!("xinfo|{}", quoted(known))))
        }
        _ => Err(unknown_subcommand("XINFO", action)),
    }
}

pub fn acknowledge(call: Call) -> Result<Plan, Frame> {
    group(call, None, GroupAction::Acknowledge(strict_ids(&call.args[2..])?))
}

pub fn pending(call: Call) -> Result<Plan, Frame> {
    let (idle, words) = match &call.args[2..] {
        [] => return group(call, None, GroupAction::Summarise),
        words if !(3..=6).contains(&words.len()) => return Err(syntax_error()),
        [option, idle, rest @ ..] if lower(option) == b"idle" => (number(idle)?.max(0) as u64, rest),
        words => (0, words),
    };
    let [from, to, count, rest @ ..] = words else { return Err(syntax_error()) };
    let count = number(count)?.max(0) as u64;
    group(call, rest.first(), GroupAction::ListPending { from: bound(from, false)?, to: bound(to, true)?, count, idle })
}

fn argument(word: &[u8], what: &str, call: Call) -> Result<i64, Frame> {
    integer(word).ok_or_else(|| refusal(format_args!("Invalid {what} argument for {}", call.name.to_uppercase())))
}

fn terms(call: Call) -> Result<Claim, Frame> {
    Ok(Claim { idle: argument(&call.args[3], "min-idle-time", call)?.max(0) as u64, ..Claim::default() })
}

pub fn claim(call: Call) -> Result<Plan, Frame> {
    let mut terms = terms(call)?;
    let mut last = Id::MIN;
    let ids = Vec::from_iter(call.args[4..].iter().map_while(|word| strict_id(word).ok()));
    let mut options = &call.args[4 + ids.len()..];
    while let Some(option) = options.split_off_first() {
        let unknown = || refusal(format_args!("Unrecognized XCLAIM option '{}'", quoted(option)));
        let mut next = || options.split_off_first().ok_or_else(unknown);
        match &*lower(option) {
            b"force" => terms.forces = true,
            b"justid" => terms.only_ids = true,
            b"idle" => terms.delivered_at = call.now.checked_sub_signed(argument(next()?, "IDLE option", call)?),
            b"time" => terms.delivered_at = argument(next()?, "TIME option", call)?.try_into().ok(),
            b"retrycount" => terms.deliveries = argument(next()?, "RETRYCOUNT option", call)?.try_into().ok(),
            b"lastid" => last = strict_id(next()?)?,
            _ => return Err(unknown()),
        }
    }
    group(call, Some(&call.args[2]), GroupAction::Claim { ids, terms, last })
}

pub fn claim_from(call: Call) -> Result<Plan, Frame> {
    let mut terms = terms(call)?;
    let from = bound(&call.args[4], false)?;
    let mut count = 100;
    let mut options = call.args[5..].iter();
    while let Some(option) = options.next() {
        match &*lower(option) {
            b"justid" => terms.only_ids = true,
            b"count" => count = at_least(options.next().ok_or_else(syntax_error)?, 1, "COUNT must be > 0")?,
            _ => return Err(syntax_error()),
        }
    }
    if count > i64::MAX as u64 / 16 {
        return Err(refusal("COUNT must be > 0"));
    }
    group(call, Some(&call.args[2]), GroupAction::ClaimFrom { from, count, terms })
}
