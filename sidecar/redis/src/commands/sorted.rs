//! The commands on sorted sets.

use std::ops::Bound;

use bytes::Bytes;
use larder_partition::Command;
use larder_values::{Kind, Select, SortedCommand, SortedIf, Verb};
use larder_values::{
    Value,
    list::End,
    set::Algebra,
    sorted::{self, Aggregate, Edge, Names},
};

use super::{
    Call, Spec,
    hashes::{Scanning, sampling},
    lists::{pop_first, pop_many},
    read,
    sets::count_common,
    write,
};
use crate::{
    Derive, Frame, Plan, Shape,
    steps::{Derived, Reads},
    words::{float, lower, number, positive, refusal, syntax_error, wrong_arity},
};

pub const COMMANDS: &[Spec] = &[
    write("zadd", -4, |it| add(it.rest()).and_then(|(command, shape)| shaped(it, command, shape))),
    write("zincrby", 4, increment),
    write("zrem", -3, |it| plain(it, SortedCommand::Remove(it.rest().into()))),
    read("zscore", 3, |it| shaped(it, SortedCommand::Scores(it.rest().into()), Shape::Score)),
    read("zmscore", -3, |it| shaped(it, SortedCommand::Scores(it.rest().into()), Shape::Scores)),
    read("zcard", 2, |it| plain(it, SortedCommand::Count(Select::Ranks(0, -1)))),
    read("zcount", 4, |it| plain(it, SortedCommand::Count(scores(&it.args[1], &it.args[2])?))),
    read("zlexcount", 4, |it| plain(it, SortedCommand::CountNames(names(&it.args[1], &it.args[2])?))),
    read("zrank", -3, |it| rank(it, false)),
    read("zrevrank", -3, |it| rank(it, true)),
    read("zrange", -4, |it| list(it, None, None)),
    read("zrevrange", -4, |it| list(it, Some(By::Rank), Some(true))),
    read("zrangebyscore", -4, |it| list(it, Some(By::Score), Some(false))),
    read("zrevrangebyscore", -4, |it| list(it, Some(By::Score), Some(true))),
    read("zrangebylex", -4, |it| list(it, Some(By::Name), Some(false))),
    read("zrevrangebylex", -4, |it| list(it, Some(By::Name), Some(true))),
    write("zrangestore", -5, store_range).keys(1, 2, 1),
    write("zremrangebyrank", 4, |it| plain(it, SortedCommand::Trim(ranks(&it.args[1], &it.args[2])?))),
    write("zremrangebyscore", 4, |it| plain(it, SortedCommand::Trim(scores(&it.args[1], &it.args[2])?))),
    write("zremrangebylex", 4, |it| plain(it, SortedCommand::TrimNames(names(&it.args[1], &it.args[2])?))),
    write("zpopmin", -2, |it| pop(it, false)),
    write("zpopmax", -2, |it| pop(it, true)),
    write("zmpop", -4, |it| pop_many(it, Kind::SortedSet, false)).counted(),
    write("bzpopmin", -3, |it| pop_first(it, Kind::SortedSet, End::Left)).keys(1, -2, 1).blocking(),
    write("bzpopmax", -3, |it| pop_first(it, Kind::SortedSet, End::Right)).keys(1, -2, 1).blocking(),
    write("bzmpop", -5, |it| pop_many(it, Kind::SortedSet, true)).counted().blocking(),
    read("zrandmember", -2, sample),
    read("zscan", -3, scan),
    read("zunion", -3, |it| combine(it, Algebra::Union, None)).counted(),
    read("zinter", -3, |it| combine(it, Algebra::Intersection, None)).counted(),
    read("zdiff", -3, |it| combine(it, Algebra::Difference, None)).counted(),
    write("zunionstore", -4, |it| combine(it, Algebra::Union, Some(Verb::SortedUnionStore))).movable(),
    write("zinterstore", -4, |it| combine(it, Algebra::Intersection, Some(Verb::SortedInterStore))).movable(),
    write("zdiffstore", -4, |it| combine(it, Algebra::Difference, Some(Verb::SortedDiffStore))).movable(),
    read("zintercard", -3, |it| sources(it, it.args).and_then(|(keys, options)| count_common(keys, options, SETS)))
        .counted(),
];

