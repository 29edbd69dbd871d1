//! The commands on sorted sets. `args` are those after the key.

use std::ops::Bound;

use bytes::Bytes;
use larder_replication::{Command, Select, SortedCommand, SortedIf};

use super::{Planned, hashes::page};
use crate::{
    Frame, Shape,
    words::{float, lower, number, syntax_error},
};

pub fn plan(name: &str, args: &[Bytes]) -> Result<Planned, Frame> {
    let (command, shape) = match name {
        "zadd" => add(args)?,
        "zincrby" => (SortedCommand::Increment(args[1].clone(), float(&args[0])?, SortedIf::default()), Shape::Score),
        "zrem" => (SortedCommand::Remove(args.into()), Shape::Plain),
        "zscore" => (SortedCommand::Scores(args.into()), Shape::Score),
        "zmscore" => (SortedCommand::Scores(args.into()), Shape::Scores),
        "zcard" => (SortedCommand::Count(Select::Ranks(0, -1)), Shape::Plain),
        "zcount" => (SortedCommand::Count(scores(&args[0], &args[1])?), Shape::Plain),
        "zrank" | "zrevrank" => {
            (SortedCommand::Rank { member: args[0].clone(), reverse: name == "zrevrank" }, Shape::Plain)
        }
        "zremrangebyscore" => (SortedCommand::Trim(scores(&args[0], &args[1])?), Shape::Plain),
        "zremrangebyrank" => (SortedCommand::Trim(Select::Ranks(number(&args[0])?, number(&args[1])?)), Shape::Plain),
        "zscan" => {
            let all =
                SortedCommand::Range { select: Select::Ranks(0, -1), reverse: false, limit: (0, -1), scores: true };
            (all, page(args, 2, true)?)
        }
        _ => range(name, args)?,
    };
    Ok((Command::Sorted(Box::new(command)), shape))
}

fn scores(least: &[u8], most: &[u8]) -> Result<Select, Frame> {
    let bound = |word: &[u8]| match word.strip_prefix(b"(") {
        Some(rest) => float(rest).map(Bound::Excluded),
        None => float(word).map(Bound::Included),
    };
    let both = bound(least).and_then(|least| Ok(Select::Scores(least, bound(most)?)));
    both.map_err(|_| Frame::error("ERR min or max is not a float"))
}

fn add(mut args: &[Bytes]) -> Result<(SortedCommand, Shape), Frame> {
    let (mut when, mut count_changed, mut increment) = (SortedIf::default(), false, false);
    while let [option, rest @ ..] = args {
        *match &*lower(option) {
            b"nx" => &mut when.is_new,
            b"xx" => &mut when.is_there,
            b"gt" => &mut when.greater,
            b"lt" => &mut when.less,
            b"ch" => &mut count_changed,
            b"incr" => &mut increment,
            _ => break,
        } = true;
        args = rest;
    }
    let (pairs @ [_, ..], []) = args.as_chunks() else { return Err(syntax_error()) };
    if when.is_new && when.is_there {
        return Err(Frame::error("ERR XX and NX options at the same time are not compatible"));
    }
    if [when.is_new, when.greater, when.less].into_iter().filter(|&given| given).count() > 1 {
        return Err(Frame::error("ERR GT, LT, and/or NX options at the same time are not compatible"));
    }
    if increment && pairs.len() > 1 {
        return Err(Frame::error("ERR INCR option supports a single increment-element pair"));
    }
    let mut members =
        pairs.iter().map(|[score, member]| Ok((member.clone(), float(score)?))).collect::<Result<Vec<_>, Frame>>()?;
    Ok(match members.pop_if(|_| increment) {
        Some((member, by)) => (SortedCommand::Increment(member, by, when), Shape::Score),
        None => (SortedCommand::Add { members, when, count_changed }, Shape::Plain),
    })
}

fn range(name: &str, args: &[Bytes]) -> Result<(SortedCommand, Shape), Frame> {
    let (mut reverse, mut by_score) = (name.starts_with("zrev"), name.ends_with("byscore"));
    let (mut with_scores, mut limit, mut options) = (false, (0, -1), &args[2..]);
    while let [option, rest @ ..] = options {
        options = rest;
        match (&*lower(option), rest) {
            (b"withscores", _) => with_scores = true,
            (b"limit", [offset, count, rest @ ..]) => (limit, options) = ((number(offset)?, number(count)?), rest),
            (b"rev", _) if name == "zrange" && !reverse => reverse = true,
            (b"byscore", _) if name == "zrange" && !by_score => by_score = true,
            _ => return Err(syntax_error()),
        }
    }
    let select = match (by_score, reverse) {
        (false, _) if limit.1 != -1 => {
            return Err(Frame::error(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        (false, _) => Select::Ranks(number(&args[0])?, number(&args[1])?),
        (true, false) => scores(&args[0], &args[1])?,
        (true, true) => scores(&args[1], &args[0])?,
    };
    let range =
        SortedCommand::Range { select, reverse, limit: if by_score { limit } else { (0, -1) }, scores: with_scores };
    Ok((range, if with_scores { Shape::Scored } else { Shape::Plain }))
}