const SETS: &[Kind] = &[Kind::SortedSet, Kind::Set];

#[derive(Clone, Copy, PartialEq)]
enum By {
    Rank,
    Score,
    Name,
}

fn shaped(call: Call, command: SortedCommand, shape: Shape) -> Result<Plan, Frame> {
    call.one(Command::Sorted(Box::new(command)), shape)
}

fn plain(call: Call, command: SortedCommand) -> Result<Plan, Frame> {
    shaped(call, command, Shape::Plain)
}

fn ranks(from: &[u8], to: &[u8]) -> Result<Select, Frame> {
    Ok(Select::Ranks(number(from)?, number(to)?))
}

fn names(least: &Bytes, most: &Bytes) -> Result<Names, Frame> {
    let edge = |word: &Bytes, is_end: bool| match **word {
        [b'-'] => Ok(Edge::Start),
        [b'+'] => Ok(Edge::End),
        [bracket @ (b'[' | b'('), ..] if (bracket == b'[') == is_end => Ok(Edge::After(word.slice(1..))),
        [b'[' | b'(', ..] => Ok(Edge::Before(word.slice(1..))),
        _ => Err(refusal("min or max not valid string range item")),
    };
    Ok(Names(edge(least, false)?, edge(most, true)?))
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
    let mut when = SortedIf::default();
    let mut count_changed = false;
    let mut increment = false;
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

fn increment(call: Call) -> Result<Plan, Frame> {
    shaped(call, SortedCommand::Increment(call.word(2), float(&call.args[1])?, SortedIf::default()), Shape::Score)
}

fn rank(call: Call, reverse: bool) -> Result<Plan, Frame> {
    match &call.args[2..] {
        [] => plain(call, SortedCommand::Rank { member: call.word(1), reverse }),
        [option] if lower(option) == b"withscore" => {
            shaped(call, SortedCommand::RankAndScore { member: call.word(1), reverse }, Shape::RankAndScore)
        }
        [_] => Err(syntax_error()),
        _ => Err(wrong_arity(call.name)),
    }
}

/// `args` are the two ends and the options, which may say what `by` and `reverse` leave open.
fn range(args: &[Bytes], mut by: Option<By>, mut reverse: Option<bool>, stores: bool) -> Result<SortedCommand, Frame> {
    let mut with_scores = false;
    let mut limit = (0, -1);
    let mut options = &args[2..];
    while let [option, rest @ ..] = options {
        options = rest;
        match (&*lower(option), rest) {
            (b"withscores", _) if !stores => with_scores = true,
            (b"limit", [offset, count, rest @ ..]) => (limit, options) = ((number(offset)?, number(count)?), rest),
            (b"rev", _) if reverse.is_none() => reverse = Some(true),
            (b"byscore", _) if by.is_none() => by = Some(By::Score),
            (b"bylex", _) if by.is_none() => by = Some(By::Name),
            _ => return Err(syntax_error()),
        }
    }
    let reverse = reverse.unwrap_or(false);
    let [least, most] = if reverse { [&args[1], &args[0]] } else { [&args[0], &args[1]] };
    Ok(match by.unwrap_or(By::Rank) {
        By::Rank if limit.1 != -1 => {
            return Err(refusal("syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX"));
        }
        By::Name if with_scores => {
            return Err(refusal("syntax error, WITHSCORES not supported in combination with BYLEX"));
        }
        By::Rank => {
            SortedCommand::Range { select: ranks(&args[0], &args[1])?, reverse, limit: (0, -1), scores: with_scores }
        }
        By::Score => SortedCommand::Range { select: scores(least, most)?, reverse, limit, scores: with_scores },
        By::Name => SortedCommand::RangeNames { names: names(least, most)?, reverse, limit },
    })
}

fn list(call: Call, by: Option<By>, reverse: Option<bool>) -> Result<Plan, Frame> {
    let command = range(call.rest(), by, reverse, false)?;
    let shape = if matches!(command, SortedCommand::Range { scores: true, .. }) { Shape::Scored } else { Shape::Plain };
    shaped(call, command, shape)
}

fn store_range(call: Call) -> Result<Plan, Frame> {
    let command = range(&call.args[2..], None, None, true)?;
    let work = move |sets: Vec<Value>, _| Ok(Derived::Store(command.extract(&sets[0]), Verb::SortedRangeStore));
    Ok(Derive::plan(Some(&call.args[0]), &call.args[1..2], &[Kind::SortedSet], Reads::Range, work))
}

fn pop(call: Call, highest: bool) -> Result<Plan, Frame> {
    match call.rest() {
        [] => shaped(call, SortedCommand::Pop { count: 1, highest }, Shape::FlatScored),
        [count] => shaped(call, SortedCommand::Pop { count: positive(count)?, highest }, Shape::Scored),
        _ => Err(syntax_error()),
    }
}

fn sample(call: Call) -> Result<Plan, Frame> {
    let (count, scores) = sampling(call.rest(), b"withscores")?;
    let shape = count.map_or(Shape::First, |_| if scores { Shape::Scored } else { Shape::Plain });
    shaped(call, SortedCommand::Sample { count: count.unwrap_or(1), random: fastrand::u64(..), scores }, shape)
}

fn scan(call: Call) -> Result<Plan, Frame> {
    let Scanning { cursor, count, pattern, with_values: scores } = Scanning::of(call)?;
    let shape = Shape::Scanned { pattern, width: 1 + usize::from(scores), scores };
    shaped(call, SortedCommand::Scan { cursor, count, scores }, shape)
}

/// The keys that follow their number, and the rest.
fn sources<'a>(call: Call, words: &'a [Bytes]) -> Result<(&'a [Bytes], &'a [Bytes]), Frame> {
    match number(&words[0])? {
        ..1 => Err(refusal(format_args!("at least 1 input key is needed for '{}' command", call.name))),
        count => words[1..].split_at_checked(count as usize).ok_or_else(syntax_error),
    }
}

/// With a verb, the result is stored under the first key.
fn combine(call: Call, algebra: Algebra, verb: Option<Verb>) -> Result<Plan, Frame> {
    let (target, words) = call.args.split_at(verb.is_some().into());
    let (keys, mut options) = sources(call, words)?;
    let mut weights = vec![1.0; keys.len()];
    let mut aggregate = Aggregate::Sum;
    let mut with_scores = false;
    while let Some(option) = options.split_off_first() {
        let mut next = |count: usize| {
            options.split_off(..count).filter(|_| algebra != Algebra::Difference).ok_or_else(syntax_error)
        };
        match &*lower(option) {
            b"weights" => {
                let weight = |word: &Bytes| float(word).map_err(|_| refusal("weight value is not a float"));
                weights = next(keys.len())?.iter().map(weight).collect::<Result<_, _>>()?;
            }
            b"aggregate" => {
                aggregate = match &*lower(&next(1)?[0]) {
                    b"sum" => Aggregate::Sum,
                    b"min" => Aggregate::Min,
                    b"max" => Aggregate::Max,
                    _ => return Err(syntax_error()),
                }
            }
            b"withscores" if verb.is_none() => with_scores = true,
            _ => return Err(syntax_error()),
        }
    }
    let reads = match algebra {
        Algebra::Union => Reads::All,
        Algebra::Intersection => Reads::ScoresOfSmallest,
        Algebra::Difference => Reads::MembersOfFirst,
    };
    Ok(Derive::plan(target.first(), keys, SETS, reads, move |sets, limit| {
        let result =
            sorted::combine(algebra, sets.into_iter().zip(weights.iter().copied()).collect(), aggregate, limit)?;
        verb.map_or_else(
            || Derived::listing(&result, with_scores, limit),
            |verb| Ok(Derived::Store(result.clone(), verb)),
        )
    }))
}
